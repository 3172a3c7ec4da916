//! Reading and writing strings, whole or in part.

use std::ops::Range;

use super::comparisons::{Comparison, names_comparison};
use super::expiry::{TimeForm, expire_key, persist_key};
use super::set_options::{Condition, Grammar, SetOptions};
use crate::collections::buffer::Buffer;
use crate::collections::prefetch::prefetch;
use crate::command::prelude::*;
use crate::command::{FoundKey, KeyFlags};
use crate::keyspace::NewDeadline;
use crate::keyspace::values::Str;

pub const COMMANDS: &[Command] = &[
    Command::data("get", 2, get, "readonly fast @string")
        .key("RO access")
        .docs("1.0.0", "key", "Reads a string."),
    Command::data("set", -3, set, "write denyoom @string")
        .key("RW access update variable_flags")
        .key_finder(set_keys)
        .docs(
            "1.0.0",
            "key value [NX|XX|IFEQ ifeq-value|IFNE ifne-value|IFDEQ ifdeq-digest|\
             IFDNE ifdne-digest] [GET] \
             [EX seconds|PX milliseconds|EXAT unix-time-seconds|\
             PXAT unix-time-milliseconds|KEEPTTL]",
            "Stores a string in place of whatever the key held.",
        ),
    Command::data("setnx", 3, setnx, "write denyoom fast deprecated @string")
        .key("OW insert")
        .docs(
            "1.0.0",
            "key value",
            "Stores a string unless the key is taken.",
        ),
    Command::data(
        "setex",
        4,
        |call| setex(call, TimeForm::Seconds),
        "write denyoom deprecated @string",
    )
    .key("OW update")
    .docs(
        "2.0.0",
        "key seconds value",
        "Stores a string for some seconds.",
    ),
    Command::data(
        "psetex",
        4,
        |call| setex(call, TimeForm::Millis),
        "write denyoom deprecated @string",
    )
    .key("OW update")
    .docs(
        "2.6.0",
        "key milliseconds value",
        "Stores a string for some milliseconds.",
    ),
    Command::data("getset", 3, getset, "write denyoom fast deprecated @string")
        .key("RW access update")
        .docs(
            "1.0.0",
            "key value",
            "Stores a string and gives back the one before it.",
        ),
    Command::data("getdel", 2, getdel, "write fast @string")
        .key("RW access delete")
        .docs("6.2.0", "key", "Reads a string and deletes it."),
    Command::data("getex", -2, getex, "write fast @string")
        .key("RW access update")
        .docs(
            "6.2.0",
            "key [EX seconds|PX milliseconds|EXAT unix-time-seconds|\
             PXAT unix-time-milliseconds|PERSIST]",
            "Reads a string and changes its deadline.",
        ),
    Command::data("delifeq", 3, delifeq, "write fast @string")
        .key("RM delete")
        .docs(
            "9.0.0",
            "key value",
            "Deletes a string if it is the one given.",
        ),
    Command::data("mget", -2, mget, "readonly fast @string")
        .keys(Keys::range(1, -1, 1, "RO access"))
        .tips("request_policy:multi_shard")
        .docs("1.0.0", "key [key ...]", "Reads several strings."),
    Command::data("mset", -3, mset, "write denyoom @string")
        .keys(Keys::range(1, -1, 2, "OW update"))
        .tips("request_policy:multi_shard response_policy:all_succeeded")
        .docs(
            "1.0.1",
            "key value [key value ...]",
            "Stores several strings at once.",
        ),
    Command::data("msetnx", -3, msetnx, "write denyoom @string")
        .keys(Keys::range(1, -1, 2, "OW insert"))
        .docs(
            "1.0.1",
            "key value [key value ...]",
            "Stores several strings, or none if any key is taken.",
        ),
    Command::data("msetex", -4, msetex, "write denyoom @string")
        .keys(Keys::counted(1, 2, "OW update"))
        .tips("request_policy:multi_shard response_policy:all_succeeded")
        .docs(
            "8.4.0",
            "numkeys key value [key value ...] [NX|XX] \
             [EX seconds|PX milliseconds|EXAT unix-time-seconds|\
             PXAT unix-time-milliseconds|KEEPTTL]",
            "Stores several strings with one deadline.",
        ),
    Command::data("strlen", 2, strlen, "readonly fast @string")
        .key("RO")
        .docs("2.2.0", "key", "Counts a string's bytes."),
    Command::data("append", 3, append, "write denyoom fast @string")
        .key("RW insert")
        .docs("2.0.0", "key value", "Adds bytes to the end of a string."),
    Command::data("getrange", 4, getrange, "readonly @string")
        .key("RO access")
        .docs("2.4.0", "key start end", "Reads part of a string."),
    Command::data("substr", 4, getrange, "readonly deprecated @string")
        .key("RO access")
        .docs("1.0.0", "key start end", "The old name of GETRANGE."),
    Command::data("setrange", 4, setrange, "write denyoom @string")
        .key("RW update")
        .docs(
            "2.2.0",
            "key offset value",
            "Writes over part of a string, padding it with zeroes if needed.",
        ),
];

#[inline(always)]
pub fn write_string(reply: &mut Reply, string: Option<&Str>) {
    let Some(string) = string else {
        return reply.null();
    };
    match string.shared() {
        Some(shared) => {
            // Prefetch the start of each of the first pages, so that the kernel's copy to the
            // socket does not stall on a TLB miss at each one.
            for page in shared.chunks(4096).take(16) {
                prefetch(page.as_ptr());
            }
            reply.shared_bulk(shared.clone())
        }
        None => reply.bulk(string.bytes()),
    }
}

/// Replies with the string at `key`, and says whether there is one.
#[inline(always)]
fn read(call: &mut Call, key: &[u8]) -> Outcome<bool> {
    let string = call.db.get::<Str>(key)?;
    write_string(call.reply, string);
    Ok(string.is_some())
}

fn get(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    read(call, key)?;
    Ok(())
}

fn set(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let value = call.args.next_bytes()?;
    if !call.args.is_done() {
        return set_with_options(call, key, value);
    }
    store(call, key, value, NewDeadline::None, false);
    call.reply.ok();
    Ok(())
}

/// Kept out of line, so that a bare SET does not pay for its stack frame.
#[inline(never)]
fn set_with_options<'a>(call: &mut Call<'a>, key: &[u8], value: &'a [u8]) -> Outcome {
    let options = SetOptions::parse(&mut call.args, Grammar::Set)?;
    let deadline = options.deadline(call, NewDeadline::None)?;
    if options.get {
        read(call, key)?;
    }
    let allowed = options
        .condition
        .map_or(Ok(true), |condition| holds(call, key, condition))?;
    if allowed {
        // A SET with only PXAT is already in the form that the journal needs.
        let is_plain =
            matches!(call.args.all(), [_, _, _, option, _] if option.eq_ignore_ascii_case(b"pxat"));
        store(call, key, value, deadline, !is_plain);
    }
    match (options.get, allowed) {
        (true, _) => {}
        (false, true) => call.reply.ok(),
        (false, false) => call.reply.null(),
    }
    Ok(())
}

/// SET needs read permission on its key only with GET.
fn set_keys(words: &[&[u8]]) -> Option<Vec<FoundKey>> {
    let options = &words[3..];
    let access = if options.iter().any(|word| word.eq_ignore_ascii_case(b"get")) {
        KeyFlags::RW | KeyFlags::ACCESS
    } else if names_comparison(options) {
        KeyFlags::RW
    } else {
        KeyFlags::OW
    };
    Some(vec![(1, access | KeyFlags::UPDATE)])
}

fn holds(call: &mut Call, key: &[u8], condition: Condition) -> Outcome<bool> {
    Ok(match condition {
        Condition::Missing => call.db.find_entry(key).is_none(),
        Condition::Present => call.db.find_entry(key).is_some(),
        Condition::Passes(comparison, operand) => comparison.holds(call.db.find(key)?, operand)?,
    })
}

/// Stores a string, or deletes the key if the deadline has already passed. With `rewrites`, the
/// request is journalled as a plain SET with an absolute deadline, which any server replays alike.
#[inline]
fn store<'a>(
    call: &mut Call<'a>,
    key: &[u8],
    value: &'a [u8],
    deadline: NewDeadline,
    rewrites: bool,
) {
    if matches!(deadline, NewDeadline::At(at) if call.db.is_past(at)) {
        call.db.delete(key);
        call.rewrite.command("DEL").arg(key);
        return;
    }
    let mut string = call.db.put_string(key, call.args.source(value), deadline);
    string.changed(Event::Set);
    if let NewDeadline::At(_) = deadline {
        string.announce(Event::Expire);
    }
    if rewrites && call.rewrite.is_wanted() {
        let set = call.rewrite.command("SET").arg(key).arg(value);
        match deadline {
            NewDeadline::At(at) => set.arg("PXAT").arg(at),
            NewDeadline::Keep => set.arg("KEEPTTL"),
            NewDeadline::None => set,
        };
    }
}

fn setnx(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let value = call.args.next_bytes()?;
    let is_free = holds(call, key, Condition::Missing)?;
    if is_free {
        store(call, key, value, NewDeadline::None, false);
    }
    call.reply.integer(is_free);
    Ok(())
}

fn setex(call: &mut Call, form: TimeForm) -> Outcome {
    let key = call.args.next_bytes()?;
    let time = call.args.next_bytes()?;
    let value = call.args.next_bytes()?;
    let deadline = form.positive_deadline(time, call)?;
    store(call, key, value, NewDeadline::At(deadline), true);
    call.reply.ok();
    Ok(())
}

fn getset(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let value = call.args.next_bytes()?;
    read(call, key)?;
    store(call, key, value, NewDeadline::None, true);
    Ok(())
}

fn getdel(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    if read(call, key)? {
        call.db.delete(key);
        call.rewrite.command("DEL").arg(key);
    }
    Ok(())
}

fn getex(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let options = SetOptions::parse(&mut call.args, Grammar::GetEx)?;
    if !read(call, key)? {
        return Ok(());
    }
    match options.deadline(call, NewDeadline::Keep)? {
        NewDeadline::Keep => {}
        NewDeadline::At(deadline) => expire_key(call, key, deadline),
        NewDeadline::None => {
            persist_key(call, key);
            call.rewrite.command("PERSIST").arg(key);
        }
    }
    Ok(())
}

fn delifeq(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let expected = call.args.next_bytes()?;
    let deleted = Comparison::EQUAL.holds(call.db.find(key)?, expected)? && call.db.delete(key);
    call.rewrite.command("DEL").arg(key);
    call.reply.integer(deleted);
    Ok(())
}

fn mget(call: &mut Call) -> Outcome {
    let keys = call.args.rest();
    call.reply.array(keys.len());
    call.db.for_each_key(keys, 1, |db, key| {
        write_string(call.reply, db.get(key[0]).unwrap_or(None))
    });
    Ok(())
}

fn mset(call: &mut Call) -> Outcome {
    let pairs = call.args.rest_in_groups(2)?;
    store_pairs(call, pairs);
    call.reply.ok();
    Ok(())
}

fn msetnx(call: &mut Call) -> Outcome {
    let pairs = call.args.rest_in_groups(2)?;
    let all_free = holds_for_all(call, pairs, Condition::Missing);
    if all_free {
        store_pairs(call, pairs);
    }
    call.reply.integer(all_free);
    Ok(())
}

fn store_pairs<'a>(call: &mut Call<'a>, pairs: &[&'a [u8]]) {
    call.db.for_each_key(pairs, 2, |db, pair| {
        db.put_string(pair[0], call.args.source(pair[1]), NewDeadline::None)
            .changed(Event::Set);
    });
}

fn holds_for_all(call: &mut Call, pairs: &[&[u8]], condition: Condition) -> bool {
    let mut holds = true;
    call.db.for_each_key(pairs, 2, |db, pair| {
        holds &= db.find_entry(pair[0]).is_some() == (condition == Condition::Present)
    });
    holds
}

fn msetex(call: &mut Call) -> Outcome {
    let count = call
        .args
        .next_in(1..=i32::MAX.into())
        .or_error("invalid numkeys value")?;
    let pairs = call
        .args
        .take(2 * count as usize)
        .or(Err(Error::Other("wrong number of key-value pairs")))?;
    let options = SetOptions::parse(&mut call.args, Grammar::MSetEx)?;
    let deadline = options.deadline(call, NewDeadline::None)?;
    let allowed = options
        .condition
        .is_none_or(|condition| holds_for_all(call, pairs, condition));
    if allowed {
        for pair in pairs.chunks(2) {
            store(call, pair[0], pair[1], deadline, true);
        }
    }
    call.reply.integer(allowed);
    Ok(())
}

fn strlen(call: &mut Call) -> Outcome {
    let string = call.db.get::<Str>(call.args.next_bytes()?)?;
    call.reply.integer(string.map_or(0, Str::len));
    Ok(())
}

fn append(call: &mut Call) -> Outcome {
    let max_bytes = call.max_string_bytes();
    let key = call.args.next_bytes()?;
    let suffix = call.args.next_bytes()?;
    let mut string = call.db.edit_or_create::<Str>(key)?;
    let end = string.len();
    if end + suffix.len() > max_bytes {
        return Err(Error::StringTooLong);
    }
    if string.is_new() {
        string.set(suffix);
    } else {
        string
            .splice(end..end, suffix.len())
            .copy_from_slice(suffix);
    }
    string.changed(Event::Append);
    call.reply.integer(string.len());
    Ok(())
}

fn getrange(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let start = call.args.next_i64()?;
    let end = call.args.next_i64()?;
    let bytes = call.db.get::<Str>(key)?.map_or(&[][..], Str::bytes);
    let is_reversed = start < 0 && end < start;
    let range = if is_reversed {
        0..0
    } else {
        clamped_range(start, end, bytes.len())
    };
    call.reply.bulk(&bytes[range]);
    Ok(())
}

/// Converts the inclusive offsets of GETRANGE or BITCOUNT to a range within `0..len`. A negative
/// offset counts from the end. Unlike in LRANGE, an end before the start of the string is moved
/// onto its first byte.
pub fn clamped_range(start: i64, end: i64, len: usize) -> Range<usize> {
    let from_start = |offset: i64| {
        let offset = if offset < 0 {
            offset + len as i64
        } else {
            offset
        };
        offset.max(0) as usize
    };
    let end = (from_start(end) + 1).min(len);
    from_start(start).min(end)..end
}

fn setrange(call: &mut Call) -> Outcome {
    let max_bytes = call.max_string_bytes();
    let key = call.args.next_bytes()?;
    let offset = call.args.next_i64()?;
    let bytes = call.args.next_bytes()?;
    let offset = usize::try_from(offset).map_err(|_| Error::Other("offset is out of range"))?;
    let mut string = call.db.edit_or_create::<Str>(key)?;
    if !bytes.is_empty() {
        let end = offset + bytes.len();
        if end > max_bytes {
            return Err(Error::StringTooLong);
        }
        string.padded_to(end)[offset..end].copy_from_slice(bytes);
        string.changed(Event::SetRange);
    }
    call.reply.integer(string.len());
    Ok(())
}
