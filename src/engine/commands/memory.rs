//! MEMORY: reports on where the server's memory is, and returns unused pages to the system.

use super::prelude::*;
use crate::keyspace::Entry;
use crate::memory::Breakdown;
use crate::os::memory;
use crate::text::human_bytes;

pub const COMMANDS: &[Command] =
    &[Command::container("memory", MEMORY).docs("4.0.0", "", "Reports on memory.")];

const OF_EACH_SHARD: &str =
    "nondeterministic_output request_policy:all_shards response_policy:special";

const MEMORY: &[Command] = &[
    Command::data("usage", -3, usage, "readonly")
        .keys(Keys::at(2, "RO"))
        .docs(
            "4.0.0",
            "key [SAMPLES count]",
            "Estimates the bytes that a key holds. A count of 0 samples every member.",
        ),
    Command::server("stats", 2, stats, "")
        .tips(OF_EACH_SHARD)
        .docs("4.0.0", "", "Tells where the memory is."),
    Command::server("doctor", 2, doctor, "")
        .tips(OF_EACH_SHARD)
        .docs(
            "4.0.0",
            "",
            "Tells of wasted memory, and what to do about it.",
        ),
    Command::data("malloc-stats", 2, malloc_stats, "")
        .tips(OF_EACH_SHARD)
        .docs("4.0.0", "", "Gives the allocator's own report."),
    Command::data("purge", 2, purge, "")
        .tips("request_policy:all_shards response_policy:all_succeeded")
        .docs("4.0.0", "", "Gives unused pages back to the system now."),
    Command::help("4.0.0", "loading stale"),
];

const UNCOUNTED: Error = Error::Other(
    "memory is not counted, as the program that embeds this server does not allocate with jemalloc",
);

fn usage(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let mut samples = Entry::USUAL_SAMPLES;
    while call.args.eat("SAMPLES") {
        samples = usize::try_from(call.args.next_i64()?).map_err(|_| Error::Syntax)?;
    }
    call.args.finish()?;
    match call.db.peek_value(key) {
        Some(entry) => call.reply.integer(entry.memory_bytes(samples)),
        None => call.reply.null(),
    }
    Ok(())
}

fn stats(Context { client, engine, .. }: &mut Context) -> Outcome {
    let memory = Breakdown::of(
        engine.memory_holders(),
        &engine.memory,
        &engine.stats,
        client,
    )
    .ok_or(UNCOUNTED)?;
    let databases: Vec<_> = engine
        .store
        .keyspace
        .summaries()
        .enumerate()
        .filter(|(_, db)| db.keys > 0)
        .collect();
    let keys: usize = databases.iter().map(|(_, db)| db.keys).sum();
    let beyond_startup = memory.used.saturating_sub(memory.startup);
    let bytes_per_key = beyond_startup.checked_div(keys).unwrap_or(0);
    let (shared, unshared) = engine.memory_holders().shared_reply_bytes(client);
    let counts = [
        ("peak.allocated", memory.peak),
        ("total.allocated", memory.used),
        ("startup.allocated", memory.startup),
        ("replication.backlog", memory.buffers.backlog),
        ("clients.slaves", memory.buffers.replicas),
        ("clients.normal", memory.clients),
        ("clients.normal.shared", shared),
        ("clients.normal.unshared", unshared),
        ("aof.buffer", memory.buffers.aof),
        ("overhead.total", memory.overhead()),
        ("keys.count", keys),
        ("keys.bytes-per-key", bytes_per_key),
        ("dataset.bytes", memory.dataset()),
        ("allocator.allocated", memory.allocator.allocated_bytes),
        ("allocator.active", memory.allocator.active_bytes),
        ("allocator.resident", memory.allocator.resident_bytes),
    ];
    let names = [
        [
            "allocator-fragmentation.ratio",
            "allocator-fragmentation.bytes",
        ],
        ["allocator-rss.ratio", "allocator-rss.bytes"],
        ["rss-overhead.ratio", "rss-overhead.bytes"],
        ["fragmentation", "fragmentation.bytes"],
    ];
    let gaps: Vec<_> = names
        .into_iter()
        .zip(memory.gaps())
        .filter_map(|(names, gap)| Some((names, gap?)))
        .collect();
    let reply = &mut client.reply;
    reply.map(counts.len() + databases.len() + 2 + 2 * gaps.len());
    for (name, count) in counts {
        reply.field(name).integer(count);
    }
    for (index, db) in databases {
        reply.field(&format!("db.{index}")).map(2);
        reply
            .field("overhead.hashtable.main")
            .integer(db.table_bytes);
        reply
            .field("overhead.hashtable.expires")
            .integer(db.deadline_bytes);
    }
    reply
        .field("dataset.percentage")
        .double(memory.dataset_percent());
    reply.field("peak.percentage").double(memory.peak_percent());
    for ([ratio_name, bytes_name], (ratio, bytes)) in gaps {
        reply.field(ratio_name).double(ratio);
        reply.field(bytes_name).integer(bytes);
    }
    Ok(())
}

fn doctor(Context { client, engine, .. }: &mut Context) -> Outcome {
    let memory = Breakdown::of(
        engine.memory_holders(),
        &engine.memory,
        &engine.stats,
        client,
    )
    .ok_or(UNCOUNTED)?;
    let findings = [
        (
            memory
                .allocator
                .active_bytes
                .saturating_sub(memory.allocator.allocated_bytes),
            "lies between values, in pages that are partly used. Set 'activedefrag yes'.",
        ),
        (
            memory.allocator.unused_bytes,
            "was freed lately, and will go back to the system in seconds. MEMORY PURGE \
             hurries that.",
        ),
        (
            memory.clients,
            "is held by connections. Look for a big tot-mem in CLIENT LIST, and consider \
             'maxmemory-clients'.",
        ),
        (
            memory.buffers.aof,
            "is waiting to be written to the append-only file. The disk may be failing.",
        ),
        (
            memory.peak - memory.used,
            "more was in use at the peak, so leave room for that.",
        ),
    ];
    let serious = findings
        .into_iter()
        .filter(|&(bytes, _)| bytes > (memory.used / 4).max(10 << 20));
    let mut text: String = serious
        .map(|(bytes, advice)| format!("{} {advice}\n", human_bytes(bytes as u64)))
        .collect();
    if text.is_empty() {
        text.push_str("No memory is being wasted to speak of.\n");
    }
    client.reply.verbatim(text.as_bytes());
    Ok(())
}

fn malloc_stats(call: &mut Call) -> Outcome {
    memory::used_bytes().ok_or(UNCOUNTED)?;
    call.reply.verbatim(&memory::allocator_report());
    Ok(())
}

fn purge(call: &mut Call) -> Outcome {
    memory::cells::collect(usize::MAX);
    memory::release_unused_pages();
    call.reply.ok();
    Ok(())
}
