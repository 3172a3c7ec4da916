//! Setting and deleting an array's values by their indexes.

use super::{Span, index, indexes};
use crate::collections::sparse_array::SparseArray;
use crate::command::prelude::*;
use crate::keyspace::values::Array;

pub const COMMANDS: &[Command] = &[
    Command::data("arset", -4, arset, "write denyoom fast @array")
        .key("RW update")
        .docs(
            "8.8.0",
            "key index value [value ...]",
            "Stores values at an index and those after it.",
        ),
    Command::data("armset", -4, armset, "write denyoom fast @array")
        .key("RW update")
        .docs(
            "8.8.0",
            "key index value [index value ...]",
            "Stores values, each at its own index.",
        ),
    Command::data("ardel", -3, ardel, "write fast @array")
        .key("RW delete")
        .docs(
            "8.8.0",
            "key index [index ...]",
            "Deletes the values at some indexes.",
        ),
    Command::data("ardelrange", -4, ardelrange, "write @array")
        .key("RW delete")
        .docs(
            "8.8.0",
            "key start end [start end ...]",
            "Deletes the values in some ranges of indexes.",
        ),
];

/// Stores `values` from the index `first` on, and returns how many of those indexes were unused. If
/// the values would run past the highest index, this stores none and returns `None`.
pub fn set_run(array: &mut SparseArray, first: u64, values: &[&[u8]]) -> Option<usize> {
    let end = first.checked_add(values.len() as u64)?;
    let mut added = 0;
    for (index, value) in (first..end).zip(values) {
        added += usize::from(array.set(index, value));
    }
    Some(added)
}

fn arset(call: &mut Call) -> Outcome {
    const OVERFLOW: Error = Error::Other("array index overflow");
    let key = call.args.next_bytes()?;
    let first = index(call.args.next_bytes()?)?;
    let values = call.args.rest();
    first.checked_add(values.len() as u64).ok_or(OVERFLOW)?;
    let mut array = call.db.edit_or_create::<Array>(key)?;
    let added = set_run(&mut array, first, values).ok_or(OVERFLOW)?;
    array.changed_by(values.len(), Event::ArSet);
    call.reply.integer(added);
    Ok(())
}

fn armset(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let pairs = call.args.rest_in_groups(2)?.chunks(2);
    let pairs = pairs.map(|pair| Ok((index(pair[0])?, pair[1])));
    let pairs: Vec<_> = pairs.collect::<Outcome<_>>()?;
    let mut array = call.db.edit_or_create::<Array>(key)?;
    let mut added = 0;
    for &(index, value) in &pairs {
        added += usize::from(array.set(index, value));
    }
    array.changed_by(pairs.len(), Event::ArMSet);
    call.reply.integer(added);
    Ok(())
}

fn ardel(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let indexes = indexes(call.args.rest())?;
    let spans = indexes.into_iter().map(|index| Span {
        start: index,
        end: index,
    });
    delete(call, key, spans, Event::ArDel)
}

fn ardelrange(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let ends = indexes(call.args.rest_in_groups(2)?)?;
    let spans = ends.chunks(2).map(|ends| Span {
        start: ends[0],
        end: ends[1],
    });
    delete(call, key, spans, Event::ArDelRange)
}

fn delete(call: &mut Call, key: &[u8], spans: impl Iterator<Item = Span>, event: Event) -> Outcome {
    let mut deleted = 0;
    if let Some(mut array) = call.db.edit::<Array>(key)? {
        for span in spans {
            deleted += array.remove(span.ascending());
        }
        array.changed_by(deleted, event);
    }
    call.reply.integer(deleted);
    Ok(())
}
