//! Ranges of indexes, and counts, as the collections take them.

use std::ops::Range;

use crate::command::prelude::*;

/// Converts the inclusive indexes of LRANGE or ZRANGE to a range within `0..len`. A negative index
/// counts from the end.
pub fn index_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    let from_start = |index: i64| if index < 0 { index + len as i64 } else { index };
    let end = from_start(stop).saturating_add(1).clamp(0, len as i64) as usize;
    (from_start(start).max(0) as usize).min(end)..end
}

/// Takes an integer of at least `least`. Any other word fails with the text `error`.
pub fn next_count(args: &mut Args, least: i64, error: &'static str) -> Outcome<usize> {
    Ok(args.next_in(least..=i64::MAX).or_error(error)? as usize)
}

pub fn next_key_count(args: &mut Args) -> Outcome<usize> {
    next_count(args, 1, "numkeys should be greater than 0")
}

/// The optional count that ends a pop.
#[inline]
pub fn pop_count(args: &mut Args) -> Outcome<Option<usize>> {
    match args.remaining() {
        0 => Ok(None),
        1 => next_count(args, 0, "value is out of range, must be positive").map(Some),
        _ => Err(Error::Syntax),
    }
}

/// Takes the operand of LIMIT in a command that counts members. Zero gives `usize::MAX`.
pub fn next_limit(args: &mut Args) -> Outcome<usize> {
    let limit = next_count(args, 0, "LIMIT can't be negative")?;
    Ok(if limit == 0 { usize::MAX } else { limit })
}

/// Parses the options of a command that counts members and has only LIMIT, such as SINTERCARD.
pub fn counting_limit(args: &mut Args) -> Outcome<usize> {
    let mut limit = usize::MAX;
    while args.eat("LIMIT") {
        limit = next_limit(args)?;
    }
    args.finish()?;
    Ok(limit)
}
