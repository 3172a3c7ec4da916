//! One database's deadlines: a timeline with one place for each entry that has any, and totals for INFO.

use super::Millis;
use crate::collections::table::KeyHash;
use crate::collections::timeline::Timeline;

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

#[derive(Default)]
pub(super) struct Deadlines {
    timeline: Timeline,
    keys: usize,
    key_deadline_sum: i128,
    keys_with_fields: usize,
}

impl Deadlines {
    /// Follows an entry from one timing to another. A missing entry has the default timing.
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

    pub fn mean(&self) -> Option<Millis> {
        self.key_deadline_sum
            .checked_div(self.keys as i128)
            .map(|mean| mean as Millis)
    }
}
