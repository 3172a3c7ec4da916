//! An element written as its difference from a *sample*, which is a neighbour that it probably resembles.
//!
//! Items of one list, or values of one field in a stream, tend to start and end alike, or to be numbers that lie
//! close together. Each is compared with a sample, and not with the one before it, so that any one can be read
//! without the others.
//!
//! An element starts with a varint, whose two low bits say what the rest of it means:
//!
//! | Bits | The rest | What follows |
//! |---|---|---|
//! | 0 | An integer | |
//! | 1 | An integer's distance from the sample | |
//! | 2 | A string's length | The string |
//! | 3 | The length of a string's own middle | The lengths of the start and the end that it shares, and the middle |

use std::borrow::Cow;

use super::packed::Element;
use super::varint;

const INTEGER: u8 = 0;
const DISTANCE: u8 = 1;
const STRING: u8 = 2;
const MIDDLE: u8 = 3;

/// Sharing less than this would not repay the bytes that say so.
const MIN_SHARED_BYTES: usize = 2;

/// The sample of an element that is written whole.
pub const NO_SAMPLE: Element = Element::Bytes(&[]);

/// An element that has been read. A string may lie partly in its sample.
#[derive(Clone, Copy, Debug)]
pub enum Pieces<'a> {
    Whole(Element<'a>),
    Split([&'a [u8]; 3]),
}

impl<'a> Pieces<'a> {
    /// The element, put together in `scratch` if need be.
    #[inline]
    pub fn join<'b>(self, scratch: &'b mut Vec<u8>) -> Element<'b>
    where
        'a: 'b,
    {
        match self {
            Self::Whole(element) => element,
            Self::Split(pieces) => {
                scratch.clear();
                for piece in pieces {
                    scratch.extend_from_slice(piece);
                }
                Element::Bytes(scratch)
            }
        }
    }

    pub fn text(self) -> Cow<'a, [u8]> {
        match self {
            Self::Whole(Element::Bytes(bytes)) => bytes.into(),
            Self::Whole(number) => number.text().to_vec().into(),
            Self::Split(pieces) => pieces.concat().into(),
        }
    }
}

#[inline]
fn write_head(kind: u8, rest: u64, out: &mut Vec<u8>) {
    varint::write(u128::from(rest) << 2 | u128::from(kind), out);
}

#[inline]
fn read_head(input: &mut &[u8]) -> (u8, u64) {
    let head = varint::read(input);
    (head as u8 & 3, (head >> 2) as u64)
}

#[inline]
pub fn write(element: Element, sample: Element, out: &mut Vec<u8>) {
    match (element, sample) {
        (Element::Int(number), Element::Int(sample))
            if number.abs_diff(sample) < number.unsigned_abs() =>
        {
            write_head(DISTANCE, varint::zigzag(number.wrapping_sub(sample)), out);
        }
        (Element::Int(number), _) => write_head(INTEGER, varint::zigzag(number), out),
        (Element::Bytes(bytes), Element::Bytes(sample)) => write_string(bytes, sample, out),
        (Element::Bytes(bytes), Element::Int(_)) => write_string(bytes, &[], out),
    }
}

#[inline]
fn write_string(bytes: &[u8], sample: &[u8], out: &mut Vec<u8>) {
    let start = shared_start(bytes, sample);
    let from_end = bytes[start..].iter().rev().zip(sample.iter().rev());
    let end = from_end.take_while(|(own, other)| own == other).count();
    let end = if end < MIN_SHARED_BYTES { 0 } else { end };
    if start + end < MIN_SHARED_BYTES {
        write_head(STRING, bytes.len() as u64, out);
        return out.extend_from_slice(bytes);
    }
    let middle = &bytes[start..bytes.len() - end];
    write_head(MIDDLE, middle.len() as u64, out);
    // The low bit says whether the length of a shared end follows.
    varint::write((start as u64) << 1 | u64::from(end > 0), out);
    if end > 0 {
        varint::write(end as u64, out);
    }
    out.extend_from_slice(middle);
}

/// How many bytes two strings start with alike. It compares eight at a time.
#[inline]
fn shared_start(left: &[u8], right: &[u8]) -> usize {
    let words = left.as_chunks::<8>().0.iter().zip(right.as_chunks::<8>().0);
    let len = 8 * words.take_while(|(own, other)| own == other).count();
    let bytes = left[len..].iter().zip(&right[len..]);
    len + bytes.take_while(|(own, other)| own == other).count()
}

/// The lengths of the start and the end that a string shares with its sample.
#[inline]
fn read_shared_lens(input: &mut &[u8]) -> (usize, usize) {
    let start = varint::read(input) as usize;
    let end = if start & 1 == 0 {
        0
    } else {
        varint::read(input)
    };
    (start >> 1, end as usize)
}

#[inline]
fn take<'a>(input: &mut &'a [u8], len: u64) -> &'a [u8] {
    input.split_off(..len as usize).expect("we wrote it")
}

/// Takes an element off the front of `input`. The sample must be the one that it was written with.
#[inline]
pub fn read<'a>(input: &mut &'a [u8], sample: Element<'a>) -> Pieces<'a> {
    Pieces::Whole(match (read_head(input), sample) {
        ((STRING, len), _) => Element::Bytes(take(input, len)),
        ((MIDDLE, len), Element::Bytes(sample)) => {
            let (start, end) = read_shared_lens(input);
            let end = &sample[sample.len() - end..];
            return Pieces::Split([&sample[..start], take(input, len), end]);
        }
        ((DISTANCE, distance), Element::Int(sample)) => {
            Element::Int(sample.wrapping_add(varint::unzigzag(distance)))
        }
        ((_, number), _) => Element::Int(varint::unzigzag(number)),
    })
}

/// Takes an element that was written with [`NO_SAMPLE`].
#[inline]
pub fn read_whole<'a>(input: &mut &'a [u8]) -> Element<'a> {
    match read_head(input) {
        (STRING, len) => Element::Bytes(take(input, len)),
        (_, number) => Element::Int(varint::unzigzag(number)),
    }
}

#[inline]
pub fn skip(input: &mut &[u8]) {
    let (kind, len) = read_head(input);
    if kind == MIDDLE {
        read_shared_lens(input);
    }
    if kind >= STRING {
        take(input, len);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::collections::packed::tests::string;

    fn written(element: &[u8], sample: &[u8]) -> Vec<u8> {
        let mut out = Vec::new();
        write(Element::new(element), Element::new(sample), &mut out);
        out
    }

    fn any_text() -> impl Strategy<Value = Vec<u8>> {
        prop_oneof![string(), "[ab]{0,20}".prop_map(String::into_bytes)]
    }

    proptest! {
        #[test]
        fn any_element_is_read_back_with_any_sample(text in any_text(), sample in any_text()) {
            let bytes = written(&text, &sample);
            let [mut reading, mut skipping] = [&bytes[..]; 2];
            let pieces = read(&mut reading, Element::new(&sample));
            skip(&mut skipping);
            prop_assert!(reading.is_empty() && skipping.is_empty());
            prop_assert_eq!(&*pieces.text(), &text[..]);
            prop_assert!(pieces.join(&mut Vec::new()) == Element::new(&text));
        }
    }

    #[test]
    fn only_what_differs_takes_room() {
        let job = |id| format!(r#"{{"kind":"email","id":{id},"retries":0}}"#);
        assert_eq!(written(job(512).as_bytes(), job(498).as_bytes()).len(), 6);
        assert_eq!(written(b"1800000000007", b"1800000000000").len(), 1);
        assert_eq!(written(b"7", b"1800000000000").len(), 1);
    }
}
