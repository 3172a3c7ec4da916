//! A stream: a log of entries in the order of their IDs, and the groups of consumers that work through it.

mod block;
mod entries;
mod group;
mod id;
mod shelves;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use block::{BlockLimits, StreamEntry};
pub use entries::{Entries, Precision, Threshold};
pub use group::{Consumer, ConsumerId, Group, Pending};
pub use id::StreamId;

/// Counts stop here, since replies and logged commands have them as signed numbers.
pub const MAX_COUNT: u64 = i64::MAX as u64;

/// What deleting an entry does about the groups that have yet to acknowledge it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum References {
    /// It stays on their pending lists.
    #[default]
    Keep,
    /// It leaves their pending lists too.
    Delete,
    /// It is not deleted until every group has read and acknowledged it.
    Respect,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deletion {
    Deleted,
    Missing,
    /// There was no such entry, but its ID was still pending, and no longer is.
    Forgotten,
    /// A group has yet to read or acknowledge it.
    Refused,
}

#[derive(Clone, Copy)]
pub struct Trimmed {
    pub count: u64,
    /// The newest entry that the groups let go, or zero. With [`References::Keep`] they are not asked.
    pub last_released: StreamId,
}

#[derive(Clone, Default)]
pub struct StreamLog {
    pub entries: Entries,
    pub groups: Groups,
}

/// Groups by name. They are boxed, as a node of the map has room for eleven and most streams have one.
pub type Groups = BTreeMap<Box<[u8]>, Box<Group>>;

impl StreamLog {
    pub fn delete(&mut self, id: StreamId, references: References) -> Deletion {
        match release(&mut self.groups, id, references) {
            None => Deletion::Refused,
            Some(_) if self.entries.delete(id) => Deletion::Deleted,
            Some(0) => Deletion::Missing,
            Some(_) => Deletion::Forgotten,
        }
    }

    /// Deletes the oldest entries.
    pub fn trim(
        &mut self,
        threshold: Threshold,
        precision: Precision,
        references: References,
    ) -> Trimmed {
        let mut last_released = StreamId::ZERO;
        let permit = |id| {
            release(&mut self.groups, id, references)
                .inspect(|_| last_released = id)
                .is_some()
        };
        let count = self.entries.trim(
            threshold,
            precision,
            (references != References::Keep).then_some(permit),
        );
        Trimmed {
            count,
            last_released,
        }
    }

    /// The memory held, with the entries' share estimated from `samples` blocks (0 for all).
    pub fn heap_bytes(&self, samples: usize) -> usize {
        let groups = self
            .groups
            .iter()
            .map(|(name, group)| name.len() + size_of::<Group>() + group.heap_bytes());
        self.entries.heap_bytes(samples) + groups.sum::<usize>()
    }
}

/// Readies `groups` for an entry's deletion. Returns how many pending lists it left, or `None` if it must stay.
fn release(groups: &mut Groups, id: StreamId, references: References) -> Option<usize> {
    match references {
        References::Keep => Some(0),
        References::Delete => Some(
            groups
                .values_mut()
                .filter_map(|group| group.acknowledge(id))
                .count(),
        ),
        References::Respect => groups
            .values()
            .all(|group| group.is_done_with(id))
            .then_some(0),
    }
}
