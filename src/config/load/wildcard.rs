//! Wildcards in the paths of config files.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::text::glob_match;

/// The paths that a pattern matches from `base`, sorted. A path without wildcards is returned whether it
/// exists or not, so that opening it reports the fault.
pub fn expand(base: &Path, pattern: &Path) -> Vec<PathBuf> {
    let mut paths = vec![base.to_owned()];
    for part in pattern {
        if has_wildcard(part.as_bytes()) {
            paths = paths
                .iter()
                .flat_map(|directory| matching_entries(directory, part.as_bytes()))
                .collect();
        } else if part != "." {
            for path in &mut paths {
                path.push(part);
            }
        }
    }
    if has_wildcard(pattern.as_os_str().as_bytes()) {
        paths.retain(|path| path.exists());
        // What looks like a wildcard may be literal, as in a directory that is called `[prod]`.
        let literal = base.join(pattern);
        if paths.is_empty() && literal.exists() {
            paths.push(literal);
        }
    }
    paths.sort();
    paths
}

fn has_wildcard(text: &[u8]) -> bool {
    text.iter().any(|byte| b"*?[".contains(byte))
}

fn matching_entries(directory: &Path, pattern: &[u8]) -> Vec<PathBuf> {
    // The shell negates a class with `!`, and key patterns with `^`.
    let mut pattern = pattern.to_vec();
    for index in 1..pattern.len() {
        if pattern[index - 1..=index] == *b"[!" {
            pattern[index] = b'^';
        }
    }
    // As in the shell, only a literal dot matches a hidden file, such as an editor's backup.
    let matches = |name: &[u8]| {
        glob_match(&pattern, name) && (pattern.starts_with(b".") || !name.starts_with(b"."))
    };
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries
        .filter(|entry| matches(entry.file_name().as_bytes()))
        .map(|entry| entry.path())
        .collect()
}
