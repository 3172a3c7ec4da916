//! XINFO, which describes a stream, its groups and their consumers.

use super::{misused_subcommand, no_such_group, write_each, write_entry};
use crate::collections::stream::{Consumer, ConsumerId, Entries, Group, StreamData, StreamId};
use crate::command::prelude::*;
use crate::keyspace::Db;
use crate::keyspace::values::Stream;

pub const COMMANDS: &[Command] =
    &[Command::container("xinfo", XINFO).docs("5.0.0", "", "Describes a stream or its readers.")];

const KEY: Keys = Keys::at(2, "RO access");

const XINFO: &[Command] = &[
    Command::data("stream", -3, stream, "readonly @stream")
        .keys(KEY)
        .docs(
            "5.0.0",
            "key [FULL [COUNT count]]",
            "Describes a stream, in brief or with its entries and readers.",
        ),
    Command::data("groups", 3, groups, "readonly @stream")
        .keys(KEY)
        .docs("5.0.0", "key", "Describes a stream's groups."),
    Command::data("consumers", 4, consumers, "readonly @stream")
        .keys(KEY)
        .tips("nondeterministic_output")
        .docs("5.0.0", "key group", "Describes a group's consumers."),
    Command::help("5.0.0", "loading stale @stream"),
];

fn existing<'a>(db: &'a mut Db, key: &[u8]) -> Outcome<&'a Stream> {
    db.get(key)?.ok_or(Error::NoSuchKey)
}

fn stream(call: &mut Call) -> Outcome {
    const DEFAULT_COUNT: usize = 10;
    let stream = existing(&mut call.db, call.args.next_bytes()?)?;
    let args = &mut call.args;
    match args.remaining() {
        0 => write_brief(call.reply, stream),
        1 if args.eat("FULL") => write_full(call.reply, stream, DEFAULT_COUNT),
        3 if args.eat("FULL") && args.eat("COUNT") => match args.next_i64()? {
            0 => write_full(call.reply, stream, usize::MAX),
            count => write_full(
                call.reply,
                stream,
                count.try_into().unwrap_or(DEFAULT_COUNT),
            ),
        },
        _ => return Err(misused_subcommand(args)),
    }
    Ok(())
}

/// Writes the fields that XINFO STREAM starts with, with or without FULL. The caller must add
/// `more` fields to complete the map.
fn write_figures(reply: &mut Reply, stream: &Stream, more: usize) {
    let StreamData {
        entries, producers, ..
    } = &**stream;
    reply.map(13 + more);
    reply.field("length").integer(entries.len());
    // There is no radix tree, but clients expect its figures: these are those of a root with a leaf
    // per block.
    reply
        .field("radix-tree-keys")
        .integer(entries.block_count());
    reply
        .field("radix-tree-nodes")
        .integer(entries.block_count() + 1);
    reply.field("last-generated-id").bulk(entries.last_id());
    reply
        .field("max-deleted-entry-id")
        .bulk(entries.max_deleted_id);
    reply.field("entries-added").integer(entries.added);
    reply
        .field("recorded-first-entry-id")
        .bulk(entries.first_id());
    reply
        .field("idmp-duration")
        .integer(producers.window().seconds);
    reply
        .field("idmp-maxsize")
        .integer(producers.window().max_ids);
    reply.field("pids-tracked").integer(producers.iter().len());
    reply.field("iids-tracked").integer(producers.id_count());
    reply.field("iids-added").integer(producers.added);
    reply.field("iids-duplicates").integer(producers.duplicates);
}

fn write_brief(reply: &mut Reply, stream: &Stream) {
    write_figures(reply, stream, 3);
    reply.field("groups").integer(stream.groups.len());
    for (name, entry) in [
        ("first-entry", stream.entries.first()),
        ("last-entry", stream.entries.last()),
    ] {
        match entry {
            Some(entry) => write_entry(reply.field(name), entry),
            None => reply.field(name).null(),
        }
    }
}

/// Writes the reply to XINFO STREAM FULL, with at most `count` items in each list of entries.
fn write_full(reply: &mut Reply, stream: &Stream, count: usize) {
    write_figures(reply, stream, 2);
    write_each(
        reply.field("entries"),
        stream.entries.after(StreamId::ZERO).take(count),
        write_entry,
    );
    reply.field("groups").array(stream.groups.len());
    for (name, group) in &stream.groups {
        reply.map(8);
        reply.field("name").bulk(&**name);
        write_progress(reply, group, &stream.entries);
        reply.field("pel-count").integer(group.pending().len());
        reply.field("nacked-count").integer(group.released().len());
        write_each(
            reply.field("pending"),
            group.pending().iter().take(count),
            |reply, pending| {
                reply.array(4);
                reply.bulk(pending.id);
                reply.bulk(group.owner_name(*pending));
                reply.integer(pending.delivered_at);
                reply.integer(pending.deliveries);
            },
        );
        reply.field("consumers").array(group.consumers().len());
        for consumer in group.consumers() {
            write_full_consumer(reply, group, consumer, count);
        }
    }
}

fn write_full_consumer(
    reply: &mut Reply,
    group: &Group,
    (id, consumer): (ConsumerId, &Consumer),
    count: usize,
) {
    reply.map(5);
    reply.field("name").bulk(consumer.name());
    reply.field("seen-time").integer(consumer.seen_at);
    reply
        .field("active-time")
        .integer(consumer.active_at.unwrap_or(-1));
    reply.field("pel-count").integer(consumer.pending_count());
    write_each(
        reply.field("pending"),
        group.owned_from(id, StreamId::ZERO).take(count),
        |reply, pending| {
            reply.array(3);
            reply.bulk(pending.id);
            reply.integer(pending.delivered_at);
            reply.integer(pending.deliveries);
        },
    );
}

/// Writes the three fields of a group's map that say how far it has read.
fn write_progress(reply: &mut Reply, group: &Group, entries: &Entries) {
    reply.field("last-delivered-id").bulk(group.last_id);
    for (name, figure) in [
        ("entries-read", group.entries_read.map(u64::cast_signed)),
        ("lag", group.lag(entries)),
    ] {
        match figure {
            Some(figure) => reply.field(name).integer(figure),
            None => reply.field(name).null(),
        }
    }
}

fn groups(call: &mut Call) -> Outcome {
    let stream = existing(&mut call.db, call.args.next_bytes()?)?;
    let reply = &mut *call.reply;
    reply.array(stream.groups.len());
    for (name, group) in &stream.groups {
        reply.map(6);
        reply.field("name").bulk(&**name);
        reply.field("consumers").integer(group.consumers().len());
        reply.field("pending").integer(group.pending().len());
        write_progress(reply, group, &stream.entries);
    }
    Ok(())
}

fn consumers(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let name = call.args.next_bytes()?;
    let now = call.db.now();
    let group = existing(&mut call.db, key)?
        .groups
        .get(name)
        .ok_or_else(|| no_such_group(key, name))?;
    let reply = &mut *call.reply;
    let since = |time: i64| (now - time).max(0);
    reply.array(group.consumers().len());
    for (_, consumer) in group.consumers() {
        reply.map(4);
        reply.field("name").bulk(consumer.name());
        reply.field("pending").integer(consumer.pending_count());
        reply.field("idle").integer(since(consumer.seen_at));
        reply
            .field("inactive")
            .integer(consumer.active_at.map_or(-1, since));
    }
    Ok(())
}
