//! One database's storage: the table of entries, and the index of their deadlines.

use super::deadlines::Deadlines;
use super::following::Following;
use super::sizes::Sizes;
use super::slots::SlotIndex;
use super::{Entry, Millis, ModuleState};
use crate::collections::table::Table;
use crate::collections::timeline::Due;
use crate::tier::Holdings;

/// The entries of one database, and the three indexes that follow them. [`Db`](super::Db) and
/// [`Edit`](super::Edit) keep the indexes in step with the table.
#[derive(Default)]
pub(super) struct Database {
    pub table: Table<Entry>,
    pub deadlines: Deadlines,
    pub sizes: Sizes,
    pub slots: SlotIndex,
    /// The records of its cold values.
    pub holdings: Holdings,
    pub module_state: ModuleState,
    pub following: Option<Box<Following>>,
    /// The time under which the [`Roster`](super::roster::Roster) lists this database.
    pub listed_due: Option<Millis>,
}

/// A database's line in INFO.
pub struct Summary {
    pub keys: usize,
    pub keys_with_deadline: usize,
    /// The keys whose deadline has passed, and that are not removed yet.
    pub stale_keys: usize,
    pub keys_with_field_deadlines: usize,
    pub mean_ttl: Millis,
    pub table_bytes: usize,
    /// The size of the deadline index, without its spare room, which would take a walk to add up.
    pub deadline_bytes: usize,
}

impl Database {
    pub fn summary(&self, now: Millis) -> Summary {
        Summary {
            keys: self.table.len(),
            keys_with_deadline: self.deadlines.keys(),
            stale_keys: self.deadlines.of_keys().count_passed(now),
            keys_with_field_deadlines: self.deadlines.keys_with_fields()
                - self.sizes.streams_with_deadlines(),
            mean_ttl: self
                .deadlines
                .mean()
                .map_or(0, |mean| mean.saturating_sub(now).max(0)),
            table_bytes: self.table.heap_bytes(),
            deadline_bytes: (self.deadlines.keys() + self.deadlines.keys_with_fields())
                * size_of::<Due>(),
        }
    }

    /// Estimates the database's memory from its first 64 entries. The sample is not random, so that
    /// the estimate moves only when the data does.
    pub fn estimated_bytes(&self) -> usize {
        let keys = self.table.len();
        let samples = self.table.len().min(64);
        let sampled: usize = self
            .table
            .iter()
            .take(samples)
            .map(|entry| entry.memory_bytes(Entry::USUAL_SAMPLES))
            .sum();
        self.table.heap_bytes() + sampled * keys / samples.max(1)
    }
}
