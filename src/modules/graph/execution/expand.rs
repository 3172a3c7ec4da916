//! Following edges.

use std::collections::HashSet;

use super::reader::{Input, PREFETCHED, Reader};
use super::{Flow, Row, Sink};
use crate::modules::graph::Hasher;
use crate::modules::graph::error::{Error, Result};
use crate::modules::graph::plan::{Ends, Expand, Slot, Walk};
use crate::modules::graph::store::{Entity, Id, Lanes};
use crate::modules::graph::value::{Types, Value};

/// An [`Expand`] from one row.
pub struct Expansion<'a> {
    pub reader: &'a Reader<'a>,
    pub expand: &'a Expand,
    pub lanes: &'a Lanes,
    pub from: Id,
    /// The node at which it must end, if that is known.
    pub to: Option<Id>,
}

impl Reader<'_> {
    pub fn expand(&self, expand: &Expand, input: Input, row: &mut Row, sink: Sink) -> Flow {
        let lanes = &match &expand.types[..] {
            [] => Lanes::of_any_type(expand.direction),
            types => Lanes::of_types(expand.direction, types.iter().filter_map(|&it| self.id(it))),
        };
        input(row, &mut |row| {
            let to = expand.is_into.then(|| node(&row[expand.to])).transpose()?;
            let (Some(from), None | Some(Some(_))) = (node(&row[expand.from])?, to) else {
                return Ok(());
            };
            let expansion = Expansion {
                reader: self,
                expand,
                lanes,
                from,
                to: to.flatten(),
            };
            match &expand.walk {
                None => expansion.single(row, sink),
                Some(walk) if walk.shortest.is_some() => expansion.shortest(walk, row, sink),
                Some(walk) => expansion.trails(walk, row, sink),
            }
        })
    }

    pub fn ends(&self, step: &Ends, row: &mut Row, sink: Sink) -> Flow {
        let edge = match row[step.edge] {
            Value::Edge(edge) if self.graph.edges.is_live(edge) => edge,
            Value::Edge(_) | Value::Null => return Ok(()),
            ref other => return Err(Error::mismatch(Types::EDGE, other).into()),
        };
        let edge_type = Some(self.graph.edge_type(edge));
        let has_type =
            step.types.is_empty() || step.types.iter().any(|&it| self.id(it) == edge_type);
        if !has_type || is_taken(edge, &step.rivals, row) {
            return Ok(());
        }
        let ends = self.graph.ends(edge);
        let both_ways = [[ends.source, ends.target], [ends.target, ends.source]];
        let ways = if step.is_directed || ends.source == ends.target {
            1
        } else {
            2
        };
        'ways: for way in &both_ways[..ways] {
            for (&(slot, is_known), &end) in step.nodes.iter().zip(way) {
                if !is_known {
                    row[slot] = Value::Node(end);
                } else if node(&row[slot])? != Some(end) {
                    continue 'ways;
                }
            }
            sink(row)?;
        }
        Ok(())
    }
}

#[inline]
fn node(value: &Value) -> Result<Option<Id>> {
    match *value {
        Value::Node(id) => Ok(Some(id)),
        Value::Null => Ok(None),
        _ => Err(Error::mismatch(Types::NODE, value)),
    }
}

/// Whether another part of the pattern has matched the edge.
#[inline]
fn is_taken(edge: Id, rivals: &[Slot], row: &Row) -> bool {
    let is_it = |value: &Value| matches!(*value, Value::Edge(other) if other == edge);
    rivals.iter().any(|&slot| {
        is_it(&row[slot])
            || row[slot]
                .as_list()
                .is_some_and(|edges| edges.iter().any(is_it))
    })
}

impl Expansion<'_> {
    fn single(&self, row: &mut Row, sink: Sink) -> Flow {
        let Self { reader, expand, .. } = self;
        // Within a lane, the links to one node lie together, so the last node is all there is to remember.
        let needs_set = expand.is_once && !self.lanes.is_single();
        let (mut reached, mut last) = (needs_set.then(HashSet::<Id, Hasher>::default), None);
        let mut is_repeat = |node| match &mut reached {
            Some(reached) => !reached.insert(node),
            None => last.replace(node) == Some(node),
        };
        let links = reader.graph.links_to(self.from, self.lanes, self.to);
        reader.prefetching(
            expand.to,
            links,
            |link| link.other,
            |link| {
                if expand.is_once && is_repeat(link.other)
                    || is_taken(link.edge, &expand.rivals, row)
                    || !reader.node_has_labels(link.other, &expand.labels)
                {
                    return Ok(());
                }
                row[expand.edge].set_entity(Entity::Edge, link.edge);
                row[expand.to].set_entity(Entity::Node, link.other);
                sink(row)
            },
        )
    }

    /// Whether a walk may take `edge`, when it has come by `before`.
    #[inline]
    pub fn may_take(
        &self,
        walk: &Walk,
        edge: Id,
        before: Option<Id>,
        row: &mut Row,
    ) -> Result<bool> {
        self.reader.budget.spend(1)?;
        if is_taken(edge, &self.expand.rivals, row) {
            return Ok(false);
        }
        let Some(filter) = &walk.filter else {
            return Ok(true);
        };
        row[walk.hop] = Value::Edge(edge);
        row[walk.hop + 1] = before.map(Value::Edge).into();
        self.reader.holds(filter, row)
    }

    /// Hands on a walk along `edges` that has come to `end`, if it may end there.
    #[inline]
    pub fn arrive(&self, walk: &Walk, edges: &[Id], end: Id, row: &mut Row, sink: Sink) -> Flow {
        if self.to.is_some_and(|to| to != end)
            || !self.reader.node_has_labels(end, &self.expand.labels)
        {
            return Ok(());
        }
        if walk.is_listed {
            self.reader.budget.spend(edges.len())?;
            let edges = edges.iter().copied().map(Value::Edge);
            row[self.expand.edge] = if walk.is_reversed {
                Value::list(edges.rev())
            } else {
                Value::list(edges)
            };
        }
        row[self.expand.to].set_entity(Entity::Node, end);
        sink(row)
    }

    /// Goes depth first along every walk that takes no edge twice. Its stack is on the heap, so a walk
    /// may be of any length.
    fn trails(&self, walk: &Walk, row: &mut Row, sink: Sink) -> Flow {
        let graph = self.reader.graph;
        if walk.length.min == 0 {
            self.arrive(walk, &[], self.from, row, sink)?;
        }
        // The edges at a node that a walk has reached by so many hops.
        let branch = |node, hops: usize| {
            let links = graph.links(node, self.lanes);
            if hops + 1 < walk.length.max {
                graph.prefetch_links(links.clone().take(PREFETCHED).map(|link| link.other));
            }
            links
        };
        let mut trail = Trail::default();
        let mut branches = Vec::with_capacity(walk.length.max.min(Trail::SHORT));
        if walk.length.max > 0 {
            branches.push(branch(self.from, 0));
        }
        while let Some(links) = branches.last_mut() {
            let Some(link) = links.next() else {
                branches.pop();
                trail.pop();
                continue;
            };
            if !self.may_take(walk, link.edge, trail.edges.last().copied(), row)?
                || !trail.push(link.edge)
            {
                continue;
            }
            if trail.edges.len() >= walk.length.min {
                self.arrive(walk, &trail.edges, link.other, row, sink)?;
            }
            if trail.edges.len() < walk.length.max {
                branches.push(branch(link.other, trail.edges.len()));
            } else {
                trail.pop();
            }
        }
        Ok(())
    }
}

/// The edges of a walk, of which none comes twice.
#[derive(Default)]
struct Trail {
    edges: Vec<Id>,
    /// The edges after the first few, which are quicker to search in turn.
    far: HashSet<Id, Hasher>,
}

impl Trail {
    const SHORT: usize = 16;

    /// Returns false, and does nothing, if the trail has the edge.
    #[inline]
    fn push(&mut self, edge: Id) -> bool {
        let near = &self.edges[..self.edges.len().min(Self::SHORT)];
        let is_new = !near.contains(&edge) && (near.len() < Self::SHORT || self.far.insert(edge));
        if is_new {
            self.edges.push(edge);
        }
        is_new
    }

    #[inline]
    fn pop(&mut self) {
        if let Some(edge) = self.edges.pop()
            && self.edges.len() >= Self::SHORT
        {
            self.far.remove(&edge);
        }
    }
}
