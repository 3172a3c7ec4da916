//! A graph's names, indexes and constraints. Effects have the last two in the same form.
//!
//! First come the keys' names. Then come the labels and then the types, each with its number, its name,
//! its indexes and its constraints. Every list has its length before it.

use smol_str::SmolStr;

use super::stream::{read_text, write_text};
use super::{Checked, require};
use crate::keyspace::values::{BadEncoding, Decoder, Encoder};
use crate::modules::graph::index::{Definition, Similarity, TextField, TextOptions, VectorOptions};
use crate::modules::graph::store::{
    Constraint, Entities, Entity, Graph, NameId, Names, Namespace, Rule,
};

/// The bits for the ways in which a field is indexed.
mod bits {
    pub const TEXT: u64 = 0x01;
    /// Numbers, points and strings.
    pub const RANGE: u64 = 0x0e;
    pub const VECTOR: u64 = 0x10;
}

const NO_PHONETIC: &str = "no";

/// What a label has beside its name.
pub struct Label {
    pub entity: Entity,
    pub id: NameId,
    pub indexes: Vec<Definition>,
    pub constraints: Vec<Constraint>,
}

pub fn write(out: &mut impl Encoder, graph: &Graph) {
    out.unsigned(graph[Namespace::Keys].len() as u64);
    for (_, name) in graph[Namespace::Keys].iter() {
        write_text(out, name.as_bytes());
    }
    for entity in Entity::BOTH {
        out.unsigned(graph[entity.namespace()].len() as u64);
        for (label, name) in graph[entity.namespace()].iter() {
            out.unsigned(label.into());
            write_text(out, name.as_bytes());
            write_indexes(out, graph, entity, label);
            write_constraints(out, &graph[entity], label);
        }
    }
}

/// Returns a graph that has only the names.
pub fn read(input: &mut impl Decoder) -> Checked<(Graph, Vec<Label>)> {
    const REPEATED: &str = "a graph has a name twice";
    let (mut graph, mut labels) = (Graph::default(), Vec::new());
    for _ in 0..input.unsigned()? {
        require(graph[Namespace::Keys].push(&read_text(input)?), REPEATED)?;
    }
    for entity in Entity::BOTH {
        for id in (0..).take(input.unsigned()? as usize) {
            require(
                input.unsigned()? == u64::from(id),
                "a graph's labels are out of order",
            )?;
            require(graph[entity.namespace()].push(&read_text(input)?), REPEATED)?;
            let keys = &graph[Namespace::Keys];
            labels.push(Label {
                entity,
                id,
                indexes: read_indexes(input, keys)?,
                constraints: read_constraints(input, keys, id)?,
            });
        }
    }
    Ok((graph, labels))
}

/// FalkorDB has one index for a label, with a language, stop words and fields. Each field has a name,
/// its bits, the options of a text, and if it has vectors, their options.
pub fn write_indexes(out: &mut impl Encoder, graph: &Graph, entity: Entity, label: NameId) {
    let definitions = graph[entity].definitions(label);
    out.unsigned((!definitions.is_empty()).into());
    if definitions.is_empty() {
        return;
    }
    let text = definitions.iter().find_map(|it| {
        if let Definition::Text(text) = it {
            Some(text)
        } else {
            None
        }
    });
    write_text(
        out,
        text.map_or(TextOptions::DEFAULT_LANGUAGE, |it| &it.language),
    );
    let stop_words = text.map_or(&[][..], |it| &it.stop_words);
    out.unsigned(stop_words.len() as u64);
    for word in stop_words {
        write_text(out, word.as_bytes());
    }
    out.unsigned(definitions.iter().flat_map(Definition::keys).count() as u64);
    let name = |key| graph[Namespace::Keys].name(key);
    for definition in &definitions {
        match definition {
            Definition::Range(key) => write_field(out, name(*key), bits::RANGE, None),
            Definition::Text(text) => text
                .fields
                .iter()
                .for_each(|it| write_field(out, &it.name, bits::TEXT, Some(it))),
            Definition::Vector(key, options) => {
                write_field(out, name(*key), bits::VECTOR, None);
                for number in [
                    options.dimension,
                    options.m,
                    options.ef_construction,
                    options.ef_runtime,
                    options.similarity as usize,
                ] {
                    out.unsigned(number as u64);
                }
            }
        }
    }
}

fn write_field(out: &mut impl Encoder, name: &str, bits: u64, text: Option<&TextField>) {
    write_text(out, name);
    out.unsigned(bits);
    out.double(text.map_or(1.0, |it| it.weight));
    out.unsigned(text.is_some_and(|it| !it.is_stemmed).into());
    write_text(
        out,
        text.and_then(|it| it.phonetic.as_deref())
            .unwrap_or(NO_PHONETIC),
    );
}

pub fn read_indexes(input: &mut impl Decoder, keys: &Names) -> Checked<Vec<Definition>> {
    let mut definitions = Vec::new();
    // While FalkorDB adds a field it has two indexes, of which the second has all the fields.
    for _ in 0..input.unsigned()? {
        definitions = read_index(input, keys)?;
    }
    Ok(definitions)
}

fn read_index(input: &mut impl Decoder, keys: &Names) -> Checked<Vec<Definition>> {
    let language = read_text(input)?.into();
    let stop_words = (0..input.unsigned()?)
        .map(|_| read_text(input).map(SmolStr::from))
        .collect::<Checked<_>>()?;
    let mut text = TextOptions {
        language,
        stop_words,
        fields: Vec::new(),
    };
    let (mut definitions, mut place_of_text) = (Vec::new(), None);
    for _ in 0..input.unsigned()? {
        let name = SmolStr::from(read_text(input)?);
        let key = keys
            .find(&name)
            .ok_or(BadEncoding("a graph has an index of an unknown property"))?;
        let bits = input.unsigned()?;
        require(
            bits & !(bits::TEXT | bits::RANGE | bits::VECTOR) == 0,
            "a graph has a kind of index that reddle lacks",
        )?;
        let (weight, is_stemmed) = (input.double()?, input.unsigned()? == 0);
        let phonetic = Some(read_text(input)?)
            .filter(|it| it != NO_PHONETIC)
            .map(SmolStr::from);
        if bits & bits::RANGE != 0 {
            definitions.push(Definition::Range(key));
        }
        if bits & bits::VECTOR != 0 {
            definitions.push(Definition::Vector(key, read_vector_options(input)?));
        }
        if bits & bits::TEXT != 0 {
            require(
                weight.is_finite(),
                "a graph has an index with a weight that is not a number",
            )?;
            place_of_text.get_or_insert(definitions.len());
            text.fields.push(TextField {
                key,
                name,
                weight,
                is_stemmed,
                phonetic,
            });
        }
    }
    if let Some(place) = place_of_text {
        definitions.insert(place, Definition::Text(text));
    }
    Ok(definitions)
}

fn read_vector_options(input: &mut impl Decoder) -> Checked<VectorOptions> {
    const INVALID: BadEncoding =
        BadEncoding("a graph has a vector index with options that are out of range");
    let mut number = || input.unsigned().map(|it| it as usize);
    let (dimension, m, ef_construction, ef_runtime, similarity) =
        (number()?, number()?, number()?, number()?, number()?);
    let similarity = Similarity::BOTH
        .into_iter()
        .find(|&it| it as usize == similarity)
        .ok_or(INVALID)?;
    VectorOptions {
        dimension,
        similarity,
        m,
        ef_construction,
        ef_runtime,
    }
    .checked()
    .map_err(|_| INVALID)
}

/// Each has its rule and its keys. One that has failed is not saved.
pub fn write_constraints(out: &mut impl Encoder, entities: &Entities, label: NameId) {
    let constraints = entities
        .constraints
        .iter()
        .filter(|it| it.label == label && it.is_enforced);
    out.unsigned(constraints.clone().count() as u64);
    for constraint in constraints {
        out.unsigned(constraint.rule as u64);
        out.unsigned(constraint.keys.len() as u64);
        for &key in &constraint.keys {
            out.unsigned(key.into());
        }
    }
}

pub fn read_constraints(
    input: &mut impl Decoder,
    names: &Names,
    label: NameId,
) -> Checked<Vec<Constraint>> {
    const INVALID: BadEncoding = BadEncoding("a graph has a constraint that makes no sense");
    let count = input.unsigned()?;
    let read_one = |_| {
        let rule = input.unsigned()?;
        let rule = Rule::BOTH
            .into_iter()
            .find(|&it| it as u64 == rule)
            .ok_or(INVALID)?;
        let keys = (0..input.unsigned()?)
            .map(|_| names.checked(input.unsigned()?).ok_or(INVALID))
            .collect::<Checked<_>>()?;
        Ok(Constraint {
            rule,
            label,
            keys,
            is_enforced: true,
        })
    };
    (0..count).map(read_one).collect()
}
