//! A cuckoo filter's header, which is the first chunk of CF.SCANDUMP. The tables' slots follow it.
//!
//! Its numbers are little-endian, with no padding: the counts of items, of buckets in the first table,
//! of deletions and of tables (8 bytes each), then the bucket size, the most kicks and the expansion
//! (2 each).

use bytes::{Buf, BufMut};

use super::filter::{Filter, Header};
use crate::keyspace::values::BadEncoding;
use crate::modules::bloom::chunks::Chunked;
use crate::modules::bloom::size::{Allowance, TooBig};

pub const HEADER_BYTES: usize = 38;

impl Chunked for Filter {
    fn encode_header(&self) -> Vec<u8> {
        let header = self.header();
        let mut out = Vec::with_capacity(HEADER_BYTES);
        out.put_u64_le(header.items);
        out.put_u64_le(header.buckets);
        out.put_u64_le(header.deletes);
        out.put_u64_le(header.tables);
        out.put_u16_le(header.bucket_size as u16);
        out.put_u16_le(header.max_iterations as u16);
        out.put_u16_le(header.expansion as u16);
        out
    }

    fn decode_header(mut chunk: &[u8], mut allowance: Allowance) -> Option<Self> {
        if chunk.len() != HEADER_BYTES {
            return None;
        }
        let header = Header {
            items: chunk.get_u64_le(),
            buckets: chunk.get_u64_le(),
            deletes: chunk.get_u64_le(),
            tables: chunk.get_u64_le(),
            bucket_size: chunk.get_u16_le().into(),
            max_iterations: chunk.get_u16_le().into(),
            expansion: chunk.get_u16_le().into(),
        };
        let vacant_slots = |count| {
            let slots = allowance.zeros(count);
            slots.map_err(|TooBig| BadEncoding("a cuckoo filter is too big"))
        };
        Self::from_header(header, vacant_slots).ok()
    }

    fn arrays(&self) -> impl Iterator<Item = &[u8]> {
        self.tables().iter().map(|table| &*table.slots)
    }

    fn arrays_mut(&mut self) -> impl Iterator<Item = &mut [u8]> {
        self.slots_mut()
    }
}
