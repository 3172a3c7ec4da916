//! The `JSON.*` commands.
//!
//! With JSONPath, most of them reply with a list: one item for each match, and a null for a match of
//! the wrong type. With a legacy path they reply with one item, or with an error.

mod edit;
mod read;
mod reply;
mod request;
mod store;

use crate::command::prelude::*;

const READS: &str = "readonly";
const GROWS: &str = "write denyoom";
const WRITES: &str = "write";
const READ: &str = "RO access";
const UPDATED: &str = "RW access update";
const DELETED: &str = "RW delete";
/// A pipeline prefetches a value only for a command whose row marks some word as a member. A whole
/// document is fetched whatever that word is, so the rows mark the key, which is always there.
const ANY: usize = 1;
const SINCE: &str = "8.0.0";

pub const COMMANDS: &[Command] = &[
    Command::data("json.set", -4, store::set, GROWS)
        .key(UPDATED)
        .docs(
            SINCE,
            "key path value [NX|XX] [FPHA <BF16|FP16|FP32|FP64>]",
            "Stores a document, or sets the values at a path.",
        ),
    Command::data("json.mset", -4, store::mset, GROWS)
        .keys(Keys::range(1, -1, 3, UPDATED))
        .docs(
            SINCE,
            "key path value [key path value ...]",
            "Sets values in several documents, or in none if there is an error.",
        ),
    Command::data("json.merge", -4, store::merge, GROWS)
        .key(UPDATED)
        .member(ANY)
        .docs(
            SINCE,
            "key path value",
            "Applies a merge patch to the values at a path.",
        ),
    Command::data("json.del", -2, store::del, WRITES)
        .key(DELETED)
        .member(ANY)
        .docs(
            SINCE,
            "key [path]",
            "Deletes the values at a path, or the whole document.",
        ),
    Command::data("json.forget", -2, store::del, WRITES)
        .key(DELETED)
        .docs(SINCE, "key [path]", "Is another name for JSON.DEL."),
    Command::data("json.clear", -2, store::clear, WRITES)
        .key(UPDATED)
        .member(ANY)
        .docs(
            SINCE,
            "key [path]",
            "Empties arrays and objects, and sets numbers to 0.",
        ),
    Command::data("json.get", -2, read::get, READS)
        .key(READ)
        .member(ANY)
        .docs(
            SINCE,
            "key [INDENT indent] [NEWLINE newline] [SPACE space] [path [path ...]]",
            "Gives the values at some paths, as JSON.",
        ),
    Command::data("json.mget", -3, read::mget, READS)
        .keys(Keys::range(1, -2, 1, READ))
        .docs(
            SINCE,
            "key [key ...] path",
            "Gives the values at a path in several documents.",
        ),
    Command::data("json.resp", -2, read::resp, READS)
        .key(READ)
        .member(ANY)
        .docs(
            SINCE,
            "key [path]",
            "Gives the values at a path, as nested replies.",
        ),
    Command::data("json.type", -2, read::type_names, READS)
        .key(READ)
        .member(ANY)
        .docs(
            SINCE,
            "key [path]",
            "Names the types of the values at a path.",
        ),
    Command::data("json.strlen", -2, read::strlen, READS)
        .key(READ)
        .member(ANY)
        .docs(SINCE, "key [path]", "Counts the bytes of strings."),
    Command::data("json.arrlen", -2, read::arrlen, READS)
        .key(READ)
        .member(ANY)
        .docs(SINCE, "key [path]", "Counts the elements of arrays."),
    Command::data("json.objlen", -2, read::objlen, READS)
        .key(READ)
        .member(ANY)
        .docs(SINCE, "key [path]", "Counts the members of objects."),
    Command::data("json.objkeys", -2, read::objkeys, READS)
        .key(READ)
        .member(ANY)
        .docs(SINCE, "key [path]", "Lists the names in objects."),
    Command::data("json.arrindex", -4, read::arrindex, READS)
        .key(READ)
        .member(ANY)
        .docs(
            SINCE,
            "key path value [start [stop]]",
            "Finds the first place of a value in arrays.",
        ),
    Command::data("json.toggle", -3, edit::toggle, GROWS)
        .key(UPDATED)
        .member(ANY)
        .docs(SINCE, "key path", "Flips booleans."),
    Command::data("json.numincrby", -4, edit::numincrby, WRITES)
        .key(UPDATED)
        .member(ANY)
        .docs(SINCE, "key path value", "Adds to numbers."),
    Command::data("json.nummultby", -4, edit::nummultby, WRITES)
        .key(UPDATED)
        .member(ANY)
        .docs(SINCE, "key path value", "Multiplies numbers."),
    Command::data("json.numpowby", -4, edit::numpowby, WRITES)
        .key(UPDATED)
        .member(ANY)
        .docs(SINCE, "key path value", "Raises numbers to a power."),
    Command::data("json.strappend", -3, edit::strappend, GROWS)
        .key(UPDATED)
        .member(ANY)
        .docs(SINCE, "key [path] value", "Adds to the end of strings."),
    Command::data("json.arrappend", -4, edit::arrappend, GROWS)
        .key(UPDATED)
        .member(ANY)
        .docs(
            SINCE,
            "key path value [value ...]",
            "Adds values to the end of arrays.",
        ),
    Command::data("json.arrinsert", -5, edit::arrinsert, GROWS)
        .key(UPDATED)
        .member(ANY)
        .docs(
            SINCE,
            "key path index value [value ...]",
            "Inserts values into arrays, before an index.",
        ),
    Command::data("json.arrpop", -2, edit::arrpop, WRITES)
        .key(UPDATED)
        .member(ANY)
        .docs(
            SINCE,
            "key [path [index]]",
            "Takes an element out of arrays, by default the last.",
        ),
    Command::data("json.arrtrim", -5, edit::arrtrim, WRITES)
        .key(UPDATED)
        .member(ANY)
        .docs(
            SINCE,
            "key path start stop",
            "Cuts arrays down to a range of their elements.",
        ),
    Command::container("json.debug", DEBUG).docs(SINCE, "", "Looks into documents."),
];

const DEBUG: &[Command] = &[
    Command::data("memory", -3, read::memory, READS)
        .keys(Keys::at(2, READ))
        .docs(
            SINCE,
            "key [path]",
            "Counts the bytes that the values at a path take.",
        ),
    Command::data("help", 2, debug_help, READS).docs(SINCE, "", "Lists these subcommands."),
];

fn debug_help(call: &mut Call) -> Outcome {
    call.reply.bulks([
        "MEMORY <key> [path] - reports memory usage",
        "HELP                - this message",
    ]);
    Ok(())
}
