//! From an item to a register and a value. The format fixes the hash: MurmurHash64A with this seed.

use super::{INDEX_BITS, REGISTERS};
use crate::collections::murmur::murmur64a;

const SEED: u64 = 0xadc8_3b19;

/// The register that `item` falls in, and the place of the lowest set bit in the rest of its hash, from 1.
pub fn observe(item: &[u8]) -> (usize, u8) {
    let hash = murmur64a(item, SEED);
    let zeros = (hash >> INDEX_BITS)
        .trailing_zeros()
        .min(u64::BITS - INDEX_BITS);
    (hash as usize % REGISTERS, zeros as u8 + 1)
}
