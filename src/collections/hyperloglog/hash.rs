//! From an item to a register and a value. The format fixes the hash: MurmurHash64A with this seed.

use super::{INDEX_BITS, REGISTERS};

const SEED: u64 = 0xadc8_3b19;
const MULTIPLIER: u64 = 0xc6a4_a793_5bd1_e995;

/// The register that `item` falls in, and the place of the lowest set bit in the rest of its hash, from 1.
pub fn observe(item: &[u8]) -> (usize, u8) {
    let hash = murmur(item);
    let zeros = (hash >> INDEX_BITS)
        .trailing_zeros()
        .min(u64::BITS - INDEX_BITS);
    (hash as usize % REGISTERS, zeros as u8 + 1)
}

fn murmur(item: &[u8]) -> u64 {
    let scale = |value: u64| value.wrapping_mul(MULTIPLIER);
    let fold = |value: u64| value ^ value >> 47;
    let (words, tail) = item.as_chunks();
    let mut hash = SEED ^ scale(item.len() as u64);
    for &word in words {
        hash = scale(hash ^ scale(fold(scale(u64::from_le_bytes(word)))));
    }
    if !tail.is_empty() {
        let word = tail
            .iter()
            .rfold(0, |word, &byte| word << 8 | u64::from(byte));
        hash = scale(hash ^ word);
    }
    fold(scale(fold(hash)))
}
