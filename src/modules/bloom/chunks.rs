//! A filter in pieces, as BF.SCANDUMP gives it and BF.LOADCHUNK takes it.
//!
//! The first chunk is a header, from which an empty filter of the same shape can be made. The others
//! are the layers' bits, end to end, and none spans two layers. The cursor that comes with a chunk is
//! one more than the offset of that chunk's end among those bits.
//!
//! The header's numbers are little-endian, with no padding. It has the count of items (8 bytes), and
//! the count of layers, the options and the expansion (4 each). Each layer then has its counts of
//! bytes, bits and items, its error rate and its bits per item (8 each), its hashes (4), its capacity
//! (8) and its exponent (1).

use std::borrow::Cow;

use bytes::{Buf, BufMut};

use super::filter::{Filter, MAX_LAYERS};
use super::layer::{Header, Layer};

/// The cursor that asks for the header.
pub const START: i64 = 0;
/// The cursor that comes with the header.
pub const AFTER_HEADER: i64 = 1;

const MAX_CHUNK_BYTES: usize = 16 << 20;
const FILTER_HEADER_BYTES: usize = 20;
const LAYER_HEADER_BYTES: usize = 53;

/// Why a chunk of bits was not taken.
#[derive(Debug, PartialEq, Eq)]
pub enum Misfit {
    BadCursor,
    NoSuchLayer,
    PastLayer,
}

/// Returns the next cursor and the chunk that follows `cursor`, or `None` past the last chunk.
pub fn dump(filter: &Filter, cursor: i64) -> Option<(i64, Cow<'_, [u8]>)> {
    if cursor == START {
        return Some((AFTER_HEADER, encode_header(filter).into()));
    }
    let mut offset = usize::try_from(cursor).ok()? - 1;
    for layer in filter.layers() {
        if offset < layer.bytes.len() {
            let rest = &layer.bytes[offset..];
            let chunk = &rest[..rest.len().min(MAX_CHUNK_BYTES)];
            return Some((cursor + chunk.len() as i64, chunk.into()));
        }
        offset -= layer.bytes.len();
    }
    None
}

/// Copies in a chunk of bits that came with `cursor`.
pub fn load(filter: &mut Filter, cursor: i64, chunk: &[u8]) -> Result<(), Misfit> {
    let start = match usize::try_from(cursor) {
        Ok(end @ 1..) => end.checked_sub(chunk.len()).ok_or(Misfit::BadCursor)?,
        _ => return Err(Misfit::BadCursor),
    };
    let mut offset = start.checked_sub(1).ok_or(Misfit::NoSuchLayer)?;
    for bits in filter.bits_mut() {
        if offset < bits.len() {
            let place = bits[offset..].get_mut(..chunk.len());
            place.ok_or(Misfit::PastLayer)?.copy_from_slice(chunk);
            return Ok(());
        }
        offset -= bits.len();
    }
    Err(Misfit::NoSuchLayer)
}

pub fn encode_header(filter: &Filter) -> Vec<u8> {
    let mut out = Vec::new();
    out.put_u64_le(filter.items());
    out.put_u32_le(filter.layers().len() as u32);
    out.put_u32_le(filter.options.bits());
    out.put_u32_le(filter.expansion);
    for Layer { header, bytes } in filter.layers() {
        out.put_u64_le(bytes.len() as u64);
        out.put_u64_le(header.bit_count);
        out.put_u64_le(header.items);
        out.put_f64_le(header.error_rate);
        out.put_f64_le(header.bits_per_item);
        out.put_u32_le(header.hashes);
        out.put_u64_le(header.capacity);
        out.put_u8(header.exponent);
    }
    out
}

/// Makes a filter whose bits are all clear. Gives `None` if the header is not valid, or asks for more
/// than `max_bytes` of bits.
pub fn decode_header(chunk: &[u8], max_bytes: u64) -> Option<Filter> {
    let (mut start, rest) = chunk.split_at_checked(FILTER_HEADER_BYTES)?;
    let items = start.get_u64_le();
    let layer_count = start.get_u32_le();
    let options = start.get_u32_le();
    let expansion = start.get_u32_le();
    if layer_count as usize > MAX_LAYERS || rest.len() != layer_count as usize * LAYER_HEADER_BYTES
    {
        return None;
    }
    let mut layers = Vec::new();
    let mut total_bytes: u64 = 0;
    for mut fields in rest.chunks(LAYER_HEADER_BYTES) {
        let byte_count = fields.get_u64_le();
        let header = Header {
            bit_count: fields.get_u64_le(),
            items: fields.get_u64_le(),
            error_rate: fields.get_f64_le(),
            bits_per_item: fields.get_f64_le(),
            hashes: fields.get_u32_le(),
            capacity: fields.get_u64_le(),
            exponent: fields.get_u8(),
        };
        header.check(byte_count).ok()?;
        total_bytes = total_bytes.saturating_add(byte_count);
        if total_bytes > max_bytes {
            return None;
        }
        layers.push(Layer::zeroed(header, byte_count).ok()?);
    }
    Filter::from_parts(layers, items, options.into(), expansion.into()).ok()
}
