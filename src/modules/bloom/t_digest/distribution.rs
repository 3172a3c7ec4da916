//! Estimates from compressed centroids.
//!
//! Think of all the observations in sorted order, each one unit wide. A centroid covers a stretch of
//! those ranks, and its mean lies at the stretch's centre. Between two centres, values are taken to rise
//! in a straight line. A centroid of one observation is exact, so the line starts only at its edge.

use super::centroid::Centroid;

#[derive(Clone, Copy)]
struct Stretch {
    mean: f64,
    start: f64,
    weight: f64,
}

impl Stretch {
    fn centre(self) -> f64 {
        self.start + self.weight / 2.0
    }

    fn end(self) -> f64 {
        self.start + self.weight
    }

    /// How far to each side of the centre the value is known to be the mean.
    fn margin(self) -> f64 {
        if self.weight == 1.0 { 0.5 } else { 0.0 }
    }
}

/// Every estimate is NaN if there are no observations.
pub struct Distribution {
    stretches: Vec<Stretch>,
    total: f64,
}

impl Distribution {
    pub fn new(centroids: &[Centroid]) -> Self {
        let mut stretches = Vec::with_capacity(centroids.len());
        let mut total = 0.0;
        for centroid in centroids {
            let stretch = Stretch {
                mean: centroid.mean,
                start: total,
                weight: centroid.weight as f64,
            };
            total = stretch.end();
            stretches.push(stretch);
        }
        Self { stretches, total }
    }

    /// The stretches just before and at `position`.
    fn around(&self, position: usize) -> (Option<Stretch>, Option<Stretch>) {
        let (before, rest) = self.stretches.split_at(position);
        (before.last().copied(), rest.first().copied())
    }

    /// The value below which this fraction of the observations lie.
    pub fn quantile(&self, fraction: f64) -> f64 {
        let rank = fraction * self.total;
        let next = self.stretches.partition_point(|it| it.centre() <= rank);
        let (left, right) = match self.around(next) {
            (Some(left), Some(right)) => (left, right),
            (Some(outermost), None) | (None, Some(outermost)) => return outermost.mean,
            (None, None) => return f64::NAN,
        };
        let past_left = rank - left.centre() - left.margin();
        let short_of_right = right.centre() - rank - right.margin();
        if past_left < 0.0 {
            return left.mean;
        }
        if short_of_right <= 0.0 {
            return right.mean;
        }
        let sum = left.mean * short_of_right + right.mean * past_left;
        let value = sum / (short_of_right + past_left);
        value.min(right.mean).max(left.mean)
    }

    /// The fraction of the observations that are below `value`, plus half of those that equal it.
    pub fn cdf(&self, value: f64) -> f64 {
        let lesser = self.stretches.partition_point(|it| it.mean < value);
        let not_greater = self.stretches.partition_point(|it| it.mean <= value);
        match &self.stretches[lesser..not_greater] {
            [] => self.cdf_between(lesser, value),
            // Only one observation of the last centroid is known to be the maximum.
            [_] if not_greater == self.stretches.len() => 1.0 - 0.5 / self.total,
            [only] => only.centre() / self.total,
            [first, .., last] => first.start.midpoint(last.end()) / self.total,
        }
    }

    /// The same, for a value that lies below the mean at `next` and above the one before.
    fn cdf_between(&self, next: usize, value: f64) -> f64 {
        let (left, right) = match self.around(next) {
            (Some(left), Some(right)) => (left, right),
            (None, Some(_)) => return 0.0,
            (Some(_), None) => return 1.0,
            (None, None) => return f64::NAN,
        };
        let low = left.centre() + left.margin();
        let high = right.centre() - right.margin();
        let rank = low + (high - low) * (value - left.mean) / (right.mean - left.mean);
        // The differences of huge values can overflow.
        rank.min(high) / self.total
    }

    /// The mean of the observations between two quantiles.
    pub fn trimmed_mean(&self, low: f64, high: f64) -> f64 {
        let low = (self.total * low).floor();
        let high = (self.total * high).ceil();
        let mut sum = 0.0;
        let mut count = 0.0;
        for stretch in self.stretches.iter().take_while(|it| it.start < high) {
            let below_low = (low - stretch.start).clamp(0.0, stretch.weight);
            let kept = (stretch.weight - below_low).min(high - stretch.start);
            sum += stretch.mean * kept;
            count += kept;
        }
        sum / count
    }
}
