//! From an item to the places of its bits.
//!
//! An item is hashed only twice, however many bits it sets: the nth place is `first + n * step`.
//! Which functions and seeds those two hashes use is part of the format.

use crate::collections::murmur::{murmur2, murmur64a};

const SEED_64: u64 = 0xc6a4_a793_5bd1_e995;
const SEED_32: u32 = 0x9747_b28c;

#[derive(Clone, Copy)]
pub struct ItemHash {
    first: u64,
    step: u64,
}

impl ItemHash {
    /// The first hash is the seed of the second.
    #[inline]
    pub fn wide(item: &[u8]) -> Self {
        let first = murmur64a(item, SEED_64);
        let step = murmur64a(item, first);
        Self { first, step }
    }

    /// The 32-bit hashes of the filters that RedisBloom 1 made.
    pub fn narrow(item: &[u8]) -> Self {
        let first = murmur2(item, SEED_32);
        let step = murmur2(item, first);
        Self {
            first: first.into(),
            step: step.into(),
        }
    }

    /// The first `count` places, each below `modulus`.
    #[inline]
    pub fn places(self, count: u32, modulus: u64) -> impl Iterator<Item = u64> {
        let place = move |nth: u64| self.first.wrapping_add(nth.wrapping_mul(self.step)) % modulus;
        (0..count.into()).map(place)
    }
}
