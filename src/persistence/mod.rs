//! When and how the data reaches the disk: snapshots, the append-only log, and the one child
//! process that they share.

mod aof;
mod child;
mod load;
mod snapshots;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub use self::aof::Aof;
pub use self::child::ChildProgress;
use self::child::{Job, Task};
pub use self::load::{
    AofFiles, Destination, Duplicates, Intake, Interrupted, LoadError, Loading, ReplayError,
    SnapshotFile, Target,
};
pub use self::snapshots::{SnapshotKind, Snapshots};
use crate::clock::Clock;
use crate::config::{Config, ShutdownFlags};
use crate::keyspace::Keyspace;
use crate::log::Log;
use crate::lua::Libraries;
use crate::os::disk::Disk;
use crate::os::worker::Worker;
use crate::rdb::Position;

/// What persistence is lent: the data to save, and what it needs to know to save it.
#[derive(Clone, Copy)]
pub struct Dataset<'a> {
    pub keyspace: &'a Keyspace,
    pub libraries: &'a Libraries,
    pub config: &'a Config,
    pub log: &'a Log,
    /// The real time, which save points and the dates in files go by, wherever CLOCK has put the keyspace's.
    pub unix_seconds: i64,
    /// Where the data stands in the replication stream.
    pub position: Option<Position>,
    /// Asked between the keys of a snapshot, which fails if it says yes.
    pub is_called_off: &'a dyn Fn() -> bool,
}

impl<'a> Dataset<'a> {
    /// A dataset that has no place in a replication stream, and whose snapshot is never called off.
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
            is_called_off: &|| false,
        }
    }
}

/// What snapshots and the AOF both use.
pub struct Tools {
    disk: Arc<dyn Disk>,
    /// Closes files. It is not the thread that syncs, so that neither waits for the other.
    closer: Worker,
    pub forks: u64,
    pub last_fork_time: Duration,
    /// How many of the forks the latency monitor has been told of.
    reported_forks: u64,
}

/// How one kind of background job has fared, for INFO and for retrying.
#[derive(Default)]
pub struct Attempts {
    pub count: u64,
    /// One is to start as soon as no child runs.
    pub scheduled: bool,
    pub failures_in_a_row: u32,
    pub last_duration: Option<Duration>,
    /// The most that the last child had copied on write.
    pub last_cow_bytes: u64,
    failed_at: Option<Instant>,
}

impl Attempts {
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

    /// For when writes may be refused until it works. The wait doubles from an eighth of a second to five.
    fn may_retry(&self) -> bool {
        self.has_waited(Duration::from_millis(
            (62 << self.failures_in_a_row.min(20)).min(5000),
        ))
    }
}

pub struct Persistence {
    pub tools: Tools,
    pub snapshots: Snapshots,
    pub aof: Aof,
}

impl Persistence {
    pub fn new(disk: Arc<dyn Disk>, unix_seconds: i64) -> Self {
        let tools = Tools {
            disk,
            closer: Worker::new("closer"),
            forks: 0,
            reported_forks: 0,
            last_fork_time: Duration::ZERO,
        };
        Self {
            tools,
            snapshots: Snapshots::new(unix_seconds),
            aof: Aof::default(),
        }
    }

    pub fn disk(&self) -> &Arc<dyn Disk> {
        &self.tools.disk
    }

    #[inline]
    pub fn has_child(&self) -> bool {
        self.snapshots.job().is_some() || self.aof.job().is_some()
    }

    /// How long the last fork took, if there has been one since the last call.
    pub fn take_new_fork_time(&mut self) -> Option<Duration> {
        let tools = &mut self.tools;
        let is_new = tools.reported_forks != tools.forks;
        tools.reported_forks = tools.forks;
        is_new.then_some(tools.last_fork_time)
    }

    /// Switches the AOF on while the server runs. It starts with a rewrite, now or once no child runs.
    pub fn switch_aof_on(&mut self, data: Dataset) -> Result<(), String> {
        self.aof.switch_on(&mut self.tools, data)?;
        if self.has_child() {
            return Ok(());
        }
        let started = self.aof.start_rewrite(&mut self.tools, data);
        started.inspect_err(|_| self.switch_aof_off(data))
    }

    pub fn switch_aof_off(&mut self, data: Dataset) {
        self.aof.switch_off(&mut self.tools, data);
    }

    /// Ends any child that is saving, because the data that it has is about to be replaced.
    pub fn cancel_children(&mut self, data: Dataset) {
        self.snapshots.cancel(&self.tools, data);
        self.aof.cancel_rewrite(&mut self.tools, data);
    }

    pub fn child_progress(&self) -> ChildProgress {
        self.snapshots
            .job()
            .or(self.aof.job())
            .map(Job::progress)
            .unwrap_or_default()
    }

    /// Collects a child that has ended, syncs the log, and starts whatever is due. The journal must
    /// have been handed to the log.
    pub fn cron(&mut self, data: Dataset) {
        self.snapshots.collect_child(&mut self.tools, data);
        self.aof.collect_child(&mut self.tools, data);
        self.aof.delete_history(&mut self.tools, data);
        self.aof.sync_if_due(self.has_child(), data);
        if !self.has_child() && self.aof.is_rewrite_due(data) {
            _ = self.aof.start_rewrite(&mut self.tools, data);
        }
        if !self.has_child() && self.snapshots.is_due(data) {
            _ = self.snapshots.start(&mut self.tools, data);
        }
    }

    /// Ends any child, syncs the log and saves if that is called for. Says whether nothing would be lost.
    pub fn secure_for_exit(&mut self, flags: ShutdownFlags, data: Dataset) -> bool {
        // A snapshot that is finished but has yet to take its name is worth keeping.
        self.snapshots.collect_child(&mut self.tools, data);
        self.snapshots.cancel(&self.tools, data);
        if self.aof.is_on() && !self.aof.is_current() && !flags.contains(ShutdownFlags::FORCE) {
            data.log.warning("Writing initial AOF, can't exit.");
            return false;
        }
        self.aof.cancel_rewrite(&mut self.tools, data);
        if self.aof.is_on()
            && !self.aof.settle(data)
            && !flags.intersects(ShutdownFlags::NOSAVE | ShutdownFlags::FORCE)
        {
            data.log
                .warning("Error trying to sync the AOF, can't exit.");
            return false;
        }
        let has_points = !data.config.persistence.save.is_empty();
        if flags.contains(ShutdownFlags::SAVE)
            || has_points && !flags.contains(ShutdownFlags::NOSAVE)
        {
            data.log
                .notice("Saving the final RDB snapshot before exiting.");
            if self.snapshots.save(&mut self.tools, data).is_err() {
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

    /// Whether writes are refused, because the disk is failing and they could not be made to last.
    #[inline]
    pub fn refuses_writes(&self, config: &Config) -> bool {
        let settings = &config.persistence;
        let saves_fail = self.snapshots.attempts.failures_in_a_row > 0 && !settings.save.is_empty();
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
