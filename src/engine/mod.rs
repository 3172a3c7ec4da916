//! Runs commands. Bytes of requests go in and bytes of replies come out; no socket is touched.

mod args;
mod call;
mod clock;
mod commands;
mod dispatch;
mod error;
mod info;
mod journal;
mod pipeline;
mod session;
mod sessions;
mod stats;
pub mod table;
mod upkeep;

use std::path::PathBuf;

use self::clock::Clock;
use self::info::Identity;
use self::journal::Journal;
pub use self::pipeline::Input;
pub use self::session::{Slot, State};
use self::sessions::Sessions;
use self::stats::Stats;
use self::table::Registry;
use self::upkeep::Upkeep;
use crate::config::{Config, KeyspaceEvents, SetError};
use crate::keyspace::Keyspace;
use crate::log::Log;
use crate::os::net::Endpoints;
use crate::os::time::Ticker;

/// The version of Redis whose behaviour this is. Clients choose their features by it.
pub const REDIS_VERSION: &str = "8.2.3";

const PROTECTED_MODE_ERROR: &str = "DENIED Redis is running in protected mode because protected mode is enabled and \
    no password is set for the default user. Only clients on the loopback interface are served. To serve others, \
    set a password with 'requirepass', or turn the check off with 'protected-mode no' if the network is trusted.";

/// What a command may ask of the server that runs the engine.
pub trait Host {
    /// Puts the server's side of a change of settings into effect, or fails and changes nothing.
    fn apply(&mut self, old: &Config, new: &Config) -> Result<(), SetError>;
}

pub struct Engine {
    config: Config,
    log: Log,
    identity: Identity,
    clock: Clock,
    ticker: Ticker,
    registry: Registry,
    keyspace: Keyspace,
    journal: Journal,
    sessions: Sessions,
    stats: Stats,
    upkeep: Upkeep,
    stopping: bool,
}

impl Engine {
    pub fn new(config: Config, config_file: Option<PathBuf>) -> Self {
        let registry = Registry::new(commands::FAMILIES);
        let mut engine = Self {
            log: Log::new(&config),
            identity: Identity::new(config_file),
            clock: Clock::default(),
            ticker: Ticker::start(),
            keyspace: Keyspace::new(&config),
            journal: Journal::default(),
            sessions: Sessions::default(),
            stats: Stats::new(registry.rows().len()),
            upkeep: Upkeep::default(),
            stopping: false,
            registry,
            config,
        };
        engine.read_clock();
        engine
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    fn reconfigure(&mut self, config: Config) {
        self.log = Log::new(&config);
        self.keyspace.configure(&config);
        self.config = config;
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    #[inline]
    pub fn sessions(&mut self) -> &mut Sessions {
        &mut self.sessions
    }

    /// A client that may not connect gets a session too, which says why and closes.
    pub fn open_session(&mut self, descriptor: i32, endpoints: Endpoints) -> Slot {
        self.read_clock();
        let is_open_to_all = self.config.security.requirepass.is_empty();
        let refusal = if self.sessions.len() >= self.config.network.maxclients {
            Some("ERR max number of clients reached")
        } else if self.config.security.protected_mode && is_open_to_all && !endpoints.is_local() {
            Some(PROTECTED_MODE_ERROR)
        } else {
            None
        };
        let session = self.sessions.open(descriptor, endpoints, self.keyspace.now());
        session.authenticated = is_open_to_all;
        let slot = session.slot;
        if let Some(refusal) = refusal {
            session.reply.error(refusal.as_bytes());
            self.sessions.end(slot, State::Draining);
            self.stats.traffic.rejected_connections += 1;
        } else {
            self.stats.traffic.connections += 1;
        }
        slot
    }

    pub fn close_session(&mut self, slot: Slot) {
        self.sessions.close(slot);
    }

    /// Notes that a write took `count` bytes of a session's replies.
    #[inline]
    pub fn sent(&mut self, slot: Slot, count: usize) {
        self.stats.traffic.writes += u64::from(count > 0);
        self.stats.traffic.bytes_out += count as u64;
        self.sessions.sent(slot, count, self.keyspace.now());
    }

    pub fn stop(&mut self) {
        self.log.warning("User requested shutdown...");
        self.stopping = true;
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping
    }

    #[inline]
    fn read_clock(&mut self) {
        self.keyspace.set_time(self.clock.micros() / 1000);
    }

    pub fn switch_journal(&mut self, on: bool) {
        self.journal.switch(on);
        self.keyspace.changes().follow(if on { KeyspaceEvents::EXPIRED } else { KeyspaceEvents::empty() });
    }
}

#[cfg(feature = "internals")]
impl Engine {
    pub fn freeze_clock_at(&mut self, since_epoch: std::time::Duration) {
        self.clock.freeze_at(since_epoch);
    }

    pub fn take_journal(&mut self) -> Vec<u8> {
        self.journal.take()
    }

    pub fn registry(&self) -> &Registry {
        &self.registry
    }
}
