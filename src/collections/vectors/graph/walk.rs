//! The search of the graph.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::Graph;
use crate::collections::vectors::store::Store;
use crate::collections::vectors::{Deadline, Neighbour, Slot};

/// How many nodes a search keeps in layer 1, and starts from in layer 0. With only one, as in the paper,
/// a few queries in a hundred enter layer 0 in the wrong cluster and never leave it.
const ENTRY_BREADTH: usize = 20;

/// Limits a search's results. The search still passes through the nodes that are not accepted.
#[derive(Clone, Copy)]
pub struct Filter<'a> {
    pub accepts: &'a dyn Fn(Slot) -> bool,
    /// The search gives up when it has followed the links of this many nodes.
    pub max_steps: usize,
}

/// The search for the nodes that are nearest to one vector.
#[derive(Clone, Copy)]
pub struct Walk<'a> {
    pub graph: &'a Graph,
    pub store: &'a Store,
    pub query: &'a [u8],
}

impl Walk<'_> {
    /// Up to `breadth` nodes, nearest first. The graph must not be empty.
    pub fn nearest(
        self,
        breadth: usize,
        filter: Option<Filter>,
        deadline: &mut Deadline,
    ) -> Vec<Neighbour> {
        self.explore(&self.enter(deadline), 0, breadth, filter, deadline)
    }

    /// The nodes at which to start in layer 0.
    pub(super) fn enter(self, deadline: &mut Deadline) -> Vec<Neighbour> {
        let start = self.descend_to(1);
        match self.graph.top_level() {
            0 => vec![start],
            _ => self.explore(&[start], 1, ENTRY_BREADTH, None, deadline),
        }
    }

    /// Crosses the layers above `level`, always stepping to the nearest neighbour.
    pub(super) fn descend_to(self, level: usize) -> Neighbour {
        let (graph, mut distances) = (self.graph, Vec::with_capacity(self.graph.m));
        let slot = graph.entry;
        self.store.measure(self.query, &[slot], &mut distances);
        let distance = distances[0];
        let mut best = Neighbour { slot, distance };
        for level in (level + 1..graph.layers.len()).rev() {
            loop {
                let from = best.slot;
                let links = graph.links(from, level);
                self.store.measure(self.query, links, &mut distances);
                for (&slot, &distance) in links.iter().zip(&distances) {
                    if distance < best.distance {
                        best = Neighbour { slot, distance };
                    }
                }
                if best.slot == from {
                    break;
                }
            }
        }
        best
    }

    /// Follows the links of the nearest node that is still to be explored, until that is farther than
    /// all of the `breadth` best.
    pub(super) fn explore(
        self,
        starts: &[Neighbour],
        level: usize,
        breadth: usize,
        filter: Option<Filter>,
        deadline: &mut Deadline,
    ) -> Vec<Neighbour> {
        let graph = self.graph;
        let mut visited = graph.visited.borrow_mut();
        let mut distances = Vec::with_capacity(graph.capacity(level));
        let mut beam = Beam::new(breadth, filter);
        visited.restart(graph.len());
        for start in starts {
            visited.add_new(&[start.slot]);
            beam.offer(Candidate::new(start.slot, start.distance));
        }
        for _ in 0..filter.map_or(usize::MAX, |it| it.max_steps) {
            let Some(node) = beam.pop().filter(|_| !deadline.has_passed()) else {
                break;
            };
            if let Some(next) = beam.peek() {
                graph.layers[level].prefetch(graph.row(next, level));
            }
            let new = visited.add_new(graph.links(node, level));
            self.store.measure(self.query, new, &mut distances);
            deadline.spend(new.len(), self.query.len());
            for (&slot, &distance) in new.iter().zip(&distances) {
                beam.offer(Candidate::new(slot, distance));
            }
        }
        visited.release_spare_room();
        beam.into_best()
    }
}

/// A distance above a slot, in one integer that sorts as the pair does.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate(i64);

impl Candidate {
    #[inline]
    fn new(slot: Slot, distance: f64) -> Self {
        let bits = Self::flip((distance as f32).to_bits().cast_signed());
        Self(i64::from(bits) << 32 | i64::from(slot))
    }

    /// Reverses the order of the negative floats, and undoes that when it is applied again.
    #[inline]
    fn flip(bits: i32) -> i32 {
        bits ^ (bits >> 31 & i32::MAX)
    }

    fn slot(self) -> Slot {
        self.0 as Slot
    }

    fn distance(self) -> f64 {
        f32::from_bits(Self::flip((self.0 >> 32) as i32).cast_unsigned()).into()
    }
}

/// The best nodes so far, and those whose links are still to be followed.
struct Beam<'a> {
    best: BinaryHeap<Candidate>,
    unexplored: BinaryHeap<Reverse<Candidate>>,
    breadth: usize,
    /// The worst of `best`, once that is full.
    bound: Candidate,
    filter: Option<Filter<'a>>,
}

impl<'a> Beam<'a> {
    fn new(breadth: usize, filter: Option<Filter<'a>>) -> Self {
        let room = breadth.min(256);
        Self {
            best: BinaryHeap::with_capacity(room),
            unexplored: BinaryHeap::with_capacity(3 * room),
            breadth,
            bound: Candidate(i64::MAX),
            filter,
        }
    }

    #[inline]
    fn offer(&mut self, candidate: Candidate) {
        if candidate < self.bound {
            self.admit(candidate);
        }
    }

    fn admit(&mut self, candidate: Candidate) {
        self.unexplored.push(Reverse(candidate));
        if (self.filter).is_some_and(|it| !(it.accepts)(candidate.slot())) {
            return;
        }
        if self.best.len() < self.breadth {
            self.best.push(candidate);
        } else if let Some(mut worst) = self.best.peek_mut() {
            *worst = candidate;
        }
        if self.best.len() == self.breadth {
            self.bound = self.best.peek().copied().unwrap_or(self.bound);
        }
    }

    #[inline]
    fn pop(&mut self) -> Option<Slot> {
        let Reverse(nearest) = self.unexplored.pop()?;
        (nearest <= self.bound).then_some(nearest.slot())
    }

    #[inline]
    fn peek(&self) -> Option<Slot> {
        self.unexplored.peek().map(|it| it.0.slot())
    }

    fn into_best(self) -> Vec<Neighbour> {
        let mut best = self.best.into_vec();
        best.sort_unstable();
        let neighbour = |it: Candidate| Neighbour {
            slot: it.slot(),
            distance: it.distance(),
        };
        best.into_iter().map(neighbour).collect()
    }
}

/// The nodes that a search has met. It is kept between searches, so that each costs by the nodes that
/// it meets and not by the size of the graph.
#[derive(Clone, Default)]
pub struct Visited {
    bits: Vec<u64>,
    slots: Vec<Slot>,
}

impl Visited {
    /// A search that met more nodes than this does not leave its list behind.
    const MAX_KEPT_SLOTS: usize = 1 << 14;

    fn restart(&mut self, nodes: usize) {
        let words = nodes.div_ceil(64);
        if self.slots.len() > self.bits.len() / 8 {
            self.bits.clear();
        } else {
            for &slot in &self.slots {
                self.bits[slot as usize / 64] = 0;
            }
        }
        self.slots.clear();
        self.bits.resize(words, 0);
    }

    fn release_spare_room(&mut self) {
        if self.slots.len() > Self::MAX_KEPT_SLOTS {
            *self = Self::default();
        }
    }

    /// Adds `slots`, and returns those that are new. It does not branch on that, since no CPU could
    /// predict it.
    #[inline]
    fn add_new(&mut self, slots: &[Slot]) -> &[Slot] {
        let start = self.slots.len();
        self.slots.extend_from_slice(slots);
        let (new, mut count) = (&mut self.slots[start..], 0);
        for &slot in slots {
            let (word, bit) = (&mut self.bits[slot as usize / 64], 1 << (slot % 64));
            new[count] = slot;
            count += usize::from(*word & bit == 0);
            *word |= bit;
        }
        self.slots.truncate(start + count);
        &self.slots[start..]
    }

    pub fn heap_bytes(&self) -> usize {
        self.bits.capacity() * size_of::<u64>() + self.slots.capacity() * size_of::<Slot>()
    }
}
