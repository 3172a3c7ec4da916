//! A stream: entries in the order of their IDs, and the consumer groups that read them.

mod block;
mod block_map;
mod claim_order;
mod entries;
mod group;
mod holders;
mod id;
pub mod node;
mod producers;
#[cfg(test)]
mod tests;

use std::cell::LazyCell;
use std::collections::BTreeMap;

pub use block::{BlockLimits, StreamEntry};
pub use entries::{Entries, Precision, Threshold};
pub use group::{Consumer, ConsumerId, Group, Pending};
use holders::Holders;
pub use id::StreamId;
pub use producers::{Producers, Window};

/// The highest value of a stream's counters. Replies and propagated commands carry them as signed
/// integers.
pub const MAX_COUNT: u64 = i64::MAX as u64;

/// What deleting an entry does about consumer groups that have not acknowledged it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum References {
    /// KEEPREF: the entry's ID stays in the groups' pending entries lists.
    #[default]
    Keep,
    /// DELREF: the entry's ID is also removed from those lists.
    Delete,
    /// ACKED: the entry is not deleted until every group has read and acknowledged it.
    Respect,
}

/// The outcome of deleting one entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deletion {
    Deleted,
    Missing,
    /// The entry did not exist, but its ID was still pending in some group, and has been removed
    /// there.
    Forgotten,
    /// The entry was kept, because some group has yet to read or acknowledge it.
    Refused,
}

/// The outcome of a trim.
#[derive(Clone, Copy)]
pub struct Trimmed {
    pub count: u64,
    /// The newest deleted entry that was checked against the groups. It is zero if there was none,
    /// as always under [`References::Keep`].
    pub last_released: StreamId,
}

/// The contents of a stream key.
#[derive(Clone, Default)]
pub struct StreamData {
    pub entries: Entries,
    pub groups: Groups,
    pub producers: Producers,
    /// XNACK has released an entry at some time. Unless it has, no group need be searched for one.
    pub has_had_releases: bool,
}

/// Consumer groups by name. They are boxed, since a node of the map has room for eleven values and
/// most streams have one group.
pub type Groups = BTreeMap<Box<[u8]>, Box<Group>>;

impl StreamData {
    /// Whether any group has an entry that XNACK released and that nobody has claimed since.
    pub fn has_released_entries(&self) -> bool {
        self.has_had_releases && self.groups.values().any(|group| group.released().len() > 0)
    }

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
        // The groups are not looked at unless there is an entry to delete.
        let mut holders = LazyCell::new(|| Holders::new(&mut self.groups));
        let permit = |id| {
            if references == References::Delete {
                while let Some(group) = holders.next_holder(id) {
                    group.acknowledge(id);
                }
            } else if id > holders.read_by_all {
                return None;
            } else if holders.next_holder(id).is_some() {
                return Some(false);
            }
            last_released = id;
            Some(true)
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

    /// The memory held, estimated from `samples` each of blocks, groups and consumers (0 for all).
    pub fn heap_bytes(&self, samples: usize) -> usize {
        let groups = self.groups.iter();
        let sizes =
            groups.map(|(name, group)| name.len() + size_of::<Group>() + group.heap_bytes(samples));
        self.entries.heap_bytes(samples)
            + self.producers.heap_bytes(samples)
            + estimate_sum(sizes, samples)
    }
}

/// Scales the sum of the first `samples` sizes, or of all if that is 0, up to their whole number.
fn estimate_sum(sizes: impl ExactSizeIterator<Item = usize>, samples: usize) -> usize {
    let count = sizes.len();
    if samples == 0 || samples >= count {
        return sizes.sum();
    }
    sizes.take(samples).sum::<usize>() * count / samples
}

/// Prepares `groups` for the deletion of an entry. Returns how many pending entries lists it was
/// removed from, or `None` if it must not be deleted.
fn release(groups: &mut Groups, id: StreamId, references: References) -> Option<usize> {
    match references {
        References::Keep => Some(0),
        References::Delete => {
            let mut lists = 0;
            for group in groups.values_mut() {
                if group.acknowledge(id).is_some() {
                    lists += 1;
                }
            }
            Some(lists)
        }
        References::Respect => groups
            .values()
            .all(|group| group.is_done_with(id))
            .then_some(0),
    }
}
