//! Lazy freeing: large values and whole databases can be dropped on a helper thread.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::Entry;
use crate::config::Config;
use crate::os::worker::Worker;

/// Whether a value must be freed at once, or may be freed on the helper thread.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Freeing {
    Now,
    Background,
}

impl Freeing {
    /// A value with no more allocations than this is freed faster than it is handed to the thread.
    pub const BACKGROUND_ALLOCATIONS: usize = 64;

    pub fn background_if(lazy: bool) -> Self {
        if lazy { Self::Background } else { Self::Now }
    }
}

#[derive(Default)]
struct Counts {
    pending: AtomicUsize,
    pending_bytes: AtomicUsize,
    freed: AtomicUsize,
}

/// Owns the helper thread, and counts the work that it has been given.
pub struct Reclaimer {
    worker: Worker,
    counts: Arc<Counts>,
    /// How expired values are freed: `lazyfree-lazy-expire`.
    pub(super) expired: Freeing,
    /// How values that a command replaces or deletes in passing are freed:
    /// `lazyfree-lazy-server-del`.
    pub(super) replaced: Freeing,
}

impl Reclaimer {
    pub(super) fn new(config: &Config) -> Self {
        let worker = Worker::new("reclaimer");
        let counts = Arc::default();
        let mut reclaimer = Self {
            worker,
            counts,
            expired: Freeing::Now,
            replaced: Freeing::Now,
        };
        reclaimer.configure(config);
        reclaimer
    }

    pub(super) fn configure(&mut self, config: &Config) {
        self.expired = Freeing::background_if(config.memory.lazyfree_lazy_expire);
        self.replaced = Freeing::background_if(config.memory.lazyfree_lazy_server_del);
    }

    /// Drops `entry`, on the helper thread if `freeing` allows that and the value is large enough.
    #[inline]
    pub(super) fn discard_entry(&mut self, entry: Entry, freeing: Freeing) {
        if freeing == Freeing::Background && entry.allocations() > Freeing::BACKGROUND_ALLOCATIONS {
            let bytes = entry.memory_bytes(Entry::USUAL_SAMPLES);
            self.discard(entry, 1, bytes, freeing);
        }
    }

    /// Drops `garbage` as `freeing` says. In the background, it counts as `objects` keys and
    /// `bytes` bytes in the statistics.
    pub fn discard(
        &mut self,
        garbage: impl Send + 'static,
        objects: usize,
        bytes: usize,
        freeing: Freeing,
    ) {
        if freeing == Freeing::Now {
            return;
        }
        let counts = Arc::clone(&self.counts);
        counts.pending.fetch_add(objects, Relaxed);
        counts.pending_bytes.fetch_add(bytes, Relaxed);
        self.worker.run(move || drop(garbage));
        // The memory that a job frees is accounted for only when the job ends. A second job
        // therefore updates the counts, so that the bytes stay pending until then.
        self.worker.run(move || {
            counts.pending_bytes.fetch_sub(bytes, Relaxed);
            counts.freed.fetch_add(objects, Relaxed);
            counts.pending.fetch_sub(objects, Relaxed);
        });
    }

    /// Calls `done` on the helper thread, once everything discarded so far has been freed.
    pub fn when_free(&mut self, done: impl FnOnce() + Send + 'static) {
        self.worker.run(done);
    }

    pub fn pending_keys(&self) -> usize {
        self.counts.pending.load(Relaxed)
    }

    /// An estimate of the memory that is about to be free.
    pub fn pending_bytes(&self) -> usize {
        self.counts.pending_bytes.load(Relaxed)
    }

    pub fn freed_keys(&self) -> usize {
        self.counts.freed.load(Relaxed)
    }

    pub(super) fn reset_stats(&mut self) {
        self.counts.freed.store(0, Relaxed);
    }
}
