//! The kernels that are worth writing in x86's own instructions. They give the same bits as the others.

use std::arch::x86_64::*;
use std::ops::{Add, Mul, Sub};

use super::kernels::{Lanes, product, signed, sum_bytes};

pub fn is_available() -> bool {
    is_x86_feature_detected!("avx2") && is_x86_feature_detected!("f16c")
}

/// Only functions that need AVX2 make one, so the CPU has that wherever one exists.
#[derive(Clone, Copy)]
pub struct Floats(__m256);

macro_rules! operator {
    ($operator:ident, $method:ident, $instruction:ident) => {
        impl $operator for Floats {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                // SAFETY: `self` exists, so the CPU has AVX2.
                Self(unsafe { $instruction(self.0, other.0) })
            }
        }
    };
}

operator!(Add, add, _mm256_add_ps);
operator!(Sub, sub, _mm256_sub_ps);
operator!(Mul, mul, _mm256_mul_ps);

impl Lanes for Floats {
    type Float = f32;

    #[inline(always)]
    fn sum(self) -> f32 {
        // SAFETY: `self` exists, so the CPU has AVX2.
        unsafe {
            let high = _mm256_extractf128_ps::<1>(self.0);
            let four = _mm_add_ps(_mm256_castps256_ps128(self.0), high);
            let two = _mm_add_ps(four, _mm_movehl_ps(four, four));
            _mm_cvtss_f32(_mm_add_ss(two, _mm_movehdup_ps(two)))
        }
    }
}

#[target_feature(enable = "avx2")]
#[inline]
fn load_32(block: &[u8; 32]) -> __m256i {
    // SAFETY: the block has the bytes that are loaded, and the load needs no alignment.
    unsafe { _mm256_loadu_si256(block.as_ptr().cast()) }
}

#[target_feature(enable = "avx2")]
#[inline]
fn load_16(block: &[u8; 16]) -> __m128i {
    // SAFETY: the block has the bytes that are loaded, and the load needs no alignment.
    unsafe { _mm_loadu_si128(block.as_ptr().cast()) }
}

#[target_feature(enable = "avx2")]
#[inline]
pub fn singles(block: &[u8; 32]) -> Floats {
    Floats(_mm256_castsi256_ps(load_32(block)))
}

#[target_feature(enable = "avx2,f16c")]
#[inline]
pub fn halves(block: &[u8; 16]) -> Floats {
    Floats(_mm256_cvtph_ps(load_16(block)))
}

#[target_feature(enable = "avx2")]
#[inline]
pub fn bfloats(block: &[u8; 16]) -> Floats {
    let widened = _mm256_cvtepu16_epi32(load_16(block));
    Floats(_mm256_castsi256_ps(_mm256_slli_epi32::<16>(widened)))
}

/// The dot products of `query` with four rows, which is where a graph spends its time. The bytes are
/// from -127 to 127. Without -128, a pair of products fits in 16 bits, so they need no widening first.
#[target_feature(enable = "avx2")]
#[inline]
pub fn dots_of_codes(query: &[u8], rows: [&[u8]; 4]) -> [i32; 4] {
    let (blocks, tail) = query.as_chunks();
    let whole = query.len() - tail.len();
    let mut row_blocks = [blocks; 4];
    for (row_blocks, row) in row_blocks.iter_mut().zip(rows) {
        *row_blocks = &row.as_chunks().0[..blocks.len()];
    }
    let mut sums = [_mm256_setzero_si256(); 4];
    for (index, block) in blocks.iter().enumerate() {
        // The multiplication wants one side unsigned, so the query's signs move to the row.
        let signs = load_32(block);
        let magnitudes = _mm256_abs_epi8(signs);
        for (sum, row) in sums.iter_mut().zip(row_blocks) {
            let row = _mm256_sign_epi8(load_32(&row[index]), signs);
            let pairs = _mm256_maddubs_epi16(magnitudes, row);
            *sum = _mm256_add_epi32(*sum, _mm256_madd_epi16(pairs, _mm256_set1_epi16(1)));
        }
    }
    let [a, b, c, d] = sums;
    let halves = _mm256_hadd_epi32(_mm256_hadd_epi32(a, b), _mm256_hadd_epi32(c, d));
    let high = _mm256_extracti128_si256::<1>(halves);
    let totals = _mm_add_epi32(_mm256_castsi256_si128(halves), high);
    // SAFETY: both types are four 32-bit integers.
    let mut dots: [i32; 4] = unsafe { std::mem::transmute(totals) };
    if !tail.is_empty() {
        for (dot, row) in dots.iter_mut().zip(rows) {
            *dot += sum_bytes(tail, &row[whole..], signed, product);
        }
    }
    dots
}
