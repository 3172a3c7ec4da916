//! How many values of each kind and size a database has, for INFO keysizes.

use super::values::Kind;

const KINDS: usize = 8;

/// A kind, and the power of two that a length reaches.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct SizeBin(u32);

impl SizeBin {
    /// For what is missing or not counted.
    pub const NONE: Self = Self(KINDS as u32 - 1);

    #[inline]
    pub fn new(kind: Kind, len: usize) -> Self {
        Self((usize::BITS - len.leading_zeros()) * KINDS as u32 + kind as u32)
    }

    /// No key may hold one. An empty string or stream is another matter.
    #[inline]
    pub fn is_empty_collection(self) -> bool {
        [Kind::List, Kind::Hash, Kind::Set, Kind::SortedSet]
            .iter()
            .any(|&kind| self == Self::new(kind, 0))
    }
}

#[derive(Default)]
pub(super) struct Sizes(Vec<usize>);

impl Sizes {
    #[inline]
    pub fn update(&mut self, before: SizeBin, after: SizeBin) {
        if before != after {
            let last = before.0.max(after.0) as usize;
            if last >= self.0.len() {
                self.0.resize(last + 1, 0);
            }
            for (SizeBin(bin), change) in [(before, -1), (after, 1)] {
                self.0[bin as usize] = self.0[bin as usize].wrapping_add_signed(change);
            }
        }
    }

    /// The least length of each bin that holds any, and how many it holds.
    pub fn of(&self, kind: Kind) -> impl Iterator<Item = (usize, usize)> {
        let counts = self.0.iter().skip(kind as usize).step_by(KINDS);
        counts
            .enumerate()
            .filter(|(_, count)| **count > 0)
            .map(|(bits, count)| (1 << bits >> 1, *count))
    }
}
