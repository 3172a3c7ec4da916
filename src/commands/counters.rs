//! Strings as numbers.

use crate::command::prelude::*;
use crate::keyspace::NewDeadline;
use crate::keyspace::values::Str;
use crate::text::LongDouble;

pub const COMMANDS: &[Command] = &[
    Command::data(
        "incr",
        2,
        |call| add(call, |_| Ok(1)),
        "write denyoom fast @string",
    )
    .key("RW access update")
    .docs(
        "1.0.0",
        "key",
        "Adds one to an integer, which starts at zero.",
    ),
    Command::data(
        "decr",
        2,
        |call| add(call, |_| Ok(-1)),
        "write denyoom fast @string",
    )
    .key("RW access update")
    .docs(
        "1.0.0",
        "key",
        "Takes one from an integer, which starts at zero.",
    ),
    Command::data(
        "incrby",
        3,
        |call| add(call, |args| args.next_i64()),
        "write denyoom fast @string",
    )
    .key("RW access update")
    .docs(
        "1.0.0",
        "key increment",
        "Adds to an integer, which starts at zero.",
    ),
    Command::data(
        "decrby",
        3,
        |call| add(call, negated),
        "write denyoom fast @string",
    )
    .key("RW access update")
    .docs(
        "1.0.0",
        "key decrement",
        "Takes from an integer, which starts at zero.",
    ),
    Command::data("incrbyfloat", 3, incrbyfloat, "write denyoom fast @string")
        .key("RW access update")
        .docs(
            "2.6.0",
            "key increment",
            "Adds to a decimal number, which starts at zero.",
        ),
];

fn negated(args: &mut Args) -> Outcome<i64> {
    args.next_i64()?
        .checked_neg()
        .ok_or(Error::Other("decrement would overflow"))
}

/// INCR and its relatives. `step` reads the amount to add from the arguments.
#[inline]
fn add(call: &mut Call, step: fn(&mut Args) -> Outcome<i64>) -> Outcome {
    let key = call.args.next_bytes()?;
    let step = step(&mut call.args)?;
    let mut digits = itoa::Buffer::new();
    if let Some(mut string) = call.db.edit::<Str>(key)? {
        let current = integer(string.bytes())?;
        let sum = current.checked_add(step).ok_or(Error::Overflow)?;
        string.set(digits.format(sum).as_bytes());
        string.changed(Event::IncrBy);
        call.reply.integer(sum);
        return Ok(());
    }
    let value = digits.format(step).as_bytes();
    call.db
        .put_string(key, value.into(), NewDeadline::None)
        .changed(Event::IncrBy);
    call.reply.integer(step);
    Ok(())
}

fn incrbyfloat(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let step = call.args.next_bytes()?;
    let mut string = call.db.edit_or_create::<Str>(key)?;
    let number = |text| LongDouble::parse(text).ok_or(Error::NotFloat);
    let current = if string.is_new() {
        LongDouble::ZERO
    } else {
        number(string.bytes())?
    };
    let sum = current
        .checked_add(number(step)?)
        .ok_or(Error::NotFinite)?
        .to_text();
    string.set_decimal(&sum);
    string.changed(Event::IncrByFloat);
    // Another machine might round the sum differently, so the journal gets the result.
    call.rewrite
        .command("SET")
        .arg(key)
        .arg(&sum)
        .arg("KEEPTTL");
    call.reply.bulk(sum);
    Ok(())
}
