//! The few things that are done to data files, behind traits so that tests can make them fail.

#[cfg(feature = "internals")]
pub mod simulated;

use std::fs::{self, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::RawFd;
use std::path::Path;
use std::sync::Arc;

use super::fork::{Forked, fork};

/// A file that is open for adding to its end.
pub trait File: Send + Sync {
    fn write(&self, bytes: &[u8]) -> io::Result<usize>;

    /// After a failure the unsynced bytes may be gone, even if a second call succeeds.
    fn sync(&self) -> io::Result<()>;

    fn truncate(&self, len: u64) -> io::Result<()>;
}

/// A job that runs apart from the server. Dropping it ends it.
pub trait Child: Send {
    /// What the job was told that it is.
    fn id(&self) -> u32;

    /// How the job ended, or `None` while it runs.
    fn poll(&mut self) -> Option<Result<(), String>>;
}

#[derive(Clone, Copy)]
pub enum Lock {
    SharedFolder,
    WholeFolder,
    /// A file that is there only to be locked, and is made if need be.
    File,
}

/// A name that was made, changed or removed survives a power cut only once its folder is synced.
pub trait Disk: Send + Sync {
    /// The file's bytes, and how many they are.
    fn read(&self, path: &Path) -> io::Result<(Box<dyn Read + Send>, u64)>;

    /// A new file, in place of any with that name.
    fn create(&self, path: &Path) -> io::Result<Arc<dyn File>>;

    fn append(&self, path: &Path) -> io::Result<Arc<dyn File>>;

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;

    fn remove(&self, path: &Path) -> io::Result<()>;

    /// It is no error if the folder exists.
    fn create_folder(&self, path: &Path) -> io::Result<()>;

    fn sync_folder(&self, path: &Path) -> io::Result<()>;

    /// Holds the lock until the result is dropped. Fails with `WouldBlock` if another stands in its way.
    fn lock(&self, path: &Path, kind: Lock) -> io::Result<Box<dyn Send>>;

    /// Starts `job` on the memory as it is now. [`fork`] says what the job may do.
    fn spawn(
        &self,
        kept: Option<RawFd>,
        job: &mut dyn FnMut(u32) -> Result<(), String>,
    ) -> io::Result<Box<dyn Child>>;

    /// `None` if there is no such file. Any other failure is not taken for that.
    fn len(&self, path: &Path) -> io::Result<Option<u64>> {
        match self.read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            other => other.map(|(_, len)| Some(len)),
        }
    }
}

/// Fills a new file, and syncs it whenever `step_bytes` more are written, so that no one sync is long.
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
        self.file
            .write(bytes)
            .inspect(|count| self.unsynced_bytes += count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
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
        let len = file.metadata()?.len();
        Ok((Box::new(file), len))
    }

    fn create(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        // Whoever still has the old file open must not write into the new one.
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

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        fs::create_dir_all(path)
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
        // A child that was only just forked shares its parent's lock until it first runs.
        for _ in 0..25 {
            match if matches!(kind, Lock::SharedFolder) {
                file.try_lock_shared()
            } else {
                file.try_lock()
            } {
                Err(fs::TryLockError::WouldBlock) => {
                    std::thread::sleep(std::time::Duration::from_millis(10))
                }
                // A file system without locks is no reason not to serve.
                _ => return Ok(Box::new(file)),
            }
        }
        Err(ErrorKind::WouldBlock.into())
    }

    fn spawn(
        &self,
        kept: Option<RawFd>,
        job: &mut dyn FnMut(u32) -> Result<(), String>,
    ) -> io::Result<Box<dyn Child>> {
        Ok(Box::new(fork(kept, &mut || job(std::process::id()))?))
    }
}
