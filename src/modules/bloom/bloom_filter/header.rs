//! A Bloom filter's header, which is the first chunk of BF.SCANDUMP. The layers' bits follow it.
//!
//! Its numbers are little-endian, with no padding. It has the count of items (8 bytes), and the count
//! of layers, the options and the expansion (4 each). Each layer then has its counts of bytes, bits
//! and items, its error rate and its bits per item (8 each), its hashes (4), its capacity (8) and its
//! exponent (1).

use bytes::{Buf, BufMut};

use super::filter::{Filter, MAX_LAYERS};
use super::layer::{Header, Layer};
use crate::modules::bloom::chunks::Chunked;
use crate::modules::bloom::size::Allowance;

const FILTER_HEADER_BYTES: usize = 20;
const LAYER_HEADER_BYTES: usize = 53;

impl Chunked for Filter {
    fn encode_header(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_u64_le(self.items());
        out.put_u32_le(self.layers().len() as u32);
        out.put_u32_le(self.options.bits());
        out.put_u32_le(self.expansion);
        for Layer { header, bytes } in self.layers() {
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

    fn decode_header(chunk: &[u8], mut allowance: Allowance) -> Option<Self> {
        let (mut start, rest) = chunk.split_at_checked(FILTER_HEADER_BYTES)?;
        let items = start.get_u64_le();
        let layer_count = start.get_u32_le();
        let options = start.get_u32_le();
        let expansion = start.get_u32_le();
        if layer_count as usize > MAX_LAYERS
            || rest.len() != layer_count as usize * LAYER_HEADER_BYTES
        {
            return None;
        }
        let mut layers = Vec::new();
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
            let bytes = allowance.zeros(byte_count).ok()?;
            layers.push(Layer { header, bytes });
        }
        Self::from_parts(layers, items, options.into(), expansion.into()).ok()
    }

    fn arrays(&self) -> impl Iterator<Item = &[u8]> {
        self.layers().iter().map(|layer| &*layer.bytes)
    }

    fn arrays_mut(&mut self) -> impl Iterator<Item = &mut [u8]> {
        self.bits_mut()
    }
}
