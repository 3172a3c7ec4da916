//! The real module's compressed chunk, which is the scheme of the Gorilla paper (Pelkonen et al., VLDB
//! 2015) with other field widths. It is used only in files and payloads.
//!
//! The header has the first sample, and the coder's state after the last, so that the real module can
//! go on appending. Each further sample is a timestamp and then a value, in bits that fill each byte
//! from its lowest.
//!
//! | Part | Bits |
//! |---|---|
//! | Timestamp | Up to six ones, ended by a zero if fewer. Their number picks a width from [`WIDTHS`], and that many bits give the change in the step |
//! | The same value | 0 |
//! | A value whose XOR with the last fits the last window | 1, 0, and the bits in the window |
//! | Any other value | 1, 1, five bits of leading zeros, six bits of the new window's width less one, and the bits in it |

use super::sample::{Sample, Timestamp};
use crate::keyspace::values::{BadEncoding, Decoder, Encoder};

const WIDTHS: [u32; 7] = [0, 5, 8, 11, 15, 32, 64];
const LEADING_BITS: u32 = 5;
const WIDTH_BITS: u32 = 6;
/// The real module makes no smaller chunk.
pub const MIN_BYTES: usize = 48;

pub const DAMAGED: BadEncoding = BadEncoding("a time series has a damaged chunk");

/// The bits in which one value differed from the one before, given by the zeros on either side.
#[derive(Clone, Copy)]
struct Window {
    leading: u32,
    trailing: u32,
}

impl Window {
    const FIRST: Self = Self {
        leading: 32,
        trailing: 32,
    };

    fn width(self) -> u32 {
        64 - self.leading - self.trailing
    }
}

pub fn save(samples: &[Sample], out: &mut dyn Encoder) {
    let first = samples.first().copied().unwrap_or_default();
    let mut last = first;
    let mut step = 0;
    let mut window = Window::FIRST;
    let mut bits = BitWriter::default();
    for &sample in samples.iter().skip(1) {
        let next_step = sample.timestamp - last.timestamp;
        write_step_change(next_step - step, &mut bits);
        let difference = sample.value.to_bits() ^ last.value.to_bits();
        write_difference(difference, &mut window, &mut bits);
        step = next_step;
        last = sample;
    }
    let mut bytes: Vec<_> = bits.words.iter().flat_map(|it| it.to_le_bytes()).collect();
    bytes.resize(bytes.len().max(MIN_BYTES), 0);
    for field in [
        bytes.len() as u64,
        samples.len() as u64,
        bits.len,
        first.value.to_bits(),
        first.timestamp as u64,
        last.timestamp as u64,
        step as u64,
        last.value.to_bits(),
        window.leading.into(),
        window.trailing.into(),
    ] {
        out.unsigned(field);
    }
    out.bytes(&bytes);
}

fn write_step_change(change: Timestamp, bits: &mut BitWriter) {
    let needed = match change {
        0 => 0,
        _ => 65 - (change ^ change >> 63).leading_zeros(),
    };
    let ones = WIDTHS.partition_point(|&width| width < needed);
    let is_ended = ones < WIDTHS.len() - 1;
    bits.write((1 << ones) - 1, ones as u32 + u32::from(is_ended));
    bits.write(change as u64, WIDTHS[ones]);
}

fn write_difference(difference: u64, window: &mut Window, bits: &mut BitWriter) {
    bits.write((difference != 0).into(), 1);
    if difference == 0 {
        return;
    }
    let tight = Window {
        leading: difference.leading_zeros().min((1 << LEADING_BITS) - 1),
        trailing: difference.trailing_zeros(),
    };
    let fits = tight.leading >= window.leading && tight.trailing >= window.trailing;
    let is_new = !fits || LEADING_BITS + WIDTH_BITS + tight.width() <= window.width();
    bits.write(is_new.into(), 1);
    if is_new {
        *window = tight;
        bits.write(window.leading.into(), LEADING_BITS);
        bits.write((window.width() - 1).into(), WIDTH_BITS);
    }
    bits.write(difference >> window.trailing, window.width());
}

/// Reads a chunk, and hands over each sample. Their order is for `take` to check.
pub fn load(
    input: &mut dyn Decoder,
    mut take: impl FnMut(Sample) -> Result<(), BadEncoding>,
) -> Result<(), BadEncoding> {
    let mut header = [0; 10];
    for field in &mut header {
        *field = input.unsigned()?;
    }
    let [size, count, bit_count, first_value, first_timestamp, ..] = header;
    let bytes = input.bytes()?;
    if size != bytes.len() as u64 || bit_count.div_ceil(8) > size {
        return Err(DAMAGED);
    }
    let mut bits = BitReader {
        bytes: &bytes,
        position: 0,
        len: bit_count,
    };
    let mut sample = Sample::new(first_timestamp as Timestamp, f64::from_bits(first_value));
    let mut step: Timestamp = 0;
    let mut window = Window::FIRST;
    for index in 0..count {
        if index > 0 {
            step = step.wrapping_add(read_step_change(&mut bits)?);
            sample.timestamp = sample.timestamp.wrapping_add(step);
            let difference = read_difference(&mut window, &mut bits)?;
            sample.value = f64::from_bits(sample.value.to_bits() ^ difference);
        }
        take(sample)?;
    }
    Ok(())
}

fn read_step_change(bits: &mut BitReader) -> Result<Timestamp, BadEncoding> {
    let mut ones = 0;
    while ones < WIDTHS.len() - 1 && bits.read(1)? == 1 {
        ones += 1;
    }
    let unused = 64 - WIDTHS[ones];
    let change = bits.read(WIDTHS[ones])? as Timestamp;
    Ok(change.unbounded_shl(unused).unbounded_shr(unused))
}

fn read_difference(window: &mut Window, bits: &mut BitReader) -> Result<u64, BadEncoding> {
    if bits.read(1)? == 0 {
        return Ok(0);
    }
    if bits.read(1)? == 1 {
        let leading = bits.read(LEADING_BITS)? as u32;
        let width = bits.read(WIDTH_BITS)? as u32 + 1;
        let trailing = 64_u32.checked_sub(leading + width).ok_or(DAMAGED)?;
        *window = Window { leading, trailing };
    }
    Ok(bits.read(window.width())? << window.trailing)
}

fn low_bits(number: u64, count: u32) -> u64 {
    number & u64::MAX.unbounded_shr(64 - count)
}

#[derive(Default)]
struct BitWriter {
    words: Vec<u64>,
    len: u64,
}

impl BitWriter {
    fn write(&mut self, number: u64, count: u32) {
        let bits = low_bits(number, count);
        let free = (self.words.len() as u64 * 64 - self.len) as u32;
        if let Some(word) = self.words.last_mut() {
            *word |= bits.unbounded_shl(64 - free);
        }
        if count > free {
            self.words.push(bits >> free);
        }
        self.len += u64::from(count);
    }
}

struct BitReader<'a> {
    bytes: &'a [u8],
    position: u64,
    /// How many bits are in use. The bytes have at least as many.
    len: u64,
}

impl BitReader<'_> {
    fn read(&mut self, count: u32) -> Result<u64, BadEncoding> {
        if self.len - self.position < count.into() {
            return Err(DAMAGED);
        }
        let rest = &self.bytes[(self.position / 8) as usize..];
        let ahead = rest.first_chunk().copied().unwrap_or_else(|| {
            let mut padded = [0; 16];
            padded[..rest.len()].copy_from_slice(rest);
            padded
        });
        let bits = u128::from_le_bytes(ahead) >> (self.position % 8);
        self.position += u64::from(count);
        Ok(low_bits(bits as u64, count))
    }
}
