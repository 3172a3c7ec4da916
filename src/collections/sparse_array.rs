//! A sparse array: strings at 64-bit indexes, with memory only for the indexes that are in use.
//!
//! The indexes are cut into aligned *slices* of 64. A slice that holds any value is one packed
//! allocation, and an ordered map finds it. So a run of values costs little more than their bytes,
//! and a walk over a range takes time by the values in it, however wide the range is.

mod slice;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use self::slice::Slice;
use super::IsSparse;

/// The highest index. It leaves room for the length, which is one more.
pub const MAX_INDEX: u64 = u64::MAX - 1;
/// How many indexes a slice covers.
pub const SLICE_LEN: u64 = u64::BITS as u64;

#[derive(Clone, Default)]
pub struct SparseArray {
    /// The slices that hold any value, each under its first index.
    slices: BTreeMap<u64, Box<Slice>>,
    count: usize,
    /// The index after that of the last insertion, where the next one goes. Zero also means that
    /// there has been none.
    pub cursor: u64,
}

/// The first index of the slice that covers `index`, and the offset of `index` within it.
fn split(index: u64) -> (u64, u32) {
    let offset = index % SLICE_LEN;
    (index - offset, offset as u32)
}

impl SparseArray {
    /// How many values there are.
    pub fn count(&self) -> usize {
        self.count
    }

    /// One more than the highest index in use.
    pub fn len(&self) -> u64 {
        self.iter().next_back().map_or(0, |(index, _)| index + 1)
    }

    pub fn get(&self, index: u64) -> Option<&[u8]> {
        let (start, offset) = split(index);
        self.slices.get(&start)?.get(offset)
    }

    /// Stores a value, and returns whether the index was unused.
    pub fn set(&mut self, index: u64, value: &[u8]) -> bool {
        assert!(index <= MAX_INDEX);
        let (start, offset) = split(index);
        let is_new = self.slices.entry(start).or_default().set(offset, value);
        self.count += usize::from(is_new);
        is_new
    }

    /// Removes the values at `indexes`, which must not be an empty range, and returns how many.
    pub fn remove(&mut self, indexes: RangeInclusive<u64>) -> usize {
        let (first, last) = indexes.into_inner();
        let mut removed = 0;
        let emptied = self
            .slices
            .extract_if(split(first).0..=last, |&start, slice| {
                let from = first.saturating_sub(start);
                let to = (last - start).min(SLICE_LEN - 1);
                removed += slice.remove(from as u32..=to as u32);
                slice.count() == 0
            });
        emptied.for_each(drop);
        self.count -= removed;
        removed
    }

    /// The values at `indexes`, which must not be an empty range, each after its index.
    pub fn range(
        &self,
        indexes: RangeInclusive<u64>,
    ) -> impl DoubleEndedIterator<Item = (u64, &[u8])> {
        let slices = self
            .slices
            .range(split(*indexes.start()).0..=*indexes.end());
        let values = slices.flat_map(|(&start, slice)| {
            let values = slice.iter();
            values.map(move |(offset, value)| (start + u64::from(offset), value))
        });
        values.filter(move |(index, _)| indexes.contains(index))
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (u64, &[u8])> {
        self.range(0..=MAX_INDEX)
    }

    /// How many values each slice holds.
    pub fn slice_counts(&self) -> impl ExactSizeIterator<Item = usize> {
        self.slices.values().map(|slice| slice.count())
    }

    /// The memory held, estimated from the first `samples` slices, or from all if that is 0.
    pub fn heap_bytes(&self, samples: usize) -> usize {
        // The map's nodes are about half full.
        const BYTES_PER_SLICE: usize = size_of::<Slice>() + 2 * size_of::<(u64, Box<Slice>)>();
        let mut values = 0;
        let mut bytes = 0;
        let samples = if samples == 0 { usize::MAX } else { samples };
        for slice in self.slices.values().take(samples) {
            values += slice.count();
            bytes += slice.heap_bytes();
        }
        let scaled = bytes as u128 * self.count as u128 / values.max(1) as u128;
        self.slices.len() * BYTES_PER_SLICE + scaled as usize
    }

    /// One step of defragmentation, for the first slice from the index `from` on. Returns where the
    /// next slice starts, or zero after the last.
    pub fn relocate(&mut self, from: u64, is_sparse: IsSparse) -> u64 {
        let mut slices = self.slices.range_mut(from..);
        if let Some((_, slice)) = slices.next() {
            slice.relocate(is_sparse);
        }
        slices.next().map_or(0, |(&start, _)| start)
    }
}
