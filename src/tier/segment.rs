//! One of the tier's files, with those of its bytes that are not written yet.

use std::mem;
use std::sync::Arc;

use super::Locator;
use super::folder::SegmentFile;

pub struct Segment {
    pub file: Arc<SegmentFile>,
    /// The length that the file has once all is written.
    pub len: usize,
    /// The bytes of the records that keys refer to.
    pub live_bytes: usize,
    /// Whole records that wait to be written, in the order of their offsets.
    pub chunks: Vec<Chunk>,
    /// The last records, which have not been handed to the writer.
    pub tail: Vec<u8>,
    /// How many reads and writes the helper threads have yet to finish.
    pub jobs: usize,
    /// The compaction that is under way copies this segment's records away.
    pub is_victim: bool,
    /// A record could not be read, so compaction would never empty the segment.
    pub is_damaged: bool,
}

pub struct Chunk {
    pub offset: usize,
    pub bytes: Arc<Vec<u8>>,
    pub has_failed: bool,
}

impl Segment {
    pub fn new(file: SegmentFile) -> Self {
        Self {
            file: Arc::new(file),
            len: 0,
            live_bytes: 0,
            chunks: Vec::new(),
            tail: Vec::new(),
            jobs: 0,
            is_victim: false,
            is_damaged: false,
        }
    }

    fn tail_offset(&self) -> usize {
        self.len - self.tail.len()
    }

    /// Makes the tail a chunk, and returns the chunk's index.
    pub fn seal_tail(&mut self) -> usize {
        self.chunks.push(Chunk {
            offset: self.tail_offset(),
            bytes: Arc::new(mem::take(&mut self.tail)),
            has_failed: false,
        });
        self.chunks.len() - 1
    }

    /// A record's bytes, if they are still in memory.
    #[inline]
    pub fn unwritten(&self, locator: Locator) -> Option<&[u8]> {
        let offset = locator.offset as usize;
        let (start, bytes) = if offset >= self.tail_offset() {
            (self.tail_offset(), &self.tail)
        } else {
            let chunk = self.chunks.iter().rfind(|chunk| chunk.offset <= offset)?;
            (chunk.offset, &*chunk.bytes)
        };
        bytes.get(offset - start..offset - start + locator.len())
    }

    pub fn unwritten_bytes(&self) -> usize {
        let in_chunks: usize = self.chunks.iter().map(|chunk| chunk.bytes.len()).sum();
        in_chunks + self.tail.len()
    }

    /// The percentage of the segment that is live.
    pub fn live_percent(&self) -> usize {
        self.live_bytes * 100 / self.len.max(1)
    }
}
