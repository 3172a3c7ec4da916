//! All that a graph's key holds.

use std::collections::BTreeSet;

use super::cache::PlanCache;
use super::encoding::{self, Fragment, Loaded};
use super::slow_log::SlowLog;
use super::store::{Entity, Graph};
use crate::collections::IsSparse;
use crate::keyspace::values::{BadEncoding, Decoder, Encoder, ModuleValue, TypeName};
use crate::keyspace::{AuxField, Digest, ModuleState};

#[derive(Default)]
pub struct Stored {
    pub graph: Graph,
    pub plans: PlanCache,
    pub slow_log: SlowLog,
    /// What the key was loaded with, if that is not the whole graph. The graph is empty until it is.
    pub fragment: Option<Fragment>,
    /// The key, which a snapshot has inside the value too.
    name: Box<[u8]>,
}

/// The keys of a database that hold graphs.
#[derive(Default)]
pub struct Graphs(pub BTreeSet<Box<[u8]>>);

impl Stored {
    pub fn new(graph: Graph) -> Self {
        Self {
            graph,
            ..Self::default()
        }
    }
}

/// A copy has run no queries.
impl Clone for Stored {
    fn clone(&self) -> Self {
        Self {
            fragment: self.fragment.clone(),
            name: self.name.clone(),
            ..Self::new(self.graph.clone())
        }
    }
}

impl ModuleValue for Stored {
    const NAME: TypeName = encoding::TYPE_NAME;
    const ENCODING_VERSION: u16 = encoding::WRITTEN_VERSION;
    const NEWEST_VERSION: u16 = encoding::NEWEST_VERSION;
    const STAYS_IN_MEMORY: bool = true;

    fn save(&self, out: &mut dyn Encoder) {
        match &self.fragment {
            Some(fragment) => fragment.save(out),
            None => encoding::save(&self.graph, &self.name, out),
        }
    }

    fn load(input: &mut dyn Decoder, version: u16) -> Result<Self, BadEncoding> {
        Ok(match encoding::load(input, version)? {
            Loaded::Whole(name, graph) => Self {
                name: name.into(),
                ..Self::new(*graph)
            },
            Loaded::Fragment(fragment) => Self {
                fragment: Some(fragment),
                ..Self::default()
            },
        })
    }

    fn digest(&self, digest: &mut Digest) {
        let graph = &self.graph;
        let mut schema = Vec::new();
        encoding::schema::write(&mut schema, graph);
        for field in schema {
            match field {
                AuxField::Unsigned(number) => digest.append(&number.to_le_bytes()),
                AuxField::Double(number) => digest.append(&number.to_le_bytes()),
                AuxField::Bytes(bytes) => digest.append(&bytes),
            }
        }
        for entity in Entity::BOTH {
            for id in graph[entity].all() {
                let ends = (entity == Entity::Edge).then(|| graph.ends(id)).into_iter();
                let numbers = ends
                    .flat_map(|it| [it.source, it.target])
                    .chain([id])
                    .chain(graph[entity].labels(id).iter().copied());
                digest.append(&Vec::from_iter(numbers.flat_map(u32::to_le_bytes)));
                digest.append(graph[entity].record(id).bytes());
            }
        }
    }

    fn heap_bytes(&self, samples: usize) -> usize {
        self.graph.heap_bytes()
            + self
                .fragment
                .as_ref()
                .map_or(0, |it| it.heap_bytes(samples))
    }

    fn allocations(&self) -> usize {
        2 * self.graph.nodes.len() + self.graph.edges.len()
    }

    fn relocate(&mut self, cursor: usize, is_sparse: IsSparse) -> usize {
        if self.graph.relocate(cursor, is_sparse) {
            cursor + 1
        } else {
            0
        }
    }

    fn stored(&mut self, key: &[u8], state: &mut ModuleState) {
        self.name = key.into();
        state.get_or_default::<Graphs>().0.insert(key.into());
        if let Some(fragment) = &mut self.fragment {
            fragment.stored(key, state);
        }
    }

    fn removed(&self, state: &mut ModuleState) {
        state.get_or_default::<Graphs>().0.remove(&self.name);
        if let Some(fragment) = &self.fragment {
            fragment.removed(state);
        }
    }
}
