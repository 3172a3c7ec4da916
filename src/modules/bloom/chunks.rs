//! A filter in pieces, as the SCANDUMP commands give it and the LOADCHUNK commands take it.
//!
//! The first chunk is a header, from which an empty filter of the same shape can be made. The others
//! are the filter's arrays of bytes, end to end, and none spans two arrays. The cursor that comes with
//! a chunk is one more than the offset of that chunk's end among those bytes.

use std::borrow::Cow;

use super::size::Allowance;
use crate::keyspace::Digest;
use crate::keyspace::values::Emit;

/// The cursor that asks for the header.
pub const START: i64 = 0;
/// The cursor that comes with the header.
pub const AFTER_HEADER: i64 = 1;

const MAX_CHUNK_BYTES: usize = 16 << 20;

/// A filter that is a header and some arrays, in which any pattern of bytes is valid.
pub trait Chunked: Sized {
    fn encode_header(&self) -> Vec<u8>;

    /// Makes a filter whose arrays are all zeros. Gives `None` if the header is not valid, or asks for
    /// more than the allowance.
    fn decode_header(chunk: &[u8], allowance: Allowance) -> Option<Self>;

    fn arrays(&self) -> impl Iterator<Item = &[u8]>;

    fn arrays_mut(&mut self) -> impl Iterator<Item = &mut [u8]>;
}

/// Why a chunk of an array was not taken.
#[derive(Debug, PartialEq, Eq)]
pub enum Misfit {
    BadCursor,
    NoSuchArray,
    PastArray,
}

/// Returns the next cursor and the chunk that follows `cursor`, or `None` past the last chunk.
pub fn dump(filter: &impl Chunked, cursor: i64) -> Option<(i64, Cow<'_, [u8]>)> {
    if cursor == START {
        return Some((AFTER_HEADER, filter.encode_header().into()));
    }
    let mut offset = usize::try_from(cursor).ok()? - 1;
    for array in filter.arrays() {
        if offset < array.len() {
            let rest = &array[offset..];
            let chunk = &rest[..rest.len().min(MAX_CHUNK_BYTES)];
            return Some((cursor + chunk.len() as i64, chunk.into()));
        }
        offset -= array.len();
    }
    None
}

/// Copies in a chunk of an array that came with `cursor`.
pub fn load(filter: &mut impl Chunked, cursor: i64, chunk: &[u8]) -> Result<(), Misfit> {
    let start = match usize::try_from(cursor) {
        Ok(end @ 1..) => end.checked_sub(chunk.len()).ok_or(Misfit::BadCursor)?,
        _ => return Err(Misfit::BadCursor),
    };
    let mut offset = start.checked_sub(1).ok_or(Misfit::NoSuchArray)?;
    for array in filter.arrays_mut() {
        if offset < array.len() {
            let place = array[offset..].get_mut(..chunk.len());
            place.ok_or(Misfit::PastArray)?.copy_from_slice(chunk);
            return Ok(());
        }
        offset -= array.len();
    }
    Err(Misfit::NoSuchArray)
}

/// Emits a request of the `loadchunk` command for each chunk.
pub fn rewrite(filter: &impl Chunked, loadchunk: &str, key: &[u8], emit: Emit) {
    let mut cursor = START;
    while let Some((next, chunk)) = dump(filter, cursor) {
        emit(&[&loadchunk, &key, &next, &&chunk[..]]);
        cursor = next;
    }
}

pub fn digest(filter: &impl Chunked, digest: &mut Digest) {
    digest.append(&filter.encode_header());
    for array in filter.arrays() {
        digest.append(array);
    }
}
