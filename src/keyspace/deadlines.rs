//! One database's index of deadlines, and the totals that INFO reports.
//!
//! It has one timeline for keys' own deadlines, and one for each hash's earliest field deadline.
//! The idempotent IDs that a stream remembers count as its fields.
//! Active expiry reads both from the front, so it never has to sample. The `volatile` eviction
//! policies sample the first, which holds just the keys that they may evict.

use super::Millis;
use crate::collections::table::KeyHash;
use crate::collections::timeline::{Due, Timeline};

/// An entry's own deadline, and the earliest deadline among its hash fields.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Timing {
    pub key: Option<Millis>,
    pub first_field: Option<Millis>,
}

impl Timing {
    /// The earlier of the two deadlines.
    #[inline]
    pub fn due(self) -> Option<Millis> {
        match (self.key, self.first_field) {
            (Some(key), Some(field)) => Some(key.min(field)),
            (key, field) => key.or(field),
        }
    }
}

#[derive(Default)]
pub(super) struct Deadlines {
    of_keys: Timeline,
    of_fields: Timeline,
    key_deadline_sum: i128,
}

impl Deadlines {
    /// Updates the index for an entry whose deadlines have changed. For an entry that was added or
    /// removed, `before` or `after` is the default timing.
    #[inline(never)]
    pub fn update(&mut self, hash: KeyHash, before: Timing, after: Timing) {
        self.key_deadline_sum +=
            i128::from(after.key.unwrap_or(0)) - i128::from(before.key.unwrap_or(0));
        self.of_keys.update(hash, before.key, after.key);
        self.of_fields
            .update(hash, before.first_field, after.first_field);
    }

    pub fn of_keys(&self) -> &Timeline {
        &self.of_keys
    }

    pub fn of_fields(&self) -> &Timeline {
        &self.of_fields
    }

    /// The first deadline in each of the two timelines.
    pub fn earliest(&self) -> Timing {
        Timing {
            key: self.of_keys.first().map(Due::at),
            first_field: self.of_fields.first().map(Due::at),
        }
    }

    /// How many keys have a deadline of their own.
    pub fn keys(&self) -> usize {
        self.of_keys.len()
    }

    /// How many keys have a field with a deadline.
    #[inline]
    pub fn keys_with_fields(&self) -> usize {
        self.of_fields.len()
    }

    /// The mean of the keys' deadlines, from which INFO works out `avg_ttl`.
    pub fn mean(&self) -> Option<Millis> {
        self.key_deadline_sum
            .checked_div(self.keys() as i128)
            .map(|mean| mean as Millis)
    }
}
