//! An index of a table's items by expiry time, which tells what expires next.
//!
//! It holds a time and a key's hash for each, and no pointer. An item can therefore grow or move
//! without the index knowing, and the hash leads back to it through the table.

use super::table::{KeyHash, Keyed, Position, Table};
use super::tree::Tree;

/// One entry of the index: a 48-bit expiry time in Unix milliseconds, and a key's hash. Entries
/// sort by time, and then by hash.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C, packed)]
pub struct Due {
    low: u64,
    high: u16,
}

const _: () = assert!(size_of::<Due>() == 10);

impl Due {
    /// A time past the year 10889 is indexed as that year.
    fn new(at: i64, hash: KeyHash) -> Self {
        let at = at.clamp(0, (1 << 48) - 1) as u64;
        Self {
            low: at << 32 | u64::from(hash),
            high: (at >> 32) as u16,
        }
    }

    pub fn at(self) -> i64 {
        (self.order() >> 32) as i64
    }

    pub fn hash(self) -> KeyHash {
        self.low as KeyHash
    }

    #[inline]
    fn order(self) -> u128 {
        u128::from(self.high) << 64 | u128::from(self.low)
    }

    /// Finds the item that this entry stands for. `time_of` returns an item's expiry time.
    pub fn locate<T: Keyed>(
        self,
        table: &Table<T>,
        time_of: impl Fn(&T) -> Option<i64>,
    ) -> Position {
        let is_this = |item: &T| {
            time_of(item).is_some_and(|at| Self::new(at, table.hash(item.key())) == self)
        };
        table
            .find_where(self.hash(), is_this)
            .expect("the timeline follows every item")
    }
}

#[derive(Clone, Default)]
pub struct Timeline(Tree<Due>);

impl Timeline {
    /// Updates the index after an item's expiry time changed from `before` to `after`. `None` is no
    /// expiry, so this also adds and removes items.
    pub fn update(&mut self, hash: KeyHash, before: Option<i64>, after: Option<i64>) {
        if before == after {
            return;
        }
        if let Some(old) = before.map(|at| Due::new(at, hash).order()) {
            let removed = self.0.remove(|due| due.order().cmp(&old));
            debug_assert!(removed.is_some());
        }
        if let Some(new) = after.map(|at| Due::new(at, hash)) {
            self.0.insert(new, |due| due.order().cmp(&new.order()));
        }
    }

    #[inline]
    pub fn first(&self) -> Option<Due> {
        self.0.first().copied()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The entry at `rank`, counted from the earliest.
    pub fn get(&self, rank: usize) -> Option<Due> {
        self.0.get(rank).copied()
    }

    /// The entries that have expired by `now`, earliest first.
    pub fn passed(&self, now: i64) -> impl Iterator<Item = Due> {
        self.0.iter().copied().take_while(move |due| due.at() < now)
    }

    pub fn count_passed(&self, now: i64) -> usize {
        self.0.partition_point(|due| due.at() < now)
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }
}
