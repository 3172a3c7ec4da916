//! Reading the series that a request names.

use std::collections::HashSet;

use super::super::rows::{self, Budget, Rows};
use super::super::sample::{Direction, Span, Timestamp};
use super::super::scan::Selection;
use super::super::series::Series;
use super::range::{Range, pending};
use super::{get as get_series, peek, reply, words, wrong_type};
use crate::command::Caller;
use crate::command::prelude::*;
use crate::keyspace::values::Boxed;
use crate::store::{Awaited, Wait};
use crate::text::parse_i64;

pub fn get(call: &mut Call) -> Outcome {
    if call.args.remaining() > 2 {
        return Err(call.args.wrong_arity());
    }
    let (series, db) = get_series(&mut call.db, call.args.next_bytes()?)?;
    let wants_latest = call.args.eat("LATEST");
    if !call.args.is_done() {
        return Err(Error::Other("TSDB: wrong 3rd argument"));
    }
    let sample = pending(db, series, wants_latest).or(series.samples.last());
    reply::sample(call.reply, sample);
    Ok(())
}

pub fn range(call: &mut Call, direction: Direction) -> Outcome {
    let (series, db) = get_series(&mut call.db, call.args.next_bytes()?)?;
    let range = Range::parse(&mut call.args, direction, 1)?;
    let rows = range.run(db, series, 0, &mut Budget::default())?;
    reply::rows(call.reply, &rows);
    Ok(())
}

pub fn nrange(call: &mut Call, direction: Direction) -> Outcome {
    let args = &mut call.args;
    let key_count = next_positive(args, "TSDB: numkeys must be a positive integer")?;
    if args.remaining() - 2 < key_count {
        return Err(args.wrong_arity());
    }
    let keys = args.take(key_count)?;
    if let Some(rest) = words::after({ *args }.rest(), "AGGREGATION")
        && let Some(list_count) = rest.iter().position(|word| parse_i64(word).is_some())
        && list_count != key_count
    {
        return Err(Error::Other(
            "TSDB: the number of AGGREGATION arguments must be equal to numkeys",
        ));
    }
    let range = Range::parse(args, direction, key_count)?;
    for key in keys {
        get_series(&mut call.db, key)?;
    }
    let mut budget = Budget::default();
    let mut seen = HashSet::new();
    let mut columns = Vec::new();
    for (index, key) in keys.iter().enumerate() {
        let rows = range.run(&call.db, peek(&call.db, key)?, index, &mut budget)?;
        // A short request could otherwise have a big series copied any number of times.
        if !seen.insert(key) {
            budget.spend(rows.len())?;
        }
        columns.push(rows);
    }
    let rows = rows::join(&columns, direction, range.query.count, &mut budget)?;
    reply::nested_rows(call.reply, &rows);
    Ok(())
}

fn next_positive(args: &mut Args, error: &'static str) -> Outcome<usize> {
    match parse_i64(args.optional().ok_or_else(|| args.wrong_arity())?) {
        Some(number @ 1..) => Ok(number as usize),
        _ => Err(Error::Other(error)),
    }
}

/// TS.READ's `BLOCK milliseconds min_count`.
#[derive(Clone, Copy)]
struct Block {
    /// With 0, there is no limit.
    millis: i64,
    min_count: usize,
}

fn parse_read_options(args: &mut Args) -> Outcome<(Option<Block>, usize)> {
    let mut block = None;
    let mut max_count = None;
    while let Some(option) = args.next_keyword() {
        match &*option {
            b"BLOCK" if block.is_none() && args.remaining() >= 2 => {
                let millis = words::timestamp(args.next_bytes()?).ok_or(Error::Other(
                    "TSDB: BLOCK milliseconds must be a non-negative integer",
                ))?;
                let min_count =
                    next_positive(args, "TSDB: BLOCK min_count must be a positive integer")?;
                block = Some(Block { millis, min_count });
            }
            b"MAX_COUNT" if max_count.is_none() => {
                let error = "TSDB: MAX_COUNT must be a positive integer";
                max_count = Some(next_positive(args, error)?);
            }
            _ => return Err(args.wrong_arity()),
        }
    }
    let max_count = max_count.unwrap_or(usize::MAX);
    if block.is_some_and(|block| block.min_count > max_count) {
        return Err(Error::Other("TSDB: BLOCK min_count must be <= MAX_COUNT"));
    }
    Ok((block, max_count))
}

pub fn read(call: &mut Call, caller: Caller) -> Outcome {
    let key = call.args.next_bytes()?;
    let cursor = call.args.next_bytes()?;
    let options = { call.args }.rest();
    let (block, max_count) = parse_read_options(&mut call.args)?;
    let now = call.db.now();
    let series = call.db.get::<Boxed<Series>>(key).map_err(wrong_type)?;
    let last = series
        .and_then(|it| it.samples.last())
        .map(|it| it.timestamp);
    let span = match (cursor, last) {
        (b"-", _) | (b"+" | b"$", None) => Span::ALL,
        (b"+", Some(last)) => Span::since(last),
        (b"$", Some(last)) => Span::new(last, last).beyond(Direction::Forward),
        _ => Span::since(words::timestamp(cursor).ok_or(Error::Other("TSDB: invalid timestamp"))?),
    };

    let available = || series.map_or(0, |it| it.samples.count(span.intersect(it.retained())));
    if let Some(block) = block.filter(|block| available() < block.min_count) {
        if !caller.may_block {
            return Err(Error::Other(
                "TSDB: blocking TS.READ (with BLOCK) is not allowed inside MULTI, EVAL, or a \
                 deny-blocking context",
            ));
        }
        // A wait that runs out still answers with what there is, so it ends by a retry and not by a
        // timeout.
        let retry_at = match caller.wait {
            Some(wait) => wait.retry_at,
            None => (block.millis > 0).then(|| now.saturating_add(block.millis)),
        };
        let has_run_out = block.millis > 0 && retry_at.is_none();
        let was_removed = caller.wait.is_some() && series.is_none();
        if !has_run_out && !was_removed {
            // The cursor is pinned, since `+` and `$` would move with each new sample.
            let from = if span.is_empty() {
                Timestamp::MAX
            } else {
                span.from
            };
            let mut last_words = vec![from.to_string().into_bytes()];
            last_words.extend(options.iter().map(|word| word.to_vec()));
            return Err(Error::from(Wait {
                retry_at,
                last_words,
                ..Wait::new(&[key], Awaited::AnyChange, None)
            }));
        }
    }
    let scan = series.map(|series| Selection::all(series).scan(span, Direction::Forward));
    let rows: Rows = scan.into_iter().flatten().take(max_count).collect();
    reply::rows(call.reply, &rows);
    Ok(())
}
