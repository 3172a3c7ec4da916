//! An ordered map of a stream's blocks, which finds, adds and removes a block in O(log n).
//!
//! A `BTreeMap` that is filled in ascending order leaves its nodes half empty. So the map's values
//! are chunks of up to 32 blocks, which fill up completely.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use super::StreamId;
use super::block::Block;
use crate::collections::IsSparse;

const BLOCKS_PER_SHELF: usize = 32;

#[derive(Clone, Default)]
pub struct Shelves {
    /// No chunk is empty. A chunk's key is the base ID of the first block that it ever held.
    shelves: BTreeMap<StreamId, Vec<Block>>,
    block_count: usize,
}

impl Shelves {
    pub fn block_count(&self) -> usize {
        self.block_count
    }

    #[inline]
    pub fn last_mut(&mut self) -> Option<&mut Block> {
        self.shelves.last_entry()?.into_mut().last_mut()
    }

    /// Adds a block whose base is above all others.
    pub fn push(&mut self, block: Block) {
        self.block_count += 1;
        match self.shelves.values_mut().next_back() {
            Some(shelf) if shelf.len() < BLOCKS_PER_SHELF => shelf.push(block),
            _ => _ = self.shelves.insert(block.base(), vec![block]),
        }
    }

    pub fn remove(&mut self, base: StreamId) {
        let Some((&label, shelf)) = self.shelves.range_mut(..=base).next_back() else {
            return;
        };
        let Ok(index) = shelf.binary_search_by_key(&base, Block::base) else {
            return;
        };
        shelf.remove(index);
        self.block_count -= 1;
        if shelf.is_empty() {
            self.shelves.remove(&label);
        }
    }

    /// One step of defragmentation, for the first chunk whose key is at least `label`. Returns the
    /// next chunk's key, or zero after the last.
    pub fn relocate(&mut self, label: StreamId, is_sparse: IsSparse) -> StreamId {
        let mut shelves = self.shelves.range_mut(label..);
        let blocks = shelves.next().into_iter().flat_map(|(_, shelf)| shelf);
        blocks
            .filter(|block| is_sparse(block.allocation()))
            .for_each(|block| *block = block.clone());
        shelves.next().map_or(StreamId::ZERO, |(&label, _)| label)
    }

    /// The only block that can have an entry with this ID.
    pub fn holding_mut(&mut self, id: StreamId) -> Option<&mut Block> {
        let (_, shelf) = self.shelves.range_mut(..=id).next_back()?;
        let index = count_up_to(shelf, id).checked_sub(1)?;
        Some(&mut shelf[index])
    }

    /// The first block whose base is above `id`.
    pub fn first_after_mut(&mut self, id: StreamId) -> Option<&mut Block> {
        let is_on_same_shelf = |(_, shelf): &(_, &Vec<Block>)| count_up_to(shelf, id) < shelf.len();
        let same_shelf = self
            .shelves
            .range(..=id)
            .next_back()
            .filter(is_on_same_shelf);
        let shelf = match same_shelf.map(|(&label, _)| label) {
            Some(label) => self.shelves.get_mut(&label)?,
            None => self.shelves.range_mut((Excluded(id), Unbounded)).next()?.1,
        };
        let index = count_up_to(shelf, id);
        shelf.get_mut(index)
    }

    /// The blocks that can have entries from `id` on, oldest first.
    pub fn starting_at(&self, id: StreamId) -> impl Iterator<Item = &Block> {
        let label = self
            .shelves
            .range(..=id)
            .next_back()
            .map_or(id, |(&label, _)| label);
        self.shelves
            .range(label..)
            .flat_map(move |(_, shelf)| &shelf[count_up_to(shelf, id).saturating_sub(1)..])
    }

    /// The blocks that can have entries up to `id`, newest first.
    pub fn back_from(&self, id: StreamId) -> impl Iterator<Item = &Block> {
        self.shelves
            .range(..=id)
            .flat_map(move |(_, shelf)| &shelf[..count_up_to(shelf, id)])
            .rev()
    }
}

/// How many of a shelf's blocks have a base of at most `id`.
fn count_up_to(shelf: &[Block], id: StreamId) -> usize {
    shelf.partition_point(|block| block.base() <= id)
}
