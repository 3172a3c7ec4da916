//! Adding a property to a label's indexes, and taking one out.

use smol_str::SmolStr;

use super::{Definition, Similarity, TextField, TextOptions, VectorOptions};
use crate::modules::graph::error::{Result, error, fail};
use crate::modules::graph::store::{Entity, NameId, Namespace, Transaction};
use crate::modules::graph::value::{Map, Value};
use crate::modules::search::standalone::Standalone;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Range,
    Text,
    Vector,
}

impl Class {
    pub fn keyword(self) -> &'static str {
        match self {
            Self::Range => "RANGE",
            Self::Text => "FULLTEXT",
            Self::Vector => "VECTOR",
        }
    }
}

/// Indexes properties, each of which comes with its options.
pub fn create<'a>(
    transaction: &mut Transaction,
    class: Class,
    (entity, label): (Entity, &str),
    properties: impl Iterator<Item = (&'a str, &'a Map)>,
) -> Result {
    let label = transaction.name(entity.namespace(), label)?;
    let mut definitions = transaction.graph()[entity].definitions(label);
    for (name, options) in properties {
        let key = transaction.name(Namespace::Keys, name)?;
        if definitions
            .iter()
            .any(|it| it.class() == class && it.keys().any(|it| it == key))
        {
            fail!("Attribute '{name}' is already indexed");
        }
        let options = Options(options);
        match class {
            Class::Range => definitions.push(Definition::Range(key)),
            Class::Vector => definitions.push(Definition::Vector(key, options.of_vectors()?)),
            Class::Text => add_text_field(&mut definitions, options.of_field(key, name)?, options)?,
        }
    }
    transaction.define_indexes(entity, label, &definitions)
}

fn add_text_field(definitions: &mut Vec<Definition>, field: TextField, options: Options) -> Result {
    let language = options.get("Language", "string", Value::as_str)?;
    if language.is_some_and(|it| !Standalone::has_language(it)) {
        fail!("Language is not supported");
    }
    options.get("Stopwords", "array", Value::as_list)?;
    let stop_words = options.get("Stopwords", "array of strings", Value::as_strings)?;
    let language = language.map(|it| SmolStr::from(it.to_ascii_lowercase()));
    let stop_words = stop_words
        .map(|words| Vec::from_iter(words.iter().map(|it| SmolStr::from(it.to_lowercase()))));
    let Some(Definition::Text(text)) = definitions.iter_mut().find(|it| it.class() == Class::Text)
    else {
        definitions.push(Definition::Text(TextOptions {
            language: language.unwrap_or(TextOptions::DEFAULT_LANGUAGE.into()),
            stop_words: stop_words.unwrap_or_default(),
            fields: vec![field],
        }));
        return Ok(());
    };
    let has_language = text.language != TextOptions::DEFAULT_LANGUAGE;
    if has_language && language.as_ref().is_some_and(|it| *it != text.language)
        || !text.stop_words.is_empty() && stop_words.is_some()
    {
        fail!(
            "Can not override index configuration: a label's full-text index has one language and one list of stopwords"
        );
    }
    if let Some(language) = language {
        text.language = language;
    }
    text.stop_words.extend(stop_words.into_iter().flatten());
    text.fields.push(field);
    Ok(())
}

/// Takes a property out of a label's indexes of one class, or with no `name` all of its properties.
pub fn drop(
    transaction: &mut Transaction,
    class: Class,
    (entity, label_name): (Entity, &str),
    name: Option<&str>,
) -> Result {
    let missing = || {
        let property = name.map(|name| format!("({name})")).unwrap_or_default();
        error!("ERR Unable to drop index on :{label_name}{property}: no such index.")
    };
    let graph = transaction.graph();
    let label = graph[entity.namespace()]
        .find(label_name)
        .ok_or_else(missing)?;
    let is_dropped = |key| name.is_none_or(|name| graph[Namespace::Keys].name(key) == name);
    let old = graph[entity].definitions(label);
    let mut definitions = old.clone();
    definitions.retain_mut(|definition| match definition {
        _ if definition.class() != class => true,
        Definition::Range(key) | Definition::Vector(key, _) => !is_dropped(*key),
        Definition::Text(text) => {
            text.fields.retain(|field| !is_dropped(field.key));
            !text.fields.is_empty()
        }
    });
    if definitions == old {
        return Err(missing());
    }
    transaction.define_indexes(entity, label, &definitions)
}

#[derive(Clone, Copy)]
struct Options<'a>(&'a Map);

impl<'a> Options<'a> {
    /// Reads an option whose name may be in any case. `read` gives `None` unless it is as `expected`.
    fn get<T>(
        self,
        name: &str,
        expected: &str,
        read: impl Fn(&'a Value) -> Option<T>,
    ) -> Result<Option<T>> {
        let found = self
            .0
            .iter()
            .find(|(key, _)| key.eq_ignore_ascii_case(name));
        found
            .map(|(_, value)| read(value).ok_or_else(|| error!("{name} must be {expected}")))
            .transpose()
    }

    fn of_field(self, key: NameId, name: &str) -> Result<TextField> {
        let weight = self.get("Weight", "numeric", |it| {
            it.as_float().filter(|it| it.is_finite())
        })?;
        let phonetic = self.get("Phonetic", "string", Value::as_str)?;
        Ok(TextField {
            key,
            name: name.into(),
            weight: weight.unwrap_or(1.0),
            is_stemmed: self.get("Nostem", "bool", Value::as_bool)? != Some(true),
            phonetic: phonetic.filter(|&it| it != "no").map(Into::into),
        })
    }

    fn of_vectors(self) -> Result<VectorOptions> {
        let read = || -> Result<_> {
            let count = |name| {
                self.get(name, "a positive integer", |it| {
                    it.as_int()?.try_into().ok()
                })
            };
            let similarity =
                self.get("similarityFunction", "'euclidean' or 'cosine'", |value| {
                    let name = value.as_str()?;
                    Similarity::BOTH
                        .into_iter()
                        .find(|it| it.name().eq_ignore_ascii_case(name))
                })?;
            Ok(VectorOptions {
                dimension: count("dimension")?.ok_or_else(|| error!("dimension is missing"))?,
                similarity: similarity.ok_or_else(|| error!("similarityFunction is missing"))?,
                m: count("M")?.unwrap_or(16),
                ef_construction: count("efConstruction")?.unwrap_or(200),
                ef_runtime: count("efRuntime")?.unwrap_or(10),
            })
        };
        read()
            .map_err(|cause| error!("Invalid vector index configuration: {cause}"))?
            .checked()
    }
}
