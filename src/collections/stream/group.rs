//! A consumer group: how far it has read, and its pending entries list (PEL), which says which
//! consumer has yet to acknowledge which entry.
//!
//! Times are Unix milliseconds.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroUsize;

use super::claim_order::ClaimOrder;
use super::{Entries, MAX_COUNT, StreamId, estimate_sum};
use crate::collections::tree::Tree;

/// Identifies a consumer within its group, until that consumer is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConsumerId(NonZeroUsize);

/// An entry that was delivered and is not acknowledged. The entry itself may since have been deleted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pending {
    pub id: StreamId,
    /// `None` if XNACK has released the entry for any consumer to claim.
    pub owner: Option<ConsumerId>,
    pub delivered_at: i64,
    pub deliveries: u64,
}

impl Pending {
    pub fn released(id: StreamId, deliveries: u64) -> Self {
        Self {
            id,
            owner: None,
            delivered_at: 0,
            deliveries,
        }
    }

    /// Whether the entry may be taken from its owner. One that has no owner always may.
    pub fn is_idle_for(&self, min_idle: i64, now: i64) -> bool {
        self.owner.is_none() || self.idle(now) >= min_idle
    }

    /// The time since the last delivery.
    pub fn idle(&self, now: i64) -> i64 {
        now.saturating_sub(self.delivered_at).max(0)
    }
}

#[derive(Clone)]
pub struct Consumer {
    name: Box<[u8]>,
    /// When the consumer last tried to read or claim entries.
    pub seen_at: i64,
    /// When the consumer last received any entry.
    pub active_at: Option<i64>,
    pending: Tree<StreamId>,
}

impl Consumer {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }
}

#[derive(Clone)]
pub struct Group {
    /// The ID of the last entry that was delivered to the group.
    pub last_id: StreamId,
    /// How many entries the stream had ever added up to `last_id`, if that is known.
    pub entries_read: Option<u64>,
    /// The entries that came from another site below `last_id`, and are yet to be delivered. A site
    /// fills this for the length of one command.
    pub unread: BTreeSet<StreamId>,
    pending: Tree<Pending>,
    claim_order: ClaimOrder,
    /// A B-tree gives its memory back as consumers go, which a slab would not.
    consumers: BTreeMap<ConsumerId, Box<Consumer>>,
    by_name: BTreeMap<Box<[u8]>, ConsumerId>,
}

impl Group {
    pub fn new(last_id: StreamId, entries_read: Option<u64>) -> Self {
        Self {
            last_id,
            entries_read,
            unread: BTreeSet::new(),
            pending: Tree::new(),
            claim_order: ClaimOrder::default(),
            consumers: BTreeMap::new(),
            by_name: BTreeMap::new(),
        }
    }

    // Progress

    /// Records the delivery of `id`, which must be the entry that follows `last_id`.
    pub fn advance(&mut self, id: StreamId, entries: &Entries) {
        let skips_nothing =
            self.last_id >= entries.first_id() && !entries.has_gaps_from(self.last_id);
        self.entries_read = match self.entries_read {
            Some(read) if skips_nothing => Some(MAX_COUNT.min(read + 1)),
            _ => entries.added_up_to(id),
        };
        self.last_id = id;
    }

    /// How many entries are yet to be delivered, unless deletions have made that unknown.
    pub fn lag(&self, entries: &Entries) -> Option<i64> {
        if entries.is_empty() || self.last_id < entries.first_id() && entries.is_unbroken() {
            return Some(entries.len() as i64);
        }
        let counted = self
            .entries_read
            .filter(|_| !entries.has_gaps_from(self.last_id));
        let read = counted.or_else(|| entries.added_up_to(self.last_id))?;
        // XGROUP SETID and XSETID can set the two counts to anything, so the difference can be
        // negative.
        Some(entries.added.wrapping_sub(read) as i64)
    }

    /// Whether the group has read the entry, and has no pending delivery of it.
    pub(super) fn is_done_with(&self, id: StreamId) -> bool {
        id <= self.last_id && self.find_pending(id).is_none() && !self.unread.contains(&id)
    }

    // Consumers

    /// The consumers, in the order of their names.
    pub fn consumers(&self) -> impl ExactSizeIterator<Item = (ConsumerId, &Consumer)> {
        self.by_name.values().map(|&id| (id, self.consumer(id)))
    }

    pub fn find_consumer(&self, name: &[u8]) -> Option<ConsumerId> {
        self.by_name.get(name).copied()
    }

    pub fn consumer(&self, id: ConsumerId) -> &Consumer {
        &self.consumers[&id]
    }

    pub fn consumer_mut(&mut self, id: ConsumerId) -> &mut Consumer {
        self.consumers.get_mut(&id).expect("a current consumer")
    }

    /// Finds or creates a consumer. Returns its ID, and whether it was created.
    pub fn enrol(&mut self, name: &[u8], now: i64) -> (ConsumerId, bool) {
        if let Some(id) = self.find_consumer(name) {
            return (id, false);
        }
        let consumer = Consumer {
            name: name.into(),
            seen_at: now,
            active_at: None,
            pending: Tree::new(),
        };
        let highest = self.consumers.last_key_value();
        let id = ConsumerId(highest.map_or(NonZeroUsize::MIN, |(id, _)| id.0.saturating_add(1)));
        self.consumers.insert(id, Box::new(consumer));
        self.by_name.insert(name.into(), id);
        (id, true)
    }

    /// Removes a consumer along with its pending entries, and returns how many those were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(&self.by_name.remove(name)?)?;
        for id in consumer.pending.iter() {
            let pending = self.pending.remove(|other| other.id.cmp(id));
            self.claim_order
                .remove(pending.expect("the group lists what a consumer owns"));
        }
        Some(consumer.pending_count())
    }

    // Pending entries

    /// The pending entries list, in the order of IDs.
    pub fn pending(&self) -> &Tree<Pending> {
        &self.pending
    }

    pub fn find_pending(&self, id: StreamId) -> Option<Pending> {
        self.pending.find(|other| other.id.cmp(&id)).copied()
    }

    pub fn pending_from(&self, start: StreamId) -> impl Iterator<Item = Pending> {
        self.pending
            .range(self.pending.partition_point(|other| other.id < start)..usize::MAX)
            .copied()
    }

    pub fn owned_from(&self, owner: ConsumerId, start: StreamId) -> impl Iterator<Item = Pending> {
        let ids = &self.consumer(owner).pending;
        ids.range(ids.partition_point(|&id| id < start)..usize::MAX)
            .filter_map(|&id| self.find_pending(id))
    }

    /// The name of the consumer that has the entry, which is empty if the entry was released.
    pub fn owner_name(&self, pending: Pending) -> &[u8] {
        pending
            .owner
            .map_or(b"", |owner| self.consumer(owner).name())
    }

    /// The entries that have no owner, in the order in which they were released.
    pub fn released(&self) -> impl ExactSizeIterator<Item = Pending> {
        self.claim_order.released().map(|id| self.listed(id))
    }

    /// All the pending entries, in the order in which XREADGROUP CLAIM takes them.
    pub fn in_claim_order(&mut self) -> impl Iterator<Item = Pending> {
        self.claim_order.index(&self.pending);
        self.claim_order.iter().map(|id| self.listed(id))
    }

    fn listed(&self, id: StreamId) -> Pending {
        self.find_pending(id).expect("the entry is pending")
    }

    /// Records a delivery or a release, in place of any earlier one of the same entry.
    pub fn assign(&mut self, pending: Pending) {
        let pending = Pending {
            deliveries: pending.deliveries.min(MAX_COUNT),
            ..pending
        };
        let Pending { id, owner, .. } = pending;
        let by_id = |other: &Pending| other.id.cmp(&id);
        let former = self.pending.replace(pending, by_id);
        match former {
            Some(former) => self.claim_order.remove(former),
            None => self.pending.insert(pending, by_id),
        }
        self.claim_order.add(pending);
        let former_owner = former.and_then(|former| former.owner);
        if former_owner == owner {
            return;
        }
        self.disown(former_owner, id);
        if let Some(owner) = owner {
            let owned = &mut self.consumer_mut(owner).pending;
            owned.insert(id, |other| other.cmp(&id));
        }
    }

    /// Removes an entry from the pending entries list, and returns it if it was there.
    pub fn acknowledge(&mut self, id: StreamId) -> Option<Pending> {
        let pending = self.pending.remove(|other| other.id.cmp(&id))?;
        self.claim_order.remove(pending);
        self.disown(pending.owner, id);
        Some(pending)
    }

    fn disown(&mut self, owner: Option<ConsumerId>, id: StreamId) {
        if let Some(owner) = owner {
            let owned = &mut self.consumer_mut(owner).pending;
            owned.remove(|other| other.cmp(&id));
        }
    }

    pub(super) fn heap_bytes(&self, samples: usize) -> usize {
        let sizes = self.consumers.values().map(|consumer| {
            size_of::<Consumer>() + 2 * consumer.name.len() + consumer.pending.heap_bytes()
        });
        self.pending.heap_bytes() + self.claim_order.heap_bytes() + estimate_sum(sizes, samples)
    }
}
