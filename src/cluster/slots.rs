//! Which node has each slot.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::node::Member;
use crate::keyspace::SLOT_COUNT;

pub const ALL_SLOTS: RangeInclusive<u16> = 0..=SLOT_COUNT as u16 - 1;

/// A bit for each slot, laid out as on the bus.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SlotSet(pub(super) [u8; SLOT_COUNT / 8]);

impl SlotSet {
    pub const EMPTY: Self = Self([0; _]);

    #[inline]
    pub fn contains(&self, slot: u16) -> bool {
        self.0[usize::from(slot) % SLOT_COUNT / 8] >> (slot % 8) & 1 == 1
    }

    pub fn set(&mut self, slot: u16, is_in: bool) {
        let byte = &mut self.0[usize::from(slot / 8)];
        *byte = *byte & !(1 << (slot % 8)) | u8::from(is_in) << (slot % 8);
    }

    pub fn iter(&self) -> impl Iterator<Item = u16> {
        self.0
            .as_chunks()
            .0
            .iter()
            .zip((0..).step_by(64))
            .flat_map(|(&bytes, first): (_, u16)| {
                let mut bits = u64::from_le_bytes(bytes);
                std::iter::from_fn(move || {
                    let lowest = (bits != 0).then(|| bits.trailing_zeros())?;
                    bits &= bits - 1;
                    Some(first + lowest as u16)
                })
            })
    }
}

impl FromIterator<u16> for SlotSet {
    fn from_iter<I: IntoIterator<Item = u16>>(slots: I) -> Self {
        let mut set = Self::EMPTY;
        slots.into_iter().for_each(|slot| set.set(slot, true));
        set
    }
}

/// A slot whose keys are on their way.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Move {
    To(Member),
    From(Member),
}

/// One member's slots. With them at hand, a heartbeat that tells nothing new costs one comparison.
struct Holding {
    slots: SlotSet,
    count: usize,
}

pub struct SlotMap {
    owners: Box<[Option<u16>]>,
    holdings: Vec<Option<Box<Holding>>>,
    /// Their owners no longer claim them, so any claim will do.
    pub(super) disowned: SlotSet,
    pub(super) moves: BTreeMap<u16, Move>,
}

impl Default for SlotMap {
    fn default() -> Self {
        Self {
            owners: vec![None; SLOT_COUNT].into(),
            holdings: Vec::new(),
            disowned: SlotSet::EMPTY,
            moves: BTreeMap::new(),
        }
    }
}

impl SlotMap {
    #[inline]
    pub fn owner(&self, slot: u16) -> Option<Member> {
        self.owners[usize::from(slot)].map(Member::from)
    }

    #[inline]
    pub fn move_of(&self, slot: u16) -> Option<Move> {
        if self.moves.is_empty() {
            None
        } else {
            self.moves.get(&slot).copied()
        }
    }

    pub fn is_importing(&self, slot: u16) -> bool {
        matches!(self.move_of(slot), Some(Move::From(_)))
    }

    #[inline]
    fn holding(&self, member: Member) -> Option<&Holding> {
        self.holdings.get(member)?.as_deref()
    }

    pub fn count_of(&self, member: Member) -> usize {
        self.holding(member).map_or(0, |holding| holding.count)
    }

    #[inline]
    pub fn of(&self, member: Member) -> &SlotSet {
        self.holding(member)
            .map_or(&SlotSet::EMPTY, |holding| &holding.slots)
    }

    /// Each longest run of slots with one owner.
    pub fn runs(&self) -> impl Iterator<Item = (RangeInclusive<u16>, Member)> {
        let mut next = 0;
        self.owners.chunk_by(PartialEq::eq).filter_map(move |run| {
            let first = next;
            next += run.len() as u16;
            Some((first..=next - 1, run[0]?.into()))
        })
    }

    pub fn runs_by_owner(&self) -> BTreeMap<Member, Vec<RangeInclusive<u16>>> {
        let mut runs = BTreeMap::<_, Vec<_>>::new();
        self.runs()
            .for_each(|(run, owner)| runs.entry(owner).or_default().push(run));
        runs
    }

    pub(super) fn assign(&mut self, slot: u16, owner: Option<Member>) {
        if let Some(former) = self
            .owner(slot)
            .and_then(|former| self.holdings[former].as_mut())
        {
            former.slots.set(slot, false);
            former.count -= 1;
        }
        if let Some(owner) = owner {
            self.holdings
                .resize_with(self.holdings.len().max(owner + 1), || None);
            let holding = self.holdings[owner].get_or_insert_with(|| {
                Holding {
                    slots: SlotSet::EMPTY,
                    count: 0,
                }
                .into()
            });
            holding.slots.set(slot, true);
            holding.count += 1;
        }
        self.owners[usize::from(slot)] = owner.map(|owner| owner as u16);
        self.disowned.set(slot, false);
    }

    pub(super) fn hand_over(&mut self, from: Member, to: Option<Member>) {
        self.of(from)
            .clone()
            .iter()
            .for_each(|slot| self.assign(slot, to));
    }
}
