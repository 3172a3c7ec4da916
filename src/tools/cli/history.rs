//! The history file, which is shared with redis-cli, and the rules that keep secrets out of it.

use std::env;
use std::fs::{File, OpenOptions, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::PathBuf;

use super::{borrowed, keywords};
use crate::config::find_setting;
use crate::text::{parse_i64, split_args};

pub const MAX_LINES: usize = 1000;
const PRIVATE: u32 = 0o600;

pub struct HistoryFile(File);

impl HistoryFile {
    /// Opens the history file, and returns it with its lines. Returns `None` if it cannot be made
    /// private, or is not a regular file, such as `/dev/null`.
    pub fn open() -> Option<(Self, Vec<String>)> {
        let named = env::var_os("REDISCLI_HISTFILE")
            .filter(|path| !path.is_empty())
            .map(PathBuf::from);
        let path = named.or_else(|| Some(env::home_dir()?.join(".rediscli_history")))?;
        let mut file = OpenOptions::new()
            .read(true)
            .append(true)
            .create(true)
            .mode(PRIVATE)
            .open(path)
            .ok()?;
        file.metadata().ok().filter(|about| about.is_file())?;
        file.set_permissions(Permissions::from_mode(PRIVATE)).ok()?;
        let mut text = Vec::new();
        file.read_to_end(&mut text).ok()?;
        let mut lines: Vec<_> = String::from_utf8_lossy(&text)
            .lines()
            .map(str::to_owned)
            .collect();
        if lines.len() > 2 * MAX_LINES {
            lines.drain(..lines.len() - MAX_LINES);
            file.set_len(0)
                .and_then(|()| file.write_all((lines.join("\n") + "\n").as_bytes()))
                .ok()?;
        } else if text.last().is_some_and(|&last| last != b'\n') {
            _ = file.write_all(b"\n");
        }
        Some((Self(file), lines))
    }

    /// Appends a line. A failure is ignored, so that a full disk does not stop the console.
    pub fn append(&mut self, line: &str) {
        _ = self.0.write_all(format!("{line}\n").as_bytes());
    }
}

/// Whether a line may be stored in the history. One that holds a password may not, and neither may
/// one that does not parse, since it could be a mistyped password.
pub fn may_keep(line: &str) -> bool {
    let Ok(words) = split_args(line.as_bytes()) else {
        return false;
    };
    let repeats = words
        .first()
        .is_some_and(|first| parse_i64(first).is_some());
    let is_secret = |word: &&str| {
        matches!(
            *word,
            "auth"
                | "auth2"
                | "auth-pass"
                | "auth-user"
                | "sentinel-pass"
                | "sentinel-user"
                | "primaryauth"
        ) || find_setting(word.as_bytes()).is_some_and(|setting| setting.secret)
    };
    let command = if repeats { &words[1..] } else { &words[..] };
    match &*borrowed(&keywords(command)) {
        [] | ["auth", ..] | ["acl", "setuser", ..] => false,
        ["hello" | "migrate" | "sentinel", rest @ ..] | ["config", "set", rest @ ..]
            if rest.iter().any(is_secret) =>
        {
            false
        }
        _ => true,
    }
}

#[cfg(test)]
mod tests {
    use super::may_keep;

    #[test]
    fn secrets_are_not_kept() {
        for line in [
            "AUTH x",
            "-1 AUTH x",
            "2 \"auth\" ann x",
            "auth 'x",
            "hello 3 AUTH ann x",
            "migrate h 1 k 0 5 auth2 ann x",
            "acl SETUSER ann >x",
            "config set maxmemory 0 RequirePass x",
            "config set masterauth x",
            "config set tls-key-file-pass x",
            "sentinel set main auth-pass x",
        ] {
            assert!(!may_keep(line), "{line}");
        }
        for line in [
            "get auth",
            "hello 3",
            "config get requirepass",
            "config set maxmemory 0",
            "3 ping",
        ] {
            assert!(may_keep(line), "{line}");
        }
    }
}
