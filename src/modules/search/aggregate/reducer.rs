//! The functions of REDUCE.

use foldhash::fast::RandomState;
use indexmap::IndexSet;
use rand::RngExt;
use rand::rngs::SmallRng;

use super::plan::{Name, property, unknown_argument};
use super::sketch::Sketch;
use super::sort::compare;
use crate::command::Keyword;
use crate::command::prelude::*;
use crate::modules::search::arguments::{Operands, UNCONVERTIBLE, bad_arguments};
use crate::modules::search::expression::Value;

const MAX_SAMPLE: usize = 1000;

/// A function, with what it has gathered from one group's rows. Each group starts with a copy of
/// the empty one that was parsed.
#[derive(Clone)]
pub enum Reducer {
    Count(u64),
    Sum(f64),
    /// As in RediSearch, a row without a number counts as 0.
    Average {
        sum: f64,
        rows: u64,
    },
    Min(Option<f64>),
    Max(Option<f64>),
    /// Welford's running mean, and the sum of the squared differences from it.
    Deviation {
        count: f64,
        mean: f64,
        squares: f64,
    },
    Quantile {
        share: f64,
        numbers: Vec<f64>,
    },
    CountDistinct(Box<IndexSet<Value, RandomState>>),
    ToList(Box<IndexSet<Value, RandomState>>),
    First(Option<Value>),
    FirstBy {
        is_descending: bool,
        best: Option<Box<(Value, Option<Value>)>>,
    },
    Sample {
        size: usize,
        seen: usize,
        values: Vec<Value>,
    },
    Estimate(Sketch),
    Hll(Sketch),
    HllSum(Option<Sketch>),
}

impl Reducer {
    /// Reads a function's operands. Returns it with the names of the properties that it reads.
    pub fn parse(function: &[u8], operands: &[&[u8]]) -> Outcome<(Self, Vec<Name>)> {
        let words = [&[function], operands].concat();
        let mut args = Args::new(&words, None);
        let take_input = |args: &mut Args| {
            let missing = || Error::quoting("Missing arguments for {}", &[function]);
            args.optional().map(property).ok_or_else(missing)
        };
        let name = Keyword::new(function);
        let Some(mut reducer) = Self::named(&name) else {
            return Err(Error::quoting("No such reducer: {}", &[function]));
        };
        if let Self::Count(_) = reducer {
            let error = Error::Coded("Count accepts 0 values only");
            return operands
                .is_empty()
                .then_some((reducer, Vec::new()))
                .ok_or(error);
        }
        let mut inputs = vec![take_input(&mut args)?];
        match &mut reducer {
            Self::Quantile { share, .. } => *share = take_share(&mut args)?,
            Self::Sample { size, .. } => {
                *size = args.count_operand("<sample size>")?;
                if *size > MAX_SAMPLE {
                    return Err(Error::Coded("Sample size too large"));
                }
            }
            Self::First(_) if args.eat("BY") => {
                inputs.push(take_input(&mut args)?);
                let is_descending = !args.eat("ASC") && args.eat("DESC");
                reducer = Self::FirstBy {
                    is_descending,
                    best: None,
                };
            }
            Self::First(_) => {}
            // RediSearch lets the other functions have operands that they do not use.
            _ => _ = args.rest(),
        }
        let position = operands.len() - args.remaining();
        match args.optional() {
            Some(word) => Err(unknown_argument(word, position, function)),
            None => Ok((reducer, inputs)),
        }
    }

    fn named(name: &[u8]) -> Option<Self> {
        Some(match name {
            b"COUNT" => Self::Count(0),
            b"SUM" => Self::Sum(0.0),
            b"AVG" => Self::Average { sum: 0.0, rows: 0 },
            b"MIN" => Self::Min(None),
            b"MAX" => Self::Max(None),
            b"STDDEV" => Self::Deviation {
                count: 0.0,
                mean: 0.0,
                squares: 0.0,
            },
            b"QUANTILE" => Self::Quantile {
                share: 0.0,
                numbers: Vec::new(),
            },
            b"COUNT_DISTINCT" => Self::CountDistinct(Box::default()),
            b"TOLIST" => Self::ToList(Box::default()),
            b"FIRST_VALUE" => Self::First(None),
            b"RANDOM_SAMPLE" => Self::Sample {
                size: 0,
                seen: 0,
                values: Vec::new(),
            },
            b"COUNT_DISTINCTISH" => Self::Estimate(Sketch::default()),
            b"HLL" => Self::Hll(Sketch::default()),
            b"HLL_SUM" => Self::HllSum(None),
            _ => return None,
        })
    }

    /// The memory of a reducer that has seen no row.
    pub fn initial_bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::CountDistinct(set) | Self::ToList(set) => size_of_val(&**set),
                Self::Estimate(_) | Self::Hll(_) | Self::HllSum(_) => Sketch::BYTES,
                Self::FirstBy { .. } => 2 * size_of::<Value>(),
                _ => 0,
            }
    }

    /// Takes in one row's `value`, and what it is sorted `by` for FIRST_VALUE. Returns about how
    /// many more bytes the reducer now holds.
    #[inline]
    pub fn add(&mut self, value: Option<&Value>, by: Option<&Value>, rng: &mut SmallRng) -> usize {
        let number = || value.and_then(Value::to_number);
        match self {
            Self::Count(rows) => *rows += 1,
            Self::Sum(sum) => *sum += number().unwrap_or(0.0),
            Self::Average { sum, rows } => {
                *sum += number().unwrap_or(0.0);
                *rows += 1;
            }
            Self::Min(least) => *least = number().into_iter().chain(*least).reduce(f64::min),
            Self::Max(most) => *most = number().into_iter().chain(*most).reduce(f64::max),
            Self::Deviation {
                count,
                mean,
                squares,
            } => {
                if let Some(number) = number() {
                    let from_old_mean = number - *mean;
                    *count += 1.0;
                    *mean += from_old_mean / *count;
                    *squares += from_old_mean * (number - *mean);
                }
            }
            Self::Quantile { numbers, .. } => {
                numbers.extend(number());
                return size_of::<f64>();
            }
            Self::First(first) if first.is_none() => {
                return first
                    .insert(value.cloned().unwrap_or_default())
                    .heap_bytes();
            }
            Self::FirstBy {
                is_descending,
                best,
            } => {
                let by = by.filter(|by| !by.is_null());
                let is_better =
                    |old: &Option<Value>| compare(by, old.as_ref(), *is_descending).is_lt();
                if best.as_ref().is_none_or(|best| is_better(&best.1)) {
                    let bytes = |(value, by): &(Value, Option<Value>)| {
                        value.heap_bytes() + by.as_ref().map_or(0, Value::heap_bytes)
                    };
                    let best = best.get_or_insert_default();
                    let old_bytes = bytes(best);
                    **best = (value.cloned().unwrap_or_default(), by.cloned());
                    return bytes(best).saturating_sub(old_bytes);
                }
            }
            _ => return value.map_or(0, |value| self.collect(value, rng)),
        }
        0
    }

    /// Does [`add`](Self::add) for the functions that skip rows without a value.
    fn collect(&mut self, value: &Value, rng: &mut SmallRng) -> usize {
        let is_kept = match self {
            Self::CountDistinct(_) | Self::Estimate(_) | Self::Hll(_) if value.is_null() => false,
            Self::CountDistinct(set) | Self::ToList(set) => {
                !set.contains(value) && set.insert(value.clone())
            }
            Self::Estimate(sketch) | Self::Hll(sketch) => {
                sketch.add(value);
                false
            }
            Self::HllSum(sum) => {
                if let Some(sketch) = value.as_bytes().and_then(Sketch::decode) {
                    sum.get_or_insert_default().merge(&sketch);
                }
                false
            }
            // Reservoir sampling: the nth value replaces a random one with a chance of size / n.
            Self::Sample { size, seen, values } => {
                *seen += 1;
                if values.len() < *size {
                    values.push(value.clone());
                    true
                } else {
                    let replaced = values.get_mut(rng.random_range(0..*seen));
                    replaced.map(|old| old.clone_from(value)).is_some()
                }
            }
            _ => false,
        };
        // A set also has a hash and an index for each value.
        if is_kept {
            size_of::<(Value, u64, usize)>() + value.heap_bytes()
        } else {
            0
        }
    }

    /// The result, for which the reducer may give up what it has gathered.
    pub fn finish(&mut self) -> Value {
        match self {
            Self::Count(rows) => (*rows as f64).into(),
            Self::Sum(sum) => (*sum).into(),
            Self::Average { sum, rows } => (*sum / *rows as f64).into(),
            Self::Min(number) | Self::Max(number) => number.unwrap_or(0.0).into(),
            Self::Deviation { count, squares, .. } => {
                (*squares / (*count - 1.0).max(1.0)).sqrt().into()
            }
            Self::Quantile { numbers, .. } if numbers.is_empty() => 0.0.into(),
            Self::Quantile { share, numbers } => {
                let rank = (*share * numbers.len() as f64).ceil() as usize;
                (*numbers
                    .select_nth_unstable_by(rank.max(1) - 1, f64::total_cmp)
                    .1)
                    .into()
            }
            Self::CountDistinct(set) => (set.len() as f64).into(),
            Self::ToList(set) => Value::Array(set.drain(..).collect()),
            Self::First(first) => first.take().unwrap_or_default(),
            Self::FirstBy { best, .. } => best.take().map_or(Value::Null, |best| best.0),
            Self::Sample { values, .. } => Value::Array(values.drain(..).collect()),
            Self::Estimate(sketch) => sketch.estimate().into(),
            Self::Hll(sketch) => Value::string(&sketch.encode()),
            Self::HllSum(sum) => sum.as_ref().map_or(0.0, Sketch::estimate).into(),
        }
    }
}

/// Takes QUANTILE's share, and its resolution, for which an exact answer has no use.
fn take_share(args: &mut Args) -> Outcome<f64> {
    let share = args
        .next_f64()
        .map_err(|_| bad_arguments("QUANTILE", UNCONVERTIBLE))?;
    if !(0.0..=1.0).contains(&share) {
        return Err(Error::Coded("Percentage must be between 0.0 and 1.0"));
    }
    if !args.is_done() && !(1..=MAX_SAMPLE).contains(&args.count_operand("<resolution>")?) {
        return Err(Error::Coded("Invalid resolution"));
    }
    Ok(share)
}
