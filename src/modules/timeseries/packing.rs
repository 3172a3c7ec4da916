//! The byte code in which a chunk holds its samples.
//!
//! A sample is expected one *step* after the one before, and to be a decimal with the same number of
//! places. Its value is then a whole number of *units*, and only the change in units is stored. XOR
//! coding would spend six or seven bytes on going from 41.3 to 41.7, which this does in one. Tokens
//! are whole bytes, since those are several times quicker to read than bits.
//!
//! | First byte | Then | Means |
//! |---|---|---|
//! | `00`–`9F` | | A sample, whose units have changed by the byte less 80 |
//! | `A0`–`AF` | | 1 to 16 samples with the same value as the last |
//! | `B0`–`CF` | A byte | A sample, whose units have changed by up to 4,096 |
//! | `D0`–`EC` | | The step changes by up to 14 |
//! | `ED` | A varint | The step changes by any amount |
//! | `EE` | A varint | A sample, whose units have changed by any amount |
//! | `EF` | A byte and a varint | A sample, as a new number of places and its units |
//! | `F0`–`FF` | 2 to 8 bytes | Any other sample, as an XOR with the last, less 0 to 3 zero bytes at each end |
//!
//! Other signed numbers are zigzag-coded. The code exists only in memory, so it is never read from outside.

use super::sample::{Sample, Timestamp};
use crate::collections::varint::{unzigzag, zigzag};

const REPEAT: u8 = 0xa0;
const LONGEST_REPEAT: u8 = 0xaf;
const MEDIUM_CHANGE: u8 = 0xb0;
const SMALL_STEP: u8 = 0xd0;
const ANY_STEP: u8 = 0xed;
const ANY_CHANGE: u8 = 0xee;
const NEW_SCALE: u8 = 0xef;
const XOR: u8 = 0xf0;
/// What is added to a small change to make its token.
const SMALL_BIAS: i64 = REPEAT as i64 / 2;

/// The most that one sample can take: a change of step, and a new scale.
pub const MAX_SAMPLE_BYTES: usize = 11 + 10;

/// The units in 1, for each number of decimal places.
const SCALES: [f64; 10] = [1.0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9];
/// Past this, a number of units is no shorter than the double itself.
const MAX_UNITS: f64 = (1_u64 << 48) as f64;

/// What the samples so far predict of the next.
#[derive(Clone, Copy, Debug)]
pub struct Packer {
    last: Sample,
    step: Timestamp,
    /// The last value that was a decimal.
    units: i64,
    places: u8,
    /// The last token is a repeat, which can be lengthened in place.
    is_repeating: bool,
}

impl Packer {
    /// A packer for samples of which the first is at `start`.
    pub fn new(start: Timestamp) -> Self {
        Self {
            last: Sample::new(start, 0.0),
            step: 0,
            units: 0,
            places: 0,
            is_repeating: false,
        }
    }

    /// Appends a sample to `out`, which holds all that this packer has written.
    #[inline]
    pub fn pack(&mut self, sample: Sample, out: &mut Vec<u8>) {
        let step = sample.timestamp - self.last.timestamp;
        if step != self.step {
            match zigzag(step - self.step) {
                change if change < u64::from(ANY_STEP - SMALL_STEP) => {
                    out.push(SMALL_STEP + change as u8);
                }
                change => {
                    out.push(ANY_STEP);
                    write_varint(change, out);
                }
            }
            self.step = step;
            self.is_repeating = false;
        }
        let difference = sample.value.to_bits() ^ self.last.value.to_bits();
        if difference == 0 {
            match out.last_mut() {
                Some(token) if self.is_repeating && *token < LONGEST_REPEAT => *token += 1,
                _ => out.push(REPEAT),
            }
        } else if let Some(units) = to_units(sample.value, self.places) {
            write_change(units - self.units, out);
            self.units = units;
        } else if let Some((places, units)) = to_decimal(sample.value) {
            out.extend([NEW_SCALE, places]);
            write_varint(zigzag(units), out);
            self.places = places;
            self.units = units;
        } else {
            write_xor(difference, out);
        }
        self.is_repeating = difference == 0;
        self.last = sample;
    }
}

/// Fills `out` with the samples that a [`Packer`] for `start` wrote as `bytes`.
pub fn unpack(start: Timestamp, mut bytes: &[u8], mut out: &mut [Sample]) {
    let mut sample = Sample::new(start, 0.0);
    let mut step = 0;
    let mut units = 0;
    let mut scale = SCALES[0];
    loop {
        // Most tokens are small changes, so those have a loop of their own.
        let mut run = 0;
        for (slot, &token) in out.iter_mut().zip(bytes) {
            if token >= REPEAT {
                break;
            }
            units += i64::from(token) - SMALL_BIAS;
            sample = Sample::new(sample.timestamp + step, units as f64 / scale);
            *slot = sample;
            run += 1;
        }
        out = &mut out[run..];
        bytes = &bytes[run..];

        let Some(&token) = bytes.split_off_first() else {
            return;
        };
        let mut count = 1;
        match token {
            ..=LONGEST_REPEAT => count += token - REPEAT,
            MEDIUM_CHANGE..SMALL_STEP => {
                let change = u16::from_be_bytes([token - MEDIUM_CHANGE, next(&mut bytes)]);
                units += unzigzag(change.into());
                sample.value = units as f64 / scale;
            }
            SMALL_STEP..ANY_STEP => {
                step += unzigzag((token - SMALL_STEP).into());
                continue;
            }
            ANY_STEP => {
                step += unzigzag(read_varint(&mut bytes));
                continue;
            }
            ANY_CHANGE => {
                units += unzigzag(read_varint(&mut bytes));
                sample.value = units as f64 / scale;
            }
            NEW_SCALE => {
                scale = SCALES[usize::from(next(&mut bytes))];
                units = unzigzag(read_varint(&mut bytes));
                sample.value = units as f64 / scale;
            }
            XOR.. => {
                let difference = read_xor(token, &mut bytes);
                sample.value = f64::from_bits(sample.value.to_bits() ^ difference);
            }
        }
        for _ in 0..count {
            sample.timestamp += step;
            *out.split_off_first_mut().expect("each sample has a slot") = sample;
        }
    }
}

/// The value as a number of units, if that gives back exactly the same bits.
#[inline]
fn to_units(value: f64, places: u8) -> Option<i64> {
    let scale = SCALES[usize::from(places)];
    let scaled = value * scale;
    let units = (scaled + 0.5_f64.copysign(scaled)) as i64;
    let is_exact = (units as f64 / scale).to_bits() == value.to_bits();
    (is_exact && scaled.abs() < MAX_UNITS).then_some(units)
}

/// The fewest decimal places that hold the value exactly, and its units.
pub fn to_decimal(value: f64) -> Option<(u8, i64)> {
    (0..SCALES.len() as u8).find_map(|places| Some((places, to_units(value, places)?)))
}

#[inline]
fn write_change(change: i64, out: &mut Vec<u8>) {
    let code = zigzag(change);
    if code < REPEAT.into() {
        out.push((change + SMALL_BIAS) as u8);
    } else if code >> 8 < u64::from(SMALL_STEP - MEDIUM_CHANGE) {
        out.extend([MEDIUM_CHANGE + (code >> 8) as u8, code as u8]);
    } else {
        out.push(ANY_CHANGE);
        write_varint(code, out);
    }
}

fn write_xor(difference: u64, out: &mut Vec<u8>) {
    let high = (difference.leading_zeros() as usize / 8).min(3);
    let low = (difference.trailing_zeros() as usize / 8).min(3);
    out.push(XOR | (high << 2 | low) as u8);
    out.extend_from_slice(&difference.to_le_bytes()[low..8 - high]);
}

#[inline]
fn read_xor(token: u8, bytes: &mut &[u8]) -> u64 {
    let high = token >> 2 & 3;
    let low = token & 3;
    (low..8 - high).fold(0, |bits, place| {
        bits | u64::from(next(bytes)) << (8 * place)
    })
}

fn write_varint(mut number: u64, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline]
fn read_varint(bytes: &mut &[u8]) -> u64 {
    let mut number = 0;
    let mut shift = 0;
    loop {
        let byte = next(bytes);
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return number;
        }
        shift += 7;
    }
}

#[inline]
fn next(bytes: &mut &[u8]) -> u8 {
    *bytes.split_off_first().expect("a token is whole")
}
