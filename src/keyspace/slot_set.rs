//! Sets of hash slots.

use std::ops::{BitOr, RangeInclusive, Sub};
use std::{array, iter};

use super::SLOT_COUNT;

/// A bitmap of hash slots, laid out as the packets of the cluster bus carry it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SlotSet(pub [u8; SLOT_COUNT / 8]);

impl SlotSet {
    pub const EMPTY: Self = Self([0; _]);

    #[inline]
    pub fn contains(&self, slot: u16) -> bool {
        self.0[usize::from(slot) % SLOT_COUNT / 8] >> (slot % 8) & 1 == 1
    }

    pub fn set(&mut self, slot: u16, is_in: bool) {
        let byte = &mut self.0[usize::from(slot / 8)];
        let bit = 1 << (slot % 8);
        if is_in {
            *byte |= bit;
        } else {
            *byte &= !bit;
        }
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::EMPTY
    }

    pub fn is_subset_of(&self, other: &Self) -> bool {
        (self - other).is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = u16> {
        let (words, _) = self.0.as_chunks();
        words
            .iter()
            .zip((0..).step_by(64))
            .flat_map(|(&bytes, first): (_, u16)| {
                let mut bits = u64::from_le_bytes(bytes);
                iter::from_fn(move || {
                    let lowest = (bits != 0).then(|| bits.trailing_zeros())?;
                    bits &= bits - 1;
                    Some(first + lowest as u16)
                })
            })
    }

    /// The maximal ranges of consecutive slots, in order.
    pub fn runs(&self) -> impl Iterator<Item = RangeInclusive<u16>> {
        let mut slots = self.iter().peekable();
        iter::from_fn(move || {
            let first = slots.next()?;
            let mut last = first;
            while let Some(next) = slots.next_if_eq(&(last + 1)) {
                last = next;
            }
            Some(first..=last)
        })
    }

    /// The runs as text, such as `0-99 200-200`, with `separator` between them.
    pub fn describe(&self, separator: &str) -> String {
        let describe = |run: RangeInclusive<u16>| format!("{}-{}", run.start(), run.end());
        (self.runs().map(describe).collect::<Vec<_>>()).join(separator)
    }

    /// Reads what [`describe`](Self::describe) writes.
    pub fn parse(text: &str, separator: char) -> Option<Self> {
        let slot = |text: &str| (text.parse().ok()).filter(|&it| usize::from(it) < SLOT_COUNT);
        let mut set = Self::EMPTY;
        for run in text.split(separator) {
            let (first, last) = run.split_once('-')?;
            (slot(first)?..=slot(last)?).for_each(|slot| set.set(slot, true));
        }
        Some(set)
    }
}

impl FromIterator<u16> for SlotSet {
    fn from_iter<I: IntoIterator<Item = u16>>(slots: I) -> Self {
        let mut set = Self::EMPTY;
        for slot in slots {
            set.set(slot, true);
        }
        set
    }
}

impl BitOr for &SlotSet {
    type Output = SlotSet;

    fn bitor(self, other: Self) -> SlotSet {
        SlotSet(array::from_fn(|nth| self.0[nth] | other.0[nth]))
    }
}

impl Sub for &SlotSet {
    type Output = SlotSet;

    fn sub(self, other: Self) -> SlotSet {
        SlotSet(array::from_fn(|nth| self.0[nth] & !other.0[nth]))
    }
}

#[test]
fn runs_are_written_and_read_back() {
    let set: SlotSet = (0..=64).chain([66, 16_383]).collect();
    assert_eq!(set.describe(" "), "0-64 66-66 16383-16383");
    assert_eq!(SlotSet::parse(&set.describe(","), ','), Some(set));
    for bad in ["", "5", "0-16384", "1-2,"] {
        assert_eq!(SlotSet::parse(bad, ','), None);
    }
}
