//! A buffer with spare room at both ends, so that edits near either one move few bytes.

use std::ops::Range;

use crate::collections::buffer::Buffer;
use crate::os::memory::Allocation;

/// A buffer longer than this holds one oversized element and will gain no more, so it gets no spare
/// room.
const MAX_GROWING_BYTES: usize = 64 * 1024;

#[derive(Clone, Default)]
pub struct DequeBuffer {
    allocation: Box<[u8]>,
    used: Range<usize>,
}

impl DequeBuffer {
    pub fn allocation(&self) -> Allocation<'_> {
        Allocation::from(&self.allocation)
    }

    pub fn capacity(&self) -> usize {
        self.allocation.len()
    }

    /// Gives up the spare room, if there is enough of it to reach a smaller size class of the allocator.
    pub fn shrink(&mut self) {
        if self.used.len() <= self.capacity() - self.capacity().div_ceil(8) {
            *self = self.as_ref().to_vec().into();
        }
    }

    /// Makes `extra` bytes of room before the contents, or else after them.
    #[cold]
    fn make_room(&mut self, extra: usize, before: bool) {
        let len = self.used.len();
        let needed = self.used.len() + extra;
        let start;
        if needed <= self.capacity() {
            // The remaining room is split between both ends, so that pushes at alternate ends do
            // not move the contents every time.
            start = (self.capacity() - needed) / 2 + if before { extra } else { 0 };
            self.allocation.copy_within(self.used.clone(), start);
        } else {
            let capacity = if needed > MAX_GROWING_BYTES {
                needed
            } else {
                needed.next_power_of_two()
            };
            let mut allocation = vec![0; capacity].into_boxed_slice();
            start = if before { capacity - len } else { 0 };
            allocation[start..start + len].copy_from_slice(self.as_ref());
            self.allocation = allocation;
        }
        self.used = start..start + len;
    }
}

impl From<Vec<u8>> for DequeBuffer {
    fn from(bytes: Vec<u8>) -> Self {
        Self {
            used: 0..bytes.len(),
            allocation: bytes.into(),
        }
    }
}

impl AsRef<[u8]> for DequeBuffer {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        &self.allocation[self.used.clone()]
    }
}

impl Buffer for DequeBuffer {
    #[inline]
    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.allocation[self.used.clone()]
    }

    /// Moves whichever side of `range` is shorter.
    #[inline]
    fn splice(&mut self, range: Range<usize>, new_len: usize) -> &mut [u8] {
        let head_len = range.start;
        let tail_len = self.used.len() - range.end;
        let move_head = head_len < tail_len;
        let growth = new_len.saturating_sub(range.len());
        let room = if move_head {
            self.used.start
        } else {
            self.capacity() - self.used.end
        };
        if room < growth {
            self.make_room(growth, move_head);
        }
        let Range { start, end } = self.used;
        if move_head {
            self.used.start = start + range.len() - new_len;
            self.allocation
                .copy_within(start..start + head_len, self.used.start);
        } else {
            self.used.end = end + new_len - range.len();
            self.allocation
                .copy_within(end - tail_len..end, self.used.end - tail_len);
        }
        &mut self.bytes_mut()[head_len..head_len + new_len]
    }
}
