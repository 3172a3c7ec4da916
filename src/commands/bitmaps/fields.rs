//! BITFIELD: integers of any width, at any bit of a string.

use smallvec::SmallVec;

use super::bit_offset;
use crate::collections::bitmap::{get_field, set_field};
use crate::command::Keyword;
use crate::command::prelude::*;
use crate::command::{FoundKey, KeyFlags};
use crate::keyspace::values::Str;
use crate::text::parse_i64;

pub const COMMANDS: &[Command] = &[
    Command::data("bitfield", -2, bitfield, "write denyoom @bitmap")
        .key("RW access update variable_flags")
        .key_finder(bitfield_keys)
        .docs(
            "3.2.0",
            "key [<GET encoding offset|OVERFLOW <WRAP|SAT|FAIL>|SET encoding offset value|\
             INCRBY encoding offset increment> [<GET encoding offset|OVERFLOW <WRAP|SAT|FAIL>|\
             SET encoding offset value|INCRBY encoding offset increment> ...]]",
            "Reads, writes and adds to integers inside a string.",
        ),
    Command::data("bitfield_ro", -2, bitfield_ro, "readonly fast @bitmap")
        .key("RO access")
        .docs(
            "6.0.0",
            "key [GET encoding offset [GET encoding offset ...]]",
            "Reads integers inside a string.",
        ),
];

/// What becomes of a number that does not fit its field.
#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

impl Overflow {
    fn parse(word: &[u8]) -> Outcome<Self> {
        match &*Keyword::new(word) {
            b"WRAP" => Ok(Self::Wrap),
            b"SAT" => Ok(Self::Saturate),
            b"FAIL" => Ok(Self::Fail),
            _ => Err(Error::Other("Invalid OVERFLOW type specified")),
        }
    }
}

/// An integer of `width` bits that starts at bit `offset` of the string.
#[derive(Clone, Copy)]
struct Field {
    offset: u64,
    width: u32,
    is_signed: bool,
}

impl Field {
    fn parse(args: &mut Args, max_bytes: usize) -> Outcome<Self> {
        let encoding = args.next_bytes()?.split_first();
        let (is_signed, width) = match encoding.map(|(sign, width)| (sign, parse_i64(width))) {
            Some((b'i', Some(width @ 1..=64))) => (true, width as u32),
            Some((b'u', Some(width @ 1..=63))) => (false, width as u32),
            _ => {
                return Err(Error::Other(
                    "Invalid bitfield type. Use something like i16 u8. Note that u64 is not \
                     supported but i64 is.",
                ));
            }
        };
        let offset = match args.next_bytes()? {
            [b'#', index @ ..] => bit_offset(index, width, max_bytes)?,
            offset => bit_offset(offset, 1, max_bytes)?,
        };
        Ok(Self {
            offset,
            width,
            is_signed,
        })
    }

    /// How long a string must be to hold the field.
    fn end_byte(self) -> usize {
        (self.offset + u64::from(self.width)).div_ceil(8) as usize
    }

    fn read(self, bytes: &[u8]) -> i64 {
        self.wrap(get_field(bytes, self.offset, self.width))
    }

    /// The number that the low bits of `bits` stand for.
    fn wrap(self, bits: u64) -> i64 {
        let spare = 64 - self.width;
        if self.is_signed {
            (bits << spare) as i64 >> spare
        } else {
            (bits << spare >> spare) as i64
        }
    }

    /// Brings `number` into the field's range. Gives `None` if it is outside and `overflow` is
    /// FAIL.
    fn fit(self, number: i128, overflow: Overflow) -> Option<i64> {
        let min = if self.is_signed {
            -(1 << (self.width - 1))
        } else {
            0
        };
        let nearest = number.clamp(min, min + (1 << self.width) - 1);
        match overflow {
            Overflow::Wrap => Some(self.wrap(number as u64)),
            Overflow::Saturate => Some(nearest as i64),
            Overflow::Fail => (nearest == number).then_some(nearest as i64),
        }
    }
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64),
    Add(i64),
}

/// One GET, SET or INCRBY of a BITFIELD request, with the OVERFLOW mode in force at that point.
struct Step {
    field: Field,
    action: Action,
    overflow: Overflow,
}

impl Step {
    fn parse_all(args: &mut Args, max_bytes: usize) -> Outcome<SmallVec<[Self; 8]>> {
        let mut steps = SmallVec::new();
        let mut overflow = Overflow::Wrap;
        while let Some(keyword) = args.next_keyword() {
            let (field, action) = match (&*keyword, args.remaining()) {
                (b"GET", 2..) => (Field::parse(args, max_bytes)?, Action::Get),
                (b"SET", 3..) => (
                    Field::parse(args, max_bytes)?,
                    Action::Set(args.next_i64()?),
                ),
                (b"INCRBY", 3..) => (
                    Field::parse(args, max_bytes)?,
                    Action::Add(args.next_i64()?),
                ),
                (b"OVERFLOW", _) => {
                    overflow = Overflow::parse(args.next_bytes()?)?;
                    continue;
                }
                _ => return Err(Error::Syntax),
            };
            steps.push(Self {
                field,
                action,
                overflow,
            });
        }
        Ok(steps)
    }

    fn writes(&self) -> bool {
        !matches!(self.action, Action::Get)
    }

    /// The field's new value, given its `old` one. Gives `None` on an overflow under OVERFLOW FAIL.
    fn result(&self, old: i64) -> Option<i64> {
        let number = match self.action {
            Action::Get => old.into(),
            Action::Set(number) if self.field.is_signed => number.into(),
            // To an unsigned field, a negative number is a very large one.
            Action::Set(number) => number.cast_unsigned().into(),
            Action::Add(increment) => i128::from(old) + i128::from(increment),
        };
        self.field.fit(number, self.overflow)
    }
}

fn bitfield(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let max_bytes = call.max_string_bytes();
    let steps = Step::parse_all(&mut call.args, max_bytes)?;
    let writes = steps.iter().filter(|step| step.writes());
    let Some(len) = writes.map(|step| step.field.end_byte()).max() else {
        return read_fields(call, key, &steps);
    };
    let mut string = call.db.edit_or_create::<Str>(key)?;
    let grows = len > string.len();
    let bytes = string.padded_to(len);
    let mut changes = 0;
    call.reply.array(steps.len());
    for step in &steps {
        let old = step.field.read(bytes);
        let Some(new) = step.result(old) else {
            call.reply.null();
            continue;
        };
        if step.writes() && (grows || new != old) {
            set_field(bytes, step.field.offset, step.field.width, new as u64);
            changes += 1;
        }
        match step.action {
            Action::Add(_) => call.reply.integer(new),
            Action::Get | Action::Set(_) => call.reply.integer(old),
        }
    }
    // The padding stays even if every write failed, so it has to reach the journal.
    string.changed_by(changes.max(grows.into()), Event::SetBit);
    Ok(())
}

fn bitfield_ro(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let max_bytes = call.max_string_bytes();
    let steps = Step::parse_all(&mut call.args, max_bytes)?;
    if steps.iter().any(Step::writes) {
        return Err(Error::Other("BITFIELD_RO only supports the GET subcommand"));
    }
    read_fields(call, key, &steps)
}

fn read_fields(call: &mut Call, key: &[u8], steps: &[Step]) -> Outcome {
    let bytes = call.db.get::<Str>(key)?.map_or(&[][..], Str::bytes);
    call.reply.array(steps.len());
    for step in steps {
        call.reply.integer(step.field.read(bytes));
    }
    Ok(())
}

/// A BITFIELD with only GETs needs no more than read permission on its key.
fn bitfield_keys(words: &[&[u8]]) -> Option<Vec<FoundKey>> {
    let mut args = Args::new(&words[1..], None);
    while let Some(keyword) = args.next_keyword() {
        match &*keyword {
            b"GET" if args.take(2).is_ok() => {}
            b"OVERFLOW" if args.take(1).is_ok() => {}
            _ => {
                return Some(vec![(
                    1,
                    KeyFlags::RW | KeyFlags::ACCESS | KeyFlags::UPDATE,
                )]);
            }
        }
    }
    Some(vec![(1, KeyFlags::RO | KeyFlags::ACCESS)])
}
