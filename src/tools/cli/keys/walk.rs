//! A scan of a whole database that Ctrl-C may cut short, so that a report can still be printed.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::Duration;

use super::{Scan, ratio};
use crate::tools::CatchSignals;
use crate::tools::cli::client::{Failure, Step};
use crate::tools::cli::remote::{Remote, count_in};
use crate::tools::cli::target::Target;

const PAGES_PER_PAUSE: u64 = 100;

pub struct Walk {
    remote: Remote,
    scan: Scan,
    pause: Duration,
    interrupted: Arc<AtomicBool>,
    pages: u64,
    /// The size of the database at the start.
    pub total_keys: u64,
    /// After Ctrl-C, the cursor of the first page that was not examined.
    pub stopped_at: Option<u64>,
}

impl Walk {
    pub fn start(target: &Target, scan: Scan, pause: Duration, catch: CatchSignals) -> Step<Self> {
        let interrupted = catch(&[signal_hook::consts::SIGINT])?;
        let mut remote = Remote::open_interruptible(target, Arc::clone(&interrupted))?;
        let total_keys = count_in(&remote.require(&["DBSIZE"])?);
        remote.allow_replica_reads()?;
        Ok(Self {
            remote,
            scan,
            pause,
            interrupted,
            pages: 0,
            total_keys,
            stopped_at: None,
        })
    }

    /// Has `examine` ask the server about the next page of keys, and returns what it found. Returns
    /// `None` at the end, or after Ctrl-C.
    pub fn next<T>(
        &mut self,
        examine: impl FnOnce(&mut Remote, Vec<Vec<u8>>) -> Step<T>,
    ) -> Step<Option<T>> {
        self.pages += 1;
        if self.pages.is_multiple_of(PAGES_PER_PAUSE) {
            sleep(self.pause);
        }
        let cursor = self.scan.cursor();
        let examined = match self.scan.next_page(&mut self.remote) {
            Ok(Some(keys)) => examine(&mut self.remote, keys),
            Ok(None) => return Ok(None),
            Err(failure) => Err(failure),
        };
        match examined {
            Err(Failure::Lost(_)) if self.interrupted.load(Ordering::Relaxed) => {
                self.stopped_at = cursor;
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    /// What share of the database `sampled` keys are.
    pub fn percent(&self, sampled: u64) -> f64 {
        (100.0 * ratio(sampled, self.total_keys)).min(100.0)
    }

    /// The heading that redis-cli prints before a search for `what`.
    pub fn heading(what: &str) -> String {
        format!(
            "\n# Scanning the entire keyspace to find {what} as well as\n\
             # average sizes per key type.  You can use -i 0.1 to sleep 0.1 sec\n\
             # per {PAGES_PER_PAUSE} SCAN commands (not usually needed).\n\n"
        )
    }

    /// The first lines of a summary. They tell how far an interrupted walk came.
    pub fn summary_heading(&self, sampled: u64) -> String {
        let progress = match self.stopped_at {
            Some(_) => format!("[{:05.2}%] ", self.percent(sampled)),
            None => String::new(),
        };
        format!("\n-------- summary -------\n\n{progress}Sampled {sampled} keys in the keyspace!\n")
    }
}
