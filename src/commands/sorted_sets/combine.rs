//! The commands that combine sorted sets, and take plain sets too.

use super::Layout;
use crate::command::prelude::*;
use crate::commands::ranges::counting_limit;
use crate::commands::sets::algebra::Operation::{self, Difference, Intersection, Union};
use crate::commands::sets::algebra::{Aggregate, Operand, intersection};
use crate::keyspace::Db;
use crate::keyspace::values::SortedSet;
use crate::keyspace::values::sorted_set::{Scored, compare};

const WEIGHTED: &str = "numkeys key [key ...] [WEIGHTS weight [weight ...]] \
    [AGGREGATE <SUM|MIN|MAX|COUNT>] [WITHSCORES]";
const WEIGHTED_STORE: &str = "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] \
    [AGGREGATE <SUM|MIN|MAX|COUNT>]";

pub const COMMANDS: &[Command] = &[
    reading("zunion", |call| list(call, Union)).docs(
        "6.2.0",
        WEIGHTED,
        "Lists the members that any of the keys has, with their scores combined.",
    ),
    reading("zinter", |call| list(call, Intersection)).docs(
        "6.2.0",
        WEIGHTED,
        "Lists the members that all the keys have, with their scores combined.",
    ),
    reading("zdiff", |call| list(call, Difference)).docs(
        "6.2.0",
        "numkeys key [key ...] [WITHSCORES]",
        "Lists the members that only the first key has.",
    ),
    reading("zintercard", zintercard).docs(
        "7.0.0",
        "numkeys key [key ...] [LIMIT limit]",
        "Counts the members that all the keys have.",
    ),
    storing("zunionstore", |call| store(call, Union, Event::ZUnionStore)).docs(
        "2.0.0",
        WEIGHTED_STORE,
        "Stores what ZUNION would list.",
    ),
    storing("zinterstore", |call| {
        store(call, Intersection, Event::ZInterStore)
    })
    .docs("2.0.0", WEIGHTED_STORE, "Stores what ZINTER would list."),
    storing("zdiffstore", |call| {
        store(call, Difference, Event::ZDiffStore)
    })
    .docs(
        "6.2.0",
        "destination numkeys key [key ...]",
        "Stores what ZDIFF would list.",
    ),
];

const fn reading(name: &'static str, handler: fn(&mut Call) -> Outcome) -> Command {
    Command::data(name, -3, handler, "readonly @sortedset").keys(Keys::counted(1, 1, "RO access"))
}

const fn storing(name: &'static str, handler: fn(&mut Call) -> Outcome) -> Command {
    Command::data(name, -4, handler, "write denyoom @sortedset")
        .key("OW update")
        .keys(Keys::counted(2, 1, "RO access"))
}

/// Reads `numkeys key [key ...]`. A key of the wrong type is reported ahead of any bad option.
fn operands<'a>(args: &mut Args, db: &'a mut Db) -> Outcome<Vec<Operand<'a>>> {
    let Ok(count @ 1..) = usize::try_from(args.next_i64()?) else {
        let name = args.name();
        return Err(Error::quoting(
            "ERR at least 1 input key is needed for '{}' command",
            &[name.as_bytes()],
        ));
    };
    let keys = args.take(count)?;
    for key in keys {
        Operand::of(db.get_entry(key))?;
    }
    keys.iter()
        .map(|key| Ok(Operand::of(db.peek(key))?))
        .collect()
}

/// The result in no particular order, and whether WITHSCORES was given.
fn combine<'a>(
    args: &mut Args,
    db: &'a mut Db,
    operation: Operation,
    allows_scores: bool,
) -> Outcome<(Vec<Scored<'a>>, bool)> {
    let mut operands = operands(args, db)?;
    let mut aggregate = Aggregate::default();
    let mut counts = false;
    let mut with_scores = false;
    let merges_scores = !matches!(operation, Difference);
    while let Some(option) = args.next_keyword() {
        match &*option {
            b"WEIGHTS" if merges_scores && args.remaining() >= operands.len() => {
                for operand in &mut operands {
                    operand.weight = args.next_f64().or_error("weight value is not a float")?;
                }
            }
            b"AGGREGATE" if merges_scores => {
                (aggregate, counts) = match args.next_keyword().as_deref() {
                    Some(b"SUM") => (Aggregate::Sum, false),
                    Some(b"MIN") => (Aggregate::Min, false),
                    Some(b"MAX") => (Aggregate::Max, false),
                    Some(b"COUNT") => (Aggregate::Sum, true),
                    _ => return Err(Error::Syntax),
                }
            }
            b"WITHSCORES" if allows_scores => with_scores = true,
            _ => return Err(Error::Syntax),
        }
    }
    for operand in &mut operands {
        operand.ignores_scores = counts;
    }
    Ok((operation.apply(operands, aggregate), with_scores))
}

fn list(call: &mut Call, operation: Operation) -> Outcome {
    let (mut members, with_scores) = combine(&mut call.args, &mut call.db, operation, true)?;
    members.sort_unstable_by(compare);
    Layout::new(with_scores, call.reply).write(call.reply, members.len(), members.into_iter());
    Ok(())
}

fn store(call: &mut Call, operation: Operation, event: Event) -> Outcome {
    let destination = call.args.next_bytes()?;
    let (members, _) = combine(&mut call.args, &mut call.db, operation, false)?;
    let result = SortedSet::from_members(destination, members, &call.config.encodings);
    call.reply.integer(result.len());
    call.db.store(result, event);
    Ok(())
}

fn zintercard(call: &mut Call) -> Outcome {
    let operands = operands(&mut call.args, &mut call.db)?;
    let limit = counting_limit(&mut call.args)?;
    let members = intersection(operands, Aggregate::default());
    call.reply.integer(members.take(limit).count());
    Ok(())
}
