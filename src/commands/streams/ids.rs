//! The ways in which commands spell an entry's ID.

use smallvec::SmallVec;

use crate::collections::stream::StreamId;
use crate::command::prelude::*;
use crate::text::parse_u64;

const INVALID: Error = Error::Other("Invalid stream ID specified as stream command argument");
const MAX_ID_BYTES: usize = 127;

pub type Ids = SmallVec<[StreamId; 8]>;

/// Splits an ID into its milliseconds and the unparsed text after the dash, if it has one.
pub fn split(word: &[u8]) -> Outcome<(u64, Option<&[u8]>)> {
    let mut parts = word.splitn(2, |&byte| byte == b'-');
    let ms = parts
        .next()
        .and_then(parse_u64)
        .filter(|_| word.len() <= MAX_ID_BYTES)
        .ok_or(INVALID)?;
    Ok((ms, parts.next()))
}

fn with_default_seq(word: &[u8], default_seq: u64) -> Outcome<StreamId> {
    let (ms, seq) = split(word)?;
    Ok(StreamId {
        ms,
        seq: seq.map_or(Some(default_seq), parse_u64).ok_or(INVALID)?,
    })
}

/// `ms-seq`, or `ms` for the first ID of that millisecond.
pub fn exact(word: &[u8]) -> Outcome<StreamId> {
    with_default_seq(word, 0)
}

pub fn all_exact(words: &[&[u8]]) -> Outcome<Ids> {
    words.iter().map(|word| exact(word)).collect()
}

/// Parses an ID, or `-` or `+` for the lowest or highest ID. A bare `ms` gets `default_seq`.
pub fn bound(word: &[u8], default_seq: u64) -> Outcome<StreamId> {
    match word {
        b"-" => Ok(StreamId::ZERO),
        b"+" => Ok(StreamId::MAX),
        _ => with_default_seq(word, default_seq),
    }
}

/// Parses the start of a range, which a leading `(` makes exclusive.
pub fn range_start(word: &[u8]) -> Outcome<StreamId> {
    match word {
        [b'(', id @ ..] => exact(id)?
            .next()
            .ok_or(Error::Other("invalid start ID for the interval")),
        _ => bound(word, 0),
    }
}

/// Parses the end of a range, which a leading `(` makes exclusive. A bare `ms` stands for the last
/// ID of that millisecond.
pub fn range_end(word: &[u8]) -> Outcome<StreamId> {
    match word {
        [b'(', id @ ..] => with_default_seq(id, u64::MAX)?
            .previous()
            .ok_or(Error::Other("invalid end ID for the interval")),
        _ => bound(word, u64::MAX),
    }
}
