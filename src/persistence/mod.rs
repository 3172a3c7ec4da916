//! Decides when the data is written to disk, and runs the writing.
//!
//! There are two mechanisms: RDB snapshots ([`Snapshots`]) and the append-only file ([`Aof`]). Both
//! do their long work in a forked child, and at most one child runs at a time. The file formats
//! belong to the `rdb` and `aof` modules. A [`Backup`] is a second AOF, made on request.

mod aof;
mod backup;
mod before_flush;
mod checkpoints;
mod child;
mod error;
mod load;
mod snapshots;

use std::io::PipeReader;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use self::aof::Aof;
pub use self::backup::{Backup, BackupError};
pub use self::checkpoints::Checkpoints;
pub use self::child::ChildProgress;
use self::child::{Job, Task};
pub use self::error::SaveError;
pub use self::load::{
    AofFiles, Destination, Duplicates, Intake, Interrupted, LoadError, Loading, ReplayError,
    SnapshotFile, Target, announce_version,
};
pub use self::snapshots::{SnapshotKind, Snapshots, Transfer};
use crate::clock::Clock;
use crate::config::{Config, ShutdownFlags};
use crate::keyspace::Keyspace;
use crate::log::Log;
use crate::lua::Libraries;
use crate::os::disk::Disk;
use crate::os::worker::Worker;
use crate::rdb::Position;

/// The data to save and the settings to save it by, borrowed from the engine for one call.
#[derive(Clone, Copy)]
pub struct Dataset<'a> {
    pub keyspace: &'a Keyspace,
    pub libraries: &'a Libraries,
    pub config: &'a Config,
    pub log: &'a Log,
    /// The real time, for save points and for the dates in files. The keyspace's own time may have
    /// been moved by the CLOCK command.
    pub unix_seconds: i64,
    /// The replication id and offset that the data corresponds to. A snapshot stores them, so that
    /// a partial resync is possible after a restart.
    pub position: Option<Position>,
    /// Called before each key of a snapshot. If it returns `true`, the snapshot fails.
    pub is_cancelled: &'a dyn Fn() -> bool,
}

impl<'a> Dataset<'a> {
    /// A dataset with no replication position, whose snapshot cannot be cancelled.
    pub fn new(
        keyspace: &'a Keyspace,
        libraries: &'a Libraries,
        config: &'a Config,
        log: &'a Log,
        clock: &Clock,
    ) -> Self {
        Self {
            keyspace,
            libraries,
            config,
            log,
            unix_seconds: clock.real_now() / 1000,
            position: None,
            is_cancelled: &|| false,
        }
    }
}

/// The resources that snapshots and the AOF share.
struct Resources {
    disk: Arc<dyn Disk>,
    /// The thread that closes deleted files, since the last close of a big file can block for long.
    /// It is separate from the AOF's fsync thread so that neither waits for the other.
    closer: Worker,
    forks: u64,
    last_fork_time: Duration,
    /// How many of the forks the latency monitor has been told of.
    reported_forks: u64,
}

/// The record of one kind of background job, which INFO reports and retries are paced by.
#[derive(Default)]
pub struct JobStats {
    pub count: u64,
    /// A job of this kind is to start as soon as no child is running.
    pub scheduled: bool,
    pub failures_in_a_row: u32,
    pub last_duration: Option<Duration>,
    /// The peak of the last child's copy-on-write memory.
    pub last_cow_bytes: u64,
    failed_at: Option<Instant>,
}

impl JobStats {
    fn note_end_of(&mut self, job: &Job) {
        self.last_duration = Some(job.started.elapsed());
        self.last_cow_bytes = job.progress().cow_peak_bytes;
    }

    fn note(&mut self, succeeded: bool) {
        self.failures_in_a_row = if succeeded {
            0
        } else {
            self.failures_in_a_row + 1
        };
        self.failed_at = (!succeeded).then(Instant::now);
    }

    fn has_waited(&self, since_failure: Duration) -> bool {
        self.failed_at
            .is_none_or(|at| at.elapsed() >= since_failure)
    }

    /// Whether the back-off since the last failure has passed. It doubles from an eighth of a
    /// second up to five seconds, and is that short because writes may be refused until the job
    /// succeeds.
    fn may_retry(&self) -> bool {
        let millis = (62 << self.failures_in_a_row.min(20)).min(5000);
        self.has_waited(Duration::from_millis(millis))
    }
}

/// A server's snapshots and AOF.
pub struct Persistence {
    resources: Resources,
    pub snapshots: Snapshots,
    pub aof: Aof,
    pub backup: Backup,
}

impl Persistence {
    pub fn new(disk: Arc<dyn Disk>, unix_seconds: i64) -> Self {
        let resources = Resources {
            disk,
            closer: Worker::new("closer"),
            forks: 0,
            reported_forks: 0,
            last_fork_time: Duration::ZERO,
        };
        Self {
            resources,
            snapshots: Snapshots::new(unix_seconds),
            aof: Aof::default(),
            backup: Backup::default(),
        }
    }

    pub fn disk(&self) -> &Arc<dyn Disk> {
        &self.resources.disk
    }

    #[inline]
    pub fn has_child(&self) -> bool {
        self.snapshots.job().is_some() || self.aof.job().is_some() || self.backup.job().is_some()
    }

    /// Whether [`append`](Self::append) must be given the journal.
    #[inline]
    pub fn wants_journal(&self) -> bool {
        self.aof.is_on() || self.backup.increment().is_some()
    }

    /// Writes a batch of the journal, which may be empty, to a backup and to the AOF. Returns whether
    /// replies to those commands may be sent.
    pub fn append(&mut self, commands: &mut Vec<u8>, data: Dataset) -> bool {
        if !commands.is_empty() {
            self.backup.append(commands, &mut self.resources, data);
        }
        let has_child = self.has_child();
        self.aof.append(commands, has_child, data)
    }

    /// Whether the next commands are the first in some file, and so must begin with a SELECT.
    pub fn has_fresh_increment(&self) -> bool {
        let mut increments = self
            .aof
            .appender()
            .into_iter()
            .chain(self.backup.increment());
        !self.wants_journal() || increments.any(|it| it.written_len() == 0)
    }

    pub fn fork_count(&self) -> u64 {
        self.resources.forks
    }

    pub fn last_fork_time(&self) -> Duration {
        self.resources.last_fork_time
    }

    /// How long the last fork took, if there has been one since the last call.
    pub fn take_new_fork_time(&mut self) -> Option<Duration> {
        let resources = &mut self.resources;
        let is_new = resources.reported_forks != resources.forks;
        resources.reported_forks = resources.forks;
        is_new.then_some(resources.last_fork_time)
    }

    /// SAVE: writes a snapshot on this thread. No child may be saving one.
    pub fn save(&mut self, data: Dataset) -> Result<(), SaveError> {
        self.snapshots.save(&mut self.resources, data)
    }

    /// BGSAVE: forks a child to write a snapshot. No other child may be running.
    pub fn start_bgsave(&mut self, data: Dataset) -> Result<(), SaveError> {
        debug_assert!(!self.has_child());
        self.snapshots.start(&mut self.resources, data)
    }

    /// Forks a child that writes a snapshot into a pipe, for diskless replication. The snapshot is
    /// framed by the EOF `mark`, as replicas expect. No other child may be running.
    pub fn start_piped_snapshot(
        &mut self,
        data: Dataset,
        kind: SnapshotKind,
        mark: &str,
    ) -> Result<PipeReader, SaveError> {
        debug_assert!(!self.has_child());
        self.snapshots
            .start_piped(&mut self.resources, data, kind, mark)
    }

    /// Forks a child that runs `write` on a pipe. No other child may be running.
    pub fn start_transfer(
        &mut self,
        data: Dataset,
        write: Transfer,
    ) -> Result<PipeReader, SaveError> {
        debug_assert!(!self.has_child());
        (self.snapshots).start_transfer(&mut self.resources, data, write)
    }

    /// Completes a snapshot whose child has exited, without waiting for the next cron tick.
    pub fn collect_snapshot_child(&mut self, data: Dataset) {
        self.snapshots.collect_child(&mut self.resources, data);
    }

    /// Kills the child that is writing a snapshot, if any. That does not count as a failed save.
    pub fn cancel_snapshot(&mut self, data: Dataset) {
        self.snapshots.cancel(&self.resources, data);
    }

    /// BGREWRITEAOF. No other child may be running, and the AOF must have been given the journal.
    pub fn start_aof_rewrite(&mut self, data: Dataset) -> Result<(), SaveError> {
        debug_assert!(!self.has_child());
        self.aof.start_rewrite(&mut self.resources, data)
    }

    /// At start-up, opens the AOF that was just loaded for appending, or creates one from the data.
    /// If the data `is_from_elsewhere`, the files that were there hold other data, and are replaced.
    pub fn resume_aof(&mut self, is_from_elsewhere: bool, data: Dataset) -> Result<(), SaveError> {
        (self.aof).resume(is_from_elsewhere, &mut self.resources, data)
    }

    /// Deletes the AOF files that rewrites have replaced, unless `aof-disable-auto-gc` is set.
    pub fn delete_aof_history(&mut self, data: Dataset) {
        self.aof.delete_history(&mut self.resources, data);
    }

    /// Switches the AOF on while the server runs. It starts with a rewrite, now or once no child runs.
    pub fn switch_aof_on(&mut self, data: Dataset) -> Result<(), SaveError> {
        self.aof.switch_on(&mut self.resources, data)?;
        if self.has_child() {
            return Ok(());
        }
        let started = self.aof.start_rewrite(&mut self.resources, data);
        if started.is_err() {
            self.switch_aof_off(data);
        }
        started
    }

    pub fn switch_aof_off(&mut self, data: Dataset) {
        self.aof.switch_off(&mut self.resources, data);
    }

    /// BACKUP START. Unless it `may_fork` and no child is running, the cron starts the backup later.
    pub fn start_backup(&mut self, may_fork: bool, data: Dataset) -> Result<(), BackupError> {
        self.backup.schedule(&self.resources, data)?;
        if may_fork && !self.has_child() {
            self.backup.start_if_pending(&mut self.resources, data)?;
        }
        Ok(())
    }

    /// BACKUP SEAL. The backup must have been given the journal.
    pub fn seal_backup(&mut self, data: Dataset) -> Result<(), BackupError> {
        self.backup.seal(&mut self.resources, data)
    }

    /// Gives up a backup that is in progress, if there is one.
    pub fn abort_backup(&mut self, cause: &str, data: Dataset) {
        self.backup.fail(cause, &mut self.resources, data);
    }

    pub fn clean_up_backup(&mut self, data: Dataset) -> Result<(), BackupError> {
        self.backup.clean_up(&mut self.resources, data)
    }

    /// Kills any child, because the data that it is saving is about to be replaced.
    pub fn cancel_children(&mut self, data: Dataset) {
        self.abort_backup("the data was replaced", data);
        self.snapshots.cancel(&self.resources, data);
        self.aof.cancel_rewrite(&mut self.resources, data);
    }

    pub fn child_progress(&self) -> ChildProgress {
        self.snapshots
            .job()
            .or(self.aof.job())
            .or(self.backup.job())
            .map(Job::progress)
            .unwrap_or_default()
    }

    /// Collects a child that has exited, starts the AOF's fsync if one is due, and starts a rewrite
    /// or a snapshot if one is due. The AOF must have been given the journal.
    pub fn cron(&mut self, data: Dataset) {
        self.snapshots.collect_child(&mut self.resources, data);
        self.aof.collect_child(&mut self.resources, data);
        self.backup.cron(&mut self.resources, data);
        self.aof.delete_history(&mut self.resources, data);
        self.aof.sync_if_due(self.has_child(), data);
        if !self.has_child() && self.aof.is_rewrite_due(data) {
            _ = self.aof.start_rewrite(&mut self.resources, data);
        }
        if !self.has_child() {
            _ = self.backup.start_if_pending(&mut self.resources, data);
        }
        if !self.has_child() && self.snapshots.is_due(data) {
            _ = self.snapshots.start(&mut self.resources, data);
        }
    }

    /// Prepares for shutdown: kills any child, fsyncs the AOF, and saves a final snapshot if
    /// `flags` or the save points call for one. Returns whether the server may exit.
    pub fn prepare_for_shutdown(&mut self, flags: ShutdownFlags, data: Dataset) -> bool {
        // A child may have finished a snapshot that only lacks its rename, and is worth keeping.
        self.snapshots.collect_child(&mut self.resources, data);
        self.snapshots.cancel(&self.resources, data);
        if self.aof.is_on() && !self.aof.is_current() && !flags.contains(ShutdownFlags::FORCE) {
            data.log.warning("Writing initial AOF, can't exit.");
            return false;
        }
        self.aof.cancel_rewrite(&mut self.resources, data);
        self.abort_backup("the server is shutting down", data);
        if self.aof.is_on()
            && !self.aof.flush_and_fsync(data)
            && !flags.intersects(ShutdownFlags::NOSAVE | ShutdownFlags::FORCE)
        {
            data.log
                .warning("Error trying to sync the AOF, can't exit.");
            return false;
        }
        let has_points = !data.config.persistence.save_points().is_empty();
        if flags.contains(ShutdownFlags::SAVE)
            || has_points && !flags.contains(ShutdownFlags::NOSAVE)
        {
            data.log
                .notice("Saving the final RDB snapshot before exiting.");
            if self.snapshots.save(&mut self.resources, data).is_err() {
                let verdict = if flags.contains(ShutdownFlags::FORCE) {
                    ". Exit anyway."
                } else {
                    ", can't exit."
                };
                data.log
                    .warning(format_args!("Error trying to save the DB{verdict}"));
                return false;
            }
        }
        true
    }

    /// Whether write commands get MISCONF, because the AOF or the last snapshot could not be
    /// written.
    #[inline]
    pub fn refuses_writes(&self, config: &Config) -> bool {
        let settings = &config.persistence;
        let saves_fail =
            self.snapshots.stats.failures_in_a_row > 0 && !settings.save_points().is_empty();
        self.aof.failure().is_some() || saves_fail && settings.stop_writes_on_bgsave_error
    }

    /// The error for a write while [`refuses_writes`](Self::refuses_writes) holds.
    pub fn refusal(&self) -> String {
        match self.aof.failure() {
            Some(cause) => format!("MISCONF Errors writing to the AOF file: {cause}"),
            None => "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to \
                     persist to disk. Commands that may modify the data set are disabled until a save \
                     succeeds (stop-writes-on-bgsave-error). The log has the cause."
                .into(),
        }
    }
}
