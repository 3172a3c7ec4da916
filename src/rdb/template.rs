//! Templated hashes in RDB 15.
//!
//! A snapshot defines each template once, as an ID, a count and the sorted names, and its hashes refer
//! to that ID. A DUMP payload must stand alone, so it starts with the names: either 0 and a listpack,
//! or 1, a count and the names.
//!
//! The values follow in the order of the names. In the `LISTPACK` types they are one listpack, whose
//! first element is the template's ID. In the `ARRAY` types they are strings, after the ID if the
//! type refers to one.

use std::sync::Arc;

use foldhash::HashMap;

use super::format::{kind, opcode};
use super::input::{Checked, Damage, Input, require};
use super::output::Output;
use crate::collections::packed::{Element, Packed};
use crate::config::Encodings;
use crate::keyspace::Template;
use crate::keyspace::values::Hash;

const NAMES_IN_LISTPACK: u64 = 0;
const NAMES_ONE_BY_ONE: u64 = 1;

/// The templates that a snapshot has defined so far, by their IDs.
#[derive(Default)]
pub struct Defined(HashMap<u64, Arc<Template>>);

impl Defined {
    /// Reads a template's definition, after its opcode.
    pub fn read_definition(&mut self, input: &mut Input) -> Checked<()> {
        let id = input.length()?;
        let count = input.count()?;
        self.0.insert(id, template_of(&strings(input, count)?)?);
        Ok(())
    }

    fn get(&self, id: Option<u64>) -> Checked<Arc<Template>> {
        let template = id.and_then(|id| self.0.get(&id)).cloned();
        template.ok_or(Damage::Format("a hash refers to no template"))
    }

    /// Reads a hash of one of the four templated types.
    pub fn read_hash(
        &self,
        input: &mut Input,
        kind: u8,
        key: &[u8],
        limits: &Encodings,
    ) -> Checked<Hash> {
        let (template, values, skipped) = match kind {
            kind::HASH_TEMPLATE_LISTPACK => (read_names(input)?, listpack(input)?, 1),
            kind::HASH_TEMPLATE_LISTPACK_REF => {
                let values = listpack(input)?;
                let id = match values.view().iter().next() {
                    Some(Element::Int(id)) => id.try_into().ok(),
                    _ => None,
                };
                (self.get(id)?, values, 1)
            }
            _ => {
                let template = match kind {
                    kind::HASH_TEMPLATE_ARRAY => read_names(input)?,
                    _ => self.get(Some(input.length()?))?,
                };
                let values = strings(input, template.names().len())?;
                (template, values, 0)
            }
        };
        let values: Vec<_> = values.view().iter().skip(skipped).collect();
        require(
            values.len() == template.names().len(),
            "a hash has not one value for each name of its template",
        )?;
        Ok(Hash::from_template(key, &template, &values, limits))
    }
}

fn read_names(input: &mut Input) -> Checked<Arc<Template>> {
    let names = match input.length()? {
        NAMES_IN_LISTPACK => listpack(input)?,
        NAMES_ONE_BY_ONE => {
            let count = input.count()?;
            strings(input, count)?
        }
        _ => return Err(Damage::Format("a template's names are in an unknown form")),
    };
    template_of(&names)
}

fn template_of(names: &Packed<Vec<u8>>) -> Checked<Arc<Template>> {
    let template = Template::declared(names.view());
    template.ok_or(Damage::Format(
        "a template's names are missing, repeated or out of order",
    ))
}

fn listpack(input: &mut Input) -> Checked<Packed<Vec<u8>>> {
    Packed::from_listpack(&input.owned_string()?).map_err(|_| Damage::Format("invalid listpack"))
}

fn strings(input: &mut Input, count: usize) -> Checked<Packed<Vec<u8>>> {
    let mut strings = Packed::new(Vec::new());
    let mut string = Vec::new();
    for _ in 0..count {
        strings.push(&[Element::new(input.string(&mut string)?)]);
    }
    Ok(strings)
}

/// The IDs of the templates that a snapshot has been given so far, by their packed names.
#[derive(Default)]
pub struct Written(HashMap<Box<[u8]>, u64>);

impl Written {
    /// The template's ID in this snapshot. The first time, this writes its definition.
    pub fn id_of(&mut self, out: &mut Output, template: &Template) -> u64 {
        let names = template.names();
        if let Some(&id) = self.0.get(names.as_bytes()) {
            return id;
        }
        let id = self.0.len() as u64;
        self.0.insert(names.as_bytes().into(), id);
        out.byte(opcode::TEMPLATE);
        out.length(id);
        write_names(out, template);
        id
    }
}

fn write_names(out: &mut Output, template: &Template) {
    out.length(template.names().len());
    template.names().iter().for_each(|name| out.element(name));
}

/// The type that refers to a template, in place of `kind` which holds its names.
pub fn referring(kind: u8) -> Option<u8> {
    match kind {
        kind::HASH_TEMPLATE_LISTPACK => Some(kind::HASH_TEMPLATE_LISTPACK_REF),
        kind::HASH_TEMPLATE_ARRAY => Some(kind::HASH_TEMPLATE_ARRAY_REF),
        _ => None,
    }
}

/// Writes a templated hash that refers to the template `id`, or else holds its names.
pub fn write_hash(out: &mut Output, hash: &Hash, template: &Template, id: Option<u64>) {
    if id.is_none() {
        out.length(NAMES_ONE_BY_ONE);
        write_names(out, template);
    }
    if hash.has_long_values() {
        id.inspect(|&id| out.length(id));
        return hash.packed().iter().for_each(|value| out.element(value));
    }
    let id = Element::Int(id.unwrap_or(0) as i64);
    out.listpack_of([id].into_iter().chain(hash.packed().iter()));
}
