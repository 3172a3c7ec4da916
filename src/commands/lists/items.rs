//! Reading, finding and editing items anywhere in a list.

use std::ops::ControlFlow;

use super::next_side;
use crate::collections::block_list::End::{self, Back, Front};
use crate::collections::packed::Element;
use crate::command::prelude::*;
use crate::commands::ranges::{index_range, next_count};
use crate::keyspace::values::List;

pub const COMMANDS: &[Command] = &[
    Command::data("llen", 2, llen, "readonly fast @list")
        .key("RO")
        .docs("1.0.0", "key", "Counts a list's items."),
    Command::data("lindex", 3, lindex, "readonly @list")
        .key("RO access")
        .docs("1.0.0", "key index", "Reads the item at an index."),
    Command::data("lrange", 4, lrange, "readonly @list")
        .key("RO access")
        .docs(
            "1.0.0",
            "key start stop",
            "Reads the items between two indexes.",
        ),
    Command::data("lpos", -3, lpos, "readonly @list")
        .key("RO access")
        .docs(
            "6.0.6",
            "key element [RANK rank] [COUNT num-matches] [MAXLEN len]",
            "Finds where an item occurs in a list.",
        ),
    Command::data("lset", 4, lset, "write denyoom @list")
        .key("RW update")
        .docs(
            "1.0.0",
            "key index element",
            "Replaces the item at an index.",
        ),
    Command::data("linsert", 5, linsert, "write denyoom @list")
        .key("RW insert")
        .docs(
            "2.2.0",
            "key <BEFORE|AFTER> pivot element",
            "Adds an item next to another.",
        ),
    Command::data("lrem", 4, lrem, "write @list")
        .key("RW delete")
        .docs(
            "1.0.0",
            "key count element",
            "Removes occurrences of an item.",
        ),
    Command::data("ltrim", 4, ltrim, "write @list")
        .key("RW delete")
        .docs(
            "1.0.0",
            "key start stop",
            "Keeps only the items between two indexes.",
        ),
];

/// Takes a signed count, and returns the end to count from and the magnitude. A negative count
/// starts from the tail.
fn next_directed(args: &mut Args) -> Outcome<(End, usize)> {
    let number = args.next_in(-i64::MAX..=i64::MAX)?;
    let from = if number < 0 { Back } else { Front };
    Ok((from, number.unsigned_abs() as usize))
}

/// For a search or a removal, a count of zero means no bound.
fn or_all(count: usize) -> usize {
    if count == 0 { usize::MAX } else { count }
}

/// Takes an index, which counts from the tail if it is negative. One that lies before the head
/// becomes `len`, and so is out of range too.
fn next_index(args: &mut Args, len: usize) -> Outcome<usize> {
    let index = args.next_i64()?;
    let from_head = if index < 0 { index + len as i64 } else { index };
    Ok(usize::try_from(from_head).unwrap_or(len))
}

fn llen(call: &mut Call) -> Outcome {
    let list = call.db.get::<List>(call.args.next_bytes()?)?;
    call.reply.integer(list.map_or(0, List::len));
    Ok(())
}

fn lindex(call: &mut Call) -> Outcome {
    let Some(list) = call.db.get::<List>(call.args.next_bytes()?)? else {
        call.reply.null();
        return Ok(());
    };
    let index = next_index(&mut call.args, list.len())?;
    if list.get(index, |item| call.reply.bulk(item)).is_none() {
        call.reply.null();
    }
    Ok(())
}

fn lrange(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let start = call.args.next_i64()?;
    let stop = call.args.next_i64()?;
    let list = call.db.get::<List>(key)?;
    let indexes = index_range(start, stop, list.map_or(0, List::len));
    call.reply.array(indexes.len());
    if let Some(list) = list {
        list.for_each(indexes, Front, |item| call.reply.bulk(item));
    }
    Ok(())
}

/// The options of LPOS.
struct Search {
    from: End,
    /// Which match is the first to be reported, counting from one.
    rank: usize,
    count: Option<usize>,
    max_compared: usize,
}

impl Search {
    fn parse(args: &mut Args) -> Outcome<Self> {
        let mut search = Self {
            from: Front,
            rank: 1,
            count: None,
            max_compared: usize::MAX,
        };
        while let Some(option) = args.next_keyword() {
            match &*option {
                b"RANK" => (search.from, search.rank) = next_directed(args)?,
                b"COUNT" => {
                    search.count = Some(or_all(next_count(args, 0, "COUNT can't be negative")?))
                }
                b"MAXLEN" => {
                    search.max_compared = or_all(next_count(args, 0, "MAXLEN can't be negative")?)
                }
                _ => return Err(Error::Syntax),
            }
            if search.rank == 0 {
                return Err(Error::Other(
                    "RANK can't be zero: use 1 to start from the first match, 2 from the \
                     second ... or use negative to start from the end of the list",
                ));
            }
        }
        Ok(search)
    }

    /// Shows `report` the index of each match that is asked for, and returns how many those were.
    fn run(&self, list: &List, sought: Element, mut report: impl FnMut(usize)) -> usize {
        let len = list.len();
        let mut compared = 0;
        let mut matches = 0;
        let mut reported = 0;
        let (searched, _) = self.from.split(self.max_compared, len);
        _ = list.visit(searched, self.from, |item| {
            compared += 1;
            matches += usize::from(item == sought);
            if matches == self.rank + reported {
                let index = match self.from {
                    Front => compared - 1,
                    Back => len - compared,
                };
                report(index);
                reported += 1;
            }
            if reported == self.count.unwrap_or(1) {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        });
        reported
    }
}

fn lpos(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let sought = Element::new(call.args.next_bytes()?);
    let search = Search::parse(&mut call.args)?;
    let start = call.reply.mark();
    let list = call.db.get::<List>(key)?;
    let found = list.map_or(0, |list| {
        search.run(list, sought, |index| call.reply.integer(index))
    });
    if search.count.is_some() {
        call.reply.insert(start, |reply| reply.array(found));
    } else if found == 0 {
        call.reply.null();
    }
    Ok(())
}

fn lset(call: &mut Call) -> Outcome {
    let mut list = call
        .db
        .edit::<List>(call.args.next_bytes()?)?
        .ok_or(Error::NoSuchKey)?;
    let index = next_index(&mut call.args, list.len())?;
    let item = call.args.next_bytes()?;
    if !list.set(index, item, List::limits(call.config)) {
        return Err(Error::Other("index out of range"));
    }
    list.changed(Event::LSet);
    call.reply.ok();
    Ok(())
}

fn linsert(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let side = next_side(&mut call.args, "BEFORE", "AFTER")?;
    let pivot = call.args.next_bytes()?;
    let item = call.args.next_bytes()?;
    let Some(mut list) = call.db.edit::<List>(key)? else {
        call.reply.integer(0);
        return Ok(());
    };
    if list.insert_beside(pivot, side, item, List::limits(call.config)) {
        list.changed(Event::LInsert);
        call.reply.integer(list.len());
    } else {
        call.reply.integer(-1);
    }
    Ok(())
}

fn lrem(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let (from, count) = next_directed(&mut call.args)?;
    let item = call.args.next_bytes()?;
    let mut removed = 0;
    if let Some(mut list) = call.db.edit::<List>(key)? {
        removed = list.remove(item, from, or_all(count), List::limits(call.config));
        list.changed_by(removed, Event::LRem);
    }
    call.reply.integer(removed);
    Ok(())
}

fn ltrim(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let start = call.args.next_i64()?;
    let stop = call.args.next_i64()?;
    if let Some(mut list) = call.db.edit::<List>(key)? {
        let kept = index_range(start, stop, list.len());
        let removed = list.len() - kept.len();
        list.trim(kept, List::limits(call.config));
        // Redis sends the `ltrim` event even if no item was removed.
        list.changed_quietly(removed);
        list.announce(Event::LTrim);
    }
    call.reply.ok();
    Ok(())
}
