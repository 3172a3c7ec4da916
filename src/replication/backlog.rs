//! The end of the stream, held once for all replicas. It grows and shrinks a block at a time.

use std::collections::VecDeque;

const BLOCK_BYTES: usize = 16 * 1024;

pub struct Backlog {
    /// All but the last are full.
    blocks: VecDeque<Vec<u8>>,
    /// How much of the stream came before them.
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

    /// What follows `offset`, which it must still hold.
    pub fn after_offset(&self, offset: u64) -> impl Iterator<Item = &[u8]> {
        let skipped = (offset - self.start) as usize;
        let mut within = skipped % BLOCK_BYTES;
        self.blocks
            .range(skipped / BLOCK_BYTES..)
            .map(move |block| &block[std::mem::take(&mut within)..])
    }

    /// Drops blocks that lie wholly within the first `offset` bytes, but not so many as to hold up the loop.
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
