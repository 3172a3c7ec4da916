//! The server: one loop that moves bytes between sockets and the engine.

mod connection;
mod dial;
mod embedded;
mod leftovers;
mod links;
mod listeners;
mod metrics;
mod network;
mod port_file;
mod process;
mod start;
mod transport;
mod wires;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::{Duration, Instant};

use mio::Waker;

pub use self::embedded::Embedded;
use self::leftovers::Leftovers;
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
    leftovers: Leftovers,
    _pid_file: Option<PidFile>,
}

/// Asks a server to shut down, from any thread.
#[derive(Clone)]
pub struct Stopper(Arc<(AtomicU8, Waker)>);

impl Stopper {
    const TERMINATE: u8 = 1;
    const INTERRUPT: u8 = 2;

    /// Does what SIGTERM does. It only stores a flag and writes to a descriptor, so a signal handler may call it.
    pub fn stop(&self) {
        self.request(Self::TERMINATE);
    }

    /// The same for SIGINT, which `shutdown-on-sigint` can give another meaning.
    pub fn interrupt(&self) {
        self.request(Self::INTERRUPT);
    }

    fn request(&self, kind: u8) {
        self.0.0.store(kind, Ordering::Release);
        self.wake();
    }

    fn wake(&self) {
        // Unwoken, the server still sees what is asked of it at its next cron tick.
        _ = self.0.1.wake();
    }

    fn obey(&self, engine: &mut Engine) {
        let requested = &self.0.0;
        let settings = &engine.config().general;
        let (signal, flags) = match requested.load(Ordering::Acquire) {
            Self::TERMINATE => ("SIGTERM", settings.shutdown_on_sigterm),
            Self::INTERRUPT => ("SIGINT", settings.shutdown_on_sigint),
            _ => return,
        };
        requested.store(0, Ordering::Release);
        engine
            .log()
            .warning(format_args!("Received {signal} scheduling shutdown..."));
        engine.shut_down(flags, &|| {
            requested.load(Ordering::Acquire) == Self::INTERRUPT
        });
    }
}

impl Server {
    pub fn stopper(&self) -> Stopper {
        self.network.stopper.clone()
    }

    /// Loads the data, and serves until SHUTDOWN or a [`Stopper`] ends it.
    ///
    /// # Errors
    /// If the data files cannot be loaded whole, `port-file` cannot be written, or the operating system's poller fails.
    pub fn run(&mut self) -> io::Result<()> {
        match self.engine.load(&mut self.network) {
            Ok(()) => {
                self.network.write_port_file(self.engine.config())?;
                self.network.announce_ready(self.engine.log());
            }
            Err(_) if self.engine.is_stopping() => {}
            Err(cause) => {
                self.engine.log().warning(&cause);
                return Err(io::Error::other(cause));
            }
        }
        self.network.events.schedule(Instant::now(), Timer::Cron);
        let mut woke_at = Instant::now();
        while !self.engine.is_stopping() {
            let now = Instant::now();
            self.engine.count_turn(now - woke_at);
            let until_due = self
                .engine
                .before_sleep(MIN_EXPIRY_SLICE.max((now - woke_at) / 2), &mut self.network);
            self.network.send_replies(&mut self.engine);
            self.network.wait(&mut self.engine, now, until_due)?;
            woke_at = Instant::now();
            self.network.serve_ready(&mut self.engine);
            while let Some(Timer::Cron) = self.network.events.due(woke_at) {
                self.cron(woke_at);
            }
            self.network.obey(&mut self.engine);
        }
        // Taken, so that the watchdog does not take the freeing of the data for a stall.
        if let Some(process) = self.network.process.take() {
            process.announce_stopping(self.engine.log());
        }
        self.engine.before_sleep(Duration::ZERO, &mut self.network);
        self.network.send_replies(&mut self.engine);
        if let Some(cause) = self.engine.take_fatal_error() {
            self.engine.log().warning(&cause);
            return Err(io::Error::other(cause));
        }
        self.engine
            .log()
            .warning("Redis is now ready to exit, bye bye...");
        Ok(())
    }

    fn cron(&mut self, now: Instant) {
        self.engine.cron();
        self.network.cron(now, &mut self.engine);
        self.leftovers
            .cron(now, self.engine.config(), self.engine.log());
        let period = Duration::from_secs(1) / self.engine.config().general.hz;
        self.network.events.schedule(now + period, Timer::Cron);
    }
}
