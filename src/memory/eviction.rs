//! `maxmemory`: when to evict keys, and for how long at a time. The keyspace chooses which.

use std::time::{Duration, Instant};

use super::{Holders, Memory};
use crate::clients::Clients;
use crate::clock::Clock;
use crate::config::Config;
use crate::monitoring::{LatencyMonitor, Stats};
use crate::os::memory;
use crate::persistence::Persistence;
use crate::replication::Replication;
use crate::store::Store;

/// What eviction is lent.
pub struct Eviction<'a> {
    pub memory: &'a mut Memory,
    pub store: &'a mut Store,
    pub clients: &'a mut Clients,
    pub stats: &'a mut Stats,
    pub latency: &'a mut LatencyMonitor,
    pub replication: &'a Replication,
    pub persistence: &'a Persistence,
    pub config: &'a Config,
    pub clock: &'a Clock,
}

impl Eviction<'_> {
    /// Evicts for at most one slice of time, unless the data `must_stand_still`.
    ///
    /// Returns whether the data may grow. It may unless memory is over the limit and nothing is left
    /// to evict, so a write is not refused just because eviction has yet to catch up.
    #[inline]
    pub fn make_room(&mut self, must_stand_still: bool) -> bool {
        let excess = self.excess_bytes();
        self.memory.is_eviction_behind = false;
        self.memory.is_full = false;
        if excess == 0 || must_stand_still {
            self.stats.over_limit.set(excess > 0);
            return true;
        }
        let started = self.latency.start();
        // An import must leave an exact copy, so it is refused room rather than given other keys'.
        let is_importing = self.config.replication.import_mode && !self.replication.is_replica();
        let has_room = !is_importing && self.evict(excess);
        self.latency.finish("eviction-cycle", started, self.clock);
        self.memory.is_full = !has_room;
        let is_still_over = !has_room || self.memory.is_eviction_behind;
        self.stats.over_limit.set(is_still_over);
        has_room
    }

    #[inline]
    fn excess_bytes(&self) -> usize {
        let limit = self.config.memory.maxmemory;
        let is_left_to_master =
            self.replication.is_replica() && self.config.replication.replica_ignore_maxmemory;
        if limit == 0 || is_left_to_master {
            return 0;
        }
        let Some(used) = memory::used_bytes() else {
            // An embedded server's allocator may keep no count.
            return self.store.keyspace.estimated_bytes().saturating_sub(limit);
        };
        // A client that has flushed was promised that room, and no estimate says how much it is.
        if used <= limit || self.memory.flushes.are_being_freed() {
            return 0;
        }
        let holders = Holders {
            store: self.store,
            clients: self.clients,
            replication: self.replication,
            persistence: self.persistence,
            config: self.config,
        };
        let being_freed = self.store.keyspace.reclaimer().pending_bytes();
        used.saturating_sub(limit + holders.buffers().not_counted + being_freed)
    }

    /// Progress is measured by the keys' own sizes, so that what eviction itself allocates, for
    /// notifications and invalidations, does not prolong it.
    fn evict(&mut self, mut excess: usize) -> bool {
        const KEYS_PER_CLOCK_READING: u32 = 16;
        let settings = &self.config.memory;
        let mut started = None;
        let mut evicted = 0;
        while excess > 0 {
            if evicted > 0 && evicted % KEYS_PER_CLOCK_READING == 0 {
                let elapsed = started.get_or_insert_with(Instant::now).elapsed();
                if elapsed >= time_slice(settings.maxmemory_eviction_tenacity) {
                    self.memory.is_eviction_behind = true;
                    break;
                }
            }
            let keyspace = &mut self.store.keyspace;
            let Some(freed) = self.memory.evictor.evict(keyspace, settings) else {
                return self.excess_bytes() == 0;
            };
            self.memory.defrag.note_eviction();
            self.store.publish_background_changes(self.clients);
            excess = excess.saturating_sub(freed);
            // An index's share of a key is no part of the key's own size.
            if self.store.keyspace.catch_up(self.config) {
                excess = excess.min(self.excess_bytes());
            }
            evicted += 1;
        }
        true
    }
}

/// How long eviction may keep clients waiting: 50 µs for each step of tenacity up to 10, and then 15%
/// more for each further step.
fn time_slice(tenacity: u32) -> Duration {
    match tenacity {
        ..=10 => Duration::from_micros(50) * tenacity,
        100.. => Duration::MAX,
        _ => Duration::from_micros(500).mul_f64(1.15f64.powi(tenacity as i32 - 10)),
    }
}
