//! The tree's nodes: descending through them, splitting the full and merging the sparse.
//!
//! A node is a bare array whose address and length sit in its parent, so all its cache lines can be
//! requested at once. Leaves are all one size, since leaves that grow through the allocator's size classes
//! leave holes behind in each. They stay about 85% full, because one splits only when its neighbours are
//! full too.

use std::cmp::Ordering;
use std::mem;

use crate::collections::prefetch::prefetch_slice;

const MAX_LEAF_BYTES: usize = 1024;
const MAX_CHILDREN: usize = 32;

#[derive(Clone)]
pub enum Node<T> {
    /// A leaf is empty only if it is the root.
    Leaf(Vec<T>),
    /// At least two children, all of one height.
    Branch(Box<[Child<T>]>),
}

#[derive(Clone)]
pub struct Child<T> {
    /// A copy of the first element under `node`.
    first: T,
    /// How many elements are under `node`.
    len: usize,
    node: Node<T>,
}

/// Where a full leaf divides.
#[derive(Clone, Copy)]
pub enum Split {
    Even,
    /// The leaf stays full and the new element starts the next, as suits ascending insertion.
    AtEnd,
}

/// Steers a descent towards one element.
pub trait Locate<T> {
    fn child(&mut self, children: &[Child<T>]) -> usize;
    fn item(&mut self, items: &[T]) -> Option<usize>;
}

/// Seeks the last element that compares equal.
pub struct ByOrder<F>(pub F);

impl<T, F: FnMut(&T) -> Ordering> Locate<T> for ByOrder<F> {
    fn child(&mut self, children: &[Child<T>]) -> usize {
        boundary_child(children, |item| self.0(item).is_le())
    }

    fn item(&mut self, items: &[T]) -> Option<usize> {
        let index = boundary(items, |item| self.0(item).is_le()).checked_sub(1)?;
        self.0(&items[index]).is_eq().then_some(index)
    }
}

/// Seeks a rank, which it keeps relative to the node that it has reached.
pub struct ByRank(pub usize);

impl<T> Locate<T> for ByRank {
    fn child(&mut self, children: &[Child<T>]) -> usize {
        let mut index = 0;
        while index + 1 < children.len() && self.0 >= children[index].len {
            self.0 -= children[index].len;
            index += 1;
        }
        index
    }

    fn item(&mut self, items: &[T]) -> Option<usize> {
        (self.0 < items.len()).then_some(self.0)
    }
}

/// How many elements of a node `is_before` holds for.
///
/// Each step tests three elements and keeps a quarter. The three tests overlap, and their sum says
/// where to go on, with no branch to mispredict. The compiler gives a binary search such a branch
/// whenever a comparison takes more than one word.
#[inline]
fn boundary<S>(elements: &[S], mut is_before: impl FnMut(&S) -> bool) -> usize {
    prefetch_slice(elements);
    let mut count = |element| usize::from(is_before(element));
    let (mut passed, mut len) = (0, elements.len());
    while len >= 4 {
        let (rest, quarter) = (&elements[passed..][..len], len / 4);
        let quarters: usize = (1..4).map(|nth| count(&rest[nth * quarter - 1])).sum();
        passed += quarters * quarter;
        len -= 3 * quarter;
    }
    passed + elements[passed..][..len].iter().map(count).sum::<usize>()
}

/// The child with the last element that `is_before` holds for, or else the first child.
#[inline]
fn boundary_child<T>(children: &[Child<T>], mut is_before: impl FnMut(&T) -> bool) -> usize {
    boundary(&children[1..], |child| is_before(&child.first))
}

impl<T: Copy> Child<T> {
    fn new(node: Node<T>) -> Self {
        let (first, len) = match &node {
            Node::Leaf(items) => (items[0], items.len()),
            Node::Branch(children) => (
                children[0].first,
                children.iter().map(|child| child.len).sum(),
            ),
        };
        Self { first, len, node }
    }

    fn refresh_first(&mut self) {
        self.first = match &self.node {
            Node::Leaf(items) => items[0],
            Node::Branch(children) => children[0].first,
        };
    }
}

impl<T: Copy> Node<T> {
    pub const EMPTY: Self = Self::Leaf(Vec::new());

    const MAX_ITEMS: usize = {
        assert!(size_of::<T>() <= MAX_LEAF_BYTES / 8);
        MAX_LEAF_BYTES / size_of::<T>()
    };

    /// Creates a new root above the two halves of the old one.
    pub fn above(left: Self, right: Self) -> Self {
        Self::Branch(Box::new([Child::new(left), Child::new(right)]))
    }

    /// Replaces a root that is down to one child by that child, and frees an empty one.
    pub fn collapse(&mut self) {
        match self {
            Self::Branch(children) if children.len() == 1 => {
                *self = mem::replace(&mut children[0].node, Self::EMPTY);
            }
            Self::Leaf(items) if items.is_empty() => *self = Self::EMPTY,
            _ => {}
        }
    }

    pub fn first(&self) -> Option<&T> {
        match self {
            Self::Leaf(items) => items.first(),
            Self::Branch(children) => children[0].node.first(),
        }
    }

    pub fn last(&self) -> Option<&T> {
        match self {
            Self::Leaf(items) => items.last(),
            Self::Branch(children) => children[children.len() - 1].node.last(),
        }
    }

    /// The leaf that `target` leads to.
    pub fn leaf(&self, target: &mut impl Locate<T>) -> &[T] {
        match self {
            Self::Leaf(items) => items,
            Self::Branch(children) => children[target.child(children)].node.leaf(target),
        }
    }

    pub fn find(&self, mut target: impl Locate<T>) -> Option<&T> {
        let items = self.leaf(&mut target);
        target.item(items).map(|index| &items[index])
    }

    pub fn replace(&mut self, item: T, mut target: impl Locate<T>) -> Option<T> {
        match self {
            Self::Leaf(items) => target
                .item(items)
                .map(|index| mem::replace(&mut items[index], item)),
            Self::Branch(children) => {
                let child = &mut children[target.child(children)];
                let replaced = child.node.replace(item, target)?;
                child.refresh_first();
                Some(replaced)
            }
        }
    }

    pub fn partition_point(&self, mut is_before: impl FnMut(&T) -> bool) -> usize {
        match self {
            Self::Leaf(items) => boundary(items, is_before),
            Self::Branch(children) => {
                let index = boundary_child(children, &mut is_before);
                // Descending first lets the sum run while the leaf is being loaded.
                let within = children[index].node.partition_point(is_before);
                within
                    + children[..index]
                        .iter()
                        .map(|child| child.len)
                        .sum::<usize>()
            }
        }
    }

    /// Adds `item` after the elements that `is_before` holds for. Returns a new right sibling if it split.
    pub fn insert(
        &mut self,
        item: T,
        is_before: &mut impl FnMut(&T) -> bool,
        split: Split,
    ) -> Option<Self> {
        match (&mut *self, split) {
            (Self::Leaf(items), Split::AtEnd) if items.len() == Self::MAX_ITEMS => {
                return Some(Self::Leaf(new_leaf(&[item])));
            }
            (Self::Leaf(items), Split::Even) if items.len() == Self::MAX_ITEMS => {
                let mut upper = Self::Leaf(new_leaf(&items[Self::MAX_ITEMS / 2..]));
                items.truncate(Self::MAX_ITEMS / 2);
                let half = if upper.first().is_some_and(&mut *is_before) {
                    &mut upper
                } else {
                    self
                };
                half.insert(item, is_before, split);
                return Some(upper);
            }
            (Self::Leaf(items), _) => {
                let index = match split {
                    Split::AtEnd => items.len(),
                    Split::Even => boundary(items, is_before),
                };
                if items.len() == items.capacity() {
                    // Only a root leaf or a cloned leaf has less than the full capacity.
                    items
                        .reserve_exact((items.len() / 2).max(4).min(Self::MAX_ITEMS - items.len()));
                }
                items.insert(index, item);
            }
            (Self::Branch(children), _) => {
                let last = children.len() - 1;
                let mut index = match split {
                    Split::AtEnd => last,
                    // Expiry times and timestamps mostly arrive near the end, even when they are
                    // out of order.
                    Split::Even if is_before(&children[last].first) => last,
                    Split::Even => boundary_child(children, &mut *is_before),
                };
                if matches!(split, Split::Even) && spill(children, index) {
                    index = boundary_child(children, &mut *is_before);
                }
                let child = &mut children[index];
                let sibling = child.node.insert(item, is_before, split);
                child.len += 1;
                if index == 0 {
                    child.refresh_first();
                }
                let sibling = Child::new(sibling?);
                child.len -= sibling.len;
                resize(children, |children| children.insert(index + 1, sibling));
            }
        }
        self.split_if_overfull()
    }

    /// Removes up to `most` elements of one leaf, starting at `first`, after passing them to
    /// `take`. Returns how many, or `None` if `first` is not found.
    pub fn remove_run(
        &mut self,
        mut first: impl Locate<T>,
        most: usize,
        take: impl FnOnce(&[T]),
    ) -> Option<usize> {
        match self {
            Self::Leaf(items) => {
                let start = first.item(items)?;
                let run = start..items.len().min(start + most);
                take(&items[run.clone()]);
                Some(items.drain(run).len())
            }
            Self::Branch(children) => {
                let index = first.child(children);
                let child = &mut children[index];
                let count = child.node.remove_run(first, most, take)?;
                child.len -= count;
                if child.node.is_sparse() {
                    resize(children, |children| {
                        rebalance(children, index.saturating_sub(1))
                    });
                } else {
                    child.refresh_first();
                }
                Some(count)
            }
        }
    }

    /// Whether the node is under three eighths full. That is far enough below a half that a node
    /// which has just split does not merge straight back.
    fn is_sparse(&self) -> bool {
        match self {
            Self::Leaf(items) => items.len() < Self::MAX_ITEMS * 3 / 8,
            Self::Branch(children) => children.len() < MAX_CHILDREN * 3 / 8,
        }
    }

    /// If this is a branch with too many children, splits off and returns its upper half.
    fn split_if_overfull(&mut self) -> Option<Self> {
        match self {
            Self::Branch(children) if children.len() > MAX_CHILDREN => Some(Self::Branch(
                resize(children, |children| children.split_off(children.len() / 2)).into(),
            )),
            _ => None,
        }
    }

    /// Merges the right sibling into this node. If both do not fit in one, they are balanced
    /// instead, and the right one is returned.
    fn absorb(&mut self, mut right: Self) -> Option<Self> {
        match (&mut *self, &mut right) {
            (Self::Leaf(items), Self::Leaf(more)) if items.len() + more.len() > Self::MAX_ITEMS => {
                level(items, more);
                return Some(right);
            }
            (Self::Leaf(items), Self::Leaf(more)) => items.append(more),
            (Self::Branch(children), Self::Branch(more)) => {
                resize(children, |children| children.extend(mem::take(more)))
            }
            _ => unreachable!("siblings have the same height"),
        }
        self.split_if_overfull()
    }

    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Leaf(items) => items.capacity() * size_of::<T>(),
            Self::Branch(children) => children
                .iter()
                .map(|child| size_of_val(child) + child.node.heap_bytes())
                .sum(),
        }
    }

    /// Checks every invariant under this node, and returns its height.
    #[cfg(test)]
    pub fn check(&self) -> usize
    where
        T: PartialEq,
    {
        let Self::Branch(children) = self else {
            return 0;
        };
        assert!((2..=MAX_CHILDREN).contains(&children.len()));
        let height = children[0].node.check();
        for child in children {
            let fresh = Child::new(child.node.clone());
            assert!(
                child.first == fresh.first
                    && child.len == fresh.len
                    && child.node.check() == height
            );
        }
        height + 1
    }
}

/// Merges the child at `left` with the next, and divides them again evenly if one node cannot hold both.
fn rebalance<T: Copy>(children: &mut Vec<Child<T>>, left: usize) {
    let mut merged = children.remove(left).node;
    if let Some(upper) = merged.absorb(children.remove(left).node) {
        children.insert(left, Child::new(upper));
    }
    children.insert(left, Child::new(merged));
}

/// Edits a branch's children as a vector. They change only once in dozens of writes, so they are
/// stored without spare capacity.
fn resize<C, R>(children: &mut Box<[C]>, edit: impl FnOnce(&mut Vec<C>) -> R) -> R {
    let mut vector = mem::take(children).into_vec();
    let result = edit(&mut vector);
    *children = vector.into();
    result
}

/// If the child at `index` is a full leaf, moves some items to its emptier neighbour, which avoids
/// a split. Returns whether any moved.
#[inline]
fn spill<T: Copy>(children: &mut [Child<T>], index: usize) -> bool {
    let max_items = Node::<T>::MAX_ITEMS;
    if children[index].len != max_items {
        return false;
    }
    // A neighbour must have room for several items, or the leaf would soon be full again.
    let has_room = |&other: &usize| {
        children
            .get(other)
            .is_some_and(|child| child.len + 2 + max_items / 24 <= max_items)
    };
    let neighbours = [index.wrapping_sub(1), index + 1]
        .into_iter()
        .filter(has_room);
    let Some(other) = neighbours.min_by_key(|&other| children[other].len) else {
        return false;
    };
    let [left, right] = &mut children[index.min(other)..][..2] else {
        return false;
    };
    let (Node::Leaf(lower), Node::Leaf(upper)) = (&mut left.node, &mut right.node) else {
        return false;
    };
    level(lower, upper);
    left.len = lower.len();
    right.len = upper.len();
    right.first = upper[0];
    true
}

/// Shares the items of two neighbouring leaves evenly.
fn level<T: Copy>(lower: &mut Vec<T>, upper: &mut Vec<T>) {
    let half = (lower.len() + upper.len()) / 2;
    match half.checked_sub(lower.len()) {
        Some(missing) => lower.extend(upper.drain(..missing)),
        None => _ = upper.splice(..0, lower.drain(half..)),
    }
}

fn new_leaf<T: Copy>(items: &[T]) -> Vec<T> {
    let mut leaf = Vec::with_capacity(Node::<T>::MAX_ITEMS);
    leaf.extend_from_slice(items);
    leaf
}
