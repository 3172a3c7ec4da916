//! BACKUP: a self-contained copy of the data, in the AOF's format, in a folder of its own.
//!
//! A child writes the base while the journal is appended to an increment. Sealing fsyncs that and
//! writes the manifest, so the copy holds the data as of the seal, and a folder without a manifest
//! is known to be unfinished. The server's own AOF plays no part. It may be on, off or being
//! rewritten, and a backup that fails never stops writes.

use std::ffi::OsString;
use std::io::{self, Write};
use std::mem;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::aof::write_base;
use super::{Dataset, Job, Resources, SaveError, Task};
use crate::aof::{Appender, Manifest, Part};
use crate::config::Config;
use crate::os::disk::{Disk, Filling};
use crate::os::worker::Worker;

/// Why BACKUP was refused. It displays as the reply does after `ERR `.
#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error("A backup is already in progress, ABORT it first")]
    AlreadyStarted,
    #[error("A sealed backup exists, CLEANUP it first")]
    AlreadySealed,
    #[error("No backup ready to seal (must be in the incrementing state)")]
    NotReady,
    #[error("No backup in progress")]
    NotStarted,
    #[error("Backup is in progress")]
    InProgress,
    #[error("backupdirname and appenddirname must differ")]
    FolderOfAof,
    #[error("Can't create backup directory {}: {}", .0.display(), .1)]
    NoFolder(PathBuf, io::Error),
    #[error("Backup directory {} is not empty, CLEANUP it first", .0.display())]
    FolderNotEmpty(PathBuf),
    #[error("Can't write the backup: {0}")]
    Unwritable(#[from] SaveError),
}

#[derive(Default)]
enum State {
    #[default]
    Idle,
    /// The backup waits for another child to end, or for a transaction.
    Pending,
    /// The journal goes to the increment. The child is there until the base is written.
    Recording {
        increment: Appender,
        child: Option<Job>,
    },
    Sealed,
    Failed(String),
}

/// Where a backup's files are. Their names are those of a new AOF's.
#[derive(Default)]
struct Files {
    folder: PathBuf,
    stem: OsString,
    has_rdb_base: bool,
}

impl Files {
    const RDB_BASE: &str = ".1.base.rdb";
    const AOF_BASE: &str = ".1.base.aof";
    const INCREMENT: &str = ".1.incr.aof";
    const MANIFEST: &str = ".manifest";
    const NEW_MANIFEST: &str = ".manifest.new";

    fn new(config: &Config) -> Result<Self, BackupError> {
        let settings = &config.persistence;
        if settings.backupdirname == settings.appenddirname {
            return Err(BackupError::FolderOfAof);
        }
        Ok(Self {
            folder: config.path(&settings.backupdirname),
            stem: settings.appendfilename.clone().into(),
            has_rdb_base: settings.aof_use_rdb_preamble,
        })
    }

    fn base(&self) -> &'static str {
        if self.has_rdb_base {
            Self::RDB_BASE
        } else {
            Self::AOF_BASE
        }
    }

    fn name(&self, suffix: &str) -> OsString {
        OsString::from_iter([&*self.stem, suffix.as_ref()])
    }

    fn path(&self, suffix: &str) -> PathBuf {
        self.folder.join(self.name(suffix))
    }

    fn write_manifest(&self, disk: &dyn Disk) -> io::Result<()> {
        let part = |suffix| Part {
            name: self.name(suffix),
            sequence: 1,
        };
        let manifest = Manifest {
            base: Some(part(self.base())),
            increments: vec![part(Self::INCREMENT)],
            history: Vec::new(),
        };
        let temporary = self.path(Self::NEW_MANIFEST);
        let mut file = Filling::new(disk, &temporary, false)?;
        file.write_all(manifest.to_text().as_bytes())?;
        file.finish()?;
        // The files' names must be durable before a manifest that lists them is.
        disk.sync_folder(&self.folder)?;
        disk.rename(&temporary, &self.path(Self::MANIFEST))?;
        disk.sync_folder(&self.folder)?;
        disk.sync_folder(self.folder.parent().unwrap_or(Path::new("/")))
    }

    /// Deletes the files that a backup can have, and no others. The manifest goes first, so that what
    /// a crash leaves is not taken for a whole backup.
    fn delete(&self, resources: &mut Resources) {
        for suffix in [
            Self::MANIFEST,
            Self::NEW_MANIFEST,
            Self::INCREMENT,
            Self::RDB_BASE,
            Self::AOF_BASE,
        ] {
            // Holding the file open moves the slow freeing of its blocks to the closing thread.
            if let Ok(held) = resources.disk.read(&self.path(suffix)) {
                _ = resources.disk.remove(&self.path(suffix));
                resources.closer.run(|| drop(held));
            }
        }
    }
}

pub struct Backup {
    state: State,
    files: Files,
    syncer: Worker,
    /// The second in which the increment's last fsync began.
    synced_at: i64,
    /// The Unix times of the fork and of the seal, or 0 before them.
    pub started_at: i64,
    pub sealed_at: i64,
}

impl Default for Backup {
    fn default() -> Self {
        Self {
            state: State::Idle,
            files: Files::default(),
            syncer: Worker::new("backup-syncer"),
            synced_at: 0,
            started_at: 0,
            sealed_at: 0,
        }
    }
}

impl Backup {
    /// The state as BACKUP STATUS names it, and the cause if that is `failed`.
    pub fn status(&self) -> (&'static str, &str) {
        match &self.state {
            State::Idle => ("idle", ""),
            State::Pending => ("pending", ""),
            State::Recording { child: Some(_), .. } => ("snapshotting", ""),
            State::Recording { child: None, .. } => ("incrementing", ""),
            State::Sealed => ("sealed", ""),
            State::Failed(cause) => ("failed", cause),
        }
    }

    pub fn is_in_progress(&self) -> bool {
        matches!(self.state, State::Pending | State::Recording { .. })
    }

    /// The increment, while the journal must be given to [`append`](Self::append).
    #[inline]
    pub fn increment(&self) -> Option<&Appender> {
        match &self.state {
            State::Recording { increment, .. } => Some(increment),
            _ => None,
        }
    }

    #[inline]
    pub(super) fn job(&self) -> Option<&Job> {
        match &self.state {
            State::Recording { child, .. } => child.as_ref(),
            _ => None,
        }
    }

    /// The files that will not change any more, and so can be copied.
    pub fn finished_files(&self) -> Vec<PathBuf> {
        let suffixes: &[&str] = match self.state {
            State::Recording { child: None, .. } => &[self.files.base()],
            State::Sealed => &[self.files.base(), Files::INCREMENT, Files::MANIFEST],
            _ => &[],
        };
        suffixes
            .iter()
            .map(|suffix| self.files.path(suffix))
            .collect()
    }

    /// Prepares the folder, and leaves the backup pending.
    pub(super) fn schedule(
        &mut self,
        resources: &Resources,
        data: Dataset,
    ) -> Result<(), BackupError> {
        match self.state {
            State::Pending | State::Recording { .. } => return Err(BackupError::AlreadyStarted),
            State::Sealed => return Err(BackupError::AlreadySealed),
            State::Idle | State::Failed(_) => {}
        }
        let files = Files::new(data.config)?;
        let disk = &resources.disk;
        let created = disk.create_folder(&files.folder);
        match created.and_then(|()| disk.is_folder_empty(&files.folder)) {
            Ok(true) => {}
            Ok(false) => return Err(BackupError::FolderNotEmpty(files.folder)),
            Err(cause) => return Err(BackupError::NoFolder(files.folder, cause)),
        }
        self.files = files;
        self.enter_afresh(State::Pending);
        Ok(())
    }

    fn enter_afresh(&mut self, state: State) {
        self.state = state;
        self.started_at = 0;
        self.sealed_at = 0;
    }

    /// Forks for the base, if the backup is pending. No other child may be running.
    pub(super) fn start_if_pending(
        &mut self,
        resources: &mut Resources,
        data: Dataset,
    ) -> Result<(), SaveError> {
        if !matches!(self.state, State::Pending) {
            return Ok(());
        }
        self.files.has_rdb_base = data.config.persistence.aof_use_rdb_preamble;
        self.started_at = data.unix_seconds;
        let disk = Arc::clone(&resources.disk);
        let base = self.files.path(self.files.base());
        let increment = self.files.path(Files::INCREMENT);
        let file = disk
            .create(&increment)
            .map_err(|cause| SaveError::in_file(&increment, cause));
        let started = file.and_then(|file| {
            let work = |_, data: Dataset| write_base(&*disk, &base, data);
            let child = Job::spawn(Task::Rewrite, resources, data, &work)?;
            data.log
                .notice(format_args!("Backup started by pid {}", child.child.id()));
            self.state = State::Recording {
                increment: Appender::new(file, 0),
                child: Some(child),
            };
            Ok(())
        });
        started.inspect_err(|cause| self.fail(cause, resources, data))
    }

    /// Writes a batch of the journal to the increment, if the backup is recording.
    pub(super) fn append(&mut self, commands: &[u8], resources: &mut Resources, data: Dataset) {
        let State::Recording { increment, .. } = &mut self.state else {
            return;
        };
        let settings = &data.config.persistence;
        increment.add(&mut commands.to_vec(), data.keyspace.now() / 1000, settings);
        if let Err(cause) = increment.write() {
            self.fail(cause, resources, data);
        }
    }

    /// Collects the child, fsyncs the increment once a second so that sealing has little to wait for,
    /// and deletes a sealed backup whose `backup-sealed-ttl` is over.
    pub(super) fn cron(&mut self, resources: &mut Resources, data: Dataset) {
        let ttl = data.config.persistence.backup_sealed_ttl;
        match &mut self.state {
            State::Recording { increment, child } => {
                match child.as_mut().and_then(|job| job.child.poll()) {
                    Some(Ok(())) => *child = None,
                    Some(Err(cause)) => return self.fail(cause, resources, data),
                    None => {}
                }
                if let Err(cause) = increment.poll_sync() {
                    return self.fail(cause, resources, data);
                }
                if mem::replace(&mut self.synced_at, data.unix_seconds) != data.unix_seconds {
                    increment.start_sync(&mut self.syncer);
                }
            }
            State::Sealed if ttl != 0 && data.unix_seconds - self.sealed_at > ttl => {
                data.log
                    .notice("The sealed backup is deleted, since backup-sealed-ttl is over");
                self.files.delete(resources);
                self.enter_afresh(State::Idle);
            }
            _ => {}
        }
    }

    pub(super) fn seal(
        &mut self,
        resources: &mut Resources,
        data: Dataset,
    ) -> Result<(), BackupError> {
        let State::Recording {
            increment,
            child: None,
        } = &mut self.state
        else {
            return Err(BackupError::NotReady);
        };
        let written = increment
            .sync()
            .and_then(|()| self.files.write_manifest(&*resources.disk));
        if let Err(cause) = written {
            self.fail(&cause, resources, data);
            return Err(SaveError::in_file(&self.files.folder, cause).into());
        }
        self.state = State::Sealed;
        self.sealed_at = data.unix_seconds;
        data.log.notice(format_args!(
            "Backup sealed in {}",
            self.files.folder.display()
        ));
        Ok(())
    }

    /// Gives up a backup that is in progress, if there is one, and deletes its files.
    pub(super) fn fail(&mut self, cause: impl ToString, resources: &mut Resources, data: Dataset) {
        if !self.is_in_progress() {
            return;
        }
        let cause = cause.to_string();
        data.log.warning(format_args!("Backup failed: {cause}"));
        // This kills the child, which must be dead before its file is deleted.
        self.state = State::Failed(cause);
        self.files.delete(resources);
    }

    /// Deletes a sealed backup, or one that an earlier run of the server has left in the folder.
    pub(super) fn clean_up(
        &mut self,
        resources: &mut Resources,
        data: Dataset,
    ) -> Result<(), BackupError> {
        match self.state {
            State::Pending | State::Recording { .. } => return Err(BackupError::InProgress),
            State::Sealed => self.files.delete(resources),
            State::Idle | State::Failed(_) => Files::new(data.config)?.delete(resources),
        }
        self.enter_afresh(State::Idle);
        Ok(())
    }
}
