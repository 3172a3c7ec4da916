//! One plain Bloom filter of a fixed size. A growing filter is a stack of these.

use std::f64::consts::LN_2;

use super::hash::ItemHash;
use crate::collections::prefetch::prefetch;
use crate::keyspace::values::BadEncoding;
use crate::modules::bloom::size::{Allowance, TooBig};
use crate::os::memory::populate;
use crate::resp::MAX_BULK_BYTES;

/// The square of ln 2, with just the digits that the format uses. One more digit would change
/// `bits_per_item`, and now and then a layer's size, from what RedisBloom has for the same request.
const LN_2_SQUARED: f64 = 0.480_453_013_918_201;

/// The smallest error rate that a double can hold needs about 1,075 hashes.
const MAX_HASHES: u32 = 1100;

/// Items scatter their bits, so a few thousand would fault in nearly every page of a big layer, one at
/// a time. Instead, each of the first items has this many of the layer's bytes populated.
const POPULATED_PER_ITEM: usize = 256 << 10;

/// A layer's dimensions and its count of items, as the formats store them ahead of its bits.
#[derive(Clone, Copy)]
pub struct Header {
    /// How many items the layer takes before its error rate is used up.
    pub capacity: u64,
    pub items: u64,
    pub error_rate: f64,
    pub bits_per_item: f64,
    pub bit_count: u64,
    /// How many bits each item sets.
    pub hashes: u32,
    /// In old filters the number of bits is a power of two, and this is its exponent. Otherwise 0.
    pub exponent: u8,
}

impl Header {
    /// Sizes an empty layer. The best filter for an error rate p has -ln p / (ln 2)² bits for each
    /// item, and sets ln 2 times that many of them.
    pub fn new(capacity: u64, error_rate: f64, is_power_of_two: bool) -> Result<Self, TooBig> {
        let bits_per_item = -error_rate.ln() / LN_2_SQUARED;
        let needed = capacity as f64 * bits_per_item;
        if needed >= 8.0 * MAX_BULK_BYTES as f64 {
            return Err(TooBig);
        }
        let mut header = Self {
            capacity,
            items: 0,
            error_rate,
            bits_per_item,
            bit_count: (needed as u64).max(1),
            hashes: hashes_for(bits_per_item),
            exponent: 0,
        };
        if is_power_of_two {
            header.exponent = header.bit_count.ilog2() as u8 + 1;
            header.bit_count = 1 << header.exponent;
            // The bits that rounding adds make room for more items.
            let spare_bits = (header.bit_count as f64 - needed).trunc();
            header.capacity += (spare_bits / bits_per_item) as u64;
        }
        header.bit_count = header.bit_count.next_multiple_of(64);
        Ok(header)
    }

    /// Checks a header that came from outside against the length of its bits.
    pub fn check(&self, byte_count: u64) -> Result<(), BadEncoding> {
        let spare_bits = byte_count.saturating_mul(8).checked_sub(self.bit_count);
        let fault = if self.bit_count == 0 || spare_bits.is_none_or(|spare| spare >= 64) {
            "a Bloom filter's size disagrees with its bits"
        } else if u32::from(self.exponent) > self.bit_count.ilog2() {
            "a Bloom filter has fewer bits than it hashes to"
        } else if self.items > self.bit_count {
            "a Bloom filter has more items than bits"
        } else if !(self.error_rate > 0.0 && self.error_rate < 1.0) {
            "a Bloom filter's error rate is out of range"
        } else if self.hashes != hashes_for(self.bits_per_item)
            || !(1..=MAX_HASHES).contains(&self.hashes)
        {
            "a Bloom filter has a wrong number of hashes"
        } else {
            return Ok(());
        };
        Err(BadEncoding(fault))
    }

    #[inline]
    fn places(&self, hash: ItemHash) -> impl Iterator<Item = (usize, u8)> + use<> {
        let modulus = match self.exponent {
            0 => self.bit_count,
            exponent => 1 << exponent,
        };
        let byte_and_mask = |place: u64| ((place / 8) as usize, 1 << (place % 8));
        hash.places(self.hashes, modulus).map(byte_and_mask)
    }
}

fn hashes_for(bits_per_item: f64) -> u32 {
    (LN_2 * bits_per_item).ceil() as u32
}

#[derive(Clone)]
pub struct Layer {
    pub header: Header,
    /// Bit n is bit n % 8 of byte n / 8, counting from the lowest.
    pub bytes: Box<[u8]>,
}

impl Layer {
    /// A layer whose bits are all clear.
    pub fn new(header: Header, mut allowance: Allowance) -> Result<Self, TooBig> {
        let bytes = allowance.zeros(header.bit_count / 8)?;
        Ok(Self { header, bytes })
    }

    /// Each counted item set a new bit, so a layer with more items than bits would not load again.
    pub fn is_full(&self) -> bool {
        self.header.items >= self.header.capacity.min(self.header.bit_count)
    }

    #[inline]
    pub fn contains(&self, hash: ItemHash) -> bool {
        let mut places = self.header.places(hash);
        places.all(|(byte, mask)| self.bytes[byte] & mask != 0)
    }

    /// Starts loading the first `count` of an item's bits.
    #[inline]
    pub fn prefetch(&self, hash: ItemHash, count: usize) {
        for (byte, _) in self.header.places(hash).take(count) {
            prefetch(self.bytes.as_ptr().wrapping_add(byte));
        }
    }

    /// Sets an item's bits, and counts it. Returns false, and does nothing, if all were set already.
    #[inline]
    pub fn insert(&mut self, hash: ItemHash) -> bool {
        let mut is_new = false;
        for (byte, mask) in self.header.places(hash) {
            is_new |= self.bytes[byte] & mask == 0;
            self.bytes[byte] |= mask;
        }
        if is_new {
            let mut parts = self.bytes.chunks_exact_mut(POPULATED_PER_ITEM);
            if let Some(part) = parts.nth(self.header.items as usize) {
                populate(part);
            }
            self.header.items += 1;
        }
        is_new
    }
}
