//! Where the memory is, for INFO, MEMORY STATS and eviction.

use super::Memory;
use crate::clients::{Client, Clients, Role};
use crate::config::Config;
use crate::monitoring::Stats;
use crate::os::memory::{self, AllocatorUsage};
use crate::persistence::Persistence;
use crate::replication::Replication;
use crate::store::Store;

/// The parts of the server that hold memory of their own.
#[derive(Clone, Copy)]
pub struct Holders<'a> {
    pub store: &'a Store,
    pub clients: &'a Clients,
    pub replication: &'a Replication,
    pub persistence: &'a Persistence,
    pub config: &'a Config,
}

/// The bytes in the buffers of the AOF and of replication.
pub struct Buffers {
    pub aof: usize,
    /// The backlog up to its configured size.
    pub backlog: usize,
    /// All else that is held for replicas.
    pub replicas: usize,
    /// What does not count towards `maxmemory`: the buffers that eviction would only fill further
    /// with its deletions, and spare ones that will be freed by themselves.
    pub not_counted: usize,
}

impl Holders<'_> {
    pub fn buffers(self) -> Buffers {
        let settings = &self.config.replication;
        let journal = &self.store.journal;
        let appender = self.persistence.aof.appender();
        let aof = journal.aof.heap_bytes() + appender.map_or(0, |it| it.unwritten_len());
        let backlog = self.replication.backlog_bytes(settings);
        let replicas = (self.replication).replica_buffer_bytes(self.clients, settings);
        let not_counted = aof
            + journal.replicas.heap_bytes()
            + journal.export.as_ref().map_or(0, |it| it.unsent_bytes)
            + backlog.saturating_sub(settings.repl_backlog_size)
            + replicas
            + self.clients.buffers.bytes();
        Buffers {
            aof,
            backlog,
            replicas,
            not_counted,
        }
    }

    /// The memory of all clients but replicas. `running` is the one that is checked out.
    pub fn client_bytes(self, running: &Client) -> usize {
        let all = self.clients.iter().chain([running]);
        all.filter(|client| client.role != Role::Replica)
            .map(|client| client.memory_bytes(self.store))
            .sum()
    }

    /// The long values that wait to be sent to those clients from where they are stored, and how much
    /// of that only the replies still hold.
    pub fn shared_reply_bytes(self, running: &Client) -> (usize, usize) {
        let mut shared = 0;
        let mut unshared = 0;
        for client in self.clients.iter().chain([running]) {
            if client.role != Role::Replica {
                let (all, alone) = client.reply.shared_bytes();
                shared += all;
                unshared += alone;
            }
        }
        (shared, unshared)
    }
}

/// All the figures are in bytes.
pub struct Breakdown {
    pub used: usize,
    pub peak: usize,
    pub startup: usize,
    pub clients: usize,
    pub buffers: Buffers,
    /// The databases' hash tables and their indexes of deadlines.
    pub tables: usize,
    pub allocator: AllocatorUsage,
    pub resident: Option<usize>,
}

impl Breakdown {
    /// Gives `None` in a program whose allocator keeps no count.
    pub fn of(holders: Holders, state: &Memory, stats: &Stats, running: &Client) -> Option<Self> {
        let used = memory::used_bytes()?;
        let databases = holders.store.keyspace.summaries().filter(|db| db.keys > 0);
        Some(Self {
            used,
            peak: stats.peak_memory_bytes.max(used),
            startup: state.startup_bytes,
            clients: holders.client_bytes(running),
            buffers: holders.buffers(),
            tables: databases.map(|db| db.table_bytes + db.deadline_bytes).sum(),
            allocator: memory::allocator_usage()?,
            resident: memory::resident_bytes(),
        })
    }

    pub fn overhead(&self) -> usize {
        let buffers = self.buffers.aof + self.buffers.backlog + self.buffers.replicas;
        self.startup + self.clients + buffers + self.tables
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

    /// Redis's four measures of fragmentation, each as a ratio and as a difference in bytes.
    ///
    /// They compare the allocator's active pages with what is allocated, its resident pages with the
    /// active ones, the process's resident size with the allocator's, and that with the used memory.
    pub fn gaps(&self) -> [Option<(f64, i64)>; 4] {
        let gap =
            |outer: usize, inner: usize| (outer as f64 / inner as f64, outer as i64 - inner as i64);
        let allocator = &self.allocator;
        [
            Some(gap(allocator.active_bytes, allocator.allocated_bytes)),
            Some(gap(allocator.resident_bytes, allocator.active_bytes)),
            (self.resident).map(|resident| gap(resident, allocator.resident_bytes)),
            (self.resident).map(|resident| gap(resident, self.used)),
        ]
    }
}
