//! Removes the half-written `temp-PID.rdb` files that killed servers left in `dir`.
//!
//! Several servers may share a folder, even from containers whose processes are invisible here. So
//! a file is removed only if it already existed at start-up, no process has the id in its name, and
//! it has not been modified for an hour.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::config::Config;
use crate::log::Log;
use crate::os::process::is_alive;
use crate::os::worker::Worker;

const MIN_AGE: Duration = Duration::from_secs(3600);
const LOOK_PERIOD: Duration = Duration::from_secs(60);

pub struct Leftovers {
    /// The temporary files found at start-up, each with the process id in its name.
    suspects: Vec<(PathBuf, i32)>,
    next_look: Instant,
    /// Removing a big file can block for long, so a helper thread does it.
    remover: Worker,
}

/// The process id in a name of the form `temp-PID.rdb`.
fn writer_of(path: &Path) -> Option<i32> {
    let id = path
        .file_name()?
        .to_str()?
        .strip_prefix("temp-")?
        .strip_suffix(".rdb")?;
    id.parse()
        .ok()
        .filter(|&number: &i32| number > 0 && number.to_string() == id)
}

impl Leftovers {
    pub fn find(config: &Config) -> Self {
        let paths = fs::read_dir(&config.general.dir)
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path());
        let suspects = paths
            .filter_map(|path| writer_of(&path).map(|writer| (path, writer)))
            .collect();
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
        self.suspects.retain(|(path, writer)| {
            let Ok(written) = fs::symlink_metadata(path).and_then(|about| about.modified()) else {
                return false;
            };
            if *path == snapshot
                || is_alive(*writer)
                || written.elapsed().unwrap_or_default() < MIN_AGE
            {
                return true;
            }
            log.notice(format_args!(
                "Removing {}, which a killed save left behind",
                path.display()
            ));
            let path = path.clone();
            self.remover.run(|| _ = fs::remove_file(path));
            false
        });
    }
}
