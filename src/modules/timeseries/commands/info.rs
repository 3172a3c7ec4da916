//! TS.INFO. Its figures of memory and chunks are those of our own chunks.

use super::super::chunk::Chunk;
use super::super::compaction;
use super::super::sample::{Direction, Span};
use super::super::scan::Selection;
use super::super::series::Series;
use super::{get, reply};
use crate::command::prelude::*;
use crate::config::syntax::Choice;
use crate::keyspace::values::ModuleValue;

/// Writes a field's name, which here is a simple string, and returns the reply for its value.
fn field<'r>(reply: &'r mut Reply, name: &str) -> &'r mut Reply {
    reply.status(name);
    reply
}

pub fn info(call: &mut Call) -> Outcome {
    if call.args.remaining() > 2 {
        return Err(call.args.wrong_arity());
    }
    let (series, db) = get(&mut call.db, call.args.next_bytes()?)?;
    let is_debug = call.args.eat("DEBUG");
    let options = series.options;
    let retained = series.retained();
    let first = Selection::all(series)
        .scan(retained, Direction::Forward)
        .peek_timestamp();
    let last = series.samples.last().unwrap_or_default();
    let chunks = series.samples.chunks(retained);

    let reply = &mut *call.reply;
    reply.map(if is_debug { 16 } else { 14 });
    field(reply, "totalSamples").integer(series.samples.count(retained));
    field(reply, "memoryUsage").integer(size_of::<Series>() + series.heap_bytes(0));
    field(reply, "firstTimestamp").integer(first.unwrap_or(0));
    field(reply, "lastTimestamp").integer(last.timestamp);
    field(reply, "retentionTime").integer(options.retention);
    // Clients expect an empty series to have one empty chunk, as it does once it is saved.
    field(reply, "chunkCount").integer(chunks.len().max(1));
    field(reply, "chunkSize").integer(options.chunk_size);
    field(reply, "chunkType").status(options.encoding.word());
    match options.duplicate_policy {
        Some(policy) => field(reply, "duplicatePolicy").status(policy.word()),
        None => field(reply, "duplicatePolicy").null(),
    }
    let labels = series
        .labels
        .iter()
        .map(|(name, value)| (name, Some(value)));
    reply::labels(field(reply, "labels"), labels);
    let source = compaction::feeding_rule(db, series).and(series.source.as_deref());
    field(reply, "sourceKey").bulk_or_null(source);
    let rules: Vec<_> = compaction::rules(db, series).collect();
    reply::entries(field(reply, "rules"), rules.len());
    for rule in rules {
        reply::entry(reply, &rule.destination, 3);
        reply.integer(rule.grid.duration);
        reply.status(&rule.aggregator().upper_case());
        reply.integer(rule.grid.alignment);
    }
    field(reply, "ignoreMaxTimeDiff").integer(options.ignore.max_time_diff);
    field(reply, "ignoreMaxValDiff").double(options.ignore.max_value_diff);
    if is_debug {
        field(reply, "keySelfName").bulk(&*series.name);
        field(reply, "Chunks").array(chunks.len().max(1));
        if chunks.len() == 0 {
            describe_chunk(reply, Span::new(-1, -1), 0, 0);
        }
        for chunk in chunks {
            let bytes = size_of::<Chunk>() + chunk.heap_bytes();
            describe_chunk(reply, chunk.span(), chunk.len(), bytes);
        }
    }
    Ok(())
}

fn describe_chunk(reply: &mut Reply, span: Span, samples: usize, bytes: usize) {
    reply.map(5);
    field(reply, "startTimestamp").integer(span.from);
    field(reply, "endTimestamp").integer(span.to);
    field(reply, "samples").integer(samples);
    field(reply, "size").integer(bytes);
    field(reply, "bytesPerSample").double(bytes as f64 / samples.max(1) as f64);
}
