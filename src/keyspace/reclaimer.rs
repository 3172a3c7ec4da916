//! Frees what leaves the keyspace, on a helper thread where that is allowed and worth the trip.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::Entry;
use crate::config::Config;
use crate::os::worker::Worker;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Freeing {
    Now,
    Background,
}

impl Freeing {
    /// A value of fewer allocations is freed faster than it is handed over.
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

pub struct Reclaimer {
    worker: Worker,
    counts: Arc<Counts>,
    pub(super) expired: Freeing,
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

    #[inline]
    pub(super) fn discard_entry(&mut self, entry: Entry, freeing: Freeing) {
        if freeing == Freeing::Background && entry.allocations() > Freeing::BACKGROUND_ALLOCATIONS {
            let bytes = entry.memory_bytes(Entry::USUAL_SAMPLES);
            self.discard(entry, 1, bytes, freeing);
        }
    }

    /// `objects` is what it counts as in the statistics.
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
        // What a job frees is counted when it ends, and until then it must stay pending.
        self.worker.run(move || {
            counts.pending_bytes.fetch_sub(bytes, Relaxed);
            counts.freed.fetch_add(objects, Relaxed);
            counts.pending.fetch_sub(objects, Relaxed);
        });
    }

    /// Calls `done` on the helper thread, once all that it was given so far is free.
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
