//! Keeping the append-only log: writing, syncing, rewriting, and recovering from a disk that fails.
//!
//! A rewrite starts a new increment and forks a child to write a new base. Until the child is done,
//! the new increment follows the old files. If there are none that it could follow, because the log
//! was just switched on or a sync failed, it stays out of the manifest until then.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::snapshots::write_file;
use super::{Attempts, Dataset, Job, Task, Tools};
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
    /// The files do not hold the data, and only a rewrite can mend that.
    Stale,
    /// That rewrite is running. The increment is not in the manifest.
    Catching(Appender),
    Current(Appender),
}

struct Rewrite {
    job: Job,
    base: Part,
    increment: Option<Part>,
}

pub struct Aof {
    state: State,
    /// Held, and so locked, while the log is on or being rewritten.
    folder: Option<Folder>,
    rewrite: Option<Rewrite>,
    failure: Option<String>,
    syncer: Worker,
    sync_started: Instant,
    history_deletions: Attempts,
    /// The bytes of the base, and of all files but the one being appended to.
    base_bytes: u64,
    closed_bytes: u64,
    /// The log has said that an automatic rewrite is waiting out its delay.
    was_held_back: bool,
    /// How many batches of commands it has been given, how many are synced, and how many a running sync covers.
    batches: u64,
    synced_batches: u64,
    syncing_batches: u64,
    pub attempts: Attempts,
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
            history_deletions: Attempts::default(),
            base_bytes: 0,
            closed_bytes: 0,
            was_held_back: false,
            batches: 0,
            synced_batches: 0,
            syncing_batches: 0,
            attempts: Attempts::default(),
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

fn write_base(disk: &dyn Disk, path: &Path, data: Dataset) -> Result<(), String> {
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
            &|| _ = (data.is_called_off)(),
        )?;
        file.finish()
    };
    write().map_err(|error| format!("{}: {error}", path.display()))
}

impl Aof {
    pub fn is_on(&self) -> bool {
        !matches!(self.state, State::Off)
    }

    /// Whether the files hold the data, but for what is waiting to be written.
    pub fn is_current(&self) -> bool {
        matches!(self.state, State::Current(_))
    }

    pub fn is_rewrite_waiting(&self) -> bool {
        self.attempts.scheduled || matches!(self.state, State::Stale)
    }

    #[inline]
    pub fn batches(&self) -> u64 {
        self.batches
    }

    /// How many would survive a power cut. `None` while the files do not hold the data.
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
        if let State::Catching(appender) | State::Current(appender) = &self.state {
            Some(appender)
        } else {
            None
        }
    }

    fn appender_mut(&mut self) -> Option<&mut Appender> {
        if let State::Catching(appender) | State::Current(appender) = &mut self.state {
            Some(appender)
        } else {
            None
        }
    }

    /// The bytes of the base, and of the whole log.
    pub fn sizes(&self) -> (u64, u64) {
        (
            self.base_bytes,
            self.closed_bytes + self.appender().map_or(0, Appender::written_len),
        )
    }

    /// Opens and locks the folder, unless that is done.
    pub fn folder(&mut self, tools: &Tools, data: Dataset) -> Result<&mut Folder, String> {
        let folder = self
            .folder
            .take()
            .map_or_else(|| Folder::open(&tools.disk, data.config), Ok);
        Ok(self
            .folder
            .insert(folder.map_err(|error| error.to_string())?))
    }

    pub fn release_folder_if_unused(&mut self) {
        self.folder
            .take_if(|_| matches!(self.state, State::Off) && self.rewrite.is_none());
    }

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

    /// Goes on with the files that were just loaded, or makes the first ones from the data.
    pub fn resume(&mut self, tools: &mut Tools, data: Dataset) -> Result<(), String> {
        let folder = self.folder(tools, data)?;
        if folder.is_empty() {
            let base = folder.next_base(data.config.persistence.aof_use_rdb_preamble);
            data.log.notice(format_args!(
                "Creating AOF base file {} on server start",
                base.name.display()
            ));
            write_base(&*tools.disk, &folder.path_of(&base), data)
                .inspect_err(|_| folder.delete(&base, &mut tools.closer))?;
            folder
                .replace_all(base, None)
                .map_err(|error| format!("Can't write the AOF manifest: {error}"))?;
        }
        let mut open = || -> io::Result<Appender> {
            let Some(last) = folder
                .manifest()
                .increments
                .last()
                .map(|last| folder.path_of(last))
            else {
                let (increment, file) = folder.create_increment()?;
                return folder
                    .add_increment(increment)
                    .map(|()| Appender::new(file, 0));
            };
            // What a killed server wrote may not have reached the disk yet.
            let file = tools.disk.append(&last)?;
            file.sync()?;
            Ok(Appender::new(file, tools.disk.len(&last)?.unwrap_or(0)))
        };
        self.state = State::Current(
            open().map_err(|error| format!("Can't open the append-only file: {error}"))?,
        );
        self.delete_history(tools, data);
        self.measure();
        Ok(())
    }

    /// Deletes the files that rewrites replaced, unless the settings keep them.
    pub fn delete_history(&mut self, tools: &mut Tools, data: Dataset) {
        // A running rewrite's files are not in the manifest, and may have the name of an old one.
        let is_due = self.rewrite.is_none()
            && !data.config.persistence.aof_disable_auto_gc
            && self.history_deletions.may_retry();
        if let Some(folder) = self.folder.as_mut().filter(|_| is_due) {
            self.history_deletions
                .note(folder.delete_history(&mut tools.closer).is_ok());
        }
    }

    /// The log becomes current through a rewrite, which the caller or the cron starts.
    pub fn switch_on(&mut self, tools: &mut Tools, data: Dataset) -> Result<(), String> {
        self.cancel_rewrite(tools, data);
        self.folder(tools, data)?;
        self.state = State::Stale;
        self.attempts.note(true);
        Ok(())
    }

    pub fn switch_off(&mut self, tools: &mut Tools, data: Dataset) {
        self.settle(data);
        self.cancel_rewrite(tools, data);
        self.state = State::Off;
        self.failure = None;
        self.attempts.scheduled = false;
        self.release_folder_if_unused();
    }

    /// Writes a batch of commands, which may be empty. Says whether all so far is as safe as
    /// `appendfsync` promises before a reply.
    pub fn append(&mut self, commands: &[u8], has_child: bool, data: Dataset) -> bool {
        let settings = &data.config.persistence;
        if !commands.is_empty() {
            self.synced_batches = self.synced_batches().unwrap_or(self.synced_batches);
            self.batches += 1;
        }
        if let Some(appender) = self.appender_mut().filter(|_| !commands.is_empty()) {
            appender.add(commands, data.keyspace.now() / 1000, settings);
        }
        let policy = sync_policy(settings, has_child);
        let is_written = self.write(policy == AppendFsync::Always, data);
        if let Some(appender) = self.appender_mut().filter(|_| policy == AppendFsync::No) {
            appender.entrust_to_kernel();
        }
        is_written || policy != AppendFsync::Always
    }

    /// Writes and syncs all that there is, whatever the policy. Says whether it could.
    pub fn settle(&mut self, data: Dataset) -> bool {
        self.write(true, data)
    }

    fn write(&mut self, then_sync: bool, data: Dataset) -> bool {
        let Some(appender) = self.appender_mut() else {
            return self.failure.is_none();
        };
        if let Err(error) = appender.write() {
            self.fail(&error, data);
            return false;
        }
        if then_sync && let Err(error) = appender.sync() {
            self.lose_files(&error, data);
            return false;
        }
        if self.is_current() && self.failure.take().is_some() {
            data.log
                .notice("AOF write error looks solved, Redis can write again.");
        }
        self.failure.is_none()
    }

    fn fail(&mut self, error: &io::Error, data: Dataset) {
        if self.failure.replace(error.to_string()).is_none() {
            data.log
                .warning(format_args!("Error writing to the AOF file: {error}"));
        }
    }

    /// The kernel may have dropped the bytes that it failed to sync, so trying again proves nothing.
    fn lose_files(&mut self, error: &io::Error, data: Dataset) {
        self.fail(error, data);
        data.log.warning(
            "Syncing the AOF file failed. Writes are refused until it has been rewritten from memory.",
        );
        if let State::Catching(appender) | State::Current(appender) =
            std::mem::replace(&mut self.state, State::Stale)
        {
            appender.abandon();
        }
        // Its increment is the one that was lost. The next rewrite takes over its file.
        self.rewrite = None;
    }

    pub(super) fn sync_if_due(&mut self, has_child: bool, data: Dataset) {
        let settings = &data.config.persistence;
        let (State::Catching(appender) | State::Current(appender)) = &mut self.state else {
            return;
        };
        if let Err(error) = appender.poll_sync() {
            return self.lose_files(&error, data);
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
        if self.attempts.scheduled {
            return true;
        }
        if let State::Stale = self.state {
            return self.attempts.may_retry();
        }
        let growth = (current * 100 / base.max(1)).saturating_sub(100);
        let limit = u64::from(settings.auto_aof_rewrite_percentage);
        let has_grown = self.is_current()
            && limit > 0
            && growth >= limit
            && current > settings.auto_aof_rewrite_min_size;
        let delay = self.automatic_rewrite_delay();
        let is_due = has_grown && self.attempts.has_waited(delay);
        let is_held_back = has_grown && !is_due;
        if is_due {
            data.log.notice(format_args!(
                "Starting automatic rewriting of AOF on {growth}% growth"
            ));
        } else if is_held_back && !self.was_held_back {
            data.log.warning(format_args!(
                "Background AOF rewrite has repeatedly failed and triggered the limit, will retry in {} minutes",
                delay.as_secs() / 60
            ));
        }
        self.was_held_back = is_held_back;
        is_due
    }

    /// Each failed rewrite leaves another increment, so after three they come ever more rarely.
    fn automatic_rewrite_delay(&self) -> Duration {
        let minutes = self
            .attempts
            .failures_in_a_row
            .checked_sub(3)
            .map_or(0, |more| (1 << more.min(6)).min(60));
        Duration::from_secs(60 * minutes)
    }

    /// No other child may be running, and the journal must have been handed over.
    pub fn start_rewrite(&mut self, tools: &mut Tools, data: Dataset) -> Result<(), String> {
        self.attempts.scheduled = false;
        self.attempts.count += 1;
        self.try_start_rewrite(tools, data).inspect_err(|cause| {
            self.attempts.note(false);
            data.log.warning(format_args!(
                "Can't rewrite append only file in background: {cause}"
            ));
            self.release_folder_if_unused();
        })
    }

    fn try_start_rewrite(&mut self, tools: &mut Tools, data: Dataset) -> Result<(), String> {
        // Only the last file may end short after a crash.
        if self.is_current() && !self.settle(data) && self.is_current() {
            return Err("the current file cannot be written".into());
        }
        let is_on = self.is_on();
        let is_current = self.is_current();
        let folder = self.folder(tools, data)?;
        let base = folder.next_base(data.config.persistence.aof_use_rdb_preamble);
        let disk = Arc::clone(&tools.disk);
        let path = folder.path_of(&base);
        let created = is_on
            .then(|| folder.create_increment())
            .transpose()
            .map_err(|error| error.to_string())?;
        let (increment, appender) = created
            .map(|(part, file)| (part, Appender::new(file, 0)))
            .unzip();
        let listed = increment
            .clone()
            .filter(|_| is_current)
            .map(|part| folder.add_increment(part));
        listed.transpose().map_err(|error| error.to_string())?;

        let job = Job::spawn(Task::Rewrite, tools, data, &|_, data| {
            write_base(&*disk, &path, data)
        });
        match appender {
            Some(appender) if is_current => self.state = State::Current(appender),
            Some(appender) if job.is_ok() => self.state = State::Catching(appender),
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

    pub(super) fn collect_child(&mut self, tools: &mut Tools, data: Dataset) {
        let Some(written) = self
            .rewrite
            .as_mut()
            .and_then(|rewrite| rewrite.job.child.poll())
        else {
            return;
        };
        self.rewrite
            .iter()
            .for_each(|rewrite| self.attempts.note_end_of(&rewrite.job));
        let outcome = match written {
            Ok(()) => self.install(tools, data),
            Err(cause) => {
                self.discard_rewrite(tools, data);
                Err(cause)
            }
        };
        self.attempts.note(outcome.is_ok());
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

    fn install(&mut self, tools: &mut Tools, data: Dataset) -> Result<(), String> {
        let (Some(rewrite), Some(folder)) = (self.rewrite.take(), &mut self.folder) else {
            return Ok(());
        };
        let installed = folder.replace_all(rewrite.base, rewrite.increment);
        self.state = match (std::mem::take(&mut self.state), &installed) {
            (State::Catching(appender), Ok(())) => State::Current(appender),
            (State::Catching(_), Err(_)) => State::Stale,
            (state, _) => state,
        };
        installed.map_err(|error| format!("the manifest: {error}"))?;
        self.delete_history(tools, data);
        Ok(())
    }

    pub fn cancel_rewrite(&mut self, tools: &mut Tools, data: Dataset) {
        if let Some(rewrite) = &self.rewrite {
            data.log.notice(format_args!(
                "Killing running AOF rewrite child: {}",
                rewrite.job.child.id()
            ));
            self.discard_rewrite(tools, data);
            self.release_folder_if_unused();
        }
    }

    fn discard_rewrite(&mut self, tools: &mut Tools, data: Dataset) {
        let (
            Some(Rewrite {
                job,
                base,
                increment,
            }),
            Some(folder),
        ) = (self.rewrite.take(), &self.folder)
        else {
            return;
        };
        drop(job);
        folder.delete(&base, &mut tools.closer);
        if let (State::Catching(_), Some(increment)) = (&self.state, increment) {
            data.log.notice(format_args!(
                "Removing the temp incr aof file {}",
                increment.name.display()
            ));
            folder.delete(&increment, &mut tools.closer);
            self.state = State::Stale;
        }
    }
}
