//! A long list, which Redis calls a quicklist: a deque of listpack blocks, of which the inner ones
//! are frozen into a tighter form, or compressed if `list-compress-depth` says so.
//!
//! Reading such a block takes scratch space, so elements are lent to closures rather than returned.

mod block;
mod deque_buffer;
mod ends;
mod frozen;
mod limits;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::ops::{ControlFlow, Range};

use super::IsSparse;
use super::packed::{Element, Packed};
pub use block::Block;
pub use ends::End;
pub use limits::Limits;

/// A block is frozen when pushes have moved it this far from their end, so a short queue never has one. It
/// stays frozen until it is changed, and is not frozen again after a change in the middle of the list, which
/// would double the cost of the next one there.
const FROZEN_DEPTH: usize = 4;

/// A list with cheap ends. Every edit takes the current limits, and applies them to the blocks it touches.
#[derive(Clone, Default)]
pub struct BlockList {
    /// No block is empty.
    blocks: VecDeque<Block>,
    len: usize,
}

impl BlockList {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn block_count(&self) -> usize {
        self.blocks.len()
    }

    pub fn blocks(&self) -> impl DoubleEndedIterator<Item = &Block> + ExactSizeIterator {
        self.blocks.iter()
    }

    /// The list's block, if it has exactly one.
    #[inline]
    pub fn only_block(&self) -> Option<&Block> {
        self.blocks.front().filter(|_| self.blocks.len() == 1)
    }

    /// The memory that the list holds, estimated from about `samples` inner blocks, or from all if
    /// that is 0. The blocks near the ends differ from the others, so they are counted exactly.
    pub fn heap_bytes(&self, samples: usize) -> usize {
        let bytes_at = |index: usize| self.blocks[index].heap_bytes();
        let count = self.blocks.len();
        let start = FROZEN_DEPTH.min(count);
        let inner = start..count.saturating_sub(FROZEN_DEPTH).max(start);
        let ends: usize = (0..start).chain(inner.end..count).map(bytes_at).sum();
        let stride = inner.len().checked_div(samples).unwrap_or(1).max(1);
        let sampled: usize = inner.clone().step_by(stride).map(bytes_at).sum();
        self.blocks.capacity() * size_of::<Block>()
            + ends
            + sampled * inner.len() / inner.len().div_ceil(stride).max(1)
    }

    /// One step of defragmentation: moves block `cursor` if its page is sparse. Returns the next
    /// cursor, which is 0 after the last block.
    pub fn relocate(&mut self, cursor: usize, is_sparse: IsSparse) -> usize {
        if let Some(block) = self
            .blocks
            .get_mut(cursor)
            .filter(|block| is_sparse(block.allocation()))
        {
            *block = block.clone();
        }
        if cursor + 1 < self.blocks.len() {
            cursor + 1
        } else {
            0
        }
    }

    /// Lends the element at `index` to `read`.
    pub fn get<R>(&self, index: usize, read: impl FnOnce(Element) -> R) -> Option<R> {
        let (block, offset) = self.locate(index)?;
        let mut read = Some(read);
        let visitor = |element: Element| ControlFlow::Break(read.take().map(|read| read(element)));
        let found = self.blocks[block].visit(offset..offset + 1, End::Front, visitor);
        found.break_value().flatten()
    }

    /// Shows `visitor` the elements at `indexes`, starting from one end, until it breaks. Indexes past the
    /// end of the list are ignored.
    pub fn visit<R>(
        &self,
        indexes: Range<usize>,
        from: End,
        mut visitor: impl FnMut(Element) -> ControlFlow<R>,
    ) -> ControlFlow<R> {
        let indexes = indexes.start..indexes.end.min(self.len);
        let mut left = indexes.len();
        let first = if from == End::Front {
            indexes.clone().next()
        } else {
            indexes.clone().next_back()
        };
        let Some((mut index, mut offset)) = first.and_then(|first| self.locate(first)) else {
            return ControlFlow::Continue(());
        };
        loop {
            let block = &self.blocks[index];
            let offsets = match from {
                End::Front => offset..block.len().min(offset + left),
                End::Back => (offset + 1).saturating_sub(left)..offset + 1,
            };
            left -= offsets.len();
            block.visit(offsets, from, &mut visitor)?;
            if left == 0 {
                return ControlFlow::Continue(());
            }
            (index, offset) = match from {
                End::Front => (index + 1, 0),
                End::Back => (index - 1, self.blocks[index - 1].len() - 1),
            };
        }
    }

    #[inline]
    pub fn push(&mut self, end: End, element: Element, limits: Limits) {
        self.len += 1;
        match self.end_block(end) {
            Some(block) if block.has_room(estimated_len(element), 1, limits) => {
                block.edit(|elements| elements.push_at(end, element));
            }
            _ => self.add_block(end, Block::of(element), limits),
        }
    }

    /// Appends a whole sequence as one block, even if it is over the size limit.
    pub fn push_block(&mut self, elements: Packed<Vec<u8>>, limits: Limits) {
        if !elements.is_empty() {
            self.len += elements.len();
            self.add_block(End::Back, Block::adopt(elements), limits);
        }
    }

    /// Removes the element at one end, after lending it to `read`.
    #[inline]
    pub fn pop<R>(
        &mut self,
        end: End,
        limits: Limits,
        read: impl FnOnce(Element) -> R,
    ) -> Option<R> {
        let block = self.end_block(end)?;
        let result = block.edit(|elements| elements.pop_at(end, read));
        if block.is_empty() {
            self.drop_block(end);
            self.settle_ends(limits);
        }
        self.len -= 1;
        result
    }

    /// Replaces the element at `index`. Returns whether there was one.
    pub fn set(&mut self, index: usize, element: Element, limits: Limits) -> bool {
        let Some((block, offset)) = self.locate(index) else {
            return false;
        };
        self.blocks[block].edit(|elements| elements.replace(elements.position(offset), element));
        self.refit(block, offset, limits);
        true
    }

    /// Adds `element` ahead of the one at `index`, or at the back if there is none.
    pub fn insert(&mut self, index: usize, element: Element, limits: Limits) {
        let Some((block, offset)) = self.locate(index) else {
            return self.push(End::Back, element, limits);
        };
        self.blocks[block].edit(|elements| elements.insert(elements.position(offset), &[element]));
        self.len += 1;
        self.refit(block, offset, limits);
    }

    /// Removes up to `limit` elements that `matches` accepts, nearest to one end first. Returns how many.
    pub fn remove_matching(
        &mut self,
        from: End,
        limit: usize,
        limits: Limits,
        mut matches: impl FnMut(Element) -> bool,
    ) -> usize {
        let count = self.blocks.len();
        let mut scratch = Vec::new();
        let mut removed = 0;
        let mut first_changed = count;
        let mut last_changed = 0;
        for step in 0..count {
            let index = if from == End::Front {
                step
            } else {
                count - 1 - step
            };
            let block = &mut self.blocks[index];
            let newly_removed =
                block.remove_matching(from, limit - removed, &mut matches, &mut scratch);
            if newly_removed > 0 {
                removed += newly_removed;
                first_changed = first_changed.min(index);
                last_changed = last_changed.max(index);
                // Each block is compressed again at once, or a long compressed list would be fully
                // expanded before `mend` runs.
                self.settle(index, limits);
            }
            if removed == limit {
                break;
            }
        }
        if removed > 0 {
            self.len -= removed;
            self.mend(first_changed..last_changed + 1, limits);
        }
        removed
    }

    /// Keeps only the elements at `indexes`.
    pub fn trim(&mut self, indexes: Range<usize>, limits: Limits) {
        let block_count = self.blocks.len();
        self.discard(End::Back, self.len.saturating_sub(indexes.end));
        self.discard(End::Front, indexes.start);
        if self.blocks.len() != block_count {
            self.settle_ends(limits);
        }
    }

    /// Removes up to `count` elements from one end.
    fn discard(&mut self, end: End, count: usize) {
        let mut left = count.min(self.len);
        self.len -= left;
        while left > 0
            && let Some(block) = self.end_block(end)
        {
            let len = block.len();
            if left < len {
                let offset = if end == End::Front { 0 } else { len - left };
                return block.edit(|elements| elements.remove(elements.position(offset), left));
            }
            left -= len;
            self.drop_block(end);
        }
    }

    /// The block that holds `index`, and the offset within it. Counts from the nearer end.
    fn locate(&self, index: usize) -> Option<(usize, usize)> {
        if index < self.len / 2 {
            let mut end = 0;
            self.blocks().enumerate().find_map(|(number, block)| {
                end += block.len();
                (index < end).then(|| (number, index + block.len() - end))
            })
        } else if index < self.len {
            let mut start = self.len;
            self.blocks().enumerate().rev().find_map(|(number, block)| {
                start -= block.len();
                Some((number, index.checked_sub(start)?))
            })
        } else {
            None
        }
    }

    #[inline]
    fn end_block(&mut self, end: End) -> Option<&mut Block> {
        match end {
            End::Front => self.blocks.front_mut(),
            End::Back => self.blocks.back_mut(),
        }
    }

    fn add_block(&mut self, end: End, block: Block, limits: Limits) {
        // The deque grows by a quarter at a time, since doubling could leave as many unused headers
        // as used ones.
        if self.blocks.len() == self.blocks.capacity() {
            self.blocks.reserve_exact(2 + self.blocks.len() / 4);
        }
        match end {
            End::Front => self.blocks.push_front(block),
            End::Back => self.blocks.push_back(block),
        }
        let count = self.blocks.len();
        if limits.compress_depth == 0 && count > 2 * FROZEN_DEPTH {
            match end {
                End::Front => self.blocks[FROZEN_DEPTH].freeze(),
                End::Back => self.blocks[count - 1 - FROZEN_DEPTH].freeze(),
            }
        }
        self.settle_ends(limits);
    }

    fn drop_block(&mut self, end: End) {
        match end {
            End::Front => self.blocks.pop_front(),
            End::Back => self.blocks.pop_back(),
        };
    }

    /// Restores the limits after a new element was written at `offset` in block `index`.
    fn refit(&mut self, index: usize, offset: usize, limits: Limits) {
        let block = &mut self.blocks[index];
        if block.has_room(0, 0, limits) {
            return self.settle(index, limits);
        }
        // The new element is split into a block of its own, and `mend` merges that with whichever
        // neighbour has room.
        let after = block.split_off(offset + 1);
        let new = block.split_off(offset);
        self.blocks.insert(index + 1, after);
        self.blocks.insert(index + 1, new);
        self.mend(index..index + 3, limits);
    }

    /// Drops the empty blocks in `changed`, and joins the others to their neighbours wherever two fit in one.
    fn mend(&mut self, changed: Range<usize>, limits: Limits) {
        let span = changed.start.saturating_sub(1)..self.blocks.len().min(changed.end + 1);
        let mut kept = span.start;
        for index in span.clone() {
            let block = std::mem::take(&mut self.blocks[index]);
            if kept > span.start && self.blocks[kept - 1].can_absorb(&block, limits) {
                self.blocks[kept - 1].absorb(&block);
            } else if !block.is_empty() {
                self.blocks[kept] = block;
                kept += 1;
            }
        }
        self.blocks.drain(kept..span.end);
        for index in span.start..kept {
            self.settle(index, limits);
        }
        self.settle_ends(limits);
    }

    /// Settles the blocks near both ends. After blocks were added or removed, these may have
    /// crossed `list-compress-depth`.
    fn settle_ends(&mut self, limits: Limits) {
        let count = self.blocks.len();
        // One change adds at most two blocks, each pushing another inwards.
        let depth = limits.compress_depth.saturating_add(2);
        for distance in 0..depth.min(count.div_ceil(2)) {
            self.settle(distance, limits);
            self.settle(count - 1 - distance, limits);
        }
        if count < self.blocks.capacity() / 4 {
            self.blocks.shrink_to(count * 2);
        }
    }

    /// Gives a block the form that suits its position. An end block keeps room to grow, an inner
    /// block gives that up, and a block beyond `list-compress-depth` is compressed.
    fn settle(&mut self, index: usize, limits: Limits) {
        let distance = index.min(self.blocks.len() - 1 - index);
        let block = &mut self.blocks[index];
        if (1..=distance).contains(&limits.compress_depth) {
            block.compress();
        } else {
            block.decompress();
        }
        if distance > 0 {
            block.shrink();
        }
    }
}

/// The size that a push assumes for `element`. It overestimates as Redis does, so that blocks end
/// where Redis's do. A shrinking list therefore converts back to a listpack at the same moment,
/// which OBJECT ENCODING shows.
#[inline]
fn estimated_len(element: Element) -> usize {
    const OVERHEAD_BYTES: usize = 8;
    OVERHEAD_BYTES
        + match element {
            Element::Bytes(bytes) => bytes.len(),
            Element::Int(number) => {
                let digits = number.unsigned_abs().checked_ilog10().unwrap_or(0) as usize + 1;
                if number < 0 { digits + 1 } else { digits }
            }
        }
}
