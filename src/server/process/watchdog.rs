//! The software watchdog, which logs a stack trace when the event loop stalls.
//!
//! The loop increments a counter at each cron tick. A thread, which exists only while
//! `watchdog-period` is set, notices when the counter stops.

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
    /// The time without a tick that counts as a stall, and a sender whose drop ends the thread.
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
        // An idle server ticks only at the cron's rate, so the limit is at least two cron periods.
        let limit =
            (!period.is_zero()).then(|| period.max(Duration::from_secs(2) / config.general.hz));
        if limit == self.watching.as_ref().map(|(limit, _)| *limit) {
            return;
        }
        self.watching = None;
        let Some(limit) = limit else { return };
        let (keep_alive, end) = mpsc::channel();
        let beats = Arc::clone(&self.beats);
        let server = self.server;
        let started = thread::Builder::new()
            .name("watchdog".into())
            .spawn(move || watch(server, &beats, limit, &end));
        match started {
            Ok(_) => self.watching = Some((limit, keep_alive)),
            Err(error) => {
                Log::new(config).warning(format_args!("Failed to start the watchdog: {error}"))
            }
        }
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
