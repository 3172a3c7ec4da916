//! LZF, the compression of strings in RDB files and of inner list blocks.
//!
//! A stream is a series of literal runs and copies of earlier output:
//!
//! | Bytes | Meaning |
//! |---|---|
//! | `000lllll`, data | `l + 1` literal bytes |
//! | `lllddddd dddddddd` | Copy `l + 2` bytes from `d + 1` back |
//! | `111ddddd llllllll dddddddd` | Copy `l + 9` bytes from `d + 1` back |

const MAX_LITERALS: usize = 32;
const MAX_DISTANCE: usize = 1 << 13;
const MAX_COPY: usize = 255 + 9;
/// The shortest match that is encoded. The format allows three bytes, but that saves one byte at
/// best, and four can be compared as a word.
const MIN_COPY: usize = 4;
/// The most that one input byte can expand to, since the longest copy is encoded in three bytes.
const MAX_EXPANSION: usize = MAX_COPY / 3;
const HASH_BITS: u32 = 13;
/// Short runs are copied as this many bytes where there is room, as a fixed size needs no call.
const WIDE_COPY: usize = 32;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("invalid LZF data")]
pub struct InvalidLzf;

/// A compressor, whose hash table is reused from one input to the next.
#[derive(Default)]
pub struct Compressor {
    /// By hash, the low bits of the offset where four bytes were last seen. Every candidate is checked
    /// against the input, so what an earlier input left here needs no clearing. Its length is a power of two
    /// that grows with the inputs, since making it in full would take longer than compressing a short one.
    last_seen: Vec<u16>,
}

impl Compressor {
    /// Compresses `input` into `scratch` and returns the result, unless that is no shorter.
    pub fn compress<'s>(&mut self, input: &[u8], scratch: &'s mut Vec<u8>) -> Option<&'s [u8]> {
        let slots = (2 * input.len()).min(1 << HASH_BITS).next_power_of_two();
        if self.last_seen.len() < slots {
            self.last_seen = vec![0; slots];
        }
        scratch.clear();
        scratch.reserve(input.len().min(MAX_DISTANCE));
        let mut at = 0;
        let mut written = 0;
        while let Some(&word) = input.get(at..).and_then(<[u8]>::first_chunk) {
            let distance = self.remember(word, at);
            if !(1..=at.min(MAX_DISTANCE)).contains(&distance)
                || input[at - distance..][..MIN_COPY] != word
            {
                // The longer no match is found, the more bytes are skipped, which gets through
                // incompressible data quickly.
                at += 1 + ((at - written) >> 6).min(30);
                continue;
            }
            let ahead = &input[at..input.len().min(at + MAX_COPY)];
            let len = common_prefix(ahead, &input[at - distance..]);
            write_literals(&input[written..at], scratch);
            write_copy(len, distance, scratch);
            at += len;
            written = at;
            // A match's last bytes often begin the next, as with records that repeat.
            if let Some(&word) = input[at - 2..].first_chunk() {
                self.remember(word, at - 2);
            }
        }
        if scratch.len() >= written {
            return None;
        }
        write_literals(&input[written..], scratch);
        (scratch.len() < input.len()).then_some(scratch)
    }

    /// Records that `word` occurs at `offset`, and returns the distance back to the last word with
    /// the same hash.
    #[inline]
    fn remember(&mut self, word: [u8; MIN_COPY], offset: usize) -> usize {
        let hash = u32::from_le_bytes(word).wrapping_mul(0x9e37_79b1) >> (32 - HASH_BITS);
        let slot = hash as usize & (self.last_seen.len() - 1);
        let previous = std::mem::replace(&mut self.last_seen[slot], offset as u16);
        (offset as u16).wrapping_sub(previous).into()
    }
}

#[inline]
fn common_prefix(left: &[u8], right: &[u8]) -> usize {
    let mut len = 0;
    for (&left, &right) in left.as_chunks().0.iter().zip(right.as_chunks().0) {
        let difference = u64::from_le_bytes(left) ^ u64::from_le_bytes(right);
        if difference != 0 {
            return len + difference.trailing_zeros() as usize / 8;
        }
        len += 8;
    }
    len + left[len..]
        .iter()
        .zip(&right[len..])
        .take_while(|(left, right)| left == right)
        .count()
}

#[inline]
fn write_literals(literals: &[u8], out: &mut Vec<u8>) {
    for run in literals.chunks(MAX_LITERALS) {
        out.push(run.len() as u8 - 1);
        out.extend_from_slice(run);
    }
}

#[inline]
fn write_copy(len: usize, distance: usize, out: &mut Vec<u8>) {
    let [high, low] = (distance as u16 - 1).to_be_bytes();
    match len {
        ..9 => out.extend([(len as u8 - 2) << 5 | high, low]),
        _ => out.extend([0xe0 | high, (len - 9) as u8, low]),
    }
}

/// Replaces the contents of `out` with the `len` bytes that untrusted `input` must expand to.
pub fn decompress(input: &[u8], len: usize, out: &mut Vec<u8>) -> Result<(), InvalidLzf> {
    if len > input.len().saturating_mul(MAX_EXPANSION) {
        return Err(InvalidLzf);
    }
    out.reserve_exact(len.saturating_sub(out.len()));
    out.resize(len, 0);
    if expand(input, out) == Some(len) {
        Ok(())
    } else {
        Err(InvalidLzf)
    }
}

/// Returns how much of `out` was filled, unless the input is malformed or overflows it.
fn expand(mut input: &[u8], out: &mut [u8]) -> Option<usize> {
    let mut at = 0;
    while let Some(&control) = input.split_off_first() {
        let control = usize::from(control);
        if control < MAX_LITERALS {
            let len = control + 1;
            match (
                out[at..].first_chunk_mut::<WIDE_COPY>(),
                input.first_chunk(),
            ) {
                (Some(target), Some(source)) => *target = *source,
                _ => out
                    .get_mut(at..at + len)?
                    .copy_from_slice(input.get(..len)?),
            }
            input = &input[len..];
            at += len;
        } else {
            let len = match control >> 5 {
                7 => usize::from(*input.split_off_first()?) + 9,
                short => short + 2,
            };
            let distance = ((control & 0x1f) << 8 | usize::from(*input.split_off_first()?)) + 1;
            let window = out.get_mut(at.checked_sub(distance)?..)?;
            repeat(window, distance, len)?;
            at += len;
        }
    }
    Some(at)
}

/// Appends `len` bytes after the first `period` bytes of `window`, by repeating those. This is a
/// copy whose source may overlap its target.
#[inline]
fn repeat(window: &mut [u8], period: usize, len: usize) -> Option<()> {
    if len <= period.min(WIDE_COPY) && period + WIDE_COPY <= window.len() {
        window.copy_within(..WIDE_COPY, period);
        return Some(());
    }
    let window = window.get_mut(..period + len)?;
    let mut filled = period;
    while filled < window.len() {
        let step = filled.min(window.len() - filled);
        window.copy_within(..step, filled);
        filled += step;
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn decompressed(input: &[u8], len: usize) -> Result<Vec<u8>, InvalidLzf> {
        let mut out = b"stale".to_vec();
        decompress(input, len, &mut out).map(|()| out)
    }

    /// Phrases repeated in a row, or not at all.
    fn repetitive() -> impl Strategy<Value = Vec<u8>> {
        let phrase = prop_oneof![vec(any::<u8>(), 0..80), vec(0..3u8, 0..20)];
        let times = prop_oneof![4 => 1..3usize, 1 => 1..600usize];
        vec(
            (phrase, times).prop_map(|(phrase, times)| phrase.repeat(times)),
            0..12,
        )
        .prop_map(|runs| runs.concat())
    }

    proptest! {
        #[test]
        fn round_trips(inputs in vec(repetitive(), 2)) {
            let mut compressor = Compressor::default();
            let mut scratch = Vec::new();
            for input in inputs {
                if let Some(compressed) = compressor.compress(&input, &mut scratch) {
                    prop_assert!(compressed.len() < input.len());
                    prop_assert!(decompressed(compressed, input.len() - 1).is_err());
                    prop_assert!(decompressed(compressed, input.len() + 1).is_err());
                    prop_assert_eq!(decompressed(compressed, input.len())?, input);
                }
            }
        }

        #[test]
        fn survives_any_input(input in vec(prop_oneof![0..4u8, 32..34u8, any::<u8>()], 0..60), len in 0..200usize) {
            prop_assert!(decompressed(&input, len).ok().is_none_or(|out| out.len() == len));
        }
    }

    #[test]
    fn shrinks_what_repeats_and_gives_up_on_the_rest() {
        let mut compressor = Compressor::default();
        let mut scratch = Vec::new();
        let input: Vec<u8> = (0..20_000)
            .flat_map(|n| format!("item:{n:08},").into_bytes())
            .collect();
        let compressed = compressor.compress(&input, &mut scratch).unwrap();
        assert!(compressed.len() < input.len() / 2);
        assert_eq!(decompressed(compressed, input.len()).unwrap(), input);
        assert_eq!(compressor.compress(b"nothing repeats", &mut scratch), None);
        assert_eq!(compressor.compress(b"", &mut scratch), None);
    }

    #[test]
    fn expands_overlapping_copies() {
        assert_eq!(
            decompressed(b"\x01ab\x20\x01\xe0\x01\x00", 15).unwrap(),
            b"ababaaaaaaaaaaa"
        );
    }

    #[test]
    fn refuses_an_impossible_length_before_allocating() {
        let mut out = Vec::new();
        assert_eq!(
            decompress(b"\x00a\xe0\xff\x00", usize::MAX, &mut out),
            Err(InvalidLzf)
        );
        assert_eq!(out.capacity(), 0);
    }
}
