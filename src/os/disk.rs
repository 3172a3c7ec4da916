//! The operations on data files, behind traits, so that tests can substitute a disk that fails.

mod scratch;
#[cfg(feature = "internals")]
pub mod simulated;

use std::ffi::{CString, OsString};
use std::fs::{self, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::RawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

pub use self::scratch::{Attempt, ScratchFile};
use super::fork::{Forked, fork};

/// A file that is open for appending.
pub trait File: Send + Sync {
    fn write(&self, bytes: &[u8]) -> io::Result<usize>;

    /// Flushes the file's data to the disk, as `fdatasync` does. After a failure the unsynced bytes
    /// may be lost, even if a second call succeeds.
    fn sync(&self) -> io::Result<()>;

    fn truncate(&self, len: u64) -> io::Result<()>;
}

/// A background job, which on a real disk is a forked child. Dropping it kills the job.
pub trait Child: Send {
    /// The ID that was passed to the job. For a forked child, that is its process ID.
    fn id(&self) -> u32;

    /// How the job ended, or `None` while it runs.
    fn poll(&mut self) -> Option<Result<(), String>>;
}

/// The kinds of advisory lock.
#[derive(Clone, Copy)]
pub enum Lock {
    /// A shared lock on a directory.
    SharedFolder,
    /// An exclusive lock on a directory.
    WholeFolder,
    /// An exclusive lock on a lock file, which is created if it is missing.
    File,
}

/// A file system. As on a real one, creating, renaming or removing a file survives a power cut only
/// once its directory has been synced.
pub trait Disk: Send + Sync {
    /// Opens a file for reading, and returns it with its length.
    fn read(&self, path: &Path) -> io::Result<(Box<dyn Read + Send>, u64)>;

    /// Creates an empty file, replacing any file of that name.
    fn create(&self, path: &Path) -> io::Result<Arc<dyn File>>;

    fn append(&self, path: &Path) -> io::Result<Arc<dyn File>>;

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;

    /// Gives a file a second name, which must be free. Not every file system can.
    fn link(&self, from: &Path, to: &Path) -> io::Result<()>;

    fn remove(&self, path: &Path) -> io::Result<()>;

    /// It is no error if the folder exists.
    fn create_folder(&self, path: &Path) -> io::Result<()>;

    fn sync_folder(&self, path: &Path) -> io::Result<()>;

    /// The names of all that is in a folder.
    fn names_in(&self, folder: &Path) -> io::Result<Vec<OsString>>;

    /// The space that is left on the file system that has `folder`.
    fn free_bytes(&self, folder: &Path) -> io::Result<usize>;

    /// Creates a file that only this user can read. Its name must be free.
    fn create_scratch(&self, path: &Path) -> io::Result<Box<dyn ScratchFile>>;

    fn is_folder_empty(&self, path: &Path) -> io::Result<bool> {
        Ok(self.names_in(path)?.is_empty())
    }

    /// Takes a lock, and holds it until the result is dropped. Fails with `WouldBlock` if a
    /// conflicting lock is held.
    fn lock(&self, path: &Path, kind: Lock) -> io::Result<Box<dyn Send>>;

    /// Starts `job` on a snapshot of the process's memory, and passes it the child's ID. [`fork`]
    /// says what the job may do, and what `kept` is.
    fn spawn(
        &self,
        kept: &[RawFd],
        job: &mut dyn FnMut(u32) -> Result<(), String>,
    ) -> io::Result<Box<dyn Child>>;

    /// Sets a file's modification time to now, if the file exists and the disk keeps such times.
    fn touch(&self, _path: &Path) {}

    /// A file's length, or `None` if there is no such file. Any other failure is an error.
    fn len(&self, path: &Path) -> io::Result<Option<u64>> {
        match self.read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            other => other.map(|(_, len)| Some(len)),
        }
    }
}

/// Writes a new file, with an fsync after every `step_bytes`, so that no single fsync takes long.
pub struct Filling {
    file: Arc<dyn File>,
    step_bytes: usize,
    unsynced_bytes: usize,
}

impl Filling {
    pub fn new(disk: &dyn Disk, path: &Path, sync_in_steps: bool) -> io::Result<Self> {
        let step_bytes = if sync_in_steps { 32 << 20 } else { usize::MAX };
        Ok(Self {
            file: disk.create(path)?,
            step_bytes,
            unsynced_bytes: 0,
        })
    }

    pub fn finish(self) -> io::Result<()> {
        self.file.sync()
    }
}

impl Write for Filling {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsynced_bytes >= self.step_bytes {
            self.file.sync()?;
            self.unsynced_bytes = 0;
        }
        let count = self.file.write(bytes)?;
        self.unsynced_bytes += count;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Whether this process may write to a file, or create files in a folder.
pub fn is_writable(path: &Path) -> bool {
    CString::new(path.as_os_str().as_bytes()).is_ok_and(|path| {
        // SAFETY: the call only reads the path, which ends in a NUL.
        unsafe { libc::access(path.as_ptr(), libc::W_OK) == 0 }
    })
}

pub struct RealDisk;

impl File for fs::File {
    fn write(mut self: &Self, bytes: &[u8]) -> io::Result<usize> {
        Write::write(&mut self, bytes)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.set_len(len)
    }
}

impl Child for Forked {
    fn id(&self) -> u32 {
        self.id()
    }

    fn poll(&mut self) -> Option<Result<(), String>> {
        self.poll()
    }
}

impl Disk for RealDisk {
    fn read(&self, path: &Path) -> io::Result<(Box<dyn Read + Send>, u64)> {
        let file = fs::File::open(path)?;
        let about = file.metadata()?;
        if about.is_dir() {
            return Err(io::Error::from_raw_os_error(libc::EISDIR));
        }
        Ok((Box::new(file), about.len()))
    }

    fn touch(&self, path: &Path) {
        _ = fs::File::open(path).and_then(|file| file.set_modified(SystemTime::now()));
    }

    fn create(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        // The old file is unlinked, not truncated, so that a process which still has it open cannot
        // write into the new one.
        _ = fs::remove_file(path);
        Ok(Arc::new(
            OpenOptions::new()
                .append(true)
                .create_new(true)
                .open(path)?,
        ))
    }

    fn append(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(OpenOptions::new().append(true).open(path)?))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::hard_link(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        fs::create_dir_all(path)
    }

    fn names_in(&self, folder: &Path) -> io::Result<Vec<OsString>> {
        (fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name()))).collect()
    }

    fn free_bytes(&self, folder: &Path) -> io::Result<usize> {
        scratch::free_bytes(folder)
    }

    fn create_scratch(&self, path: &Path) -> io::Result<Box<dyn ScratchFile>> {
        let mut options = OpenOptions::new();
        options.read(true).write(true).create_new(true).mode(0o600);
        Ok(Box::new(options.open(path)?))
    }

    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        match fs::File::open(path)?.sync_all() {
            // Some file systems, shared folders of virtual machines among them, cannot sync a folder.
            Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
            other => other,
        }
    }

    fn lock(&self, path: &Path, kind: Lock) -> io::Result<Box<dyn Send>> {
        let file = match kind {
            Lock::File => OpenOptions::new().append(true).create(true).open(path)?,
            Lock::SharedFolder | Lock::WholeFolder => fs::File::open(path)?,
        };
        // A child that was just forked shares its parent's lock until it closes its descriptors, so
        // a conflict is retried for a quarter of a second.
        for _ in 0..25 {
            let attempt = match kind {
                Lock::SharedFolder => file.try_lock_shared(),
                Lock::WholeFolder | Lock::File => file.try_lock(),
            };
            match attempt {
                Err(fs::TryLockError::WouldBlock) => {
                    std::thread::sleep(std::time::Duration::from_millis(10))
                }
                // A file system that has no locks counts as success, or the server could not run on
                // it.
                _ => return Ok(Box::new(file)),
            }
        }
        Err(ErrorKind::WouldBlock.into())
    }

    fn spawn(
        &self,
        kept: &[RawFd],
        job: &mut dyn FnMut(u32) -> Result<(), String>,
    ) -> io::Result<Box<dyn Child>> {
        Ok(Box::new(fork(kept, &mut || job(std::process::id()))?))
    }
}
