//! A stream's entries, and the counters that describe the entries which were deleted.

use std::ops::RangeInclusive;

use super::block::{Block, BlockLimits, StreamEntry};
use super::block_map::BlockMap;
use super::{MAX_COUNT, StreamId};
use crate::collections::IsSparse;
use crate::collections::packed::{Element, Packed};

/// A new block reserves about the size of the previous one, up to this limit, so that it seldom has
/// to reallocate.
const MAX_RESERVED_BYTES: usize = 4096;

/// What a trim keeps.
#[derive(Clone, Copy, Debug)]
pub enum Threshold {
    MaxLen(u64),
    MinId(StreamId),
}

/// Whether a trim is exact (`=`) or approximate (`~`).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Precision {
    Exact,
    /// Only whole blocks are removed, holding at most this many entries in all.
    WholeBlocks(u64),
}

#[derive(Clone, Default)]
pub struct Entries {
    blocks: BlockMap,
    len: u64,
    first_id: StreamId,
    last_id: StreamId,
    /// The highest ID that was deleted explicitly, as by XDEL. Trimming does not change it.
    pub max_deleted_id: StreamId,
    /// How many entries were ever added.
    pub added: u64,
}

impl Entries {
    pub fn relocate(&mut self, from: StreamId, is_sparse: IsSparse) -> StreamId {
        self.blocks.relocate(from, is_sparse)
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn block_count(&self) -> usize {
        self.blocks.block_count()
    }

    /// The blocks as the nodes of an RDB file, each with its first ID. Blocks without a live entry
    /// are left out, since Redis refuses to load them.
    pub fn nodes(&self) -> impl Iterator<Item = (StreamId, Packed<Vec<u8>>)> {
        self.live_blocks()
            .map(|block| (block.base(), block.to_node()))
    }

    pub fn node_count(&self) -> usize {
        self.live_blocks().count()
    }

    /// The counters alone, as they would be if a trim had removed every block.
    pub fn without_blocks(&self) -> Self {
        Self {
            last_id: self.last_id,
            max_deleted_id: self.max_deleted_id,
            added: self.added,
            ..Self::default()
        }
    }

    /// The bytes of each block. Unlike its RDB node, they say how full a block is, and so where a later
    /// approximate trim will cut.
    pub fn block_images(&self) -> impl Iterator<Item = Vec<u8>> {
        self.blocks.starting_at(StreamId::ZERO).map(Block::to_image)
    }

    /// Gives the counters that [`without_blocks`](Self::without_blocks) made their blocks back.
    pub fn restore_blocks<'a>(&mut self, images: impl Iterator<Item = &'a [u8]>) {
        for block in images.map(Block::from_image) {
            self.len += block.len();
            self.blocks.push(block);
        }
        self.refresh_first_id();
    }

    fn live_blocks(&self) -> impl Iterator<Item = &Block> {
        self.blocks
            .starting_at(StreamId::ZERO)
            .filter(|block| block.len() > 0)
    }

    /// The ID of the oldest entry, or zero.
    pub fn first_id(&self) -> StreamId {
        self.first_id
    }

    /// The ID that a new entry must exceed. The entry that had it may have been deleted.
    pub fn last_id(&self) -> StreamId {
        self.last_id
    }

    /// Sets the last ID, as XSETID does. `id` must not be below the ID of any live entry.
    pub fn set_last_id(&mut self, id: StreamId) {
        // A trim can leave a block that holds only deleted entries. If it starts above `id` it is
        // removed, or a new entry would be out of order.
        while let Some(base) = self
            .blocks
            .last_mut()
            .map(|block| block.base())
            .filter(|&base| base > id)
        {
            self.blocks.remove(base);
        }
        self.last_id = id;
    }

    /// The ID at which the block starts that `id` falls in, unless `id` is below every block.
    pub fn start_of_block_at(&self, id: StreamId) -> Option<StreamId> {
        let base = self.blocks.starting_at(id).next()?.base();
        (base <= id).then_some(base)
    }

    pub fn first(&self) -> Option<StreamEntry<'_>> {
        self.range(StreamId::ZERO..=StreamId::MAX).next()
    }

    pub fn last(&self) -> Option<StreamEntry<'_>> {
        self.range_reversed(StreamId::ZERO..=StreamId::MAX).next()
    }

    pub fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        self.range(id..=id).next()
    }

    pub fn range(&self, ids: RangeInclusive<StreamId>) -> impl Iterator<Item = StreamEntry<'_>> {
        let (start, end) = ids.into_inner();
        let entries = self.blocks.starting_at(start).flat_map(Block::entries);
        entries
            .skip_while(move |entry| entry.id < start)
            .take_while(move |entry| entry.id <= end)
    }

    pub fn range_reversed(
        &self,
        ids: RangeInclusive<StreamId>,
    ) -> impl Iterator<Item = StreamEntry<'_>> {
        let (start, end) = ids.into_inner();
        let entries = self.blocks.back_from(end).flat_map(Block::entries_reversed);
        entries
            .skip_while(move |entry| entry.id > end)
            .take_while(move |entry| entry.id >= start)
    }

    /// The entries above `id`. For a reader that has caught up, no block is touched.
    pub fn after(&self, id: StreamId) -> impl Iterator<Item = StreamEntry<'_>> {
        let start = id.next().filter(|_| id < self.last_id);
        start
            .into_iter()
            .flat_map(|start| self.range(start..=StreamId::MAX))
    }

    /// Appends an entry, whose `id` must be above the last ID. `words` alternates fields and
    /// values.
    #[inline]
    pub fn push(&mut self, id: StreamId, words: &[&[u8]], limits: BlockLimits) {
        debug_assert!(id > self.last_id);
        match self.blocks.last_mut() {
            Some(block) if block.has_room(words, limits) => block.push(id, words),
            full => {
                let capacity = full.map_or(0, |block| {
                    block.shrink().next_power_of_two().min(MAX_RESERVED_BYTES)
                });
                let fields = words.iter().step_by(2).map(|field| Element::new(field));
                self.blocks.push(Block::new(fields, id, words, capacity));
            }
        }
        self.count_in(id);
    }

    /// Like [`Self::push`], but starts a new block, whose entries may omit the `shared` fields.
    pub fn push_in_new_block(&mut self, shared: &[Element], id: StreamId, words: &[&[u8]]) {
        if let Some(last) = self.blocks.last_mut() {
            last.shrink();
        }
        self.blocks
            .push(Block::new(shared.iter().copied(), id, words, 0));
        self.count_in(id);
    }

    #[inline]
    fn count_in(&mut self, id: StreamId) {
        if self.is_empty() {
            self.first_id = id;
        }
        self.last_id = id;
        self.len += 1;
        self.added = MAX_COUNT.min(self.added + 1);
    }

    /// Deletes an entry, and returns whether it existed.
    pub(super) fn delete(&mut self, id: StreamId) -> bool {
        let Some(block) = self.blocks.holding_mut(id) else {
            return false;
        };
        if block.delete_where(|other| (other <= id).then_some(other == id)) == 0 {
            return false;
        }
        if block.len() == 0 {
            let base = block.base();
            self.blocks.remove(base);
        }
        self.len -= 1;
        self.max_deleted_id = self.max_deleted_id.max(id);
        if id == self.first_id {
            self.refresh_first_id();
        }
        true
    }

    /// Deletes the oldest entries, and returns how many. If there is a `permit`, it says of each
    /// entry whether it may go, or gives `None` if neither that one nor any later one may. Blocks
    /// cannot then be dropped whole, so an approximate trim is exact, apart from its limit.
    pub(super) fn trim(
        &mut self,
        threshold: Threshold,
        precision: Precision,
        mut permit: Option<impl FnMut(StreamId) -> Option<bool>>,
    ) -> u64 {
        let is_excess = |id, len| match threshold {
            Threshold::MaxLen(max_len) => len > max_len,
            Threshold::MinId(min_id) => id < min_id,
        };
        let len_before = self.len;
        let mut base = StreamId::ZERO;
        while let Some(block) = self.blocks.first_after_mut(base) {
            base = block.base();
            let mut is_all_excess = match threshold {
                Threshold::MaxLen(max_len) => {
                    self.len > max_len && self.len - block.len() >= max_len
                }
                Threshold::MinId(min_id) => block.last_id() < min_id,
            };
            let goes_whole = is_all_excess && permit.is_none();
            if let Precision::WholeBlocks(limit) = precision
                && (!is_all_excess && permit.is_none()
                    || len_before - self.len + block.len() > limit)
            {
                break;
            }
            if goes_whole {
                self.len -= block.len();
            } else {
                block.delete_where(|id| {
                    if !is_excess(id, self.len) {
                        return None;
                    }
                    let verdict = permit.as_mut().map_or(Some(true), |permit| permit(id));
                    match verdict {
                        Some(true) => self.len -= 1,
                        Some(false) => {}
                        None => is_all_excess = false,
                    }
                    verdict
                });
            }
            if !is_all_excess {
                break;
            }
            if goes_whole || block.len() == 0 {
                self.blocks.remove(base);
            }
        }
        if self.len < len_before {
            self.refresh_first_id();
        }
        len_before - self.len
    }

    fn refresh_first_id(&mut self) {
        self.first_id = self.first().map_or(StreamId::ZERO, |entry| entry.id);
    }

    /// Whether an entry at or after `id` may have been deleted. If so, a group's count of entries
    /// read cannot be trusted.
    pub(super) fn has_gaps_from(&self, id: StreamId) -> bool {
        !self.is_empty() && self.max_deleted_id != StreamId::ZERO && id <= self.max_deleted_id
    }

    /// Whether every explicitly deleted entry was older than the oldest remaining one.
    pub(super) fn is_unbroken(&self) -> bool {
        self.max_deleted_id < self.first_id
    }

    /// How many entries were ever added up to and including `id`, if the counters alone can tell.
    pub fn added_up_to(&self, id: StreamId) -> Option<u64> {
        if self.added == 0 || self.is_empty() && id <= self.last_id {
            Some(self.added)
        } else if id != StreamId::ZERO && id < self.max_deleted_id {
            None
        } else if id >= self.last_id {
            (id == self.last_id).then_some(self.added)
        } else {
            let gone = self.added - self.len;
            let added = if id == self.first_id { gone + 1 } else { gone };
            (self.is_unbroken() && id <= self.first_id).then_some(added)
        }
    }

    /// The memory that the entries hold, estimated from the first `samples` blocks, or from all if
    /// that is 0.
    pub(super) fn heap_bytes(&self, samples: usize) -> usize {
        let count = self.block_count();
        let samples = if samples == 0 {
            count
        } else {
            samples.min(count)
        };
        let sampled: usize = self
            .blocks
            .starting_at(StreamId::ZERO)
            .take(samples)
            .map(Block::heap_bytes)
            .sum();
        count * (size_of::<Block>() + sampled.div_ceil(samples.max(1)))
    }
}
