//! How a value is stored.

use super::introspection::help;
use super::prelude::*;
use crate::keyspace::{Db, Entry};

pub const COMMANDS: &[Command] = &[
    Command::container("object", OBJECT).docs("2.2.3", "", "Describes how a value is stored."),
    Command::container("memory", MEMORY).docs("4.0.0", "", "Reports on memory."),
];

const MEMORY: &[Command] = &[
    Command::data("usage", -3, usage, "readonly").keys(Keys::at(2, "RO")).docs(
        "4.0.0",
        "key [SAMPLES count]",
        "Estimates the bytes that a key holds. A count of 0 samples every member.",
    ),
    Command::server("help", 2, help, "loading stale").docs("4.0.0", "", "Lists these subcommands."),
];

const OBJECT: &[Command] = &[
    Command::data("encoding", 3, encoding, "readonly @keyspace")
        .keys(Keys::at(2, "RO"))
        .tips("nondeterministic_output")
        .docs("2.2.3", "key", "Names a value's encoding."),
    Command::data("idletime", 3, idletime, "readonly @keyspace")
        .keys(Keys::at(2, "RO"))
        .tips("nondeterministic_output")
        .docs("2.2.3", "key", "Tells how many seconds ago a key was used."),
    Command::data("freq", 3, freq, "readonly @keyspace")
        .keys(Keys::at(2, "RO"))
        .tips("nondeterministic_output")
        .docs("4.0.0", "key", "Fails, since no eviction policy counts how often a key is used."),
    Command::data("refcount", 3, refcount, "readonly @keyspace")
        .keys(Keys::at(2, "RO"))
        .tips("nondeterministic_output")
        .docs("2.2.3", "key", "Counts the keys that hold a value, which is always one."),
    Command::server("help", 2, help, "loading stale @keyspace").docs("6.2.0", "", "Lists these subcommands."),
];

fn describe(call: &mut Call, write: impl FnOnce(&mut Reply, &Db, &Entry)) -> Outcome {
    let key = call.args.next_bytes()?;
    call.db.inspect(key);
    match call.db.peek(key) {
        Some(entry) => write(call.reply, &call.db, entry),
        None => call.reply.null(),
    }
    Ok(())
}

fn encoding(call: &mut Call) -> Outcome {
    describe(call, |reply, _, entry| reply.bulk(entry.encoding()))
}

fn idletime(call: &mut Call) -> Outcome {
    describe(call, |reply, db, entry| reply.integer(db.idle_time(entry).as_secs()))
}

fn refcount(call: &mut Call) -> Outcome {
    describe(call, |reply, _, _| reply.integer(1))
}

fn freq(call: &mut Call) -> Outcome {
    if call.db.inspect(call.args.next_bytes()?).is_some() {
        return Err(Error::Other(
            "An LFU maxmemory policy is not selected, access frequency not tracked. Please note that when switching \
             between policies at runtime LRU and LFU data will take some time to adjust.",
        ));
    }
    call.reply.null();
    Ok(())
}

fn usage(call: &mut Call) -> Outcome {
    let (key, mut samples) = (call.args.next_bytes()?, 5);
    while call.args.eat("SAMPLES") {
        samples = usize::try_from(call.args.next_i64()?).map_err(|_| Error::Syntax)?;
    }
    call.args.finish()?;
    match call.db.peek(key) {
        Some(entry) => call.reply.integer(entry.memory_bytes(samples)),
        None => call.reply.null(),
    }
    Ok(())
}
