//! Keeping memory within its limits, and giving back what is not needed.

mod clients;
mod defrag;
mod flushes;
mod report;

use std::time::{Duration, Instant};

pub use self::defrag::Defrag;
use self::flushes::Flushes;
pub use self::report::Breakdown;
use super::Engine;
use crate::keyspace::Evictor;
use crate::os::memory;
use crate::os::worker::Worker;

/// The time spent in a state that comes and goes.
#[derive(Default)]
pub struct Spell {
    since: Option<Instant>,
    earlier: Duration,
}

impl Spell {
    fn set(&mut self, is_on: bool) {
        if is_on {
            self.since.get_or_insert_with(Instant::now);
        } else if let Some(since) = self.since.take() {
            self.earlier += since.elapsed();
        }
    }

    pub fn current(&self) -> Duration {
        self.since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    pub fn total(&self) -> Duration {
        self.earlier + self.current()
    }
}

pub struct Memory {
    evictor: Evictor,
    /// Eviction stopped for time, and has more to do.
    is_behind: bool,
    /// When room was last to be made, none could be.
    pub is_full: bool,
    pub defrag: Defrag,
    /// The sum of what sessions were last counted as holding, while `maxmemory-clients` is set.
    client_bytes: usize,
    flushes: Flushes,
    startup_bytes: usize,
    purger: Worker,
}

impl Default for Memory {
    fn default() -> Self {
        Self {
            evictor: Evictor::default(),
            is_behind: false,
            is_full: false,
            defrag: Defrag::default(),
            client_bytes: 0,
            flushes: Flushes::default(),
            startup_bytes: 0,
            purger: Worker::new("purger"),
        }
    }
}

/// How long eviction may keep clients waiting: 50 µs for each step up to 10, and then 15% more for each.
fn eviction_slice(tenacity: u32) -> Duration {
    match tenacity {
        ..=10 => Duration::from_micros(50) * tenacity,
        100.. => Duration::MAX,
        _ => Duration::from_micros(500).mul_f64(1.15f64.powi(tenacity as i32 - 10)),
    }
}

impl Engine {
    pub(super) fn note_startup_memory(&mut self) {
        self.memory.startup_bytes = memory::used_bytes().unwrap_or(0);
    }

    /// Buffers that eviction would only fill further, with its deletions, and spare ones that will go by themselves.
    pub(super) fn bytes_not_counted(&self) -> usize {
        let held_for_replicas = self
            .backlog_bytes()
            .saturating_sub(self.config.replication.repl_backlog_size)
            + self.replica_buffer_bytes();
        self.log_buffer_bytes()
            + self.journal.replicas.heap_bytes()
            + held_for_replicas
            + self.sessions.buffers.bytes()
    }

    pub(super) fn log_buffer_bytes(&self) -> usize {
        self.journal.log.heap_bytes()
            + self
                .persistence
                .log
                .appender()
                .map_or(0, |appender| appender.unwritten_len())
    }

    #[inline]
    fn excess_bytes(&self) -> usize {
        let limit = self.config.memory.maxmemory;
        if limit == 0 || self.is_replica() && self.config.replication.replica_ignore_maxmemory {
            return 0;
        }
        match memory::used_bytes() {
            Some(used) if used <= limit => 0,
            // Whoever flushed was promised that room, and no estimate says how much it is.
            Some(_) if self.memory.flushes.are_being_freed() => 0,
            Some(used) => used.saturating_sub(
                limit + self.bytes_not_counted() + self.keyspace.reclaimer().pending_bytes(),
            ),
            None => self.keyspace.estimated_bytes().saturating_sub(limit),
        }
    }

    /// Evicts for one slice at most, between requests. Says whether the data may grow, which it may unless the
    /// limit is passed and nothing is left to evict.
    pub(super) fn make_room(&mut self) -> bool {
        if self.scripts.is_running() {
            return !self.memory.is_full;
        }
        let excess = self.excess_bytes();
        self.memory.is_behind = false;
        self.memory.is_full = false;
        if excess == 0 || self.loading.started.is_some() || self.pause.is_on() {
            self.stats.over_limit.set(excess > 0);
            return true;
        }
        let has_room = self.timed("eviction-cycle", |engine| engine.evict(excess));
        self.memory.is_full = !has_room;
        self.stats
            .over_limit
            .set(!has_room || self.memory.is_behind);
        has_room
    }

    /// What eviction itself allocates, as for events and invalidations, does not prolong it.
    fn evict(&mut self, mut excess: usize) -> bool {
        const KEYS_PER_CLOCK_READING: u32 = 16;
        let mut started = None;
        for nth in 1u32.. {
            let Some(freed) = self
                .memory
                .evictor
                .evict(&mut self.keyspace, &self.config.memory)
            else {
                return self.excess_bytes() == 0;
            };
            self.memory.defrag.note_eviction();
            self.publish_changes(None);
            self.journal.end_independent();
            excess = excess.saturating_sub(freed);
            self.memory.is_behind = excess > 0
                && nth % KEYS_PER_CLOCK_READING == 0
                && started.get_or_insert_with(Instant::now).elapsed()
                    >= eviction_slice(self.config.memory.maxmemory_eviction_tenacity);
            if excess == 0 || self.memory.is_behind {
                break;
            }
        }
        true
    }

    /// The part of a turn that is about memory. Says when it next needs one.
    pub(super) fn tend_memory(&mut self) -> Option<Duration> {
        self.release_held_replies();
        self.limit_client_memory();
        if self.config.memory.maxmemory != 0 || self.memory.is_behind {
            self.make_room();
        }
        let until_defrag = self.defragment();
        if self.memory.is_behind {
            Some(Duration::ZERO)
        } else {
            until_defrag
        }
    }

    /// Unused pages go back within seconds, and at once where they would take the process past its limit.
    pub(super) fn release_pages(&mut self) {
        const SPARE_BYTES: usize = 1 << 20;
        memory::cells::collect(2000);
        let Some(usage) =
            memory::allocator_usage().filter(|usage| usage.unused_bytes > SPARE_BYTES)
        else {
            return;
        };
        let is_urgent = (1..usage.resident_bytes).contains(&self.config.memory.maxmemory);
        let release = if is_urgent {
            memory::release_unused_pages
        } else {
            memory::release_idle_pages
        };
        if self.config.memory.jemalloc_bg_thread {
            self.memory.purger.run(release)
        } else {
            release()
        }
    }

    pub(super) fn note_peak_memory(&mut self) {
        if let Some(used) = memory::used_bytes().filter(|&used| used > self.stats.peak_memory_bytes)
        {
            (self.stats.peak_memory_bytes, self.stats.peak_memory_at) =
                (used, self.clock.real_now());
        }
    }
}
