//! Lists as queues and stacks: pushing, popping and moving items at their ends.

use super::next_side;
use crate::collections::block_list::End::{self, Back, Front};
use crate::command::prelude::*;
use crate::commands::blocking::{PopEnd, blocking_multi_pop, multi_pop, timeout_in_seconds};
use crate::commands::ranges::pop_count;
use crate::keyspace::values::Kind;
use crate::keyspace::values::List;
use crate::store::{Awaited, Wait};

const PUSH: &str = "write denyoom fast @list";
const PUSH_SYNTAX: &str = "key element [element ...]";
const TAKES: &str = "RW access delete";
const DESTINATION: Keys = Keys::at(2, "RW insert");

pub const COMMANDS: &[Command] = &[
    Command::data("lpush", -3, |call| push(call, Front), PUSH)
        .key("RW insert")
        .docs("1.0.0", PUSH_SYNTAX, "Adds items at the head of a list."),
    Command::data("rpush", -3, |call| push(call, Back), PUSH)
        .key("RW insert")
        .docs("1.0.0", PUSH_SYNTAX, "Adds items at the tail of a list."),
    Command::data("lpushx", -3, |call| pushx(call, Front), PUSH)
        .key("RW insert")
        .docs(
            "2.2.0",
            PUSH_SYNTAX,
            "Adds items at the head of a list, but never makes one.",
        ),
    Command::data("rpushx", -3, |call| pushx(call, Back), PUSH)
        .key("RW insert")
        .docs(
            "2.2.0",
            PUSH_SYNTAX,
            "Adds items at the tail of a list, but never makes one.",
        ),
    Command::data("lpop", -2, |call| pop(call, Front), "write fast @list")
        .key(TAKES)
        .docs(
            "1.0.0",
            "key [count]",
            "Takes items from the head of a list.",
        ),
    Command::data("rpop", -2, |call| pop(call, Back), "write fast @list")
        .key(TAKES)
        .docs(
            "1.0.0",
            "key [count]",
            "Takes items from the tail of a list.",
        ),
    Command::data(
        "blpop",
        -3,
        |call| bpop(call, Front),
        "write blocking @list",
    )
    .keys(Keys::range(1, -2, 1, TAKES))
    .docs(
        "2.0.0",
        "key [key ...] timeout",
        "Takes the head of the first list that has one, or waits.",
    ),
    Command::data("brpop", -3, |call| bpop(call, Back), "write blocking @list")
        .keys(Keys::range(1, -2, 1, TAKES))
        .docs(
            "2.0.0",
            "key [key ...] timeout",
            "Takes the tail of the first list that has one, or waits.",
        ),
    Command::data("lmpop", -4, multi_pop::<End>, "write @list")
        .keys(Keys::counted(1, 1, TAKES))
        .docs(
            "7.0.0",
            "numkeys key [key ...] <LEFT|RIGHT> [COUNT count]",
            "Takes items from the first list that has any.",
        ),
    Command::data(
        "blmpop",
        -5,
        blocking_multi_pop::<End>,
        "write blocking @list",
    )
    .keys(Keys::counted(2, 1, TAKES))
    .docs(
        "7.0.0",
        "timeout numkeys key [key ...] <LEFT|RIGHT> [COUNT count]",
        "Takes items from the first list that has any, or waits.",
    ),
    Command::data("lmove", 5, |call| lmove(call, None), "write denyoom @list")
        .key(TAKES)
        .keys(DESTINATION)
        .docs(
            "6.2.0",
            "source destination <LEFT|RIGHT> <LEFT|RIGHT>",
            "Moves an item from an end of one list to an end of another.",
        ),
    Command::data(
        "blmove",
        6,
        |call| blmove(call, "LMOVE", None),
        "write denyoom blocking @list",
    )
    .key(TAKES)
    .keys(DESTINATION)
    .docs(
        "6.2.0",
        "source destination <LEFT|RIGHT> <LEFT|RIGHT> timeout",
        "Moves an item between lists, or waits for one.",
    ),
    Command::data(
        "rpoplpush",
        3,
        |call| lmove(call, Some((Back, Front))),
        "write denyoom deprecated @list",
    )
    .key(TAKES)
    .keys(DESTINATION)
    .docs(
        "1.2.0",
        "source destination",
        "Moves the tail of one list to the head of another.",
    ),
    Command::data(
        "brpoplpush",
        4,
        |call| blmove(call, "RPOPLPUSH", Some((Back, Front))),
        "write denyoom blocking deprecated @list",
    )
    .key(TAKES)
    .keys(DESTINATION)
    .docs(
        "2.2.0",
        "source destination timeout",
        "Moves the tail of one list to the head of another, or waits for one.",
    ),
];

pub fn pushed(end: End) -> Event {
    if end == Front {
        Event::LPush
    } else {
        Event::RPush
    }
}

pub fn popped(end: End) -> Event {
    if end == Front {
        Event::LPop
    } else {
        Event::RPop
    }
}

impl PopEnd for End {
    const KIND: Kind = Kind::List;

    fn parse(args: &mut Args) -> Outcome<Self> {
        next_side(args, "LEFT", "RIGHT")
    }

    fn command(self) -> &'static str {
        if self == Front { "LPOP" } else { "RPOP" }
    }

    fn pop_named(self, call: &mut Call, key: &[u8], count: usize) -> Outcome<Option<usize>> {
        pop_many(call, key, self, count, naming(key))
    }
}

#[inline]
fn push(call: &mut Call, end: End) -> Outcome {
    let key = call.args.next_bytes()?;
    let items = call.args.rest();
    let mut list = call.db.edit_or_create::<List>(key)?;
    list.push(end, items, List::limits(call.config));
    list.changed_by(items.len(), pushed(end));
    call.reply.integer(list.len());
    Ok(())
}

fn pushx(call: &mut Call, end: End) -> Outcome {
    if call.db.find::<List>(call.args.all()[1])?.is_some() {
        return push(call, end);
    }
    call.reply.integer(0);
    Ok(())
}

#[inline]
fn pop(call: &mut Call, end: End) -> Outcome {
    let key = call.args.next_bytes()?;
    if call.args.remaining() > 1 {
        return Err(call.args.wrong_arity());
    }
    match pop_count(&mut call.args)? {
        None => {
            if !pop_one(call, key, end, |_| {})? {
                call.reply.null();
            }
        }
        Some(count) => {
            if pop_many(call, key, end, count, |_| {})?.is_none() {
                call.reply.null_array();
            }
        }
    }
    Ok(())
}

/// Pops one item, and replies with what `preface` writes and then the item. Returns false, without
/// a reply, if the key is missing.
#[inline]
fn pop_one(
    call: &mut Call,
    key: &[u8],
    end: End,
    preface: impl FnOnce(&mut Reply),
) -> Outcome<bool> {
    let Some(mut list) = call.db.edit::<List>(key)? else {
        return Ok(false);
    };
    preface(call.reply);
    list.pop(end, List::limits(call.config), |item| call.reply.bulk(item));
    list.changed(popped(end));
    Ok(true)
}

/// As [`pop_one`], but replies with an array of up to `count` items, and returns how many there
/// were.
fn pop_many(
    call: &mut Call,
    key: &[u8],
    end: End,
    count: usize,
    preface: impl FnOnce(&mut Reply),
) -> Outcome<Option<usize>> {
    let Some(mut list) = call.db.edit::<List>(key)? else {
        return Ok(None);
    };
    let (taken, kept) = end.split(count, list.len());
    let count = taken.len();
    preface(call.reply);
    call.reply.array(count);
    if count > 0 {
        list.for_each(taken, end, |item| call.reply.bulk(item));
        list.trim(kept, List::limits(call.config));
        list.changed_by(count, popped(end));
    }
    Ok(Some(count))
}

/// The preface of a reply that names its key, as those of BLPOP and LMPOP do.
fn naming(key: &[u8]) -> impl FnOnce(&mut Reply) {
    move |reply| {
        reply.array(2);
        reply.bulk(key);
    }
}

fn bpop(call: &mut Call, end: End) -> Outcome {
    let keys = call.args.take(call.args.remaining() - 1)?;
    let timeout = timeout_in_seconds(call.args.next_bytes()?, call.db.now())?;
    for &key in keys {
        if pop_one(call, key, end, naming(key))? {
            call.rewrite.command(end.command()).arg(key);
            return Ok(());
        }
    }
    Err(Wait::new(keys, Awaited::Value(Kind::List), timeout).into())
}

/// The arguments of LMOVE, RPOPLPUSH and their blocking forms.
struct Move<'a> {
    source: &'a [u8],
    destination: &'a [u8],
    from: End,
    to: End,
}

impl<'a> Move<'a> {
    /// `ends` are read from the arguments unless the command implies them.
    fn parse(args: &mut Args<'a>, ends: Option<(End, End)>) -> Outcome<Self> {
        let source = args.next_bytes()?;
        let destination = args.next_bytes()?;
        let (from, to) = match ends {
            Some(ends) => ends,
            None => (End::parse(args)?, End::parse(args)?),
        };
        Ok(Self {
            source,
            destination,
            from,
            to,
        })
    }

    /// Moves one item and replies with it. Returns false, without a reply, if the source is
    /// missing.
    ///
    /// The push comes before the pop, so a destination of the wrong type leaves the source as it
    /// was.
    fn serve(&self, call: &mut Call) -> Outcome<bool> {
        let &Self {
            source,
            destination,
            from,
            to,
        } = self;
        let Some(item) = call
            .db
            .find::<List>(source)?
            .and_then(|list| list.copy_of_end(from))
        else {
            return Ok(false);
        };
        let limits = List::limits(call.config);
        let mut list = call.db.edit_or_create::<List>(destination)?;
        list.changed(pushed(to));
        if source == destination {
            list.rotate(from, to, limits);
        } else {
            list.push(to, &[&item], limits);
            drop(list);
            list = call.db.edit_or_create::<List>(source)?;
            list.pop(from, limits, |_| {});
        }
        list.announce(popped(from));
        call.reply.bulk(&item[..]);
        Ok(true)
    }
}

fn lmove(call: &mut Call, ends: Option<(End, End)>) -> Outcome {
    if !Move::parse(&mut call.args, ends)?.serve(call)? {
        call.reply.null();
    }
    Ok(())
}

/// BLMOVE or BRPOPLPUSH. It is journalled as `immediate`, the command that does not block.
fn blmove(call: &mut Call, immediate: &str, ends: Option<(End, End)>) -> Outcome {
    let words = call.args.all();
    let step = Move::parse(&mut call.args, ends)?;
    let timeout = timeout_in_seconds(call.args.next_bytes()?, call.db.now())?;
    call.rewrite
        .command(immediate)
        .args(&words[1..words.len() - 1]);
    if step.serve(call)? {
        return Ok(());
    }
    let mut wait = Wait::new(&[step.source], Awaited::Value(Kind::List), timeout);
    wait.wants_one_item = true;
    Err(wait.into())
}
