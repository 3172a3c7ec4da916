//! One database's storage: the table of entries, and the index of their deadlines.

use super::deadlines::Deadlines;
use super::{Entry, Millis};
use crate::collections::table::Table;

#[derive(Default)]
pub(super) struct Database {
    pub table: Table<Entry>,
    pub deadlines: Deadlines,
}

/// A database's line in INFO.
pub struct Summary {
    pub keys: usize,
    pub keys_with_deadline: usize,
    pub keys_with_field_deadlines: usize,
    pub mean_ttl: Millis,
}

impl Database {
    pub fn summary(&self, now: Millis) -> Summary {
        Summary {
            keys: self.table.len(),
            keys_with_deadline: self.deadlines.keys(),
            keys_with_field_deadlines: self.deadlines.keys_with_fields(),
            mean_ttl: self.deadlines.mean().map_or(0, |mean| mean.saturating_sub(now).max(0)),
        }
    }
}
