//! Replaces the contents of a file that users own and edit, such as a config file.

use std::fs::{self, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

use super::disk::{Disk, RealDisk};

/// Replaces a file's contents, atomically if its folder allows that. A symbolic link is followed.
/// The file keeps its mode and, where permitted, its owner. A new file gets mode 0600.
pub fn replace_file(path: &Path, contents: &[u8]) -> io::Result<()> {
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.into());
    match rename_over(&path, contents) {
        Err(error) if forbids_renaming(&error) && path.is_file() => overwrite(&path, contents),
        outcome => outcome,
    }
}

/// Whether `error` says that a file cannot be replaced by another, though it may still be writable.
/// That is so when its folder is read-only, or when it is mounted alone into a container.
pub fn forbids_renaming(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem | ErrorKind::ResourceBusy
    )
}

/// Rewrites a file of lines in place. It first grows by blank lines, so that a full disk fails the
/// write before any of the old text is gone.
pub fn overwrite(path: &Path, contents: &[u8]) -> io::Result<()> {
    let file = OpenOptions::new().write(true).open(path)?;
    let old_len = file.metadata()?.len() as usize;
    let blank_lines = |count| vec![b'\n'; count];
    let growth = blank_lines(contents.len().saturating_sub(old_len));
    file.write_all_at(&growth, old_len as u64)?;
    // One write covers all of the old text, so a kill before the truncation leaves none of it.
    let padding = blank_lines(old_len.saturating_sub(contents.len()));
    file.write_all_at(&[contents, &padding].concat(), 0)?;
    file.set_len(contents.len() as u64)?;
    file.sync_all()
}

/// Writes a temporary file, syncs it and renames it over `path`.
fn rename_over(path: &Path, contents: &[u8]) -> io::Result<()> {
    let temporary = path.with_file_name(format!(".temp-{:016x}", rand::random::<u64>()));
    let mut file = OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(&temporary)?;
    let mut write = || {
        if let Ok(old) = fs::metadata(path) {
            _ = fchown(&file, Some(old.uid()), Some(old.gid()))
                .or_else(|_| fchown(&file, None, Some(old.gid())));
            file.set_permissions(old.permissions())?;
        }
        file.write_all(contents)?;
        file.sync_all()?;
        fs::rename(&temporary, path)
    };
    write().inspect_err(|_| _ = fs::remove_file(&temporary))?;
    RealDisk.sync_folder(path.parent().unwrap_or(path))
}

#[test]
fn a_file_that_is_overwritten_in_place_may_grow_or_shrink() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for text in ["port 1\n", "port 1\nhz 20\n", "hz 5\n"] {
        overwrite(file.path(), text.as_bytes()).unwrap();
        assert_eq!(fs::read_to_string(file.path()).unwrap(), text);
    }
}
