//! The order in which XREADGROUP CLAIM takes a group's pending entries: first those that XNACK has
//! released, as they were released, and then the rest from the longest idle on.

use std::collections::BTreeMap;

use super::{Pending, StreamId};
use crate::collections::tree::Tree;

#[derive(Clone, Default)]
pub(super) struct ClaimOrder {
    /// The released entries, each under a number that is higher than those of the ones before it.
    released: BTreeMap<u64, StreamId>,
    numbers: BTreeMap<StreamId, u64>,
    /// The entries that have an owner, by their time of delivery. This index is made when it is
    /// first needed, so that a group which never uses CLAIM does not pay to keep it.
    by_time: Option<Tree<(i64, StreamId)>>,
}

impl ClaimOrder {
    #[inline]
    pub fn add(&mut self, pending: Pending) {
        if pending.owner.is_none() {
            let highest = self.released.last_key_value();
            let number = highest.map_or(0, |(number, _)| number + 1);
            self.released.insert(number, pending.id);
            self.numbers.insert(pending.id, number);
        } else if let Some(by_time) = &mut self.by_time {
            let place = (pending.delivered_at, pending.id);
            by_time.insert(place, |other| other.cmp(&place));
        }
    }

    #[inline]
    pub fn remove(&mut self, pending: Pending) {
        if pending.owner.is_none() {
            let number = self.numbers.remove(&pending.id);
            self.released
                .remove(&number.expect("the entry was released"));
        } else if let Some(by_time) = &mut self.by_time {
            by_time.remove(|other| other.cmp(&(pending.delivered_at, pending.id)));
        }
    }

    /// Makes the index by time from the group's whole list, unless it exists.
    pub fn index(&mut self, list: &Tree<Pending>) {
        if self.by_time.is_none() {
            self.by_time = Some(Tree::new());
            for &pending in list.iter().filter(|pending| pending.owner.is_some()) {
                self.add(pending);
            }
        }
    }

    pub fn released(&self) -> impl ExactSizeIterator<Item = StreamId> {
        self.released.values().copied()
    }

    /// Every pending entry. [`index`](Self::index) must have been called.
    pub fn iter(&self) -> impl Iterator<Item = StreamId> {
        let by_time = self.by_time.as_ref().expect("the list is indexed");
        self.released().chain(by_time.iter().map(|&(_, id)| id))
    }

    pub fn heap_bytes(&self) -> usize {
        2 * self.released.len() * size_of::<(u64, StreamId)>()
            + self.by_time.as_ref().map_or(0, Tree::heap_bytes)
    }
}
