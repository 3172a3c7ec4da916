//! Decides when to merge the heap's 4 KB pages into huge pages, which cuts TLB misses on a large
//! dataset.
//!
//! A sweep over the heap runs on a helper thread once many new small pages have appeared and the
//! heap has stopped growing. Both are judged from the count of page faults. Another sweep runs
//! once the process has shrunk, and splits the huge pages that have holes, so that those are freed.
//!
//! Merging is off by default, because no pacing makes it harmless. The kernel holds the process's
//! `mmap_lock` for writing while it copies a span, and the loop waits for that lock if it touches the
//! span, takes a page fault nearby or maps memory. If the helper loses its CPU meanwhile, or a
//! hypervisor has yet to provide the new page, the wait lasts for milliseconds.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use crate::config::Config;
use crate::os::memory::huge::{self, PageMap, Residency, Span};
use crate::os::memory::{self, cells};
use crate::os::process::page_faults;
use crate::os::worker::Worker;

/// Merging starts at this much memory in small keys and members. The TLB covers less well enough,
/// and big values gain little because they are read sequentially.
const MIN_SMALL_BYTES: usize = 24 << 20;
/// A sweep visits the whole heap, so the next waits for one page fault per this many bytes in use.
const BYTES_PER_FAULT: usize = 32 * 4096;
/// More page faults than this within `QUIET_TIME` mean that the heap is still growing.
const QUIET_FAULTS: u64 = 256;
const QUIET_TIME: Duration = Duration::from_secs(1);
/// A merge blocks any thread that touches its pages, so after each one the helper sleeps this many
/// times as long as it took.
const REST: u32 = 4;
/// Huge pages are checked for holes when RSS has fallen by one part in this many.
const SHRINKAGE: usize = 64;

/// The spans that have been merged, and not split since. A sweep holds the lock while it runs.
type Merged = Arc<Mutex<BTreeSet<Span>>>;

pub struct HugePages {
    sweep: Option<Sweep>,
    looked_at: Instant,
    faults_at_look: u64,
    faults_at_sweep: u64,
    merged: Merged,
    /// The highest RSS since the last sweep.
    peak_resident_bytes: usize,
}

impl HugePages {
    pub fn new() -> Self {
        Self {
            sweep: None,
            looked_at: Instant::now(),
            faults_at_look: 0,
            faults_at_sweep: 0,
            merged: Merged::default(),
            peak_resident_bytes: 0,
        }
    }

    /// Starts or cancels a sweep.
    pub fn cron(&mut self, config: &Config) {
        let is_wanted = config.memory.huge_pages && cells::slab_bytes() >= MIN_SMALL_BYTES;
        self.sweep.take_if(|sweep| sweep.is_over());
        if let Some(sweep) = &self.sweep {
            if sweep.merges && !is_wanted {
                sweep.cancel();
            }
            return;
        }
        let has_merged = self.merged.lock().is_ok_and(|spans| !spans.is_empty());
        if !(is_wanted || has_merged) || self.looked_at.elapsed() < QUIET_TIME {
            return;
        }
        self.looked_at = Instant::now();
        let resident = memory::resident_bytes().unwrap_or(0);
        self.peak_resident_bytes = self.peak_resident_bytes.max(resident);
        let has_shrunk = self.peak_resident_bytes - resident > resident / SHRINKAGE;
        let merges = is_wanted && self.take_due_merge();
        if merges || has_merged && has_shrunk {
            self.sweep = Some(Sweep::start(Arc::clone(&self.merged), merges));
            self.peak_resident_bytes = resident;
        }
    }

    /// Whether to merge now. Page faults count the new small pages, whether the heap grew or a write
    /// after a fork split a huge page.
    fn take_due_merge(&mut self) -> bool {
        let faults = page_faults();
        let used = memory::used_bytes().unwrap_or(0);
        let is_quiet = faults - self.faults_at_look <= QUIET_FAULTS;
        self.faults_at_look = faults;
        let is_due = is_quiet && faults - self.faults_at_sweep >= (used / BYTES_PER_FAULT) as u64;
        if is_due {
            self.faults_at_sweep = faults;
        }
        is_due
    }
}

/// One pass over the heap. Its thread ends with it, because system calls on sockets cost more in a
/// process that has a second thread.
struct Sweep {
    /// Whether the sweep goes on to merge, after it has split.
    merges: bool,
    keeps_running: Arc<AtomicBool>,
    _helper: Worker,
}

impl Sweep {
    fn start(merged: Merged, merges: bool) -> Self {
        let keeps_running = Arc::new(AtomicBool::new(true));
        let mut helper = Worker::new("reddle-pages");
        let shared = Arc::clone(&keeps_running);
        // A failure is ignored, since small pages work too.
        helper.run(move || {
            if let Ok(mut merged) = merged.lock() {
                _ = split_partial(&mut merged, &shared);
                if merges {
                    _ = merge_full(&mut merged, &shared);
                }
            }
        });
        Self {
            merges,
            keeps_running,
            _helper: helper,
        }
    }

    fn cancel(&self) {
        self.keeps_running.store(false, Relaxed);
    }

    fn is_over(&self) -> bool {
        Arc::strong_count(&self.keeps_running) == 1
    }
}

impl Drop for Sweep {
    fn drop(&mut self) {
        self.cancel();
    }
}

fn split_partial(merged: &mut BTreeSet<Span>, keeps_running: &AtomicBool) -> io::Result<()> {
    let pages = PageMap::open()?;
    merged.retain(|&span| {
        let is_split =
            keeps_running.load(Relaxed) && matches!(pages.residency(span), Ok(Residency::Partial));
        if is_split {
            _ = span.split();
        }
        !is_split
    });
    Ok(())
}

fn merge_full(merged: &mut BTreeSet<Span>, keeps_running: &AtomicBool) -> io::Result<()> {
    if !huge::is_offered() {
        return Ok(());
    }
    let pages = PageMap::open()?;
    for span in huge::spans()? {
        if !keeps_running.load(Relaxed) {
            break;
        }
        if pages.residency(span)? != Residency::Full {
            continue;
        }
        let started = Instant::now();
        match span.merge() {
            Ok(()) => _ = merged.insert(span),
            // The kernel is too old, or has no huge page to give.
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::InvalidInput | ErrorKind::OutOfMemory
                ) =>
            {
                return Err(error);
            }
            Err(_) => {}
        }
        thread::sleep(started.elapsed() * REST);
    }
    Ok(())
}
