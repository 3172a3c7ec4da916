//! The replication backlog: the most recent part of the replication stream.
//!
//! All replicas read from this one copy, each at its own offset. It is a queue of fixed-size
//! blocks, so growing and trimming it never move data.

use std::collections::VecDeque;

const BLOCK_BYTES: usize = 16 * 1024;

pub struct Backlog {
    /// Every block but the last is full, so an offset maps to its block by division.
    blocks: VecDeque<Vec<u8>>,
    /// The replication offset at which the first block starts.
    start: u64,
}

impl Backlog {
    pub fn after(offset: u64) -> Self {
        Self {
            blocks: VecDeque::new(),
            start: offset,
        }
    }

    pub fn start(&self) -> u64 {
        self.start
    }

    pub fn append(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            match self
                .blocks
                .back_mut()
                .filter(|last| last.len() < BLOCK_BYTES)
            {
                Some(last) => {
                    let (fitting, rest) = bytes.split_at(bytes.len().min(BLOCK_BYTES - last.len()));
                    last.extend_from_slice(fitting);
                    bytes = rest;
                }
                None => self.blocks.push_back(Vec::with_capacity(BLOCK_BYTES)),
            }
        }
    }

    /// The stream from `offset` to its end. `offset` must not have been trimmed away.
    pub fn after_offset(&self, offset: u64) -> impl Iterator<Item = &[u8]> {
        debug_assert!(offset >= self.start);
        let skipped = (offset - self.start) as usize;
        let mut within = skipped % BLOCK_BYTES;
        self.blocks
            .range(skipped / BLOCK_BYTES..)
            .map(move |block| &block[std::mem::take(&mut within)..])
    }

    /// Frees the blocks that end at or before `offset`. One call frees a bounded number, so that
    /// trimming a huge backlog does not stall the event loop.
    pub fn forget_until(&mut self, offset: u64) {
        const MAX_BLOCKS: usize = 1024;
        let count = (offset.saturating_sub(self.start) as usize / BLOCK_BYTES).min(MAX_BLOCKS);
        self.blocks.drain(..count);
        if self.blocks.len() < self.blocks.capacity() / 8 {
            self.blocks.shrink_to(2 * self.blocks.len());
        }
        self.start += (count * BLOCK_BYTES) as u64;
    }

    pub fn heap_bytes(&self) -> usize {
        self.blocks.len() * BLOCK_BYTES + self.blocks.capacity() * size_of::<Vec<u8>>()
    }
}

#[cfg(test)]
proptest::proptest! {
    #[test]
    fn it_gives_back_the_stream_from_any_offset_that_it_kept(
        steps in proptest::collection::vec((0..3 * BLOCK_BYTES, 0.0..=1.0, 0.0..=1.0), 1..12),
    ) {
        let mut backlog = Backlog::after(7);
        let mut stream = vec![0; 7];
        let mut kept_from = 7;
        for (len, forgotten, asked) in steps {
            let start = stream.len();
            stream.extend((start..start + len / 4096 * 4096 + len % 3).map(|at| (at % 251) as u8));
            backlog.append(&stream[start..]);
            let along = |from: usize, share: f64| from + ((stream.len() - from) as f64 * share) as usize;
            kept_from = along(kept_from, forgotten);
            backlog.forget_until(kept_from as u64);
            let offset = along(kept_from, asked);
            assert_eq!(backlog.after_offset(offset as u64).collect::<Vec<_>>().concat(), stream[offset..]);
            assert!(backlog.heap_bytes() < stream.len() - kept_from + 2 * BLOCK_BYTES + 2048);
        }
    }
}
