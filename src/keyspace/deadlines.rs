//! The index that says what expires next.
//!
//! It holds a time and a key's hash for each entry with a deadline, and no pointer. An entry can
//! therefore grow or move without the index knowing, and the hash leads back to it through the table.

use super::Millis;
use crate::collections::table::KeyHash;
use crate::collections::tree::Tree;

/// When an entry next needs attention.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Timing {
    pub key: Option<Millis>,
    pub first_field: Option<Millis>,
}

impl Timing {
    #[inline]
    pub fn due(self) -> Option<Millis> {
        match (self.key, self.first_field) {
            (Some(key), Some(field)) => Some(key.min(field)),
            (key, field) => key.or(field),
        }
    }
}

/// A 48-bit time and a hash, in the order of the number that they make together.
#[derive(Clone, Copy)]
#[repr(C, packed)]
pub(super) struct Due {
    low: u64,
    high: u16,
}

const _: () = assert!(size_of::<Due>() == 10);

impl Due {
    /// A time past the year 10889 is indexed as that year.
    pub fn new(at: Millis, hash: KeyHash) -> Self {
        let at = at.clamp(0, (1 << 48) - 1) as u64;
        Self { low: at << 32 | u64::from(hash), high: (at >> 32) as u16 }
    }

    pub fn at(self) -> Millis {
        (self.order() >> 32) as Millis
    }

    pub fn hash(self) -> KeyHash {
        self.low as KeyHash
    }

    #[inline]
    pub fn order(self) -> u128 {
        u128::from(self.high) << 64 | u128::from(self.low)
    }
}

#[derive(Default)]
pub(super) struct Deadlines {
    index: Tree<Due>,
    keys: usize,
    key_deadline_sum: i128,
    keys_with_fields: usize,
}

impl Deadlines {
    /// Follows an entry from one timing to another. A missing entry has the default timing.
    #[inline(never)]
    pub fn update(&mut self, hash: KeyHash, before: Timing, after: Timing) {
        self.keys = self.keys + usize::from(after.key.is_some()) - usize::from(before.key.is_some());
        self.key_deadline_sum += i128::from(after.key.unwrap_or(0)) - i128::from(before.key.unwrap_or(0));
        self.keys_with_fields += usize::from(after.first_field.is_some());
        self.keys_with_fields -= usize::from(before.first_field.is_some());
        if before.due() == after.due() {
            return;
        }
        if let Some(old) = before.due().map(|at| Due::new(at, hash).order()) {
            let removed = self.index.remove(|due| due.order().cmp(&old));
            debug_assert!(removed.is_some());
        }
        if let Some(new) = after.due().map(|at| Due::new(at, hash)) {
            self.index.insert(new, |due| due.order().cmp(&new.order()));
        }
    }

    pub fn first(&self) -> Option<Due> {
        self.index.first().copied()
    }

    /// What has expired by `now`, earliest first.
    pub fn passed(&self, now: Millis) -> impl Iterator<Item = Due> {
        self.index.iter().copied().take_while(move |due| due.at() < now)
    }

    pub fn keys(&self) -> usize {
        self.keys
    }

    pub fn keys_with_fields(&self) -> usize {
        self.keys_with_fields
    }

    pub fn mean(&self) -> Option<Millis> {
        self.key_deadline_sum.checked_div(self.keys as i128).map(|mean| mean as Millis)
    }
}
