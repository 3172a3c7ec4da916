//! The edges at each node. An edge has a *link* at either end.

use std::ops::{Range, RangeInclusive};

use smallvec::SmallVec;

use super::{Column, Ends, Id, NameId};
use crate::collections::tree::Tree;

/// Set in the lane of a link at the edge's target.
const INCOMING: u32 = 1 << 31;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Outgoing,
    Incoming,
    Both,
}

impl Direction {
    pub fn reversed(self) -> Self {
        match self {
            Self::Outgoing => Self::Incoming,
            Self::Incoming => Self::Outgoing,
            Self::Both => Self::Both,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Link {
    /// The edge's direction and type. Links are sorted by this first, so those of one lane lie together.
    lane: u32,
    pub other: Id,
    pub edge: Id,
}

/// The edges that a traversal follows.
pub struct Lanes {
    spans: SmallVec<[RangeInclusive<u32>; 2]>,
    direction: Direction,
}

impl Lanes {
    pub fn of_any_type(direction: Direction) -> Self {
        Self::new(direction, [0..=INCOMING - 1].into_iter())
    }

    /// Whether these are the edges of one type, in one direction.
    #[inline]
    pub fn is_single(&self) -> bool {
        matches!(&self.spans[..], [span] if span.start() == span.end())
    }

    /// The same edges, from their other ends.
    pub fn reversed(&self) -> Self {
        let spans = self
            .spans
            .iter()
            .map(|span| span.start() ^ INCOMING..=span.end() ^ INCOMING);
        Self {
            spans: spans.collect(),
            direction: self.direction.reversed(),
        }
    }

    /// No type may come twice.
    #[inline]
    pub fn of_types(direction: Direction, types: impl Iterator<Item = NameId>) -> Self {
        Self::new(direction, types.map(|it| it..=it))
    }

    #[inline]
    fn new(direction: Direction, types: impl Iterator<Item = RangeInclusive<NameId>>) -> Self {
        let mut spans = SmallVec::new();
        for types in types {
            if direction != Direction::Incoming {
                spans.push(types.clone());
            }
            if direction != Direction::Outgoing {
                spans.push(types.start() | INCOMING..=types.end() | INCOMING);
            }
        }
        Self { spans, direction }
    }
}

/// A tree keeps adding and removing an edge cheap even at a node with millions of them.
#[derive(Clone, Default)]
pub struct Links(Column<Tree<Link>>);

impl Links {
    fn of_edge(edge: Id, edge_type: NameId, Ends { source, target }: Ends) -> [(Id, Link); 2] {
        let link = |lane, other| Link { lane, other, edge };
        [
            (source, link(edge_type, target)),
            (target, link(edge_type | INCOMING, source)),
        ]
    }

    pub fn insert(&mut self, edge: Id, edge_type: NameId, ends: Ends) {
        for (node, link) in Self::of_edge(edge, edge_type, ends) {
            self.0.entry(node).insert(link, |it| it.cmp(&link));
        }
    }

    pub fn remove(&mut self, edge: Id, edge_type: NameId, ends: Ends) {
        for (node, link) in Self::of_edge(edge, edge_type, ends) {
            let tree = self.0.entry(node);
            tree.remove(|it| it.cmp(&link)).expect("the edge is linked");
            if tree.is_empty() {
                *tree = Tree::new();
            }
        }
    }

    #[inline]
    fn tree(&self, node: Id) -> &Tree<Link> {
        static EMPTY: Tree<Link> = Tree::new();
        self.0.get(node).unwrap_or(&EMPTY)
    }

    /// Followed in both directions, a loop still comes only once.
    #[inline]
    pub fn at<'a>(
        &'a self,
        node: Id,
        lanes: &'a Lanes,
        other: Option<Id>,
    ) -> impl Iterator<Item = Link> + Clone + 'a {
        let tree = self.tree(node);
        let is_both = lanes.direction == Direction::Both;
        let links = lanes
            .spans
            .iter()
            .flat_map(move |span| tree.range(ranks(tree, span, other)));
        links.copied().filter(move |link| {
            let is_repeat = is_both && link.other == node && link.lane >= INCOMING;
            !is_repeat && other.is_none_or(|other| link.other == other)
        })
    }

    #[inline]
    pub fn prefetch(&self, nodes: impl Iterator<Item = Id> + Clone) {
        self.0.prefetch(nodes, Tree::prefetch);
    }

    pub fn degree(&self, node: Id, lanes: &Lanes) -> usize {
        let tree = self.tree(node);
        lanes
            .spans
            .iter()
            .map(|span| ranks(tree, span, None).len())
            .sum()
    }

    pub fn truncate(&mut self, limit: Id) {
        self.0.truncate(limit);
    }

    pub fn root_bytes(&self) -> usize {
        self.0.heap_bytes()
    }
}

/// The links in a span of lanes. Within a single lane, this is narrowed to those that lead to `other`.
#[inline]
fn ranks(tree: &Tree<Link>, span: &RangeInclusive<u32>, other: Option<Id>) -> Range<usize> {
    let first = (*span.start(), other.unwrap_or(0));
    let last = (*span.end(), other.unwrap_or(Id::MAX));
    tree.partition_point(|it| (it.lane, it.other) < first)
        ..tree.partition_point(|it| (it.lane, it.other) <= last)
}
