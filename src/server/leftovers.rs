//! Removes the half-written snapshots that killed saves and full syncs left in `dir`.
//!
//! Several servers may share a folder, even from containers whose processes are invisible here. So
//! a file is removed only if it already existed at start-up, its writer is not known to be alive,
//! and it has not been modified for a while.

use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{fs, process};

use crate::config::Config;
use crate::log::Log;
use crate::os::process::is_alive;
use crate::os::worker::Worker;

const MIN_SAVE_AGE: Duration = Duration::from_secs(3600);
/// A sync that loses its file is only tried again, so such a file gets less patience.
const MIN_SYNC_AGE: Duration = Duration::from_secs(120);
const LOOK_PERIOD: Duration = Duration::from_secs(60);

pub struct Leftovers {
    /// The temporary files found at start-up.
    suspects: Vec<Suspect>,
    next_look: Instant,
    /// Removing a big file can block for long, so a helper thread does it.
    remover: Worker,
}

struct Suspect {
    path: PathBuf,
    /// The process that wrote the file, unless that ID means nothing here: it is from a container,
    /// or has since been given to this server.
    writer: Option<i32>,
    /// How long the file must have gone unmodified.
    min_age: Duration,
}

impl Suspect {
    /// Recognizes `temp-PID.rdb` and `temp-sync-PID.rdb`, with or without a container's tag after
    /// the ID, and the `temp-TIME.PID.rdb` of Redis's full syncs.
    fn at(path: PathBuf) -> Option<Self> {
        let name = path.file_name()?.to_str()?;
        let name = name.strip_prefix("temp-")?.strip_suffix(".rdb")?;
        let sync_id = match name.split_once('.') {
            Some((time, id)) if time.parse::<u64>().is_ok() => Some(id),
            _ => name.strip_prefix("sync-"),
        };
        let id = sync_id.unwrap_or(name);
        let (id, is_tagged) = match id.split_once('-') {
            Some((id, tag)) if tag.len() == 16 && u64::from_str_radix(tag, 16).is_ok() => {
                (id, true)
            }
            _ => (id, false),
        };
        let number = id.parse::<i32>().ok();
        let number = number.filter(|&number| number > 0 && number.to_string() == id)?;
        let writer = (!is_tagged && number as u32 != process::id()).then_some(number);
        let min_age = match (sync_id, writer) {
            (None, _) => MIN_SAVE_AGE,
            (Some(_), None) => MIN_SYNC_AGE,
            (Some(_), Some(_)) => Duration::ZERO,
        };
        Some(Self {
            path,
            writer,
            min_age,
        })
    }
}

impl Leftovers {
    pub fn find(config: &Config) -> Self {
        let paths = fs::read_dir(&config.general.dir)
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path());
        let suspects = paths.filter_map(Suspect::at).collect();
        Self {
            suspects,
            next_look: Instant::now(),
            remover: Worker::new("remover"),
        }
    }

    pub fn cron(&mut self, now: Instant, config: &Config, log: &Log) {
        if self.suspects.is_empty() || now < self.next_look {
            return;
        }
        self.next_look = now + LOOK_PERIOD;
        let snapshot = config.path(&config.persistence.dbfilename);
        self.suspects.retain(|suspect| {
            let path = &suspect.path;
            let Ok(written) = fs::symlink_metadata(path).and_then(|about| about.modified()) else {
                return false;
            };
            if *path == snapshot
                || suspect.writer.is_some_and(is_alive)
                || written.elapsed().unwrap_or_default() < suspect.min_age
            {
                return true;
            }
            log.notice(format_args!(
                "Removing {}, which a killed server left behind",
                path.display()
            ));
            let path = path.clone();
            self.remover.run(|| _ = fs::remove_file(path));
            false
        });
    }
}
