//! What XREAD and XREADGROUP share: their options, the limits on their replies, and blocking.

use std::iter;

use smallvec::SmallVec;

use super::next_clamped_count;
use crate::collections::stream::StreamId;
use crate::command::prelude::*;
use crate::commands::blocking::{Timeout, timeout_in_millis};
use crate::keyspace::Millis;
use crate::keyspace::values::{Kind, Stream};
use crate::store::{Awaited, Wait};

/// The arguments of XREAD and XREADGROUP.
#[derive(Default)]
pub struct Request<'a> {
    /// The names of the group and the consumer.
    pub reader: Option<(&'a [u8], &'a [u8])>,
    count: Option<usize>,
    max_count: Option<usize>,
    max_bytes: Option<usize>,
    block: Option<Timeout>,
    pub no_ack: bool,
    /// CLAIM: pending entries that have been idle for this long are delivered ahead of new ones.
    pub min_idle: Option<Millis>,
    keys: &'a [&'a [u8]],
    ids: &'a [&'a [u8]],
}

impl<'a> Request<'a> {
    pub fn parse(args: &mut Args<'a>, now: Millis, in_group: bool) -> Outcome<Self> {
        let mut request = Self::default();
        loop {
            let option = args.next_keyword().ok_or(Error::Syntax)?;
            match (&*option, args.remaining()) {
                (b"COUNT", _) => {
                    request.count = Some(next_clamped_count(args)?).filter(|&count| count > 0)
                }
                (b"MAXCOUNT", _) => request.max_count = Some(next_positive(args, &option)?),
                (b"MAXSIZE", _) => request.max_bytes = Some(next_positive(args, &option)?),
                (b"BLOCK", _) => request.block = Some(timeout_in_millis(args.next_bytes()?, now)?),
                (b"GROUP", 2..) | (b"CLAIM", 1..) | (b"NOACK", _) if !in_group => {
                    let template = "ERR The {} option is only supported by XREADGROUP. \
                        You called XREAD instead.";
                    return Err(Error::quoting(template, &[&option]));
                }
                (b"GROUP", 2..) => request.reader = Some((args.next_bytes()?, args.next_bytes()?)),
                (b"NOACK", _) => request.no_ack = true,
                (b"CLAIM", 1..) => {
                    let min_idle = args
                        .next_i64()
                        .or_error("min-idle-time is not an integer or out of range")?;
                    if min_idle < 0 {
                        return Err(Error::Other("min-idle-time must be a positive integer"));
                    }
                    request.min_idle = Some(min_idle);
                }
                (b"STREAMS", 1..) => break,
                _ => return Err(Error::Syntax),
            }
        }
        if !args.remaining().is_multiple_of(2) {
            let choices = if in_group {
                "an ID or '>'"
            } else {
                "an ID, '+', or '$'"
            };
            let template =
                "ERR Unbalanced '{}' list of streams: for each stream key {} must be specified.";
            return Err(Error::quoting(
                template,
                &[args.name().as_bytes(), choices.as_bytes()],
            ));
        }
        if in_group && request.reader.is_none() {
            return Err(Error::Other("Missing GROUP option for XREADGROUP"));
        }
        if request.max_count.is_some() && request.max_count < request.count {
            return Err(Error::Other(
                "MAXCOUNT must be greater than or equal to COUNT",
            ));
        }
        request.keys = args.take(args.remaining() / 2)?;
        request.ids = args.rest();
        Ok(request)
    }

    /// Replies with the entries of each key, or blocks if there are none and BLOCK was given.
    ///
    /// `locate` resolves each key's ID argument to the ID to read after. It runs for all keys
    /// first, so that an error changes nothing. `serve` then writes one key's entries, and returns
    /// whether the key belongs in the reply.
    pub fn answer(
        &self,
        call: &mut Call,
        locate: impl Fn(&[u8], Option<&Stream>, &[u8]) -> Outcome<StreamId>,
        mut serve: impl FnMut(&mut Call, &[u8], StreamId, &mut Budget) -> Outcome<bool>,
    ) -> Outcome {
        let positions =
            iter::zip(self.keys, self.ids).map(|(key, id)| locate(key, call.db.get(key)?, id));
        let positions: SmallVec<[StreamId; 8]> = positions.collect::<Outcome<_>>()?;
        let start = call.reply.mark();
        let mut served = 0;
        let mut budget = Budget {
            left_of_stream: 0,
            left_in_all: self.max_count.unwrap_or(usize::MAX),
            full_at: self
                .max_bytes
                .map_or(usize::MAX, |bytes| call.reply.len() + bytes),
            is_untouched: true,
        };
        for (key, &after) in iter::zip(self.keys, &positions) {
            if !budget.has_room(call.reply) {
                break;
            }
            budget.left_of_stream = self.count.unwrap_or(usize::MAX);
            let key_start = call.reply.mark();
            if !call.reply.is_resp3() {
                call.reply.array(2);
            }
            call.reply.bulk(key);
            if serve(call, key, after, &mut budget)? {
                served += 1;
            } else {
                call.reply.truncate(key_start);
            }
        }
        match (served, self.block) {
            (0, Some(timeout)) => {
                // A blocked XREAD runs again once an entry arrives. By then `$` and `+` would name
                // that new entry, so they are replaced by the IDs that they stand for now.
                let pinned = positions
                    .iter()
                    .filter(|_| self.reader.is_none())
                    .map(|id| format!("{}-{}", id.ms, id.seq).into());
                // XREADGROUP must fail if its stream is deleted. XREAD keeps waiting for a new
                // stream.
                let awaited = match self.reader {
                    Some(_) => Awaited::AnyChange,
                    None => Awaited::Value(Kind::Stream),
                };
                let mut wait = Wait::new(self.keys, awaited, timeout);
                wait.last_words = pinned.collect();
                return Err(wait.into());
            }
            (0, None) => call.reply.null_array(),
            _ if call.reply.is_resp3() => call.reply.insert(start, |reply| reply.map(served)),
            _ => call.reply.insert(start, |reply| reply.array(served)),
        }
        Ok(())
    }
}

/// The operand of MAXCOUNT or MAXSIZE.
fn next_positive(args: &mut Args, option: &[u8]) -> Outcome<usize> {
    match args.next_i64()? {
        ..1 => Err(Error::quoting(
            "ERR {} must be a positive integer",
            &[option],
        )),
        number => Ok(number as usize),
    }
}

/// How much more a reply may hold, under COUNT, MAXCOUNT and MAXSIZE.
pub struct Budget {
    left_of_stream: usize,
    left_in_all: usize,
    /// The length of the client's output at which the reply is full.
    full_at: usize,
    /// The first entry is sent whatever its size, or a reader could never get past it.
    is_untouched: bool,
}

impl Budget {
    fn has_room(&self, reply: &Reply) -> bool {
        self.left_in_all > 0 && (self.is_untouched || reply.len() < self.full_at)
    }

    /// Writes as many of `entries` as there is room for, and returns their number.
    pub fn write<T>(
        &mut self,
        reply: &mut Reply,
        mut entries: impl Iterator<Item = T>,
        mut write: impl FnMut(&mut Reply, T),
    ) -> usize {
        let mut count = 0;
        while self.left_of_stream > 0
            && self.has_room(reply)
            && let Some(entry) = entries.next()
        {
            write(reply, entry);
            self.left_of_stream -= 1;
            self.left_in_all -= 1;
            self.is_untouched = false;
            count += 1;
        }
        count
    }

    /// As [`write`](Self::write), and puts the entries in an array.
    pub fn write_array<T>(
        &mut self,
        reply: &mut Reply,
        entries: impl Iterator<Item = T>,
        write: impl FnMut(&mut Reply, T),
    ) -> usize {
        let start = reply.mark();
        let count = self.write(reply, entries, write);
        reply.insert(start, |reply| reply.array(count));
        count
    }
}
