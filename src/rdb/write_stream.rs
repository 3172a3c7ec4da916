//! Writes a stream. Each of its five encodings adds to the one before, and their type bytes rise in
//! that order. The older ones lack some counters, which their readers derive or do without.

use super::format::{
    ARRAYS, FIELD_DEADLINES, IDEMPOTENT_IDS, LATEST_REDIS, LISTPACKS, SET_LISTPACKS, kind,
};
use super::output::Output;
use crate::collections::stream::{Group, Producers, StreamData, StreamId};

/// The lowest RDB version from 12 up that holds all of the stream, its counters included.
pub fn lowest_version(stream: &StreamData) -> u16 {
    if stream.has_released_entries() {
        ARRAYS
    } else if stream.producers.is_used() {
        IDEMPOTENT_IDS
    } else {
        FIELD_DEADLINES
    }
}

/// The stream's type byte, or why `version` cannot hold it.
pub fn kind_of(stream: &StreamData, version: u16) -> Result<u8, &'static str> {
    match (lowest_version(stream), version) {
        (ARRAYS, ARRAYS..=LATEST_REDIS) => Ok(kind::STREAM_5),
        (ARRAYS, _) => Err("has entries that XNACK released, which need rdb-version 14 or 15"),
        (IDEMPOTENT_IDS, IDEMPOTENT_IDS..=LATEST_REDIS) => Ok(kind::STREAM_4),
        _ if stream.producers.has_state() => {
            Err("has idempotent IDs or settings for them, which need rdb-version 13 to 15")
        }
        (_, SET_LISTPACKS..) => Ok(kind::STREAM_3),
        (_, LISTPACKS) => Ok(kind::STREAM_2),
        _ => Ok(kind::STREAM_1),
    }
}

pub fn write(out: &mut Output, stream: &StreamData, kind: u8) {
    let StreamData {
        entries,
        groups,
        producers,
        ..
    } = stream;
    out.length(entries.node_count());
    for (base, node) in entries.nodes() {
        out.string(&to_bytes(base));
        out.listpack(node.view());
    }
    out.length(entries.len());
    write_id(out, entries.last_id());
    if kind != kind::STREAM_1 {
        write_id(out, entries.first_id());
        write_id(out, entries.max_deleted_id);
        out.length(entries.added);
    }
    out.length(groups.len());
    for (name, group) in groups {
        out.string(name);
        write_group(out, group, kind);
    }
    if kind >= kind::STREAM_4 {
        write_producers(out, producers);
    }
}

fn write_producers(out: &mut Output, producers: &Producers) {
    out.length(producers.window().seconds);
    out.length(producers.window().max_ids);
    out.length(producers.iter().len());
    for (name, ids) in producers.iter() {
        out.string(name);
        out.length(ids.len());
        for (id, entry) in ids {
            out.string(id);
            write_id(out, entry);
        }
    }
    out.length(producers.added);
    out.length(producers.duplicates);
}

fn write_id(out: &mut Output, id: StreamId) {
    out.length(id.ms);
    out.length(id.seq);
}

fn to_bytes(id: StreamId) -> [u8; 16] {
    (u128::from(id.ms) << 64 | u128::from(id.seq)).to_be_bytes()
}

fn write_group(out: &mut Output, group: &Group, kind: u8) {
    write_id(out, group.last_id);
    if kind != kind::STREAM_1 {
        out.length(group.entries_read.unwrap_or(u64::MAX));
    }
    out.length(group.pending().len());
    for pending in group.pending().iter() {
        out.bytes(&to_bytes(pending.id));
        out.millis(pending.delivered_at);
        out.length(pending.deliveries);
    }
    out.length(group.consumers().len());
    for (id, consumer) in group.consumers() {
        out.string(consumer.name());
        out.millis(consumer.seen_at);
        if kind >= kind::STREAM_3 {
            out.millis(consumer.active_at.unwrap_or(-1));
        }
        out.length(consumer.pending_count());
        for pending in group.owned_from(id, StreamId::ZERO) {
            out.bytes(&to_bytes(pending.id));
        }
    }
    if kind >= kind::STREAM_5 {
        out.length(group.released().len());
        for pending in group.released() {
            out.bytes(&to_bytes(pending.id));
        }
    }
}
