//! A temporary directory.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::{env, io};

/// A temporary directory, which is removed with all its contents on drop.
pub struct Scratch(PathBuf);

impl Scratch {
    /// Picks a random path. The directory does not exist until [`Self::create`] is called.
    pub fn named_at_random() -> Self {
        Self(env::temp_dir().join(format!("reddle-{:032x}", rand::random::<u128>())))
    }

    pub fn create(&self) -> io::Result<()> {
        DirBuilder::new().mode(0o700).create(&self.0)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        _ = fs::remove_dir_all(&self.0);
    }
}
