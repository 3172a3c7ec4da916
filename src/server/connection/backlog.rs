//! The input that arrives while a client is blocked.
//!
//! A blocked client's socket is still read, or a client that writes a whole pipeline before it reads
//! would never finish. That input is kept in blocks, and later stands in for the socket, one block a
//! turn. So it is never moved as a whole, and running it starves no other client.

use std::collections::VecDeque;

use super::TURN_BYTES;

#[derive(Default)]
pub struct Backlog {
    /// No block is empty, or longer than [`TURN_BYTES`].
    blocks: VecDeque<Vec<u8>>,
}

impl Backlog {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    /// Adds the bytes of one read.
    pub fn push(&mut self, bytes: &[u8]) {
        debug_assert!((1..=TURN_BYTES).contains(&bytes.len()));
        match self.blocks.back_mut() {
            Some(last) if last.len() + bytes.len() <= TURN_BYTES => last.extend_from_slice(bytes),
            _ => self.blocks.push_back(bytes.to_vec()),
        }
    }

    /// Moves up to `limit` bytes of the oldest block to the end of `buffer`, and returns how many.
    #[cold]
    pub fn pop_into(&mut self, buffer: &mut Vec<u8>, limit: usize) -> usize {
        let Some(first) = self.blocks.front_mut() else {
            return 0;
        };
        let count = first.len().min(limit);
        buffer.extend_from_slice(&first[..count]);
        first.drain(..count);
        self.blocks.pop_front_if(|first| first.is_empty());
        if self.blocks.is_empty() {
            self.blocks.shrink_to_fit();
        }
        count
    }
}

#[test]
fn input_comes_back_in_order_and_a_block_at_a_time() {
    let input: Vec<u8> = (0..10 * TURN_BYTES).map(|at| (at % 251) as u8).collect();
    let mut backlog = Backlog::default();
    for read in input.chunks(TURN_BYTES / 3) {
        backlog.push(read);
    }
    let mut output = Vec::new();
    for limit in [usize::MAX, 1000].into_iter().cycle().take(40) {
        assert!(backlog.pop_into(&mut output, limit) <= limit.min(TURN_BYTES));
    }
    assert!(output == input);
    assert_eq!(backlog.blocks.capacity(), 0);
}
