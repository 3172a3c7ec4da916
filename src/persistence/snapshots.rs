//! Saving RDB snapshots, in the foreground or in a child.
//!
//! A snapshot is written and fsynced under a temporary name, and only then renamed to `dbfilename`,
//! so the previous snapshot survives any failure.

use std::io::{PipeReader, Read, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::{Dataset, Job, JobStats, Libraries, Resources, SaveError, Task, before_flush};
use crate::aof::manifest_path;
use crate::keyspace::Keyspace;
use crate::os::disk::{Disk, Filling};
use crate::os::pipe;
use crate::os::process::{container_tag, thread_id};
use crate::rdb;

/// How a snapshot for replicas is delivered, and what it leaves out. Replicas can share a snapshot
/// only if its kind suits them all.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct SnapshotKind {
    pub is_piped: bool,
    pub omits_keys: bool,
    pub omits_libraries: bool,
}

/// A BGSAVE in progress.
struct Running {
    job: Job,
    temporary: PathBuf,
    target: PathBuf,
    /// The keyspace's count of changes at the fork.
    changes: u64,
    /// How many replicas are to be sent the file.
    readers: usize,
}

/// A file that is open for reading, and its length.
type Opened = (Box<dyn Read + Send>, u64);

/// The snapshot in progress, if any, and the record of past ones.
pub struct Snapshots {
    running: Option<Running>,
    /// The child that is writing a snapshot to a pipe, for diskless replication or a slot migration.
    piping: Option<Job>,
    /// One open file for each replica that waited for the last BGSAVE. They are opened as soon as
    /// the snapshot is in place, because the next one may replace it at any time.
    opened_for_replicas: Option<Vec<Opened>>,
    pub stats: JobStats,
    /// When the last snapshot was completed, in Unix seconds.
    pub saved_at: i64,
    /// How many of the keyspace's changes are in the last snapshot.
    pub saved_changes: u64,
    /// The keyspace's count of changes after the first flush that is in no snapshot yet, and after
    /// the last.
    unsaved_flushes: Option<(u64, u64)>,
}

fn write_to(sink: &mut dyn Write, data: Dataset, is_aof_base: bool) -> Result<(), rdb::WriteError> {
    let mut aux_fields = vec![("ctime", data.unix_seconds.to_string())];
    // Increments follow an AOF's base, so the base's replication offset would be out of date.
    if !is_aof_base && let Some(position) = data.position {
        aux_fields.extend(position.to_fields());
    }
    aux_fields.push(("aof-base", u8::from(is_aof_base).to_string()));
    rdb::write_keyspace(
        sink,
        data.keyspace,
        &data.libraries.sources(),
        &data.config.persistence,
        &aux_fields,
        data.is_cancelled,
    )
}

/// Writes and fsyncs a snapshot, as an RDB file or as the base of an AOF.
pub(super) fn write_file(
    disk: &dyn Disk,
    path: &Path,
    data: Dataset,
    is_aof_base: bool,
) -> Result<(), SaveError> {
    let settings = &data.config.persistence;
    let fsyncs_incrementally = if is_aof_base {
        settings.aof_rewrite_incremental_fsync
    } else {
        settings.rdb_save_incremental_fsync
    };
    let write = || -> Result<(), rdb::WriteError> {
        let mut file = Filling::new(disk, path, fsyncs_incrementally)?;
        write_to(&mut file, data, is_aof_base)?;
        Ok(file.finish()?)
    };
    write().map_err(|error| SaveError::in_file(path, error))
}

/// What a child writes into a pipe.
pub type Transfer<'a> = &'a dyn Fn(&mut dyn Write, Dataset) -> Result<(), rdb::WriteError>;

fn spawn_piped(
    resources: &mut Resources,
    data: Dataset,
    write: Transfer,
) -> Result<(PipeReader, Job), SaveError> {
    let (reader, writer) = pipe::from_child().map_err(SaveError::Pipe)?;
    let work = |_, data: Dataset| write(&mut &writer, data).map_err(SaveError::Transfer);
    let job = Job::spawn(Task::Transfer(writer.as_raw_fd()), resources, data, &work)?;
    Ok((reader, job))
}

impl Snapshots {
    pub(super) fn new(saved_at: i64) -> Self {
        Self {
            running: None,
            piping: None,
            opened_for_replicas: None,
            stats: JobStats::default(),
            saved_at,
            saved_changes: 0,
            unsaved_flushes: None,
        }
    }

    /// Notes a flush that has brought the keyspace's count of changes to `changes`. The first
    /// snapshot that holds the flush then keeps the file that it replaces.
    pub fn note_flush(&mut self, changes: u64) {
        let first = self.unsaved_flushes.map_or(changes, |(first, _)| first);
        self.unsaved_flushes = Some((first, changes));
    }

    pub(super) fn job(&self) -> Option<&Job> {
        self.running
            .as_ref()
            .map(|running| &running.job)
            .or(self.piping.as_ref())
    }

    /// Whether a child is saving to `dbfilename`, rather than to replicas or not at all.
    pub fn is_writing_file(&self) -> bool {
        self.running.is_some()
    }

    pub fn running_for(&self) -> Option<Duration> {
        self.job().map(|job| job.started.elapsed())
    }

    pub(super) fn save(
        &mut self,
        resources: &mut Resources,
        data: Dataset,
    ) -> Result<(), SaveError> {
        let name = format!("temp-{}{}.rdb", thread_id(), container_tag());
        let temporary = data.config.path(name.as_ref());
        let target = data.config.path(&data.config.persistence.dbfilename);
        self.stats.count += 1;
        let written = write_file(&*resources.disk, &temporary, data, false);
        let changes = data.keyspace.change_count();
        let outcome = self.commit(written, &temporary, &target, changes, resources, data);
        if let Err(cause) = &outcome {
            data.log
                .warning(format_args!("Failed saving the DB: {cause}"));
        }
        outcome
    }

    pub(super) fn start(
        &mut self,
        resources: &mut Resources,
        data: Dataset,
    ) -> Result<(), SaveError> {
        let tag = container_tag();
        let temporary = |id: u32| data.config.path(format!("temp-{id}{tag}.rdb").as_ref());
        let disk = Arc::clone(&resources.disk);
        self.stats.count += 1;
        self.stats.scheduled = false;
        let work = |id, data: Dataset| write_file(&*disk, &temporary(id), data, false);
        let job = Job::spawn(Task::Snapshot, resources, data, &work).inspect_err(|cause| {
            self.stats.note(false);
            data.log
                .warning(format_args!("Can't save in background: {cause}"));
        })?;
        data.log.notice(format_args!(
            "Background saving started by pid {}",
            job.child.id()
        ));
        let target = data.config.path(&data.config.persistence.dbfilename);
        self.running = Some(Running {
            temporary: temporary(job.child.id()),
            job,
            target,
            changes: data.keyspace.change_count(),
            readers: 0,
        });
        Ok(())
    }

    pub(super) fn start_piped(
        &mut self,
        resources: &mut Resources,
        data: Dataset,
        kind: SnapshotKind,
        mark: &str,
    ) -> Result<PipeReader, SaveError> {
        let no_keys = Keyspace::new(data.config);
        let no_libraries = Libraries::default();
        let keyspace = if kind.omits_keys {
            &no_keys
        } else {
            data.keyspace
        };
        let libraries = if kind.omits_libraries {
            &no_libraries
        } else {
            data.libraries
        };
        let filtered = Dataset {
            keyspace,
            libraries,
            ..data
        };
        self.start_transfer(resources, filtered, &|pipe, data| {
            pipe.write_all(format!("$EOF:{mark}\r\n").as_bytes())?;
            write_to(pipe, data, false)?;
            Ok(pipe.write_all(mark.as_bytes())?)
        })
    }

    pub(super) fn start_transfer(
        &mut self,
        resources: &mut Resources,
        data: Dataset,
        write: Transfer,
    ) -> Result<PipeReader, SaveError> {
        let started = spawn_piped(resources, data, write);
        let (reader, job) = started.inspect_err(|cause| {
            data.log
                .warning(format_args!("Can't save in background: {cause}"))
        })?;
        data.log.notice(format_args!(
            "Background RDB transfer started by pid {}",
            job.child.id()
        ));
        self.piping = Some(job);
        Ok(reader)
    }

    /// Asks for the running BGSAVE's file to be opened `count` more times once it is complete.
    pub fn reserve_readers(&mut self, count: usize) {
        if let Some(running) = &mut self.running {
            running.readers += count;
        }
    }

    /// The files that [`reserve_readers`](Self::reserve_readers) asked for. `None` while their
    /// BGSAVE is still running, and empty if it failed.
    pub fn take_readers(&mut self) -> Option<Vec<Opened>> {
        let is_running = self
            .running
            .as_ref()
            .is_some_and(|running| running.readers > 0);
        (!is_running).then(|| self.opened_for_replicas.take().unwrap_or_default())
    }

    pub fn cancel_piped(&mut self) {
        self.piping = None;
    }

    pub(super) fn collect_child(&mut self, resources: &mut Resources, data: Dataset) {
        if let Some(outcome) = self.piping.as_mut().and_then(|job| job.child.poll()) {
            if let Some(job) = self.piping.take() {
                self.stats.note_end_of(&job);
            }
            match outcome {
                Ok(()) => data
                    .log
                    .notice("Background RDB transfer terminated with success"),
                Err(cause) => data
                    .log
                    .warning(format_args!("Background transfer error: {cause}")),
            }
        }
        let Some(written) = self
            .running
            .as_mut()
            .and_then(|running| running.job.child.poll())
        else {
            return;
        };
        let Some(Running {
            job,
            temporary,
            target,
            changes,
            readers,
        }) = self.running.take()
        else {
            return;
        };
        self.stats.note_end_of(&job);
        let written = written.map_err(SaveError::Child);
        match self.commit(written, &temporary, &target, changes, resources, data) {
            Ok(()) => {
                data.log.notice("Background saving terminated with success");
                if readers > 0 {
                    self.opened_for_replicas = (0..readers)
                        .map(|_| resources.disk.read(&target).ok())
                        .collect();
                }
            }
            Err(cause) => {
                self.stats.note(false);
                data.log
                    .warning(format_args!("Background saving error: {cause}"));
            }
        }
    }

    /// Renames a snapshot that was `written` into place, or else removes it. The parent does this
    /// rather than the child, so that a child which outlives its server cannot replace a newer
    /// snapshot.
    fn commit(
        &mut self,
        written: Result<(), SaveError>,
        temporary: &Path,
        target: &Path,
        changes: u64,
        resources: &mut Resources,
        data: Dataset,
    ) -> Result<(), SaveError> {
        // A child that was forked before the flush has saved the keys, and may replace the file.
        let saved_flushes = self.unsaved_flushes.filter(|&(first, _)| first <= changes);
        let is_kept = saved_flushes.is_some() && data.config.persistence.rdb_keep_before_flush;
        if written.is_ok() && is_kept {
            before_flush::keep(target, resources, data);
        }
        let disk = &resources.disk;
        // Holding the old file open moves the slow freeing of its blocks to the closing thread.
        let old = disk.read(target);
        let rename = || {
            disk.rename(temporary, target)
                .and_then(|()| disk.sync_folder(target.parent().unwrap_or(target)))
        };
        let outcome =
            written.and_then(|()| rename().map_err(|error| SaveError::in_file(target, error)));
        resources.closer.run(|| drop(old));
        if outcome.is_err() {
            _ = disk.remove(temporary);
            return outcome;
        }
        if data.config.persistence.appendonly {
            // The AOF has all that this snapshot has, so the next start must not warn that the
            // snapshot is the newer of the two.
            disk.touch(&manifest_path(data.config));
        }
        self.stats.note(true);
        self.saved_at = data.unix_seconds;
        self.saved_changes = changes;
        if let Some((_, last)) = saved_flushes {
            self.unsaved_flushes = (last > changes).then_some((last, last));
        }
        data.log.notice("DB saved on disk");
        Ok(())
    }

    pub(super) fn cancel(&mut self, resources: &Resources, data: Dataset) {
        self.cancel_piped();
        if let Some(Running { job, temporary, .. }) = self.running.take() {
            data.log
                .warning("There is a child saving an .rdb. Killing it!");
            drop(job);
            _ = resources.disk.remove(&temporary);
        }
    }

    /// Whether a BGSAVE should start, because one was scheduled or a save point has been reached.
    pub(super) fn is_due(&self, data: Dataset) -> bool {
        let changes = data.keyspace.change_count() - self.saved_changes;
        let seconds = (data.unix_seconds - self.saved_at).max(0) as u64;
        // Writes may be refused until a save succeeds, so a retry does not wait for a save point.
        let is_failing = self.stats.failures_in_a_row > 0;
        let mut points = data.config.persistence.save_points().iter();
        let Some(point) =
            points.find(|point| is_failing || changes >= point.changes && seconds > point.seconds)
        else {
            return self.stats.scheduled;
        };
        let is_due = self.stats.scheduled || self.stats.may_retry();
        if is_due && !is_failing {
            data.log.notice(format_args!(
                "{} changes in {} seconds. Saving...",
                point.changes, point.seconds
            ));
        }
        is_due
    }
}
