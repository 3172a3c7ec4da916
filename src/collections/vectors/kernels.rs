//! The sums that distances are made of, for any CPU.
//!
//! The loops over integers are plain, and the compiler vectorises them for AVX-512, AVX2 or NEON when
//! they are inlined into [`vectorized`](crate::collections::simd::vectorized). It may not reorder a sum
//! of floats, so those are written in lanes. They are added in one order, and without fused
//! multiplication, so that every CPU gives the same bits.

use std::ops::{Add, Mul, Sub};

pub trait Number: Copy + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self> {}

impl<T: Copy + Add<Output = T> + Sub<Output = T> + Mul<Output = T>> Number for T {}

/// Some floats in a vector register.
pub trait Lanes: Number {
    type Float: Number + From<u8> + Into<f64>;

    fn sum(self) -> Self::Float;
}

impl Lanes for wide::f32x8 {
    type Float = f32;

    #[inline(always)]
    fn sum(self) -> f32 {
        let [a, b, c, d, e, f, g, h] = self.to_array();
        ((a + e) + (c + g)) + ((b + f) + (d + h))
    }
}

impl Lanes for wide::f64x4 {
    type Float = f64;

    #[inline(always)]
    fn sum(self) -> f64 {
        let [a, b, c, d] = self.to_array();
        (a + c) + (b + d)
    }
}

#[inline(always)]
pub fn product<T: Number>(a: T, b: T) -> T {
    a * b
}

#[inline(always)]
pub fn squared_difference<T: Number>(a: T, b: T) -> T {
    (a - b) * (a - b)
}

/// Sums `term` over the pairs of components of two rows. `load` decodes a block of `N` bytes.
#[inline(always)]
pub fn sum_floats<const N: usize, V: Lanes>(
    a: &[u8],
    b: &[u8],
    load: impl Fn(&[u8; N]) -> V,
    term: impl Fn(V, V) -> V,
) -> V::Float {
    let (a_blocks, b_blocks) = (a.as_chunks().0, b.as_chunks().0);
    // Four sums hide the latency of an addition.
    let (a_fours, a_rest) = a_blocks.as_chunks::<4>();
    let (b_fours, b_rest) = b_blocks.as_chunks::<4>();
    let mut sums = [load(&[0; N]); 4];
    for (a, b) in a_fours.iter().zip(b_fours) {
        for index in 0..4 {
            sums[index] = sums[index] + term(load(&a[index]), load(&b[index]));
        }
    }
    let mut sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    for (a, b) in a_rest.iter().zip(b_rest) {
        sum = sum + term(load(a), load(b));
    }
    if !a.len().is_multiple_of(N) {
        sum = sum + term(load(&last_block(a)), load(&last_block(b)));
    }
    sum.sum()
}

/// The bytes that follow a row's whole blocks, among zeros.
#[inline(always)]
fn last_block<const N: usize>(row: &[u8]) -> [u8; N] {
    let mut block = [0; N];
    match row.last_chunk::<N>() {
        // Masking a whole block is much quicker than a copy of unknown length.
        Some(last) => {
            let counted = (N - row.len() % N) as u8;
            for index in 0..N {
                block[index] = if index as u8 >= counted {
                    last[index]
                } else {
                    0
                };
            }
        }
        None => block[..row.len()].copy_from_slice(row),
    }
    block
}

/// The dot product of two rows of `f32`.
pub fn dot_of_singles(a: &[u8], b: &[u8]) -> f32 {
    sum_floats(a, b, singles, product)
}

#[inline(always)]
pub fn singles(block: &[u8; 32]) -> wide::f32x8 {
    wide::f32x8::from_array(components(block, f32::from_le_bytes))
}

/// Decodes the `W` components of `N` bytes that make up `block`.
#[inline(always)]
pub fn components<const N: usize, const W: usize, T>(
    block: &[u8],
    read: impl Fn([u8; N]) -> T,
) -> [T; W] {
    std::array::from_fn(|index| read(block.as_chunks().0[index]))
}

/// Like [`sum_floats`], for components of one byte. The limits on dimensions keep the sum in range.
#[inline(always)]
pub fn sum_bytes(
    a: &[u8],
    b: &[u8],
    read: impl Fn(u8) -> i32,
    term: impl Fn(i32, i32) -> i32,
) -> i32 {
    let mut sum = 0;
    for (&a, &b) in a.iter().zip(b) {
        sum += term(read(a), read(b));
    }
    sum
}

#[inline(always)]
pub fn signed(byte: u8) -> i32 {
    byte.cast_signed().into()
}

/// How many bits differ. The rows are whole 64-bit words.
#[inline(always)]
pub fn hamming(a: &[u8], b: &[u8]) -> u32 {
    let mut count = 0;
    for (&a, &b) in a.as_chunks().0.iter().zip(b.as_chunks().0) {
        count += (u64::from_le_bytes(a) ^ u64::from_le_bytes(b)).count_ones();
    }
    count
}
