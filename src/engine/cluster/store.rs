//! `nodes.conf` on the disk: locked for as long as the server lives, and replaced whole or not at all.

use std::io::{self, ErrorKind, Read, Write};
use std::path::PathBuf;
use std::sync::Arc;

use crate::config::Config;
use crate::os::disk::{Disk, Filling, Lock};

pub struct Store {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    /// On a file of its own, since a lock on one that is replaced would go with it.
    _lock: Box<dyn Send>,
}

impl Store {
    /// Also gives the file's contents, which are empty for a new node.
    pub fn open(disk: Arc<dyn Disk>, config: &Config) -> Result<(Self, Vec<u8>), String> {
        let path = config.path(&config.cluster.cluster_config_file);
        let unusable = |error: io::Error| match error.kind() {
            ErrorKind::WouldBlock => format!(
                "The cluster configuration file {} is already used by a different node. Give each node its own.",
                path.display()
            ),
            _ => format!(
                "Can't open the cluster configuration file {}: {error}",
                path.display()
            ),
        };
        let _lock = disk
            .lock(&path.with_added_extension("lock"), Lock::File)
            .map_err(unusable)?;
        let mut saved = Vec::new();
        match disk
            .read(&path)
            .and_then(|(mut file, _)| file.read_to_end(&mut saved))
        {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(unusable(error)),
            _ => Ok((Self { disk, path, _lock }, saved)),
        }
    }

    pub fn damaged(&self, cause: &str) -> String {
        format!(
            "Unrecoverable error: corrupted cluster config file {}, {cause}",
            self.path.display()
        )
    }

    pub fn save(&self, text: &str) -> Result<(), String> {
        let disk = &*self.disk;
        let path = &self.path;
        let temporary = self.path.with_added_extension("tmp");
        let replace = || {
            let mut file = Filling::new(disk, &temporary, false)?;
            file.write_all(text.as_bytes())?;
            file.finish()?;
            disk.rename(&temporary, path)?;
            disk.sync_folder(path.parent().unwrap_or(path))
        };
        replace().map_err(|error| {
            format!(
                "error saving the cluster node config {}: {error}",
                path.display()
            )
        })
    }
}
