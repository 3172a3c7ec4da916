//! A temporary folder.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::{env, io};

/// It goes on drop, with all that it holds.
pub struct Scratch(PathBuf);

impl Scratch {
    /// Only picks the name.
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
