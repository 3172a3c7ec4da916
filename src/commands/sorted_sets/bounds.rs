//! The bounds of a range of a sorted set: by rank, BYSCORE or BYLEX.
//!
//! Each bound of a score or a name is a [`Cut`] between two members. Counting the members below
//! each cut turns every range into a run of ranks, which is all that the commands then deal with.

use std::ops::Range;

use crate::collections::scored_set::Direction;
use crate::command::prelude::*;
use crate::commands::ranges::index_range;
use crate::keyspace::values::SortedSet;
use crate::text::parse_f64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum By {
    Rank,
    Score,
    Name,
}

/// A place between members: just before or just after all those equal to `value`.
#[derive(Clone, Copy)]
pub struct Cut<T> {
    value: T,
    is_after: bool,
}

impl<T: PartialOrd> Cut<T> {
    pub fn before(value: T) -> Self {
        Self {
            value,
            is_after: false,
        }
    }

    #[inline]
    fn is_above(&self, other: T) -> bool {
        if self.is_after {
            other <= self.value
        } else {
            other < self.value
        }
    }
}

/// A bound of BYLEX: `-`, a member's name, or `+`. The variants are in ascending order.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Name<'a> {
    Lowest,
    Bytes(&'a [u8]),
    Highest,
}

pub enum Bounds<'a> {
    /// Inclusive, counted in the direction given, and from the far end if negative.
    Ranks(i64, i64, Direction),
    Scores([Cut<f64>; 2]),
    Names([Cut<Name<'a>>; 2]),
}

impl<'a> Bounds<'a> {
    /// A descending range starts from its higher end.
    pub fn parse(by: By, start: &'a [u8], stop: &'a [u8], direction: Direction) -> Outcome<Self> {
        let ends = if direction == Direction::Ascending {
            [start, stop]
        } else {
            [stop, start]
        };
        match by {
            By::Rank => Ok(Self::Ranks(integer(start)?, integer(stop)?, direction)),
            By::Score => cuts(ends.map(parse_score))
                .map(Self::Scores)
                .ok_or(Error::Other("min or max is not a float")),
            By::Name => cuts(ends.map(parse_name))
                .map(Self::Names)
                .ok_or(Error::Other("min or max not valid string range item")),
        }
    }

    /// The ranks within the bounds, counted from the lowest member.
    pub fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let [start, end] = match *self {
            Self::Ranks(start, stop, direction) => {
                let indexes = index_range(start, stop, set.len());
                return direction.window(0..set.len(), indexes.start, indexes.len());
            }
            Self::Scores(cuts) => {
                cuts.map(|cut| set.count_scores_while(|score| cut.is_above(score)))
            }
            Self::Names(cuts) => {
                cuts.map(|cut| set.count_members_while(|name| cut.is_above(Name::Bytes(name))))
            }
        };
        start..end.max(start)
    }
}

/// One bound as it was written: its value, and whether it is exclusive.
type End<T> = (T, bool);

fn cuts<T>([min, max]: [Option<End<T>>; 2]) -> Option<[Cut<T>; 2]> {
    let (min, excludes_min) = min?;
    let (max, excludes_max) = max?;
    Some([
        Cut {
            value: min,
            is_after: excludes_min,
        },
        Cut {
            value: max,
            is_after: !excludes_max,
        },
    ])
}

/// Unlike a score, a bound may be empty, overflow, start with spaces or end at a zero byte.
fn parse_score(word: &[u8]) -> Option<End<f64>> {
    let number = word.strip_prefix(b"(");
    let score = match number.unwrap_or(word).split(|&byte| byte == 0).next()? {
        [] => 0.0,
        text => {
            let text = text.trim_ascii_start();
            let decimal = str::from_utf8(text).ok()?.parse().ok();
            decimal.or_else(|| parse_f64(text))?
        }
    };
    (!f64::is_nan(score)).then_some((score, number.is_some()))
}

fn parse_name(word: &[u8]) -> Option<End<Name<'_>>> {
    match word {
        [b'-'] | [b'-', 0, ..] => Some((Name::Lowest, true)),
        [b'+'] | [b'+', 0, ..] => Some((Name::Highest, true)),
        [b'(', name @ ..] => Some((Name::Bytes(name), true)),
        [b'[', name @ ..] => Some((Name::Bytes(name), false)),
        _ => None,
    }
}
