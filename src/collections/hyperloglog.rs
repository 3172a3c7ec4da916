//! Estimates how many distinct items were seen, in a string that matches Redis's byte for byte.
//!
//! An item's hash picks one of 16,384 registers, which keeps the longest run of zeros seen in the rest of the
//! hash. The string has a 16-byte header: `HYLL`, the encoding, three unused bytes, and the last estimate as
//! a little-endian `u64` whose top bit marks it stale. The registers follow, sparse or dense.
//!
//! Users can store any bytes in a string, so nothing past the header is trusted.

mod dense;
mod estimate;
mod hash;
mod self_test;
mod sparse;
#[cfg(test)]
mod tests;

use std::ops::Range;

use super::buffer::Buffer;
use estimate::Histogram;
pub use self_test::self_test;

const INDEX_BITS: u32 = 14;
const REGISTERS: usize = 1 << INDEX_BITS;

const MAGIC: &[u8] = b"HYLL";
const ENCODING_OFFSET: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const CACHE: Range<usize> = 8..16;
const STALE: u64 = 1 << 63;
const HEADER_BYTES: usize = CACHE.end;

/// A new HyperLogLog: sparse, with a cached estimate of zero and one run of empty registers.
pub const EMPTY: &[u8] = b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\0\x7f\xff";

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The header is wrong, or a dense string has the wrong length.
    #[error("not a HyperLogLog")]
    NotHyperLogLog,
    /// The sparse runs do not cover the registers.
    #[error("corrupt HyperLogLog")]
    Corrupt,
}

/// A HyperLogLog in storage `B`.
pub struct HyperLogLog<B>(B);

impl<B: AsRef<[u8]>> HyperLogLog<B> {
    /// Checks only the header and, if dense, the length. Corrupt registers are detected when they
    /// are used.
    pub fn new(storage: B) -> Result<Self, Error> {
        let (header, body) = storage
            .as_ref()
            .split_at_checked(HEADER_BYTES)
            .ok_or(Error::NotHyperLogLog)?;
        match (
            header.starts_with(MAGIC),
            header[ENCODING_OFFSET],
            body.len(),
        ) {
            (true, SPARSE, _) | (true, DENSE, dense::BYTES) => Ok(Self(storage)),
            _ => Err(Error::NotHyperLogLog),
        }
    }

    pub fn is_dense(&self) -> bool {
        self.0.as_ref()[ENCODING_OFFSET] == DENSE
    }

    /// The last estimate, unless a register has changed since.
    pub fn cached_count(&self) -> Option<u64> {
        Some(self.cache()).filter(|cache| cache & STALE == 0)
    }

    /// The runs of a sparse HyperLogLog, as `PFDEBUG DECODE` lists them.
    pub fn describe_runs(&self) -> Option<String> {
        (!self.is_dense()).then(|| sparse::describe(self.body()))
    }

    fn cache(&self) -> u64 {
        u64::from_le_bytes(
            self.0.as_ref()[CACHE]
                .try_into()
                .expect("the cache is eight bytes"),
        )
    }

    fn body(&self) -> &[u8] {
        &self.0.as_ref()[HEADER_BYTES..]
    }
}

impl<B: Buffer> HyperLogLog<B> {
    /// Records `item`, and returns whether a register changed. A sparse string that would outgrow
    /// `sparse_max_bytes` becomes dense.
    pub fn add(&mut self, item: &[u8], sparse_max_bytes: usize) -> Result<bool, Error> {
        let (index, value) = hash::observe(item);
        let changed = self.raise(index, value, sparse_max_bytes)?;
        if changed {
            self.invalidate_cache();
        }
        Ok(changed)
    }

    /// Returns the estimate. A fresh cached one is used, and otherwise the new one is cached.
    pub fn count(&mut self) -> Result<u64, Error> {
        if let Some(count) = self.cached_count() {
            return Ok(count);
        }
        let histogram = if self.is_dense() {
            dense::histogram(self.body())
        } else {
            sparse::histogram(self.body())?
        };
        let count = histogram.estimate();
        self.set_cache(count);
        Ok(count)
    }

    /// Marks the cached estimate stale, as `PFADD` also does to a key that it creates.
    pub fn invalidate_cache(&mut self) {
        self.set_cache(self.cache() | STALE);
    }

    /// Raises the registers to those of `union`, and becomes dense if any of its sources was.
    pub fn merge_from(&mut self, union: &Union, sparse_max_bytes: usize) -> Result<(), Error> {
        if union.has_dense_source {
            self.make_dense()?;
        }
        if self.is_dense() {
            let mut merged = union.registers.clone();
            dense::merge_into(self.body(), &mut merged);
            dense::pack(&merged, self.body_mut());
        } else {
            for (index, &value) in union
                .registers
                .iter()
                .enumerate()
                .filter(|&(_, &value)| value > 0)
            {
                self.raise(index, value, sparse_max_bytes)?;
            }
        }
        self.invalidate_cache();
        Ok(())
    }

    /// Converts to the dense encoding. Returns whether the HyperLogLog was sparse.
    pub fn make_dense(&mut self) -> Result<bool, Error> {
        if self.is_dense() {
            return Ok(false);
        }
        let mut registers = [0; REGISTERS];
        sparse::merge_into(self.body(), &mut registers)?;
        let body = HEADER_BYTES..self.0.as_ref().len();
        dense::pack(&registers, self.0.splice(body, dense::BYTES));
        self.0.bytes_mut()[ENCODING_OFFSET] = DENSE;
        Ok(true)
    }

    /// Raises a register to at least `value`, and returns whether it changed.
    fn raise(&mut self, index: usize, value: u8, sparse_max_bytes: usize) -> Result<bool, Error> {
        if !self.is_dense() {
            match sparse::raise(&mut self.0, index, value, sparse_max_bytes)? {
                sparse::Outcome::Unchanged => return Ok(false),
                sparse::Outcome::Raised => return Ok(true),
                sparse::Outcome::NeedsDense => self.make_dense()?,
            };
        }
        Ok(dense::raise(self.body_mut(), index, value))
    }

    fn set_cache(&mut self, cache: u64) {
        self.0.bytes_mut()[CACHE].copy_from_slice(&cache.to_le_bytes());
    }

    fn body_mut(&mut self) -> &mut [u8] {
        &mut self.0.bytes_mut()[HEADER_BYTES..]
    }
}

/// The union of several HyperLogLogs, unpacked to a byte per register.
pub struct Union {
    registers: Box<[u8; REGISTERS]>,
    has_dense_source: bool,
}

impl Default for Union {
    fn default() -> Self {
        Self::new()
    }
}

impl Union {
    pub fn new() -> Self {
        Self {
            registers: Box::new([0; REGISTERS]),
            has_dense_source: false,
        }
    }

    pub fn include(&mut self, source: &HyperLogLog<impl AsRef<[u8]>>) -> Result<(), Error> {
        if source.is_dense() {
            self.has_dense_source = true;
            dense::merge_into(source.body(), &mut self.registers);
            Ok(())
        } else {
            sparse::merge_into(source.body(), &mut self.registers)
        }
    }

    pub fn add(&mut self, item: &[u8]) {
        let (index, value) = hash::observe(item);
        self.registers[index] = value.max(self.registers[index]);
    }

    pub fn registers(&self) -> &[u8] {
        &*self.registers
    }

    pub fn count(&self) -> u64 {
        Histogram::of(&self.registers).estimate()
    }
}
