//! What the engine does between commands: at the end of each turn of the loop, and in the cron.

use std::collections::VecDeque;
use std::mem;
use std::time::{Duration, Instant};

use super::{Engine, Host};
use crate::clients::{Client, ClientHandle, Role, State};
use crate::clock::{ClockChange, ClockError};
use crate::keyspace::Millis;
use crate::log::Log;
use crate::persistence::Persistence;

/// The little state that the periodic work keeps.
#[derive(Default)]
pub(super) struct Chores {
    /// Expired keys are left for commands to find. Only DEBUG SET-ACTIVE-EXPIRE sets this.
    pub is_expiry_paused: bool,
    pub is_cron_paused: bool,
    /// The clients whose sockets are closed, but which the store has yet to forget in full.
    pub leaving: VecDeque<ClientHandle>,
    last_inspected: ClientHandle,
    warned_of_http_at: Option<Instant>,
}

impl Chores {
    /// A web page can make a browser send requests without end, so this logs once a minute at most.
    pub fn warn_of_http(&mut self, client: &Client, log: &Log) {
        const PERIOD: Duration = Duration::from_secs(60);
        if self
            .warned_of_http_at
            .is_none_or(|at| at.elapsed() > PERIOD)
        {
            self.warned_of_http_at = Some(Instant::now());
            log.warning(format_args!(
                "Possible SECURITY ATTACK detected. {} sent an HTTP request, which a web page can \
                 use to run commands. The connection was closed.",
                client.endpoints.remote()
            ));
        }
    }
}

impl Engine {
    /// Ends a turn of the loop, after which its replies may be sent. Returns the time until something
    /// is next due, if anything is.
    ///
    /// The order matters: all that can change the data comes before the AOF is written, and replicas
    /// are fed only after that write.
    pub fn before_sleep(
        &mut self,
        expiry_budget: Duration,
        host: &mut dyn Host,
    ) -> Option<Duration> {
        self.refresh();
        self.expire_for(expiry_budget);
        let until_sentinel = self.tend_sentinel(host);
        self.follow_master(host);
        let until_received = self.receive_from_sites(host);
        let until_cluster = self.tend_cluster(host);
        let until_migration = self.tend_migration(host);
        self.tend_scattered(host);
        let until_waking = self.wake_on_time(host);
        let until_tier = self.tend_tier(host);
        let until_memory = self.tend_memory();
        let until_tracking = self.shrink_tracking();
        let until_following = self.tend_followers();
        if let Some(handle) = self.chores.leaving.pop_front() {
            self.close_client(handle);
        }
        self.store.end_turn(&mut self.clients);
        // Invalidations and notifications may have made some clients bigger.
        self.client_limit().enforce();
        for id in mem::take(&mut self.clients.overflowed) {
            self.stats.note_output_limit(id, &self.log);
        }

        let started = self.latency.start();
        self.write_journal();
        self.latency.finish("aof-write", started, &self.clock);
        let until_replication = self.tend_replication(host);
        let until_sites = self.send_to_sites(host);
        // Clients that were woken may have published messages, or changed the cluster.
        self.flush_cluster_bus(host);

        // This is asked last, since a pause may just have ended, and what it held may have set deadlines.
        let now = self.store.keyspace.now();
        let until_expiry = (self.next_expiry()).and_then(|at| self.clock.sleep_between(now, at));
        let waits = [
            until_expiry,
            until_sentinel,
            until_cluster,
            until_migration,
            until_waking,
            until_tier,
            until_memory,
            until_tracking,
            until_following,
            until_replication,
            until_received,
            until_sites,
            self.chores.leaving.front().map(|_| Duration::ZERO),
        ];
        waits.into_iter().flatten().min()
    }

    /// Counts a turn of the loop, in which it was awake for `busy`.
    pub fn count_turn(&mut self, busy: Duration) {
        self.stats.count_turn(busy);
    }

    /// Called when a load or a busy script is about to let other clients be answered, and returns
    /// whether they may be. A load inside a transaction may not let them in. A busy script always
    /// may, since nearly all their commands are then refused.
    pub fn yield_to_clients(&mut self) -> bool {
        self.store.publish_changes(None, &mut self.clients);
        let is_stopping = self.shutdown.is_stopping;
        (self.memory.flushes).release_replies(&mut self.clients, is_stopping);
        !self.in_transaction || self.scripts.busy.is_some()
    }

    /// The first moment at which active expiry may have something to remove.
    fn next_expiry(&self) -> Option<Millis> {
        let next = self.store.keyspace.next_expiry()?;
        // The source of an import may yet extend a deadline that has passed here.
        let is_importing = (self.cluster.as_ref())
            .is_some_and(|cluster| cluster.migrations.arriving_slots().is_some());
        let is_off = self.chores.is_expiry_paused
            || self.is_paused()
            || self.leaves_expiry_to_source()
            || is_importing;
        (!is_off).then_some(next)
    }

    fn is_expiry_due(&self) -> bool {
        (self.next_expiry()).is_some_and(|at| at <= self.store.keyspace.now())
    }

    fn expire_for(&mut self, budget: Duration) {
        if self.next_expiry().is_none() {
            return;
        }
        self.read_clock();
        if !self.is_expiry_due() {
            return;
        }
        let started = Instant::now();
        let before = *self.store.keyspace.stats();
        let mut taken = Duration::ZERO;
        while self.is_expiry_due() && taken <= budget {
            self.store.expire_batch(&mut self.clients);
            taken = started.elapsed();
        }
        let after = self.store.keyspace.stats();
        self.stats.turns.expired_keys += after.expired_keys - before.expired_keys;
        self.stats.turns.expired_fields += after.expired_fields - before.expired_fields;
        self.stats.turns.expiring += taken;
        if self.is_expiry_due() {
            self.stats.turns.expiry_cut_short += 1;
        }
        self.latency.record("expire-cycle", taken, &self.clock);
    }

    /// Tends the modules that follow keys, as search does. Returns the time until they have more to do.
    fn tend_followers(&mut self) -> Option<Duration> {
        self.store.keyspace.next_tending()?;
        self.read_clock();
        self.store.tend_followers(&self.config, &mut self.clients);
        let now = self.store.keyspace.now();
        match self.store.keyspace.next_tending()? {
            due if due <= now => Some(Duration::ZERO),
            due => self.clock.sleep_between(now, due),
        }
    }

    /// Goes on with a tracking table that is far over its limit. Returns the time until the next batch.
    fn shrink_tracking(&mut self) -> Option<Duration> {
        let limit = self.config.notifications.tracking_table_max_keys;
        let is_behind = self.store.tracking.shrink_towards(limit, &mut self.clients);
        is_behind.then_some(Duration::ZERO)
    }

    /// Applies the limits on memory, and defragments. Returns the time until it has more to do.
    fn tend_memory(&mut self) -> Option<Duration> {
        let is_stopping = self.shutdown.is_stopping;
        (self.memory.flushes).release_replies(&mut self.clients, is_stopping);
        self.client_limit().enforce();
        if self.config.memory.maxmemory != 0 || self.memory.is_eviction_behind() {
            self.make_room();
        }

        let settings = &self.config.memory;
        let defrag = &mut self.memory.defrag;
        let stats = &mut self.stats.defrag;
        let mut until_defrag = None;
        if !settings.activedefrag {
            defrag.stop(stats);
        } else if !self.persistence.has_child() {
            // While a child shares the pages, each one that defragmentation wrote to would be copied.
            let keyspace = &mut self.store.keyspace;
            until_defrag = defrag.tend(keyspace, settings, stats, &mut self.latency, &self.clock);
        }
        match self.memory.is_eviction_behind() {
            true => Some(Duration::ZERO),
            false => until_defrag,
        }
    }

    /// Runs `hz` times a second.
    pub fn cron(&mut self) {
        if self.chores.is_cron_paused || self.shutdown.is_stopping {
            return;
        }
        self.read_clock();
        self.refresh();
        if let Some(flags) = self.shutdown.postponed.take() {
            self.shut_down(flags, &|| false);
        }
        self.stats.sample(self.clock.uptime());
        self.stats.note_peak_memory(&self.clock);
        // The rate of ticks becomes better known as time goes on.
        self.set_measuring_thresholds();
        self.clients.release_spare_room();
        self.store.release_spare_room();
        self.store.keyspace.sweep_templates();
        self.scripts.cache.vm.collect_some();
        self.store.libraries.vm.collect_some();
        self.tier_cron();
        self.memory.release_pages(&self.config.memory);
        if !self.is_paused() {
            (self.replication.local_keys).expire_some(&mut self.store.keyspace);
            self.store.publish_background_changes(&mut self.clients);
        }
        self.with_persistence(Persistence::cron);
        self.follow_aof_setting();
        // Each client is inspected about once a second.
        let handles = self.clients.handle_limit();
        for _ in 0..handles.div_ceil(self.config.general.hz as usize) {
            self.chores.last_inspected = (self.chores.last_inspected + 1) % handles;
            self.inspect_client(self.chores.last_inspected);
        }
    }

    /// Closes a client that has been idle for too long, or over its soft output limit for too long.
    fn inspect_client(&mut self, handle: ClientHandle) {
        let now = self.clock.real_now();
        let settings = &self.config.network;
        let Some(client) = self.clients.get(handle) else {
            return;
        };
        if client.state == State::Dropped || client.role == Role::Replica {
            return;
        }
        let buffers = [client.activity.unparsed_bytes, client.reply.heap_bytes()];
        (self.stats.buffer_peaks).note(self.clock.uptime().as_secs(), buffers);
        let idle_seconds = (now - client.activity.active_at).max(0) as u64 / 1000;
        let limit = client.output_limit(&settings.client_output_buffer_limit);
        if settings.timeout != 0 && idle_seconds > settings.timeout && !client.may_be_idle() {
            self.log.verbose("Closing idle client");
            self.clients.end(handle, State::Dropped);
        } else if client.exceeds(limit, now) {
            self.stats.note_output_limit(client.id, &self.log);
            self.clients.end(handle, State::Dropped);
        }
    }

    /// Moves the keyspace's time, for CLOCK or for the program that embeds the server.
    pub fn change_clock(&mut self, change: ClockChange) -> Result<(), ClockError> {
        if self.scripts.is_running {
            return Err(ClockError::ScriptRunning);
        }
        self.clock.change(change)?;
        self.read_clock();
        self.refresh();
        if let ClockChange::Advance(_) = change {
            // A deadline is otherwise due only once its millisecond is over. Here one that has just
            // been reached counts, or advancing by a key's very TTL would remove it only by chance.
            let now = self.store.keyspace.now();
            self.store.keyspace.set_time(now + 1);
            while self.is_expiry_due() {
                self.store.expire_batch(&mut self.clients);
            }
            self.store.keyspace.set_time(now);
            self.end_waits_before(now + 1);
        }
        Ok(())
    }
}
