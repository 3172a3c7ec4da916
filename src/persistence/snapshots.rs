//! Saving snapshots. One is written and synced under a temporary name and then renamed, so the last
//! good one survives any failure.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{Attempts, Dataset, Job, Task, Tools};
use crate::os::disk::{Disk, Filling};
use crate::os::process::thread_id;
use crate::rdb;

struct Running {
    job: Job,
    temporary: PathBuf,
    target: PathBuf,
    /// The keyspace's count of changes at the fork.
    changes: u64,
}

pub struct Snapshots {
    running: Option<Running>,
    pub attempts: Attempts,
    /// In Unix seconds.
    pub saved_at: i64,
    /// How many of the keyspace's changes are in the last snapshot.
    pub saved_changes: u64,
}

/// Writes and syncs a snapshot, as a file of its own or as the base of a log.
pub(super) fn write_file(
    disk: &dyn Disk,
    path: &Path,
    data: Dataset,
    is_log_base: bool,
) -> Result<(), String> {
    let settings = &data.config.persistence;
    let in_steps = if is_log_base {
        settings.aof_rewrite_incremental_fsync
    } else {
        settings.rdb_save_incremental_fsync
    };
    let write = || -> Result<(), rdb::WriteError> {
        let mut file = Filling::new(disk, path, in_steps)?;
        rdb::write_keyspace(
            &mut file,
            data.keyspace,
            &data.libraries.sources(),
            settings,
            is_log_base,
            data.is_called_off,
        )?;
        Ok(file.finish()?)
    };
    write().map_err(|error| format!("{}: {error}", path.display()))
}

impl Snapshots {
    pub(super) fn new(saved_at: i64) -> Self {
        Self { running: None, attempts: Attempts::default(), saved_at, saved_changes: 0 }
    }

    pub(super) fn job(&self) -> Option<&Job> {
        self.running.as_ref().map(|running| &running.job)
    }

    pub fn running_for(&self) -> Option<Duration> {
        self.job().map(|job| job.started.elapsed())
    }

    /// Saves here and now. No child may be saving.
    pub fn save(&mut self, tools: &mut Tools, data: Dataset) -> Result<(), String> {
        let name = format!("temp-{}.rdb", thread_id());
        let (temporary, target) =
            (data.config.path(name.as_ref()), data.config.path(&data.config.persistence.dbfilename));
        self.attempts.count += 1;
        let written = write_file(&*tools.disk, &temporary, data, false);
        self.commit(written, &temporary, &target, data.keyspace.change_count(), tools, data)
            .inspect_err(|cause| data.log.warning(format_args!("Failed saving the DB: {cause}")))
    }

    /// Starts saving in a child. No other may be running.
    pub fn start(&mut self, tools: &mut Tools, data: Dataset) -> Result<(), String> {
        let temporary = |id: u32| data.config.path(format!("temp-{id}.rdb").as_ref());
        let disk = std::sync::Arc::clone(&tools.disk);
        self.attempts.count += 1;
        self.attempts.scheduled = false;
        let job = Job::spawn(Task::Snapshot, tools, data, &|id, data| {
            write_file(&*disk, &temporary(id), data, false)
        })
        .inspect_err(|cause| {
            self.attempts.note(false);
            data.log.warning(format_args!("Can't save in background: {cause}"));
        })?;
        data.log.notice(format_args!("Background saving started by pid {}", job.child.id()));
        let target = data.config.path(&data.config.persistence.dbfilename);
        self.running = Some(Running {
            temporary: temporary(job.child.id()),
            job,
            target,
            changes: data.keyspace.change_count(),
        });
        Ok(())
    }

    pub(super) fn collect_child(&mut self, tools: &mut Tools, data: Dataset) {
        let Some(written) = self.running.as_mut().and_then(|running| running.job.child.poll()) else {
            return;
        };
        let Some(Running { job, temporary, target, changes }) = self.running.take() else { return };
        self.attempts.note_end_of(&job);
        match self.commit(written, &temporary, &target, changes, tools, data) {
            Ok(()) => data.log.notice("Background saving terminated with success"),
            Err(cause) => {
                self.attempts.note(false);
                data.log.warning(format_args!("Background saving error: {cause}"));
            }
        }
    }

    /// Only the server renames, so a child that outlives it cannot replace a newer snapshot.
    fn commit(
        &mut self,
        written: Result<(), String>,
        temporary: &Path,
        target: &Path,
        changes: u64,
        tools: &mut Tools,
        data: Dataset,
    ) -> Result<(), String> {
        let disk = &tools.disk;
        // The old file's blocks are freed when it is last closed, which can take long.
        let old = disk.read(target);
        let rename = || {
            disk.rename(temporary, target).and_then(|()| disk.sync_folder(target.parent().unwrap_or(target)))
        };
        let outcome =
            written.and_then(|()| rename().map_err(|error| format!("{}: {error}", target.display())));
        tools.closer.run(|| drop(old));
        outcome.inspect_err(|_| _ = disk.remove(temporary))?;
        self.attempts.note(true);
        (self.saved_at, self.saved_changes) = (data.keyspace.now() / 1000, changes);
        data.log.notice("DB saved on disk");
        Ok(())
    }

    /// Ends a child that is saving. That does not count as a failure.
    pub fn cancel(&mut self, tools: &Tools, data: Dataset) {
        if let Some(Running { job, temporary, .. }) = self.running.take() {
            data.log.warning("There is a child saving an .rdb. Killing it!");
            drop(job);
            _ = tools.disk.remove(&temporary);
        }
    }

    pub(super) fn is_due(&self, data: Dataset) -> bool {
        let changes = data.keyspace.change_count() - self.saved_changes;
        let seconds = (data.keyspace.now() / 1000 - self.saved_at).max(0) as u64;
        // Writes may be refused until a save succeeds, so a failed one is tried again without waiting for a point.
        let is_failing = self.attempts.failures_in_a_row > 0;
        let mut points = data.config.persistence.save.iter();
        let Some(point) =
            points.find(|point| is_failing || changes >= point.changes && seconds > point.seconds)
        else {
            return self.attempts.scheduled;
        };
        let is_due = self.attempts.scheduled || self.attempts.may_retry();
        if is_due && !is_failing {
            data.log
                .notice(format_args!("{} changes in {} seconds. Saving...", point.changes, point.seconds));
        }
        is_due
    }
}
