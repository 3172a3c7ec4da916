//! Strings as arrays of bits.

mod fields;

use std::ops::Range;

use super::strings::clamped_range;
use crate::collections::bitmap::{self, Operator};
use crate::collections::buffer::Buffer;
use crate::command::Keyword;
use crate::command::prelude::*;
use crate::keyspace::values::{Str, Value};
use crate::text::parse_i64;

pub const PARTS: &[&[Command]] = &[COMMANDS, fields::COMMANDS];

const COMMANDS: &[Command] = &[
    Command::data("getbit", 3, getbit, "readonly fast @bitmap")
        .key("RO access")
        .docs("2.2.0", "key offset", "Reads one bit of a string."),
    Command::data("setbit", 4, setbit, "write denyoom @bitmap")
        .key("RW access update")
        .docs(
            "2.2.0",
            "key offset value",
            "Writes one bit of a string, and gives back the one before it.",
        ),
    Command::data("bitcount", -2, bitcount, "readonly @bitmap")
        .key("RO access")
        .docs(
            "2.6.0",
            "key [start end [BYTE|BIT]]",
            "Counts the bits that are set.",
        ),
    Command::data("bitpos", -3, bitpos, "readonly @bitmap")
        .key("RO access")
        .docs(
            "2.8.7",
            "key bit [start [end [BYTE|BIT]]]",
            "Finds the first bit that is set, or clear.",
        ),
    Command::data("bitop", -4, bitop, "write denyoom @bitmap")
        .keys(Keys::at(2, "OW update"))
        .keys(Keys::range(3, -1, 1, "RO access"))
        .docs(
            "2.6.0",
            "<AND|OR|XOR|NOT|DIFF|DIFF1|ANDOR|ONE> destkey key [key ...]",
            "Combines strings bit by bit, and stores the result.",
        ),
];

/// Parses an offset that counts in units of `unit_bits`, and returns it in bits. It must lie within
/// a string of `max_bytes`.
fn bit_offset(word: &[u8], unit_bits: u32, max_bytes: usize) -> Outcome<u64> {
    parse_i64(word)
        .and_then(|count| u64::try_from(count.checked_mul(unit_bits.into())?).ok())
        .filter(|offset| offset / 8 < max_bytes as u64)
        .ok_or(Error::Other("bit offset is not an integer or out of range"))
}

fn getbit(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let offset = bit_offset(call.args.next_bytes()?, 1, call.max_string_bytes())?;
    let string = call.db.get::<Str>(key)?;
    call.reply
        .integer(string.map_or(0, |string| bitmap::get_field(string.bytes(), offset, 1)));
    Ok(())
}

fn setbit(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let offset = bit_offset(call.args.next_bytes()?, 1, call.max_string_bytes())?;
    let bit = call
        .args
        .next_in(0..=1)
        .or_error("bit is not an integer or out of range")? as u64;
    let mut string = call.db.edit_or_create::<Str>(key)?;
    let index = (offset / 8) as usize;
    let grows = index >= string.len();
    let bytes = string.padded_to(index + 1);
    let old_bit = bitmap::get_field(bytes, offset, 1);
    bitmap::set_field(bytes, offset, 1, bit);
    if grows || bit != old_bit {
        string.changed(Event::SetBit);
    }
    call.reply.integer(old_bit);
    Ok(())
}

/// Part of a string, between inclusive offsets that are negative from its end.
struct Span {
    start: i64,
    end: i64,
    unit_bits: usize,
}

impl Span {
    const WHOLE: Self = Self {
        start: 0,
        end: -1,
        unit_bits: 8,
    };

    fn bits_of(&self, bytes: &[u8]) -> Range<u64> {
        let units = clamped_range(self.start, self.end, bytes.len() * 8 / self.unit_bits);
        (units.start * self.unit_bits) as u64..(units.end * self.unit_bits) as u64
    }
}

fn unit_bits(word: Option<&[u8]>) -> Outcome<usize> {
    match word.map(Keyword::new).as_deref() {
        None | Some(b"BYTE") => Ok(8),
        Some(b"BIT") => Ok(1),
        Some(_) => Err(Error::Syntax),
    }
}

fn bitcount(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let args = &mut call.args;
    let span = match args.remaining() {
        0 => Span::WHOLE,
        2 | 3 => Span {
            start: args.next_i64()?,
            end: args.next_i64()?,
            unit_bits: unit_bits(args.optional())?,
        },
        _ => return Err(Error::Syntax),
    };
    let bytes = call.db.get::<Str>(key)?.map_or(&[][..], Str::bytes);
    let is_reversed = span.start < 0 && span.end < span.start;
    let count = if is_reversed {
        0
    } else {
        bitmap::count_ones_in(bytes, span.bits_of(bytes))
    };
    call.reply.integer(count);
    Ok(())
}

fn bitpos(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let args = &mut call.args;
    let sought = match args.next_i64()? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(Error::Other("The bit argument must be 1 or 0.")),
    };
    let has_end = args.remaining() > 1;
    let span = match args.remaining() {
        0 => Span::WHOLE,
        1 => Span {
            start: args.next_i64()?,
            ..Span::WHOLE
        },
        2 | 3 => {
            let start = args.next_i64()?;
            let end = args.next_bytes()?;
            Span {
                start,
                unit_bits: unit_bits(args.optional())?,
                end: integer(end)?,
            }
        }
        _ => return Err(Error::Syntax),
    };
    // Unless the search is given an end, it runs on into the zeros that pad every string.
    let position = match call.db.get::<Str>(key)?.map(Str::bytes) {
        None => (!sought).then_some(0),
        Some(bytes) => {
            let bits = span.bits_of(bytes);
            let padding = (!sought && !has_end && !bits.is_empty()).then_some(bits.end);
            bitmap::find_bit(bytes, sought, bits).or(padding)
        }
    };
    call.reply
        .integer(position.map_or(-1, |position| position as i64));
    Ok(())
}

fn operator(name: &[u8], source_count: usize) -> Outcome<Operator> {
    let name = Keyword::new(name);
    let operator = match &*name {
        b"AND" => Operator::And,
        b"OR" => Operator::Or,
        b"XOR" => Operator::Xor,
        b"NOT" => Operator::Not,
        b"DIFF" => Operator::Diff,
        b"DIFF1" => Operator::Diff1,
        b"ANDOR" => Operator::AndOr,
        b"ONE" => Operator::One,
        _ => return Err(Error::Syntax),
    };
    match (operator, source_count) {
        (Operator::Not, 2..) => Err(Error::Other(
            "BITOP NOT must be called with a single source key.",
        )),
        (Operator::Diff | Operator::Diff1 | Operator::AndOr, 1) => Err(Error::quoting(
            "ERR BITOP {} must be called with at least two source keys.",
            &[&name],
        )),
        _ => Ok(operator),
    }
}

fn bitop(call: &mut Call) -> Outcome {
    let name = call.args.next_bytes()?;
    let destination = call.args.next_bytes()?;
    let keys = call.args.rest();
    let operator = operator(name, keys.len())?;
    let strings = call.db.get_all::<Str>(keys)?;
    let sources: Vec<_> = strings
        .into_iter()
        .map(|string| string.map_or(&[][..], Str::bytes))
        .collect();
    let combined = bitmap::combine(operator, &sources);
    if combined.is_empty() {
        call.db.delete(destination);
    } else {
        let mut string = Str::empty(destination);
        string
            .splice(0..0, combined.len())
            .copy_from_slice(&combined);
        call.db.store(string, Event::Set);
    }
    call.reply.integer(combined.len());
    Ok(())
}
