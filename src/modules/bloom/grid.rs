//! Rows of cells, in each of which an item hashes to one cell. The count-min sketch and Top-K are
//! both built on this.

use std::array;

use super::size::{Allowance, TooBig};
use crate::collections::murmur::murmur2_each;
use crate::collections::{IsSparse, relocate_slice};
use crate::keyspace::values::BadEncoding;

/// The most rows of a new grid. Each item is hashed once for each row, and a few dozen rows already
/// make an error all but impossible.
pub const MAX_DEPTH: u64 = 4096;

/// An AOF holds a whole sketch in one argument of RESTORE, so a grid gets half of the longest argument.
const MAX_BYTES: u64 = 2 << 30;

/// How many rows' hashes come from one pass over an item. Most grids have no more rows than this.
const ROWS_PER_PASS: usize = 8;

/// A grid whose cells have `CELL` bytes. They are kept as the formats have them, row after row, so
/// that saving and loading copy nothing.
#[derive(Clone)]
pub struct Grid<const CELL: usize> {
    width: Modulus,
    depth: u32,
    bytes: Box<[u8]>,
}

impl<const CELL: usize> Grid<CELL> {
    /// The size of a grid, unless that overflows.
    pub fn bytes_for(width: u64, depth: u64) -> Option<u64> {
        width.checked_mul(depth)?.checked_mul(CELL as u64)
    }

    /// A grid of zeros. Neither dimension may be 0.
    pub fn new(width: u64, depth: u64, allowance: &mut Allowance) -> Result<Self, TooBig> {
        let bytes = Self::bytes_for(width, depth).filter(|&bytes| bytes <= MAX_BYTES);
        Ok(Self {
            bytes: allowance.zeros(bytes.ok_or(TooBig)?)?,
            width: Modulus::new(width as u32),
            depth: depth as u32,
        })
    }

    pub fn from_saved(width: u64, depth: u64, bytes: Vec<u8>) -> Result<Self, BadEncoding> {
        let is_whole = Self::bytes_for(width, depth) == Some(bytes.len() as u64);
        match (u32::try_from(width), u32::try_from(depth)) {
            (Ok(width @ 1..), Ok(depth @ 1..)) if is_whole => Ok(Self {
                width: Modulus::new(width),
                depth,
                bytes: bytes.into(),
            }),
            _ => Err(BadEncoding("a sketch's size disagrees with its counters")),
        }
    }

    pub fn width(&self) -> u64 {
        self.width.divisor.into()
    }

    pub fn depth(&self) -> u64 {
        self.depth.into()
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    #[inline]
    pub fn cells(&self) -> &[[u8; CELL]] {
        self.bytes.as_chunks().0
    }

    #[inline]
    pub fn cells_mut(&mut self) -> &mut [[u8; CELL]] {
        self.bytes.as_chunks_mut().0
    }

    /// The index of the item's cell in each row. A row's number is the seed of its hash.
    #[inline]
    pub fn places<'a>(&self, item: &'a [u8]) -> impl Iterator<Item = usize> + use<'a, CELL> {
        let width = self.width;
        let mut hashes = [0; ROWS_PER_PASS];
        (0..self.depth).map(move |row| {
            let lane = row as usize % ROWS_PER_PASS;
            if lane == 0 {
                hashes = murmur2_each(item, array::from_fn(|lane| row.wrapping_add(lane as u32)));
            }
            let column = width.remainder_of(hashes[lane]);
            row as usize * width.divisor as usize + column as usize
        })
    }

    pub fn relocate(&mut self, is_sparse: IsSparse) {
        relocate_slice(&mut self.bytes, is_sparse);
    }
}

/// Takes remainders by two multiplications instead of a division, after Lemire, Kaser and Kurz (2019).
#[derive(Clone, Copy)]
struct Modulus {
    divisor: u32,
    /// The fractional part of 1 / `divisor`, in 64 bits and rounded up.
    reciprocal: u64,
}

impl Modulus {
    fn new(divisor: u32) -> Self {
        Self {
            divisor,
            reciprocal: (u64::MAX / u64::from(divisor)).wrapping_add(1),
        }
    }

    #[inline]
    fn remainder_of(self, number: u32) -> u32 {
        let fraction = self.reciprocal.wrapping_mul(number.into());
        ((u128::from(fraction) * u128::from(self.divisor)) >> u64::BITS) as u32
    }
}

#[cfg(test)]
proptest::proptest! {
    #[test]
    fn a_remainder_is_that_of_a_division(number: u32, divisor in 1..=u32::MAX, shift in 0..u32::BITS) {
        let divisor = u32::max(divisor >> shift, 1);
        assert_eq!(Modulus::new(divisor).remainder_of(number), number % divisor);
    }
}
