//! Arrays, and the arguments and replies that their commands share.

mod aggregate;
mod grep;
mod info;
mod insert;
mod read;
mod write;

use std::ops::RangeInclusive;

use crate::collections::sparse_array::{MAX_INDEX, SparseArray};
use crate::command::prelude::*;
use crate::text::parse_u64;

pub const PARTS: &[&[Command]] = &[
    write::COMMANDS,
    read::COMMANDS,
    insert::COMMANDS,
    grep::COMMANDS,
    aggregate::COMMANDS,
    info::COMMANDS,
];

const INVALID_INDEX: Error = Error::Other("invalid array index");

fn index(word: &[u8]) -> Outcome<u64> {
    parse_u64(word)
        .filter(|&index| index <= MAX_INDEX)
        .ok_or(INVALID_INDEX)
}

fn indexes(words: &[&[u8]]) -> Outcome<Vec<u64>> {
    words.iter().map(|word| index(word)).collect()
}

/// An inclusive range of indexes, which runs backwards if its start is the higher.
#[derive(Clone, Copy)]
struct Span {
    start: u64,
    end: u64,
}

impl Span {
    fn parse(args: &mut Args) -> Outcome<Self> {
        Ok(Self {
            start: index(args.next_bytes()?)?,
            end: index(args.next_bytes()?)?,
        })
    }

    fn ascending(self) -> RangeInclusive<u64> {
        self.start.min(self.end)..=self.start.max(self.end)
    }

    /// The values in the span, from its start to its end, each after its index.
    fn values(self, array: &SparseArray) -> impl Iterator<Item = (u64, &[u8])> {
        let mut values = array.range(self.ascending());
        let is_reversed = self.start > self.end;
        std::iter::from_fn(move || {
            if is_reversed {
                values.next_back()
            } else {
                values.next()
            }
        })
    }
}

/// The operand of LIMIT in ARSCAN and ARGREP.
fn next_limit(args: &mut Args) -> Outcome<usize> {
    match args.next_i64()? {
        ..1 => Err(Error::Other("LIMIT must be positive")),
        limit => Ok(limit as usize),
    }
}

/// Writes an index or a length, which may be too big for the protocol's integers.
fn write_index(reply: &mut Reply, index: u64) {
    match i64::try_from(index) {
        Ok(index) => reply.integer(index),
        Err(_) => reply.big_number(itoa::Buffer::new().format(index)),
    }
}

/// Writes an array of the indexes of `values`, or of pairs of index and value.
fn write_found<'a>(
    reply: &mut Reply,
    values: impl Iterator<Item = (u64, &'a [u8])>,
    with_values: bool,
) {
    let start = reply.mark();
    let mut count = 0;
    for (index, value) in values {
        if with_values {
            reply.array(2);
            write_index(reply, index);
            reply.bulk(value);
        } else {
            write_index(reply, index);
        }
        count += 1;
    }
    reply.insert(start, |reply| reply.array(count));
}
