//! A Top-K sketch as a value in the keyspace, and its RDB encoding.
//!
//! The fields are k, the width, the depth and the rate of decay; the buckets as a string; the heap as
//! a string of k records; and each record's item as a string that ends in a zero byte.
//!
//! A record is RedisBloom's struct as it lies in memory, little-endian:
//!
//! | Bytes | Field |
//! |---|---|
//! | 4 | The item's fingerprint |
//! | 4 | The item's length |
//! | 8 | A pointer, which means nothing once it is saved |
//! | 4 | The count |
//! | 4 | Padding, which RedisBloom never reads. The first record's has our count of additions |

use bytes::{Buf, BufMut};

use super::decay::Decay;
use super::heap::{Heap, Leader};
use super::sketch::{Buckets, TopK};
use crate::collections::IsSparse;
use crate::keyspace::Digest;
use crate::keyspace::values::{BadEncoding, Decoder, Encoder, ModuleValue, TypeName};
use crate::modules::bloom::size::cost_of_freeing;

const RECORD_BYTES: usize = 24;
const PADDING_OFFSET: usize = 20;

impl ModuleValue for TopK {
    const NAME: TypeName = TypeName::new("TopK-TYPE");
    const ENCODING_VERSION: u16 = 0;

    fn save(&self, out: &mut dyn Encoder) {
        let leaders = self.heap.leaders();
        out.unsigned(leaders.len() as u64);
        out.unsigned(self.buckets.width());
        out.unsigned(self.buckets.depth());
        out.double(self.decay.rate());
        out.bytes(self.buckets.bytes());
        out.bytes(&records(self));
        for leader in leaders {
            out.bytes(&[item_of(leader), b"\0"].concat());
        }
    }

    fn load(input: &mut dyn Decoder, _version: u16) -> Result<Self, BadEncoding> {
        let k = input.unsigned()?;
        let width = input.unsigned()?;
        let depth = input.unsigned()?;
        let decay = Decay::new(input.double()?);
        let decay = decay.ok_or(BadEncoding("a Top-K sketch's decay is out of range"))?;
        let buckets = Buckets::from_saved(width, depth, input.bytes()?)?;
        let records = input.bytes()?;
        if k == 0 || k.checked_mul(RECORD_BYTES as u64) != Some(records.len() as u64) {
            return Err(BadEncoding("a Top-K sketch's heap has a wrong size"));
        }
        let mut leaders = Vec::new();
        for record in records.chunks(RECORD_BYTES) {
            leaders.push(load_leader(record, input.bytes()?)?);
        }
        Ok(Self {
            buckets,
            heap: Heap::new(leaders),
            decay,
            additions: (&records[PADDING_OFFSET..]).get_u32_le(),
        })
    }

    fn digest(&self, digest: &mut Digest) {
        digest.append(&self.buckets.width().to_le_bytes());
        digest.append(&self.decay.rate().to_le_bytes());
        digest.append(self.buckets.bytes());
        digest.append(&records(self));
        for leader in self.heap.leaders() {
            digest.append(item_of(leader));
        }
    }

    fn heap_bytes(&self, _samples: usize) -> usize {
        let leaders = self.heap.leaders();
        let items: usize = leaders.iter().map(|leader| item_of(leader).len()).sum();
        self.buckets.bytes().len() + size_of_val(leaders) + items
    }

    fn allocations(&self) -> usize {
        self.heap.leaders().len() + cost_of_freeing(self.buckets.bytes().len())
    }

    fn relocate(&mut self, cursor: usize, is_sparse: IsSparse) -> usize {
        if cursor == 0 {
            self.buckets.relocate(is_sparse);
        }
        self.heap.relocate(cursor, is_sparse)
    }
}

fn item_of(leader: &Leader) -> &[u8] {
    leader.item.as_deref().unwrap_or_default()
}

fn records(sketch: &TopK) -> Vec<u8> {
    let mut out = Vec::new();
    for leader in sketch.heap.leaders() {
        out.put_u32_le(leader.fingerprint);
        out.put_u32_le(item_of(leader).len() as u32);
        out.put_u64_le(0);
        out.put_u32_le(leader.count);
        out.put_u32_le(0);
    }
    (&mut out[PADDING_OFFSET..]).put_u32_le(sketch.additions);
    out
}

/// The record's length is not used, because RedisBloom saves an item only up to its first zero byte.
fn load_leader(mut record: &[u8], mut item: Vec<u8>) -> Result<Leader, BadEncoding> {
    if item.pop() != Some(0) {
        return Err(BadEncoding("a Top-K sketch's item has no end"));
    }
    let fingerprint = record.get_u32_le();
    record.advance(size_of::<u32>() + size_of::<u64>());
    let count = record.get_u32_le();
    // The empty item has a fingerprint, and a vacant place has none.
    let is_vacant = item.is_empty() && fingerprint == 0;
    Ok(Leader {
        fingerprint,
        count,
        item: (!is_vacant).then(|| item.into()),
    })
}
