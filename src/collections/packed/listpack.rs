//! Converts to and from the listpacks of RDB files: a `u32` total size, a `u16` count, the
//! elements, and `ff`.
//!
//! Redis and Valkey disagree on the trailer of a string whose front is 2^14 - 1, 2^21 - 1 or 2^28 - 1 bytes
//! long. We read both forms, and write the one asked for.

use std::mem::discriminant;

use super::encoding::{self, Encoded};
use super::{Element, HEADER_BYTES, Packed, UNCOUNTED};

const SIZE_BYTES: usize = 4;
const TERMINATOR: u8 = 0xff;
pub const EMPTY_LISTPACK_BYTES: usize = SIZE_BYTES + HEADER_BYTES + 1;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("invalid listpack")]
pub struct InvalidListpack;

impl<B: AsRef<[u8]>> Packed<B> {
    /// The size of these elements as a listpack, which is what size limits are stated in.
    pub fn listpack_bytes(&self) -> usize {
        EMPTY_LISTPACK_BYTES + self.view().body().len()
    }

    /// Appends the sequence as Redis's listpack, which must come to less than 4 GiB.
    pub fn write_listpack(&self, out: &mut Vec<u8>) {
        self.write_framed(out, |body, out| out.extend_from_slice(body));
    }

    /// Appends the sequence as Valkey's listpack, which can be shorter than `listpack_bytes`.
    pub fn write_valkey_listpack(&self, out: &mut Vec<u8>) {
        self.write_framed(out, |mut body, out| {
            while let Some((_, front_len)) = encoding::decode(body) {
                out.extend_from_slice(&body[..front_len]);
                out.extend(encoding::trailer_bytes(
                    front_len,
                    encoding::with_shortest_trailer(front_len),
                ));
                body = &body[encoding::with_trailer(front_len)..];
            }
        });
    }

    fn write_framed(&self, out: &mut Vec<u8>, write_body: impl FnOnce(&[u8], &mut Vec<u8>)) {
        let start = out.len();
        out.reserve(self.listpack_bytes());
        out.extend([0; SIZE_BYTES]);
        out.extend((self.stored_count() as u16).to_le_bytes());
        write_body(self.view().body(), out);
        out.push(TERMINATOR);
        let size = (out.len() - start) as u32;
        out[start..][..SIZE_BYTES].copy_from_slice(&size.to_le_bytes());
    }
}

impl Packed<Vec<u8>> {
    /// Checks every byte of an untrusted listpack. Lookups compare encoded forms, so any element that is
    /// not in its canonical form is encoded again.
    pub fn from_listpack(listpack: &[u8]) -> Result<Self, InvalidListpack> {
        let (claimed_count, body) = unframe(listpack).ok_or(InvalidListpack)?;
        let mut bytes = Vec::with_capacity(HEADER_BYTES + body.len());
        bytes.extend([0; HEADER_BYTES]);

        let mut copied = 0;
        let mut offset = 0;
        let mut count = 0;
        while offset < body.len() {
            let (len, replacement) = check_first(&body[offset..]).ok_or(InvalidListpack)?;
            if let Some(canonical) = replacement {
                bytes.extend_from_slice(&body[copied..offset]);
                let end = bytes.len();
                bytes.resize(end + canonical.len(), 0);
                canonical.write(&mut bytes[end..]);
                copied = offset + len;
            }
            offset += len;
            count += 1;
        }
        if claimed_count != count && claimed_count != UNCOUNTED {
            return Err(InvalidListpack);
        }
        bytes.extend_from_slice(&body[copied..]);
        bytes[..HEADER_BYTES].copy_from_slice(&(count.min(UNCOUNTED) as u16).to_le_bytes());
        Ok(Self(bytes))
    }
}

/// The count that a listpack claims, and the bytes of its elements.
fn unframe(listpack: &[u8]) -> Option<(usize, &[u8])> {
    let (&size, rest) = listpack.split_first_chunk()?;
    let (&count, body) = rest.strip_suffix(&[TERMINATOR])?.split_first_chunk()?;
    (u32::from_le_bytes(size) as usize == listpack.len())
        .then_some((u16::from_le_bytes(count).into(), body))
}

/// Validates the first of `elements`. Returns its length, and its canonical encoding if it is not
/// stored that way.
fn check_first(elements: &[u8]) -> Option<(usize, Option<Encoded<'_>>)> {
    let (stored, front_len) = encoding::decode(elements)?;
    let ends_at = |&len: &usize| {
        let trailer = elements.get(front_len..len);
        trailer.is_some_and(|trailer| {
            trailer
                .iter()
                .copied()
                .eq(encoding::trailer_bytes(front_len, len))
        })
    };
    let lens = [
        encoding::with_trailer(front_len),
        encoding::with_shortest_trailer(front_len),
    ];
    let len = lens.into_iter().find(ends_at)?;

    let element = if let Element::Bytes(bytes) = stored {
        Element::new(bytes)
    } else {
        stored
    };
    let canonical = Encoded::new(element);
    let same_kind = discriminant(&element) == discriminant(&stored);
    let is_canonical = same_kind && canonical.front_len() == front_len && canonical.len() == len;
    Some((len, (!is_canonical).then_some(canonical)))
}
