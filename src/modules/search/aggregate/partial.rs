//! A reducer in a cluster: what a shard sends of it, and how the coordinator merges that.

use rand::RngExt;
use rand::rngs::SmallRng;

use super::reducer::Reducer;
use super::sketch::Sketch;
use crate::modules::search::expression::Value;

impl Reducer {
    /// What has been gathered from one shard's rows.
    pub fn partial(&mut self) -> Value {
        let numbers = |numbers: &[f64]| numbers.iter().copied().map(Value::from).collect();
        let encoded = |sketch: &Sketch| Value::string(&sketch.encode());
        Value::Array(match self {
            Self::Count(rows) => numbers(&[*rows as f64]),
            Self::Sum(sum) => numbers(&[*sum]),
            Self::Average { sum, rows } => numbers(&[*sum, *rows as f64]),
            Self::Min(number) | Self::Max(number) => numbers(number.as_slice()),
            Self::Deviation {
                count,
                mean,
                squares,
            } => numbers(&[*count, *mean, *squares]),
            Self::Quantile { numbers: all, .. } => numbers(all),
            Self::CountDistinct(set) | Self::ToList(set) => set.drain(..).collect(),
            Self::First(first) => first.take().into_iter().collect(),
            Self::FirstBy { best, .. } => {
                let best = best.take().into_iter();
                best.flat_map(|it| [it.0, it.1.unwrap_or_default()])
                    .collect()
            }
            Self::Sample { seen, values, .. } => {
                let seen = Value::from(*seen as f64);
                [seen].into_iter().chain(values.drain(..)).collect()
            }
            Self::Estimate(sketch) | Self::Hll(sketch) => [encoded(sketch)].into(),
            Self::HllSum(sum) => sum.iter().map(encoded).collect(),
        })
    }

    /// Takes in a shard's [`partial`](Self::partial). Returns about how many more bytes that holds.
    pub fn merge(&mut self, partial: &[Value], rng: &mut SmallRng) -> usize {
        let number = |nth: usize| partial.get(nth).and_then(Value::to_number).unwrap_or(0.0);
        match self {
            Self::Count(rows) => *rows += number(0) as u64,
            Self::Average { sum, rows } => {
                *sum += number(0);
                *rows += number(1) as u64;
            }
            Self::Deviation { .. } if number(0) == 0.0 => {}
            // Chan's formula for the union of two samples.
            Self::Deviation {
                count,
                mean,
                squares,
            } => {
                let distance = number(1) - *mean;
                let share = number(0) / (*count + number(0));
                *squares += number(2) + distance * distance * *count * share;
                *mean += distance * share;
                *count += number(0);
            }
            Self::FirstBy { .. } => return self.add(partial.first(), partial.get(1), rng),
            Self::Sample { size, seen, values } => {
                let theirs = partial.get(1..).unwrap_or_default().to_vec();
                let samples = [
                    (std::mem::take(values), *seen),
                    (theirs, number(0) as usize),
                ];
                *values = sample_of_both(samples, *size, rng);
                *seen += number(0) as usize;
            }
            Self::Estimate(sketch) | Self::Hll(sketch) => {
                let theirs = partial
                    .first()
                    .and_then(|it| Sketch::decode(it.as_bytes()?));
                sketch.merge(&theirs.unwrap_or_default());
            }
            // The others' partial results are values like any row's.
            _ => return partial.iter().map(|it| self.add(Some(it), None, rng)).sum(),
        }
        0
    }
}

/// Merges two fair samples, each with the number of values that it was drawn from, into a fair one.
fn sample_of_both(
    mut samples: [(Vec<Value>, usize); 2],
    size: usize,
    rng: &mut SmallRng,
) -> Vec<Value> {
    let mut merged = Vec::new();
    while merged.len() < size && samples[0].1 + samples[1].1 > 0 {
        let is_second = rng.random_range(0..samples[0].1 + samples[1].1) >= samples[0].1;
        let (values, undrawn) = &mut samples[usize::from(is_second)];
        if values.is_empty() {
            break;
        }
        *undrawn -= 1;
        merged.push(values.swap_remove(rng.random_range(0..values.len())));
    }
    merged
}
