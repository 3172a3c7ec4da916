//! Arrays as logs and ring buffers, which are written at a cursor that each array keeps.

use std::iter;

use super::write::set_run;
use super::{INVALID_INDEX, write_index};
use crate::collections::sparse_array::{MAX_INDEX, SparseArray};
use crate::command::prelude::*;
use crate::keyspace::values::Array;
use crate::text::parse_u64;

pub const COMMANDS: &[Command] = &[
    Command::data("arinsert", -3, arinsert, "write denyoom fast @array")
        .key("RW update")
        .docs(
            "8.8.0",
            "key value [value ...]",
            "Stores values at an array's cursor, and moves it past them.",
        ),
    Command::data("arring", -4, arring, "write denyoom @array")
        .key("RW update")
        .docs(
            "8.8.0",
            "key size value [value ...]",
            "Stores values at an array's cursor, which wraps around at a size.",
        ),
    Command::data("arnext", 2, arnext, "readonly fast @array")
        .key("RO access")
        .docs("8.8.0", "key", "Tells where an array's cursor is."),
    Command::data("arseek", 3, arseek, "write fast @array")
        .key("RW update")
        .docs("8.8.0", "key index", "Moves an array's cursor."),
    Command::data("arlastitems", -3, arlastitems, "readonly @array")
        .key("RO access")
        .docs(
            "8.8.0",
            "key count [REV]",
            "Reads the values just before an array's cursor.",
        ),
];

fn arinsert(call: &mut Call) -> Outcome {
    let mut array = call.db.edit_or_create::<Array>(call.args.next_bytes()?)?;
    let values = call.args.rest();
    let first = array.cursor;
    set_run(&mut array, first, values).ok_or(Error::Other("insert index overflow"))?;
    array.cursor += values.len() as u64;
    array.changed_by(values.len(), Event::ArInsert);
    write_index(call.reply, array.cursor - 1);
    Ok(())
}

fn arring(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let size = match call.args.next_i64().or_error("invalid size")? {
        ..1 => return Err(Error::Other("size must be positive")),
        size => size as u64,
    };
    let values = call.args.rest();
    let mut array = call.db.edit_or_create::<Array>(key)?;
    // An array does not remember the size of its ring, so a change of size is told from its shape.
    let len = array.len();
    let has_wrapped = (1..len).contains(&array.cursor);
    if size < len || size > len && has_wrapped {
        **array = unwound(&array, size);
    }
    for value in values {
        let index = array.cursor % size;
        array.set(index, value);
        array.cursor = index + 1;
    }
    array.changed_by(values.len(), Event::ArRing);
    write_index(call.reply, array.cursor - 1);
    Ok(())
}

/// The index of the last insertion or, if there was none, the highest one in use.
fn newest(array: &SparseArray) -> u64 {
    array
        .cursor
        .checked_sub(1)
        .unwrap_or_else(|| array.len() - 1)
}

/// The indexes from `first` downwards, which go on from the array's end after zero.
fn backwards(array: &SparseArray, first: u64) -> impl Iterator<Item = u64> {
    let last = array.len() - 1;
    iter::successors(Some(first), move |index| {
        Some(index.checked_sub(1).unwrap_or(last))
    })
}

/// A ring's newest values, up to `size` of them or to the first unused index, laid out from index
/// zero with the oldest first.
fn unwound(ring: &SparseArray, size: u64) -> SparseArray {
    let len = ring.len();
    let indexes = backwards(ring, newest(ring) % len).take(size.min(len) as usize);
    let mut values: Vec<_> = indexes.map_while(|index| ring.get(index)).collect();
    values.reverse();
    let mut array = SparseArray::default();
    set_run(&mut array, 0, &values);
    array.cursor = values.len() as u64;
    array
}

fn arnext(call: &mut Call) -> Outcome {
    let array = call.db.get::<Array>(call.args.next_bytes()?)?;
    match array.map_or(0, |array| array.cursor) {
        cursor @ ..=MAX_INDEX => write_index(call.reply, cursor),
        _ => call.reply.null(),
    }
    Ok(())
}

fn arseek(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    // The cursor may be past the highest index, as it is after an insertion there.
    let cursor = parse_u64(call.args.next_bytes()?).ok_or(INVALID_INDEX)?;
    let array = call.db.edit::<Array>(key)?;
    call.reply.integer(array.is_some());
    if let Some(mut array) = array {
        array.cursor = cursor;
        array.changed(Event::ArSeek);
    }
    Ok(())
}

fn arlastitems(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let count = call.args.next_i64().or_error("invalid COUNT")?;
    if count <= 0 {
        call.reply.array(0);
        return Ok(());
    }
    if call.args.remaining() > 1 {
        return Err(call.args.wrong_arity());
    }
    let is_newest_first = call.args.eat("REV");
    call.args.finish()?;
    let mut values = Vec::new();
    if let Some(array) = call.db.get::<Array>(key)? {
        let indexes = backwards(array, newest(array)).take(array.count().min(count as usize));
        values.extend(indexes.map(|index| array.get(index)));
    }
    if !is_newest_first {
        values.reverse();
    }
    call.reply.array(values.len());
    for value in values {
        call.reply.bulk_or_null(value);
    }
    Ok(())
}
