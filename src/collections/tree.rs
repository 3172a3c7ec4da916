//! A counted B+ tree: an ordered multiset that also finds elements by rank, all in O(log n).
//!
//! Elements may be handles that only the caller can compare, so each operation takes the order as a closure.
//! A `compare` closure says how an element stands to the sought one, as in [`slice::binary_search_by`].
//! Closures are only ever shown elements that are in the tree, so they may follow pointers.

mod node;
#[cfg(test)]
mod tests;

use std::cmp::Ordering;
use std::ops::Range;
use std::{mem, slice};

use node::{ByOrder, ByRank, Locate, Node, Split};

/// An ordered multiset of small elements.
#[derive(Clone)]
pub struct Tree<T> {
    root: Node<T>,
    len: usize,
}

impl<T: Copy> Tree<T> {
    /// An empty tree, which holds no allocation.
    pub const fn new() -> Self {
        Self {
            root: Node::EMPTY,
            len: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn first(&self) -> Option<&T> {
        self.root.first()
    }

    pub fn last(&self) -> Option<&T> {
        self.root.last()
    }

    /// The element at `rank`, counted from 0.
    pub fn get(&self, rank: usize) -> Option<&T> {
        self.root.find(ByRank(rank))
    }

    /// The last element that compares equal.
    pub fn find(&self, compare: impl FnMut(&T) -> Ordering) -> Option<&T> {
        self.root.find(ByOrder(compare))
    }

    /// Replaces the last element that compares equal with `item`, and returns the old element.
    /// There is no mutable access to elements, because branches keep copies of some.
    pub fn replace(&mut self, item: T, compare: impl FnMut(&T) -> Ordering) -> Option<T> {
        self.root.replace(item, ByOrder(compare))
    }

    /// How many elements `is_before` holds for. They must all precede those for which it does not.
    pub fn partition_point(&self, is_before: impl FnMut(&T) -> bool) -> usize {
        self.root.partition_point(is_before)
    }

    /// Adds `item`, after any elements that compare equal.
    pub fn insert(&mut self, item: T, mut compare: impl FnMut(&T) -> Ordering) {
        if self.last().is_none_or(|last| compare(last).is_le()) {
            self.push_last(item);
        } else {
            self.insert_after(item, |other| compare(other).is_le(), Split::Even);
        }
    }

    /// Adds `item`, which must not sort before any element.
    pub fn push_last(&mut self, item: T) {
        self.insert_after(item, |_| true, Split::AtEnd);
    }

    fn insert_after(&mut self, item: T, mut is_before: impl FnMut(&T) -> bool, split: Split) {
        self.len += 1;
        if let Some(sibling) = self.root.insert(item, &mut is_before, split) {
            self.root = Node::above(mem::replace(&mut self.root, Node::EMPTY), sibling);
        }
    }

    /// Removes the last element that compares equal.
    pub fn remove(&mut self, compare: impl FnMut(&T) -> Ordering) -> Option<T> {
        let mut removed = None;
        self.remove_run(ByOrder(compare), 1, |run| removed = Some(run[0]));
        removed
    }

    /// Removes the elements with these ranks, a leaf at a time, and shows `take` each run of them in order.
    /// Ranks past the end are ignored.
    pub fn remove_range(&mut self, ranks: Range<usize>, mut take: impl FnMut(&[T])) {
        let mut left = (ranks.start..ranks.end.min(self.len)).len();
        while left > 0 {
            left -= self.remove_run(ByRank(ranks.start), left, &mut take);
        }
    }

    fn remove_run(&mut self, first: impl Locate<T>, most: usize, take: impl FnOnce(&[T])) -> usize {
        let count = self.root.remove_run(first, most, take).unwrap_or(0);
        self.len -= count;
        self.root.collapse();
        count
    }

    /// The elements with these ranks, in order. Ranks past the end are ignored.
    pub fn range(&self, ranks: Range<usize>) -> Iter<'_, T> {
        let unvisited = ranks.start..ranks.end.min(self.len);
        Iter {
            root: &self.root,
            front: [].iter(),
            unvisited,
            back: [].iter(),
        }
    }

    pub fn iter(&self) -> Iter<'_, T> {
        self.range(0..self.len)
    }

    /// Starts loading the root, which in a small tree is all of it.
    #[cfg(feature = "graph")]
    #[inline]
    pub fn prefetch(&self) {
        match &self.root {
            Node::Leaf(items) => super::prefetch::prefetch_slice(items),
            Node::Branch(children) => super::prefetch::prefetch_slice(children),
        }
    }

    /// The bytes allocated for nodes. Visits every branch, but no leaf.
    pub fn heap_bytes(&self) -> usize {
        self.root.heap_bytes()
    }
}

impl<T: Copy> Default for Tree<T> {
    fn default() -> Self {
        Self::new()
    }
}

/// Walks a range of ranks. It descends from the root once per leaf, which spares leaves their sibling links
/// and the iterator a stack.
#[derive(Clone)]
pub struct Iter<'a, T> {
    root: &'a Node<T>,
    front: slice::Iter<'a, T>,
    /// The ranks between `front` and `back`.
    unvisited: Range<usize>,
    back: slice::Iter<'a, T>,
}

impl<'a, T: Copy> Iterator for Iter<'a, T> {
    type Item = &'a T;

    #[inline]
    fn next(&mut self) -> Option<&'a T> {
        if self.front.len() == 0 && !self.unvisited.is_empty() {
            let mut rank = ByRank(self.unvisited.start);
            let ahead = &self.root.leaf(&mut rank)[rank.0..];
            self.front = ahead[..ahead.len().min(self.unvisited.len())].iter();
            self.unvisited.start += self.front.len();
        }
        self.front.next().or_else(|| self.back.next())
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let len = self.front.len() + self.unvisited.len() + self.back.len();
        (len, Some(len))
    }
}

impl<T: Copy> DoubleEndedIterator for Iter<'_, T> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        if self.back.len() == 0 && !self.unvisited.is_empty() {
            let mut rank = ByRank(self.unvisited.end - 1);
            let behind = &self.root.leaf(&mut rank)[..=rank.0];
            self.back = behind[behind.len().saturating_sub(self.unvisited.len())..].iter();
            self.unvisited.end -= self.back.len();
        }
        self.back.next_back().or_else(|| self.front.next_back())
    }
}

impl<T: Copy> ExactSizeIterator for Iter<'_, T> {}
