//! The tier: records of bytes in a folder of append-only files, for the values that memory cannot hold.
//!
//! It knows nothing of keys. The keyspace appends a record and keeps the [`Locator`] that it gets. It
//! [retains](Tier::retain) the record for as long as a key refers to it, so the tier knows exactly how
//! much of each *segment* file is live. A segment with nothing live is deleted. One with little is made
//! a *victim*, whose records the keyspace then [copies](Tier::copy) to the newest segment.
//!
//! A record never changes, and stays in memory until its write has succeeded. So it can be read at any
//! moment, by a forked child too, and a failed write loses nothing.
//!
//! | File | Job |
//! |---|---|
//! | `folder` | The lock, and the names of the files |
//! | `segment` | One file, and its bytes that are not written yet |
//! | `record` | Compression and checksums |
//! | `helpers` | The threads that wait for the disk |
//! | `reading`, `writing` | The two ways that a record takes |
//! | `space` | How full the tier is, and which segments to compact |

mod folder;
mod helpers;
mod reading;
mod record;
mod segment;
mod space;
mod writing;

use std::cell::Cell;
use std::io;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use slab::Slab;

use self::folder::Folder;
pub use self::folder::OpenError;
pub use self::helpers::Waker;
use self::helpers::{Done, Helpers};
pub use self::reading::ReadError;
use self::reading::{Fetch, Read};
use self::record::Packer;
use self::segment::Segment;
use self::space::Limits;
pub use self::space::{Holdings, Room};
use crate::config::Config;
use crate::os::disk::Disk;

/// Where a record lies. Locators sort in the order of the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Locator {
    segment: u16,
    offset: u32,
    len: u32,
}

impl Locator {
    pub const BYTES: usize = 10;

    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let [a, b] = self.segment.to_ne_bytes();
        let [c, d, e, f] = self.offset.to_ne_bytes();
        let [g, h, i, j] = self.len.to_ne_bytes();
        [a, b, c, d, e, f, g, h, i, j]
    }

    #[inline]
    pub fn from_bytes([a, b, c, d, e, f, g, h, i, j]: [u8; Self::BYTES]) -> Self {
        Self {
            segment: u16::from_ne_bytes([a, b]),
            offset: u32::from_ne_bytes([c, d, e, f]),
            len: u32::from_ne_bytes([g, h, i, j]),
        }
    }

    #[inline]
    fn segment(self) -> usize {
        self.segment.into()
    }

    fn len(self) -> usize {
        self.len as usize
    }
}

/// The tier's counters in INFO.
#[derive(Clone, Copy, Default)]
pub struct Stats {
    pub appended_records: u64,
    /// The bytes of those records, as they are stored.
    pub appended_bytes: u64,
    /// The bytes that compaction has written a second time.
    pub copied_bytes: u64,
    pub reads: u64,
    /// The time from asking for each record until the loop had it.
    pub read_time: Duration,
    /// The reads for which the loop itself waited on the disk.
    pub reads_in_place: u64,
    pub read_errors: u64,
    pub write_errors: u64,
}

/// How much the tier holds.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub records: usize,
    /// The bytes of the records that keys refer to.
    pub live_bytes: usize,
    /// The bytes of all the segments.
    pub file_bytes: usize,
    /// The part of those that is still in memory.
    pub unwritten_bytes: usize,
}

pub struct Tier {
    segments: Slab<Segment>,
    /// The segment that takes new records.
    newest: Option<usize>,
    packer: Packer,
    /// The records that have been asked for ahead of their use.
    fetches: HashMap<Locator, Fetch>,
    /// The fetches that the kernel has started, and that no thread waits for yet.
    started_reads: Vec<Read>,
    /// Why a write failed, until every write that failed has been made good.
    write_failure: Option<io::Error>,
    /// How many victims the compaction that is under way began with, or zero.
    victims: usize,
    /// The last compaction emptied no victim, so none starts before the next cron.
    is_resting: bool,
    limits: Limits,
    totals: Totals,
    stats: Cell<Stats>,
    /// Declared ahead of the folder, so that the threads have stopped before it is emptied.
    helpers: Helpers,
    folder: Arc<Folder>,
}

impl Tier {
    /// Takes the folder that `tier-dir` names, if it names one, and removes what an earlier run left.
    pub fn open(config: &Config, disk: Arc<dyn Disk>) -> Result<Option<Self>, OpenError> {
        let Some(path) = &config.tier.tier_dir else {
            return Ok(None);
        };
        let folder = Folder::open(config.general.dir.join(path), disk)?;
        Ok(Some(Self {
            segments: Slab::new(),
            newest: None,
            packer: Packer::default(),
            fetches: HashMap::default(),
            started_reads: Vec::new(),
            write_failure: None,
            victims: 0,
            is_resting: false,
            limits: Limits::new(config, &folder),
            totals: Totals::default(),
            stats: Cell::default(),
            helpers: Helpers::default(),
            folder: Arc::new(folder),
        }))
    }

    pub fn configure(&mut self, config: &Config) {
        self.limits = Limits::new(config, &self.folder);
    }

    /// Has the helper threads call what `make` gives, whenever there is something to [collect](Self::collect).
    pub fn wake_with(&mut self, make: impl FnOnce() -> Option<Waker>) {
        if self.helpers.waker.is_none() {
            self.helpers.waker = make();
        }
    }

    /// Takes in the reads and writes that have finished.
    pub fn collect(&mut self) {
        while let Some(done) = self.helpers.take_done() {
            self.take_in(done);
        }
    }

    /// Waits until a read or a write finishes, if any is under way.
    pub fn wait_for_disk(&mut self) {
        self.hand_over_reads();
        if let Some(done) = self.helpers.await_done() {
            self.take_in(done);
        }
        self.collect();
    }

    fn take_in(&mut self, done: Done) {
        match done {
            Done::Reads(reads) => {
                for (locator, outcome) in reads {
                    self.finish_read(locator, outcome);
                }
            }
            Done::Write(locator, outcome) => self.finish_write(locator, outcome),
        }
    }

    pub fn cron(&mut self) {
        self.is_resting = false;
        self.drop_unclaimed_fetches();
        self.delete_empty_segments();
        self.retry_writes();
        self.flush();
    }

    /// What a forked child must keep open in order to read records.
    pub fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        (self.segments.iter()).filter_map(|(_, segment)| segment.file.opened()?.descriptor())
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn stats(&self) -> Stats {
        self.stats.get()
    }

    pub fn reset_stats(&mut self) {
        self.stats.take();
    }

    fn count(&self, change: impl FnOnce(&mut Stats)) {
        let mut stats = self.stats.get();
        change(&mut stats);
        self.stats.set(stats);
    }
}
