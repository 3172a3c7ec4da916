//! A hierarchical navigable small world: the HNSW graph of Malkov and Yashunin.
//!
//! Every vector is a node of layer 0, linked to some that lie near it. One node in `m` is also in the
//! layer above, and so on. A search crosses the sparse layers in long steps, and ends in layer 0.
//!
//! Unlike the paper's, all links here go both ways. So a node knows who links to it, and can be
//! removed or renumbered by touching only its neighbours. The RDB encoding of a vector set also
//! demands it.

mod insert;
mod layer;
mod remove;
mod restore;
mod walk;

use std::cell::RefCell;

use self::layer::{Layer, NO_ROW};
pub use self::restore::BadLinks;
use self::walk::Visited;
pub use self::walk::{Filter, Walk};
use super::Slot;
use crate::collections::IsSparse;

/// Redis's vector sets have no higher layer.
const MAX_LEVEL: usize = 16;

/// How a node is linked as it is added.
#[derive(Clone, Copy)]
pub struct Insertion {
    /// How many candidates for its links are gathered: the paper's `efConstruction`.
    pub breadth: usize,
    /// A hash, which decides how many layers it is in.
    pub entropy: u64,
}

#[derive(Clone)]
pub struct Graph {
    /// A node has at most this many links in a layer, and twice as many in layer 0.
    m: usize,
    /// None of them is empty.
    layers: Vec<Layer>,
    /// Where searches start: the lowest slot in the top layer. It thus follows from the nodes alone,
    /// and is the same after a load.
    entry: Slot,
    visited: RefCell<Visited>,
}

impl Graph {
    pub fn new(m: usize) -> Self {
        assert!(m >= 2);
        Self {
            m,
            layers: Vec::new(),
            entry: 0,
            visited: RefCell::default(),
        }
    }

    pub fn m(&self) -> usize {
        self.m
    }

    pub fn len(&self) -> usize {
        self.layers.first().map_or(0, Layer::len)
    }

    pub fn top_level(&self) -> usize {
        self.layers.len().saturating_sub(1)
    }

    /// The number of the highest layer that `node` is in.
    pub fn level(&self, node: Slot) -> usize {
        let (mut level, mut row) = (0, self.layers[0].row_above(node));
        while row != NO_ROW {
            level += 1;
            row = self.layers[level].row_above(row);
        }
        level
    }

    #[inline(always)]
    pub fn links(&self, node: Slot, level: usize) -> &[Slot] {
        self.layers[level].links(self.row(node, level))
    }

    /// The most links that a node can have in a layer.
    pub fn capacity(&self, level: usize) -> usize {
        if level == 0 { 2 * self.m } else { self.m }
    }

    pub fn heap_bytes(&self) -> usize {
        let layers = self.layers.iter().map(Layer::heap_bytes);
        layers.sum::<usize>() + size_of_val(&*self.layers) + self.visited.borrow().heap_bytes()
    }

    pub fn relocate(&mut self, is_sparse: IsSparse) {
        for layer in &mut self.layers {
            layer.relocate(is_sparse);
        }
    }

    #[inline]
    fn row(&self, node: Slot, level: usize) -> u32 {
        let below = self.layers[..level].iter();
        below.fold(node, |row, layer| layer.row_above(row))
    }

    /// Adds a node without links to the layers up to `level`.
    fn push(&mut self, level: usize) -> Slot {
        let node = self.len() as Slot;
        if level >= self.layers.len() {
            self.entry = node;
        }
        while self.layers.len() <= level {
            let capacity = self.capacity(self.layers.len());
            self.layers.push(Layer::new(capacity));
        }
        let mut above = NO_ROW;
        for layer in self.layers[..=level].iter_mut().rev() {
            above = layer.push(node, above);
        }
        node
    }

    fn room(&self, node: Slot, level: usize) -> usize {
        self.capacity(level) - self.links(node, level).len()
    }

    fn link(&mut self, a: Slot, b: Slot, level: usize) {
        debug_assert!(a != b && !self.links(a, level).contains(&b));
        for (from, to) in [(a, b), (b, a)] {
            let row = self.row(from, level);
            self.layers[level].add_link(row, to);
        }
    }

    fn unlink(&mut self, a: Slot, b: Slot, level: usize) {
        for (from, to) in [(a, b), (b, a)] {
            let row = self.row(from, level);
            self.layers[level].remove_link(row, to);
        }
    }
}
