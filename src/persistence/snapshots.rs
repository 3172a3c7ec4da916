//! Saving snapshots. One is written and synced under a temporary name and then renamed, so the last
//! good one survives any failure.

use std::io::{PipeReader, Read, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{Attempts, Dataset, Job, Libraries, Task, Tools};
use crate::keyspace::Keyspace;
use crate::os::disk::{Disk, Filling};
use crate::os::pipe;
use crate::os::process::thread_id;
use crate::rdb::{self, Position};

/// How a snapshot is made, and what is in it. Replicas share one only if this suits them all.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct SnapshotKind {
    pub is_piped: bool,
    pub omits_keys: bool,
    pub omits_libraries: bool,
}

struct Running {
    job: Job,
    temporary: PathBuf,
    target: PathBuf,
    /// The keyspace's count of changes at the fork.
    changes: u64,
    /// How many replicas want to read the file.
    readers: usize,
}

/// A file that is open for reading, and its length.
type Opened = (Box<dyn Read + Send>, u64);

pub struct Snapshots {
    running: Option<Running>,
    piping: Option<Job>,
    /// They are opened as soon as the file is in place, since the next snapshot may replace it at any time.
    promised: Option<Vec<Opened>>,
    pub attempts: Attempts,
    /// In Unix seconds.
    pub saved_at: i64,
    /// How many of the keyspace's changes are in the last snapshot.
    pub saved_changes: u64,
}

fn write_to(sink: &mut dyn Write, data: Dataset, is_aof_base: bool) -> Result<(), rdb::WriteError> {
    // A log goes on from its base, so the base's place in the stream is not the log's.
    let position = data
        .position
        .filter(|_| !is_aof_base)
        .into_iter()
        .flat_map(Position::to_fields);
    let remarks: Vec<_> = [("ctime", data.unix_seconds.to_string())]
        .into_iter()
        .chain(position)
        .chain([("aof-base", u8::from(is_aof_base).to_string())])
        .collect();
    rdb::write_keyspace(
        sink,
        data.keyspace,
        &data.libraries.sources(),
        &data.config.persistence,
        &remarks,
        data.is_called_off,
    )
}

/// Writes and syncs a snapshot, as a file of its own or as the base of a log.
pub(super) fn write_file(
    disk: &dyn Disk,
    path: &Path,
    data: Dataset,
    is_aof_base: bool,
) -> Result<(), String> {
    let settings = &data.config.persistence;
    let in_steps = if is_aof_base {
        settings.aof_rewrite_incremental_fsync
    } else {
        settings.rdb_save_incremental_fsync
    };
    let write = || -> Result<(), rdb::WriteError> {
        let mut file = Filling::new(disk, path, in_steps)?;
        write_to(&mut file, data, is_aof_base)?;
        Ok(file.finish()?)
    };
    write().map_err(|error| format!("{}: {error}", path.display()))
}

impl Snapshots {
    pub(super) fn new(saved_at: i64) -> Self {
        Self {
            running: None,
            piping: None,
            promised: None,
            attempts: Attempts::default(),
            saved_at,
            saved_changes: 0,
        }
    }

    pub(super) fn job(&self) -> Option<&Job> {
        self.running
            .as_ref()
            .map(|running| &running.job)
            .or(self.piping.as_ref())
    }

    pub fn running_for(&self) -> Option<Duration> {
        self.job().map(|job| job.started.elapsed())
    }

    /// Saves here and now. No child may be saving.
    pub fn save(&mut self, tools: &mut Tools, data: Dataset) -> Result<(), String> {
        let name = format!("temp-{}.rdb", thread_id());
        let temporary = data.config.path(name.as_ref());
        let target = data.config.path(&data.config.persistence.dbfilename);
        self.attempts.count += 1;
        let written = write_file(&*tools.disk, &temporary, data, false);
        self.commit(
            written,
            &temporary,
            &target,
            data.keyspace.change_count(),
            tools,
            data,
        )
        .inspect_err(|cause| {
            data.log
                .warning(format_args!("Failed saving the DB: {cause}"))
        })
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

    /// Starts a child that writes a snapshot into a pipe, framed by `mark` as replicas expect. No other may be running.
    pub fn start_piped(
        &mut self,
        tools: &mut Tools,
        data: Dataset,
        kind: SnapshotKind,
        mark: &str,
    ) -> Result<PipeReader, String> {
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
        let started = pipe::from_child()
            .map_err(|error| format!("pipe: {error}"))
            .and_then(|(reader, writer)| {
                let write = |data: Dataset| -> Result<(), rdb::WriteError> {
                    (&writer).write_all(format!("$EOF:{mark}\r\n").as_bytes())?;
                    write_to(&mut &writer, data, false)?;
                    Ok((&writer).write_all(mark.as_bytes())?)
                };
                let work = |_, data: Dataset| write(data).map_err(|error| error.to_string());
                Ok((
                    reader,
                    Job::spawn(
                        Task::Transfer(writer.as_raw_fd()),
                        tools,
                        Dataset {
                            keyspace,
                            libraries,
                            ..data
                        },
                        &work,
                    )?,
                ))
            });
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

    /// The file that is being saved will be opened for so many more readers.
    pub fn promise_readers(&mut self, count: usize) {
        self.running
            .iter_mut()
            .for_each(|running| running.readers += count);
    }

    /// `None` while that child runs. If it failed, there are no files.
    pub fn take_promised(&mut self) -> Option<Vec<Opened>> {
        let is_running = self
            .running
            .as_ref()
            .is_some_and(|running| running.readers > 0);
        (!is_running).then(|| self.promised.take().unwrap_or_default())
    }

    pub fn cancel_piped(&mut self) {
        self.piping = None;
    }

    pub fn collect_child(&mut self, tools: &mut Tools, data: Dataset) {
        if let Some(outcome) = self.piping.as_mut().and_then(|job| job.child.poll()) {
            self.piping
                .take()
                .inspect(|job| self.attempts.note_end_of(job));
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
        self.attempts.note_end_of(&job);
        match self.commit(written, &temporary, &target, changes, tools, data) {
            Ok(()) => {
                data.log.notice("Background saving terminated with success");
                if readers > 0 {
                    self.promised = (0..readers)
                        .map(|_| tools.disk.read(&target).ok())
                        .collect();
                }
            }
            Err(cause) => {
                self.attempts.note(false);
                data.log
                    .warning(format_args!("Background saving error: {cause}"));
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
            disk.rename(temporary, target)
                .and_then(|()| disk.sync_folder(target.parent().unwrap_or(target)))
        };
        let outcome = written
            .and_then(|()| rename().map_err(|error| format!("{}: {error}", target.display())));
        tools.closer.run(|| drop(old));
        outcome.inspect_err(|_| _ = disk.remove(temporary))?;
        self.attempts.note(true);
        self.saved_at = data.unix_seconds;
        self.saved_changes = changes;
        data.log.notice("DB saved on disk");
        Ok(())
    }

    /// Ends a child that is saving. That does not count as a failure.
    pub fn cancel(&mut self, tools: &Tools, data: Dataset) {
        self.cancel_piped();
        if let Some(Running { job, temporary, .. }) = self.running.take() {
            data.log
                .warning("There is a child saving an .rdb. Killing it!");
            drop(job);
            _ = tools.disk.remove(&temporary);
        }
    }

    pub(super) fn is_due(&self, data: Dataset) -> bool {
        let changes = data.keyspace.change_count() - self.saved_changes;
        let seconds = (data.unix_seconds - self.saved_at).max(0) as u64;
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
            data.log.notice(format_args!(
                "{} changes in {} seconds. Saving...",
                point.changes, point.seconds
            ));
        }
        is_due
    }
}
