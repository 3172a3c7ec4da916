//! The values at 64 neighbouring indexes of a sparse array.

use std::mem;
use std::ops::{Range, RangeInclusive};

use crate::collections::buffer::Buffer;
use crate::collections::{IsSparse, relocate_slice};

/// The size byte of a value of at least this many bytes. Such a value has an allocation of its own,
/// so that a write never moves more than 8 KB of its neighbours.
const LONG: u8 = 0x80;

/// A value's *rank* is the number of values before it in the slice.
#[derive(Clone, Default)]
pub(super) struct Slice {
    /// A bit for each offset that has a value.
    present: u64,
    /// A size byte for each value, and then the bytes of the short values, both by rank.
    packed: Box<[u8]>,
    /// The long values, by rank.
    long: Box<[Box<[u8]>]>,
}

/// How many packed bytes the values with these size bytes take, and how many of them are long.
fn measure(sizes: &[u8]) -> (usize, usize) {
    let bytes = sizes.iter().map(|&size| usize::from(size % LONG));
    let long = sizes.iter().map(|&size| usize::from(size / LONG));
    (bytes.sum(), long.sum())
}

impl Slice {
    pub fn count(&self) -> usize {
        self.present.count_ones() as usize
    }

    fn has(&self, offset: u32) -> bool {
        self.present & (1 << offset) != 0
    }

    fn rank(&self, offset: u32) -> usize {
        (self.present & !(u64::MAX << offset)).count_ones() as usize
    }

    pub fn get(&self, offset: u32) -> Option<&[u8]> {
        if !self.has(offset) {
            return None;
        }
        let rank = self.rank(offset);
        let (sizes, bytes) = self.packed.split_at(self.count());
        let (bytes_before, long_before) = measure(&sizes[..rank]);
        Some(match sizes[rank] {
            LONG => &self.long[long_before],
            size => &bytes[bytes_before..][..size.into()],
        })
    }

    /// Stores a value, and returns whether the offset had none.
    pub fn set(&mut self, offset: u32, value: &[u8]) -> bool {
        let is_new = !self.has(offset);
        let rank = self.rank(offset);
        self.replace(rank..rank + usize::from(!is_new), Some(value));
        self.present |= 1 << offset;
        is_new
    }

    /// Removes the values at `offsets`, and returns how many there were.
    pub fn remove(&mut self, offsets: RangeInclusive<u32>) -> usize {
        let mask = (u64::MAX << offsets.start()) & (u64::MAX >> (u64::BITS - 1 - offsets.end()));
        let count = (self.present & mask).count_ones() as usize;
        if count == self.count() {
            *self = Self::default();
        } else if count > 0 {
            let rank = self.rank(*offsets.start());
            self.replace(rank..rank + count, None);
            self.present &= !mask;
        }
        count
    }

    /// Puts `value`, if there is one, in the place of the values at `ranks`. The caller then
    /// updates `present`.
    fn replace(&mut self, ranks: Range<usize>, value: Option<&[u8]>) {
        let (bytes_before, long_before) = measure(&self.packed[..ranks.start]);
        let (old_bytes, old_long) = measure(&self.packed[ranks.clone()]);
        let size = value.map(|value| value.len().min(LONG.into()) as u8);
        let new_long = value.filter(|_| size == Some(LONG));
        let new_bytes = value.filter(|_| size != Some(LONG)).unwrap_or_default();

        if old_long > 0 || new_long.is_some() {
            let mut long = mem::take(&mut self.long).into_vec();
            long.splice(long_before..long_before + old_long, new_long.map(Box::from));
            self.long = long.into();
        }
        let start = self.count() + bytes_before;
        let mut packed = mem::take(&mut self.packed).into_vec();
        let growth =
            (size.as_slice().len() + new_bytes.len()).saturating_sub(ranks.len() + old_bytes);
        packed.reserve_exact(growth);
        for (range, new) in [
            (start..start + old_bytes, new_bytes),
            (ranks, size.as_slice()),
        ] {
            Buffer::splice(&mut packed, range, new.len()).copy_from_slice(new);
        }
        self.packed = packed.into();
    }

    pub fn iter(&self) -> Values<'_> {
        let (sizes, bytes) = self.packed.split_at(self.count());
        Values {
            present: self.present,
            sizes,
            bytes,
            long: &self.long,
        }
    }

    pub fn heap_bytes(&self) -> usize {
        let long = self
            .long
            .iter()
            .map(|value| size_of_val(value) + value.len());
        self.packed.len() + long.sum::<usize>()
    }

    pub fn relocate(&mut self, is_sparse: IsSparse) {
        for bytes in self.long.iter_mut().chain([&mut self.packed]) {
            relocate_slice(bytes, is_sparse);
        }
    }
}

/// The values of a slice that are yet to be visited. Each comes after its offset.
pub(super) struct Values<'a> {
    present: u64,
    sizes: &'a [u8],
    bytes: &'a [u8],
    long: &'a [Box<[u8]>],
}

impl<'a> Iterator for Values<'a> {
    type Item = (u32, &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        let value = match *self.sizes.split_off_first()? {
            LONG => self.long.split_off_first()?,
            size => self.bytes.split_off(..usize::from(size))?,
        };
        let offset = self.present.trailing_zeros();
        self.present ^= 1 << offset;
        Some((offset, value))
    }
}

impl DoubleEndedIterator for Values<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        let value = match *self.sizes.split_off_last()? {
            LONG => self.long.split_off_last()?,
            size => self
                .bytes
                .split_off(self.bytes.len() - usize::from(size)..)?,
        };
        let offset = self.present.ilog2();
        self.present ^= 1 << offset;
        Some((offset, value))
    }
}
