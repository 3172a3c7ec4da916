//! The indexes of a label's nodes or edges. Each write keeps them in step, so a query sees its own.
//!
//! | File | Job |
//! |---|---|
//! | `range`, `vector` | Two of the structures. Text is indexed by search |
//! | `define` | CREATE INDEX and DROP INDEX, with their options |

mod define;
mod range;
mod vector;

use smallvec::SmallVec;
use smol_str::SmolStr;

pub use self::define::{Class, create, drop};
pub use self::range::{RangeIndex, Selection};
pub use self::vector::{Similarity, VectorIndex, VectorOptions};
use super::budget::Budget;
use super::error::{Result, error};
use super::store::{Column, Entities, Id, NameId, Record};
use crate::modules::search::standalone::{self, Standalone};

/// Stands for all the nodes, or all the edges, where a label is expected.
pub const EVERY_LABEL: NameId = NameId::MAX;

#[derive(Clone, PartialEq)]
pub enum Definition {
    Range(NameId),
    Vector(NameId, VectorOptions),
    /// A label has at most one, for all of its texts.
    Text(TextOptions),
}

#[derive(Clone, PartialEq)]
pub struct TextOptions {
    pub language: SmolStr,
    /// With none, the usual English ones apply.
    pub stop_words: Vec<SmolStr>,
    pub fields: Vec<TextField>,
}

impl TextOptions {
    pub const DEFAULT_LANGUAGE: &str = "english";
}

#[derive(Clone, PartialEq)]
pub struct TextField {
    pub key: NameId,
    /// The key's name, by which a query can ask for this field alone.
    pub name: SmolStr,
    pub weight: f64,
    pub is_stemmed: bool,
    pub phonetic: Option<SmolStr>,
}

impl Definition {
    pub fn class(&self) -> Class {
        match self {
            Self::Range(_) => Class::Range,
            Self::Vector(..) => Class::Vector,
            Self::Text(_) => Class::Text,
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = NameId> {
        let (key, fields) = match self {
            Self::Range(key) | Self::Vector(key, _) => (Some(*key), &[][..]),
            Self::Text(options) => (None, &options.fields[..]),
        };
        key.into_iter().chain(fields.iter().map(|field| field.key))
    }
}

pub struct Index {
    pub label: NameId,
    pub definition: Definition,
    structure: Structure,
}

enum Structure {
    Range(RangeIndex),
    Vector(Box<VectorIndex>),
    Text(Box<Standalone>),
}

impl Index {
    pub fn build(
        label: NameId,
        definition: Definition,
        entities: &Entities,
        budget: &Budget,
    ) -> Result<Self> {
        /// Adding a text or a vector takes long enough to be worth a look at the clock now and then.
        const STEPS_PER_ENTITY: usize = 128;
        let members = entities.members(label);
        let structure = match &definition {
            Definition::Range(key) => {
                let structure = Structure::Range(RangeIndex::build(
                    *key,
                    members.iter(),
                    entities.records(),
                    budget,
                )?);
                return Ok(Self {
                    label,
                    definition,
                    structure,
                });
            }
            Definition::Vector(key, options) => {
                Structure::Vector(Box::new(VectorIndex::new(*key, *options)))
            }
            Definition::Text(options) => Structure::Text(Box::new(text_index(options)?)),
        };
        let mut index = Self {
            label,
            definition,
            structure,
        };
        for id in members {
            budget.spend(STEPS_PER_ENTITY)?;
            index.insert(id, entities.records());
        }
        Ok(index)
    }

    /// The same index for a copy of its entities. A text index cannot be cloned, and is built again.
    pub fn copy(&self, entities: &Entities) -> Self {
        let (label, definition) = (self.label, self.definition.clone());
        let structure = match &self.structure {
            Structure::Range(index) => Structure::Range(index.clone()),
            Structure::Vector(index) => Structure::Vector(index.clone()),
            Structure::Text(_) => {
                let rebuilt = Self::build(label, definition, entities, &Budget::unlimited());
                return rebuilt.expect("this index was built before");
            }
        };
        Self {
            label,
            definition,
            structure,
        }
    }

    pub fn insert(&mut self, id: Id, records: &Column<Record>) {
        let record = records.record(id);
        match &mut self.structure {
            Structure::Range(index) => index.insert(id, records),
            Structure::Vector(index) => index.insert(id, record),
            Structure::Text(index) => {
                let texts = self.definition.keys().map(|key| record.get(key)?.as_str());
                index.insert(id, &SmallVec::<[_; 4]>::from_iter(texts));
            }
        }
    }

    /// The entity must still have the record that it was inserted with.
    pub fn remove(&mut self, id: Id, records: &Column<Record>) {
        match &mut self.structure {
            Structure::Range(index) => index.remove(id, records),
            Structure::Vector(index) => index.remove(id),
            Structure::Text(index) => index.remove(id),
        }
    }

    pub fn as_range(&self) -> Option<&RangeIndex> {
        match &self.structure {
            Structure::Range(index) => Some(index),
            _ => None,
        }
    }

    pub fn as_vector(&self) -> Option<&VectorIndex> {
        match &self.structure {
            Structure::Vector(index) => Some(index),
            _ => None,
        }
    }

    pub fn as_text(&self) -> Option<&Standalone> {
        match &self.structure {
            Structure::Text(index) => Some(index),
            _ => None,
        }
    }

    /// How many values it holds.
    pub fn len(&self) -> usize {
        match &self.structure {
            Structure::Range(index) => index.len(),
            Structure::Vector(index) => index.len(),
            Structure::Text(index) => index.len(),
        }
    }

    pub fn heap_bytes(&self) -> usize {
        match &self.structure {
            Structure::Range(index) => index.heap_bytes(),
            Structure::Vector(index) => index.heap_bytes(),
            Structure::Text(index) => index.heap_bytes(),
        }
    }
}

fn text_index(options: &TextOptions) -> Result<Standalone> {
    let fields = options.fields.iter().map(|field| standalone::TextField {
        name: &field.name,
        weight: field.weight,
        is_stemmed: field.is_stemmed,
        phonetic: field.phonetic.as_deref(),
    });
    let stop_words = Some(&options.stop_words[..]).filter(|it| !it.is_empty());
    Standalone::new(&options.language, stop_words, fields).map_err(|cause| error!("{cause}"))
}
