//! Where the memory is, for INFO and MEMORY STATS.

use crate::engine::Engine;
use crate::engine::session::Session;
use crate::os::memory::{self, AllocatorUsage};

/// In bytes.
pub struct Breakdown {
    pub used: usize,
    pub peak: usize,
    pub startup: usize,
    pub clients: usize,
    pub log_buffer: usize,
    /// The backlog up to its size, and all else that is held for replicas.
    pub backlog: usize,
    pub replicas: usize,
    /// The databases' tables and their indexes of deadlines.
    pub tables: usize,
    pub allocator: AllocatorUsage,
    pub resident: Option<usize>,
}

impl Breakdown {
    /// `None` if the allocator is not the one that counts.
    pub fn of(engine: &Engine, running: &Session) -> Option<Self> {
        let used = memory::used_bytes()?;
        Some(Self {
            used,
            peak: engine.stats.peak_memory_bytes.max(used),
            startup: engine.memory.startup_bytes,
            clients: engine.client_bytes(running),
            backlog: engine.backlog_bytes(),
            replicas: engine.replica_buffer_bytes(),
            log_buffer: engine.log_buffer_bytes(),
            tables: engine
                .keyspace
                .summaries()
                .filter(|db| db.keys > 0)
                .map(|db| db.table_bytes + db.deadline_bytes)
                .sum(),
            allocator: memory::allocator_usage()?,
            resident: memory::resident_bytes(),
        })
    }

    pub fn overhead(&self) -> usize {
        self.startup + self.clients + self.log_buffer + self.backlog + self.replicas + self.tables
    }

    pub fn dataset(&self) -> usize {
        self.used.saturating_sub(self.overhead())
    }

    pub fn dataset_percent(&self) -> f64 {
        100.0 * self.dataset() as f64 / self.used.saturating_sub(self.startup).max(1) as f64
    }

    pub fn peak_percent(&self) -> f64 {
        100.0 * self.used as f64 / self.peak as f64
    }

    /// Each layer's size against the one below, as a ratio and a difference: the pages in use against what is
    /// allocated, the allocator's against those, the process against the allocator, and the process against the data.
    pub fn gaps(&self) -> [Option<(f64, i64)>; 4] {
        let AllocatorUsage {
            allocated_bytes,
            active_bytes,
            resident_bytes,
            ..
        } = self.allocator;
        [
            (Some(active_bytes), allocated_bytes),
            (Some(resident_bytes), active_bytes),
            (self.resident, resident_bytes),
            (self.resident, self.used),
        ]
        .map(|(outer, inner)| {
            outer.map(|outer| (outer as f64 / inner as f64, outer as i64 - inner as i64))
        })
    }
}
