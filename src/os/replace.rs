//! Atomically replaces a file that users own and edit, such as a config file.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

use super::disk::{Disk, RealDisk};

/// Writes a temporary file, syncs it and renames it over `path`. A symbolic link is followed. The
/// file keeps its mode and, where permitted, its owner. A new file gets mode 0600.
pub fn replace_file(path: &Path, contents: &[u8]) -> io::Result<()> {
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.into());
    let temporary = path.with_file_name(format!(".temp-{:016x}", rand::random::<u64>()));
    let mut file = OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(&temporary)?;
    let mut write = || {
        if let Ok(old) = fs::metadata(&path) {
            _ = fchown(&file, Some(old.uid()), Some(old.gid()))
                .or_else(|_| fchown(&file, None, Some(old.gid())));
            file.set_permissions(old.permissions())?;
        }
        file.write_all(contents)?;
        file.sync_all()?;
        fs::rename(&temporary, &path)
    };
    write().inspect_err(|_| _ = fs::remove_file(&temporary))?;
    RealDisk.sync_folder(path.parent().unwrap_or(&path))
}
