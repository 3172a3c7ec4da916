//! Two of Austin Appleby's MurmurHash functions, which Redis's formats fix for HyperLogLogs and for
//! Bloom filters. They are no defence against chosen input, so no hash table uses them.

/// MurmurHash64A.
#[inline]
pub fn murmur64a(item: &[u8], seed: u64) -> u64 {
    let scale = |value: u64| value.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |value: u64| value ^ value >> 47;
    let (words, tail) = item.as_chunks();
    let mut hash = seed ^ scale(item.len() as u64);
    for &word in words {
        hash = scale(hash ^ scale(fold(scale(u64::from_le_bytes(word)))));
    }
    if !tail.is_empty() {
        hash = scale(hash ^ little_endian(tail));
    }
    fold(scale(fold(hash)))
}

/// MurmurHash2, of 32 bits.
pub fn murmur2(item: &[u8], seed: u32) -> u32 {
    let [hash] = murmur2_each(item, [seed]);
    hash
}

/// MurmurHash2 under each of several seeds. They share one pass over the item, and most of its mixing.
#[inline]
pub fn murmur2_each<const N: usize>(item: &[u8], seeds: [u32; N]) -> [u32; N] {
    let scale = |value: u32| value.wrapping_mul(0x5bd1_e995);
    let fold = |value: u32, bits: u32| value ^ value >> bits;
    let (words, tail) = item.as_chunks();
    let mut hashes = seeds.map(|seed| seed ^ item.len() as u32);
    for &word in words {
        let mixed = scale(fold(scale(u32::from_le_bytes(word)), 24));
        hashes = hashes.map(|hash| scale(hash) ^ mixed);
    }
    if !tail.is_empty() {
        let tail = little_endian(tail) as u32;
        hashes = hashes.map(|hash| scale(hash ^ tail));
    }
    hashes.map(|hash| fold(scale(fold(hash, 13)), 15))
}

#[inline]
fn little_endian(bytes: &[u8]) -> u64 {
    let bytes = bytes.iter();
    bytes.rfold(0, |word, &byte| word << 8 | u64::from(byte))
}
