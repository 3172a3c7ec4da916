//! One database's index of deadlines, and the totals that INFO reports.
//!
//! An entry has at most one item in the timeline, at the earliest of its own deadline and those of
//! its hash fields. Active expiry reads the timeline from the front, so it never has to sample.

use super::Millis;
use crate::collections::table::KeyHash;
use crate::collections::timeline::Timeline;

/// An entry's own deadline, and the earliest deadline among its hash fields.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Timing {
    pub key: Option<Millis>,
    pub first_field: Option<Millis>,
}

impl Timing {
    /// The earlier of the two deadlines, under which the timeline lists the entry.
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
    timeline: Timeline,
    /// How many keys have a deadline of their own.
    keys: usize,
    key_deadline_sum: i128,
    /// How many keys are hashes in which a field has a deadline.
    keys_with_fields: usize,
}

impl Deadlines {
    /// Updates the index for an entry whose deadlines have changed. For an entry that was added or
    /// removed, `before` or `after` is the default timing.
    #[inline(never)]
    pub fn update(&mut self, hash: KeyHash, before: Timing, after: Timing) {
        self.keys =
            self.keys + usize::from(after.key.is_some()) - usize::from(before.key.is_some());
        self.key_deadline_sum +=
            i128::from(after.key.unwrap_or(0)) - i128::from(before.key.unwrap_or(0));
        self.keys_with_fields += usize::from(after.first_field.is_some());
        self.keys_with_fields -= usize::from(before.first_field.is_some());
        self.timeline.update(hash, before.due(), after.due());
    }

    pub fn timeline(&self) -> &Timeline {
        &self.timeline
    }

    pub fn keys(&self) -> usize {
        self.keys
    }

    pub fn keys_with_fields(&self) -> usize {
        self.keys_with_fields
    }

    /// The mean of the keys' deadlines, from which INFO works out `avg_ttl`.
    pub fn mean(&self) -> Option<Millis> {
        self.key_deadline_sum
            .checked_div(self.keys as i128)
            .map(|mean| mean as Millis)
    }
}
