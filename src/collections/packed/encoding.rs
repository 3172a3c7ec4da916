//! The bytes of one element: a *front*, which is a head and any string data, and then a *trailer*.
//!
//! | First byte | Rest of the head | Holds |
//! |---|---|---|
//! | `0nnnnnnn` | | An integer from 0 to 127 |
//! | `10llllll` | | A string of up to 63 bytes |
//! | `110nnnnn` | The low 8 bits | A signed 13-bit integer |
//! | `1110llll` | The low 8 bits | A string of up to 4,095 bytes |
//! | `f0` | 4 bytes, little-endian | A longer string |
//! | `f1` to `f4` | 2, 3, 4 or 8 bytes, little-endian | A signed integer |
//!
//! The trailer lets a reader walk backwards. It is the front's length in groups of seven bits, highest first,
//! with the top bit set in every byte but the first.

use super::Element;

/// An element in its shortest encoding, ready to be measured, compared or written.
pub struct Encoded<'a> {
    /// The element's header bytes, in little-endian order.
    head: u128,
    head_len: usize,
    data: &'a [u8],
}

impl<'a> Encoded<'a> {
    #[inline]
    pub fn new(element: Element<'a>) -> Self {
        let split = |tag: u16, value: u16| u128::from((tag << 8 | value).swap_bytes());
        let tagged = |tag: u128, value: i64| tag | u128::from(value as u64) << 8;
        match element {
            Element::Bytes(data) => {
                debug_assert_eq!(Element::new(data), element);
                let (head, head_len) = match data.len() {
                    len @ ..64 => (0x80 | len as u128, 1),
                    len @ 64..4096 => (split(0xe0, len as u16), 2),
                    len => (
                        tagged(
                            0xf0,
                            u32::try_from(len).expect("elements are under 4 GiB").into(),
                        ),
                        5,
                    ),
                };
                Self {
                    head,
                    head_len,
                    data,
                }
            }
            Element::Int(value) => {
                let (head, head_len) = match value {
                    0..0x80 => (value as u128, 1),
                    -0x1000..0x1000 => (split(0xc0, value as u16 & 0x1fff), 2),
                    -0x8000..0x8000 => (tagged(0xf1, value), 3),
                    -0x80_0000..0x80_0000 => (tagged(0xf2, value), 4),
                    -0x8000_0000..0x8000_0000 => (tagged(0xf3, value), 5),
                    _ => (tagged(0xf4, value), 9),
                };
                Self {
                    head,
                    head_len,
                    data: &[],
                }
            }
        }
    }

    #[inline]
    pub fn front_len(&self) -> usize {
        self.head_len + self.data.len()
    }

    #[inline]
    pub fn len(&self) -> usize {
        with_trailer(self.front_len())
    }

    /// Whether `elements` starts with this element. Neighbouring elements tend to share a length
    /// and a prefix, so the last byte is compared before the rest.
    #[inline]
    pub fn is_first_in(&self, elements: &[u8]) -> bool {
        let head = self.head.to_le_bytes();
        let head = &head[..self.head_len];
        let telling_byte = self.data.last().or(head.get(1));
        let telling_offset = if self.data.is_empty() {
            1
        } else {
            self.front_len() - 1
        };
        elements[0] == head[0]
            && (telling_byte.is_none() || elements.get(telling_offset) == telling_byte)
            && elements
                .iter()
                .zip(head)
                .all(|(found, sought)| found == sought)
            && elements[head.len()..].starts_with(self.data)
    }

    /// Writes the element at the start of `out`, and returns the rest.
    #[inline]
    pub fn write<'o>(&self, out: &'o mut [u8]) -> &'o mut [u8] {
        let (element, rest) = out.split_at_mut(self.len());
        let (front, trailer) = element.split_at_mut(self.front_len());
        let (head, data) = front.split_at_mut(self.head_len);
        match head {
            [only] => *only = self.head as u8,
            _ => head.copy_from_slice(&self.head.to_le_bytes()[..self.head_len]),
        }
        data.copy_from_slice(self.data);
        for (byte, value) in trailer
            .iter_mut()
            .zip(trailer_bytes(self.front_len(), self.len()))
        {
            *byte = value;
        }
        rest
    }
}

/// Decodes the first of `elements`, and returns it with the length of its front. Returns `None` if
/// the input is empty, truncated or has an unknown encoding.
#[inline]
pub fn decode(elements: &[u8]) -> Option<(Element<'_>, usize)> {
    let (&first, rest) = elements.split_first()?;
    let string = |head_len: usize, len: usize| {
        let data = elements.get(head_len..)?.get(..len)?;
        Some((Element::Bytes(data), head_len + len))
    };
    let split = || Some(u16::from_be_bytes(*elements.first_chunk()?));
    match first {
        0x80..0xc0 => string(1, usize::from(first & 0x3f)),
        ..0x80 => Some((Element::Int(first.into()), 1)),
        0xc0..0xe0 => Some((Element::Int(((split()? << 3) as i16 >> 3).into()), 2)),
        0xe0..0xf0 => string(2, usize::from(split()? & 0x0fff)),
        0xf0 => string(5, u32::from_le_bytes(*rest.first_chunk()?) as usize),
        0xf1 => decode_wide::<2>(rest),
        0xf2 => decode_wide::<3>(rest),
        0xf3 => decode_wide::<4>(rest),
        0xf4 => decode_wide::<8>(rest),
        _ => None,
    }
}

#[inline]
fn decode_wide<const BYTES: usize>(rest: &[u8]) -> Option<(Element<'static>, usize)> {
    let mut high_aligned = [0; 8];
    high_aligned[8 - BYTES..].copy_from_slice(rest.first_chunk::<BYTES>()?);
    Some((
        Element::Int(i64::from_le_bytes(high_aligned) >> (64 - 8 * BYTES)),
        1 + BYTES,
    ))
}

/// The whole length of the first of `elements`, which must be valid.
#[inline]
pub fn first_len(elements: &[u8]) -> usize {
    /// The element's length for each first byte that determines it, and 0 for the others. A table
    /// look-up avoids the branch mispredictions that mixed types would cause.
    const BY_FIRST_BYTE: [u8; 256] = {
        let mut lens = [0; 256];
        let mut first = 0;
        while first < 256 {
            lens[first] = match first as u8 {
                ..0x80 => 2,
                short @ 0x80..0xc0 => 2 + (short & 0x3f),
                0xc0..0xe0 => 3,
                wide @ 0xf1..=0xf3 => 3 + (wide & 0x0f),
                0xf4 => 10,
                _ => 0,
            };
            first += 1;
        }
        lens
    };
    match BY_FIRST_BYTE[usize::from(elements[0])] {
        0 => with_trailer(decode(elements).expect("stored elements are valid").1),
        len => len.into(),
    }
}

/// The whole length of the last of `elements`, or zero if there is none.
#[inline]
pub fn last_len(elements: &[u8]) -> usize {
    let mut front_len = 0;
    for (index, &byte) in elements.iter().rev().enumerate() {
        front_len |= usize::from(byte & 0x7f) << (7 * index);
        if byte < 0x80 {
            return front_len + index + 1;
        }
    }
    0
}

/// The whole length of an element whose front has this length, as Redis writes it. Redis switches
/// to three, four and five trailer bytes one length earlier than it needs to.
#[inline]
pub fn with_trailer(front_len: usize) -> usize {
    match front_len {
        ..0x80 => front_len + 1,
        _ => with_shortest_trailer(front_len + 1) - 1,
    }
}

/// The whole length of an element as Valkey writes it.
#[inline]
pub fn with_shortest_trailer(front_len: usize) -> usize {
    front_len + front_len.ilog2() as usize / 7 + 1
}

/// The trailer of an element of `len` bytes in all.
#[inline]
pub fn trailer_bytes(front_len: usize, len: usize) -> impl Iterator<Item = u8> {
    let groups = len - front_len;
    (0..groups).map(move |index| {
        let group = (front_len >> (7 * (groups - 1 - index))) as u8;
        if index == 0 { group } else { group | 0x80 }
    })
}
