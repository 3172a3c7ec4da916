//! Centroids, and how a list of them is made shorter.

use std::f64::consts::PI;

/// How many comparisons the quicksort may make. This covers its worst case up to a compression of 230.
const QUICKSORT_BUDGET: usize = 1 << 20;

/// Stands for `weight` neighbouring observations. The mean is finite, and the weight is at least 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Centroid {
    pub mean: f64,
    pub weight: u64,
}

impl Centroid {
    pub fn single(value: f64) -> Self {
        Self {
            mean: value,
            weight: 1,
        }
    }

    /// Takes in a centroid whose mean is no less.
    fn absorb(&mut self, next: Self) {
        self.weight += next.weight;
        let (added, weight) = (next.weight as f64, self.weight as f64);
        let step = (next.mean - self.mean) * added / weight;
        let mean = match step.is_finite() {
            true => self.mean + step,
            false => self.mean * (1.0 - added / weight) + next.mean * (added / weight),
        };
        self.mean = mean.clamp(self.mean, next.mean);
    }
}

/// Sorts the centroids, whose weights come to `total`, and joins neighbours.
///
/// A centroid at the quantile q may have a weight in proportion to q (1 - q). So those in the tails
/// stay small, and the first and the last never grow at all.
pub fn compress(centroids: &mut Vec<Centroid>, total: u64, compression: u32) {
    sort(centroids, &mut { QUICKSORT_BUDGET });
    let total = total as f64;
    let scale = f64::from(compression) / (2.0 * PI * total * total.ln());
    let room_at = |rank: f64| rank / total * (1.0 - rank / total);
    let mut below = 0.0;
    centroids.dedup_by(|next, current| {
        let joined = current.weight as f64 + next.weight as f64;
        let fits = joined * scale <= room_at(below).min(room_at(below + joined));
        match fits {
            true => current.absorb(*next),
            false => below += current.weight as f64,
        }
        fits
    });
}

/// Sorts by mean. The order of equal means decides which centroids are joined, so this is the
/// quicksort that leaves them as RedisBloom does: Lomuto's, around the middle element. That can take
/// quadratic time, so what is left when the budget runs out goes to the standard sort.
fn sort(mut centroids: &mut [Centroid], budget: &mut usize) {
    while centroids.len() > 2 && *budget >= centroids.len() {
        *budget -= centroids.len();
        let pivot = partition(centroids);
        let (lesser, rest) = centroids.split_at_mut(pivot);
        sort(lesser, budget);
        centroids = &mut rest[1..];
    }
    centroids.sort_by(|a, b| a.mean.partial_cmp(&b.mean).expect("a mean is finite"));
}

/// Puts the middle element after all the lesser ones, and returns its new position.
fn partition(centroids: &mut [Centroid]) -> usize {
    let last = centroids.len() - 1;
    centroids.swap(last / 2, last);
    let pivot = centroids[last].mean;
    let mut lesser = 0;
    for position in 0..last {
        if centroids[position].mean < pivot {
            centroids.swap(lesser, position);
            lesser += 1;
        }
    }
    centroids.swap(lesser, last);
    lesser
}
