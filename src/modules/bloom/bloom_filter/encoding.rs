//! A filter as a value in the keyspace, and its RDB encoding.
//!
//! | Fields | Since version |
//! |---|---|
//! | The count of items, and of layers | 0 |
//! | The options | 2 |
//! | The expansion | 4 |
//! | For each layer: its capacity, error rate, hashes and bits per item | 0 |
//! | ... its number of bits, and its exponent | 1 |
//! | ... its bits as a string, and its count of items | 0 |

use super::filter::{Filter, USUAL_EXPANSION};
use super::layer::{Header, Layer};
use crate::collections::IsSparse;
use crate::keyspace::Digest;
use crate::keyspace::values::{BadEncoding, Decoder, Emit, Encoder, ModuleValue, TypeName};
use crate::modules::bloom::chunks;
use crate::modules::bloom::size::cost_of_freeing;

impl ModuleValue for Filter {
    const NAME: TypeName = TypeName::new("MBbloom--");
    const ENCODING_VERSION: u16 = 4;

    fn prefetch(&self, item: &[u8]) {
        self.prefetch_item(item);
    }

    fn save(&self, out: &mut dyn Encoder) {
        out.unsigned(self.items());
        out.unsigned(self.layers().len() as u64);
        out.unsigned(self.options.bits().into());
        out.unsigned(self.expansion.into());
        for Layer { header, bytes } in self.layers() {
            out.unsigned(header.capacity);
            out.double(header.error_rate);
            out.unsigned(header.hashes.into());
            out.double(header.bits_per_item);
            out.unsigned(header.bit_count);
            out.unsigned(header.exponent.into());
            out.bytes(bytes);
            out.unsigned(header.items);
        }
    }

    fn load(input: &mut dyn Decoder, version: u16) -> Result<Self, BadEncoding> {
        let items = input.unsigned()?;
        let layer_count = input.unsigned()?;
        let options = if version >= 2 { input.unsigned()? } else { 0 };
        let expansion = match version {
            4.. => input.unsigned()?,
            _ => USUAL_EXPANSION.into(),
        };
        let mut layers = Vec::new();
        for _ in 0..layer_count {
            layers.push(load_layer(input, version)?);
        }
        Self::from_parts(layers, items, options, expansion)
    }

    fn rewrite(&self, key: &[u8], emit: Emit) {
        chunks::rewrite(self, "BF.LOADCHUNK", key, emit);
    }

    fn digest(&self, digest: &mut Digest) {
        chunks::digest(self, digest);
    }

    fn heap_bytes(&self, _samples: usize) -> usize {
        let layers = self.layers().iter();
        layers.map(|it| size_of::<Layer>() + it.bytes.len()).sum()
    }

    fn relocate(&mut self, cursor: usize, is_sparse: IsSparse) -> usize {
        self.relocate_layer(cursor, is_sparse)
    }

    fn allocations(&self) -> usize {
        self.layers().len() + cost_of_freeing(self.heap_bytes(0))
    }
}

fn load_layer(input: &mut dyn Decoder, version: u16) -> Result<Layer, BadEncoding> {
    const OUT_OF_RANGE: BadEncoding = BadEncoding("a Bloom filter has a number out of range");
    let capacity = input.unsigned()?;
    let error_rate = input.double()?;
    let hashes = input.unsigned()?;
    let bits_per_item = input.double()?;
    let (bit_count, exponent) = match version {
        0 => ((capacity as f64 * bits_per_item) as u64, 0),
        _ => (input.unsigned()?, input.unsigned()?),
    };
    let bytes = input.bytes()?.into_boxed_slice();
    let header = Header {
        capacity,
        items: input.unsigned()?,
        error_rate,
        bits_per_item,
        bit_count,
        hashes: hashes.try_into().or(Err(OUT_OF_RANGE))?,
        exponent: exponent.try_into().or(Err(OUT_OF_RANGE))?,
    };
    header.check(bytes.len() as u64)?;
    Ok(Layer { header, bytes })
}
