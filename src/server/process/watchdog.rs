//! Logs where the server is when it has stalled. The loop only counts its cron ticks; a thread, which
//! exists only while `watchdog-period` is set, notices when they stop.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant};

use super::crash;
use crate::config::Config;
use crate::log::Log;
use crate::os::signals::Traceable;

pub struct Watchdog {
    server: Traceable,
    beats: Arc<AtomicU64>,
    /// The silence that counts as a stall, and what keeps the thread alive.
    watching: Option<(Duration, Sender<()>)>,
}

impl Watchdog {
    pub fn new() -> Self {
        Self {
            server: Traceable::main_thread(),
            beats: Arc::default(),
            watching: None,
        }
    }

    pub fn beat(&self) {
        self.beats.fetch_add(1, Ordering::Relaxed);
    }

    pub fn configure(&mut self, config: &Config) {
        let period = Duration::from_millis(config.insight.watchdog_period);
        // An idle server beats no faster than its cron.
        let limit =
            (!period.is_zero()).then(|| period.max(Duration::from_secs(2) / config.general.hz));
        if limit == self.watching.as_ref().map(|(limit, _)| *limit) {
            return;
        }
        self.watching = limit.and_then(|limit| {
            let (leash, end) = mpsc::channel();
            let beats = Arc::clone(&self.beats);
            let server = self.server;
            let started = thread::Builder::new()
                .name("watchdog".into())
                .spawn(move || watch(server, &beats, limit, &end));
            let failed = |error| {
                Log::new(config).warning(format_args!("Failed to start the watchdog: {error}"))
            };
            started.map(|_| (limit, leash)).map_err(failed).ok()
        });
    }
}

/// Reports each stall once.
fn watch(server: Traceable, beats: &AtomicU64, limit: Duration, end: &Receiver<()>) {
    let mut seen = beats.load(Ordering::Relaxed);
    let mut quiet_since = Some(Instant::now());
    while end.recv_timeout(limit / 8) == Err(RecvTimeoutError::Timeout) {
        let latest = beats.load(Ordering::Relaxed);
        if latest != seen {
            seen = latest;
            quiet_since = Some(Instant::now());
        } else if let Some(since) = quiet_since.take_if(|since| since.elapsed() >= limit) {
            crash::report_stall(since.elapsed(), server.trace());
        }
    }
}
