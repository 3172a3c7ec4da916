//! Overlapping the cache misses of many look-ups.

use std::mem;

use super::bucket::{Bucket, Tag};
use super::{KeyHash, Keyed, PREFETCH_WINDOW, Table};
use crate::collections::prefetch::prefetch;

/// How many other look-ups start between two steps of one look-up. That is long enough for its
/// previous load to arrive.
const PROBES_IN_FLIGHT: usize = 16;

/// Prefetches for many look-ups at once, in any tables of one item type.
///
/// A look-up takes dependent loads: its bucket, perhaps overflow buckets, and then its item. The
/// look-ups wait in a ring, and adding one advances the oldest by one load. Whatever the caller
/// does between additions therefore hides the latency of memory.
pub struct Probes<'a, T> {
    ring: [Option<(&'a Bucket<T>, Tag)>; PROBES_IN_FLIGHT],
    turns: usize,
    /// The latest items that were found.
    items: [Option<&'a T>; PREFETCH_WINDOW],
    found: usize,
}

impl<T> Default for Probes<'_, T> {
    #[inline]
    fn default() -> Self {
        Self {
            ring: [None; PROBES_IN_FLIGHT],
            turns: 0,
            items: [None; PREFETCH_WINDOW],
            found: 0,
        }
    }
}

impl<'a, T: Keyed> Probes<'a, T> {
    /// Starts loading the bucket of `key`.
    #[inline(always)]
    pub fn add(&mut self, table: &'a Table<T>, key: &[u8]) {
        self.add_hash(table, table.hash(key));
    }

    #[inline(always)]
    pub fn add_hash(&mut self, table: &'a Table<T>, hash: KeyHash) {
        let bucket = table.bucket(table.index_of(hash));
        prefetch(bucket);
        let mut newest = (bucket, Tag::of(hash));
        // A look-up that has to follow an overflow bucket joins the ring again.
        while let Some((bucket, tag)) = self.turn(newest)
            && let Some(overflow) = self.step(bucket, tag)
        {
            newest = (overflow, tag);
        }
    }

    #[inline(always)]
    fn step(&mut self, bucket: &'a Bucket<T>, tag: Tag) -> Option<&'a Bucket<T>> {
        bucket.prefetch_step(tag, |item| {
            self.items[self.found % PREFETCH_WINDOW] = Some(item);
            self.found += 1;
        })
    }

    #[inline(always)]
    fn turn(&mut self, newest: (&'a Bucket<T>, Tag)) -> Option<(&'a Bucket<T>, Tag)> {
        self.turns += 1;
        self.ring[self.turns % PROBES_IN_FLIGHT].replace(newest)
    }

    /// Advances the remaining look-ups, until each has started loading its item or has found none.
    #[inline]
    pub fn finish(&mut self) {
        let mut is_open = self.turns > 0;
        while mem::take(&mut is_open) {
            for nth in 1..=PROBES_IN_FLIGHT {
                let index = (self.turns + nth) % PROBES_IN_FLIGHT;
                let probe = self.ring[index];
                self.ring[index] =
                    probe.and_then(|(bucket, tag)| Some((self.step(bucket, tag)?, tag)));
                is_open |= self.ring[index].is_some();
            }
        }
        // Keys that come together are mostly alike. If the first has nothing more to load, waiting to look at
        // the others would only delay the first command.
        let mut items = self.items.iter().map_while(|item| *item);
        if items.next().is_some_and(T::prefetch_rest) {
            items.for_each(|item| _ = item.prefetch_rest());
        }
    }
}
