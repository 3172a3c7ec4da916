//! `nodes.conf` on the disk: locked for as long as the server lives, and replaced whole or not at
//! all, unless it can only be written in place.

use std::io::{self, ErrorKind, Read, Write};
use std::path::PathBuf;
use std::sync::Arc;

use crate::cluster::BadFile;
use crate::config::Config;
use crate::os::disk::{Disk, Filling, Lock};
use crate::os::replace::{forbids_renaming, overwrite};

#[derive(Debug, thiserror::Error)]
pub enum ConfigFileError {
    #[error(
        "The cluster configuration file {} is already used by a different node. Give each node its own.",
        path.display()
    )]
    Locked { path: PathBuf },
    #[error("Can't open the cluster configuration file {}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("Unrecoverable error: corrupted cluster config file {}, {cause}", path.display())]
    Corrupted { path: PathBuf, cause: BadFile },
    #[error("error saving the cluster node config {}: {cause}", path.display())]
    Unwritable { path: PathBuf, cause: io::Error },
    /// A new node was told to be a replica, which only its own file can say.
    #[error("replicaof directive not allowed in cluster mode")]
    Replicaof,
}

pub struct ConfigFile {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    /// The lock is on a file of its own, since a lock on a file that is replaced would go with it.
    _lock: Box<dyn Send>,
}

impl ConfigFile {
    /// Also returns the file's contents, which are empty for a new node.
    pub fn open(disk: Arc<dyn Disk>, config: &Config) -> Result<(Self, Vec<u8>), ConfigFileError> {
        let path = config.path(&config.cluster.cluster_config_file);
        let locked = match disk.lock(&path.with_added_extension("lock"), Lock::File) {
            // In a read-only folder the file is never replaced, so it can hold the lock itself.
            Err(cause) if forbids_renaming(&cause) => disk.lock(&path, Lock::File),
            outcome => outcome,
        };
        let _lock = match locked {
            Ok(lock) => lock,
            Err(cause) if cause.kind() == ErrorKind::WouldBlock => {
                return Err(ConfigFileError::Locked { path });
            }
            Err(cause) => return Err(ConfigFileError::Unreadable { path, cause }),
        };
        let mut saved = Vec::new();
        let opened = disk.read(&path);
        match opened.and_then(|(mut file, _)| file.read_to_end(&mut saved)) {
            Err(cause) if cause.kind() != ErrorKind::NotFound => {
                Err(ConfigFileError::Unreadable { path, cause })
            }
            _ => Ok((Self { disk, path, _lock }, saved)),
        }
    }

    pub fn corrupted(&self, cause: BadFile) -> ConfigFileError {
        ConfigFileError::Corrupted {
            path: self.path.clone(),
            cause,
        }
    }

    pub fn save(&self, text: &str) -> Result<(), ConfigFileError> {
        let saved = match self.replace(text) {
            Err(cause) if forbids_renaming(&cause) => {
                _ = self.disk.remove(&self.path.with_added_extension("tmp"));
                overwrite(&self.path, text.as_bytes())
            }
            outcome => outcome,
        };
        saved.map_err(|cause| {
            let path = self.path.clone();
            ConfigFileError::Unwritable { path, cause }
        })
    }

    fn replace(&self, text: &str) -> io::Result<()> {
        let temporary = self.path.with_added_extension("tmp");
        let mut file = Filling::new(&*self.disk, &temporary, false)?;
        file.write_all(text.as_bytes())?;
        file.finish()?;
        self.disk.rename(&temporary, &self.path)?;
        (self.disk).sync_folder(self.path.parent().unwrap_or(&self.path))
    }
}
