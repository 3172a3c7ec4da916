//! The engine's part in persistence: handing the journal to the AOF, loading at the start, and making
//! the data safe at shutdown.

use std::path::Path;
use std::time::Duration;

use super::loader::Loader;
use super::seed::{SeedError, seed};
use super::shutdown::{Pending, SHUTDOWN_FAILED};
use super::{Engine, Host};
use crate::config::{Preload, ShutdownFlags};
use crate::keyspace::Keyspace;
use crate::persistence::{
    AofFiles, Dataset, Duplicates, LoadError, Persistence, SaveError, SnapshotFile,
};
use crate::store::Mailboxes;

/// Why the server did not get its data at the start.
#[derive(Debug, thiserror::Error)]
pub enum DataError {
    #[error(transparent)]
    Load(#[from] LoadError),
    #[error(transparent)]
    Seed(#[from] SeedError),
}

impl Engine {
    /// Lends the data to persistence. The journal is written first, so that a snapshot which `work`
    /// makes agrees with the AOF and with the replication offset.
    pub(super) fn with_persistence<R>(
        &mut self,
        work: impl FnOnce(&mut Persistence, Dataset) -> R,
    ) -> R {
        self.write_journal();
        let store = &self.store;
        let mut data = Dataset::new(
            &store.keyspace,
            &store.libraries,
            &self.config,
            &self.log,
            &self.clock,
        );
        // Half way through a transaction, the data stands nowhere in the replication stream.
        if !self.in_transaction {
            data.position = self.replication.position(&store.journal);
        }
        let result = work(&mut self.persistence, data);
        self.follow_persistence();
        result
    }

    /// Takes note of a fork, of a new AOF file, or of a disk that has failed or recovered.
    pub(super) fn follow_persistence(&mut self) {
        if let Some(taken) = self.persistence.take_new_fork_time() {
            self.latency.record("fork", taken, &self.clock);
        }
        if !self.in_transaction && self.persistence.has_fresh_increment() {
            self.store.journal.aof.forget_selection();
        }
        self.refresh();
    }

    /// Hands what commands have changed to the AOF and the replication backlog. No reply to those
    /// commands may be sent before this.
    pub(super) fn write_journal(&mut self) {
        // A transaction reaches the AOF whole, and nothing forks within one.
        if !self.in_transaction {
            self.journal_site_events();
            self.write_whole_units();
        }
    }

    /// As [`write_journal`](Self::write_journal), where the journal is known to have no open unit.
    pub(super) fn write_whole_units(&mut self) {
        // The AOF goes first, so that its copy of a huge write is freed before the backlog makes one.
        if self.persistence.wants_journal() {
            self.write_aof();
        } else if self.store.journal.aof.len() > 0 && !self.store.journal.is_tapped {
            // A backup that ends in the middle of a request leaves commands that no later file may get.
            self.store.journal.aof.drain(|_| ());
        }
        if self.store.journal.replicas.len() > 0 {
            self.replication.extend_history(&mut self.store.journal);
        }
    }

    /// In the middle of a transaction, writes what was journalled before it.
    pub(super) fn write_earlier_units(&mut self) {
        let unit = self.store.journal.take_open_unit();
        self.write_whole_units();
        self.store.journal.reopen_unit(unit);
    }

    fn write_aof(&mut self) {
        let store = &mut self.store;
        let data = Dataset::new(
            &store.keyspace,
            &store.libraries,
            &self.config,
            &self.log,
            &self.clock,
        );
        let is_durable =
            (store.journal.aof).drain(|commands| self.persistence.append(commands, data));
        self.clients.confirm_writers(is_durable);
    }

    /// Switches the AOF on or off while the server runs. During a load or a transaction this does
    /// nothing, and the cron catches up with the setting later.
    pub(super) fn switch_aof(&mut self, on: bool) -> Result<(), SaveError> {
        if on == self.persistence.aof.is_on() || on && self.shutdown.is_stopping {
            return Ok(());
        }
        if on && self.in_transaction {
            self.log.notice(
                "AOF was enabled during a transaction. An AOF background was scheduled to start \
                 when possible.",
            );
        }
        if self.loading.is_running() || self.in_transaction {
            return Ok(());
        }
        if on {
            self.with_persistence(Persistence::switch_aof_on)
        } else {
            self.with_persistence(Persistence::switch_aof_off);
            Ok(())
        }
    }

    /// Makes the AOF agree with `appendonly`, which may have changed during a load or a transaction.
    pub(super) fn follow_aof_setting(&mut self) {
        if let Err(cause) = self.switch_aof(self.config.persistence.appendonly) {
            (self.log).warning(format_args!("The append only file stays off: {cause}"));
            self.config.persistence.appendonly = false;
        }
    }

    /// Loads `preload-file` if that is set, or the AOF if that is on and exists, or else the snapshot.
    /// If that leaves the server empty, `seed-file` is run.
    pub fn load(&mut self, host: &mut dyn Host) -> Result<(), DataError> {
        self.memory.note_startup();
        if self.sentinel.is_some() {
            return Ok(());
        }
        // A client may change the setting while the data loads.
        let began_with_aof = self.config.persistence.appendonly;
        let mut aof_files = None;
        let mut position = None;
        let preload = self.config.persistence.preload_file.clone();
        if began_with_aof && preload.is_none() {
            aof_files = Some(self.with_persistence(AofFiles::open)?);
        }
        if let Some(preload) = preload {
            self.preload(preload, host)?;
        } else if let Some(files) = aof_files.filter(|files| !files.is_empty()) {
            Loader::new(self, host).load_aof(files)?;
        } else if let Some(file) =
            SnapshotFile::find(&**self.persistence.disk(), &self.config, &self.log)?
        {
            position = Loader::new(self, host).load_snapshot(file, Duplicates::Refuse)?;
            if began_with_aof {
                self.log.notice(
                    "There is no append only file yet, so the snapshot was loaded and becomes its base",
                );
            }
        }
        let has_left_sites = self.drop_foreign_ledger();
        if let Some(position) = position.filter(|_| !has_left_sites) {
            self.replication.resume_at(position);
        }
        // The AOF is not open yet, so a seed that fails half way leaves nothing in it.
        let is_seeded = seed(self, host)?;
        if began_with_aof && self.config.persistence.appendonly {
            let is_from_elsewhere =
                is_seeded || has_left_sites || self.config.persistence.preload_file.is_some();
            self.with_persistence(|it, data| it.resume_aof(is_from_elsewhere, data))
                .map_err(LoadError::AofFolder)?;
        } else {
            self.with_persistence(Persistence::switch_aof_off);
            self.follow_aof_setting();
        }
        Ok(())
    }

    /// Applies an AOF to the present data, and changes no file. `path` is a manifest or a single
    /// file.
    pub fn replay_read_only(&mut self, path: &Path, host: &mut dyn Host) -> Result<(), LoadError> {
        let files = AofFiles::open_read_only(self.persistence.disk(), path)?;
        Loader::new(self, host).load_aof(files)
    }

    /// How many bytes the running load has read.
    pub fn loaded_bytes(&self) -> u64 {
        self.loading.loaded_bytes
    }

    /// The data, for a tool whose engine has no clients, and so nothing that observes changes.
    pub fn keyspace(&mut self) -> &mut Keyspace {
        &mut self.store.keyspace
    }

    /// The replication offset in a preloaded snapshot is not taken up, since this server's replicas
    /// and its master have gone on from there.
    fn preload(&mut self, preload: Preload, host: &mut dyn Host) -> Result<(), LoadError> {
        self.log.warning(
            "Loading 'preload-file' instead of the server's own files. Every start does so until the \
             setting is removed.",
        );
        let disk = self.persistence.disk();
        match preload {
            Preload::Snapshot(path) => {
                let file = SnapshotFile::open(&**disk, &path)?;
                Loader::new(self, host).load_snapshot(file, Duplicates::Refuse)?;
            }
            Preload::Aof(path) => self.replay_read_only(&path, host)?,
        }
        Ok(())
    }

    /// Has `observer` called with `true` when a shutdown begins, and with `false` if it is given up.
    pub fn observe_shutdown(&mut self, observer: impl Fn(bool) + Send + 'static) {
        self.shutdown.observer = Some(Box::new(observer));
    }

    /// Drops all but the data, for a process that is about to exit. The kernel takes the memory
    /// back far sooner than the keys could be freed one by one.
    pub fn leak_data(self) {
        std::mem::forget(self.store);
    }

    pub fn is_stopping(&self) -> bool {
        self.shutdown.is_stopping
    }

    /// Why the server is stopping, if that is a failure.
    pub fn take_fatal_error(&mut self) -> Option<String> {
        self.shutdown.failure.take()
    }

    /// Makes the data safe and has the server stop. Returns whether it stops now.
    ///
    /// It may first have to wait for a busy script or for replicas. If the data cannot be made safe,
    /// the server goes on, unless `flags` force it or the user `is_impatient` and has signalled again.
    pub fn shut_down(&mut self, flags: ShutdownFlags, is_impatient: &dyn Fn() -> bool) -> bool {
        self.log.warning("User requested shutdown...");
        // A first shutdown may have cut a load short, and that partial data must not be saved.
        if self.shutdown.is_stopping {
            return true;
        }
        let cluster = self.cluster.as_ref();
        let has_slots = !self.replication.is_replica()
            && cluster.is_some_and(|cluster| cluster.state.shard_slots().iter().next().is_some());
        if has_slots && flags.contains(ShutdownFlags::SAFE) && !flags.contains(ShutdownFlags::FORCE)
        {
            self.log
                .warning("A master that still has slots cannot be shut down safely.");
            return false;
        }
        self.shutdown.set_begun(true);
        if self.scripts.is_midway_through_writes() && !flags.contains(ShutdownFlags::NOSAVE) {
            (self.log).warning(
                "The shutdown waits for a script that has written. SHUTDOWN NOSAVE does not.",
            );
            self.shutdown.postponed = Some(flags);
            return false;
        }
        !self.wait_for_replicas(flags) && self.finish_shutdown(flags, is_impatient)
    }

    /// Starts or joins a wait for lagging replicas, and returns whether there is one.
    fn wait_for_replicas(&mut self, flags: ShutdownFlags) -> bool {
        let timeout = Duration::from_secs(self.config.general.shutdown_timeout);
        // During a load or a busy script the loop takes no turns, so replicas would never catch up.
        let can_wait = !self.loading.is_running() && self.scripts.busy.is_none();
        if flags.contains(ShutdownFlags::NOW)
            || timeout.is_zero()
            || !can_wait
            || !self.replication.has_lagging_replicas(&self.store.journal)
        {
            return false;
        }
        if self.shutdown.pending.is_none() {
            self.log
                .notice("Waiting for replicas before shutting down.");
            self.shutdown.pending = Some(Pending {
                flags,
                deadline: self.replication.now + timeout,
                clients: Vec::new(),
            });
            self.replication.ask_for_acks(&mut self.store.journal);
        }
        true
    }

    /// Finishes a shutdown whose wait for replicas is over, and returns whether there was one.
    pub(super) fn advance_shutdown(&mut self) -> bool {
        let Some(Pending {
            flags, deadline, ..
        }) = self.shutdown.pending
        else {
            return false;
        };
        let must_wait = deadline > self.replication.now
            && self.replication.has_lagging_replicas(&self.store.journal);
        if must_wait || self.shutdown.is_stopping {
            return false;
        }
        if !self.finish_shutdown(flags, &|| false) {
            self.call_off_shutdown();
        }
        true
    }

    fn finish_shutdown(&mut self, flags: ShutdownFlags, is_impatient: &dyn Fn() -> bool) -> bool {
        (self.replication).report_lagging_replicas(&self.store.journal, &self.log);
        // During a load nothing is saved, since part of the data would replace a snapshot of all of it.
        let is_safe = self.loading.is_running()
            || self.with_persistence(|persistence, data| {
                let is_cancelled = is_impatient;
                persistence.prepare_for_shutdown(
                    flags,
                    Dataset {
                        is_cancelled,
                        ..data
                    },
                )
            });
        let stops = is_safe || flags.contains(ShutdownFlags::FORCE) || is_impatient();
        if !stops {
            (self.log).warning(
                "Errors trying to shut down the server. Check the logs for more information.",
            );
        }
        if stops
            && flags.contains(ShutdownFlags::FAILOVER)
            && self.replication.has_replica_in_sync(&self.store.journal)
            && let Some(cluster) = &mut self.cluster
        {
            cluster.state.announce_own_failure();
        }
        self.shutdown.is_stopping = stops;
        self.shutdown.set_begun(stops);
        stops
    }

    /// Gives up a shutdown that is waiting for replicas, and returns whether there was one.
    pub(super) fn call_off_shutdown(&mut self) -> bool {
        let Some(pending) = self.shutdown.pending.take() else {
            return false;
        };
        self.shutdown.set_begun(false);
        for id in pending.clients {
            if let Some(address) = self.clients.address_of(id) {
                self.answer_blocked(address.handle, |engine, client| {
                    engine.fail(client, &SHUTDOWN_FAILED);
                });
            }
        }
        true
    }
}
