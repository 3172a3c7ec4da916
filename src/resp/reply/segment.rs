//! A stretch of a client's output, and the record of how much of it has been sent.

use std::collections::VecDeque;
use std::mem;

use bytes::{Buf, Bytes};

/// A long value that is sent from where it is stored, without a copy. It goes out just before the
/// buffer's byte at `offset`.
pub struct Shared {
    pub offset: usize,
    pub bytes: Bytes,
}

/// One buffer of encoded replies, with the long values that are sent between its bytes.
#[derive(Default)]
pub struct Segment {
    pub buffer: Vec<u8>,
    /// How many bytes at the start of `buffer` have been sent.
    pub sent: usize,
    pub shared: VecDeque<Shared>,
    /// The total unsent length of `shared`.
    pub shared_len: usize,
}

impl Segment {
    /// How many bytes are waiting to be sent.
    #[inline]
    pub fn len(&self) -> usize {
        self.buffer.len() - self.sent + self.shared_len
    }

    /// The waiting bytes, in order. Some of the slices may be empty.
    #[inline]
    pub fn slices(&self) -> impl Iterator<Item = &[u8]> {
        let mut start = self.sent;
        let tail = self.shared.back().map_or(start, |shared| shared.offset);
        let before_tail = self.shared.iter().flat_map(move |shared| {
            [
                &self.buffer[mem::replace(&mut start, shared.offset)..shared.offset],
                &shared.bytes[..],
            ]
        });
        before_tail.chain([&self.buffer[tail..]])
    }

    /// Drops `count` bytes that were sent.
    #[inline]
    pub fn advance(&mut self, mut count: usize) {
        while let Some(shared) = self.shared.front_mut()
            && count > shared.offset - self.sent
        {
            count -= shared.offset - self.sent;
            self.sent = shared.offset;
            let taken = count.min(shared.bytes.len());
            shared.bytes.advance(taken);
            self.shared_len -= taken;
            count -= taken;
            self.shared.pop_front_if(|shared| shared.bytes.is_empty());
        }
        self.sent += count;
        if self.sent == self.buffer.len() {
            debug_assert!(self.shared.is_empty(), "a line end follows each value");
            self.buffer.clear();
            self.sent = 0;
        } else if self.sent > self.buffer.len() / 2 {
            self.compact();
        }
    }

    /// Gives back the memory of what has been sent. Doing so only once half is sent moves each byte
    /// at most once on average.
    #[cold]
    fn compact(&mut self) {
        self.buffer.drain(..self.sent);
        for shared in &mut self.shared {
            shared.offset -= self.sent;
        }
        self.sent = 0;
        self.shrink();
    }

    /// Gives back spare capacity, unless the segment is small.
    #[inline]
    pub fn shrink(&mut self) {
        const KEPT_BYTES: usize = 64 << 10;
        self.buffer.shrink_to(KEPT_BYTES);
        self.shared.shrink_to(KEPT_BYTES / size_of::<Shared>());
    }
}
