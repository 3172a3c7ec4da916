//! A compaction rule in an RDB file.
//!
//! It is the destination's key, the duration, the alignment (since version 6), the aggregator, the
//! start of the open bucket, whether a sample in that bucket has counted (since version 9), and then
//! the aggregator's state:
//!
//! | Aggregator | State |
//! |---|---|
//! | `sum`, `last` and the counts | The value, and in versions 3 to 6 a flag that is not needed |
//! | `first` | The value, and since version 3 whether there is none |
//! | `avg` | The sum, the count as a double, and since version 4 whether the sum is the mean |
//! | `min`, `max`, `range` | The greatest, the least, and before version 6 a string that is not needed |
//! | `std.*`, `var.*` | The sum, the sum of squares and the count |
//! | `twa` | The area; the last sample; the bucket's two edges; the area's two edges; whether no sample came before the bucket; the count; whether the samples come in reverse |

use super::super::aggregate::Aggregator::{self, *};
use super::super::aggregate::{Accumulator, Edge};
use super::super::grid::Grid;
use super::super::rule::Rule;
use super::super::sample::{Sample, Timestamp};
use super::{OUT_OF_RANGE, code_of, load_choice, load_timestamp};
use crate::keyspace::values::{BadEncoding, Decoder, Encoder};

/// Each at the index that stands for it in a file.
const AGGREGATORS: [Option<Aggregator>; 16] = [
    None,
    Some(Min),
    Some(Max),
    Some(Sum),
    Some(Avg),
    Some(Count),
    Some(First),
    Some(Last),
    Some(Range),
    Some(StdP),
    Some(StdS),
    Some(VarP),
    Some(VarS),
    Some(Twa),
    Some(CountNan),
    Some(CountAll),
];

const NO_BUCKET: u64 = u64::MAX;

/// Version 8 has no flag for a bucket that holds only NaN, so the sum of no values is written as this.
/// No true sum is, since sums start from a positive zero, and adding to it gives the same results.
const SUM_OF_NONE: f64 = -0.0;

pub fn save(rule: &Rule, out: &mut dyn Encoder) {
    out.bytes(&rule.destination);
    out.unsigned(rule.grid.duration as u64);
    out.unsigned(rule.grid.alignment as u64);
    out.unsigned(code_of(Some(rule.aggregator()), &AGGREGATORS));
    out.unsigned(rule.open_bucket.map_or(NO_BUCKET, |it| it.from as u64));

    let state = &rule.accumulator;
    let is_empty = state.count == 0;
    match state.aggregator {
        Count | CountNan | CountAll => out.double(state.count as f64),
        Sum => out.double(if is_empty { SUM_OF_NONE } else { state.sum }),
        Last if is_empty => out.double(f64::NAN),
        Last => out.double(state.picked.value),
        First => {
            out.double(state.picked.value);
            out.unsigned(is_empty.into());
        }
        Avg => {
            out.double(state.sum);
            out.double(state.count as f64);
            out.unsigned(state.sum_is_mean.into());
        }
        Min | Max | Range => {
            out.double(state.max.max(f64::MIN));
            out.double(state.min.min(f64::MAX));
        }
        StdP | StdS | VarP | VarS => {
            out.double(state.sum);
            out.double(state.sum_of_squares);
            out.unsigned(state.count);
        }
        Twa => {
            let last = match is_empty {
                true => state.entry.neighbour.unwrap_or_default(),
                false => state.picked,
            };
            let edges = (rule.open_bucket).map_or([0; 2], |it| [it.from as u64, it.to as u64 + 1]);
            out.double(state.sum);
            out.unsigned(last.timestamp as u64);
            out.double(last.value);
            out.unsigned(edges[0]);
            out.unsigned(edges[1]);
            out.unsigned(state.area_start as u64);
            out.unsigned(last.timestamp as u64);
            out.unsigned(state.entry.neighbour.is_none().into());
            out.unsigned(state.count);
            out.unsigned(false.into());
        }
    }
}

pub fn load(input: &mut dyn Decoder, version: u16) -> Result<Rule, BadEncoding> {
    let destination = input.bytes()?;
    let duration = load_timestamp(input)?;
    let alignment = match version {
        6.. => load_timestamp(input)?,
        _ => 0,
    };
    if duration == 0 {
        return Err(OUT_OF_RANGE);
    }
    let grid = Grid {
        duration,
        alignment,
    };
    let aggregator = load_choice(input, &AGGREGATORS)?.ok_or(OUT_OF_RANGE)?;
    let mut rule = Rule::new(destination.into(), aggregator, grid);
    rule.open_bucket = match input.unsigned()? {
        NO_BUCKET => None,
        start => Some(grid.bucket(start.try_into().or(Err(OUT_OF_RANGE))?)),
    };
    let has_counted = version < 9 || input.unsigned()? != 0;
    let state = &mut rule.accumulator;
    load_state(state, input, version)?;
    // The real module's state for no samples is the same as for a sample of zero.
    let is_unused = rule.open_bucket.is_none() && state.sum == 0.0 && state.picked.value == 0.0;
    if !has_counted || is_unused && matches!(aggregator, Sum | Last) {
        *state = Accumulator::new(aggregator, state.entry);
    }
    // No bucket has more samples than milliseconds, and a count that is free to overflow would.
    if state.count > Timestamp::MAX as u64 {
        return Err(OUT_OF_RANGE);
    }
    Ok(rule)
}

/// Where the file has no count, any count above zero will do, since the aggregator does not use it.
fn load_state(
    state: &mut Accumulator,
    input: &mut dyn Decoder,
    version: u16,
) -> Result<(), BadEncoding> {
    match state.aggregator {
        Count | CountNan | CountAll | Sum | Last => {
            let value = input.double()?;
            if (3..7).contains(&version) {
                input.unsigned()?;
            }
            match state.aggregator {
                Sum if value.to_bits() == SUM_OF_NONE.to_bits() => {}
                Sum => (state.sum, state.count) = (value, 1),
                Last if value.is_nan() => {}
                Last => (state.picked.value, state.count) = (value, 1),
                _ => state.count = value as u64,
            }
        }
        First => {
            state.picked.value = input.double()?;
            state.count = (version < 3 || input.unsigned()? == 0).into();
        }
        Avg => {
            state.sum = input.double()?;
            state.count = input.double()? as u64;
            state.sum_is_mean = version >= 4 && input.unsigned()? != 0;
        }
        Min | Max | Range => {
            let max = input.double()?;
            let min = input.double()?;
            if version < 6 {
                input.bytes()?;
            }
            if max > f64::MIN || min < f64::MAX {
                (state.max, state.min, state.count) = (max, min, 1);
            }
        }
        StdP | StdS | VarP | VarS => {
            state.sum = input.double()?;
            state.sum_of_squares = input.double()?;
            state.count = input.unsigned()?;
        }
        Twa => {
            state.sum = input.double()?;
            state.picked = Sample::new(load_timestamp(input)?, input.double()?);
            let bucket_start = load_timestamp(input)?;
            let _bucket_end = input.unsigned()?;
            state.area_start = load_timestamp(input)?;
            let _area_end = input.unsigned()?;
            let has_neighbour = input.unsigned()? == 0;
            state.entry = Edge {
                timestamp: bucket_start,
                neighbour: has_neighbour.then_some(state.picked),
            };
            state.count = input.unsigned()?;
            let _is_reverse = input.unsigned()?;
        }
    }
    Ok(())
}
