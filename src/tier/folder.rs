//! The tier's folder: its lock, and the files that belong to the tier.

use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, OnceLock};

use crate::os::disk::{Disk, Lock, ScratchFile};

const LOCK_NAME: &str = "reddle-tier.lock";
const SEGMENT_PREFIX: &str = "reddle-tier-";
const SEGMENT_SUFFIX: &str = ".segment";

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("Another server is using the tier-dir {}. Give each server a folder of its own.", .0.display())]
    Taken(PathBuf),
    #[error("Can't use the tier-dir {}: {cause}", path.display())]
    Unusable { path: PathBuf, cause: io::Error },
}

/// A folder that this server has locked. Dropping it removes the segments.
pub struct Folder {
    path: PathBuf,
    disk: Arc<dyn Disk>,
    /// The disk's free space at the start.
    pub free_bytes: usize,
    segments_named: AtomicU64,
    _lock: Mutex<Box<dyn Send>>,
}

impl Folder {
    pub fn open(path: PathBuf, disk: Arc<dyn Disk>) -> Result<Self, OpenError> {
        Self::take(path.clone(), disk).map_err(|cause| match cause.kind() {
            ErrorKind::WouldBlock => OpenError::Taken(path),
            _ => OpenError::Unusable { path, cause },
        })
    }

    fn take(path: PathBuf, disk: Arc<dyn Disk>) -> io::Result<Self> {
        disk.create_folder(&path)?;
        let mut folder = Self {
            _lock: Mutex::new(disk.lock(&path.join(LOCK_NAME), Lock::File)?),
            path,
            disk,
            free_bytes: 0,
            segments_named: AtomicU64::new(0),
        };
        folder.remove_segments()?;
        folder.free_bytes = folder.disk.free_bytes(&folder.path)?;
        Ok(folder)
    }

    fn remove_segments(&self) -> io::Result<()> {
        for name in self.disk.names_in(&self.path)? {
            if is_segment(&name) {
                self.disk.remove(&self.path.join(name))?;
            }
        }
        Ok(())
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // Whatever is left is removed at the next start.
        _ = self.remove_segments();
    }
}

fn is_segment(name: &OsStr) -> bool {
    let number = (name.to_str())
        .and_then(|name| name.strip_prefix(SEGMENT_PREFIX))
        .and_then(|name| name.strip_suffix(SEGMENT_SUFFIX));
    number.is_some_and(|number| number.parse::<u64>().is_ok())
}

/// A segment's file. The first write creates it, so that the loop never waits for that.
pub struct SegmentFile {
    folder: Arc<Folder>,
    path: PathBuf,
    file: OnceLock<Box<dyn ScratchFile>>,
}

impl SegmentFile {
    pub fn new(folder: &Arc<Folder>) -> Self {
        let number = folder.segments_named.fetch_add(1, Relaxed);
        let name = format!("{SEGMENT_PREFIX}{number:08}{SEGMENT_SUFFIX}");
        Self {
            folder: Arc::clone(folder),
            path: folder.path.join(name),
            file: OnceLock::new(),
        }
    }

    pub fn opened(&self) -> Option<&dyn ScratchFile> {
        self.file.get().map(Box::as_ref)
    }

    /// The file, for reading bytes that have been written.
    pub fn written(&self) -> &dyn ScratchFile {
        self.opened().expect("a write has created the file")
    }

    /// Only one thread may write.
    pub fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        if self.file.get().is_none() {
            _ = self.file.set(self.folder.disk.create_scratch(&self.path)?);
        }
        self.written().write_at(bytes, offset)
    }

    pub fn remove(&self) {
        if self.opened().is_some() {
            _ = self.folder.disk.remove(&self.path);
        }
    }
}
