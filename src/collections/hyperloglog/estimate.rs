//! From register values to a cardinality, by Otmar Ertl's improved estimator (arXiv:1702.01284).
//!
//! It corrects for empty registers with the series σ and for saturated ones with τ, and so needs no bias
//! tables. Estimates are stored in the string, so the order of the floating-point operations matters.

use std::f64::consts::LN_2;

use super::{INDEX_BITS, REGISTERS};

/// The highest value that a hash can give a register.
const SATURATED: usize = (u64::BITS - INDEX_BITS + 1) as usize;
/// All that six bits can hold, as a damaged register can exceed `SATURATED`.
const VALUES: usize = 64;

/// How many registers hold each value.
pub struct Histogram([u32; VALUES]);

impl Histogram {
    pub const EMPTY: Self = Self([0; VALUES]);

    pub fn of(registers: &[u8; REGISTERS]) -> Self {
        // Most registers hold one of a few values. With a single tally, each increment would wait for the
        // last.
        const LANES: usize = 8;
        let mut tallies = [[0u32; VALUES]; LANES];
        for group in registers.as_chunks::<LANES>().0 {
            for (tally, &value) in tallies.iter_mut().zip(group) {
                tally[usize::from(value) % VALUES] += 1;
            }
        }
        Self(std::array::from_fn(|value| {
            tallies.iter().map(|tally| tally[value]).sum()
        }))
    }

    pub fn add(&mut self, value: u8, registers: usize) {
        self.0[usize::from(value)] += registers as u32;
    }

    pub fn estimate(&self) -> u64 {
        let total = REGISTERS as f64;
        let holding = |value: usize| f64::from(self.0[value]);
        let saturated = total * tau((total - holding(SATURATED)) / total);
        let occupied = (1..SATURATED).rfold(saturated, |sum, value| (sum + holding(value)) * 0.5);
        let weight = occupied + total * sigma(holding(0) / total);
        let estimate = (0.5 / LN_2 * total * total / weight).round();
        // Only forged registers reach 2^63, where Redis's conversion stops too.
        (estimate as u64).min(1 << 63)
    }
}

/// σ(x) = x + Σ x^(2^k) · 2^(k-1), for k from 1.
fn sigma(x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let mut power = x;
    converge(x, |k| {
        power *= power;
        power * 2f64.powi(k - 1)
    })
}

/// τ(x) = (1 - x - Σ (1 - x^(2^-k))² · 2^-k) / 3, for k from 1.
fn tau(x: f64) -> f64 {
    if x == 0.0 {
        return 0.0;
    }
    let mut root = x;
    let sum = converge(1.0 - x, |k| {
        root = root.sqrt();
        -(1.0 - root).powi(2) * 2f64.powi(-k)
    });
    sum / 3.0
}

/// Adds terms 1, 2, 3 and so on to `sum`, until one is too small to change it.
fn converge(mut sum: f64, mut term: impl FnMut(i32) -> f64) -> f64 {
    for k in 1.. {
        let next = sum + term(k);
        if next == sum {
            break;
        }
        sum = next;
    }
    sum
}
