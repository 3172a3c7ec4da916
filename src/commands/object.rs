//! OBJECT, which tells how a value is encoded and how recently or often its key was used.

use crate::command::prelude::*;
use crate::keyspace::Usage;

pub const COMMANDS: &[Command] =
    &[Command::container("object", OBJECT).docs("2.2.3", "", "Describes how a value is stored.")];

const OBJECT: &[Command] = &[
    Command::data("encoding", 3, encoding, "readonly @keyspace")
        .keys(Keys::at(2, "RO"))
        .tips("nondeterministic_output")
        .docs("2.2.3", "key", "Names a value's encoding."),
    Command::data(
        "idletime",
        3,
        |call| usage(call, false),
        "readonly keys_only @keyspace",
    )
    .keys(Keys::at(2, "RO"))
    .tips("nondeterministic_output")
    .docs("2.2.3", "key", "Tells how many seconds ago a key was used."),
    Command::data(
        "freq",
        3,
        |call| usage(call, true),
        "readonly keys_only @keyspace",
    )
    .keys(Keys::at(2, "RO"))
    .tips("nondeterministic_output")
    .docs(
        "4.0.0",
        "key",
        "Gives a key's counter of uses, under an LFU policy.",
    ),
    Command::data("refcount", 3, refcount, "readonly keys_only @keyspace")
        .keys(Keys::at(2, "RO"))
        .tips("nondeterministic_output")
        .docs(
            "2.2.3",
            "key",
            "Counts the keys that hold a value, which is always one.",
        ),
    Command::help("6.2.0", "loading stale @keyspace"),
];

fn encoding(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    call.db.inspect(key);
    let encoding = call.db.peek_value(key).map(|entry| entry.encoding());
    call.reply.bulk_or_null(encoding);
    Ok(())
}

fn refcount(call: &mut Call) -> Outcome {
    match call.db.inspect(call.args.next_bytes()?) {
        Some(_) => call.reply.integer(1),
        None => call.reply.null(),
    }
    Ok(())
}

fn usage(call: &mut Call, wants_frequency: bool) -> Outcome {
    let key = call.args.next_bytes()?;
    // This counts the hit or the miss, without counting as a use of the key.
    call.db.inspect(key);
    let usage = call.db.peek(key).map(|entry| call.db.usage(entry));
    match usage {
        None => call.reply.null(),
        Some(Usage::Frequency(count)) if wants_frequency => call.reply.integer(count),
        Some(Usage::IdleSeconds(seconds)) if !wants_frequency => call.reply.integer(seconds),
        Some(Usage::Frequency(_)) => return Err(not_tracked("selected, idle time")),
        Some(Usage::IdleSeconds(_)) => return Err(not_tracked("not selected, access frequency")),
    }
    Ok(())
}

fn not_tracked(cause: &str) -> Error {
    Error::quoting(
        "ERR An LFU maxmemory policy is {} not tracked. Please note that when switching \
         between policies at runtime LRU and LFU data will take some time to adjust.",
        &[cause.as_bytes()],
    )
}
