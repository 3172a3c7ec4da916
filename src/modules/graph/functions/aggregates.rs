//! Functions of a whole group of rows. None of them is shown a null.

use std::cmp::Ordering;

use super::Signature;
use super::accepts::*;
use crate::modules::graph::budget::Held;
use crate::modules::graph::error::{Error, Result, fail};
use crate::modules::graph::value::{Types, Value};

pub struct Aggregator {
    pub name: &'static str,
    pub signature: Signature,
    start: fn() -> Accumulator,
}

#[rustfmt::skip]
const AGGREGATORS: &[Aggregator] = &[
    Aggregator::new("count", &[ANY], INTEGER_ONLY, || Accumulator::Count(0)),
    Aggregator::new("collect", &[ANY], Types::LIST, || Accumulator::Collect(Vec::new())),
    Aggregator::new("min", &[ANY], ANY, || Accumulator::Extreme(Ordering::Less, Value::Null)),
    Aggregator::new("max", &[ANY], ANY, || Accumulator::Extreme(Ordering::Greater, Value::Null)),
    Aggregator::new("sum", &[NUMBER], FLOAT, || Accumulator::Sum(0.0)),
    Aggregator::new("avg", &[NUMBER], FLOAT, || Accumulator::Mean { count: 0.0, sum: 0.0, scaled_sum: 0.0 }),
    Aggregator::new("stDev", &[NUMBER], FLOAT, || Accumulator::numbers(|it, _| Some(deviation(it, 1)))),
    Aggregator::new("stDevP", &[NUMBER], FLOAT, || Accumulator::numbers(|it, _| Some(deviation(it, 0)))),
    Aggregator::new("percentileDisc", &[NUMBER, NUMBER], FLOAT, || Accumulator::numbers(nearest_percentile)),
    Aggregator::new("percentileCont", &[NUMBER, NUMBER], FLOAT, || Accumulator::numbers(interpolated_percentile)),
];

impl Aggregator {
    pub const COUNT: &Self = &AGGREGATORS[0];

    const fn new(
        name: &'static str,
        parameters: &'static [Types],
        returns: Types,
        start: fn() -> Accumulator,
    ) -> Self {
        Self {
            name,
            signature: Signature::new(parameters, returns),
            start,
        }
    }

    pub fn all() -> impl Iterator<Item = &'static Self> {
        AGGREGATORS.iter()
    }

    pub fn named(name: &str) -> Option<&'static Self> {
        Self::all().find(|it| it.name.eq_ignore_ascii_case(name))
    }

    pub fn start(&self) -> Accumulator {
        (self.start)()
    }
}

/// What is kept of one group.
pub enum Accumulator {
    Count(i64),
    Collect(Vec<Value>),
    /// The side on which a value must lie to replace the one so far.
    Extreme(Ordering, Value),
    Sum(f64),
    /// The scaled sum stands in if the true one overflows.
    Mean {
        count: f64,
        sum: f64,
        scaled_sum: f64,
    },
    Numbers(Box<Numbers>),
}

pub struct Numbers {
    all: Vec<f64>,
    /// The second argument of a percentile.
    fraction: f64,
    finish: fn(&mut [f64], f64) -> Option<f64>,
}

/// A power of two, so that scaling by it is exact.
const SCALE: f64 = (1_u64 << 62) as f64;

impl Accumulator {
    fn numbers(finish: fn(&mut [f64], f64) -> Option<f64>) -> Self {
        Self::Numbers(Box::new(Numbers {
            all: Vec::new(),
            fraction: 0.0,
            finish,
        }))
    }

    #[inline]
    pub fn add(&mut self, value: &Value, fraction: Option<&Value>, held: &mut Held) -> Result {
        let number = |value: &Value| {
            value
                .as_float()
                .ok_or_else(|| Error::mismatch(NUMBER, value))
        };
        match self {
            Self::Count(count) => *count += 1,
            Self::Collect(items) => {
                held.add(size_of::<Value>() + value.bytes())?;
                items.push(value.clone());
            }
            Self::Extreme(side, best) => {
                if best.is_null() || value.order(best) == *side {
                    *best = value.clone();
                }
            }
            Self::Sum(sum) => *sum += number(value)?,
            Self::Mean {
                count,
                sum,
                scaled_sum,
            } => {
                *count += 1.0;
                *sum += number(value)?;
                *scaled_sum += number(value)? / SCALE;
            }
            Self::Numbers(numbers) => {
                held.add(size_of::<f64>())?;
                numbers.all.push(number(value)?);
                numbers.fraction = fraction.map_or(Ok(0.0), number)?;
                if !(0.0..=1.0).contains(&numbers.fraction) {
                    fail!(
                        "Invalid input - '{:.6}' is not a valid argument, must be a number in the range 0.0 to 1.0",
                        numbers.fraction
                    );
                }
            }
        }
        Ok(())
    }

    pub fn finish(self) -> Value {
        match self {
            Self::Count(count) => count.into(),
            Self::Collect(items) => Value::list(items),
            Self::Extreme(_, best) => best,
            Self::Sum(sum) => sum.into(),
            Self::Mean { count: 0.0, .. } => Value::Null,
            Self::Mean { count, sum, .. } if sum.is_finite() => (sum / count).into(),
            Self::Mean {
                count, scaled_sum, ..
            } => (scaled_sum / count * SCALE).into(),
            Self::Numbers(mut numbers) => {
                (numbers.finish)(&mut numbers.all, numbers.fraction).into()
            }
        }
    }
}

/// A sample has one degree of freedom `lost`, and a population none.
fn deviation(numbers: &[f64], lost: usize) -> f64 {
    if numbers.len() <= lost {
        return 0.0;
    }
    let mean = numbers.iter().sum::<f64>() / numbers.len() as f64;
    let squares: f64 = numbers.iter().map(|it| (it - mean).powi(2)).sum();
    (squares / (numbers.len() - lost) as f64).sqrt()
}

fn nearest_percentile(numbers: &mut [f64], fraction: f64) -> Option<f64> {
    numbers.sort_unstable_by(f64::total_cmp);
    let rank = (fraction * numbers.len() as f64).ceil() as usize;
    numbers.get(rank.saturating_sub(1)).copied()
}

fn interpolated_percentile(numbers: &mut [f64], fraction: f64) -> Option<f64> {
    numbers.sort_unstable_by(f64::total_cmp);
    let place = fraction * numbers.len().checked_sub(1)? as f64;
    let (below, above) = (numbers[place as usize], numbers[place.ceil() as usize]);
    Some(if below == above {
        below
    } else {
        below * (1.0 - place.fract()) + above * place.fract()
    })
}
