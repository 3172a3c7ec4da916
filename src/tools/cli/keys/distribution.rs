//! How sizes are distributed, in bounded memory.

use std::collections::BTreeMap;

use super::ratio;

/// Sizes are rounded down to this many binary digits, which is within 0.01%.
const KEPT_BITS: u32 = 15;

/// The number of samples of each size.
#[derive(Default)]
pub struct Distribution(BTreeMap<u64, u64>);

impl Distribution {
    pub fn add(&mut self, size: u64) {
        let dropped_bits = (u64::BITS - size.leading_zeros()).saturating_sub(KEPT_BITS);
        *self
            .0
            .entry(size >> dropped_bits << dropped_bits)
            .or_default() += 1;
    }

    pub fn count(&self) -> u64 {
        self.0.values().sum()
    }

    /// The least size, and the sizes at 50%, 75%, 87.5% and so on up to the greatest. Each comes
    /// with the number of samples that are no greater.
    pub fn percentiles(&self) -> Vec<(u64, u64)> {
        let total = self.count();
        let mut rows = Vec::new();
        let mut seen = 0;
        // The next row is due once no more than this share of the samples is left.
        let mut tail = 1.0;
        for (&size, &count) in &self.0 {
            seen += count;
            let left = ratio(total - seen, total);
            if left <= tail {
                rows.push((size, seen));
            }
            while left > 0.0 && left <= tail {
                tail /= 2.0;
            }
        }
        rows
    }

    pub fn mean(&self) -> f64 {
        self.mean_of(|size| size)
    }

    pub fn standard_deviation(&self) -> f64 {
        let mean = self.mean();
        self.mean_of(|size| (size - mean).powi(2)).sqrt()
    }

    fn mean_of(&self, term: impl Fn(f64) -> f64) -> f64 {
        let terms = self
            .0
            .iter()
            .map(|(&size, &count)| term(size as f64) * count as f64);
        terms.sum::<f64>() / self.count().max(1) as f64
    }
}

#[test]
fn each_row_halves_the_samples_that_are_left() {
    let mut distribution = Distribution::default();
    (1..=16).for_each(|size| distribution.add(size));
    let sizes = [1, 8, 12, 14, 15, 16];
    assert_eq!(distribution.percentiles(), sizes.map(|size| (size, size)));
    assert_eq!(distribution.mean(), 8.5);
}
