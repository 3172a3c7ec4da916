//! When and how the data reaches the disk: snapshots, the append-only log, and the one child
//! process that they share.

mod child;
mod log;
mod snapshots;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub use self::child::ChildProgress;
use self::child::{Job, Task};
pub use self::log::AppendLog;
pub use self::snapshots::Snapshots;
use crate::config::{Config, ShutdownFlags};
use crate::keyspace::Keyspace;
use crate::log::Log;
pub use crate::lua::Libraries;
use crate::os::disk::Disk;
use crate::os::worker::Worker;
use crate::replication::Position;

/// What is to be saved, with the settings and the log.
#[derive(Clone, Copy)]
pub struct Dataset<'a> {
    pub keyspace: &'a Keyspace,
    pub libraries: &'a Libraries,
    pub config: &'a Config,
    pub log: &'a Log,
    /// Where the data stands in the replication stream.
    pub position: Option<Position>,
    /// Asked between the keys of a snapshot, which fails if it says yes.
    pub is_called_off: &'a dyn Fn() -> bool,
}

/// What snapshots and the log both use.
pub struct Tools {
    disk: Arc<dyn Disk>,
    /// Closes files. It is not the thread that syncs, so that neither waits for the other.
    closer: Worker,
    pub forks: u64,
    pub last_fork_time: Duration,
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
    pub log: AppendLog,
}

impl Persistence {
    pub fn new(disk: Arc<dyn Disk>, unix_seconds: i64) -> Self {
        let tools = Tools {
            disk,
            closer: Worker::new("closer"),
            forks: 0,
            last_fork_time: Duration::ZERO,
        };
        Self {
            tools,
            snapshots: Snapshots::new(unix_seconds),
            log: AppendLog::default(),
        }
    }

    pub fn disk(&self) -> &Arc<dyn Disk> {
        &self.tools.disk
    }

    pub fn has_child(&self) -> bool {
        self.snapshots
            .running_for()
            .or(self.log.rewriting_for())
            .is_some()
    }

    pub fn child_progress(&self) -> ChildProgress {
        self.snapshots
            .job()
            .or(self.log.job())
            .map(Job::progress)
            .unwrap_or_default()
    }

    /// Collects a child that has ended, syncs the log, and starts whatever is due. The journal must
    /// have been handed to the log.
    pub fn cron(&mut self, data: Dataset) {
        self.snapshots.collect_child(&mut self.tools, data);
        self.log.collect_child(&mut self.tools, data);
        self.log.delete_history(&mut self.tools, data);
        self.log.sync_if_due(self.has_child(), data);
        if !self.has_child() && self.log.is_rewrite_due(data) {
            _ = self.log.start_rewrite(&mut self.tools, data);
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
        if self.log.is_on() && !self.log.is_current() && !flags.contains(ShutdownFlags::FORCE) {
            data.log.warning("Writing initial AOF, can't exit.");
            return false;
        }
        self.log.cancel_rewrite(&mut self.tools, data);
        if self.log.is_on()
            && !self.log.settle(data)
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

    /// The error for writes, while they cannot be made to last.
    pub fn refusal(&self, config: &Config) -> Option<String> {
        let settings = &config.persistence;
        if let Some(cause) = self.log.failure() {
            return Some(format!("MISCONF Errors writing to the AOF file: {cause}"));
        }
        let is_failing = self.snapshots.attempts.failures_in_a_row > 0 && !settings.save.is_empty();
        (is_failing && settings.stop_writes_on_bgsave_error).then(|| {
            "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to disk. Commands \
             that may modify the data set are disabled until a save succeeds (stop-writes-on-bgsave-error). The log has \
             the cause."
                .into()
        })
    }
}
