//! Decides when to merge the heap's 4 KB pages into huge pages, which cuts TLB misses on a large
//! dataset.
//!
//! A sweep over the heap runs on a helper thread once many new small pages have appeared and the
//! heap has stopped growing. Both are judged from the count of page faults.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use crate::config::Config;
use crate::os::memory::{self, cells, huge};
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

pub struct HugePages {
    sweep: Option<Sweep>,
    looked_at: Instant,
    faults_at_look: u64,
    faults_at_sweep: u64,
}

impl HugePages {
    pub fn new() -> Self {
        Self {
            sweep: None,
            looked_at: Instant::now(),
            faults_at_look: 0,
            faults_at_sweep: 0,
        }
    }

    /// Starts or cancels a sweep. Page faults count the new small pages, whether the heap grew or a
    /// write after a fork split a huge page.
    pub fn cron(&mut self, config: &Config) {
        let is_wanted = config.memory.huge_pages && cells::slab_bytes() >= MIN_SMALL_BYTES;
        self.sweep.take_if(|sweep| sweep.is_over());
        if !is_wanted {
            if let Some(sweep) = &self.sweep {
                sweep.cancel();
            }
            return;
        }
        if self.looked_at.elapsed() < QUIET_TIME {
            return;
        }
        self.looked_at = Instant::now();
        let faults = page_faults();
        let used = memory::used_bytes().unwrap_or(0);
        let is_quiet = faults - self.faults_at_look <= QUIET_FAULTS;
        self.faults_at_look = faults;
        let is_due = faults - self.faults_at_sweep >= (used / BYTES_PER_FAULT) as u64;
        if is_quiet && is_due && self.sweep.is_none() {
            self.sweep = Some(Sweep::start());
            self.faults_at_sweep = faults;
        }
    }
}

/// One pass over the heap. Its thread ends with it, because system calls on sockets cost more in a
/// process that has a second thread.
struct Sweep {
    keeps_running: Arc<AtomicBool>,
    _helper: Worker,
}

impl Sweep {
    fn start() -> Self {
        let keeps_running = Arc::new(AtomicBool::new(true));
        let mut helper = Worker::new("reddle-pages");
        let shared = Arc::clone(&keeps_running);
        // A failure is ignored, since small pages work too.
        helper.run(move || _ = merge_all(&shared));
        Self {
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

fn merge_all(keeps_running: &AtomicBool) -> io::Result<()> {
    if !huge::is_offered() {
        return Ok(());
    }
    for span in huge::full_spans()? {
        if !keeps_running.load(Relaxed) {
            break;
        }
        let started = Instant::now();
        match span.merge() {
            // The kernel is too old, or has no huge page to give.
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::InvalidInput | ErrorKind::OutOfMemory
                ) =>
            {
                return Err(error);
            }
            _ => thread::sleep(started.elapsed() * REST),
        }
    }
    Ok(())
}
