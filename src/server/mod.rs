//! The server: one loop that moves bytes between sockets and the engine.

mod connection;
mod listeners;
mod network;
mod start;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use mio::Waker;

use self::network::Network;
use self::start::PidFile;
pub use self::start::StartError;
use crate::engine::Engine;

/// Expiry gets at least this long in a turn, and more only when clients took more.
const MIN_EXPIRY_SLICE: Duration = Duration::from_micros(250);

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Cron,
}

/// A server that is listening, and serves once it is [`run`](Self::run).
pub struct Server {
    engine: Engine,
    network: Network,
    stopper: Stopper,
    _pid_file: Option<PidFile>,
}

/// Asks a server to shut down, from any thread.
#[derive(Clone)]
pub struct Stopper(Arc<(AtomicBool, Waker)>);

impl Stopper {
    /// It only stores a flag and writes to a descriptor, so a signal handler may call it.
    pub fn stop(&self) {
        let (requested, waker) = &*self.0;
        requested.store(true, Ordering::Release);
        // Unwoken, the server still sees the flag at its next cron tick.
        _ = waker.wake();
    }

    fn take_request(&self) -> bool {
        self.0.0.load(Ordering::Acquire) && self.0.0.swap(false, Ordering::AcqRel)
    }
}

impl Server {
    pub fn stopper(&self) -> Stopper {
        self.stopper.clone()
    }

    /// Serves until SHUTDOWN or a [`Stopper`] ends it.
    ///
    /// # Errors
    /// If the operating system's poller fails.
    pub fn run(&mut self) -> io::Result<()> {
        self.network.announce_ready(self.engine.log());
        self.network.events.schedule(Instant::now(), Timer::Cron);
        let mut woke_at = Instant::now();
        while !self.engine.is_stopping() {
            let now = Instant::now();
            let until_expiry = self.engine.before_sleep(MIN_EXPIRY_SLICE.max((now - woke_at) / 2));
            self.network.send_replies(&mut self.engine);
            self.network.wait(&mut self.engine, now, until_expiry)?;
            woke_at = Instant::now();
            self.network.serve_ready(&mut self.engine);
            while let Some(Timer::Cron) = self.network.events.due(woke_at) {
                self.cron(woke_at);
            }
            if self.stopper.take_request() {
                self.engine.log().warning("Received a request to stop, scheduling shutdown...");
                self.engine.stop();
            }
        }
        self.network.send_replies(&mut self.engine);
        self.engine.log().warning("Redis is now ready to exit, bye bye...");
        Ok(())
    }

    fn cron(&mut self, now: Instant) {
        self.engine.cron();
        self.network.retry_accepting();
        let period = Duration::from_secs(1) / self.engine.config().general.hz;
        self.network.events.schedule(now + period, Timer::Cron);
    }
}
