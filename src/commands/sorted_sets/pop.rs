//! Taking members off either end.

use super::Layout;
use crate::collections::scored_set::Direction::{self, Ascending, Descending};
use crate::command::prelude::*;
use crate::commands::blocking::{PopEnd, blocking_multi_pop, multi_pop, timeout_in_seconds};
use crate::commands::ranges::pop_count;
use crate::keyspace::Edit;
use crate::keyspace::values::Kind;
use crate::keyspace::values::SortedSet;
use crate::store::{Awaited, Wait};

const POPPED: &str = "RW access delete";

pub const COMMANDS: &[Command] = &[
    Command::data(
        "zpopmin",
        -2,
        |call| zpop(call, Ascending),
        "write fast @sortedset",
    )
    .key(POPPED)
    .docs(
        "5.0.0",
        "key [count]",
        "Takes out the members with the lowest scores.",
    ),
    Command::data(
        "zpopmax",
        -2,
        |call| zpop(call, Descending),
        "write fast @sortedset",
    )
    .key(POPPED)
    .docs(
        "5.0.0",
        "key [count]",
        "Takes out the members with the highest scores.",
    ),
    Command::data(
        "bzpopmin",
        -3,
        |call| bzpop(call, Ascending),
        "write blocking fast @sortedset",
    )
    .keys(Keys::range(1, -2, 1, POPPED))
    .docs(
        "5.0.0",
        "key [key ...] timeout",
        "Takes the lowest member of the first sorted set that has one, or waits.",
    ),
    Command::data(
        "bzpopmax",
        -3,
        |call| bzpop(call, Descending),
        "write blocking fast @sortedset",
    )
    .keys(Keys::range(1, -2, 1, POPPED))
    .docs(
        "5.0.0",
        "key [key ...] timeout",
        "Takes the highest member of the first sorted set that has one, or waits.",
    ),
    Command::data("zmpop", -4, multi_pop::<Direction>, "write @sortedset")
        .keys(Keys::counted(1, 1, POPPED))
        .docs(
            "7.0.0",
            "numkeys key [key ...] <MIN|MAX> [COUNT count]",
            "Takes members off one end of the first sorted set that has any.",
        ),
    Command::data(
        "bzmpop",
        -5,
        blocking_multi_pop::<Direction>,
        "write blocking @sortedset",
    )
    .keys(Keys::counted(2, 1, POPPED))
    .docs(
        "7.0.0",
        "timeout numkeys key [key ...] <MIN|MAX> [COUNT count]",
        "ZMPOP that waits if there is nothing to take.",
    ),
];

impl PopEnd for Direction {
    const KIND: Kind = Kind::SortedSet;

    fn parse(args: &mut Args) -> Outcome<Self> {
        match args.next_keyword().as_deref() {
            Some(b"MIN") => Ok(Ascending),
            Some(b"MAX") => Ok(Descending),
            _ => Err(Error::Syntax),
        }
    }

    fn command(self) -> &'static str {
        if self == Ascending {
            "ZPOPMIN"
        } else {
            "ZPOPMAX"
        }
    }

    fn pop_named(self, call: &mut Call, key: &[u8], count: usize) -> Outcome<Option<usize>> {
        let Some(mut set) = call.db.edit::<SortedSet>(key)? else {
            return Ok(None);
        };
        call.reply.array(2);
        call.reply.bulk(key);
        Ok(Some(pop(&mut set, self, count, Layout::Pairs, call.reply)))
    }
}

/// Removes up to `count` members from one end.
fn discard(set: &mut Edit<SortedSet>, direction: Direction, count: usize) {
    let ranks = direction.window(0..set.len(), 0, count);
    let event = match direction {
        Ascending => Event::ZPopMin,
        Descending => Event::ZPopMax,
    };
    set.changed_by(ranks.len(), event);
    set.remove_range(ranks);
}

/// Lists and removes up to `count` members, and returns how many there were.
fn pop(
    set: &mut Edit<SortedSet>,
    direction: Direction,
    count: usize,
    layout: Layout,
    reply: &mut Reply,
) -> usize {
    let ranks = direction.window(0..set.len(), 0, count);
    let count = ranks.len();
    layout.write(reply, count, set.range(ranks, direction));
    discard(set, direction, count);
    count
}

fn zpop(call: &mut Call, direction: Direction) -> Outcome {
    let key = call.args.next_bytes()?;
    let count = pop_count(&mut call.args)?;
    let layout = if count.is_some() {
        Layout::new(true, call.reply)
    } else {
        Layout::Flat
    };
    let Some(mut set) = call.db.edit::<SortedSet>(key)? else {
        call.reply.array(0);
        return Ok(());
    };
    pop(&mut set, direction, count.unwrap_or(1), layout, call.reply);
    Ok(())
}

fn bzpop(call: &mut Call, direction: Direction) -> Outcome {
    let keys = call.args.take(call.args.remaining() - 1)?;
    let timeout = timeout_in_seconds(call.args.next_bytes()?, call.db.now())?;
    for key in keys {
        let Some(mut set) = call.db.edit::<SortedSet>(key)? else {
            continue;
        };
        call.reply.array(3);
        call.reply.bulk(key);
        for (member, score) in set.range(direction.window(0..set.len(), 0, 1), direction) {
            call.reply.bulk(member);
            call.reply.double(score);
        }
        discard(&mut set, direction, 1);
        call.rewrite.command(direction.command()).arg(key);
        return Ok(());
    }
    Err(Wait::new(keys, Awaited::Value(Kind::SortedSet), timeout).into())
}
