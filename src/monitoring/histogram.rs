//! A histogram of how long one command's calls took, for LATENCY HISTOGRAM and INFO latencystats.
//!
//! It is log-linear: each doubling of the time is split into sixteen equal bins, so a bin's width
//! is at most about 6% of the times in it. Times below 32 ticks have a bin each. For a longer one,
//! the number of low bits that are dropped picks the doubling, and the top five bits pick the bin.

const STEP_BITS: u32 = 4;

/// The number of calls in each bin. It is empty until the first call, so unused commands cost
/// nothing.
#[derive(Clone, Default)]
pub struct Histogram(Vec<u64>);

impl Histogram {
    #[inline(always)]
    pub fn record(&mut self, ticks: u64) {
        let shift = (ticks | 1 << STEP_BITS).ilog2() - STEP_BITS;
        let bin = ((u64::from(shift) << STEP_BITS) + (ticks >> shift)) as usize;
        match self.0.get_mut(bin) {
            Some(count) => *count += 1,
            None => self.grow_to(bin),
        }
    }

    #[cold]
    fn grow_to(&mut self, bin: usize) {
        // This makes room for 2^33 ticks, so that a command seldom allocates after its first call.
        self.0.resize((bin + 1).max(30 << STEP_BITS), 0);
        self.0[bin] = 1;
    }

    pub fn total(&self) -> u64 {
        self.0.iter().sum()
    }

    /// For each bin that has calls: the most ticks that it holds, and how many calls took no more.
    pub fn cumulative(&self) -> impl Iterator<Item = (u64, u64)> {
        let bins = self.0.iter().zip(0u64..);
        let mut calls = 0;
        bins.filter(|(count, _)| **count > 0)
            .map(move |(count, bin)| {
                calls += count;
                (most_ticks_in(bin), calls)
            })
    }

    pub fn percentile(&self, percent: f64) -> u64 {
        let wanted = (percent / 100.0 * self.total() as f64).round() as u64;
        self.cumulative()
            .find(|&(_, calls)| calls >= wanted)
            .map_or(0, |(ticks, _)| ticks)
    }
}

/// The longest time that [`Histogram::record`] puts in `bin`.
fn most_ticks_in(bin: u64) -> u64 {
    let shift = (bin >> STEP_BITS).saturating_sub(1);
    let top_bits = bin - (shift << STEP_BITS);
    let dropped_bits = (1 << shift) - 1;
    (top_bits << shift) + dropped_bits
}

#[test]
fn percentiles_are_within_a_step_above_the_truth() {
    for scale in [1, 37, 1 << 20, u64::MAX / 1000] {
        let mut histogram = Histogram::default();
        for nth in 1..=1000 {
            histogram.record(nth * scale);
        }
        for (percent, truth) in [
            (0.0, scale),
            (1.0, 10 * scale),
            (50.0, 500 * scale),
            (100.0, 1000 * scale),
        ] {
            let found = histogram.percentile(percent);
            assert!(found >= truth && found - truth <= truth / 16);
        }
    }
}
