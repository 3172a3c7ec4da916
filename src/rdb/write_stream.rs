//! Writes a stream. The older encodings lack some counters, which their readers derive or do
//! without.

use super::format::kind;
use super::output::Output;
use crate::collections::stream::{Group, StreamData, StreamId};

pub fn write(out: &mut Output, StreamData { entries, groups }: &StreamData, kind: u8) {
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
        if kind == kind::STREAM_3 {
            out.millis(consumer.active_at.unwrap_or(-1));
        }
        out.length(consumer.pending_count());
        for pending in group.owned_from(id, StreamId::ZERO) {
            out.bytes(&to_bytes(pending.id));
        }
    }
}
