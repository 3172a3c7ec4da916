//! Reading entries: by range, from several streams at once, or as a consumer in a group.

use std::iter;

use smallvec::SmallVec;

use super::consumer::{ActiveConsumer, Names, with_consumer};
use super::{ids, next_clamped_count, write_each, write_entry};
use crate::collections::stream::{Pending, StreamId};
use crate::command::prelude::*;
use crate::command::{Extent, FoundKey, KeyFlags, Start};
use crate::commands::blocking::{Timeout, timeout_in_millis};
use crate::keyspace::Millis;
use crate::keyspace::values::Kind;
use crate::keyspace::values::Stream;
use crate::store::{Awaited, Wait};

pub const COMMANDS: &[Command] = &[
    Command::data("xlen", 2, xlen, "readonly fast @stream")
        .key("RO")
        .docs("5.0.0", "key", "Counts a stream's entries."),
    Command::data("xrange", -4, |call| range(call, false), "readonly @stream")
        .key("RO access")
        .docs(
            "5.0.0",
            "key start end [COUNT count]",
            "Reads the entries between two IDs, oldest first.",
        ),
    Command::data(
        "xrevrange",
        -4,
        |call| range(call, true),
        "readonly @stream",
    )
    .key("RO access")
    .docs(
        "5.0.0",
        "key end start [COUNT count]",
        "Reads the entries between two IDs, newest first.",
    ),
    Command::data("xread", -4, xread, "readonly blocking @stream")
        .keys(streams_from(1))
        .key_finder(stream_keys)
        .docs(
            "5.0.0",
            "[COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id [id ...]",
            "Reads what follows an ID in each of some streams, and can wait for it.",
        ),
    Command::data("xreadgroup", -7, xreadgroup, "write blocking @stream")
        .keys(streams_from(4))
        .key_finder(stream_keys)
        .docs(
            "5.0.0",
            "GROUP group consumer [COUNT count] [BLOCK milliseconds] [NOACK] \
             STREAMS key [key ...] id [id ...]",
            "Delivers a group's next entries to a consumer, or those that it has pending.",
        ),
];

const fn streams_from(index: i32) -> Keys {
    Keys::new(
        Start::Keyword("STREAMS", index),
        Extent::Range {
            last: -1,
            step: 1,
            limit: 2,
        },
        "RO access",
    )
}

/// Steps over the options, since a group or a consumer may itself be called `streams`.
fn stream_keys(words: &[&[u8]]) -> Option<Vec<FoundKey>> {
    let mut args = Args::new(words, None);
    while !args.eat("STREAMS") {
        let operands = match &*args.next_keyword()? {
            b"NOACK" => 0,
            b"COUNT" | b"BLOCK" => 1,
            b"GROUP" => 2,
            _ => return None,
        };
        args.take(operands).ok()?;
    }
    let indexes = (words.len() - args.remaining()..).take(args.remaining() / 2);
    let keys = indexes.map(|index| (index, KeyFlags::RO | KeyFlags::ACCESS));
    args.remaining().is_multiple_of(2).then(|| keys.collect())
}

fn xlen(call: &mut Call) -> Outcome {
    let stream = call.db.get::<Stream>(call.args.next_bytes()?)?;
    call.reply
        .integer(stream.map_or(0, |stream| stream.entries.len()));
    Ok(())
}

fn range(call: &mut Call, is_reversed: bool) -> Outcome {
    let key = call.args.next_bytes()?;
    let first = call.args.next_bytes()?;
    let second = call.args.next_bytes()?;
    let (start, end) = if is_reversed {
        (second, first)
    } else {
        (first, second)
    };
    let ids = ids::range_start(start)?..=ids::range_end(end)?;
    let mut count = usize::MAX;
    while call.args.eat("COUNT") {
        count = next_clamped_count(&mut call.args)?;
    }
    call.args.finish()?;
    let Some(stream) = call.db.get::<Stream>(key)? else {
        call.reply.array(0);
        return Ok(());
    };
    if count == 0 {
        call.reply.null_array();
    } else if is_reversed {
        let entries = stream.entries.range_reversed(ids);
        write_each(call.reply, entries.take(count), write_entry);
    } else {
        let entries = stream.entries.range(ids);
        write_each(call.reply, entries.take(count), write_entry);
    }
    Ok(())
}

/// The arguments of XREAD and XREADGROUP.
#[derive(Default)]
struct Request<'a> {
    /// The names of the group and the consumer.
    reader: Option<(&'a [u8], &'a [u8])>,
    count: Option<usize>,
    block: Option<Timeout>,
    no_ack: bool,
    keys: &'a [&'a [u8]],
    ids: &'a [&'a [u8]],
}

impl<'a> Request<'a> {
    fn parse(args: &mut Args<'a>, now: Millis, in_group: bool) -> Outcome<Self> {
        let mut request = Self::default();
        loop {
            let option = args.next_keyword().ok_or(Error::Syntax)?;
            match (&*option, args.remaining()) {
                (b"COUNT", _) => {
                    request.count = Some(next_clamped_count(args)?).filter(|&count| count > 0)
                }
                (b"BLOCK", _) => request.block = Some(timeout_in_millis(args.next_bytes()?, now)?),
                (b"GROUP", 2..) | (b"NOACK", _) if !in_group => {
                    let template = "ERR The {} option is only supported by XREADGROUP. \
                        You called XREAD instead.";
                    return Err(Error::quoting(template, &[&option]));
                }
                (b"GROUP", 2..) => request.reader = Some((args.next_bytes()?, args.next_bytes()?)),
                (b"NOACK", _) => request.no_ack = true,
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
        request.keys = args.take(args.remaining() / 2)?;
        request.ids = args.rest();
        Ok(request)
    }

    fn count(&self) -> usize {
        self.count.unwrap_or(usize::MAX)
    }

    /// Replies with the entries of each key, or blocks if there are none and BLOCK was given.
    ///
    /// `locate` resolves each key's ID argument to the ID to read after. It runs for all keys
    /// first, so that an error changes nothing. `serve` then writes one key's entries, and returns
    /// whether the key belongs in the reply.
    fn answer(
        &self,
        call: &mut Call,
        locate: impl Fn(&[u8], Option<&Stream>, &[u8]) -> Outcome<StreamId>,
        serve: impl Fn(&mut Call, &[u8], StreamId) -> Outcome<bool>,
    ) -> Outcome {
        let positions =
            iter::zip(self.keys, self.ids).map(|(key, id)| locate(key, call.db.get(key)?, id));
        let positions: SmallVec<[StreamId; 8]> = positions.collect::<Outcome<_>>()?;
        let start = call.reply.mark();
        let mut served = 0;
        for (key, &after) in iter::zip(self.keys, &positions) {
            let key_start = call.reply.mark();
            if !call.reply.is_resp3() {
                call.reply.array(2);
            }
            call.reply.bulk(key);
            if serve(call, key, after)? {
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

fn xread(call: &mut Call) -> Outcome {
    let request = Request::parse(&mut call.args, call.db.now(), false)?;
    let locate = |_: &[u8], stream: Option<&Stream>, id: &[u8]| match id {
        b"$" => Ok(stream.map_or(StreamId::ZERO, |stream| stream.entries.last_id())),
        b"+" => Ok(stream
            .and_then(|stream| stream.entries.last()?.id.previous())
            .unwrap_or_default()),
        b">" => Err(Error::Other(
            "The > ID can be specified only when calling XREADGROUP using the GROUP <group> \
             <consumer> option.",
        )),
        _ => ids::exact(id),
    };
    request.answer(call, locate, |call, key, after| {
        let Some(stream) = call.db.get::<Stream>(key)? else {
            return Ok(false);
        };
        let entries = stream.entries.after(after).take(request.count());
        let written = write_each(call.reply, entries, write_entry);
        Ok(written > 0)
    })
}

fn xreadgroup(call: &mut Call) -> Outcome {
    /// What `>` stands for. Nothing can be pending after it.
    const UNDELIVERED: StreamId = StreamId::MAX;
    let request = Request::parse(&mut call.args, call.db.now(), true)?;
    let (group, consumer) = request
        .reader
        .ok_or(Error::Other("Missing GROUP option for XREADGROUP"))?;
    let locate = |key: &[u8], stream: Option<&Stream>, id: &[u8]| match id {
        _ if !stream.is_some_and(|stream| stream.groups.contains_key(group)) => {
            Err(Error::quoting(
                "NOGROUP No such key '{}' or consumer group '{}' in XREADGROUP with GROUP option",
                &[key, group],
            ))
        }
        b"$" | b"+" => Err(Error::quoting(
            "ERR The {} ID is meaningless in the context of XREADGROUP: you want to read the \
             history of this consumer by specifying a proper ID, or use the > ID to get new \
             messages. The {} ID would just return an empty result set.",
            &[id, id],
        )),
        b">" => Ok(UNDELIVERED),
        _ => ids::exact(id),
    };
    request.answer(call, locate, |call, key, after| {
        // Redis counts a second hit for each key, as XREAD does.
        call.db.get::<Stream>(key)?;
        let names = Names {
            key,
            group,
            consumer,
        };
        with_consumer(call, names, |active, reply| match after {
            UNDELIVERED => deliver_new(active, reply, &request),
            _ => {
                deliver_again(active, reply, after, request.count());
                true
            }
        })
    })
}

/// Delivers the entries that the group has not yet read, and returns whether there were any.
fn deliver_new(active: &mut ActiveConsumer, reply: &mut Reply, request: &Request) -> bool {
    let entries = active.entries;
    let delivered = write_each(
        reply,
        entries.after(active.group.last_id).take(request.count()),
        |reply, entry| {
            active.group.advance(entry.id, entries);
            if !request.no_ack {
                active.assign(entry.id, active.now, 1);
            }
            write_entry(reply, entry);
        },
    );
    if delivered > 0 {
        active.record_progress();
    }
    delivered > 0
}

/// Repeats the consumer's pending entries. As in Redis, their new times and counts are not
/// journalled.
fn deliver_again(active: &mut ActiveConsumer, reply: &mut Reply, after: StreamId, count: usize) {
    let owned = active
        .group
        .owned_from(active.consumer, after)
        .skip_while(|pending| pending.id == after);
    let owned: Vec<_> = owned.take(count).collect();
    reply.array(owned.len());
    for pending in owned {
        if let Some(entry) = active.entries.get(pending.id) {
            active.group.assign(Pending {
                delivered_at: active.now,
                deliveries: pending.deliveries + 1,
                ..pending
            });
            write_entry(reply, entry);
        } else {
            reply.array(2);
            reply.bulk(pending.id);
            reply.null_array();
        }
    }
}
