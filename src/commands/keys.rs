//! Commands on keys of any type.

use crate::command::prelude::*;
use crate::keyspace::{Db, Freeing};

pub const COMMANDS: &[Command] = &[
    Command::data(
        "del",
        -2,
        |call| delete(call, call.config.memory.lazyfree_lazy_user_del),
        "write @keyspace",
    )
    .keys(Keys::range(1, -1, 1, "RM delete"))
    .tips(SUMMED_OVER_SHARDS)
    .docs("1.0.0", "key [key ...]", "Deletes keys."),
    Command::data(
        "unlink",
        -2,
        |call| delete(call, true),
        "write fast @keyspace",
    )
    .keys(Keys::range(1, -1, 1, "RM delete"))
    .tips(SUMMED_OVER_SHARDS)
    .docs(
        "4.0.0",
        "key [key ...]",
        "Deletes keys, and frees big values in the background.",
    ),
    Command::data("exists", -2, exists, "readonly fast keys_only @keyspace")
        .keys(Keys::range(1, -1, 1, "RO"))
        .tips(SUMMED_OVER_SHARDS)
        .docs(
            "1.0.0",
            "key [key ...]",
            "Counts how many of the keys exist.",
        ),
    Command::data("touch", -2, touch, "readonly fast keys_only @keyspace")
        .keys(Keys::range(1, -1, 1, "RO"))
        .tips(SUMMED_OVER_SHARDS)
        .docs(
            "3.2.1",
            "key [key ...]",
            "Marks keys as just used, and counts those that exist.",
        ),
    Command::data("type", 2, kind, "readonly fast keys_only @keyspace")
        .key("RO")
        .docs("1.0.0", "key", "Names the type of a key's value."),
    Command::data("randomkey", 1, randomkey, "readonly @keyspace")
        .tips("request_policy:all_shards response_policy:special nondeterministic_output")
        .docs("1.0.0", "", "Picks a key at random."),
    Command::data("rename", 3, rename, "write keys_only @keyspace")
        .key("RW access delete")
        .keys(Keys::at(2, "OW update"))
        .docs(
            "1.0.0",
            "key newkey",
            "Moves a value to another key, replacing what was there.",
        ),
    Command::data("renamenx", 3, renamenx, "write fast keys_only @keyspace")
        .key("RW access delete")
        .keys(Keys::at(2, "OW insert"))
        .docs(
            "1.0.0",
            "key newkey",
            "Moves a value to another key, unless that is taken.",
        ),
];

const SUMMED_OVER_SHARDS: &str = "request_policy:multi_shard response_policy:agg_sum";

/// Calls `counts` on each key of the request, and replies with how often it returned true.
fn count_keys(call: &mut Call, counts: impl Fn(&mut Db, &[u8]) -> bool) -> Outcome {
    let mut count = 0;
    call.db.for_each_key(call.args.rest(), 1, |db, key| {
        if counts(db, key[0]) {
            count += 1;
        }
    });
    call.reply.integer(count);
    Ok(())
}

fn delete(call: &mut Call, lazily: bool) -> Outcome {
    count_keys(call, |db, key| {
        db.delete_freeing(key, Freeing::background_if(lazily))
    })
}

fn exists(call: &mut Call) -> Outcome {
    count_keys(call, |db, key| db.inspect(key).is_some())
}

fn touch(call: &mut Call) -> Outcome {
    count_keys(call, |db, key| db.touch_entry(key))
}

fn kind(call: &mut Call) -> Outcome {
    let entry = call.db.inspect(call.args.next_bytes()?);
    call.reply
        .status(entry.map_or("none", |entry| entry.type_name()));
    Ok(())
}

fn randomkey(call: &mut Call) -> Outcome {
    call.reply
        .bulk_or_null(call.db.random_entry().map(|entry| entry.key()));
    Ok(())
}

fn rename(call: &mut Call) -> Outcome {
    rename_key(call, true)?;
    call.reply.ok();
    Ok(())
}

fn renamenx(call: &mut Call) -> Outcome {
    let renamed = rename_key(call, false)?;
    call.reply.integer(renamed);
    Ok(())
}

fn rename_key(call: &mut Call, replace: bool) -> Outcome<bool> {
    let from = call.args.next_bytes()?;
    let to = call.args.next_bytes()?;
    call.db.find_entry(from).ok_or(Error::NoSuchKey)?;
    if from == to || !replace && call.db.find_entry(to).is_some() {
        return Ok(false);
    }
    let mut entry = call
        .db
        .take(from, Event::RenameFrom)
        .ok_or(Error::NoSuchKey)?;
    entry.rename(to, &mut call.db);
    call.db.put(entry).changed(Event::RenameTo);
    Ok(true)
}
