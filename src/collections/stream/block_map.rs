//! An ordered map of a stream's blocks, which finds, adds and removes a block in O(log n).
//!
//! A `BTreeMap` that is filled in ascending order leaves its nodes half empty. So the map's values
//! are chunks of up to 32 blocks, which fill up completely.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use super::StreamId;
use super::block::Block;
use crate::collections::IsSparse;

const BLOCKS_PER_CHUNK: usize = 32;

#[derive(Clone, Default)]
pub struct BlockMap {
    /// No chunk is empty. A chunk's key is the base ID of the first block that it ever held.
    chunks: BTreeMap<StreamId, Vec<Block>>,
    block_count: usize,
}

impl BlockMap {
    pub fn block_count(&self) -> usize {
        self.block_count
    }

    #[inline]
    pub fn last_mut(&mut self) -> Option<&mut Block> {
        self.chunks.last_entry()?.into_mut().last_mut()
    }

    /// Adds a block whose base is above all others.
    pub fn push(&mut self, block: Block) {
        self.block_count += 1;
        match self.chunks.values_mut().next_back() {
            Some(chunk) if chunk.len() < BLOCKS_PER_CHUNK => chunk.push(block),
            _ => _ = self.chunks.insert(block.base(), vec![block]),
        }
    }

    pub fn remove(&mut self, base: StreamId) {
        let Some((&key, chunk)) = self.chunks.range_mut(..=base).next_back() else {
            return;
        };
        let Ok(index) = chunk.binary_search_by_key(&base, Block::base) else {
            return;
        };
        chunk.remove(index);
        self.block_count -= 1;
        if chunk.is_empty() {
            self.chunks.remove(&key);
        }
    }

    /// One step of defragmentation, for the first chunk whose key is at least `key`. Returns the
    /// next chunk's key, or zero after the last.
    pub fn relocate(&mut self, key: StreamId, is_sparse: IsSparse) -> StreamId {
        let mut chunks = self.chunks.range_mut(key..);
        if let Some((_, chunk)) = chunks.next() {
            for block in chunk {
                if is_sparse(block.allocation()) {
                    *block = block.clone();
                }
            }
        }
        chunks.next().map_or(StreamId::ZERO, |(&key, _)| key)
    }

    /// The only block that can have an entry with this ID.
    pub fn holding_mut(&mut self, id: StreamId) -> Option<&mut Block> {
        let (_, chunk) = self.chunks.range_mut(..=id).next_back()?;
        let index = count_up_to(chunk, id).checked_sub(1)?;
        Some(&mut chunk[index])
    }

    /// The first block whose base is above `id`.
    pub fn first_after_mut(&mut self, id: StreamId) -> Option<&mut Block> {
        let is_in_same_chunk = |(_, chunk): &(_, &Vec<Block>)| count_up_to(chunk, id) < chunk.len();
        let same_chunk = self
            .chunks
            .range(..=id)
            .next_back()
            .filter(is_in_same_chunk);
        let chunk = match same_chunk.map(|(&key, _)| key) {
            Some(key) => self.chunks.get_mut(&key)?,
            None => self.chunks.range_mut((Excluded(id), Unbounded)).next()?.1,
        };
        let index = count_up_to(chunk, id);
        chunk.get_mut(index)
    }

    /// The blocks that can have entries from `id` on, oldest first.
    pub fn starting_at(&self, id: StreamId) -> impl Iterator<Item = &Block> {
        let key = self
            .chunks
            .range(..=id)
            .next_back()
            .map_or(id, |(&key, _)| key);
        self.chunks
            .range(key..)
            .flat_map(move |(_, chunk)| &chunk[count_up_to(chunk, id).saturating_sub(1)..])
    }

    /// The blocks that can have entries up to `id`, newest first.
    pub fn back_from(&self, id: StreamId) -> impl Iterator<Item = &Block> {
        self.chunks
            .range(..=id)
            .flat_map(move |(_, chunk)| &chunk[..count_up_to(chunk, id)])
            .rev()
    }
}

/// How many of a chunk's blocks have a base of at most `id`.
fn count_up_to(chunk: &[Block], id: StreamId) -> usize {
    chunk.partition_point(|block| block.base() <= id)
}
