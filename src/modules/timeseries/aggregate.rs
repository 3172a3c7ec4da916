//! The aggregators, each of which reduces the samples of a bucket to one value.
//!
//! Queries, compaction rules and GROUPBY all use the same [`Accumulator`]. Its sums are made in the
//! real module's order of operations, so that results agree to the last digit, and so that a bucket
//! which is saved half full can be finished by either server.

use super::chunk::Summary;
use super::sample::{Direction, Sample, Timestamp};
use crate::config::syntax::choices;

choices! {
    pub enum Aggregator {
        Min = "min",
        Max = "max",
        Sum = "sum",
        Avg = "avg",
        Count = "count",
        First = "first",
        Last = "last",
        Range = "range",
        StdP = "std.p",
        StdS = "std.s",
        VarP = "var.p",
        VarS = "var.s",
        Twa = "twa",
        CountNan = "countnan",
        CountAll = "countall",
    }
}

impl Aggregator {
    pub fn upper_case(self) -> String {
        self.to_string().to_ascii_uppercase()
    }

    pub fn is_count(self) -> bool {
        matches!(self, Self::Count | Self::CountNan | Self::CountAll)
    }

    /// Whether it can reduce values that have no order in time, as GROUPBY's are.
    pub fn is_reducer(self) -> bool {
        !matches!(self, Self::First | Self::Last | Self::Twa)
    }

    /// The aggregator that gives this one's result from samples that come in `direction`.
    pub fn fed(self, direction: Direction) -> Self {
        match (self, direction) {
            (Self::First, Direction::Reverse) => Self::Last,
            (Self::Last, Direction::Reverse) => Self::First,
            _ => self,
        }
    }
}

/// One end of a bucket, and the nearest sample outside it. The time-weighted average draws a line from
/// that sample to the nearest one inside, and counts the part of it that lies in the bucket.
#[derive(Clone, Copy, Debug, Default)]
pub struct Edge {
    pub timestamp: Timestamp,
    pub neighbour: Option<Sample>,
}

/// An aggregator's state part of the way through a bucket. Each uses only some of the fields.
#[derive(Clone, Copy, Debug)]
pub struct Accumulator {
    pub aggregator: Aggregator,
    /// How many samples have counted. NaN counts only for `countnan` and `countall`.
    pub count: u64,
    /// The sum of the values or, for `twa`, the area under them.
    pub sum: f64,
    pub sum_of_squares: f64,
    /// The sum for `avg` has overflowed, so the field holds the mean instead.
    pub sum_is_mean: bool,
    pub min: f64,
    pub max: f64,
    /// The sample that `first` or `last` has picked, or the latest for `twa`.
    pub picked: Sample,
    /// The edge at which the samples begin.
    pub entry: Edge,
    /// Where the area begins.
    pub area_start: Timestamp,
}

impl Accumulator {
    pub fn new(aggregator: Aggregator, entry: Edge) -> Self {
        Self {
            aggregator,
            count: 0,
            sum: 0.0,
            sum_of_squares: 0.0,
            sum_is_mean: false,
            min: f64::INFINITY,
            max: f64::NEG_INFINITY,
            picked: Sample::default(),
            entry,
            area_start: 0,
        }
    }

    /// Takes the next sample of the bucket.
    #[inline]
    pub fn add(&mut self, sample: Sample) {
        self.add_all(&[sample], true);
    }

    /// Takes the next samples. Knowing that none is NaN saves a pass over them.
    #[inline]
    pub fn add_all(&mut self, samples: &[Sample], may_have_nan: bool) {
        use Aggregator::*;
        let mut numbers = samples.iter().filter(|sample| !sample.value.is_nan());
        let before = self.count;
        let nans = match may_have_nan {
            true => samples.iter().filter(|it| it.value.is_nan()).count(),
            false => 0,
        };
        let counted = self.counted(samples.len() - nans, nans);
        match self.aggregator {
            Count | CountNan | CountAll => {}
            Min => self.min = least(self.min, samples),
            Max => self.max = greatest(self.max, samples),
            Range => {
                self.min = least(self.min, samples);
                self.max = greatest(self.max, samples);
            }
            Sum => self.sum = numbers.fold(self.sum, |sum, it| sum + it.value),
            Avg => {
                for (sample, count) in numbers.zip(before + 1..) {
                    self.add_to_mean(sample.value, count);
                }
            }
            StdP | StdS | VarP | VarS => {
                for sample in numbers {
                    self.sum += sample.value;
                    self.sum_of_squares += sample.value * sample.value;
                }
            }
            First if before > 0 => {}
            First => self.picked = *numbers.next().unwrap_or(&self.picked),
            Last => self.picked = *numbers.next_back().unwrap_or(&self.picked),
            Twa => {
                for (&sample, index) in numbers.zip(before..) {
                    if index == 0 {
                        self.begin_area(sample);
                    }
                    self.sum += trapezoid(self.picked, sample);
                    self.picked = sample;
                }
            }
        }
        self.count += counted;
    }

    /// The state after a whole chunk, if its summary is enough to tell that exactly.
    pub fn with_chunk(mut self, summary: &Summary) -> Option<Self> {
        use Aggregator::*;
        match self.aggregator {
            Count | CountNan | CountAll => {}
            Min | Max | Range => {
                let extremes = [summary.min, summary.max].map(|it| [Sample::new(0, it)]);
                self.min = least(self.min, &extremes[0]);
                self.max = greatest(self.max, &extremes[1]);
            }
            Sum | Avg if !self.sum_is_mean => self.sum = summary.added_to(self.sum)?,
            First if self.count > 0 => {}
            _ => return None,
        }
        self.count += self.counted(summary.numbers as usize, summary.nans as usize);
        Some(self)
    }

    fn counted(&self, numbers: usize, nans: usize) -> u64 {
        match self.aggregator {
            Aggregator::CountNan => nans as u64,
            Aggregator::CountAll => (numbers + nans) as u64,
            _ => numbers as u64,
        }
    }

    /// Takes the `count`th value for `avg`.
    #[inline]
    fn add_to_mean(&mut self, value: f64, count: u64) {
        let sum = self.sum + value;
        let has_infinity = || !self.sum.is_finite() || !value.is_finite();
        if sum.is_finite() && !self.sum_is_mean || has_infinity() {
            self.sum = sum;
            return;
        }
        let count = count as f64;
        let mean = self.sum / if self.sum_is_mean { 1.0 } else { count - 1.0 };
        self.sum = mean + (value / count - mean / count);
        self.sum_is_mean = true;
    }

    fn begin_area(&mut self, first: Sample) {
        let edge = self.entry.timestamp;
        self.picked = match self.entry.neighbour {
            Some(outside) => Sample::new(edge, outside.interpolate(first, edge)),
            None => first,
        };
        self.area_start = self.picked.timestamp;
    }

    /// The bucket's value, or `None` if no sample has counted. `exit` is the edge after the samples.
    #[inline]
    pub fn finish(&self, exit: Edge) -> Option<f64> {
        use Aggregator::*;
        let count = self.count as f64;
        (self.count > 0).then(|| match self.aggregator {
            Count | CountNan | CountAll => count,
            Min => self.min,
            Max => self.max,
            Range => self.max - self.min,
            Sum => self.sum,
            Avg if self.sum_is_mean => self.sum,
            Avg => self.sum / count,
            First | Last => self.picked.value,
            VarP => self.variance(),
            StdP => self.variance().sqrt(),
            VarS | StdS if self.count == 1 => 0.0,
            VarS => self.variance() * count / (count - 1.0),
            StdS => (self.variance() * count / (count - 1.0)).sqrt(),
            Twa => self.time_weighted_average(exit),
        })
    }

    fn variance(&self) -> f64 {
        let count = self.count as f64;
        let mean = self.sum / count;
        (self.sum_of_squares - 2.0 * self.sum * self.sum / count + mean * mean * count) / count
    }

    fn time_weighted_average(&self, exit: Edge) -> f64 {
        let last = self.picked;
        let end = match exit.neighbour {
            Some(outside) => Sample::new(exit.timestamp, last.interpolate(outside, exit.timestamp)),
            None => last,
        };
        match end.timestamp.abs_diff(self.area_start) {
            0 => last.value,
            width => (self.sum + trapezoid(last, end)) / width as f64,
        }
    }
}

/// The value that EMPTY reports for a bucket in which no sample counts.
pub fn value_of_empty(aggregator: Aggregator, start: Edge, end: Edge) -> f64 {
    match (aggregator, start.neighbour, end.neighbour) {
        _ if aggregator.is_count() => 0.0,
        (Aggregator::Sum, ..) => 0.0,
        (Aggregator::Last, Some(earlier), _) => earlier.value,
        (Aggregator::Twa, Some(earlier), Some(later)) => {
            let at = |edge: Edge| earlier.interpolate(later, edge.timestamp);
            (at(start) + at(end)) / 2.0
        }
        _ => f64::NAN,
    }
}

/// The area under the line between two samples, which may be in either order.
fn trapezoid(one: Sample, other: Sample) -> f64 {
    match one.timestamp.abs_diff(other.timestamp) {
        0 => 0.0,
        width => (one.value + other.value) * width as f64 / 2.0,
    }
}

#[inline]
fn least(so_far: f64, samples: &[Sample]) -> f64 {
    extreme(so_far, samples, |min, it| if it < min { it } else { min })
}

#[inline]
fn greatest(so_far: f64, samples: &[Sample]) -> f64 {
    extreme(so_far, samples, |max, it| if it > max { it } else { max })
}

/// Folds the values in four lanes, so that no comparison waits for the one before. `pick` is a bare
/// comparison because that is one instruction, unlike `f64::max`, and passes over NaN just the same.
#[inline]
fn extreme(so_far: f64, samples: &[Sample], pick: impl Fn(f64, f64) -> f64) -> f64 {
    let (groups, rest) = samples.as_chunks::<4>();
    let mut lanes = [so_far; 4];
    for group in groups {
        lanes = std::array::from_fn(|lane| pick(lanes[lane], group[lane].value));
    }
    let so_far = lanes.into_iter().fold(so_far, &pick);
    rest.iter().map(|it| it.value).fold(so_far, pick)
}
