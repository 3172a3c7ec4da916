//! Making and ending compaction rules.

use super::super::compaction;
use super::super::grid::Grid;
use super::super::rule::Rule;
use super::range::{BAD_AGGREGATION, parse_aggregation};
use super::{edit, peek, words};
use crate::command::prelude::*;

pub fn create(call: &mut Call) -> Outcome {
    let source_key = call.args.next_bytes()?;
    let destination_key = call.args.next_bytes()?;
    let options = call.args.rest();
    let aggregation = words::after(options, "AGGREGATION").filter(|_| options.len() <= 4);
    let aggregation = aggregation.ok_or_else(|| call.args.wrong_arity())?;
    let (lists, duration) = parse_aggregation(aggregation, 1)?;
    let &[aggregator] = &lists.first().ok_or(BAD_AGGREGATION)?[..] else {
        return Err(Error::Other(
            "TSDB: CREATERULE requires exactly one aggregation type",
        ));
    };
    let alignment = aggregation
        .get(2)
        .map_or(Some(0), |it| words::timestamp(it));
    let alignment = alignment.ok_or(Error::Other("TSDB: Couldn't parse alignTimestamp"))?;
    if source_key == destination_key {
        return Err(Error::Other(
            "TSDB: the source key and destination key should be different",
        ));
    }

    let db = &mut call.db;
    compaction::prune(db, source_key);
    compaction::prune(db, destination_key);
    let source = peek(db, source_key)?;
    if source.source.is_some() {
        return Err(Error::Other(
            "TSDB: the source key already has a source rule",
        ));
    }
    let destination = peek(db, destination_key)?;
    if !destination.rules.is_empty() {
        return Err(Error::Other(
            "TSDB: the destination key already has a dst rule",
        ));
    }
    if destination.source.is_some() {
        return Err(Error::Other(
            "TSDB: the destination key already has a src rule",
        ));
    }

    let source_name = source.name.clone();
    let grid = Grid {
        duration,
        alignment,
    };
    let rule = Rule::new(destination.name.clone(), aggregator, grid);
    let mut source = edit(db, source_key)?;
    source.rules.reserve_exact(1);
    source.rules.push(rule);
    source.changed(Event::Module(&"ts.createrule:src"));
    drop(source);
    let mut destination = edit(db, destination_key)?;
    destination.source = Some(source_name);
    destination.changed(Event::Module(&"ts.createrule:dest"));
    call.reply.ok();
    Ok(())
}

pub fn delete(call: &mut Call) -> Outcome {
    let source_key = call.args.next_bytes()?;
    let destination_key = call.args.next_bytes()?;
    let db = &mut call.db;
    compaction::prune(db, source_key);
    let mut source = edit(db, source_key)?;
    let index = (source.rules.iter()).position(|rule| *rule.destination == *destination_key);
    let index = index.ok_or(Error::Other("TSDB: compaction rule does not exist"))?;
    source.rules.remove(index);
    source.changed(Event::Module(&"ts.deleterule:src"));
    drop(source);
    let mut destination = edit(db, destination_key)?;
    destination.source = None;
    destination.changed(Event::Module(&"ts.deleterule:dest"));
    call.reply.ok();
    Ok(())
}
