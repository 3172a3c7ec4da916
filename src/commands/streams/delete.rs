//! Deleting entries by their IDs.

use super::{edit_as_read, ids, references_named};
use crate::collections::stream::{Deletion, References};
use crate::command::prelude::*;
use crate::keyspace::values::Stream;

pub const COMMANDS: &[Command] = &[
    Command::data("xdel", -3, xdel, "write fast @stream")
        .key("RW delete")
        .docs("5.0.0", "key id [id ...]", "Deletes entries."),
    Command::data("xdelex", -5, xdelex, "write fast @stream")
        .key("RW delete")
        .docs(
            "8.2.0",
            "key [KEEPREF|DELREF|ACKED] IDS numids id [id ...]",
            "Deletes entries, with a say in what becomes of pending ones.",
        ),
    Command::data("xackdel", -6, xackdel, "write fast @stream")
        .key("RW update delete")
        .docs(
            "8.2.0",
            "key group [KEEPREF|DELREF|ACKED] IDS numids id [id ...]",
            "Acknowledges entries and deletes them.",
        ),
];

// What XDELEX and XACKDEL say of each ID.
const NOT_FOUND: i64 = -1;
const DELETED: i64 = 1;
const STILL_NEEDED: i64 = 2;

/// The options of XDELEX and XACKDEL, and their IDs as yet unparsed.
fn parse_options<'a>(args: &mut Args<'a>) -> Outcome<(References, &'a [&'a [u8]])> {
    let mut references = None;
    let mut words = None;
    while let Some(keyword) = args.next_keyword() {
        if *keyword == *b"IDS" {
            let count = args
                .next_in(1..=i64::MAX)
                .or_error("Number of IDs must be a positive integer")?;
            let mismatch =
                Error::Other("The `numids` parameter must match the number of arguments");
            words = Some(args.take(count as usize).or(Err(mismatch))?);
        } else if references.is_none() {
            references = Some(references_named(&keyword).ok_or(Error::Syntax)?);
        } else {
            return Err(Error::Syntax);
        }
    }
    Ok((references.unwrap_or_default(), words.ok_or(Error::Syntax)?))
}

fn none_found(reply: &mut Reply, count: usize) -> Outcome {
    reply.array(count);
    for _ in 0..count {
        reply.integer(NOT_FOUND);
    }
    Ok(())
}

fn xdel(call: &mut Call) -> Outcome {
    let mut deleted = 0;
    if let Some(mut stream) = call.db.edit::<Stream>(call.args.next_bytes()?)? {
        for id in ids::all_exact(call.args.rest())? {
            if stream.delete(id, References::Keep) == Deletion::Deleted {
                deleted += 1;
            }
        }
        stream.changed_by(deleted, Event::XDel);
    }
    call.reply.integer(deleted);
    Ok(())
}

fn xdelex(call: &mut Call) -> Outcome {
    let stream = call.db.edit::<Stream>(call.args.next_bytes()?)?;
    let (references, words) = parse_options(&mut call.args)?;
    let Some(mut stream) = stream else {
        return none_found(call.reply, words.len());
    };
    let mut deleted = 0;
    let mut forgotten = 0;
    call.reply.array(words.len());
    for id in ids::all_exact(words)? {
        let deletion = stream.delete(id, references);
        match deletion {
            Deletion::Deleted => deleted += 1,
            Deletion::Forgotten => forgotten += 1,
            Deletion::Refused | Deletion::Missing => {}
        }
        call.reply.integer(match deletion {
            Deletion::Deleted => DELETED,
            Deletion::Refused => STILL_NEEDED,
            Deletion::Missing | Deletion::Forgotten => NOT_FOUND,
        });
    }
    stream.changed_by(deleted, Event::XDel);
    stream.changed_quietly(forgotten);
    Ok(())
}

fn xackdel(call: &mut Call) -> Outcome {
    let stream = edit_as_read(&mut call.db, call.args.next_bytes()?)?;
    let name = call.args.next_bytes()?;
    let (references, words) = parse_options(&mut call.args)?;
    let Some(mut stream) = stream.filter(|stream| stream.groups.contains_key(name)) else {
        return none_found(call.reply, words.len());
    };
    let mut deleted_any = false;
    call.reply.array(words.len());
    for id in ids::all_exact(words)? {
        let group = stream.groups.get_mut(name);
        if group.and_then(|group| group.acknowledge(id)).is_none() {
            call.reply.integer(NOT_FOUND);
            continue;
        }
        stream.changed_quietly(1);
        let deletion = stream.delete(id, references);
        deleted_any |= deletion == Deletion::Deleted;
        call.reply.integer(if deletion == Deletion::Refused {
            STILL_NEEDED
        } else {
            DELETED
        });
    }
    if deleted_any {
        stream.announce(Event::XDel);
    }
    Ok(())
}
