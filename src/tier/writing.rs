//! Appending records. They gather in the newest segment's tail, which goes to the writer thread as
//! one chunk.

use std::io;
use std::sync::Arc;

use super::folder::SegmentFile;
use super::helpers::Done;
use super::segment::Segment;
use super::{Locator, Tier};

const CHUNK_BYTES: usize = 256 << 10;

impl Tier {
    /// Adds a record whose body is what `fill` appends. The caller has checked for
    /// [room](Self::room). Returns `None` if the record is too long for a locator.
    pub fn append(&mut self, fill: impl FnOnce(&mut Vec<u8>)) -> Option<Locator> {
        let id = self.segment_with_room()?;
        let tail = &mut self.segments[id].tail;
        let start = tail.len();
        self.packer.pack(tail, fill);
        let locator = self.close_record(id, start)?;
        self.count(|stats| {
            stats.appended_records += 1;
            stats.appended_bytes += u64::from(locator.len);
        });
        Some(locator)
    }

    /// Adds a copy of a victim's record, as it is, so that damage to it is still noticed later.
    pub fn copy(&mut self, old: Locator) -> Option<Locator> {
        let read = self.stored_bytes(old).map(|bytes| bytes.into_owned());
        self.drop_fetched(old);
        let Ok(bytes) = read else {
            self.count(|stats| stats.read_errors += 1);
            let segment = &mut self.segments[old.segment()];
            (segment.is_damaged, segment.is_victim) = (true, false);
            return None;
        };
        let id = self.segment_with_room()?;
        let tail = &mut self.segments[id].tail;
        let start = tail.len();
        tail.extend_from_slice(&bytes);
        self.count(|stats| stats.copied_bytes += u64::from(old.len));
        self.close_record(id, start)
    }

    /// The segment for the next record, or `None` if locators can tell no more segments apart.
    fn segment_with_room(&mut self) -> Option<usize> {
        let full_len = self.limits.segment_bytes(self.totals.live_bytes);
        let id = match self.newest {
            Some(id) if self.segments[id].len < full_len => id,
            _ => {
                self.close_newest();
                u16::try_from(self.segments.vacant_key()).ok()?;
                let segment = Segment::new(SegmentFile::new(&self.folder));
                *self.newest.insert(self.segments.insert(segment))
            }
        };
        let tail = &mut self.segments[id].tail;
        if tail.is_empty() {
            tail.reserve(self.limits.chunk_bytes(CHUNK_BYTES));
        }
        Some(id)
    }

    /// Accounts for the record that has been put at `start` in a segment's tail.
    fn close_record(&mut self, id: usize, start: usize) -> Option<Locator> {
        let segment = &mut self.segments[id];
        let len = segment.tail.len() - start;
        if u32::try_from(segment.len + len).is_err() {
            segment.tail.truncate(start);
            segment.tail.shrink_to_fit();
            return None;
        }
        let locator = Locator {
            segment: id as u16,
            offset: segment.len as u32,
            len: len as u32,
        };
        segment.len += len;
        self.totals.file_bytes += len;
        self.totals.unwritten_bytes += len;
        // The next record is likely to be as long, and the tail should not have to grow for it.
        if segment.tail.len() + 2 * len >= self.limits.chunk_bytes(CHUNK_BYTES) {
            self.flush();
        }
        Some(locator)
    }

    /// Hands the records that have gathered to the writer.
    pub fn flush(&mut self) {
        if let Some(id) = self.newest
            && !self.segments[id].tail.is_empty()
        {
            let segment = &mut self.segments[id];
            // A tail that is cut short would hold far more memory than it is counted for.
            if segment.tail.len() < segment.tail.capacity() / 2 {
                segment.tail.shrink_to_fit();
            }
            let index = segment.seal_tail();
            self.start_write(id, index);
        }
    }

    /// Has the next record start a new segment.
    pub(super) fn close_newest(&mut self) {
        self.flush();
        self.newest = None;
    }

    fn start_write(&mut self, id: usize, chunk_index: usize) {
        let segment = &mut self.segments[id];
        segment.jobs += 1;
        let chunk = &segment.chunks[chunk_index];
        let locator = Locator {
            segment: id as u16,
            offset: chunk.offset as u32,
            len: chunk.bytes.len() as u32,
        };
        let (file, bytes) = (Arc::clone(&segment.file), Arc::clone(&chunk.bytes));
        self.helpers
            .write(move || Done::Write(locator, file.write_at(&bytes, locator.offset.into())));
    }

    pub(super) fn finish_write(&mut self, locator: Locator, outcome: io::Result<()>) {
        let segment = &mut self.segments[locator.segment()];
        segment.jobs -= 1;
        let index = (segment.chunks.iter()).position(|it| it.offset == locator.offset as usize);
        let index = index.expect("a chunk stays until it is written");
        match outcome {
            Ok(()) => {
                segment.chunks.remove(index);
                self.totals.unwritten_bytes -= locator.len();
                self.check_recovery();
            }
            Err(error) => {
                segment.chunks[index].has_failed = true;
                self.count(|stats| stats.write_errors += 1);
                self.write_failure = Some(error);
            }
        }
    }

    /// Writes the chunks that have failed once more, in the segments that are not busy.
    pub(super) fn retry_writes(&mut self) {
        if self.write_failure.is_none() {
            return;
        }
        let mut failed = Vec::new();
        for (id, segment) in self.segments.iter().filter(|(_, it)| it.jobs == 0) {
            failed.extend((0..segment.chunks.len()).map(|index| (id, index)));
        }
        for (id, index) in failed {
            self.start_write(id, index);
        }
    }

    pub(super) fn check_recovery(&mut self) {
        let mut chunks = self.segments.iter().flat_map(|(_, it)| &it.chunks);
        if self.write_failure.is_some() && !chunks.any(|chunk| chunk.has_failed) {
            self.write_failure = None;
        }
    }

    /// Why the disk takes no writes at present.
    pub fn write_failure(&self) -> Option<&io::Error> {
        self.write_failure.as_ref()
    }
}
