//! Keeping the server's memory within its limits, and giving back what it does not need.

mod clients;
mod defrag;
mod eviction;
mod flushes;
mod report;

pub use self::clients::ClientLimit;
use self::defrag::Defrag;
pub use self::eviction::Eviction;
use self::flushes::Flushes;
pub use self::report::{Breakdown, Holders};
use crate::config::Memory as Settings;
use crate::keyspace::Evictor;
use crate::os::memory;
use crate::os::worker::Worker;

pub struct Memory {
    evictor: Evictor,
    /// Eviction ran out of time, and has more to do.
    is_eviction_behind: bool,
    /// Memory is over `maxmemory`, and more values are yet to go to the tier.
    is_spilling_behind: bool,
    /// At the last attempt to make room, memory was over `maxmemory` and nothing could be evicted.
    is_full: bool,
    pub defrag: Defrag,
    pub flushes: Flushes,
    /// The sum of every client's `counted_bytes`, while `maxmemory-clients` is set.
    client_bytes: usize,
    startup_bytes: usize,
    purger: Worker,
}

impl Default for Memory {
    fn default() -> Self {
        Self {
            evictor: Evictor::default(),
            is_eviction_behind: false,
            is_spilling_behind: false,
            is_full: false,
            defrag: Defrag::default(),
            flushes: Flushes::default(),
            client_bytes: 0,
            startup_bytes: 0,
            purger: Worker::new("purger"),
        }
    }
}

impl Memory {
    #[inline]
    pub fn is_full(&self) -> bool {
        self.is_full
    }

    #[inline]
    pub fn is_eviction_behind(&self) -> bool {
        self.is_eviction_behind
    }

    pub fn is_spilling_behind(&self) -> bool {
        self.is_spilling_behind
    }

    /// Called just before the data is loaded, so that INFO can tell the data from the rest.
    pub fn note_startup(&mut self) {
        self.startup_bytes = memory::used_bytes().unwrap_or(0);
    }

    /// Gives unused pages back to the system: those that have been idle for some seconds, or all of
    /// them if they take the process past `maxmemory`.
    pub fn release_pages(&mut self, settings: &Settings) {
        const SPARE_BYTES: usize = 1 << 20;
        const CELLS_PER_CRON: usize = 2000;
        memory::cells::collect(CELLS_PER_CRON);
        let Some(usage) = memory::allocator_usage() else {
            return;
        };
        if usage.unused_bytes <= SPARE_BYTES {
            return;
        }
        let is_urgent = settings.maxmemory != 0 && usage.resident_bytes > settings.maxmemory;
        let release = if is_urgent {
            memory::release_unused_pages
        } else {
            memory::release_idle_pages
        };
        if settings.jemalloc_bg_thread {
            self.purger.run(release);
        } else {
            release();
        }
    }
}
