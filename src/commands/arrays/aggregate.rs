//! AROP, which computes one figure from a range of an array.

use super::Span;
use crate::command::prelude::*;
use crate::keyspace::values::Array;
use crate::keyspace::values::array::as_double;
use crate::text::{LongDouble, parse_i64};

pub const COMMANDS: &[Command] = &[Command::data("arop", -5, arop, "readonly @array")
    .key("RO access")
    .docs(
        "8.8.0",
        "key start end <SUM|MIN|MAX|AND|OR|XOR|MATCH value|USED>",
        "Sums, compares, combines or counts the values in a range.",
    )];

#[derive(Clone, Copy)]
enum Operation<'a> {
    /// Folds the values that are numbers. A step gives `None` if its result is not a number.
    Arithmetic(fn(LongDouble, LongDouble) -> Option<LongDouble>),
    /// Folds the whole parts of the values that are numbers and fit in 64 bits.
    Bitwise(fn(i64, i64) -> i64),
    CountEqual(&'a [u8]),
    Count,
}

impl<'a> Operation<'a> {
    fn parse(args: &mut Args<'a>) -> Outcome<Self> {
        let operation = match args.next_keyword().as_deref() {
            Some(b"SUM") => Self::Arithmetic(LongDouble::add),
            Some(b"MIN") => {
                Self::Arithmetic(|least, next| Some(if next < least { next } else { least }))
            }
            Some(b"MAX") => {
                Self::Arithmetic(|most, next| Some(if next > most { next } else { most }))
            }
            Some(b"AND") => Self::Bitwise(|bits, next| bits & next),
            Some(b"OR") => Self::Bitwise(|bits, next| bits | next),
            Some(b"XOR") => Self::Bitwise(|bits, next| bits ^ next),
            Some(b"MATCH") if args.remaining() == 1 => Self::CountEqual(args.next_bytes()?),
            Some(b"MATCH") => return Err(Error::Other("MATCH requires a value argument")),
            Some(b"USED") => Self::Count,
            _ => return Err(Error::Other("unknown operation")),
        };
        args.finish().map_err(|_| args.wrong_arity())?;
        Ok(operation)
    }
}

fn number(value: &[u8]) -> Option<LongDouble> {
    let integer = parse_i64(value).map(LongDouble::from_i64);
    integer
        .or_else(|| as_double(value).map(LongDouble::from_f64))
        .or_else(|| LongDouble::parse(value))
}

fn whole_part(value: &[u8]) -> Option<i64> {
    parse_i64(value).or_else(|| number(value)?.truncated())
}

fn arop(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let span = Span::parse(&mut call.args)?;
    let operation = Operation::parse(&mut call.args)?;
    let array = call.db.get::<Array>(key)?;
    let values = array
        .into_iter()
        .flat_map(|array| array.range(span.ascending()));
    let values = values.map(|(_, value)| value);
    let reply = &mut *call.reply;
    match operation {
        Operation::Arithmetic(step) => {
            let mut numbers = values.filter_map(number);
            match numbers.next().map(|first| numbers.try_fold(first, step)) {
                None => reply.null(),
                Some(None) => reply.bulk("nan"),
                Some(Some(result)) => reply.bulk(result.to_general_text().as_str()),
            }
        }
        Operation::Bitwise(step) => match values.filter_map(whole_part).reduce(step) {
            None => reply.null(),
            Some(bits) => reply.integer(bits),
        },
        Operation::CountEqual(sought) => {
            reply.integer(values.filter(|&value| value == sought).count())
        }
        Operation::Count => reply.integer(values.count()),
    }
    Ok(())
}
