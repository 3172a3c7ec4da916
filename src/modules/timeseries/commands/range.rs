//! The arguments that all the range queries share.

use super::super::aggregate::Aggregator;
use super::super::compaction;
use super::super::grid::Grid;
use super::super::query::{BucketTimestamp, Bucketing, Query};
use super::super::rows::{Budget, Rows};
use super::super::sample::{Direction, Sample, Span, Timestamp};
use super::super::scan::{Filter, Selection};
use super::super::series::Series;
use super::words::{self, Words};
use crate::command::Keyword;
use crate::command::prelude::*;
use crate::keyspace::Db;

const MAX_AGGREGATORS: usize = 16;
const MAX_FILTER_TIMESTAMPS: usize = 128;

pub const BAD_AGGREGATION: Error = Error::Other("TSDB: Couldn't parse AGGREGATION");

pub struct Range {
    pub query: Query,
    /// A list for each key of TS.NRANGE, or one for all keys. Without AGGREGATION, there is none.
    lists: Vec<Vec<Aggregator>>,
    filter: Filter,
    wants_latest: bool,
}

impl Range {
    /// Takes the rest of a request, from `fromTimestamp` on. AGGREGATION must have `list_count` lists.
    pub fn parse(args: &mut Args, direction: Direction, list_count: usize) -> Outcome<Self> {
        let bounds = { *args }.take(2)?;
        let span = words::next_span(args)?;
        let options = args.rest();
        let aggregation = words::position(options, "AGGREGATION");
        let count = parse_count(options, aggregation, list_count)?;
        let mut lists = Vec::new();
        let mut bucketing = None;
        if let Some(at) = aggregation {
            let duration;
            (lists, duration) = parse_aggregation(&options[at + 1..], list_count)?;
            bucketing = Some(parse_bucketing(
                args,
                options,
                at + list_count + 2,
                duration,
            )?);
        }
        if let Some(rest) = words::after(options, "ALIGN") {
            let word = rest.first().ok_or_else(|| args.wrong_arity())?;
            let alignment = parse_alignment(word, bounds, span, bucketing.is_some())?;
            bucketing
                .iter_mut()
                .for_each(|it| it.grid.alignment = alignment);
        }
        Ok(Self {
            query: Query {
                span,
                direction,
                count,
                bucketing,
            },
            lists,
            filter: parse_filter(options)?,
            wants_latest: words::has(options, "LATEST"),
        })
    }

    /// The aggregators of the key at `index`.
    pub fn aggregators(&self, index: usize) -> &[Aggregator] {
        self.lists.get(index).map_or(&[], Vec::as_slice)
    }

    /// Runs the query on a series, with the aggregators of the key at `index`.
    pub fn run(
        &self,
        db: &Db,
        series: &Series,
        index: usize,
        budget: &mut Budget,
    ) -> Outcome<Rows> {
        let selection = Selection {
            series,
            pending: pending(db, series, self.wants_latest),
            filter: &self.filter,
        };
        Ok(self.query.run(selection, self.aggregators(index), budget)?)
    }
}

/// The sample that LATEST adds to a series.
pub fn pending(db: &Db, series: &Series, wants_latest: bool) -> Option<Sample> {
    wants_latest.then(|| compaction::feeding_rule(db, series)?.pending())?
}

fn parse_count(options: Words, aggregation: Option<usize>, list_count: usize) -> Outcome<usize> {
    // `count` is also the name of an aggregator and of a reducer.
    let is_operand = |index: usize| {
        aggregation.is_some_and(|at| (at + 1..=at + list_count).contains(&index))
            || index > 0 && words::is(options[index - 1], "REDUCE")
    };
    let is_option = |&index: &usize| words::is(options[index], "COUNT") && !is_operand(index);
    let Some(at) = (0..options.len()).find(is_option) else {
        return Ok(usize::MAX);
    };
    match words::integer_at(options, at + 1) {
        Some(count @ 1..) => Ok(count as usize),
        Some(_) => Err(Error::Other("TSDB: Invalid COUNT value")),
        None if at + 1 == options.len() => Err(Error::Other("TSDB: COUNT argument is missing")),
        None => Err(Error::Other("TSDB: Couldn't parse COUNT")),
    }
}

/// Parses what follows AGGREGATION: `list_count` lists of aggregators, and the buckets' duration.
pub fn parse_aggregation(
    words: Words,
    list_count: usize,
) -> Outcome<(Vec<Vec<Aggregator>>, Timestamp)> {
    let Some(duration) = words::integer_at(words, list_count) else {
        return Err(BAD_AGGREGATION);
    };
    let lists = words[..list_count].iter().map(|list| parse_list(list));
    let lists = lists.collect::<Outcome<_>>()?;
    if duration <= 0 {
        return Err(Error::Other(
            "TSDB: bucketDuration must be greater than zero",
        ));
    }
    Ok((lists, duration))
}

fn parse_list(list: &[u8]) -> Outcome<Vec<Aggregator>> {
    let mut aggregators = Vec::new();
    for name in list.split(|&byte| byte == b',') {
        if aggregators.len() == MAX_AGGREGATORS {
            return Err(Error::Other("TSDB: Too many aggregation types"));
        }
        if name.is_empty() && !list.is_empty() {
            return Err(Error::Other("TSDB: Empty aggregation type in list"));
        }
        aggregators
            .push(words::choice(name).ok_or(Error::Other("TSDB: Unknown aggregation type"))?);
    }
    Ok(aggregators)
}

/// Parses EMPTY and BUCKETTIMESTAMP, which must come in either order from `start` on.
fn parse_bucketing(
    args: &Args,
    options: Words,
    start: usize,
    duration: Timestamp,
) -> Outcome<Bucketing> {
    let empty = words::position(options, "EMPTY");
    if empty.is_some_and(|at| at != start && at != start + 2) {
        return Err(Error::Other(
            "TSDB: EMPTY flag should be the 3rd or 5th flag after AGGREGATION flag",
        ));
    }
    let timestamp = match words::position(options, "BUCKETTIMESTAMP") {
        None => BucketTimestamp::Start,
        Some(at) if at != start && at != start + 1 => {
            return Err(Error::Other(
                "TSDB: BUCKETTIMESTAMP flag should be the 3rd or 4th flag after AGGREGATION flag",
            ));
        }
        Some(at) => match &*Keyword::new(options.get(at + 1).ok_or_else(|| args.wrong_arity())?) {
            b"-" | b"START" => BucketTimestamp::Start,
            b"~" | b"MID" => BucketTimestamp::Middle,
            b"+" | b"END" => BucketTimestamp::End,
            _ => return Err(Error::Other("TSDB: unknown BUCKETTIMESTAMP parameter")),
        },
    };
    Ok(Bucketing {
        grid: Grid {
            duration,
            alignment: 0,
        },
        timestamp,
        reports_empty: empty.is_some(),
    })
}

/// `bounds` are the two words that `span` was given as.
fn parse_alignment(
    word: &[u8],
    bounds: Words,
    span: Span,
    has_buckets: bool,
) -> Outcome<Timestamp> {
    let alignment = match &*Keyword::new(word) {
        b"-" | b"START" if bounds[0] == b"-" => {
            Err("TSDB: start alignment can only be used with explicit start timestamp")
        }
        b"+" | b"END" if bounds[1] == b"+" => {
            Err("TSDB: end alignment can only be used with explicit end timestamp")
        }
        b"-" | b"START" => Ok(span.from),
        b"+" | b"END" => Ok(span.to),
        _ => Ok(words::timestamp(word).ok_or(Error::Other("TSDB: unknown ALIGN parameter"))?),
    };
    if !has_buckets {
        return Err(Error::Other(
            "TSDB: ALIGN parameter can only be used with AGGREGATION",
        ));
    }
    alignment.map_err(Error::Other)
}

fn parse_filter(options: Words) -> Outcome<Filter> {
    let mut filter = Filter::default();
    if let Some(limits) = words::after(options, "FILTER_BY_VALUE") {
        if limits.len() < 2 {
            return Err(Error::Other(
                "TSDB: FILTER_BY_VALUE one or more arguments are missing",
            ));
        }
        let min = words::float_at(limits, 0).ok_or(Error::Other("TSDB: Couldn't parse MIN"))?;
        let max = words::float_at(limits, 1).ok_or(Error::Other("TSDB: Couldn't parse MAX"))?;
        filter.values = Some(min..=max);
    }
    if let Some(list) = words::after(options, "FILTER_BY_TS") {
        let list = list.iter().take(MAX_FILTER_TIMESTAMPS);
        let mut timestamps: Vec<_> = list.map_while(|word| words::timestamp(word)).collect();
        if timestamps.is_empty() {
            return Err(Error::Other(
                "TSDB: FILTER_BY_TS one or more arguments are missing",
            ));
        }
        timestamps.sort_unstable();
        filter.timestamps = Some(timestamps);
    }
    Ok(filter)
}
