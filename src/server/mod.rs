//! The server: a single-threaded event loop that moves bytes between sockets and the engine.
//!
//! [`Server::run`] is the loop. `network` owns the sockets, `start` builds a server from its
//! settings, and `process` holds what only the stand-alone binary may do.

mod advice;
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

/// In each turn, active expiry may run for this long, or for half as long as clients took in the
/// previous turn if that is more.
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
pub struct Stopper(Arc<StopRequest>);

struct StopRequest {
    /// Which signal's shutdown was asked for, or [`Stopper::NONE`].
    signal: AtomicU8,
    waker: Waker,
}

impl Stopper {
    const NONE: u8 = 0;
    const TERMINATE: u8 = 1;
    const INTERRUPT: u8 = 2;

    fn new(waker: Waker) -> Self {
        let signal = AtomicU8::new(Self::NONE);
        Self(Arc::new(StopRequest { signal, waker }))
    }

    /// Does what SIGTERM does. It only stores a flag and writes to a descriptor, so a signal
    /// handler may call it.
    pub fn stop(&self) {
        self.request(Self::TERMINATE);
    }

    /// Does what SIGINT does, which `shutdown-on-sigint` can make differ from SIGTERM.
    pub fn interrupt(&self) {
        self.request(Self::INTERRUPT);
    }

    fn request(&self, kind: u8) {
        self.0.signal.store(kind, Ordering::Release);
        self.wake();
    }

    fn wake(&self) {
        // If waking fails, the server still sees the request at its next cron tick.
        _ = self.0.waker.wake();
    }

    /// Starts a shutdown if one was requested. A further SIGINT cancels the final save.
    fn handle_thread_requests(&self, engine: &mut Engine) {
        let requested = &self.0.signal;
        let settings = &engine.config().general;
        let (signal, flags) = match requested.load(Ordering::Acquire) {
            Self::TERMINATE => ("SIGTERM", settings.shutdown_on_sigterm),
            Self::INTERRUPT => ("SIGINT", settings.shutdown_on_sigint),
            _ => return,
        };
        requested.store(Self::NONE, Ordering::Release);
        engine
            .log()
            .warning(format_args!("Received {signal} scheduling shutdown..."));
        let is_interrupted = || requested.load(Ordering::Acquire) == Self::INTERRUPT;
        engine.shut_down(flags, &is_interrupted);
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
                start::log_old_ready_lines(self.engine.config(), self.engine.log());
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
            let expiry_slice = MIN_EXPIRY_SLICE.max((now - woke_at) / 2);
            let until_due = self.engine.before_sleep(expiry_slice, &mut self.network);
            self.network.send_replies(&mut self.engine);
            self.network.wait(&mut self.engine, now, until_due)?;
            woke_at = Instant::now();
            self.network.serve_ready(&mut self.engine);
            while let Some(Timer::Cron) = self.network.events.due(woke_at) {
                self.cron(woke_at);
            }
            self.network.handle_thread_requests(&mut self.engine);
        }
        // Dropping `Process` stops the watchdog, which would mistake freeing the data for a stall.
        self.network.process = None;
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

    /// Drops the server but for its data, whose memory only the end of the process gives back.
    #[doc(hidden)]
    pub fn leak_data(self) {
        self.engine.leak_data();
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
