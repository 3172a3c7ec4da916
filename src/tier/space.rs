//! How full the tier is, and which segments to compact.
//!
//! Live records may take three quarters of `tier-max-size`. The rest is for *garbage*, the records
//! that no key refers to any more, and for the copies that compaction makes.

use std::sync::Arc;

use super::folder::Folder;
use super::segment::Segment;
use super::{Locator, Tier};
use crate::config::Config;
use crate::os::fork::is_in_child;

/// Less garbage than this is never worth a pass over the keys.
const NEGLIGIBLE_BYTES: usize = 1 << 20;

pub(super) struct Limits {
    max_bytes: usize,
    /// How much may wait in memory for the writer.
    lag_bytes: usize,
}

impl Limits {
    pub fn new(config: &Config, folder: &Folder) -> Self {
        Self {
            max_bytes: match config.tier.tier_max_size {
                0 => folder.free_bytes / 2,
                bytes => bytes,
            },
            lag_bytes: (config.memory.maxmemory / 32).clamp(256 << 10, 64 << 20),
        }
    }

    /// The length at which a segment is closed. It grows with the data, so that a small tier wastes
    /// little and a big one has few files open.
    pub fn segment_bytes(&self, live_bytes: usize) -> usize {
        let wanted = (live_bytes / 16).clamp(1 << 20, 1 << 30);
        wanted.min(self.max_bytes / 32)
    }

    /// The length of one write. Several fit in the lag, so that the writer is kept busy.
    pub fn chunk_bytes(&self, most: usize) -> usize {
        most.min(self.lag_bytes / 4)
    }

    fn percent(&self, percent: usize) -> usize {
        self.max_bytes / 100 * percent
    }
}

/// Whether the tier takes another record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Room {
    Now,
    /// Once the writer or compaction has caught up.
    Soon,
    /// It is full, or its [writes fail](Tier::write_failure).
    None,
}

/// What one database has retained, so that a flush can release it all without a look at the keys.
#[derive(Default)]
pub struct Holdings {
    records: usize,
    bytes_by_segment: Vec<usize>,
}

impl Tier {
    /// Notes that a key refers to a record.
    pub fn retain(&mut self, locator: Locator, holdings: &mut Holdings) {
        let by_segment = &mut holdings.bytes_by_segment;
        by_segment.resize(by_segment.len().max(locator.segment() + 1), 0);
        by_segment[locator.segment()] += locator.len();
        holdings.records += 1;
        self.segments[locator.segment()].live_bytes += locator.len();
        self.totals.live_bytes += locator.len();
        self.totals.records += 1;
    }

    /// Undoes [`retain`](Self::retain). The record can be retained again until the command ends,
    /// since segments are deleted only between commands.
    pub fn release(&mut self, locator: Locator, holdings: &mut Holdings) {
        holdings.bytes_by_segment[locator.segment()] -= locator.len();
        holdings.records -= 1;
        self.segments[locator.segment()].live_bytes -= locator.len();
        self.totals.live_bytes -= locator.len();
        self.totals.records -= 1;
    }

    pub fn release_all(&mut self, holdings: Holdings) {
        let held = holdings.bytes_by_segment.into_iter().enumerate();
        for (id, bytes) in held.filter(|&(_, bytes)| bytes > 0) {
            self.segments[id].live_bytes -= bytes;
            self.totals.live_bytes -= bytes;
        }
        self.totals.records -= holdings.records;
    }

    pub fn max_bytes(&self) -> usize {
        self.limits.max_bytes
    }

    pub fn room(&self) -> Room {
        // The files belong to the parent of a forked child, and a write would damage its records.
        if self.write_failure.is_some() || is_in_child() {
            return Room::None;
        }
        let live_bytes = self.totals.live_bytes;
        let are_files_full = self.totals.file_bytes >= self.limits.percent(90);
        let is_garbage_piling_up = self.garbage_bytes() > live_bytes / 2 + 8 * NEGLIGIBLE_BYTES;
        if live_bytes >= self.limits.percent(75) {
            Room::None
        } else if self.is_writer_behind() || is_garbage_piling_up && self.is_compacting() {
            Room::Soon
        } else if !are_files_full {
            Room::Now
        } else if self.is_compacting() || self.candidates().next().is_some() {
            Room::Soon
        } else {
            Room::None
        }
    }

    pub fn is_writer_behind(&self) -> bool {
        self.totals.unwritten_bytes > self.limits.lag_bytes
    }

    fn garbage_bytes(&self) -> usize {
        self.totals.file_bytes - self.totals.live_bytes
    }

    fn is_crowded(&self) -> bool {
        self.totals.file_bytes >= self.limits.percent(80)
    }

    /// The segments that are worth compacting. Where space is short, a smaller gain is worth it.
    fn candidates(&self) -> impl Iterator<Item = (usize, &Segment)> {
        let live_percent = if self.is_crowded() { 90 } else { 70 };
        self.segments.iter().filter(move |&(id, segment)| {
            let is_available = !self.is_resting && !segment.is_damaged && Some(id) != self.newest;
            is_available && segment.live_percent() < live_percent
        })
    }

    /// Chooses victims, if compaction is due. Returns whether there are any.
    pub fn start_compaction(&mut self) -> bool {
        let live_bytes = self.totals.live_bytes;
        let is_due = self.is_crowded() || self.garbage_bytes() > live_bytes / 3 + NEGLIGIBLE_BYTES;
        if !is_due || self.write_failure.is_some() {
            return false;
        }
        self.delete_empty_segments();
        let mut candidates = Vec::from_iter(self.candidates().map(|(id, _)| id));
        candidates.sort_by_key(|&id| self.segments[id].live_percent());
        // No victim is freed before the pass ends, so all the copies need room at once.
        let free_bytes = self.limits.max_bytes.saturating_sub(self.totals.file_bytes);
        let budget = (live_bytes / 4).min(free_bytes / 2);
        let mut copied_bytes = 0;
        for id in candidates {
            let segment = &mut self.segments[id];
            copied_bytes += segment.live_bytes;
            if self.victims > 0 && copied_bytes > budget {
                break;
            }
            segment.is_victim = true;
            self.victims += 1;
        }
        self.is_compacting()
    }

    #[inline]
    pub fn is_in_victim(&self, locator: Locator) -> bool {
        self.segments[locator.segment()].is_victim
    }

    pub fn is_compacting(&self) -> bool {
        self.victims > 0
    }

    /// Ends a compaction. A victim may still have records, of keys that moved behind the pass.
    pub fn finish_compaction(&mut self) {
        let mut survivors = 0;
        for (_, segment) in &mut self.segments {
            survivors += usize::from(segment.is_victim && segment.live_bytes > 0);
            segment.is_victim = false;
        }
        self.is_resting = survivors == self.victims;
        self.victims = 0;
        self.delete_empty_segments();
    }

    pub(super) fn delete_empty_segments(&mut self) {
        if self.totals.live_bytes == 0 {
            self.close_newest();
        }
        self.segments.retain(|id, segment| {
            if segment.live_bytes > 0 || segment.jobs > 0 || Some(id) == self.newest {
                return true;
            }
            self.totals.file_bytes -= segment.len;
            self.totals.unwritten_bytes -= segment.unwritten_bytes();
            // The segment's number will be used again.
            self.fetches.retain(|locator, _| locator.segment() != id);
            let file = Arc::clone(&segment.file);
            self.helpers.tidy(move || file.remove());
            false
        });
        self.check_recovery();
    }
}
