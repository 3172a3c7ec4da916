//! `port-file`: tells whoever started the server where it listens, once it is ready.

use std::path::PathBuf;
use std::{fs, io};

use crate::config::Config;

/// Removes the file when it is dropped.
pub struct PortFile {
    path: PathBuf,
    is_written: bool,
}

impl PortFile {
    /// A file that a killed server left would send clients to the wrong port, so it goes at once.
    pub fn claim(config: &Config) -> Option<Self> {
        let path = config.path(config.network.port_file.as_deref()?);
        _ = fs::remove_file(&path);
        Some(Self { path, is_written: false })
    }

    /// A reader sees the whole number, or no file.
    pub fn write(&mut self, config: &Config) -> io::Result<()> {
        let temporary = self.path.with_file_name(format!(".temp-{:016x}", rand::random::<u64>()));
        fs::write(&temporary, format!("{}\n", config.main_port()))
            .and_then(|()| fs::rename(&temporary, &self.path))
            .map_err(|error| {
                _ = fs::remove_file(&temporary);
                io::Error::other(format!("Failed to write port-file {}: {error}", self.path.display()))
            })?;
        self.is_written = true;
        Ok(())
    }

    /// Follows a change of port.
    pub fn update(&mut self, config: &Config) -> io::Result<()> {
        if self.is_written { self.write(config) } else { Ok(()) }
    }
}

impl Drop for PortFile {
    fn drop(&mut self) {
        if self.is_written {
            _ = fs::remove_file(&self.path);
        }
    }
}
