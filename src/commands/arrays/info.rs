//! ARINFO, which describes an array.

use super::write_index;
use crate::collections::sparse_array::{MAX_INDEX, SLICE_LEN, SparseArray};
use crate::command::prelude::*;
use crate::keyspace::values::Array;

pub const COMMANDS: &[Command] = &[Command::data("arinfo", -2, arinfo, "readonly @array")
    .key("RO access")
    .docs(
        "8.8.0",
        "key [FULL]",
        "Describes an array and how it is stored.",
    )];

/// The names are Redis's, and the figures after the first three are those of our own structure. Its
/// directory has one level, with an entry for each slice.
fn arinfo(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let is_full = call.args.eat("FULL");
    call.args.finish()?;
    let array = call.db.get::<Array>(key)?.ok_or(Error::NoSuchKey)?;
    let reply = &mut *call.reply;
    reply.map(if is_full { 12 } else { 7 });
    reply.field("count").integer(array.count());
    write_index(reply.field("len"), array.len());
    let next = if array.cursor <= MAX_INDEX {
        array.cursor
    } else {
        0
    };
    write_index(reply.field("next-insert-index"), next);
    reply.field("slices").integer(array.slice_counts().len());
    reply
        .field("directory-size")
        .integer(array.slice_counts().len());
    reply.field("super-dir-entries").integer(0);
    reply.field("slice-size").integer(SLICE_LEN);
    if is_full {
        write_slice_figures(reply, array);
    }
    Ok(())
}

/// A slice counts as dense if all its indexes are in use.
fn write_slice_figures(reply: &mut Reply, array: &SparseArray) {
    let full = SLICE_LEN as usize;
    let dense = array.slice_counts().filter(|&count| count == full).count();
    let sparse = array.slice_counts().len() - dense;
    let mean = |total: usize, slices: usize| total as f64 / slices.max(1) as f64;
    reply.field("dense-slices").integer(dense);
    reply.field("sparse-slices").integer(sparse);
    reply
        .field("avg-dense-size")
        .double(mean(dense * full, dense));
    reply.field("avg-dense-fill").double(mean(dense, dense));
    reply
        .field("avg-sparse-size")
        .double(mean(array.count() - dense * full, sparse));
}
