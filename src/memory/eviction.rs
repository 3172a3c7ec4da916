//! `maxmemory`: when to spill values or evict keys, and for how long at a time. The keyspace chooses
//! which.

use std::time::{Duration, Instant};

use super::{Holders, Memory};
use crate::clients::Clients;
use crate::clock::Clock;
use crate::config::Config;
use crate::keyspace::Spilled;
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
    /// Spills values for at most one slice of time. If there is no tier, or it cannot help, evicts
    /// keys instead, unless the data `must_stand_still`.
    ///
    /// Returns whether the data may grow. It may unless memory is over the limit and nothing is left
    /// to evict, so a write is not refused just because eviction has yet to catch up.
    #[inline]
    pub fn make_room(&mut self, must_stand_still: bool) -> bool {
        self.memory.is_eviction_behind = false;
        self.memory.is_full = false;
        if self.store.keyspace.tier().is_some() && self.spill() {
            self.stats.over_limit.set(self.memory.is_spilling_behind);
            return true;
        }
        let excess = self.excess_bytes();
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

    /// Returns whether the tier is keeping memory within its limit, or soon will.
    #[inline(never)]
    fn spill(&mut self) -> bool {
        let settings = &self.config.memory;
        let spilled = match self.unspilled_bytes() {
            0 => Spilled::Enough,
            bytes => {
                let slice = time_slice(settings.maxmemory_eviction_tenacity);
                self.store.keyspace.spill(bytes, slice)
            }
        };
        self.memory.is_eviction_behind = spilled == Spilled::OutOfTime;
        self.memory.is_spilling_behind = matches!(spilled, Spilled::OutOfTime | Spilled::Stalled);
        spilled != Spilled::Stopped
    }

    /// Spills in step with a master's stream or an AOF, which cannot be held back as a client can.
    /// The work is bounded by the request's size, so a lowered limit is still reached in slices.
    pub fn spill_for_replay(&mut self, request_bytes: usize) {
        const LEAST_BYTES: usize = 32 << 10;
        if let bytes @ 1.. = self.unspilled_bytes() {
            let bytes = bytes.clamp(LEAST_BYTES, LEAST_BYTES + 4 * request_bytes);
            self.store.keyspace.spill_in_place(bytes, None);
        }
    }

    /// What is still to be spilled. A replica spills even if it leaves eviction to its master.
    fn unspilled_bytes(&mut self) -> usize {
        let limit = self.config.memory.maxmemory;
        let used = if limit == 0 { 0 } else { self.counted_bytes() };
        if used <= limit {
            self.store.keyspace.note_spare_memory(limit - used);
        }
        used.saturating_sub(limit)
    }

    /// What is still to be evicted.
    #[inline]
    fn excess_bytes(&self) -> usize {
        let limit = self.config.memory.maxmemory;
        let is_left_to_master =
            self.replication.is_replica() && self.config.replication.replica_ignore_maxmemory;
        if limit == 0 || is_left_to_master {
            return 0;
        }
        self.counted_bytes().saturating_sub(limit)
    }

    /// The memory that counts against `maxmemory`. Within the limit, this may count too much.
    #[inline]
    fn counted_bytes(&self) -> usize {
        let limit = self.config.memory.maxmemory;
        let Some(used) = memory::used_bytes() else {
            // An embedded server's allocator may keep no count.
            return self.store.keyspace.estimated_bytes();
        };
        // A client that has flushed was promised that room, and no estimate says how much it is.
        if used <= limit || self.memory.flushes.are_being_freed() {
            return used.min(limit);
        }
        let holders = Holders {
            store: self.store,
            clients: self.clients,
            replication: self.replication,
            persistence: self.persistence,
            config: self.config,
        };
        let being_freed = self.store.keyspace.reclaimer().pending_bytes();
        used.saturating_sub(holders.buffers().not_counted + being_freed)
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
            // A cold key frees little memory, but it leaves room in the tier for another value.
            if self.store.keyspace.can_spill() {
                self.memory.is_eviction_behind = true;
                break;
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
