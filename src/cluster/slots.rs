//! The map from each slot to the master that owns it.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::node::NodeIndex;
use crate::keyspace::{SLOT_COUNT, SlotSet};

pub const ALL_SLOTS: RangeInclusive<u16> = 0..=SLOT_COUNT as u16 - 1;

/// The state that CLUSTER SETSLOT gives a slot during resharding.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Migration {
    /// MIGRATING: the slot's keys are moving from this node to the given one.
    To(NodeIndex),
    /// IMPORTING: the slot's keys are moving here from the given node.
    From(NodeIndex),
}

/// The slots of one master. Keeping them as a bitmap lets a heartbeat that changes nothing be
/// checked with one comparison rather than 16,384 lookups.
struct OwnedSlots {
    slots: SlotSet,
    count: usize,
}

/// Slot ownership, indexed both ways: by slot in `owners`, and by node in `by_node`.
pub struct SlotMap {
    owners: Box<[Option<u16>]>,
    by_node: Vec<Option<Box<OwnedSlots>>>,
    /// Slots that their recorded owner has stopped claiming. Any master's claim wins them, whatever
    /// its epoch.
    pub(super) disowned: SlotSet,
    pub(super) migrations: BTreeMap<u16, Migration>,
    /// Slots of other shards, whose keys on this node are to be deleted: copies that an atomic migration
    /// has brought, or what is left of a slot that another master has won. `nodes.conf` records them, so
    /// that a restart does not take those keys for the remains of a legacy migration, which may be the
    /// only copies.
    pub(super) disposable: SlotSet,
}

impl Default for SlotMap {
    fn default() -> Self {
        Self {
            owners: vec![None; SLOT_COUNT].into(),
            by_node: Vec::new(),
            disowned: SlotSet::EMPTY,
            migrations: BTreeMap::new(),
            disposable: SlotSet::EMPTY,
        }
    }
}

impl SlotMap {
    #[inline]
    pub fn owner(&self, slot: u16) -> Option<NodeIndex> {
        self.owners[usize::from(slot)].map(NodeIndex::from)
    }

    #[inline]
    pub fn migration_of(&self, slot: u16) -> Option<Migration> {
        if self.migrations.is_empty() {
            None
        } else {
            self.migrations.get(&slot).copied()
        }
    }

    pub fn is_importing(&self, slot: u16) -> bool {
        matches!(self.migration_of(slot), Some(Migration::From(_)))
    }

    #[inline]
    fn owned(&self, member: NodeIndex) -> Option<&OwnedSlots> {
        self.by_node.get(member)?.as_deref()
    }

    pub fn count_of(&self, member: NodeIndex) -> usize {
        self.owned(member).map_or(0, |owned| owned.count)
    }

    #[inline]
    pub fn of(&self, member: NodeIndex) -> &SlotSet {
        self.owned(member)
            .map_or(&SlotSet::EMPTY, |owned| &owned.slots)
    }

    /// The maximal ranges of consecutive slots that have the same owner, in order.
    pub fn runs(&self) -> impl Iterator<Item = (RangeInclusive<u16>, NodeIndex)> {
        let mut next = 0;
        self.owners.chunk_by(PartialEq::eq).filter_map(move |run| {
            let first = next;
            next += run.len() as u16;
            Some((first..=next - 1, run[0]?.into()))
        })
    }

    pub fn runs_by_owner(&self) -> BTreeMap<NodeIndex, Vec<RangeInclusive<u16>>> {
        let mut runs = BTreeMap::<_, Vec<_>>::new();
        for (run, owner) in self.runs() {
            runs.entry(owner).or_default().push(run);
        }
        runs
    }

    pub(super) fn assign(&mut self, slot: u16, owner: Option<NodeIndex>) {
        if let Some(former) = self.owner(slot)
            && let Some(former) = &mut self.by_node[former]
        {
            debug_assert!(former.slots.contains(slot));
            former.slots.set(slot, false);
            former.count -= 1;
        }
        if let Some(owner) = owner {
            if self.by_node.len() <= owner {
                self.by_node.resize_with(owner + 1, || None);
            }
            let owned = self.by_node[owner].get_or_insert_with(|| {
                OwnedSlots {
                    slots: SlotSet::EMPTY,
                    count: 0,
                }
                .into()
            });
            owned.slots.set(slot, true);
            owned.count += 1;
        }
        self.owners[usize::from(slot)] = owner.map(|owner| owner as u16);
        self.disowned.set(slot, false);
    }

    /// Gives all the slots of `from` to `to`, or leaves them unassigned for `None`.
    pub(super) fn hand_over(&mut self, from: NodeIndex, to: Option<NodeIndex>) {
        let slots = self.of(from).clone();
        for slot in slots.iter() {
            self.assign(slot, to);
        }
    }
}
