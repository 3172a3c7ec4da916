//! When to have the heap's pages merged: once many are new, and few more are coming.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{mem, thread};

use crate::config::Config;
use crate::os::memory::{self, cells, huge};
use crate::os::process::page_faults;
use crate::os::worker::Worker;

/// Of small keys and members. The TLB covers fewer well enough, and big values are read in order.
const MIN_SMALL_BYTES: usize = 24 << 20;
/// A sweep looks at the whole heap, so it waits for one new page of 4 KB for each so many bytes.
const BYTES_PER_FAULT: usize = 32 * 4096;
/// With more in this time, the heap is still growing, if only in bursts.
const QUIET_FAULTS: u64 = 256;
const QUIET_TIME: Duration = Duration::from_secs(1);
/// A merge holds up whoever touches that span, so the helper rests this many times as long.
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

    /// Small pages come by faults, whether the heap grows or a write after a fork splits a huge one.
    pub fn cron(&mut self, config: &Config) {
        let is_wanted = config.memory.huge_pages && cells::slab_bytes() >= MIN_SMALL_BYTES;
        self.sweep.take_if(|sweep| sweep.is_over());
        if !is_wanted {
            return self.sweep.iter().for_each(Sweep::call_off);
        }
        if self.looked_at.elapsed() < QUIET_TIME {
            return;
        }
        self.looked_at = Instant::now();
        let faults = page_faults();
        let used = memory::used_bytes().unwrap_or(0);
        let is_quiet = faults - mem::replace(&mut self.faults_at_look, faults) <= QUIET_FAULTS;
        let is_due = faults - self.faults_at_sweep >= (used / BYTES_PER_FAULT) as u64;
        if is_quiet && is_due && self.sweep.is_none() {
            self.sweep = Some(Sweep::start());
            self.faults_at_sweep = faults;
        }
    }
}

/// Its thread lasts no longer than it does, since a second thread makes every call on a socket dearer.
struct Sweep {
    goes_on: Arc<AtomicBool>,
    _helper: Worker,
}

impl Sweep {
    fn start() -> Self {
        let goes_on = Arc::new(AtomicBool::new(true));
        let mut helper = Worker::new("reddle-pages");
        let shared = Arc::clone(&goes_on);
        // Small pages serve as well, if not as fast.
        helper.run(move || _ = merge_all(&shared));
        Self {
            goes_on,
            _helper: helper,
        }
    }

    fn call_off(&self) {
        self.goes_on.store(false, Relaxed);
    }

    fn is_over(&self) -> bool {
        Arc::strong_count(&self.goes_on) == 1
    }
}

impl Drop for Sweep {
    fn drop(&mut self) {
        self.call_off();
    }
}

fn merge_all(goes_on: &AtomicBool) -> io::Result<()> {
    let offered = huge::is_offered().then(huge::full_spans).transpose()?;
    for span in offered
        .into_iter()
        .flatten()
        .take_while(|_| goes_on.load(Relaxed))
    {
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
