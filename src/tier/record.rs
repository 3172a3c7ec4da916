//! The bytes of a record. No other process reads them, so the format may change freely.
//!
//! ```text
//! | CRC-64 of the rest | the body's length if it is compressed, or 0 | body, plain or in LZ4 |
//!   8                    4
//! ```

use std::borrow::Cow;

use crc_fast::CrcAlgorithm;
use lz4_flex::block;

const CHECKSUM_BYTES: usize = 8;
const HEADER_BYTES: usize = CHECKSUM_BYTES + 4;
/// A shorter body seldom shrinks.
const COMPRESSIBLE_BYTES: usize = 128;
/// After this many bodies in a row have not shrunk, only one in this many is tried.
const PATIENCE: u32 = 16;

fn checksum(bytes: &[u8]) -> [u8; CHECKSUM_BYTES] {
    crc_fast::checksum(CrcAlgorithm::Crc64Nvme, bytes).to_ne_bytes()
}

#[derive(Default)]
pub struct Packer {
    /// How many bodies have gone by since compression last paid.
    misses: u32,
}

impl Packer {
    /// Appends a record to `out`, whose body is what `fill` appends.
    pub fn pack(&mut self, out: &mut Vec<u8>, fill: impl FnOnce(&mut Vec<u8>)) {
        let start = out.len();
        out.extend_from_slice(&[0; HEADER_BYTES]);
        fill(out);
        let body = &out[start + HEADER_BYTES..];
        if let Some(compressed) = self.compress(body) {
            let plain_len = body.len() as u32;
            out.truncate(start + CHECKSUM_BYTES);
            out.extend_from_slice(&plain_len.to_ne_bytes());
            out.extend_from_slice(&compressed);
        }
        let (sum, rest) = out[start..].split_at_mut(CHECKSUM_BYTES);
        sum.copy_from_slice(&checksum(rest));
    }

    /// The compressed body, if that saves an eighth.
    fn compress(&mut self, body: &[u8]) -> Option<Vec<u8>> {
        if body.len() < COMPRESSIBLE_BYTES || u32::try_from(body.len()).is_err() {
            return None;
        }
        self.misses = self.misses.wrapping_add(1);
        if self.misses > PATIENCE && !self.misses.is_multiple_of(PATIENCE) {
            return None;
        }
        let compressed = block::compress(body);
        if compressed.len() > body.len() - body.len() / 8 {
            return None;
        }
        self.misses = 0;
        Some(compressed)
    }
}

/// The body of a record, or `None` if the record is damaged.
pub fn unpack(record: &[u8]) -> Option<Cow<'_, [u8]>> {
    let (&stated, rest) = record.split_first_chunk()?;
    if checksum(rest) != stated {
        return None;
    }
    let (&plain_len, body) = rest.split_first_chunk()?;
    match u32::from_ne_bytes(plain_len) {
        0 => Some(body.into()),
        len => block::decompress(body, len as usize).ok().map(Cow::Owned),
    }
}

#[test]
fn a_body_comes_back_unless_any_byte_has_changed() {
    let noise = Vec::from_iter((0..500).map(|_| rand::random()));
    for (body, shrinks) in [(vec![], false), (noise, false), (vec![7; 500], true)] {
        let mut record = Vec::new();
        Packer::default().pack(&mut record, |out| out.extend_from_slice(&body));
        assert_eq!(record.len() < body.len(), shrinks);
        assert_eq!(unpack(&record).as_deref(), Some(&body[..]));
        for index in 0..record.len() {
            record[index] ^= 1;
            assert_eq!(unpack(&record), None);
            record[index] ^= 1;
        }
    }
}
