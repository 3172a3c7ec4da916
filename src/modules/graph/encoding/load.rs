//! Reading a graph. Nothing is built until all of it has been read, and found to fit together.

use super::matrix::{self, BUNDLED, id};
use super::property::read_record;
use super::schema::{self, Label};
use super::stream::Reader;
use super::{Checked, Fragment, WRITTEN_VERSION, require, section};
use crate::keyspace::values::{BadEncoding, Decoder};
use crate::modules::graph::budget::Budget;
use crate::modules::graph::store::{
    Ends, Entity, Graph, Id, NameId, Namespace, Record, RecordBuilder,
};

pub enum Loaded {
    /// With its name.
    Whole(Vec<u8>, Box<Graph>),
    Fragment(Fragment),
}

pub fn load(input: &mut dyn Decoder, version: u16) -> Checked<Loaded> {
    require(
        version >= WRITTEN_VERSION,
        "a graph is of an old encoding. Load it in a current FalkorDB, and save it again",
    )?;
    let mut reader = Reader::new(input);
    let mut contents = Contents::default();
    let Header { name, keys } = contents.read(&mut reader)?;
    match reader.kept {
        Some(strings) => Ok(Loaded::Fragment(Fragment {
            name,
            keys,
            strings,
        })),
        None => Ok(Loaded::Whole(name, contents.build()?.into())),
    }
}

pub struct Header {
    name: Vec<u8>,
    /// How many keys the graph is spread over.
    keys: u64,
}

/// What the keys of one graph have held so far.
#[derive(Default)]
pub struct Contents {
    /// It has the names, which every key repeats, as it does the labels' indexes and constraints.
    graph: Graph,
    labels: Vec<Label>,
    nodes: Records,
    edges: Records,
    node_labels: Vec<(Id, NameId)>,
    ends: Vec<(Id, NameId, Ends)>,
}

#[derive(Default)]
struct Records {
    expected: u64,
    live: Vec<(Id, Record)>,
    free: usize,
}

impl Records {
    /// No ID may be so high that the IDs below it are not all accounted for.
    fn sorted(mut self) -> Checked<Vec<(Id, Record)>> {
        self.live.sort_unstable_by_key(|it| it.0);
        require(
            self.live.len() as u64 == self.expected,
            "a graph lacks some of its nodes or edges",
        )?;
        require(
            self.live.is_sorted_by(|a, b| a.0 < b.0),
            "a graph has an ID twice",
        )?;
        let limit = self.live.last().map_or(0, |it| it.0 as usize + 1);
        require(
            limit <= self.live.len() + self.free,
            "a graph has an ID that is too high",
        )?;
        Ok(self.live)
    }
}

impl Contents {
    /// Reads one key.
    pub fn read(&mut self, input: &mut Reader) -> Checked<Header> {
        let mut name = input.bytes()?;
        name.pop();
        (self.nodes.expected, self.edges.expected) = (input.unsigned()?, input.unsigned()?);
        let (_free_nodes, _free_edges, _labels) =
            (input.unsigned()?, input.unsigned()?, input.unsigned()?);
        for _ in 0..input.unsigned()? {
            let _has_parallel_edges = input.unsigned()?;
        }
        let keys = input.unsigned()?;
        if keys <= 1 {
            input.kept = None;
        }
        let (graph, labels) = schema::read(input)?;
        let has_as_many_names = Namespace::ALL
            .into_iter()
            .all(|it| graph[it].len() >= self.graph[it].len());
        require(
            has_as_many_names,
            "the keys of a graph disagree about its names",
        )?;
        (self.graph, self.labels) = (graph, labels);
        let sections = (0..input.unsigned()?)
            .map(|_| Ok((input.unsigned()?, input.unsigned()?)))
            .collect::<Checked<Vec<_>>>()?;
        for (kind, count) in sections {
            self.read_section(input, kind, count)?;
        }
        Ok(Header { name, keys })
    }

    fn read_section(&mut self, input: &mut Reader, kind: u64, count: u64) -> Checked {
        let records = if kind <= section::FREE_NODES {
            &mut self.nodes
        } else {
            &mut self.edges
        };
        match kind {
            section::NODES | section::EDGES => {
                let mut builder = RecordBuilder::default();
                for _ in 0..count {
                    records.live.push((
                        id(input.unsigned()?)?,
                        read_record(input, &self.graph[Namespace::Keys], &mut builder)?,
                    ));
                }
            }
            section::FREE_NODES | section::FREE_EDGES => {
                records.free += input.bytes()?.len() / size_of::<u64>()
            }
            section::LABELS => {
                for _ in 0..input.unsigned()? {
                    let label = self.label(input, Entity::Node)?;
                    self.node_labels
                        .extend(matrix::read(input)?.iter().map(|entry| (entry.row, label)));
                }
            }
            section::TYPES => {
                (0..self.graph[Namespace::Types].len()).try_for_each(|_| self.read_type(input))?
            }
            section::ADJACENCY | section::NODE_LABELS => _ = matrix::read(input)?,
            _ => {
                return Err(BadEncoding(
                    "a graph has a section that reddle does not know, such as a CCH index",
                ));
            }
        }
        Ok(())
    }

    fn label(&self, input: &mut Reader, entity: Entity) -> Checked<NameId> {
        self.graph[entity.namespace()]
            .checked(input.unsigned()?)
            .ok_or(BadEncoding("a graph has a label without a name"))
    }

    fn read_type(&mut self, input: &mut Reader) -> Checked {
        let edge_type = self.label(input, Entity::Edge)?;
        for entry in matrix::read(input)?
            .iter()
            .filter(|entry| entry.value & BUNDLED == 0)
        {
            self.ends.push((
                id(entry.value)?,
                edge_type,
                Ends {
                    source: entry.row,
                    target: entry.column,
                },
            ));
        }
        let lists_of_bundles = if input.unsigned()? == 0 { 0 } else { 2 };
        for _ in 0..lists_of_bundles {
            for _ in 0..input.unsigned()? {
                let ends = Ends {
                    source: id(input.unsigned()?)?,
                    target: id(input.unsigned()?)?,
                };
                self.ends.extend(
                    matrix::read_bundle(input)?
                        .into_iter()
                        .map(|edge| (edge, edge_type, ends)),
                );
            }
        }
        Ok(())
    }

    pub fn build(self) -> Checked<Graph> {
        let Self {
            mut graph,
            labels,
            nodes,
            edges,
            mut node_labels,
            mut ends,
        } = self;
        node_labels.sort_unstable();
        node_labels.dedup();
        let mut node_labels = node_labels.into_iter().peekable();
        let mut own = Vec::new();
        for (node, record) in nodes.sorted()? {
            own.splice(
                ..,
                std::iter::from_fn(|| node_labels.next_if(|it| it.0 == node)).map(|it| it.1),
            );
            graph.nodes.insert(node, &own, record);
        }
        require(
            node_labels.next().is_none(),
            "a graph has a label on a node that it lacks",
        )?;

        const LOOSE: &str = "a graph has an edge that does not join two of its nodes";
        ends.sort_unstable_by_key(|it| it.0);
        let edges = edges.sorted()?;
        require(edges.len() == ends.len(), LOOSE)?;
        for ((edge, record), (joined, edge_type, ends)) in edges.into_iter().zip(ends) {
            require(
                edge == joined
                    && graph.nodes.is_live(ends.source)
                    && graph.nodes.is_live(ends.target),
                LOOSE,
            )?;
            graph.insert_edge(edge, edge_type, ends, record);
        }

        let budget = Budget::unlimited();
        for Label {
            entity,
            id,
            indexes,
            constraints,
        } in labels
        {
            let defined = graph[entity].define_indexes(id, &indexes, &budget);
            defined.map_err(|_| BadEncoding("a graph has a full-text index whose language or fields reddle does not support"))?;
            graph[entity].constraints.extend(constraints);
        }
        Ok(graph)
    }
}
