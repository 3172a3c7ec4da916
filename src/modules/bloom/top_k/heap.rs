//! The k leading items, in a binary heap whose root has the least count.
//!
//! Counts often tie, and the heap's order then decides which item is expelled and how TOPK.LIST is
//! sorted. So ties are broken as in RedisBloom.

use crate::collections::{IsSparse, relocate_slice};

const ITEMS_PER_DEFRAG_STEP: usize = 16;

#[derive(Clone, Default)]
pub struct Leader {
    pub fingerprint: u32,
    pub count: u32,
    /// `None` in a place that no item has taken yet.
    pub item: Option<Box<[u8]>>,
}

/// It always has k places, and k is at least 1.
#[derive(Clone)]
pub struct Heap(Box<[Leader]>);

impl Heap {
    /// The leaders need not be in perfect order, nor do they stay so: a count that has decayed is
    /// updated where it stands.
    pub fn new(leaders: Vec<Leader>) -> Self {
        assert!(!leaders.is_empty());
        Self(leaders.into())
    }

    pub fn leaders(&self) -> &[Leader] {
        &self.0
    }

    /// The count that an item needs in order to enter.
    #[inline]
    pub fn threshold(&self) -> u32 {
        self.0[0].count
    }

    /// The search starts from the leaves, which have the items that are added most often.
    #[inline]
    pub fn position(&self, item: &[u8], fingerprint: u32) -> Option<usize> {
        let is_item =
            |it: &Leader| it.fingerprint == fingerprint && it.item.as_deref() == Some(item);
        self.0.iter().rposition(is_item)
    }

    /// Records an item's count, which has reached the threshold. Returns the item that it expels.
    #[inline]
    pub fn promote(&mut self, item: &[u8], fingerprint: u32, count: u32) -> Option<Box<[u8]>> {
        let (position, expelled) = match self.position(item, fingerprint) {
            Some(position) => (position, None),
            None => (0, self.0[0].item.replace(item.into())),
        };
        self.0[position].fingerprint = fingerprint;
        self.0[position].count = count;
        self.sink(position);
        expelled
    }

    /// Moves a leader down past smaller counts. On its first step only, it also passes an equal one.
    fn sink(&mut self, start: usize) {
        let count = self.0[start].count;
        let mut position = start;
        while let Some(child) = self.lesser_child(position) {
            let other = self.0[child].count;
            if other > count || (other == count && position != start) {
                break;
            }
            self.0.swap(position, child);
            position = child;
        }
    }

    fn lesser_child(&self, parent: usize) -> Option<usize> {
        let left = 2 * parent + 1;
        match self.0.get(left..)? {
            [] => None,
            [first, second, ..] if second.count < first.count => Some(left + 1),
            _ => Some(left),
        }
    }

    /// Moves the few items from `start` on out of sparsely used pages. Returns the position of the
    /// next few, or 0 after the last.
    pub fn relocate(&mut self, start: usize, is_sparse: IsSparse) -> usize {
        if start == 0 {
            relocate_slice(&mut self.0, is_sparse);
        }
        let few = self.0.iter_mut().skip(start).take(ITEMS_PER_DEFRAG_STEP);
        for item in few.filter_map(|leader| leader.item.as_mut()) {
            relocate_slice(item, is_sparse);
        }
        let next = start + ITEMS_PER_DEFRAG_STEP;
        if next < self.0.len() { next } else { 0 }
    }
}
