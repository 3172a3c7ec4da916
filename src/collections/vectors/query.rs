//! What a search is asked, and what it answers.

use std::cmp::Ordering;

use super::Slot;

#[derive(Clone, Copy)]
pub struct Query<'a> {
    /// A vector in the index's format.
    pub row: &'a [u8],
    /// How many neighbours are wanted.
    pub count: usize,
    /// How many of the best so far an approximate search keeps, if that is more than `count`. The
    /// HNSW paper calls it `ef`.
    pub breadth: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Neighbour {
    pub slot: Slot,
    pub distance: f64,
}

impl Neighbour {
    /// Nearest first, and by slot among equals.
    pub fn order(&self, other: &Self) -> Ordering {
        let by_distance = self.distance.total_cmp(&other.distance);
        by_distance.then(self.slot.cmp(&other.slot))
    }
}

/// Asks the caller now and then whether a search has run out of time. If so, the search returns the
/// best that it has.
#[derive(Default)]
pub struct Deadline<'a> {
    is_late: Option<&'a mut dyn FnMut() -> bool>,
    work: usize,
    has_passed: bool,
}

impl<'a> Deadline<'a> {
    /// About 100 µs, counted in bytes of rows.
    const WORK_BETWEEN_POLLS: usize = 1 << 20;
    /// What reaching a row costs, in the same unit.
    const WORK_FOR_A_ROW: usize = 256;

    pub fn new(is_late: &'a mut dyn FnMut() -> bool) -> Self {
        Self {
            is_late: Some(is_late),
            ..Self::default()
        }
    }

    pub fn has_passed(&self) -> bool {
        self.has_passed
    }

    /// Counts the work of measuring some rows.
    #[inline]
    pub(super) fn spend(&mut self, rows: usize, row_bytes: usize) {
        self.work += rows * (Self::WORK_FOR_A_ROW + row_bytes);
        if self.work >= Self::WORK_BETWEEN_POLLS {
            self.work = 0;
            self.has_passed |= self.is_late.as_mut().is_some_and(|is_late| is_late());
        }
    }
}
