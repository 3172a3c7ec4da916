//! The life cycle of the AOF: appending, fsync, rewriting, and recovery from a failing disk.
//!
//! A rewrite opens a new increment, and forks a child that writes a new base from the data as of
//! that moment. Normally the new increment is added to the manifest at once, after the old files,
//! so the AOF stays complete if the rewrite fails. When the child succeeds, the manifest is
//! replaced by one that lists only the new base and that increment.
//!
//! If the AOF was just switched on or an fsync has failed, there are no good files for the new
//! increment to follow. It then stays out of the manifest until the base is written.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::snapshots::write_file;
use super::{Dataset, Job, JobStats, Resources, SaveError, Task};
use crate::aof::{self, Appender, Folder, Part};
use crate::config::{self, AppendFsync};
use crate::keyspace::Entry;
use crate::os::disk::{Disk, Filling};
use crate::os::worker::Worker;
use crate::rdb;

const SYNC_PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
enum State {
    #[default]
    Off,
    /// The AOF is on, but its files do not hold the data, and only a rewrite can mend that.
    NeedsRewrite,
    /// That rewrite is running. Commands go to an increment that is not yet in the manifest.
    Rebuilding(Appender),
    /// The files in the manifest hold the data.
    Current(Appender),
}

/// A rewrite in progress, and the files that will make up the AOF if it succeeds.
struct Rewrite {
    job: Job,
    base: Part,
    increment: Option<Part>,
}

pub struct Aof {
    state: State,
    /// Open, and therefore locked, while the AOF is on or being rewritten.
    folder: Option<Folder>,
    rewrite: Option<Rewrite>,
    /// The latest write or fsync error. While it is set, write commands are refused.
    failure: Option<String>,
    syncer: Worker,
    sync_started: Instant,
    history_deletions: JobStats,
    /// The size of the base.
    base_bytes: u64,
    /// The size of all the files except the one being appended to.
    closed_bytes: u64,
    /// An automatic rewrite is being delayed after repeated failures, and that has been logged.
    was_delayed: bool,
    /// How many batches of commands have been appended. WAITAOF compares a client's batch number
    /// with the count of those fsynced.
    batches: u64,
    synced_batches: u64,
    /// How many batches will be fsynced once the background fsync completes.
    syncing_batches: u64,
    pub stats: JobStats,
}

impl Default for Aof {
    fn default() -> Self {
        Self {
            state: State::Off,
            folder: None,
            rewrite: None,
            failure: None,
            syncer: Worker::new("syncer"),
            sync_started: Instant::now(),
            history_deletions: JobStats::default(),
            base_bytes: 0,
            closed_bytes: 0,
            was_delayed: false,
            batches: 0,
            synced_batches: 0,
            syncing_batches: 0,
            stats: JobStats::default(),
        }
    }
}

fn sync_policy(settings: &config::Persistence, has_child: bool) -> AppendFsync {
    if has_child && settings.no_appendfsync_on_rewrite {
        AppendFsync::No
    } else {
        settings.appendfsync
    }
}

/// Writes the whole dataset as a base: in RDB format or, without `aof-use-rdb-preamble`, as
/// commands.
pub(super) fn write_base(disk: &dyn Disk, path: &Path, data: Dataset) -> Result<(), SaveError> {
    let settings = &data.config.persistence;
    if settings.aof_use_rdb_preamble {
        return write_file(disk, path, data, true);
    }
    let write = || {
        let mut file = Filling::new(disk, path, settings.aof_rewrite_incremental_fsync)?;
        let dump = |entry: &Entry| rdb::dump(entry, settings).map_err(io::Error::other);
        aof::write_as_commands(
            &mut file,
            data.keyspace,
            &data.libraries.sources(),
            settings,
            data.unix_seconds,
            &dump,
            &|| _ = (data.is_cancelled)(),
        )?;
        file.finish()
    };
    write().map_err(|error| SaveError::in_file(path, error))
}

/// Opens the newest increment for appending, creating one if the manifest lists none.
fn open_last_increment(disk: &dyn Disk, folder: &mut Folder) -> io::Result<Appender> {
    let Some(last) = folder.manifest().increments.last() else {
        let (increment, file) = folder.create_increment()?;
        folder.add_increment(increment)?;
        return Ok(Appender::new(file, 0));
    };
    let path = folder.path_of(last);
    let file = disk.append(&path)?;
    // What a killed server wrote may not have reached the disk yet.
    file.sync()?;
    let len = disk.len(&path)?.unwrap_or(0);
    Ok(Appender::new(file, len))
}

impl Aof {
    pub fn is_on(&self) -> bool {
        !matches!(self.state, State::Off)
    }

    /// Whether the files in the manifest hold the data, apart from commands still in the write
    /// buffer.
    pub fn is_current(&self) -> bool {
        matches!(self.state, State::Current(_))
    }

    pub fn is_rewrite_waiting(&self) -> bool {
        self.stats.scheduled || matches!(self.state, State::NeedsRewrite)
    }

    #[inline]
    pub fn batches(&self) -> u64 {
        self.batches
    }

    /// How many batches would survive a power cut. `None` unless the AOF
    /// [`is_current`](Self::is_current).
    pub fn synced_batches(&self) -> Option<u64> {
        let State::Current(appender) = &self.state else {
            return None;
        };
        Some(if appender.is_clean() {
            self.batches
        } else {
            self.synced_batches
        })
    }

    pub fn holds_folder(&self) -> bool {
        self.folder.is_some()
    }

    pub fn failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }

    pub(super) fn job(&self) -> Option<&Job> {
        self.rewrite.as_ref().map(|rewrite| &rewrite.job)
    }

    pub fn rewriting_for(&self) -> Option<Duration> {
        self.rewrite
            .as_ref()
            .map(|rewrite| rewrite.job.started.elapsed())
    }

    pub fn appender(&self) -> Option<&Appender> {
        if let State::Rebuilding(appender) | State::Current(appender) = &self.state {
            Some(appender)
        } else {
            None
        }
    }

    fn appender_mut(&mut self) -> Option<&mut Appender> {
        if let State::Rebuilding(appender) | State::Current(appender) = &mut self.state {
            Some(appender)
        } else {
            None
        }
    }

    /// The size of the base and that of the whole AOF, in bytes.
    pub fn sizes(&self) -> (u64, u64) {
        (
            self.base_bytes,
            self.closed_bytes + self.appender().map_or(0, Appender::written_len),
        )
    }

    /// The AOF's folder, which is opened and locked on first use.
    pub(super) fn folder(
        &mut self,
        resources: &Resources,
        data: Dataset,
    ) -> Result<&mut Folder, SaveError> {
        let folder = match self.folder.take() {
            Some(folder) => folder,
            None => Folder::open(&resources.disk, data.config)?,
        };
        Ok(self.folder.insert(folder))
    }

    pub fn release_folder_if_unused(&mut self) {
        if !self.is_on() && self.rewrite.is_none() {
            self.folder = None;
        }
    }

    /// Refreshes the cached file sizes from the disk.
    fn measure(&mut self) {
        let (base, all) = self.folder.as_ref().map_or((0, 0), Folder::sizes);
        let open = if let State::Current(appender) = &self.state {
            appender.written_len()
        } else {
            0
        };
        self.base_bytes = base;
        self.closed_bytes = all.saturating_sub(open);
    }

    pub(super) fn resume(
        &mut self,
        is_from_elsewhere: bool,
        resources: &mut Resources,
        data: Dataset,
    ) -> Result<(), SaveError> {
        let folder = self.folder(resources, data)?;
        if folder.is_empty() || is_from_elsewhere {
            let base = folder.next_base(data.config.persistence.aof_use_rdb_preamble);
            data.log.notice(format_args!(
                "Creating AOF base file {} on server start",
                base.name.display()
            ));
            write_base(&*resources.disk, &folder.path_of(&base), data)
                .inspect_err(|_| folder.delete(&base, &mut resources.closer))?;
            folder
                .replace_all(base, None)
                .map_err(SaveError::FirstManifest)?;
        }
        let appender = open_last_increment(&*resources.disk, folder).map_err(SaveError::AofOpen)?;
        self.state = State::Current(appender);
        self.delete_history(resources, data);
        self.measure();
        Ok(())
    }

    pub(super) fn delete_history(&mut self, resources: &mut Resources, data: Dataset) {
        // A running rewrite's files are not in the manifest, and may have the name of an old one.
        let is_due = self.rewrite.is_none()
            && !data.config.persistence.aof_disable_auto_gc
            && self.history_deletions.may_retry();
        if is_due && let Some(folder) = &mut self.folder {
            let outcome = folder.delete_history(&mut resources.closer);
            self.history_deletions.note(outcome.is_ok());
        }
    }

    /// Turns the AOF on. It holds the data only after a rewrite, which the caller or the cron
    /// starts.
    pub(super) fn switch_on(
        &mut self,
        resources: &mut Resources,
        data: Dataset,
    ) -> Result<(), SaveError> {
        self.cancel_rewrite(resources, data);
        self.folder(resources, data)?;
        self.state = State::NeedsRewrite;
        self.stats.note(true);
        Ok(())
    }

    pub(super) fn switch_off(&mut self, resources: &mut Resources, data: Dataset) {
        self.flush_and_fsync(data);
        self.cancel_rewrite(resources, data);
        self.state = State::Off;
        self.failure = None;
        self.stats.scheduled = false;
        self.release_folder_if_unused();
    }

    /// Writes a batch of commands, which may be empty, and fsyncs it under `appendfsync always`.
    /// Returns whether replies to those commands may be sent, which is so unless that policy could
    /// not be met.
    pub fn append(&mut self, commands: &mut Vec<u8>, has_child: bool, data: Dataset) -> bool {
        let settings = &data.config.persistence;
        if !commands.is_empty() {
            self.synced_batches = self.synced_batches().unwrap_or(self.synced_batches);
            self.batches += 1;
            if let Some(appender) = self.appender_mut() {
                appender.add(commands, data.keyspace.now() / 1000, settings);
            }
        }
        let policy = sync_policy(settings, has_child);
        let is_written = self.write(policy == AppendFsync::Always, data);
        if policy == AppendFsync::No
            && let Some(appender) = self.appender_mut()
        {
            appender.entrust_to_kernel();
        }
        is_written || policy != AppendFsync::Always
    }

    /// Writes and fsyncs everything, whatever `appendfsync` says. Returns whether that succeeded.
    pub fn flush_and_fsync(&mut self, data: Dataset) -> bool {
        self.write(true, data)
    }

    /// Writes the buffered commands. Returns whether the AOF is free of errors afterwards.
    fn write(&mut self, then_sync: bool, data: Dataset) -> bool {
        let Some(appender) = self.appender_mut() else {
            return self.failure.is_none();
        };
        if let Err(error) = appender.write() {
            self.fail(&error, data);
            return false;
        }
        if then_sync && let Err(error) = appender.sync() {
            self.abandon_files(&error, data);
            return false;
        }
        if self.is_current() && self.failure.take().is_some() {
            data.log
                .notice("AOF write error looks solved, Redis can write again.");
        }
        self.failure.is_none()
    }

    fn fail(&mut self, error: &io::Error, data: Dataset) {
        let earlier = self.failure.replace(error.to_string());
        if earlier.is_none() {
            data.log
                .warning(format_args!("Error writing to the AOF file: {error}"));
        }
    }

    /// Gives up the current files after a failed fsync. The kernel may have dropped the pages that
    /// it could not write, so a later fsync that succeeds would prove nothing. Only a rewrite from
    /// memory gives an AOF that can be trusted.
    fn abandon_files(&mut self, error: &io::Error, data: Dataset) {
        self.fail(error, data);
        data.log.warning(
            "Syncing the AOF file failed. Writes are refused until it has been rewritten from memory.",
        );
        if let State::Rebuilding(appender) | State::Current(appender) =
            std::mem::replace(&mut self.state, State::NeedsRewrite)
        {
            appender.abandon();
        }
        // A running rewrite relies on the lost increment, so it is killed. The next rewrite
        // overwrites its half-written base.
        self.rewrite = None;
    }

    /// Collects the result of a background fsync, and starts the next under `appendfsync everysec`.
    pub(super) fn sync_if_due(&mut self, has_child: bool, data: Dataset) {
        let settings = &data.config.persistence;
        let (State::Rebuilding(appender) | State::Current(appender)) = &mut self.state else {
            return;
        };
        if let Err(error) = appender.poll_sync() {
            return self.abandon_files(&error, data);
        }
        if !appender.is_syncing() {
            self.synced_batches = self.synced_batches.max(self.syncing_batches);
        }
        let is_wanted = sync_policy(settings, has_child) == AppendFsync::EverySec;
        if is_wanted && !appender.is_syncing() && self.sync_started.elapsed() >= SYNC_PERIOD {
            self.sync_started = Instant::now();
            appender.start_sync(&mut self.syncer);
            if appender.unwritten_len() == 0 {
                self.syncing_batches = self.batches;
            }
        }
    }

    pub(super) fn is_rewrite_due(&mut self, data: Dataset) -> bool {
        let settings = &data.config.persistence;
        let (base, current) = self.sizes();
        if self.stats.scheduled {
            return true;
        }
        if let State::NeedsRewrite = self.state {
            return self.stats.may_retry();
        }
        let growth = (current * 100 / base.max(1)).saturating_sub(100);
        let limit = u64::from(settings.auto_aof_rewrite_percentage);
        let has_grown = self.is_current()
            && limit > 0
            && growth >= limit
            && current > settings.auto_aof_rewrite_min_size;
        let delay = self.automatic_rewrite_delay();
        let is_due = has_grown && self.stats.has_waited(delay);
        let is_delayed = has_grown && !is_due;
        if is_due {
            data.log.notice(format_args!(
                "Starting automatic rewriting of AOF on {growth}% growth"
            ));
        } else if is_delayed && !self.was_delayed {
            data.log.warning(format_args!(
                "Background AOF rewrite has repeatedly failed and triggered the limit, will retry in {} minutes",
                delay.as_secs() / 60
            ));
        }
        self.was_delayed = is_delayed;
        is_due
    }

    /// How long after a failure an automatic rewrite must wait. Every failed rewrite leaves one
    /// more increment behind, so from the third failure the wait doubles from a minute up to an
    /// hour.
    fn automatic_rewrite_delay(&self) -> Duration {
        let minutes = match self.stats.failures_in_a_row {
            0..3 => 0,
            failures => (1 << (failures - 3).min(6)).min(60),
        };
        Duration::from_secs(60 * minutes)
    }

    pub(super) fn start_rewrite(
        &mut self,
        resources: &mut Resources,
        data: Dataset,
    ) -> Result<(), SaveError> {
        self.stats.scheduled = false;
        self.stats.count += 1;
        self.try_start_rewrite(resources, data)
            .inspect_err(|cause| {
                self.stats.note(false);
                data.log.warning(format_args!(
                    "Can't rewrite append only file in background: {cause}"
                ));
                self.release_folder_if_unused();
            })
    }

    fn try_start_rewrite(
        &mut self,
        resources: &mut Resources,
        data: Dataset,
    ) -> Result<(), SaveError> {
        // A load accepts a truncated end only in the last file, so the current increment must be
        // fsynced before another follows it. If the fsync itself fails, the files are given up and
        // the rewrite goes ahead, since it is the cure.
        if self.is_current() {
            let is_flushed = self.flush_and_fsync(data);
            if !is_flushed && self.is_current() {
                return Err(SaveError::AofUnwritable);
            }
        }
        let is_on = self.is_on();
        let is_current = self.is_current();
        let folder = self.folder(resources, data)?;
        let base = folder.next_base(data.config.persistence.aof_use_rdb_preamble);
        let disk = Arc::clone(&resources.disk);
        let path = folder.path_of(&base);
        let mut increment = None;
        let mut appender = None;
        if is_on {
            let (part, file) = folder.create_increment().map_err(SaveError::NewIncrement)?;
            if is_current {
                folder
                    .add_increment(part.clone())
                    .map_err(SaveError::NewIncrement)?;
            }
            increment = Some(part);
            appender = Some(Appender::new(file, 0));
        }

        let job = Job::spawn(Task::Rewrite, resources, data, &|_, data| {
            write_base(&*disk, &path, data)
        });
        // An increment that is in the manifest must be used from now on, even if the fork failed.
        match appender {
            Some(appender) if is_current => self.state = State::Current(appender),
            Some(appender) if job.is_ok() => self.state = State::Rebuilding(appender),
            _ => {}
        }
        self.measure();
        let job = job?;
        data.log.notice(format_args!(
            "Background append only file rewriting started by pid {}",
            job.child.id()
        ));
        self.rewrite = Some(Rewrite {
            job,
            base,
            increment,
        });
        Ok(())
    }

    pub(super) fn collect_child(&mut self, resources: &mut Resources, data: Dataset) {
        let Some(rewrite) = &mut self.rewrite else {
            return;
        };
        let Some(written) = rewrite.job.child.poll() else {
            return;
        };
        self.stats.note_end_of(&rewrite.job);
        let outcome = match written {
            Ok(()) => self.install(resources, data),
            Err(cause) => {
                self.discard_rewrite(resources, data);
                Err(SaveError::Child(cause))
            }
        };
        self.stats.note(outcome.is_ok());
        match outcome {
            Ok(()) => data
                .log
                .notice("Background AOF rewrite finished successfully"),
            Err(cause) => data.log.warning(format_args!(
                "Background AOF rewrite terminated with error: {cause}"
            )),
        }
        self.measure();
        self.release_folder_if_unused();
    }

    /// Makes the base that a rewrite has written, and its increment, the whole AOF.
    fn install(&mut self, resources: &mut Resources, data: Dataset) -> Result<(), SaveError> {
        let (Some(rewrite), Some(folder)) = (self.rewrite.take(), &mut self.folder) else {
            return Ok(());
        };
        let installed = folder.replace_all(rewrite.base, rewrite.increment);
        self.state = match (std::mem::take(&mut self.state), &installed) {
            (State::Rebuilding(appender), Ok(())) => State::Current(appender),
            (State::Rebuilding(_), Err(_)) => State::NeedsRewrite,
            (state, _) => state,
        };
        installed.map_err(SaveError::RewrittenManifest)?;
        self.delete_history(resources, data);
        Ok(())
    }

    pub(super) fn cancel_rewrite(&mut self, resources: &mut Resources, data: Dataset) {
        if let Some(rewrite) = &self.rewrite {
            data.log.notice(format_args!(
                "Killing running AOF rewrite child: {}",
                rewrite.job.child.id()
            ));
            self.discard_rewrite(resources, data);
            self.release_folder_if_unused();
        }
    }

    fn discard_rewrite(&mut self, resources: &mut Resources, data: Dataset) {
        let (Some(rewrite), Some(folder)) = (self.rewrite.take(), &self.folder) else {
            return;
        };
        // The child must be dead before its file is deleted.
        drop(rewrite.job);
        folder.delete(&rewrite.base, &mut resources.closer);
        if let (State::Rebuilding(_), Some(increment)) = (&self.state, rewrite.increment) {
            data.log.notice(format_args!(
                "Removing the temp incr aof file {}",
                increment.name.display()
            ));
            folder.delete(&increment, &mut resources.closer);
            self.state = State::NeedsRewrite;
        }
    }
}
