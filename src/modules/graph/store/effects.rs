//! What the AOF and replicas get of a write: its changes, so that they never run its query.
//!
//! Effects follow each other without a gap. Each is a code and the fields that `push` writes. A number
//! is a varint, a double is eight bytes, and a string has its length before it. AOFs hold this form, so a
//! code keeps its meaning for good.

use super::{Ends, Entity, Graph, Id, NameId, Namespace, Record, Transaction};
use crate::collections::varint;
use crate::keyspace::values::{BadEncoding, Decoder, Encoder};
use crate::modules::graph::encoding::schema;
use crate::modules::graph::error::Result;

mod code {
    pub const NAME: u64 = 0;
    pub const CREATE: u64 = 1;
    pub const DELETE: u64 = 2;
    pub const PATCH: u64 = 3;
    pub const REPLACE: u64 = 4;
    pub const RELABEL: u64 = 5;
    pub const INDEX: u64 = 6;
    pub const CONSTRAIN: u64 = 7;
}

/// A change that has just been made. What it does not carry is read from the graph.
pub enum Effect<'a> {
    Name(Namespace, &'a str),
    Create(Entity, Id),
    Delete(Entity, Id),
    Update {
        entity: Entity,
        id: Id,
        patch: &'a Record,
        replaces: bool,
    },
    Relabel(Id),
    Index(Entity, NameId),
    Constrain(Entity, NameId),
}

#[derive(Default)]
pub struct Effects(Vec<u8>);

impl Effects {
    pub fn push(&mut self, effect: Effect, graph: &Graph) {
        match effect {
            Effect::Name(namespace, name) => {
                self.unsigned(code::NAME);
                self.unsigned(namespace as u64);
                self.bytes(name.as_bytes());
            }
            Effect::Create(entity, id) => {
                self.start(code::CREATE, entity, id);
                self.labels(graph[entity].labels(id));
                self.bytes(graph[entity].record(id).bytes());
                if entity == Entity::Edge {
                    self.unsigned(graph.ends(id).source.into());
                    self.unsigned(graph.ends(id).target.into());
                }
            }
            Effect::Delete(entity, id) => self.start(code::DELETE, entity, id),
            Effect::Update {
                entity,
                id,
                patch,
                replaces,
            } => {
                self.start(
                    if replaces { code::REPLACE } else { code::PATCH },
                    entity,
                    id,
                );
                self.bytes(patch.bytes());
            }
            Effect::Relabel(node) => {
                self.start(code::RELABEL, Entity::Node, node);
                self.labels(graph.nodes.labels(node));
            }
            Effect::Index(entity, label) => {
                self.start(code::INDEX, entity, label);
                schema::write_indexes(self, graph, entity, label);
            }
            Effect::Constrain(entity, label) => {
                self.start(code::CONSTRAIN, entity, label);
                schema::write_constraints(self, &graph[entity], label);
            }
        }
    }

    /// The `subject` is an entity's number or a label's.
    fn start(&mut self, code: u64, entity: Entity, subject: u32) {
        self.unsigned(code);
        self.unsigned(entity as u64);
        self.unsigned(subject.into());
    }

    fn labels(&mut self, labels: &[NameId]) {
        self.unsigned(labels.len() as u64);
        for &label in labels {
            self.unsigned(label.into());
        }
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.0
    }
}

impl Encoder for Effects {
    fn unsigned(&mut self, number: u64) {
        varint::write(number, &mut self.0);
    }

    fn double(&mut self, number: f64) {
        self.0.extend(number.to_le_bytes());
    }

    fn bytes(&mut self, bytes: &[u8]) {
        self.unsigned(bytes.len() as u64);
        self.0.extend_from_slice(bytes);
    }
}

const CUT_SHORT: BadEncoding = BadEncoding("an effect is cut short");
const FOREIGN: BadEncoding = BadEncoding("an effect does not fit the graph");

/// Repeats effects, which are not to be trusted.
pub fn replay(effects: &[u8], transaction: &mut Transaction) -> Result {
    let mut input = Input(effects);
    while !input.0.is_empty() {
        match input.unsigned()? {
            code::NAME => {
                let namespace = input.one_of(&Namespace::ALL)?;
                let name = String::from_utf8(input.bytes()?).map_err(|_| FOREIGN)?;
                transaction.name(namespace, &name)?;
            }
            code => input.replay(code, transaction)?,
        }
    }
    Ok(())
}

struct Input<'a>(&'a [u8]);

impl Input<'_> {
    fn replay(&mut self, code: u64, transaction: &mut Transaction) -> Result {
        let entity = self.one_of(&Entity::BOTH)?;
        let subject = self.id()?;
        let graph = transaction.graph();
        let is_live = graph[entity].is_live(subject);
        let is_label = graph[entity.namespace()].checked(subject.into()).is_some();
        match code {
            code::CREATE if subject == graph[entity].next_id() => {
                let labels = self.labels(graph, entity)?;
                let record = self.record(graph, false)?;
                match (entity, &labels[..]) {
                    (Entity::Node, _) => transaction.create_node(&labels, record)?,
                    (Entity::Edge, &[edge_type]) => {
                        let ends = Ends {
                            source: self.id()?,
                            target: self.id()?,
                        };
                        transaction.create_edge(edge_type, ends, record)?
                    }
                    (Entity::Edge, _) => return Err(FOREIGN.into()),
                };
                Ok(())
            }
            code::DELETE if is_live => transaction.delete(entity, subject),
            code::PATCH | code::REPLACE if is_live => {
                let patch = self.record(graph, true)?;
                transaction.update(entity, subject, &patch, code == code::REPLACE)
            }
            code::RELABEL if is_live && entity == Entity::Node => {
                let labels = self.labels(graph, entity)?;
                transaction.relabel(subject, labels.into_iter())
            }
            code::INDEX if is_label => {
                let definitions = schema::read_indexes(self, &graph[Namespace::Keys])?;
                transaction.define_indexes(entity, subject, &definitions)
            }
            code::CONSTRAIN if is_label => {
                let constraints = schema::read_constraints(self, &graph[Namespace::Keys], subject)?;
                transaction.define_constraints(entity, subject, constraints)
            }
            _ => Err(FOREIGN.into()),
        }
    }

    fn one_of<T: Copy>(&mut self, choices: &[T]) -> Result<T, BadEncoding> {
        choices.get(self.id()? as usize).copied().ok_or(FOREIGN)
    }

    fn id(&mut self) -> Result<u32, BadEncoding> {
        self.unsigned()?.try_into().map_err(|_| FOREIGN)
    }

    fn labels(&mut self, graph: &Graph, entity: Entity) -> Result<Vec<NameId>, BadEncoding> {
        let names = &graph[entity.namespace()];
        (0..self.unsigned()?)
            .map(|_| names.checked(self.unsigned()?).ok_or(FOREIGN))
            .collect()
    }

    fn record(&mut self, graph: &Graph, is_patch: bool) -> Result<Record, BadEncoding> {
        Record::checked(&self.bytes()?, &graph[Namespace::Keys], is_patch).ok_or(FOREIGN)
    }
}

impl Decoder for Input<'_> {
    fn unsigned(&mut self) -> Result<u64, BadEncoding> {
        self.0.first().ok_or(CUT_SHORT)?;
        varint::read(&mut self.0).try_into().map_err(|_| FOREIGN)
    }

    fn double(&mut self) -> Result<f64, BadEncoding> {
        let (bytes, rest) = self.0.split_first_chunk().ok_or(CUT_SHORT)?;
        self.0 = rest;
        Ok(f64::from_le_bytes(*bytes))
    }

    fn bytes(&mut self) -> Result<Vec<u8>, BadEncoding> {
        let len = self.unsigned()? as usize;
        Ok(self.0.split_off(..len).ok_or(CUT_SHORT)?.into())
    }
}
