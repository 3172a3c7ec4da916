//! Whether a load is running, and how far it has come.

use std::time::{Duration, Instant};

use crate::config::Config;
use crate::log::Log;

const LOG_PERIOD: Duration = Duration::from_secs(2);

/// The figures are those of the running load, or else of the last one.
#[derive(Default)]
pub struct Loading {
    started: Option<Instant>,
    is_async: bool,
    pub total_bytes: u64,
    pub loaded_bytes: u64,
    pub keys_loaded: u64,
    pub keys_expired: u64,
    /// How many of the total bytes are in the files before the one that is being read.
    pub(super) file_start: u64,
    /// The value of `loaded_bytes` at which clients are next served.
    next_break: u64,
    /// How far into the load its progress was last logged.
    logged_after: Duration,
}

impl Loading {
    #[inline]
    pub fn is_running(&self) -> bool {
        self.started.is_some()
    }

    /// Whether a load is running out of clients' sight, while the old data is still served.
    pub fn is_async(&self) -> bool {
        self.is_async
    }

    /// Whether a load is running and there is no data to serve meanwhile.
    pub fn hides_data(&self) -> bool {
        self.is_running() && !self.is_async
    }

    pub fn elapsed(&self) -> Option<Duration> {
        self.started.map(|started| started.elapsed())
    }

    pub fn begin(&mut self, total_bytes: u64, is_async: bool, config: &Config) {
        *self = Self {
            started: Some(Instant::now()),
            is_async,
            total_bytes,
            // A short load is then over before any client is refused.
            next_break: bytes_between_breaks(config),
            ..Self::default()
        };
    }

    /// Returns how long the load took.
    pub fn end(&mut self) -> Duration {
        let elapsed = self.elapsed().unwrap_or_default();
        self.started = None;
        self.is_async = false;
        elapsed
    }

    /// Notes that the current file has been read up to `offset`. Returns whether clients are now due
    /// to be served.
    #[inline]
    pub(super) fn advance(&mut self, offset: u64, config: &Config, log: &Log) -> bool {
        self.loaded_bytes = self.file_start + offset;
        if self.loaded_bytes < self.next_break {
            return false;
        }
        self.next_break = self.loaded_bytes + bytes_between_breaks(config);
        if self.elapsed() > Some(self.logged_after + LOG_PERIOD) {
            self.logged_after += LOG_PERIOD;
            let percent = 100 * self.loaded_bytes / self.total_bytes.max(1);
            log.notice(format_args!("Loading: {percent}% done"));
        }
        true
    }
}

fn bytes_between_breaks(config: &Config) -> u64 {
    config.persistence.loading_process_events_interval_bytes as u64
}
