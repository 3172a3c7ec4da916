//! When to have the heap's pages merged: once many are new, and few more are coming.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;
use std::{mem, thread};

use crate::config::Config;
use crate::os::memory::{self, cells, huge};
use crate::os::process::page_faults;
use crate::os::worker::Worker;

/// Of small keys and members. The TLB covers fewer well enough, and big values are read in order.
const MIN_SMALL_BYTES: usize = 24 << 20;
/// A sweep looks at the whole heap, so it waits for one new page of 4 KB for each so many bytes.
const BYTES_PER_FAULT: usize = 32 * 4096;
/// With more in one tick of the cron, the heap is still growing.
const QUIET_FAULTS: u64 = 256;
/// A merge holds up whoever touches that span, so the helper rests this many times as long.
const REST: u32 = 4;

pub struct HugePages {
    helper: Worker,
    /// Clearing it calls the sweep off.
    is_sweeping: Arc<AtomicBool>,
    faults_at_tick: u64,
    faults_at_sweep: u64,
}

impl HugePages {
    pub fn new() -> Self {
        let helper = Worker::new("reddle-pages");
        Self { helper, is_sweeping: Arc::default(), faults_at_tick: 0, faults_at_sweep: 0 }
    }

    /// Small pages come by faults, whether the heap grows or a write after a fork splits a huge one.
    pub fn cron(&mut self, config: &Config) {
        let used = memory::used_bytes().unwrap_or(0);
        if !config.memory.huge_pages || cells::slab_bytes() < MIN_SMALL_BYTES {
            return self.is_sweeping.store(false, Relaxed);
        }
        let faults = page_faults();
        let is_quiet = faults - mem::replace(&mut self.faults_at_tick, faults) <= QUIET_FAULTS;
        let is_due = faults - self.faults_at_sweep >= (used / BYTES_PER_FAULT) as u64;
        if is_quiet && is_due && !self.is_sweeping.swap(true, Relaxed) {
            self.faults_at_sweep = faults;
            let is_sweeping = Arc::clone(&self.is_sweeping);
            self.helper.run(move || {
                // Small pages serve as well, if not as fast.
                _ = sweep(&is_sweeping);
                is_sweeping.store(false, Relaxed);
            });
        }
    }
}

fn sweep(goes_on: &AtomicBool) -> io::Result<()> {
    let offered = huge::is_offered().then(huge::full_spans).transpose()?;
    for span in offered.into_iter().flatten().take_while(|_| goes_on.load(Relaxed)) {
        let started = Instant::now();
        match span.merge() {
            // The kernel is too old, or has no huge page to give.
            Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::OutOfMemory) => {
                return Err(error);
            }
            _ => thread::sleep(started.elapsed() * REST),
        }
    }
    Ok(())
}

impl Drop for HugePages {
    fn drop(&mut self) {
        self.is_sweeping.store(false, Relaxed);
    }
}
