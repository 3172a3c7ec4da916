//! Reading an array's values by their indexes.

use super::{Span, index, indexes, next_limit, write_found, write_index};
use crate::command::prelude::*;
use crate::keyspace::values::Array;

pub const COMMANDS: &[Command] = &[
    Command::data("arget", 3, arget, "readonly fast @array")
        .key("RO access")
        .docs("8.8.0", "key index", "Reads the value at an index."),
    Command::data("armget", -3, armget, "readonly fast @array")
        .key("RO access")
        .docs(
            "8.8.0",
            "key index [index ...]",
            "Reads the values at some indexes.",
        ),
    Command::data("argetrange", 4, argetrange, "readonly @array")
        .key("RO access")
        .docs(
            "8.8.0",
            "key start end",
            "Reads a range of indexes, with a null for each unused one.",
        ),
    Command::data("arscan", -4, arscan, "readonly @array")
        .key("RO access")
        .docs(
            "8.8.0",
            "key start end [LIMIT limit]",
            "Lists the indexes in a range that are in use, with their values.",
        ),
    Command::data("arlen", 2, arlen, "readonly fast @array")
        .key("RO access")
        .docs(
            "8.8.0",
            "key",
            "Tells an array's length, which is its highest index plus one.",
        ),
    Command::data("arcount", 2, arcount, "readonly fast @array")
        .key("RO access")
        .docs("8.8.0", "key", "Counts an array's values."),
];

fn arget(call: &mut Call) -> Outcome {
    let array = call.db.get::<Array>(call.args.next_bytes()?)?;
    let index = index(call.args.next_bytes()?)?;
    call.reply
        .bulk_or_null(array.and_then(|array| array.get(index)));
    Ok(())
}

fn armget(call: &mut Call) -> Outcome {
    let array = call.db.get::<Array>(call.args.next_bytes()?)?;
    let indexes = indexes(call.args.rest())?;
    call.reply.array(indexes.len());
    for index in indexes {
        call.reply
            .bulk_or_null(array.and_then(|array| array.get(index)));
    }
    Ok(())
}

fn argetrange(call: &mut Call) -> Outcome {
    /// The reply has an item for every index, used or not, so the range must be bounded.
    const MAX_ITEMS: u64 = 1_000_000;
    let key = call.args.next_bytes()?;
    let span = Span::parse(&mut call.args)?;
    let array = call.db.get::<Array>(key)?;
    let len = span.start.abs_diff(span.end) + 1;
    if len > MAX_ITEMS {
        return Err(Error::Other("range exceeds maximum of 1000000 items"));
    }
    let mut values = array
        .into_iter()
        .flat_map(|array| span.values(array))
        .peekable();
    call.reply.array(len as usize);
    for distance in 0..len {
        let found = values.next_if(|(index, _)| index.abs_diff(span.start) == distance);
        call.reply.bulk_or_null(found.map(|(_, value)| value));
    }
    Ok(())
}

fn arscan(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let span = Span::parse(&mut call.args)?;
    let limit = match call.args.remaining() {
        0 => usize::MAX,
        2 if call.args.eat("LIMIT") => next_limit(&mut call.args)?,
        2 => return Err(Error::Syntax),
        _ => return Err(call.args.wrong_arity()),
    };
    let array = call.db.get::<Array>(key)?;
    let values = array.into_iter().flat_map(|array| span.values(array));
    write_found(call.reply, values.take(limit), true);
    Ok(())
}

fn arlen(call: &mut Call) -> Outcome {
    let array = call.db.get::<Array>(call.args.next_bytes()?)?;
    write_index(call.reply, array.map_or(0, |array| array.len()));
    Ok(())
}

fn arcount(call: &mut Call) -> Outcome {
    let array = call.db.get::<Array>(call.args.next_bytes()?)?;
    call.reply.integer(array.map_or(0, |array| array.count()));
    Ok(())
}
