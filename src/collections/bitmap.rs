//! Byte strings as arrays of bits. Bit 0 is the highest bit of the first byte.

#[cfg(test)]
mod tests;

use std::ops::Range;

use super::prefetch::prefetch;
use super::simd::vectorized;

/// Sources are combined this many bytes at a time, so that the partial result stays in the nearest cache.
const STRIPE_BYTES: usize = 4096;
/// A search tests this many bytes at a time without branching, so that the test vectorises.
const SEARCH_BYTES: usize = 256;

pub fn count_ones(bytes: &[u8]) -> u64 {
    /// The input is read as this many interleaved sequential runs, which memory serves faster than
    /// a single one. Four runs are slower than two on Zen 5.
    const RUNS: usize = 2;
    const CHUNK_BYTES: usize = 256;
    /// Prefetches go a page ahead, since the CPU's own prefetcher stops at the end of each page.
    const AHEAD_BYTES: usize = 4096;
    let (chunks, _) = bytes.as_chunks::<CHUNK_BYTES>();
    let run_len = chunks.len() / RUNS;
    let rest = &bytes[RUNS * run_len * CHUNK_BYTES..];
    vectorized(
        #[inline(always)]
        || {
            let mut ones = 0;
            for step in 0..run_len {
                for run in 0..RUNS {
                    let chunk = &chunks[run * run_len + step];
                    for line in 0..CHUNK_BYTES / 64 {
                        prefetch(chunk.as_ptr().wrapping_add(AHEAD_BYTES + 64 * line));
                    }
                    ones += count_in_words(chunk.as_chunks().0);
                }
            }
            let (words, rest) = rest.as_chunks();
            ones += count_in_words(words);
            ones + rest
                .iter()
                .map(|byte| u64::from(byte.count_ones()))
                .sum::<u64>()
        },
    )
}

#[inline(always)]
fn count_in_words(words: &[[u8; 8]]) -> u64 {
    let mut ones = 0;
    for &word in words {
        ones += u64::from(u64::from_ne_bytes(word).count_ones());
    }
    ones
}

/// Counts the set bits in the range `bits`. The part of the range past the end is ignored.
pub fn count_ones_in(bytes: &[u8], bits: Range<u64>) -> u64 {
    let Some((span, bits)) = covering(bytes, bits) else {
        return 0;
    };
    let before = span[0] & !(0xff >> (bits.start % 8));
    let after = span[span.len() - 1] & (0x7f >> ((bits.end - 1) % 8));
    count_ones(span) - u64::from(before.count_ones() + after.count_ones())
}

/// Finds the first bit in the range `bits` that equals `value`. The part of the range past the end
/// is ignored.
pub fn find_bit(bytes: &[u8], value: bool, bits: Range<u64>) -> Option<u64> {
    let (span, bits) = covering(bytes, bits)?;
    let skipped_byte = if value { 0x00 } else { 0xff };
    let (index, hits) = match (span[0] ^ skipped_byte) & (0xff >> (bits.start % 8)) {
        0 => {
            let index = 1 + find_other_than(skipped_byte, &span[1..])?;
            (index, span[index] ^ skipped_byte)
        }
        hits => (0, hits),
    };
    let bit = (bits.start / 8 + index as u64) * 8 + u64::from(hits.leading_zeros());
    (bit < bits.end).then_some(bit)
}

/// Clamps `bits` to the string, and returns the bytes that hold the clamped range, and that range.
/// Returns `None` if it is empty.
fn covering(bytes: &[u8], bits: Range<u64>) -> Option<(&[u8], Range<u64>)> {
    let Range { start, end } = bits.start..bits.end.min(bytes.len() as u64 * 8);
    (start < end).then(|| {
        (
            &bytes[(start / 8) as usize..end.div_ceil(8) as usize],
            start..end,
        )
    })
}

fn find_other_than(skipped_byte: u8, bytes: &[u8]) -> Option<usize> {
    let skipped = vectorized(
        #[inline(always)]
        || {
            let mut skipped = 0;
            for chunk in bytes.as_chunks::<SEARCH_BYTES>().0 {
                if chunk
                    .iter()
                    .fold(0, |hits, byte| hits | (byte ^ skipped_byte))
                    != 0
                {
                    break;
                }
                skipped += SEARCH_BYTES;
            }
            skipped
        },
    );
    Some(
        skipped
            + bytes[skipped..]
                .iter()
                .position(|&byte| byte != skipped_byte)?,
    )
}

/// The operations of BITOP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    And,
    Or,
    Xor,
    /// The bits that are clear in the first source.
    Not,
    /// The bits that are set in the first source and in no other.
    Diff,
    /// The bits that are set in some other source but not in the first.
    Diff1,
    /// The bits that are set in the first source and in some other.
    AndOr,
    /// The bits that are set in exactly one source.
    One,
}

/// Combines `sources` into a bitmap as long as the longest. The shorter ones count as padded with zeros.
pub fn combine(operator: Operator, sources: &[&[u8]]) -> Vec<u8> {
    let len = sources.iter().map(|source| source.len()).max().unwrap_or(0);
    let mut result = Vec::with_capacity(len);
    vectorized(
        #[inline(always)]
        || {
            for start in (0..len).step_by(STRIPE_BYTES) {
                result.resize(len.min(start + STRIPE_BYTES), 0);
                let stripes = sources
                    .iter()
                    .map(|source| source.get(start..).unwrap_or_default());
                combine_stripe(operator, &mut result[start..], stripes);
            }
        },
    );
    result
}

/// Fills `result`, which starts as zeros, from the start of each source.
#[inline(always)]
fn combine_stripe<'a>(
    operator: Operator,
    result: &mut [u8],
    mut sources: impl Iterator<Item = &'a [u8]>,
) {
    let first = sources.next().unwrap_or_default();
    match operator {
        Operator::Not => merge(result, first, |_, first| !first),
        Operator::And => {
            merge(result, first, |_, first| first);
            for source in sources {
                merge(result, source, |all, next| all & next);
            }
        }
        Operator::Xor => {
            merge(result, first, |_, first| first);
            for source in sources {
                merge(result, source, |odd, next| odd ^ next);
            }
        }
        Operator::Or | Operator::Diff | Operator::Diff1 | Operator::AndOr => {
            for source in sources {
                merge(result, source, |others, next| others | next);
            }
            match operator {
                Operator::Diff => merge(result, first, |others, first| first & !others),
                Operator::Diff1 => merge(result, first, |others, first| others & !first),
                Operator::AndOr => merge(result, first, |others, first| first & others),
                _ => merge(result, first, |others, first| first | others),
            }
        }
        Operator::One => {
            let mut repeated = [0; STRIPE_BYTES];
            merge(result, first, |_, first| first);
            for source in sources {
                for ((seen, repeated), next) in result.iter_mut().zip(&mut repeated).zip(source) {
                    *repeated |= *seen & next;
                    *seen |= next;
                }
            }
            merge(result, &repeated, |seen, repeated| seen & !repeated);
        }
    }
}

/// Applies `operation` to each byte of `result` and its counterpart in `source`, or zero if it has none.
#[inline(always)]
fn merge(result: &mut [u8], source: &[u8], operation: impl Fn(u8, u8) -> u8) {
    let (paired, unpaired) = result.split_at_mut(source.len().min(result.len()));
    for (byte, &other) in paired.iter_mut().zip(source) {
        *byte = operation(*byte, other);
    }
    for byte in unpaired {
        *byte = operation(*byte, 0);
    }
}

/// The unsigned field of `width` bits, 1 to 64, that starts at bit `offset`. Bits past the end are zeros.
pub fn get_field(bytes: &[u8], offset: u64, width: u32) -> u64 {
    debug_assert!((1..=64).contains(&width));
    let rest = usize::try_from(offset / 8)
        .ok()
        .and_then(|start| bytes.get(start..))
        .unwrap_or_default();
    (window(rest) << (offset % 8) >> (128 - width)) as u64
}

/// Stores the low `width` bits of `value`, 1 to 64 of them, from bit `offset`. The field must lie in `bytes`.
pub fn set_field(bytes: &mut [u8], offset: u64, width: u32, value: u64) {
    debug_assert!((1..=64).contains(&width));
    let span = &mut bytes[(offset / 8) as usize..(offset + u64::from(width)).div_ceil(8) as usize];
    let place = |field: u64| u128::from(field) << (128 - width) >> (offset % 8);
    let updated = window(span) & !place(u64::MAX) | place(value);
    span.copy_from_slice(&updated.to_be_bytes()[..span.len()]);
}

/// The first 128 bits, padded with zeros.
fn window(bytes: &[u8]) -> u128 {
    u128::from_be_bytes(bytes.first_chunk().copied().unwrap_or_else(|| {
        let mut padded = [0; 16];
        padded[..bytes.len()].copy_from_slice(bytes);
        padded
    }))
}
