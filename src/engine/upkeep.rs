//! What the engine does between commands: expiry, and the cron's chores.

use std::time::{Duration, Instant};

use super::session::{Role, Session};
use super::{Engine, Host, Slot, State};
use crate::collections::table::PREFETCH_WINDOW;
use crate::keyspace::Millis;
use crate::log::Log;
use crate::persistence::Persistence;

#[derive(Default)]
pub struct Upkeep {
    /// Leaves expired keys for commands to find. Only DEBUG sets it.
    pub expiry_paused: bool,
    pub cron_paused: bool,
    next_to_inspect: Slot,
    warned_of_http_at: Option<Instant>,
}

impl Upkeep {
    /// A web page can make a browser send requests without end, so this logs once a minute at most.
    pub fn warn_of_http(&mut self, log: &Log, session: &Session) {
        if self
            .warned_of_http_at
            .is_none_or(|at| at.elapsed() > Duration::from_secs(60))
        {
            self.warned_of_http_at = Some(Instant::now());
            log.warning(format_args!(
                "Possible SECURITY ATTACK detected. {} sent an HTTP request, which a web page can use to run \
                 commands. The connection was closed.",
                session.endpoints.remote()
            ));
        }
    }
}

impl Engine {
    /// Ends a turn, after which its replies may be sent. Says when something will next be due.
    pub fn before_sleep(
        &mut self,
        expiry_budget: Duration,
        host: &mut dyn Host,
    ) -> Option<Duration> {
        self.expire_for(expiry_budget);
        let until_watching = self.tend_sentinel(host);
        self.follow_master(host);
        let until_gossip = self.tend_cluster(host);
        let until_waking = self.wake_on_time(host);
        let until_tending = self.tend_memory();
        if self.is_followed {
            self.followers.tracking.broadcast(&mut self.sessions);
            self.limit_client_memory();
            std::mem::take(&mut self.sessions.overflowed)
                .into_iter()
                .for_each(|id| self.note_output_limit(id));
            self.is_followed = false;
            self.refresh_followers();
        }
        self.timed("aof-write", Self::hand_over_journal);
        let until_replication = self.tend_replication(host);
        // Clients that were woken may have published, or changed the cluster.
        self.flush_bus(host);
        // Asked last, since a pause may just have ended, and what it held may have set deadlines.
        let until_expiry = self
            .next_expiry()
            .and_then(|at| self.clock.sleep_between(self.keyspace.now(), at));
        until_expiry
            .into_iter()
            .chain(until_waking)
            .chain(until_tending)
            .chain(until_replication)
            .chain(until_watching)
            .chain(until_gossip)
            .min()
    }

    pub fn count_turn(&mut self, busy: Duration) {
        self.stats.turns.count += 1;
        self.stats.turns.busy += busy;
    }

    /// Says whether a load may let other clients in now: none may run in the middle of a transaction.
    /// A slow script always may, since they are then refused.
    pub fn yield_to_clients(&mut self) -> bool {
        // Nothing else empties the record of what a replay changes.
        self.publish_changes(None);
        self.release_held_replies();
        !self.in_transaction || self.scripts.busy().is_some()
    }

    pub(super) fn next_expiry(&self) -> Option<Millis> {
        self.keyspace
            .next_expiry()
            .filter(|_| !self.upkeep.expiry_paused && !self.pause.is_on() && !self.is_replica())
    }

    fn expire_for(&mut self, budget: Duration) {
        if self.next_expiry().is_none() {
            return;
        }
        self.read_clock();
        let is_due = |engine: &Self| {
            engine
                .keyspace
                .next_expiry()
                .is_some_and(|at| at <= engine.keyspace.now())
        };
        let Some(started) = is_due(self).then(Instant::now) else {
            return;
        };
        let mut taken = Duration::ZERO;
        while is_due(self) && taken <= budget {
            self.keyspace.expire_due(PREFETCH_WINDOW);
            self.publish_changes(None);
            self.journal.end_independent();
            taken = started.elapsed();
        }
        self.stats.turns.expiring += taken;
        self.stats.turns.expiry_cut_short += u64::from(is_due(self));
        self.note_delay("expire-cycle", taken);
    }

    /// Runs `hz` times a second.
    pub fn cron(&mut self) {
        if self.upkeep.cron_paused || self.stopping {
            return;
        }
        self.read_clock();
        self.resume_shutdown();
        self.stats.sample(self.ticker.uptime());
        self.sessions.buffers.trim();
        self.note_peak_memory();
        self.release_pages();
        self.expire_local_keys();
        self.refresh_slow_ticks();
        self.with_persistence(Persistence::cron);
        self.follow_log_setting();
        // Every session is inspected about once a second.
        let slots = self.sessions.slots();
        for _ in 0..slots.div_ceil(self.config.general.hz as usize) {
            self.upkeep.next_to_inspect = (self.upkeep.next_to_inspect + 1) % slots;
            self.inspect_session(self.upkeep.next_to_inspect);
        }
    }

    fn inspect_session(&mut self, slot: Slot) {
        let now = self.clock.real_now();
        let network = &self.config.network;
        let Some(session) = self
            .sessions
            .get(slot)
            .filter(|session| session.state != State::Dropped && session.role != Role::Replica)
        else {
            return;
        };
        let buffers = [session.activity.unparsed_bytes, session.reply.heap_bytes()];
        self.stats
            .buffer_peaks
            .note(self.ticker.uptime().as_secs(), buffers);
        let idle_seconds = (now - session.activity.active_at).max(0) as u64 / 1000;
        let may_be_idle = session.is_subscribed
            || session.state == State::Waiting
            || session.unfinished_flushes > 0
            || session.role != Role::Client;
        if network.timeout != 0 && !may_be_idle && idle_seconds > network.timeout {
            self.log.verbose("Closing idle client");
        } else if session.exceeds(
            session.output_limit(&network.client_output_buffer_limit),
            now,
        ) {
            let id = session.id;
            self.note_output_limit(id);
        } else {
            return;
        }
        self.sessions.end(slot, State::Dropped);
    }

    pub(super) fn note_output_limit(&mut self, id: u64) {
        self.stats.traffic.output_limit_drops += 1;
        self.log.warning(format_args!(
            "Client id={id} closed for overcoming of output buffer limits."
        ));
    }
}
