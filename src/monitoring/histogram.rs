//! How long one command's calls took, in sixteen steps for each doubling: within about 6%.

const STEP_BITS: u32 = 4;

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
        // Room for a few seconds, so that a command seldom allocates after its first call.
        self.0.resize((bin + 1).max(30 << STEP_BITS), 0);
        self.0[bin] = 1;
    }

    pub fn total(&self) -> u64 {
        self.0.iter().sum()
    }

    /// For each bin that has calls: the most ticks that it holds, and how many calls took no more.
    pub fn cumulative(&self) -> impl Iterator<Item = (u64, u64)> {
        self.0
            .iter()
            .zip(0u64..)
            .filter(|(count, _)| **count > 0)
            .scan(0, |calls, (count, bin)| {
                let shift = (bin >> STEP_BITS).saturating_sub(1);
                *calls += count;
                Some((
                    ((bin - (shift << STEP_BITS)) << shift) + ((1 << shift) - 1),
                    *calls,
                ))
            })
    }

    pub fn percentile(&self, percent: f64) -> u64 {
        let wanted = (percent / 100.0 * self.total() as f64).round() as u64;
        self.cumulative()
            .find(|&(_, calls)| calls >= wanted)
            .map_or(0, |(ticks, _)| ticks)
    }
}

#[test]
fn percentiles_are_within_a_step_above_the_truth() {
    for scale in [1, 37, 1 << 20, u64::MAX / 1000] {
        let mut histogram = Histogram::default();
        (1..=1000).for_each(|nth| histogram.record(nth * scale));
        for (percent, truth) in [
            (0.0, scale),
            (1.0, 10 * scale),
            (50.0, 500 * scale),
            (100.0, 1000 * scale),
        ] {
            assert!(
                histogram
                    .percentile(percent)
                    .checked_sub(truth)
                    .is_some_and(|over| over <= truth / 16)
            );
        }
    }
}
