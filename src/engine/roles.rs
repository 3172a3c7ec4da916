//! The engine's part in being a master, a replica, a member of a cluster or a Sentinel.
//!
//! Each of those subsystems gets a turn, and says what it cannot do by itself: run the master's
//! commands, replace the data, change the server's role, or wake a client.

use std::time::Duration;

use super::batch::Batch;
use super::loader::Loader;
use super::{Engine, Host};
use crate::clients::{Client, State};
use crate::cluster::migration::{self, Failure, Migrations};
use crate::cluster::mode::Turn;
use crate::command::{Args, Categories, CommandId, Error, Flags, Origin};
use crate::config::{OnPropagationError, Primary};
use crate::keyspace::{Freeing, SlotSet, slot_of};
use crate::monitoring::Sender;
use crate::persistence::{Dataset, Duplicates, Persistence, SnapshotFile};
use crate::rdb::Position;
use crate::replication::{AckWait, Arrived, Confirmations, FailoverStep};
use crate::replication::{LinkError, MasterSide, MasterStream, ReplicaSide};
use crate::resp::{Limits, Parsed};
use crate::sentinel::mode::Saving;
use crate::text::quote;

const ROLE_CHANGED: Error = Error::Coded(
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
);

/// As a master.
impl Engine {
    /// Called once the turn's changes are in the AOF. Returns the time until replication next needs a
    /// turn, if that is sooner than the cron's.
    pub(super) fn tend_replication(&mut self, host: &mut dyn Host) -> Option<Duration> {
        if self.replication.is_idle() {
            return None;
        }
        self.replication.now = host.wires().now();
        if self.replication.is_replica() {
            self.replica_side(host).acknowledge();
        }
        let aof = &self.persistence.aof;
        for (handle, outcome) in self.replication.ended_waits(&self.store.journal, aof) {
            self.end_wait(handle, outcome);
        }
        // A pause promises that the stream stands still.
        if !self.is_paused() {
            self.replication
                .ask_for_wanted_acks(&mut self.store.journal);
        }
        self.serve_replicas(host);
        let has_failed_over = self.advance_failover(host);
        let has_shut_down = self.advance_shutdown();
        if has_failed_over || has_shut_down {
            return Some(Duration::ZERO);
        }
        self.replication.until_due()
    }

    fn serve_replicas(&mut self, host: &mut dyn Host) {
        let is_stepping_down = self.is_stepping_down();
        let store = &mut self.store;
        let mut master = MasterSide {
            replication: &mut self.replication,
            journal: &mut store.journal,
            clients: &mut self.clients,
            persistence: &mut self.persistence,
            stats: &mut self.stats,
            data: Dataset::new(
                &store.keyspace,
                &store.libraries,
                &self.config,
                &self.log,
                &self.clock,
            ),
        };
        if let Some(pipe) = master.serve_replicas(is_stepping_down) {
            host.wake_on(pipe);
        }
        self.follow_persistence();
    }

    pub(super) fn confirmations(&self, wait: AckWait) -> Confirmations {
        (self.replication).confirmations(wait, &self.store.journal, &self.persistence.aof)
    }

    /// Returns whether a failover has taken a step.
    fn advance_failover(&mut self, host: &mut dyn Host) -> bool {
        match (self.replication).advance_failover(&self.store.journal, &self.log) {
            Some(FailoverStep::BecomeReplicaOf(master)) => self.set_master(Some(master), host),
            Some(FailoverStep::Abort(cause)) => self.abort_failover(cause, host),
            None => return false,
        }
        true
    }

    pub(super) fn abort_failover(&mut self, cause: &str, host: &mut dyn Host) {
        self.log.notice(format_args!("FAILOVER aborted: {cause}"));
        if self.replication.failover.is_in_progress() {
            self.set_master(None, host);
        }
        self.replication.failover.end();
    }

    /// Makes the server a replica of `master`, or for `None`, a master.
    pub(super) fn set_master(&mut self, master: Option<Primary>, host: &mut dyn Host) {
        self.close_master_link(host);
        if master.is_some() {
            self.stop_being_site_master(host);
        }
        if master.is_none() {
            (self.replication).become_master(&mut self.clients, host.wires().now());
        } else {
            if !self.replication.is_replica() {
                for handle in self.store.waiters.clients() {
                    let client = self.clients.peek(handle);
                    let is_redirected =
                        self.cluster.is_none() && client.is_some_and(|it| it.follows_redirects);
                    if let Some(master) = master.as_ref().filter(|_| is_redirected) {
                        self.end_wait(handle, Err(super::admission::redirection(master)));
                        continue;
                    }
                    self.end_wait(handle, Err(ROLE_CHANGED));
                    self.clients.end(handle, State::Draining);
                }
            }
            self.replication.become_replica(&mut self.store.journal);
        }
        let mut config = self.config.clone();
        if master.is_none() {
            self.inherit_site_id(&mut config);
        }
        config.replication.replicaof = master;
        // All that can fail is the process's score for the kernel's OOM killer, and that is logged.
        _ = host.apply(&self.config, &config);
        self.reconfigure(config);
    }
}

/// As a replica.
impl Engine {
    fn replica_side<'a>(&'a mut self, host: &'a mut dyn Host) -> ReplicaSide<'a> {
        ReplicaSide {
            replication: &mut self.replication,
            store: &mut self.store,
            clients: &mut self.clients,
            loading: &mut self.loading,
            persistence: &self.persistence,
            stats: &mut self.stats,
            config: &self.config,
            log: &self.log,
            clock: &self.clock,
            wires: host.wires(),
        }
    }

    /// Takes in what the master has sent since the last turn.
    pub(super) fn follow_master(&mut self, host: &mut dyn Host) {
        if !self.replication.is_replica() || self.shutdown.is_stopping {
            return;
        }
        let Err(error) = self.receive_from_master(host) else {
            return;
        };
        self.log.warning(&error);
        self.close_master_link(host);
        if let Some(link) = &mut self.replication.master_link {
            link.schedule_retry(&error, host.wires().now());
        }
        if self.replication.failover.is_in_progress() {
            self.abort_failover("Failover target rejected psync request", host);
        }
    }

    pub(super) fn close_master_link(&mut self, host: &mut dyn Host) {
        if self.replication.is_replica()
            && let Some(handle) = self.replica_side(host).disconnect()
        {
            self.close_client(handle);
        }
    }

    /// Whether the master's commands must wait, for a pause or because the AOF cannot be written.
    fn is_stream_held(&self) -> bool {
        let minds_disk = !self.config.replication.replica_ignore_disk_write_errors;
        self.is_paused() || minds_disk && self.persistence.aof.failure().is_some()
    }

    fn receive_from_master(&mut self, host: &mut dyn Host) -> Result<(), LinkError> {
        let is_held = self.is_stream_held();
        if let Some(snapshot) = self.replica_side(host).poll(is_held)? {
            let outcome = self.replace_data(snapshot, host);
            self.store.publish_changes(None, &mut self.clients);
            // If this fails, so does the cron's next try, which says why.
            _ = self.switch_aof(self.config.persistence.appendonly);
            self.replica_side(host).finish_full_sync(outcome?);
        }
        // This is asked again, since the pause of a failover ends with the handshake.
        if !self.is_stream_held()
            && let Some(stream) = self.replication.lend_stream()
        {
            let outcome = self.with_client(stream.client, |engine, client| {
                engine.apply_stream(stream, client, host)
            });
            outcome.expect("the master's client is open while its stream is")?;
        }
        Ok(())
    }

    /// Replaces the data with the master's snapshot, and returns the position that it records.
    fn replace_data(
        &mut self,
        snapshot: Arrived,
        host: &mut dyn Host,
    ) -> Result<Option<Position>, LinkError> {
        self.give_up_data();
        let path = match snapshot {
            Arrived::Staged(staged) => return self.replica_side(host).install(staged),
            Arrived::File(path) => path,
        };
        self.replica_side(host).log_loading();
        let file = SnapshotFile::open(&**self.persistence.disk(), &path);
        match file.and_then(|it| Loader::new(self, host).load_snapshot(it, Duplicates::Refuse)) {
            Ok(position) => {
                self.replica_side(host).keep_file(&path);
                Ok(position)
            }
            Err(cause) => {
                self.give_up_data();
                self.replica_side(host).remove_file(&path);
                Err(LinkError::unloadable(cause))
            }
        }
    }

    /// Empties the server for a full sync. The AOF is switched off, so its files keep the old data
    /// whole until a rewrite has all of the new.
    fn give_up_data(&mut self) {
        self.log
            .notice("MASTER <-> REPLICA sync: Flushing old data");
        self.with_persistence(Persistence::cancel_children);
        _ = self.switch_aof(false);
        self.replication.forget_data(&mut self.clients);
        if let Some(cluster) = &mut self.cluster {
            cluster.forget_data();
        }
        let is_lazy = self.config.replication.replica_lazy_flush;
        self.store.clear(Freeing::background_if(is_lazy));
    }

    /// Runs the whole requests in the master's stream, in batches as for a client's pipeline.
    fn apply_stream(
        &mut self,
        mut stream: MasterStream,
        client: &mut Client,
        host: &mut dyn Host,
    ) -> Result<(), LinkError> {
        let limits = Limits::new(Origin::Master.max_bulk_bytes(&self.config));
        let input = &stream.input[..];
        let mut batch = Batch::default();
        let mut fault = None;
        while stream.parsed_bytes < input.len() && fault.is_none() && !self.shutdown.is_stopping {
            self.read_clock();
            let (registry, keyspace) = (&self.registry, &self.store.keyspace);
            let obstacle = batch.fill(
                input,
                stream.parsed_bytes,
                limits,
                client,
                registry,
                keyspace,
            );
            match obstacle.filter(|_| batch.is_empty()) {
                Some(Parsed::Incomplete(progress)) => {
                    client.progress = progress;
                    break;
                }
                Some(Parsed::Invalid(error)) => fault = Some(error.to_string()),
                Some(_) => fault = Some("an inline command".into()),
                None => {}
            }
            let mut ticks = self.clock.ticks();
            for (request, words) in batch.iter() {
                self.apply(client, request.command, words, host, &mut ticks);
                stream.parsed_bytes = request.bytes_end;
                if self.shutdown.is_stopping {
                    break;
                }
                if client.transaction.is_none() {
                    stream.applied_bytes = request.bytes_end;
                }
            }
        }
        drop(batch);
        client.activity.bytes_in += stream.applied_bytes as u64;
        client.activity.active_at = self.clock.real_now();
        client.activity.unparsed_bytes = input.len() - stream.applied_bytes;
        self.replication.return_stream(stream, client.db);
        match fault {
            Some(fault) => Err(LinkError::Connection(format!(
                "Protocol error ({fault}) from the master"
            ))),
            None => Ok(()),
        }
    }

    /// Runs one request of the master's, and throws its reply away.
    #[inline(always)]
    fn apply(
        &mut self,
        client: &mut Client,
        id: Option<CommandId>,
        words: &[&[u8]],
        host: &mut dyn Host,
        ticks: &mut u64,
    ) {
        const SHOWN_BYTES: usize = 64;
        let id = id.or_else(|| self.registry.find_by_any_name(words));
        let Some(id) = id.filter(|&id| self.admit_replay(Origin::Master, id, words)) else {
            if let Some(name) = words.first() {
                client.abort_transaction();
                let name = &name[..name.len().min(SHOWN_BYTES)];
                self.note_divergence(name, &Error::Other("unknown or invalid command"));
            }
            return;
        };
        client.activity.last_command = Some(id);
        if let Some(transaction) = &mut client.transaction
            && !self.registry[id].command.flags.contains(Flags::UNQUEUED)
        {
            return transaction.queue(id, words);
        }
        // EXEC is shown after the commands that it runs.
        if !self.registry[id].command.flags.contains(Flags::RUNS_QUEUE) {
            self.show_to_monitors(Sender::Client(client), id, words);
        }
        let mark = client.reply.mark();
        self.execute(
            Origin::Master,
            client,
            id,
            Args::new(words, None),
            host,
            ticks,
        );
        client.reply.truncate(mark);
        if self.is_observed() {
            self.end_request(client, host);
        }
    }

    /// Called after a command that worked on the master and has failed here.
    #[cold]
    pub(super) fn note_divergence(&mut self, name: &[u8], error: &Error) {
        self.stats.replication.unexpected_errors += 1;
        let name = name.escape_ascii();
        self.log.warning(format_args!(
            "== CRITICAL == This replica is sending an error to its master: {} after processing the \
             command '{name}'",
            quote(&error.text())
        ));
        // The clients of a writable replica may be the cause, and must not be able to stop it.
        let settings = &self.config.replication;
        if settings.replica_read_only
            && settings.propagation_error_behavior != OnPropagationError::Ignore
        {
            self.shutdown.fail(format_args!(
                "The master's command '{name}' failed, and 'propagation-error-behavior' says to stop"
            ));
        }
    }
}

/// As a member of a cluster, or as a Sentinel.
impl Engine {
    /// Gives the cluster bus its turn, which it also gets during a load or a busy script. Returns the
    /// time until the next is due.
    #[inline]
    pub fn tend_cluster(&mut self, host: &mut dyn Host) -> Option<Duration> {
        self.cluster.as_ref()?;
        // Decisions that were put off during a load or a script are carried out first, so that the
        // bus announces the right role.
        self.obey_cluster(host);
        let turn = Turn {
            is_occupied: self.is_occupied(),
            store: &self.store,
            clients: &mut self.clients,
            replication: &self.replication,
            loading: &self.loading,
            config: &self.config,
            clock: &self.clock,
        };
        let until_due = self.cluster.as_mut()?.advance(turn, host.wires());
        self.obey_cluster(host);
        self.flush_cluster_bus(host);
        Some(until_due)
    }

    pub(super) fn is_occupied(&self) -> bool {
        self.loading.is_running() || self.scripts.is_running
    }

    #[inline]
    pub(super) fn flush_cluster_bus(&mut self, host: &mut dyn Host) {
        if let Some(cluster) = &mut self.cluster
            && self.shutdown.failure.is_none()
            && let Err(cause) = cluster.flush(host.wires())
        {
            self.shutdown.fail(cause);
        }
    }

    /// Brings the role, the keys and the clients into line with the cluster, if that is safe now.
    pub(super) fn obey_cluster(&mut self, host: &mut dyn Host) {
        let is_occupied = self.is_occupied();
        let Some(cluster) = self.cluster.as_mut().filter(|_| !is_occupied) else {
            return;
        };
        let Some(rerouting) = cluster.take_decisions(&mut self.store.keyspace, &self.config) else {
            return;
        };
        cluster.close_foreign_channels(&mut self.store, &mut self.clients);
        self.redirect_waiters();
        if let Some(master) = rerouting.master
            && master != self.config.replication.replicaof
        {
            self.set_master(master, host);
        }
        for slot in rerouting.lost_slots.iter() {
            self.store.trim_slot(slot, usize::MAX, &mut self.clients);
        }
    }

    pub(super) fn migration_side<'a>(
        &'a mut self,
        host: &'a mut dyn Host,
    ) -> Option<(&'a mut Migrations, migration::Side<'a>)> {
        let is_held = self.is_paused() || self.persistence.aof.failure().is_some();
        let cluster = self.cluster.as_deref_mut()?;
        let side = migration::Side {
            cluster: &mut cluster.state,
            store: &mut self.store,
            clients: &mut self.clients,
            persistence: &mut self.persistence,
            replication: &mut self.replication,
            config: &self.config,
            clock: &self.clock,
            wires: host.wires(),
            is_held,
        };
        Some((&mut cluster.migrations, side))
    }

    /// Gives atomic slot migration its turn, and returns the time until the next is due.
    #[inline]
    pub(super) fn tend_migration(&mut self, host: &mut dyn Host) -> Option<Duration> {
        let is_idle = (self.cluster.as_ref()?.migrations).is_idle(&self.store.keyspace);
        if is_idle || self.shutdown.is_stopping {
            return None;
        }
        let (migrations, mut side) = self.migration_side(host)?;
        let commands = migrations.receive(&mut side);
        let outcome = match migrations.arriving_slots().cloned() {
            Some(slots) if !commands.is_empty() => self.import(&commands, &slots, host),
            _ => Ok(()),
        };
        self.write_journal();
        let (migrations, mut side) = self.migration_side(host)?;
        if let Err(failure) = outcome {
            migrations.fail(failure, &mut side);
        }
        let until_due = migrations.advance(&mut side);
        self.obey_cluster(host);
        self.follow_persistence();
        until_due
    }

    /// Runs whole commands from the node that `slots` are being imported from.
    fn import(
        &mut self,
        input: &[u8],
        slots: &SlotSet,
        host: &mut dyn Host,
    ) -> Result<(), Failure> {
        if !self.make_room() {
            return Err(Failure::OutOfMemory);
        }
        self.read_clock();
        let limits = Limits::new(Origin::Master.max_bulk_bytes(&self.config));
        let client = &mut Client::fake();
        let mut batch = Batch::default();
        let mut at = 0;
        while at < input.len() {
            batch.fill(
                input,
                at,
                limits,
                client,
                &self.registry,
                &self.store.keyspace,
            );
            if batch.is_empty() {
                return Err(Failure::Protocol);
            }
            let mut ticks = self.clock.ticks();
            for (request, words) in batch.iter() {
                at = request.bytes_end;
                let Some(id) = self.admit_import(request.command, words, slots)? else {
                    continue;
                };
                let mark = client.reply.mark();
                let args = Args::new(words, None);
                self.execute(Origin::Master, client, id, args, host, &mut ticks);
                self.end_journal_unit(client);
                if let [b'-', error @ ..] = client.reply.since(mark) {
                    return Err(Failure::Command(quote(error.trim_ascii_end())));
                }
                client.reply.truncate(mark);
            }
        }
        Ok(())
    }

    /// A source may write only to the slots that it is sending, and to what every shard has: the
    /// function libraries and the indexes. What is no write, such as a PING, is skipped.
    fn admit_import(
        &self,
        id: Option<CommandId>,
        words: &[&[u8]],
        slots: &SlotSet,
    ) -> Result<Option<CommandId>, Failure> {
        let Some(name) = words.first() else {
            return Ok(None);
        };
        let refusal = |cause| Failure::Command(format!("{} {cause}", quote(name)));
        let id = id.or_else(|| self.registry.find_by_any_name(words));
        let id = id.ok_or_else(|| refusal("is unknown"))?;
        let command = self.registry[id].command;
        if !command.flags.contains(Flags::WRITE) {
            return Ok(None);
        }
        let keeps_to_slots = || {
            let mut keys = command.keys_in(words).peekable();
            let is_of_every_shard = command.categories.contains(Categories::SCRIPTING)
                || command.flags.contains(Flags::SCATTERED);
            (keys.peek().is_some() || is_of_every_shard)
                && keys.all(|key| slots.contains(slot_of(key)))
        };
        match self.admit_replay(Origin::Master, id, words) && keeps_to_slots() {
            true => Ok(Some(id)),
            false => Err(refusal("does not keep to the slots")),
        }
    }

    /// Ends the waits for keys that can no longer come to this node.
    fn redirect_waiters(&mut self) {
        for handle in self.store.waiters.clients() {
            if let Some(cluster) = &self.cluster
                && let Some(waiter) = self.store.waiters.of(handle)
                && let Some(key) = waiter.wait.keys.first()
                && let Some(client) = self.clients.peek(handle)
                && let Some(request) = &client.blocked_request
                && let command = self.registry[request.id].command
                && let Some(error) = cluster.redirect_blocked(client, command, key, &self.config)
            {
                self.end_wait(handle, Err(error));
            }
        }
    }

    /// Gives Sentinel its turn, and returns the time until the next is due.
    #[inline]
    pub(super) fn tend_sentinel(&mut self, host: &mut dyn Host) -> Option<Duration> {
        let sentinel = self.sentinel.as_mut()?;
        let saving = Saving {
            config: &self.config,
            users: &self.users,
            log: &self.log,
        };
        let pubsub = &self.store.pubsub;
        let until_due = sentinel.take_turn(host.wires(), saving, pubsub, &mut self.clients);
        if sentinel.state.has_crashed() && !self.shutdown.is_stopping {
            (self.log).warning("Sentinel CRASH because of SENTINEL simulate-failure");
            self.shutdown.is_stopping = true;
            self.shutdown.set_begun(true);
        }
        Some(until_due)
    }
}
