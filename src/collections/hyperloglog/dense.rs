//! The dense encoding: six bits per register, lowest first, so that every three bytes hold four.

use super::REGISTERS;
use super::estimate::Histogram;
use crate::collections::simd::vectorized;

pub const BYTES: usize = REGISTERS / 4 * 3;

#[inline(always)]
fn unpack_group([a, b, c]: [u8; 3]) -> [u8; 4] {
    [
        a & 0x3f,
        (a >> 6 | b << 2) & 0x3f,
        (b >> 4 | c << 4) & 0x3f,
        c >> 2,
    ]
}

#[inline(always)]
fn pack_group([a, b, c, d]: [u8; 4]) -> [u8; 3] {
    [a | b << 6, b >> 2 | c << 4, c >> 4 | d << 2]
}

/// Raises a register to at least `value`, and returns whether it changed.
pub fn raise(body: &mut [u8], index: usize, value: u8) -> bool {
    let group = &mut body.as_chunks_mut().0[index / 4];
    let mut registers = unpack_group(*group);
    let is_less = registers[index % 4] < value;
    if is_less {
        registers[index % 4] = value;
        *group = pack_group(registers);
    }
    is_less
}

/// Raises each of `registers` to its counterpart in `body`.
pub fn merge_into(body: &[u8], registers: &mut [u8; REGISTERS]) {
    #[cfg(target_arch = "x86_64")]
    if std::arch::is_x86_feature_detected!("avx2") {
        // SAFETY: the CPU has the feature that the function enables.
        return unsafe { merge_with_avx2(body, registers) };
    }
    merge_by_groups(body, registers);
}

fn merge_by_groups(body: &[u8], registers: &mut [u8; REGISTERS]) {
    for (highest, &group) in registers
        .as_chunks_mut::<4>()
        .0
        .iter_mut()
        .zip(body.as_chunks().0)
    {
        for (highest, value) in highest.iter_mut().zip(unpack_group(group)) {
            *highest = value.max(*highest);
        }
    }
}

/// Merges eight groups at a time. It is written with intrinsics because the compiler does not find
/// the shuffle that gives each three-byte group a word of its own.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn merge_with_avx2(body: &[u8], registers: &mut [u8; REGISTERS]) {
    use std::arch::x86_64::*;
    // The two halves are loaded from bytes 0 and 8, so the fifth group starts at byte 4 of the upper one.
    let lower = _mm_setr_epi8(0, 1, 2, -1, 3, 4, 5, -1, 6, 7, 8, -1, 9, 10, 11, -1);
    let upper = _mm_setr_epi8(4, 5, 6, -1, 7, 8, 9, -1, 10, 11, 12, -1, 13, 14, 15, -1);
    for (highest, groups) in registers
        .as_chunks_mut::<32>()
        .0
        .iter_mut()
        .zip(body.as_chunks::<24>().0)
    {
        // SAFETY: each half is 16 of the 24 bytes, and needs no alignment.
        let halves =
            unsafe { _mm256_loadu2_m128i(groups[8..].as_ptr().cast(), groups.as_ptr().cast()) };
        let words = _mm256_shuffle_epi8(halves, _mm256_setr_m128i(lower, upper));
        let nth_register = |nth: i32| {
            let moved = _mm256_sllv_epi32(words, _mm256_set1_epi32(2 * nth));
            _mm256_and_si256(moved, _mm256_set1_epi32(0x3f << (8 * nth)))
        };
        let values = _mm256_or_si256(
            _mm256_or_si256(nth_register(0), nth_register(1)),
            _mm256_or_si256(nth_register(2), nth_register(3)),
        );
        let highest = highest.as_mut_ptr().cast();
        // SAFETY: the pointer is to 32 bytes that are ours to write, and needs no alignment.
        unsafe {
            _mm256_storeu_si256(
                highest,
                _mm256_max_epu8(values, _mm256_loadu_si256(highest)),
            )
        };
    }
}

pub fn pack(registers: &[u8; REGISTERS], body: &mut [u8]) {
    vectorized(
        #[inline(always)]
        || {
            for (group, &values) in body
                .as_chunks_mut()
                .0
                .iter_mut()
                .zip(registers.as_chunks().0)
            {
                *group = pack_group(values);
            }
        },
    );
}

pub fn histogram(body: &[u8]) -> Histogram {
    let mut registers = [0; REGISTERS];
    merge_into(body, &mut registers);
    Histogram::of(&registers)
}

#[test]
fn merging_gives_the_same_with_and_without_vectors() {
    let body: Vec<u8> = (0..BYTES).map(|_| rand::random()).collect();
    let mut merged = std::array::from_fn(|_| rand::random_range(0..64));
    let mut expected = merged;
    merge_into(&body, &mut merged);
    merge_by_groups(&body, &mut expected);
    assert_eq!(merged, expected);
}
