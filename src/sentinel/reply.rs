//! Replies from other servers, in RESP2, bounded in size and depth.

use memchr::memmem;

use crate::text::parse_i64;

pub(super) const MAX_REPLY_BYTES: usize = 1 << 20;
const MAX_DEPTH: usize = 4;
const MAX_ITEMS: i64 = 64;

#[derive(Debug, PartialEq)]
pub(super) enum Reply {
    Status(Vec<u8>),
    Error(Vec<u8>),
    Integer(i64),
    Bulk(Vec<u8>),
    Array(Vec<Reply>),
    Nil,
}

#[derive(Debug, PartialEq)]
pub(super) enum Fault {
    Incomplete,
    Nonsense(&'static str),
}

const TOO_LONG: Fault = Fault::Nonsense("a reply is too long");

/// The first reply, and how many bytes it took.
pub(super) fn parse(input: &[u8]) -> Result<(Reply, usize), Fault> {
    let window = &input[..input.len().min(MAX_REPLY_BYTES)];
    let mut rest = window;
    match take(&mut rest, MAX_DEPTH) {
        Err(Fault::Incomplete) if window.len() == MAX_REPLY_BYTES => Err(TOO_LONG),
        reply => Ok((reply?, window.len() - rest.len())),
    }
}

fn take(input: &mut &[u8], depth: usize) -> Result<Reply, Fault> {
    let marker = *input.first().ok_or(Fault::Incomplete)?;
    if !b"+-:$*".contains(&marker) {
        return Err(Fault::Nonsense("a reply is not RESP2"));
    }
    let end = memmem::find(input, b"\r\n").ok_or(Fault::Incomplete)?;
    let text = &input[1..end];
    *input = &input[end + 2..];
    match (marker, parse_i64(text)) {
        (b'+', _) => Ok(Reply::Status(text.into())),
        (b'-', _) => Ok(Reply::Error(text.into())),
        (b':', Some(number)) => Ok(Reply::Integer(number)),
        (_, Some(-1)) => Ok(Reply::Nil),
        (b'$', Some(len @ 0..)) if len < MAX_REPLY_BYTES as i64 => {
            let (bulk, rest) = input
                .split_at_checked(len as usize + 2)
                .ok_or(Fault::Incomplete)?;
            *input = rest;
            let bulk = bulk
                .strip_suffix(b"\r\n")
                .ok_or(Fault::Nonsense("a string overruns its length"))?;
            Ok(Reply::Bulk(bulk.into()))
        }
        (b'*', Some(0..)) if depth == 0 => Err(Fault::Nonsense("a reply is nested too deep")),
        (b'*', Some(len @ 0..=MAX_ITEMS)) => (0..len)
            .map(|_| take(input, depth - 1))
            .collect::<Result<_, _>>()
            .map(Reply::Array),
        (_, Some(0..)) => Err(TOO_LONG),
        _ => Err(Fault::Nonsense("a reply has a bad number")),
    }
}
