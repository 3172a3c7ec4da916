//! The sparse encoding: runs of registers that hold the same value.
//!
//! | Bytes | Run |
//! |---|---|
//! | `00llllll` | `l + 1` empty registers |
//! | `01llllll llllllll` | `l + 1` empty registers |
//! | `1vvvvvll` | `l + 1` registers that hold `v + 1` |
//!
//! The same registers can be spelled in many ways. To arrive at Redis's spelling, a write splits only the run
//! that it lands in, and then joins equal neighbours for a few steps from the run before.

use std::iter;
use std::ops::Range;

use smallvec::SmallVec;

use super::estimate::Histogram;
use super::{Error, HEADER_BYTES, REGISTERS};
use crate::collections::buffer::Buffer;

const MAX_VALUE: u8 = 32;
const MAX_OCCUPIED_RUN: usize = 4;
const MAX_SHORT_EMPTY_RUN: usize = 64;
const JOIN_STEPS: usize = 5;

#[derive(Clone, Copy)]
struct Run {
    value: u8,
    len: usize,
    /// The size of its encoding.
    bytes: usize,
}

impl Run {
    #[inline]
    fn read(bytes: &[u8]) -> Option<Self> {
        match *bytes {
            [byte @ 0x80..=0xff, ..] => Some(Self {
                value: (byte >> 2 & 0x1f) + 1,
                len: usize::from(byte & 3) + 1,
                bytes: 1,
            }),
            [byte @ 0..0x40, ..] => Some(Self {
                value: 0,
                len: usize::from(byte) + 1,
                bytes: 1,
            }),
            [high, low, ..] => Some(Self {
                value: 0,
                len: usize::from(u16::from_be_bytes([high & 0x3f, low])) + 1,
                bytes: 2,
            }),
            _ => None,
        }
    }
}

/// Appends the shortest encoding of `len` registers that hold `value`.
fn write_run(value: u8, len: usize, out: &mut impl Extend<u8>) {
    match (value, len) {
        (_, 0) => {}
        (0, ..=MAX_SHORT_EMPTY_RUN) => out.extend([len as u8 - 1]),
        (0, _) => out.extend((0x4000 | (len as u16 - 1)).to_be_bytes()),
        _ => out.extend([occupied_run(value, len)]),
    }
}

fn occupied_run(value: u8, len: usize) -> u8 {
    0x80 | (value - 1) << 2 | (len as u8 - 1)
}

fn runs(mut body: &[u8]) -> impl Iterator<Item = Run> {
    iter::from_fn(move || {
        let run = Run::read(body)?;
        body = &body[run.bytes..];
        Some(run)
    })
}

/// Calls `visit` with the register indexes and the value of each run. Fails unless the runs cover
/// all registers exactly.
fn for_each_run(body: &[u8], mut visit: impl FnMut(Range<usize>, u8)) -> Result<(), Error> {
    let mut index = 0;
    let mut offset = 0;
    for run in runs(body) {
        if index + run.len > REGISTERS {
            return Err(Error::Corrupt);
        }
        visit(index..index + run.len, run.value);
        index += run.len;
        offset += run.bytes;
    }
    if index == REGISTERS && offset == body.len() {
        Ok(())
    } else {
        Err(Error::Corrupt)
    }
}

/// Raises each of `registers` to its counterpart in `body`.
pub fn merge_into(body: &[u8], registers: &mut [u8; REGISTERS]) -> Result<(), Error> {
    for_each_run(body, |indexes, value| {
        if value > 0 {
            for highest in &mut registers[indexes] {
                *highest = value.max(*highest);
            }
        }
    })
}

pub fn histogram(body: &[u8]) -> Result<Histogram, Error> {
    let mut histogram = Histogram::EMPTY;
    for_each_run(body, |indexes, value| histogram.add(value, indexes.len()))?;
    Ok(histogram)
}

pub fn describe(body: &[u8]) -> String {
    let words = runs(body).map(|run| match run {
        Run {
            value: 0,
            len,
            bytes: 1,
        } => format!("z:{len}"),
        Run { value: 0, len, .. } => format!("Z:{len}"),
        Run { value, len, .. } => format!("v:{value},{len}"),
    });
    words.collect::<Vec<_>>().join(" ")
}

pub enum Outcome {
    Unchanged,
    Raised,
    /// The value is too high for a run, or the string would grow too long. Nothing was written.
    NeedsDense,
}

/// Raises a register to at least `value`. `string` is the whole HyperLogLog, including its header.
pub fn raise(
    string: &mut impl Buffer,
    index: usize,
    value: u8,
    max_bytes: usize,
) -> Result<Outcome, Error> {
    if value > MAX_VALUE {
        return Ok(Outcome::NeedsDense);
    }
    let Place {
        run,
        offset,
        previous_offset,
        registers_before,
    } = locate(string.as_ref(), index).ok_or(Error::Corrupt)?;
    if run.value >= value {
        return Ok(Outcome::Unchanged);
    }

    let mut pieces = SmallVec::<[u8; 5]>::new();
    write_run(run.value, registers_before, &mut pieces);
    write_run(value, 1, &mut pieces);
    write_run(run.value, run.len - registers_before - 1, &mut pieces);
    if pieces.len() > run.bytes && string.as_ref().len() + pieces.len() - run.bytes > max_bytes {
        return Ok(Outcome::NeedsDense);
    }
    string
        .splice(offset..offset + run.bytes, pieces.len())
        .copy_from_slice(&pieces);
    join_runs(string, previous_offset);
    Ok(Outcome::Raised)
}

/// Where a register is in the string.
struct Place {
    run: Run,
    offset: usize,
    /// The offset of the run before, or of this one if it is the first.
    previous_offset: usize,
    /// How many of the run's registers come before this one.
    registers_before: usize,
}

fn locate(string: &[u8], index: usize) -> Option<Place> {
    let mut offset = HEADER_BYTES;
    let mut previous_offset = HEADER_BYTES;
    let mut registers_before = index;
    loop {
        let run = Run::read(&string[offset..])?;
        if registers_before < run.len {
            return Some(Place {
                run,
                offset,
                previous_offset,
                registers_before,
            });
        }
        registers_before -= run.len;
        previous_offset = offset;
        offset += run.bytes;
    }
}

/// Takes [`JOIN_STEPS`] steps from `offset`. Each step joins a non-zero run with the next if both
/// have the same value and fit in one, and otherwise moves past it.
fn join_runs(string: &mut impl Buffer, mut offset: usize) {
    for _ in 0..JOIN_STEPS {
        let rest = &string.as_ref()[offset..];
        let Some(run) = Run::read(rest) else { return };
        match Run::read(&rest[run.bytes..]) {
            Some(next)
                if run.value > 0
                    && next.value == run.value
                    && run.len + next.len <= MAX_OCCUPIED_RUN =>
            {
                string.splice(offset..offset + 2, 1)[0] =
                    occupied_run(run.value, run.len + next.len);
            }
            _ => offset += run.bytes,
        }
    }
}
