//! The AOF's folder, and changes to its set of files.
//!
//! A file is part of the AOF only once the manifest names it, and the manifest is replaced by an
//! atomic rename. So a crash at any point leaves a complete AOF, either the old one or the new.

use std::ffi::OsString;
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::manifest::{BadManifest, Manifest, Part};
use crate::config::Config;
use crate::os::disk::{Disk, File, Filling, Lock};
use crate::os::worker::Worker;

#[derive(Debug, thiserror::Error)]
pub enum FolderError {
    #[error("Another server is using the append only files in {}", .0.display())]
    Taken(PathBuf),
    #[error("Bad AOF manifest {}, {}", .0.display(), .1)]
    Manifest(PathBuf, BadManifest),
    #[error("Can't use the append only files in {}: {}", .0.display(), .1)]
    Io(PathBuf, io::Error),
}

/// Where the settings put the AOF's manifest.
pub fn manifest_path(config: &Config) -> PathBuf {
    let settings = &config.persistence;
    let mut name = OsString::from(&settings.appendfilename);
    name.push(".manifest");
    config.path(&settings.appenddirname).join(name)
}

/// An open, locked AOF folder and its current manifest.
pub struct Folder {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    /// `appendfilename`, which every file's name starts with.
    stem: OsString,
    manifest: Manifest,
    /// The highest sequence numbers that were offered to a manifest. They are never reused, because
    /// a manifest whose replacement seemed to fail may have reached the disk and name them.
    last_base: u64,
    last_increment: u64,
    /// The new files of such manifests. Those that are unused are deleted once a later manifest is
    /// known to be on the disk.
    in_doubt: Vec<Part>,
    /// A shared lock on the folder, which keeps `check-aof` from changing files, and an exclusive
    /// lock for this `appendfilename`, which keeps other servers out.
    _locks: [Box<dyn Send>; 2],
}

impl Folder {
    /// Creates the folder if need be, locks the AOF in it and reads the manifest. Servers with
    /// different values of `appendfilename` may share a folder.
    pub fn open(disk: &Arc<dyn Disk>, config: &Config) -> Result<Self, FolderError> {
        let path = config.path(&config.persistence.appenddirname);
        let failed = |error: io::Error| match error.kind() {
            ErrorKind::WouldBlock => FolderError::Taken(path.clone()),
            _ => FolderError::Io(path.clone(), error),
        };
        disk.create_folder(&path)
            .and_then(|()| disk.sync_folder(&config.general.dir))
            .map_err(failed)?;
        let stem = OsString::from(config.persistence.appendfilename.clone());
        let lock_file = path.join(OsString::from_iter([&*stem, ".lock".as_ref()]));
        let mut folder = Self {
            _locks: [
                disk.lock(&path, Lock::SharedFolder).map_err(failed)?,
                disk.lock(&lock_file, Lock::File).map_err(failed)?,
            ],
            disk: Arc::clone(disk),
            path: path.clone(),
            stem,
            manifest: Manifest::default(),
            last_base: 0,
            last_increment: 0,
            in_doubt: Vec::new(),
        };
        let manifest_path = manifest_path(config);
        let mut text = Vec::new();
        match disk
            .read(&manifest_path)
            .and_then(|(mut file, _)| file.read_to_end(&mut text))
        {
            Ok(_) => {
                folder.manifest = Manifest::parse(&text)
                    .map_err(|error| FolderError::Manifest(manifest_path, error))?
            }
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(failed(error)),
        }
        if let Some(base) = &folder.manifest.base {
            folder.last_base = base.sequence;
        }
        if let Some(last) = folder.manifest.increments.last() {
            folder.last_increment = last.sequence;
        }
        Ok(folder)
    }

    /// Upgrades from Redis 6 or older: moves a single-file AOF from `dir` into this folder as the
    /// base, unless the folder already has an AOF. A move that a crash interrupted is completed.
    /// Returns whether the file was moved.
    pub fn adopt_single_file(&mut self, dir: &Path) -> io::Result<bool> {
        let base = Part {
            name: self.stem.clone(),
            sequence: 1,
        };
        let old = dir.join(&self.stem);
        let new = self.path_of(&base);
        let adopted = Manifest {
            base: Some(base),
            ..Manifest::default()
        };
        let is_unused =
            self.is_empty() || self.manifest == adopted && self.disk.len(&new)?.is_none();
        if !is_unused {
            return Ok(false);
        }
        match self.disk.len(&old) {
            Ok(Some(_)) => {}
            Err(error) if error.kind() != ErrorKind::IsADirectory => return Err(error),
            Ok(None) | Err(_) => return Ok(false),
        }
        let temporary = self.stage(&adopted)?;
        self.swap_in(&temporary, adopted)?;
        self.last_base = 1;
        self.disk.rename(&old, &new)?;
        self.disk.sync_folder(&self.path)?;
        self.disk.sync_folder(dir)?;
        Ok(true)
    }

    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    pub fn is_empty(&self) -> bool {
        self.manifest.parts().next().is_none()
    }

    pub fn path_of(&self, part: &Part) -> PathBuf {
        self.path.join(&part.name)
    }

    fn name(&self, suffix: &str) -> OsString {
        [self.stem.as_os_str(), suffix.as_ref()]
            .into_iter()
            .collect()
    }

    /// The name for a new base, which is yet to be written.
    pub fn next_base(&self, is_snapshot: bool) -> Part {
        let sequence = self.last_base + 1;
        let extension = if is_snapshot { "rdb" } else { "aof" };
        Part {
            name: self.name(&format!(".{sequence}.base.{extension}")),
            sequence,
        }
    }

    /// A new, empty increment, which is not yet in the manifest.
    pub fn create_increment(&mut self) -> io::Result<(Part, Arc<dyn File>)> {
        let sequence = self.last_increment + 1;
        let part = Part {
            name: self.name(&format!(".{sequence}.incr.aof")),
            sequence,
        };
        let file = self.disk.create(&self.path_of(&part))?;
        Ok((part, file))
    }

    pub fn add_increment(&mut self, increment: Part) -> io::Result<()> {
        let mut manifest = self.manifest.clone();
        self.last_increment = increment.sequence;
        manifest.increments.push(increment);
        self.publish(manifest)
    }

    /// Completes a rewrite: the AOF becomes `base`, which must already be fsynced, followed by
    /// `increment`. The files that they replace move to the manifest's history.
    pub fn replace_all(&mut self, base: Part, increment: Option<Part>) -> io::Result<()> {
        self.last_base = base.sequence;
        if let Some(increment) = &increment {
            self.last_increment = increment.sequence;
        }
        let replaced = self
            .manifest
            .parts()
            .rev()
            .filter(|&part| Some(part) != increment.as_ref());
        let history = replaced.chain(&self.manifest.history).cloned().collect();
        self.publish(Manifest {
            base: Some(base),
            increments: increment.into_iter().collect(),
            history,
        })
    }

    /// Deletes the files in the manifest's history, and then drops them from the manifest.
    pub fn delete_history(&mut self, closer: &mut Worker) -> io::Result<()> {
        if self.manifest.history.is_empty() {
            return Ok(());
        }
        let is_needed = |old: &Part| {
            self.manifest.uses(old) || self.in_doubt.iter().any(|new| new.name == old.name)
        };
        for part in self.manifest.history.iter().filter(|old| !is_needed(old)) {
            self.delete(part, closer);
        }
        self.publish(Manifest {
            history: Vec::new(),
            ..self.manifest.clone()
        })
    }

    /// Deletes a file. Freeing a big file's blocks is slow and happens at its last close, so the
    /// file is held open across the unlink and closed on the `closer` thread.
    pub fn delete(&self, part: &Part, closer: &mut Worker) {
        let held = self.disk.read(&self.path_of(part));
        _ = self.disk.remove(&self.path_of(part));
        closer.run(|| drop(held));
    }

    /// The size of the base and that of the whole AOF, in bytes.
    pub fn sizes(&self) -> (u64, u64) {
        let len = |part| {
            self.disk
                .len(&self.path_of(part))
                .ok()
                .flatten()
                .unwrap_or(0)
        };
        (
            self.manifest.base.as_ref().map_or(0, len),
            self.manifest.parts().map(len).sum(),
        )
    }

    /// Replaces the manifest. If the new one cannot be written, the files that only it names are
    /// deleted, because leaving a base behind at every attempt would keep a full disk full.
    fn publish(&mut self, manifest: Manifest) -> io::Result<()> {
        let new: Vec<_> = manifest
            .parts()
            .filter(|part| !self.manifest.uses(part))
            .cloned()
            .collect();
        let temporary = self
            .stage(&manifest)
            .inspect_err(|_| self.remove_unused(&new))?;
        self.in_doubt.extend(new);
        self.swap_in(&temporary, manifest)?;
        let settled = std::mem::take(&mut self.in_doubt);
        self.remove_unused(&settled);
        Ok(())
    }

    fn remove_unused(&self, parts: &[Part]) {
        for part in parts.iter().filter(|part| !self.manifest.uses(part)) {
            _ = self.disk.remove(&self.path_of(part));
        }
    }

    /// Writes the next manifest under a temporary name, which it returns.
    fn stage(&self, manifest: &Manifest) -> io::Result<PathBuf> {
        let name = self.name(".manifest");
        let temporary = self
            .path
            .join(OsString::from_iter(["temp-".as_ref(), &*name]));
        let mut file = Filling::new(&*self.disk, &temporary, false)?;
        file.write_all(manifest.to_text().as_bytes())?;
        file.finish()?;
        // The directory entries of the files must be durable before a manifest that names them is.
        self.disk.sync_folder(&self.path)?;
        Ok(temporary)
    }

    fn swap_in(&mut self, temporary: &Path, manifest: Manifest) -> io::Result<()> {
        self.disk
            .rename(temporary, &self.path.join(self.name(".manifest")))?;
        self.disk.sync_folder(&self.path)?;
        self.manifest = manifest;
        Ok(())
    }
}
