//! Streams. They have one encoding and, unlike other collections, keep their key when they are
//! empty.

use std::ops::{Deref, DerefMut};

use ref_cast::RefCast;

use super::{Kind, Large, Value};
use crate::collections::stream::{Producers, StreamData, StreamId, Window};
use crate::config::Config;
use crate::keyspace::Entry;
use crate::keyspace::Freeing;
use crate::resp::{Word, write_header};

/// An entry that holds a stream. It dereferences to the [`StreamData`], which has the operations.
#[derive(RefCast)]
#[repr(transparent)]
pub struct Stream(Entry);

impl Stream {
    /// Gives a new stream the server's settings for idempotent messages.
    pub fn configure(&mut self, config: &Config) {
        self.producers = Producers::new(Window {
            seconds: config.encodings.stream_idmp_duration,
            max_ids: config.encodings.stream_idmp_maxsize,
        });
    }
}

impl Deref for Stream {
    type Target = StreamData;

    #[inline]
    fn deref(&self) -> &StreamData {
        let Some(Large::Stream(stream)) = self.0.large() else {
            unreachable!("a stream's entry")
        };
        stream
    }
}

impl DerefMut for Stream {
    #[inline]
    fn deref_mut(&mut self) -> &mut StreamData {
        let Some(Large::Stream(stream)) = self.0.large_mut() else {
            unreachable!("a stream's entry")
        };
        stream
    }
}

impl Value for Stream {
    const KIND: Kind = Kind::Stream;

    fn empty(key: &[u8]) -> Self {
        Self(Entry::new_large(key, Large::Stream(Box::default()), None))
    }

    fn into_entry(self) -> Entry {
        self.0
    }

    fn encoding(&self) -> &'static str {
        "stream"
    }

    fn outside_bytes(&self, samples: usize) -> usize {
        size_of::<StreamData>() + self.heap_bytes(samples)
    }

    fn allocations(&self) -> usize {
        // Past this many groups the stream is big, whatever they hold.
        let groups = self
            .groups
            .values()
            .take(Freeing::BACKGROUND_ALLOCATIONS + 1)
            .map(|group| 1 + group.consumers().len() + group.pending().len());
        self.entries.block_count() + self.producers.id_count() + groups.sum::<usize>()
    }
}

impl Word for StreamId {
    #[inline]
    fn write_bulk(&self, out: &mut Vec<u8>) {
        let mut ms = itoa::Buffer::new();
        let mut seq = itoa::Buffer::new();
        let ms = ms.format(self.ms);
        let seq = seq.format(self.seq);
        write_header(out, b'$', ms.len() + 1 + seq.len());
        for part in [ms, "-", seq, "\r\n"] {
            out.extend_from_slice(part.as_bytes());
        }
    }
}
