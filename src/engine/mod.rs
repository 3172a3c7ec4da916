//! Runs commands. Bytes of requests go in and bytes of replies come out; no socket is touched.

mod access;
mod admission;
mod args;
mod call;
mod clock;
mod cluster;
mod commands;
mod dispatch;
mod durability;
mod error;
mod followers;
mod health;
mod host;
mod info;
mod insight;
mod intake;
mod journal;
mod loading;
mod memory;
mod pipeline;
mod replication;
mod scripts;
mod sentinel;
mod session;
mod sessions;
mod stats;
pub mod table;
mod upkeep;
mod waiting;

use std::path::PathBuf;
use std::sync::Arc;

use self::access::Login;
use self::clock::Clock;
pub use self::clock::ClockChange;
use self::cluster::Clustering;
use self::followers::Followers;
pub use self::health::Health;
pub use self::host::{Host, Links, NoServer, Target};
use self::info::Identity;
use self::insight::Insight;
use self::journal::Journal;
use self::loading::Loading;
use self::memory::Memory;
pub use self::pipeline::Input;
use self::replication::{Replication, Uplink};
pub use self::scripts::DebugMode;
use self::scripts::Scripts;
use self::sentinel::Sentry;
use self::session::Role;
pub use self::session::{Slot, State};
use self::sessions::Sessions;
use self::stats::Stats;
use self::table::{Flags, Registry};
use self::upkeep::Upkeep;
use self::waiting::Pause;
use crate::acl::{Denials, Users};
use crate::config::Config;
use crate::keyspace::Keyspace;
use crate::log::Log;
use crate::os::disk::Disk;
use crate::os::net::Endpoints;
use crate::os::time::{Ticker, unix_micros};
use crate::persistence::{Libraries, Persistence};

const PROTECTED_MODE_ERROR: &str = "DENIED Redis is running in protected mode because protected mode is enabled and \
    no password is set for the default user. Only clients on the loopback interface are served. To serve others, \
    set a password with 'requirepass', or turn the check off with 'protected-mode no' if the network is trusted.";

pub struct Engine {
    config: Config,
    log: Log,
    identity: Identity,
    clock: Clock,
    ticker: Ticker,
    registry: Registry,
    users: Users,
    denials: Denials,
    memory: Memory,
    insight: Insight,
    keyspace: Keyspace,
    libraries: Libraries,
    scripts: Scripts,
    replication: Replication,
    cluster: Option<Box<Clustering>>,
    sentinel: Option<Box<Sentry>>,
    journal: Journal,
    /// The sessions whose writes are in the journal and not yet in the log.
    writers: Vec<Slot>,
    followers: Followers,
    /// Whether the journal or any follower is there. One test stands for all of them.
    is_followed: bool,
    in_transaction: bool,
    pause: Pause,
    persistence: Persistence,
    loading: Loading,
    /// The error for writes, while the disk is failing.
    write_refusal: Option<String>,
    /// The commands that something may keep from running. One test of their flags stands for all causes.
    gated: Flags,
    sessions: Sessions,
    stats: Stats,
    upkeep: Upkeep,
    stopping: bool,
    /// Why it is stopping, if that is a failure.
    fatal: Option<String>,
}

impl Engine {
    /// Fails if the users or the renamed commands make no sense.
    pub fn new(
        config: Config,
        config_file: Option<PathBuf>,
        disk: Arc<dyn Disk>,
    ) -> Result<Self, String> {
        let mut registry = sentinel::registry_for(&config);
        for line in &config.security.renamed_commands {
            registry
                .rename(&line.words[0], &line.words[1])
                .map_err(|cause| format!("{}: {cause}", line.place))?;
        }
        let mut engine = Self {
            users: access::read_users(&registry, &config, &*disk)?,
            denials: Denials::default(),
            cluster: None,
            sentinel: None,
            memory: Memory::default(),
            insight: Insight::default(),
            log: Log::new(&config),
            identity: Identity::new(config_file),
            clock: Clock::default(),
            ticker: Ticker::start(),
            keyspace: Keyspace::new(&config),
            libraries: Libraries::default(),
            scripts: Scripts::default(),
            journal: Journal::default(),
            writers: Vec::new(),
            followers: Followers::default(),
            is_followed: false,
            in_transaction: false,
            pause: Pause::default(),
            persistence: Persistence::new(disk, unix_micros() / 1_000_000),
            loading: Loading::default(),
            write_refusal: None,
            gated: Flags::ANY,
            sessions: Sessions::default(),
            stats: Stats::new(registry.rows().len()),
            upkeep: Upkeep::default(),
            stopping: false,
            fatal: None,
            replication: Replication::default(),
            registry,
            config,
        };
        engine.read_clock();
        engine.sessions.limits = engine.config.network.client_output_buffer_limit;
        engine.refresh_slow_ticks();
        engine.replication.uplink = engine
            .config
            .replication
            .replicaof
            .as_ref()
            .map(|_| Uplink::default());
        engine.refresh_role();
        engine.start_sentinel()?;
        engine.start_cluster()?;
        Ok(engine)
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    fn reconfigure(&mut self, config: Config) {
        self.log = Log::new(&config);
        self.keyspace.configure(&config);
        self.sessions.limits = config.network.client_output_buffer_limit;
        self.config = config;
        self.recount_clients();
        self.refresh_slow_ticks();
        self.reconfigure_scripts();
        self.reconfigure_cluster();
        self.refresh_role();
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
        let is_open_to_all = self.users.default_user().takes_any_password();
        let refusal = if self.sessions.len() >= self.config.network.maxclients {
            Some("ERR max number of clients reached")
        } else if self.config.security.protected_mode && is_open_to_all && !endpoints.is_local() {
            Some(PROTECTED_MODE_ERROR)
        } else {
            None
        };
        let session = self
            .sessions
            .open(descriptor, endpoints, self.clock.real_now());
        session.login = Login::implicit(&self.users);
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
        let id = self.sessions.close(slot);
        self.pause.forget(id);
        self.forget_in_replication(slot);
        self.unfollow(slot, id);
    }

    /// Notes that a write took `count` bytes of a session's replies.
    #[inline]
    pub fn sent(&mut self, slot: Slot, count: usize) {
        self.stats.traffic.writes += u64::from(count > 0);
        self.stats.traffic.bytes_out += count as u64;
        if self.sessions.sent(slot, count, self.clock.real_now()) == Some(Role::Replica)
            && count > 0
        {
            self.stats.replication.bytes_out += count as u64;
            if self.has_more_for_replicas() {
                self.sessions.enqueue(slot);
            }
        }
    }

    pub fn take_fatal_error(&mut self) -> Option<String> {
        self.fatal.take()
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping
    }

    #[inline]
    fn read_clock(&mut self) {
        // Time stands still for a script, even while it lets other clients be answered.
        if !self.scripts.is_running() {
            self.keyspace.set_time(self.clock.read());
        }
    }
}

#[cfg(feature = "internals")]
impl Engine {
    pub fn freeze_clock_at(&mut self, since_epoch: std::time::Duration) {
        self.clock.freeze_at(since_epoch);
        self.read_clock();
    }

    pub fn change_count(&self) -> u64 {
        self.keyspace.change_count()
    }

    pub fn exempt_from_access_control(&mut self, slot: Slot) {
        self.sessions.get(slot).expect("an open session").login = Login::EXEMPT;
    }

    pub fn take_journal(&mut self) -> Vec<u8> {
        self.journal.log.drain(<[u8]>::to_vec)
    }

    pub fn registry(&self) -> &Registry {
        &self.registry
    }
}
