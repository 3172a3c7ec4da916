//! One cache line of a table: eight items, each with a byte of its hash, and a link to more.
//!
//! Chains stay dense: only their last bucket has room, and its items sit at its start.

use std::{iter, mem};

use super::{KeyHash, Keyed};
use crate::collections::address::Address;
use crate::collections::prefetch::prefetch;
use crate::os::memory::Allocation;

const CAPACITY: usize = 8;

/// The top byte of a hash, which rules out most items without reading their keys. Zero is reserved
/// to mark an empty position.
#[derive(Clone, Copy)]
pub struct Tag(u8);

impl Tag {
    #[inline]
    pub fn of(hash: KeyHash) -> Self {
        Self(((hash >> 24) as u8).max(1))
    }
}

#[derive(Clone)]
#[repr(align(64))]
pub struct Bucket<T> {
    tags: [u8; CAPACITY],
    items: [Option<T>; CAPACITY],
    next: Option<Box<Self>>,
}

const _: () = assert!(size_of::<Bucket<Address>>() == 64);

impl<T> Default for Bucket<T> {
    fn default() -> Self {
        Self {
            tags: [0; CAPACITY],
            items: [const { None }; CAPACITY],
            next: None,
        }
    }
}

impl<T: Keyed> Bucket<T> {
    #[inline]
    fn own_len(&self) -> usize {
        CAPACITY - u64::from_le_bytes(self.tags).leading_zeros() as usize / 8
    }

    /// The indexes of the items with this tag. All eight tags are compared at once, in one word.
    #[inline]
    fn indexes_with(&self, Tag(tag): Tag) -> impl Iterator<Item = usize> {
        const LOW_BITS: u64 = u64::from_ne_bytes([0x7f; 8]);
        let difference = u64::from_le_bytes(self.tags) ^ u64::from_ne_bytes([tag; 8]);
        let mut equal = !(((difference & LOW_BITS) + LOW_BITS) | difference | LOW_BITS);
        iter::from_fn(move || {
            let index = (equal != 0).then(|| equal.trailing_zeros() as usize / 8)?;
            equal &= equal - 1;
            Some(index)
        })
    }

    fn chain(&self) -> impl Iterator<Item = &Self> {
        iter::successors(Some(self), |bucket| bucket.next.as_deref())
    }

    pub fn len(&self) -> usize {
        self.chain().map(Self::own_len).sum()
    }

    pub fn overflow_buckets(&self) -> usize {
        self.chain().count() - 1
    }

    pub fn overflow_allocation(&self) -> Option<Allocation<'_>> {
        self.next.as_ref().map(Allocation::from)
    }

    pub fn items(&self) -> impl Iterator<Item = &T> {
        self.chain()
            .flat_map(|bucket| bucket.items.iter().map_while(Option::as_ref))
    }

    /// The first item with `tag` that `accept` holds for, and its index in the chain.
    #[inline(always)]
    pub fn find(&self, tag: Tag, mut accept: impl FnMut(&T) -> bool) -> Option<(usize, &T)> {
        let mut bucket = self;
        let mut passed = 0;
        loop {
            for index in bucket.indexes_with(tag) {
                if let Some(item) = bucket.items[index].as_ref().filter(|item| accept(item)) {
                    return Some((passed + index, item));
                }
            }
            bucket = bucket.next.as_ref()?;
            passed += CAPACITY;
        }
    }

    #[inline]
    pub fn nth(&self, mut nth: usize) -> Option<&T> {
        let mut bucket = self;
        while nth >= CAPACITY {
            bucket = bucket.next.as_ref()?;
            nth -= CAPACITY;
        }
        bucket.items[nth].as_ref()
    }

    #[inline]
    pub fn nth_mut(&mut self, nth: usize) -> &mut T {
        self.tagged_mut(nth).1
    }

    #[inline]
    fn tagged_mut(&mut self, mut nth: usize) -> (&mut u8, &mut T) {
        let mut bucket = self;
        while nth >= CAPACITY {
            bucket = bucket.next.as_mut().expect("an occupied position");
            nth -= CAPACITY;
        }
        (
            &mut bucket.tags[nth],
            bucket.items[nth].as_mut().expect("an occupied position"),
        )
    }

    /// Adds an item at the end of the chain, and returns its index in the chain.
    #[inline]
    pub fn push(&mut self, tag: Tag, item: T) -> usize {
        let mut bucket = self;
        let mut passed = 0;
        while bucket.own_len() == CAPACITY {
            bucket = bucket.next.get_or_insert_default();
            passed += CAPACITY;
        }
        let index = bucket.own_len();
        bucket.tags[index] = tag.0;
        bucket.items[index] = Some(item);
        passed + index
    }

    /// Takes the last item of the chain.
    fn pop(&mut self) -> (Tag, T) {
        if let Some(next) = &mut self.next {
            let popped = next.pop();
            self.next.take_if(|next| next.own_len() == 0);
            return popped;
        }
        let index = self.own_len() - 1;
        (
            Tag(mem::take(&mut self.tags[index])),
            self.items[index].take().expect("an occupied position"),
        )
    }

    /// Removes the `nth` item of the chain, and moves the last item into its position.
    pub fn swap_remove(&mut self, nth: usize) -> T {
        let (last_tag, last) = self.pop();
        if self.nth(nth).is_none() {
            return last;
        }
        let (tag, item) = self.tagged_mut(nth);
        *tag = last_tag.0;
        mem::replace(item, last)
    }

    pub fn drain(mut self, mut take: impl FnMut(Tag, T)) {
        loop {
            let items = self.items.iter_mut().map_while(Option::take);
            for (tag, item) in iter::zip(self.tags, items) {
                take(Tag(tag), item);
            }
            let Some(next) = self.next.take() else { return };
            self = *next;
        }
    }

    #[inline]
    pub fn prefetch_overflow(&self) -> Option<&Self> {
        let next = self.next.as_deref()?;
        prefetch(next);
        Some(next)
    }

    /// Prefetches the first item with `tag`, and shows it to `found`. If this bucket has none, prefetches and returns the
    /// overflow bucket instead.
    #[inline(always)]
    pub fn prefetch_step<'a>(&'a self, tag: Tag, found: impl FnOnce(&'a T)) -> Option<&'a Self> {
        match self
            .indexes_with(tag)
            .next()
            .and_then(|index| self.items[index].as_ref())
        {
            Some(item) => {
                item.prefetch();
                found(item);
                None
            }
            None => self.prefetch_overflow(),
        }
    }
}
