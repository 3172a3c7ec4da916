//! The count-min sketch of Cormode and Muthukrishnan (2005).
//!
//! An item adds to one counter in each row. Other items may share any of those counters, so the least
//! of them is the best estimate of its own count.

use crate::modules::bloom::grid::Grid;

/// Each cell is a little-endian count.
pub type Counters = Grid<{ size_of::<u32>() }>;

/// A counter stops at this count.
pub const SATURATED: u32 = u32::MAX;

/// A merge would take a count below zero, or above what it can hold.
#[derive(Debug, PartialEq, Eq)]
pub struct Overflow;

#[derive(Clone)]
pub struct CountMin {
    pub counters: Counters,
    /// The sum of all the increments. It wraps around, as in RedisBloom.
    pub total: i64,
}

/// The width at which an estimate is seldom too high by more than `error` times the total.
pub fn width_for(error: f64) -> u64 {
    (2.0 / error).ceil() as u64
}

/// The depth at which "seldom" is this probability: each row halves it. RedisBloom works this out in
/// single precision, which decides the borderline cases, and has no depth for what rounds to 0 or 1.
pub fn depth_for(probability: f64) -> Option<u64> {
    let depth = ((probability as f32).log10() / 0.5_f32.log10()).ceil();
    depth.is_normal().then_some(depth as u64)
}

impl CountMin {
    pub fn new(counters: Counters) -> Self {
        Self { counters, total: 0 }
    }

    pub fn dimensions(&self) -> (u64, u64) {
        (self.counters.width(), self.counters.depth())
    }

    pub fn estimate(&self, item: &[u8]) -> u32 {
        let places = self.counters.places(item);
        let counts = places.map(|place| self.count_at(place));
        counts.fold(SATURATED, u32::min)
    }

    fn count_at(&self, place: usize) -> u32 {
        u32::from_le_bytes(self.counters.cells()[place])
    }

    /// Returns the item's new estimate.
    pub fn add(&mut self, item: &[u8], increment: u64) -> u32 {
        self.total = self.total.wrapping_add_unsigned(increment);
        let increment = increment.try_into().unwrap_or(SATURATED);
        let mut estimate = SATURATED;
        for place in self.counters.places(item) {
            let count = self.count_at(place).saturating_add(increment);
            self.counters.cells_mut()[place] = count.to_le_bytes();
            estimate = estimate.min(count);
        }
        estimate
    }

    /// The sum of one or more sketches of the same dimensions, each times its weight.
    pub fn weighted_sum(terms: &[(&Self, i64)]) -> Result<Self, Overflow> {
        let total = sum_over(terms, |sketch| sketch.total)?;
        let mut counters = terms[0].0.counters.clone();
        for (place, cell) in counters.cells_mut().iter_mut().enumerate() {
            let count = sum_over(terms, |sketch| sketch.count_at(place).into())?;
            *cell = u32::try_from(count).or(Err(Overflow))?.to_le_bytes();
        }
        match total {
            0.. => Ok(Self { counters, total }),
            _ => Err(Overflow),
        }
    }
}

fn sum_over(terms: &[(&CountMin, i64)], count: impl Fn(&CountMin) -> i64) -> Result<i64, Overflow> {
    let add = |sum: i64, &(sketch, weight): &(&CountMin, i64)| {
        sum.checked_add(count(sketch).checked_mul(weight)?)
    };
    terms.iter().try_fold(0, add).ok_or(Overflow)
}
