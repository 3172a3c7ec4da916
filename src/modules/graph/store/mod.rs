//! A graph's nodes and edges.
//!
//! Nodes and edges are numbered from 0, and all that is known of them lies in columns by those
//! numbers. Each node has its edges in one sorted tree, so following them costs the same in a graph of
//! any size. A graph is read directly, and changed only through a [`Transaction`].
//!
//! | File | Job |
//! |---|---|
//! | `entities` | What nodes and edges have in common: labels, properties and indexes |
//! | `links` | The edges at a node |
//! | `record`, `names`, `column` | Packed properties, numbers for names, and arrays in pages |
//! | `constraint` | Unique and mandatory properties |
//! | `transaction`, `effects` | Undo changes, and repeat them on a replica |

mod column;
mod constraint;
mod effects;
mod entities;
mod links;
mod names;
mod record;
mod transaction;

use std::ops::{Index, IndexMut};

pub use self::column::Column;
pub use self::constraint::{Constraint, Rule};
pub use self::effects::replay;
pub use self::entities::Entities;
use self::links::Links;
pub use self::links::{Direction, Lanes, Link};
pub use self::names::{NameId, Names, Namespace, check_name};
pub use self::record::{Record, RecordBuilder};
pub use self::transaction::{Committed, Statistics, Transaction};
use super::value::{Map, Value};
use crate::collections::IsSparse;

/// The number of a node, or of an edge.
pub type Id = u32;

/// The most nodes in a graph, and the most edges. A snapshot has their numbers as signed 32 bits.
pub const MAX_ENTITIES: Id = i32::MAX as Id;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entity {
    Node,
    Edge,
}

impl Entity {
    pub const BOTH: [Self; 2] = [Self::Node, Self::Edge];

    /// Where its labels are named. An edge's type is its one label.
    pub fn namespace(self) -> Namespace {
        match self {
            Self::Node => Namespace::Labels,
            Self::Edge => Namespace::Types,
        }
    }

    /// What GRAPH.CONSTRAINT and the procedures call it.
    pub fn keyword(self) -> &'static str {
        match self {
            Self::Node => "NODE",
            Self::Edge => "RELATIONSHIP",
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ends {
    pub source: Id,
    pub target: Id,
}

impl Ends {
    pub fn opposite(self, node: Id) -> Id {
        if node == self.source {
            self.target
        } else {
            self.source
        }
    }
}

#[derive(Clone, Default)]
pub struct Graph {
    names: [Names; 3],
    pub nodes: Entities,
    pub edges: Entities,
    ends: Column<Ends>,
    links: Links,
}

impl Index<Entity> for Graph {
    type Output = Entities;

    #[inline]
    fn index(&self, entity: Entity) -> &Entities {
        match entity {
            Entity::Node => &self.nodes,
            Entity::Edge => &self.edges,
        }
    }
}

impl IndexMut<Entity> for Graph {
    #[inline]
    fn index_mut(&mut self, entity: Entity) -> &mut Entities {
        match entity {
            Entity::Node => &mut self.nodes,
            Entity::Edge => &mut self.edges,
        }
    }
}

impl Index<Namespace> for Graph {
    type Output = Names;

    #[inline]
    fn index(&self, namespace: Namespace) -> &Names {
        &self.names[namespace as usize]
    }
}

impl IndexMut<Namespace> for Graph {
    fn index_mut(&mut self, namespace: Namespace) -> &mut Names {
        &mut self.names[namespace as usize]
    }
}

impl Graph {
    /// A number that changes whenever a name is added, so that a client knows to fetch them again.
    pub fn version(&self) -> u32 {
        let [labels, types, keys] = self.names.each_ref().map(Names::checksum);
        labels ^ types.rotate_left(1) ^ keys.rotate_left(2)
    }

    #[inline]
    pub fn ends(&self, edge: Id) -> Ends {
        self.ends.get(edge).copied().unwrap_or_default()
    }

    pub fn edge_type(&self, edge: Id) -> NameId {
        self.edges.labels(edge)[0]
    }

    /// The edges at `node`, by type and then by the node at their other end.
    #[inline]
    pub fn links<'a>(
        &'a self,
        node: Id,
        lanes: &'a Lanes,
    ) -> impl Iterator<Item = Link> + Clone + 'a {
        self.links.at(node, lanes, None)
    }

    /// The edges at `node`, or only those that lead to `other` if that is given.
    #[inline]
    pub fn links_to<'a>(
        &'a self,
        node: Id,
        lanes: &'a Lanes,
        other: Option<Id>,
    ) -> impl Iterator<Item = Link> + 'a {
        self.links.at(node, lanes, other)
    }

    /// Starts loading the edges at some nodes, so that their cache misses overlap.
    #[inline]
    pub fn prefetch_links(&self, nodes: impl Iterator<Item = Id> + Clone) {
        self.links.prefetch(nodes);
    }

    pub fn degree(&self, node: Id, lanes: &Lanes) -> usize {
        self.links.degree(node, lanes)
    }

    pub fn property(&self, entity: Entity, id: Id, name: &str) -> Value {
        let key = self[Namespace::Keys].find(name);
        key.map_or(Value::Null, |key| self[entity].property(id, key))
    }

    pub fn properties(&self, entity: Entity, id: Id) -> Map {
        let entries = self[entity].record(id).entries();
        entries
            .map(|(key, value)| (self[Namespace::Keys].name(key).clone(), value.unpack()))
            .collect()
    }

    /// Adds an edge whose number is free, between two nodes that exist.
    pub fn insert_edge(&mut self, edge: Id, edge_type: NameId, ends: Ends, record: Record) {
        self.edges.insert(edge, &[edge_type], record);
        *self.ends.entry(edge) = ends;
        self.links.insert(edge, edge_type, ends);
    }

    /// Takes an entity out of the graph. It can still be read until its number is released.
    fn retire(&mut self, entity: Entity, id: Id) {
        if entity == Entity::Edge {
            self.links.remove(id, self.edge_type(id), self.ends(id));
        }
        self[entity].retire(id);
    }

    fn revive(&mut self, entity: Entity, id: Id) {
        if entity == Entity::Edge {
            self.links.insert(id, self.edge_type(id), self.ends(id));
        }
        self[entity].revive(id);
    }

    /// Gives back the memory of the highest numbers, if they are free.
    fn trim(&mut self) {
        self.links.truncate(self.nodes.trim());
        self.ends.truncate(self.edges.trim());
    }

    /// The memory of the links, and of the edges' ends. This takes the trees to be three quarters full.
    pub fn link_bytes(&self) -> usize {
        let links = 2 * self.edges.len() * size_of::<Link>() * 4 / 3;
        links + self.links.root_bytes() + self.ends.heap_bytes()
    }

    pub fn heap_bytes(&self) -> usize {
        let names: usize = self.names.iter().map(Names::heap_bytes).sum();
        names + self.link_bytes() + self.nodes.heap_bytes() + self.edges.heap_bytes()
    }

    /// Defragments one page of each column. Returns whether there are more.
    pub fn relocate(&mut self, page: usize, is_sparse: IsSparse) -> bool {
        self.ends.relocate(page, is_sparse);
        self.nodes.relocate(page, is_sparse) | self.edges.relocate(page, is_sparse)
    }
}
