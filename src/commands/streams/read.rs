//! Reading entries: by range, from several streams at once, or as a consumer in a group.

use super::consumer::{Names, with_consumer};
use super::delivery::{deliver, deliver_again, next_claim};
use super::read_request::Request;
use super::{ids, next_clamped_count, write_each, write_entry};
use crate::collections::stream::StreamId;
use crate::command::prelude::*;
use crate::command::{Extent, FoundKey, KeyFlags, Start};
use crate::keyspace::values::Stream;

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
            "[COUNT count] [MAXCOUNT maxcount] [MAXSIZE maxsize] [BLOCK milliseconds] \
             STREAMS key [key ...] id [id ...]",
            "Reads what follows an ID in each of some streams, and can wait for it.",
        ),
    Command::data("xreadgroup", -7, xreadgroup, "write blocking @stream")
        .keys(streams_from(4))
        .key_finder(stream_keys)
        .docs(
            "5.0.0",
            "GROUP group consumer [COUNT count] [MAXCOUNT maxcount] [MAXSIZE maxsize] \
             [BLOCK milliseconds] [CLAIM min-idle-time] [NOACK] STREAMS key [key ...] id [id ...]",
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
        "RO access incomplete",
    )
}

/// Steps over the options, since a group or a consumer may itself be called `streams`.
fn stream_keys(words: &[&[u8]]) -> Option<Vec<FoundKey>> {
    let mut args = Args::new(words, None);
    while !args.eat("STREAMS") {
        let operands = match &*args.next_keyword()? {
            b"NOACK" => 0,
            b"COUNT" | b"MAXCOUNT" | b"MAXSIZE" | b"BLOCK" | b"CLAIM" => 1,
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
    request.answer(call, locate, |call, key, after, budget| {
        let Some(stream) = call.db.get::<Stream>(key)? else {
            return Ok(false);
        };
        let written = budget.write_array(call.reply, stream.entries.after(after), write_entry);
        // As in Redis, a stream is listed even if MAXSIZE leaves no room for its entries.
        Ok(written > 0 || stream.entries.after(after).next().is_some())
    })
}

fn xreadgroup(call: &mut Call) -> Outcome {
    /// What `>` stands for. Nothing can be pending after it.
    const UNDELIVERED: StreamId = StreamId::MAX;
    let request = Request::parse(&mut call.args, call.db.now(), true)?;
    let (group, consumer) = request.reader.expect("XREADGROUP has a group");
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
    let mut retry_at = None;
    let mut outcome = request.answer(call, locate, |call, key, after, budget| {
        // Redis counts a second hit for each key, as XREAD does.
        call.db.get::<Stream>(key)?;
        let names = Names {
            key,
            group,
            consumer,
        };
        with_consumer(call, names, |active, reply| {
            if after != UNDELIVERED {
                deliver_again(active, reply, after, budget);
                return true;
            }
            let is_listed = deliver(active, reply, &request, budget);
            if let Some(min_idle) = request.min_idle.filter(|_| !is_listed) {
                let next = next_claim(active, min_idle);
                retry_at = retry_at.into_iter().chain(next).min();
            }
            is_listed
        })
    });
    if let Err(Error::WouldBlock(wait)) = &mut outcome {
        wait.retry_at = retry_at;
    }
    outcome
}
