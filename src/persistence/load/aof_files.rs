//! Loading the AOF: its base and its increments in order, and what to do about a damaged one.

use std::cell::RefCell;
use std::io::{Cursor, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Destination, Duplicates, Intake, LoadError, SnapshotError};
use super::{advance, observer, read_snapshot, while_loading};
use crate::aof::{self, Damage, Fault, FolderError, Manifest};
use crate::config::Config;
use crate::os::disk::Disk;
use crate::persistence::{Dataset, Persistence};
use crate::rdb;

/// The files that the manifest lists, open for loading.
pub struct AofFiles {
    disk: Arc<dyn Disk>,
    files: Vec<AofFile>,
}

struct AofFile {
    path: PathBuf,
    file: Box<dyn Read + Send>,
    len: u64,
    /// Whether a crash could have cut the file short, which is so only of the last that was written.
    may_be_truncated: bool,
    /// The file is not the server's own, so a damaged end is left out but not cut off.
    is_read_only: bool,
}

impl AofFiles {
    /// Opens and locks the AOF's folder, moving a single-file AOF of Redis 6 or older into it.
    pub fn open(persistence: &mut Persistence, data: Dataset) -> Result<Self, LoadError> {
        let disk = Arc::clone(persistence.disk());
        let folder = persistence.aof.folder(&persistence.resources, data);
        let folder = folder.map_err(LoadError::AofFolder)?;
        let upgraded = folder.adopt_single_file(&data.config.general.dir);
        if upgraded.map_err(LoadError::AofUpgrade)? {
            let log = data.log;
            log.notice("Successfully migrated an old-style AOF into the AOF directory");
        }

        let folder_path = data.config.path(&data.config.persistence.appenddirname);
        Self::listed_in(folder.manifest(), &folder_path, disk)
    }

    /// Opens the AOF of `preload-file`, where `path` is a manifest or else a single file.
    pub fn open_read_only(disk: &Arc<dyn Disk>, path: &Path) -> Result<Self, LoadError> {
        let disk = Arc::clone(disk);
        let mut named = AofFile::open(&*disk, path.into())?;
        let mut opened = if path.extension() == Some("manifest".as_ref()) {
            let mut text = Vec::new();
            if let Err(cause) = named.file.read_to_end(&mut text) {
                return Err(named.unreadable(cause.into()));
            }
            let manifest = Manifest::parse(&text);
            let manifest = manifest.map_err(|cause| {
                LoadError::AofFolder(FolderError::Manifest(named.path, cause).into())
            })?;
            Self::listed_in(&manifest, path.parent().unwrap_or(path), disk)?
        } else {
            named.may_be_truncated = true;
            Self {
                disk,
                files: vec![named],
            }
        };
        for file in &mut opened.files {
            file.is_read_only = true;
        }
        Ok(opened)
    }

    fn listed_in(
        manifest: &Manifest,
        folder: &Path,
        disk: Arc<dyn Disk>,
    ) -> Result<Self, LoadError> {
        let mut files = Vec::new();
        for part in manifest.parts() {
            files.push(AofFile::open(&*disk, folder.join(&part.name))?);
        }
        // A base is never appended to once it has increments, even if those are still empty.
        let is_base_sealed = manifest.base.is_some() && !manifest.increments.is_empty();
        let appended = &mut files[usize::from(is_base_sealed)..];
        if let Some(last) = appended.iter_mut().rfind(|file| file.len > 0) {
            last.may_be_truncated = true;
        }
        Ok(Self { disk, files })
    }

    pub fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    pub fn load(self, destination: &mut impl Destination) -> Result<(), LoadError> {
        let total_bytes = self.files.iter().map(|file| file.len).sum();
        while_loading(
            destination,
            total_bytes,
            "append only file",
            |destination| {
                for file in self.files {
                    let len = file.len;
                    file.load(&*self.disk, destination)?;
                    destination.target().loading.file_start += len;
                }
                Ok(())
            },
        )
    }
}

impl AofFile {
    fn open(disk: &dyn Disk, path: PathBuf) -> Result<Self, LoadError> {
        match disk.read(&path) {
            Ok((file, len)) => Ok(Self {
                path,
                file,
                len,
                may_be_truncated: false,
                is_read_only: false,
            }),
            Err(cause) => Err(LoadError::AofUnopenable { path, cause }),
        }
    }

    fn load(
        mut self,
        disk: &dyn Disk,
        destination: &mut impl Destination,
    ) -> Result<(), LoadError> {
        let config = destination.target().config.clone();
        destination.begin_aof_file();
        let outcome = match self.read(&config, destination) {
            Ok(outcome) => outcome,
            Err(cause) => return Err(self.unreadable(cause)),
        };
        let Err(Fault { offset, damage }) = outcome else {
            return Ok(());
        };
        let tail_bytes = self.len.saturating_sub(offset);
        let is_tail_short =
            (1..=config.persistence.aof_load_corrupt_tail_max_size).contains(&tail_bytes);
        let advice = match damage {
            Damage::Truncated if !self.may_be_truncated => {
                "Fatal error: the truncated file is not the last file."
            }
            Damage::Truncated if config.persistence.aof_load_truncated => {
                return self.truncate(offset, "aof-load-truncated", disk, destination);
            }
            Damage::Truncated => "Set 'aof-load-truncated yes' to load what is whole.",
            // A wrong checksum is found only after its batch has run, so it cannot be left out.
            Damage::Format if self.may_be_truncated && is_tail_short => {
                return self.truncate(offset, "aof-load-corrupt-tail-max-size", disk, destination);
            }
            Damage::Format | Damage::Checksum(_) => {
                "Copy the files, then see 'reddle check-aof --help'."
            }
            Damage::Io(_) | Damage::Refused(_) => "",
        };
        Err(LoadError::AofDamaged {
            path: self.path,
            offset,
            damage,
            advice,
        })
    }

    /// Loads the RDB preamble if there is one, and then replays the commands. The outer error is
    /// about the preamble, and the inner one about the commands.
    fn read(
        &mut self,
        config: &Config,
        destination: &mut impl Destination,
    ) -> Result<Result<(), Fault>, SnapshotError> {
        const MAGIC_LEN: u64 = "REDIS0012".len() as u64;
        let mut magic = Vec::new();
        self.file.by_ref().take(MAGIC_LEN).read_to_end(&mut magic)?;
        let has_preamble = rdb::is_snapshot(&magic);
        let types = destination.target().keyspace.module_types().clone();
        let destination = RefCell::new(destination);
        let observer = observer(&destination);
        let mut commands: Box<dyn Read> = Box::new(Cursor::new(magic).chain(&mut self.file));
        let mut offset = 0;
        if has_preamble {
            let mut reader =
                rdb::Reader::new(commands, self.len, config, &types)?.observed_by(&observer);
            let intake = Intake::new(Duplicates::Refuse, true);
            read_snapshot(&mut reader, intake, &destination)?;
            offset = reader.offset();
            commands = Box::new(reader.into_rest());
        }
        Ok(aof::read_commands(commands, offset, &mut |item, offset| {
            let mut destination = destination.borrow_mut();
            if let aof::Item::Command(words) = item {
                destination.replay(words)?;
                let settings = &destination.target().config.persistence;
                settings.pause_after_loading_key();
            }
            Ok(advance(*destination, offset)?)
        }))
    }

    /// Cuts off the half-written command or transaction that a crash left at `offset`, as `setting`
    /// allows.
    fn truncate(
        self,
        offset: u64,
        setting: &str,
        disk: &dyn Disk,
        destination: &mut impl Destination,
    ) -> Result<(), LoadError> {
        let cut = || {
            let file = disk.append(&self.path)?;
            file.truncate(offset)?;
            file.sync()
        };
        if !self.is_read_only
            && let Err(cause) = cut()
        {
            return Err(self.unreadable(cause.into()));
        }
        let shown = self.path.display();
        let log = destination.target().log;
        log.warning(format_args!(
            "!!! Warning: short read while loading the AOF file {shown}!!! Truncated it at offset \
             {offset}"
        ));
        log.warning(format_args!(
            "AOF {shown} loaded anyway because {setting} is enabled"
        ));
        Ok(())
    }

    fn unreadable(self, cause: SnapshotError) -> LoadError {
        let path = self.path;
        LoadError::AofUnreadable { path, cause }
    }
}
