//! One cache line of a table: seven items, each with a byte of its hash.
//!
//! A full bucket gives its last slot to a link. Chains stay dense: only their last bucket has
//! room, and its items sit at its start.

use std::{iter, mem};

use super::{KeyHash, Keyed};
use crate::collections::prefetch::prefetch;

const SLOTS: usize = 7;
const LINKED_SLOTS: usize = SLOTS - 1;

/// The top byte of a hash. Zero is kept to mark an empty slot.
#[derive(Clone, Copy)]
pub struct Tag(u8);

impl Tag {
    #[inline]
    pub fn of(hash: KeyHash) -> Self {
        Self(((hash >> 24) as u8).max(1))
    }
}

#[derive(Clone)]
#[repr(u8, align(64))]
pub enum Bucket<T> {
    Last { tags: [u8; SLOTS], items: [Option<T>; SLOTS] },
    Linked { tags: [u8; SLOTS], items: [Option<T>; LINKED_SLOTS], next: Box<Bucket<T>> },
}

const _: () = assert!(size_of::<Bucket<Box<u8>>>() == 64);

impl<T> Default for Bucket<T> {
    fn default() -> Self {
        Self::Last { tags: [0; SLOTS], items: [const { None }; SLOTS] }
    }
}

#[inline]
fn as_word(tags: &[u8; SLOTS]) -> u64 {
    let mut word = [0; 8];
    word[..SLOTS].copy_from_slice(tags);
    u64::from_le_bytes(word)
}

#[inline]
fn used_slots(tags: &[u8; SLOTS]) -> usize {
    8 - as_word(tags).leading_zeros() as usize / 8
}

/// The slots that hold `tag`, found by comparing all of them in one word.
#[inline]
fn slots_with(tags: &[u8; SLOTS], Tag(tag): Tag) -> impl Iterator<Item = usize> {
    const LOW_BITS: u64 = u64::from_ne_bytes([0x7f; 8]);
    let difference = as_word(tags) ^ u64::from_ne_bytes([tag; 8]);
    let mut equal = !(((difference & LOW_BITS) + LOW_BITS) | difference | LOW_BITS);
    iter::from_fn(move || {
        let slot = (equal != 0).then(|| equal.trailing_zeros() as usize / 8)?;
        equal &= equal - 1;
        Some(slot)
    })
}

impl<T: Keyed> Bucket<T> {
    #[inline]
    fn parts(&self) -> (&[u8; SLOTS], &[Option<T>]) {
        match self {
            Self::Last { tags, items } => (tags, items),
            Self::Linked { tags, items, .. } => (tags, items),
        }
    }

    #[inline]
    fn next(&self) -> Option<&Self> {
        match self {
            Self::Last { .. } => None,
            Self::Linked { next, .. } => Some(next),
        }
    }

    fn chain(&self) -> impl Iterator<Item = &Self> {
        iter::successors(Some(self), |bucket| bucket.next())
    }

    pub fn len(&self) -> usize {
        self.chain().map(|bucket| used_slots(bucket.parts().0)).sum()
    }

    pub fn overflow_buckets(&self) -> usize {
        self.chain().count() - 1
    }

    pub fn items(&self) -> impl Iterator<Item = &T> {
        self.chain().flat_map(|bucket| bucket.parts().1.iter().map_while(Option::as_ref))
    }

    /// The place in the chain of the first accepted item with `tag`.
    #[inline(always)]
    pub fn find(&self, tag: Tag, mut accept: impl FnMut(&T) -> bool) -> Option<usize> {
        let (mut bucket, mut passed) = (self, 0);
        loop {
            let (tags, items) = bucket.parts();
            for slot in slots_with(tags, tag) {
                if items[slot].as_ref().is_some_and(&mut accept) {
                    return Some(passed + slot);
                }
            }
            bucket = bucket.next()?;
            passed += LINKED_SLOTS;
        }
    }

    #[inline]
    pub fn nth(&self, mut nth: usize) -> Option<&T> {
        let mut bucket = self;
        while nth >= LINKED_SLOTS
            && let Some(next) = bucket.next()
        {
            (bucket, nth) = (next, nth - LINKED_SLOTS);
        }
        bucket.parts().1.get(nth)?.as_ref()
    }

    #[inline]
    pub fn nth_mut(&mut self, nth: usize) -> &mut T {
        self.slot_mut(nth).1
    }

    #[inline]
    fn slot_mut(&mut self, mut nth: usize) -> (&mut u8, &mut T) {
        let mut bucket = self;
        let (tags, items): (_, &mut [_]) = loop {
            match bucket {
                Self::Linked { next, .. } if nth >= LINKED_SLOTS => {
                    (bucket, nth) = (next, nth - LINKED_SLOTS)
                }
                Self::Linked { tags, items, .. } => break (tags, items),
                Self::Last { tags, items } => break (tags, items),
            }
        };
        (&mut tags[nth], items[nth].as_mut().expect("an occupied slot"))
    }

    /// Adds an item at the end of the chain, and returns its place.
    #[inline]
    pub fn push(&mut self, tag: Tag, item: T) -> usize {
        let (mut bucket, mut passed) = (self, 0);
        loop {
            match bucket {
                Self::Linked { next, .. } => (bucket, passed) = (next, passed + LINKED_SLOTS),
                Self::Last { tags: [.., 1..=u8::MAX], .. } => bucket.link(),
                Self::Last { tags, items } => {
                    let slot = used_slots(tags);
                    (tags[slot], items[slot]) = (tag.0, Some(item));
                    return passed + slot;
                }
            }
        }
    }

    /// Moves the last item of a full bucket into a new overflow bucket.
    fn link(&mut self) {
        let (tag, item) = self.pop();
        let mut next = Box::<Self>::default();
        next.push(tag, item);
        if let Self::Last { tags, items: [items @ .., _] } = mem::take(self) {
            *self = Self::Linked { tags, items, next };
        }
    }

    /// Takes the last item of the chain.
    fn pop(&mut self) -> (Tag, T) {
        match self {
            Self::Last { tags, items } => {
                let slot = used_slots(tags) - 1;
                (Tag(mem::take(&mut tags[slot])), items[slot].take().expect("an occupied slot"))
            }
            Self::Linked { next, .. } => {
                let popped = next.pop();
                if used_slots(next.parts().0) == 1 {
                    // The link's slot has room for the one item that is left behind it.
                    mem::take(self).drain(|tag, item| _ = self.push(tag, item));
                }
                popped
            }
        }
    }

    /// Removes the `nth` item, whose place the last one takes.
    pub fn swap_remove(&mut self, nth: usize) -> T {
        let (last_tag, last) = self.pop();
        if self.nth(nth).is_none() {
            return last;
        }
        let (tag, item) = self.slot_mut(nth);
        *tag = last_tag.0;
        mem::replace(item, last)
    }

    pub fn drain(mut self, mut take: impl FnMut(Tag, T)) {
        let mut take_all = |tags: [u8; SLOTS], items: &mut [Option<T>]| {
            iter::zip(tags, items.iter_mut().map_while(Option::take))
                .for_each(|(tag, item)| take(Tag(tag), item));
        };
        loop {
            match self {
                Self::Last { tags, mut items } => return take_all(tags, &mut items),
                Self::Linked { tags, mut items, next } => {
                    take_all(tags, &mut items);
                    self = *next;
                }
            }
        }
    }

    #[inline]
    pub fn prefetch_overflow(&self) -> Option<&Self> {
        self.next().inspect(|&next| prefetch(next))
    }

    /// Starts loading the item with `tag`, or else the overflow bucket, which it returns.
    #[inline(always)]
    pub fn prefetch_step(&self, tag: Tag) -> Option<&Self> {
        let (tags, items) = self.parts();
        match slots_with(tags, tag).next().and_then(|slot| items[slot].as_ref()) {
            Some(item) => {
                item.prefetch();
                None
            }
            None => self.prefetch_overflow(),
        }
    }
}
