//! `port-file`: a file that gives the server's port to whoever started it. It appears only once the
//! server is ready, so it also serves as a readiness signal.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::config::Config;

/// Removes the file when it is dropped.
pub struct PortFile {
    path: PathBuf,
    is_written: bool,
}

impl PortFile {
    /// Takes charge of the configured path, if any. A file left there by a killed server would send
    /// clients to the wrong port, so it is removed at once.
    pub fn claim(config: &Config) -> io::Result<Option<Self>> {
        let Some(path) = config
            .network
            .port_file
            .as_deref()
            .map(|path| config.path(path))
        else {
            return Ok(None);
        };
        if fs::symlink_metadata(&path).is_ok_and(|about| !about.is_file()) {
            return Err(failure(&path, "it is not a regular file"));
        }
        _ = fs::remove_file(&path);
        Ok(Some(Self {
            path,
            is_written: false,
        }))
    }

    /// Writes the port through a rename, so that a reader sees either the whole number or no file.
    pub fn write(&mut self, config: &Config) -> io::Result<()> {
        let temporary = self
            .path
            .with_file_name(format!(".temp-{:016x}", rand::random::<u64>()));
        let written = fs::write(&temporary, format!("{}\n", config.main_port()));
        if let Err(error) = written.and_then(|()| fs::rename(&temporary, &self.path)) {
            _ = fs::remove_file(&temporary);
            return Err(failure(&self.path, error));
        }
        self.is_written = true;
        Ok(())
    }

    /// Rewrites the file after the port has changed, unless the server is not ready yet.
    pub fn update(&mut self, config: &Config) -> io::Result<()> {
        if self.is_written {
            self.write(config)
        } else {
            Ok(())
        }
    }
}

fn failure(path: &Path, cause: impl Display) -> io::Error {
    io::Error::other(format!(
        "Failed to write port-file {}: {cause}",
        path.display()
    ))
}

impl Drop for PortFile {
    fn drop(&mut self) {
        if self.is_written {
            _ = fs::remove_file(&self.path);
        }
    }
}
