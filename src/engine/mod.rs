//! The engine runs commands. Bytes of requests go in and bytes of replies come out, and no socket is
//! touched: what needs one is asked of the [`Host`].
//!
//! [`Engine`] owns every subsystem and wires them together. The subsystems do not know the engine.
//! Each is lent what it needs for one call, and returns what it cannot do by itself.
//!
//! | File | The engine's part in |
//! |---|---|
//! | `mod` | Starting, clients coming and going, and the state that is derived from other state |
//! | `admission` | Whether a command may run now |
//! | `dispatch` | Running a command, and publishing what it changed |
//! | `blocking` | Waking blocked clients |
//! | `tiering` | Holding requests whose values are on disk |
//! | `measuring` | Showing calls to the command logs, the latency monitor and HOTKEYS |
//! | `turn` | What happens between commands, and in the cron |
//! | `saving` | The AOF, loading and shutdown |
//! | `roles` | Being a master, a replica, a member of a cluster or a Sentinel |
//! | `sites` | Being a site of an active-active group |
//!
//! The other files hold types that borrow the engine for one job: `batch` parses ahead, `script` and
//! `debugger` run Lua, `loader` replays files, `own_client` runs commands for `seed` and for an embedding
//! program, `info` reports, and `commands` has the handlers that get a [`Context`].

mod admission;
mod batch;
mod blocking;
mod commands;
mod context;
pub mod debugger;
mod dispatch;
mod host;
mod info;
mod loader;
mod measuring;
mod own_client;
mod roles;
mod saving;
mod scattering;
mod script;
mod seed;
mod shutdown;
mod sites;
mod tiering;
mod turn;

use std::os::fd::RawFd;
use std::sync::Arc;

use self::admission::Gate;
use self::context::{Context, Handler};
pub use self::dispatch::Input;
pub use self::host::{Host, Links, NoServer, Target};
use self::info::Identity;
pub use self::own_client::OwnClient;
use self::shutdown::Shutdown;
use self::sites::SiteMode;
use self::tiering::Tiering;
use self::turn::Chores;
use crate::acl::{Denials, Denied, Login, Reason, Users, UsersError};
use crate::clients::{Client, ClientHandle, Clients, Pause, Role, State};
use crate::clock::Clock;
use crate::cluster::mode::{ClusterMode, ConfigFileError};
use crate::command::{Args, Origin, Registry};
use crate::config::Config;
use crate::log::Log;
use crate::memory::{ClientLimit, Eviction, Holders, Memory};
use crate::modules;
use crate::monitoring::{CommandLogs, HotKeys, LatencyMonitor, Monitors, Stats};
use crate::os::disk::Disk;
use crate::os::net::Endpoints;
use crate::persistence::{Checkpoints, Loading, Persistence};
use crate::rdb;
use crate::replication::Replication;
use crate::scripting::Scripts;
use crate::sentinel::mode::{self as sentinel, SentinelMode};
use crate::store::{Names, Store};
use crate::tier::{self, Tier};

const PROTECTED_MODE_ERROR: &str = "DENIED Redis is running in protected mode because protected \
    mode is enabled and no password is set for the default user. Only clients on the loopback \
    interface are served. To serve others, set a password with 'requirepass', or turn the check \
    off with 'protected-mode no' if the network is trusted.";

pub struct Engine {
    config: Config,
    log: Log,
    clock: Clock,
    identity: Identity,

    registry: Registry,
    /// Indexed by the command's ID.
    handlers: Box<[Handler]>,
    store: Store,
    clients: Clients,
    pause: Pause,
    users: Users,
    acl_log: Denials,
    scripts: Scripts,
    memory: Memory,
    tiering: Tiering,

    persistence: Persistence,
    loading: Loading,
    checkpoints: Checkpoints,
    replication: Replication,
    cluster: Option<Box<ClusterMode>>,
    sentinel: Option<Box<SentinelMode>>,
    sites: Option<Box<SiteMode>>,

    stats: Stats,
    command_logs: CommandLogs,
    /// The present or last session of HOTKEYS.
    hot_keys: Option<Box<HotKeys>>,
    latency: LatencyMonitor,
    monitors: Monitors,

    /// EXEC or a script is running, so the data may be half way through an atomic change.
    in_transaction: bool,
    gate: Gate,
    /// See [`slow_command_ticks`](crate::monitoring::slow_command_ticks).
    slow_ticks: u64,
    /// A quicker call than this is only counted. See [`measuring`].
    noted_ticks: u64,
    chores: Chores,
    shutdown: Shutdown,
}

/// Why the settings, or the files that they name, make no server.
#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error("{place}: {cause}")]
    Rename { place: String, cause: &'static str },
    #[error(transparent)]
    Users(#[from] UsersError),
    #[error(transparent)]
    Sentinel(#[from] sentinel::StartError),
    #[error(transparent)]
    Cluster(#[from] ConfigFileError),
    #[error(transparent)]
    Tier(#[from] tier::OpenError),
}

/// Whether commands are being served, or else why not.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Health {
    Ready,
    Loading,
    /// A script has run past `busy-reply-threshold`.
    Busy,
    Stopping,
}

impl Engine {
    pub fn new(mut config: Config, disk: Arc<dyn Disk>) -> Result<Self, SetupError> {
        let (mut registry, handlers) = Registry::new(&commands::listings(&config));
        let log = Log::new(&config);
        for line in &config.security.renamed_commands {
            let place = line.place.to_string();
            if crate::acl::is_absent(&line.words[0], &registry) {
                log.warning(format_args!(
                    "{place}: 'rename-command' is ignored: reddle does not have that command"
                ));
            } else if let Err(cause) = registry.rename(&line.words[0], &line.words[1]) {
                return Err(SetupError::Rename { place, cause });
            }
        }
        let users = Users::load(&registry, &config, &*disk)?;
        users.warn_of_idle_rules(&registry, &log);
        let sentinel = SentinelMode::start(sentinel::Saving {
            config: &config,
            users: &users,
            log: &log,
        })?;
        let mut cluster = None;
        if config.cluster.cluster_enabled {
            config.general.databases = 1;
            cluster = Some(ClusterMode::start(&mut config, disk.clone(), &registry)?);
        }
        let clock = Clock::start();
        let mut store = Store::new(&config, modules::types());
        let mut aux_types = modules::aux_types();
        aux_types.push(&crate::sites::AUX_TYPE);
        store.keyspace.set_aux_types(aux_types);
        if let Some(tier) = Tier::open(&config, disk.clone())? {
            store.keyspace.attach_tier(tier, rdb::PAYLOADS, &config);
        }
        let mut engine = Self {
            identity: Identity::new(&config),
            store,
            clients: Clients::default(),
            pause: Pause::default(),
            acl_log: Denials::default(),
            scripts: Scripts::default(),
            memory: Memory::default(),
            tiering: Tiering::default(),
            persistence: Persistence::new(disk, clock.real_micros() / 1_000_000),
            loading: Loading::default(),
            checkpoints: Checkpoints::default(),
            replication: Replication::new(&config.replication),
            cluster: cluster.map(Box::new),
            sentinel: sentinel.map(Box::new),
            sites: None,
            stats: Stats::new(registry.rows().len()),
            command_logs: CommandLogs::default(),
            hot_keys: None,
            latency: LatencyMonitor::default(),
            monitors: Monitors::default(),
            in_transaction: false,
            gate: Gate::SHUT,
            slow_ticks: 0,
            noted_ticks: 0,
            chores: Chores::default(),
            shutdown: Shutdown::default(),
            config,
            log,
            clock,
            registry,
            handlers,
            users,
        };
        engine
            .store
            .journal
            .set_names(Names(engine.registry.unambiguous_renamings()));
        engine.read_clock();
        engine.spread_settings();
        Ok(engine)
    }

    fn reconfigure(&mut self, config: Config) {
        self.config = config;
        self.spread_settings();
    }

    /// Hands the settings to the parts that keep their own copy of some.
    fn spread_settings(&mut self) {
        self.log = Log::new(&self.config);
        self.follow_site_id();
        self.store.configure(&self.config);
        self.store.libraries.vm.set_log(&self.log);
        self.scripts.cache.vm.set_log(&self.log);
        self.clients.limits = self.config.network.client_output_buffer_limit;
        self.client_limit().recount_all();
        self.latency.configure(&self.config);
        self.set_measuring_thresholds();
        if let Some(cluster) = &mut self.cluster {
            cluster.state.configure(&self.config);
        }
        self.refresh();
    }

    /// Recomputes all that is kept only to spare the request path a look at the subsystems.
    ///
    /// The code that changes a subsystem does not call this. It is called at the few doors that
    /// every change must pass before a key is next touched: when a client's turn begins, after a
    /// server command that is not `fast`, and between the stages of a turn. In a debug build, every
    /// admission asserts that the result is still good.
    fn refresh(&mut self) {
        self.gate = self.compute_gate();
        let hides_expired = self.must_stand_still() || self.leaves_expiry_to_source();
        self.store.keyspace.hide_expired(hides_expired);
        self.store.keyspace.set_forked(self.persistence.has_child());
        // SHUTDOWN NOSAVE cuts a busy script short, and no part of its request may be journalled.
        let is_cut_short = self.shutdown.is_stopping && self.scripts.busy.is_some();
        let for_aof = self.persistence.wants_journal() && !is_cut_short;
        let for_replicas = self.replication.wants_journal() && !is_cut_short;
        self.store.set_site_master(self.is_site_master());
        self.store.switch_journal(for_aof, for_replicas);
    }

    /// Whether expired keys stay until a master, or a tool that is importing them, deletes them. At a
    /// site, they stay until their deadlines have passed at every other.
    #[inline]
    fn leaves_expiry_to_source(&self) -> bool {
        self.replication.is_replica() || self.config.replication.import_mode || self.sites.is_some()
    }

    /// Whether `client` is importing data, so that no key expires under its commands.
    #[inline]
    fn is_imported_by(&self, client: &Client) -> bool {
        client.is_import_source && self.config.replication.import_mode
    }

    /// Whether the server holds back writes so that a replica can catch up and take its place.
    #[inline]
    fn is_stepping_down(&self) -> bool {
        let cluster = self.cluster.as_ref();
        self.replication.failover.is_under_way()
            || self.shutdown.pending.is_some()
            || cluster.is_some_and(|cluster| cluster.is_holding_writes())
    }

    /// Whether writes are held back, by CLIENT PAUSE or because the server is stepping down.
    #[inline]
    fn is_paused(&self) -> bool {
        self.pause.until().is_some() || self.is_stepping_down()
    }

    /// Whether the server must leave the data alone, and so neither expire nor evict.
    #[inline]
    fn must_stand_still(&self) -> bool {
        self.is_paused() || self.loading.is_running()
    }

    #[inline]
    fn read_clock(&mut self) {
        // Time stands still for a script, even while it lets other clients be answered.
        if !self.scripts.is_running {
            self.store.keyspace.set_time(self.clock.read());
        }
    }

    /// Reads the clock in the middle of a batch, after something that may have taken long. The next
    /// command's TTL would otherwise count from before that. Time stands still within a transaction.
    fn catch_up_with_clock(&mut self) {
        if !self.in_transaction {
            self.read_clock();
        }
    }

    #[inline]
    fn client_limit(&mut self) -> ClientLimit<'_> {
        ClientLimit {
            memory: &mut self.memory,
            clients: &mut self.clients,
            stats: &mut self.stats,
            store: &self.store,
            config: &self.config,
            log: &self.log,
        }
    }

    #[inline]
    fn eviction(&mut self) -> Eviction<'_> {
        Eviction {
            memory: &mut self.memory,
            store: &mut self.store,
            clients: &mut self.clients,
            stats: &mut self.stats,
            latency: &mut self.latency,
            replication: &self.replication,
            persistence: &self.persistence,
            config: &self.config,
            clock: &self.clock,
        }
    }

    /// What a forked child must keep open in order to read every value.
    pub fn descriptors_of_data(&self) -> Vec<RawFd> {
        self.store.keyspace.descriptors().collect()
    }

    fn memory_holders(&self) -> Holders<'_> {
        Holders {
            store: &self.store,
            clients: &self.clients,
            replication: &self.replication,
            persistence: &self.persistence,
            config: &self.config,
        }
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn clock(&self) -> &Clock {
        &self.clock
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    #[inline]
    pub fn clients(&mut self) -> &mut Clients {
        &mut self.clients
    }

    /// A connection that is not allowed becomes a client too, which is told why and then closed.
    pub fn open_client(&mut self, descriptor: i32, endpoints: Endpoints) -> ClientHandle {
        self.read_clock();
        let is_open_to_all = self.users.default_user().takes_any_password();
        let refusal = if self.clients.len() >= self.config.network.maxclients {
            Some("ERR max number of clients reached")
        } else if self.config.security.protected_mode && is_open_to_all && !endpoints.is_local() {
            Some(PROTECTED_MODE_ERROR)
        } else {
            None
        };
        let now = self.clock.real_now();
        let client = self.clients.open(descriptor, endpoints, now);
        client.login = Login::implicit(&self.users);
        let handle = client.handle;
        if let Some(refusal) = refusal {
            client.reply.error(refusal.as_bytes());
            self.clients.end(handle, State::Draining);
            self.stats.traffic.rejected_connections += 1;
        } else {
            self.stats.traffic.connections += 1;
        }
        handle
    }

    /// Makes a TLS client the first enabled user among the `names` in its verified certificate. If
    /// there is none, the client stays the default user, and ACL LOG says so.
    pub fn log_in_by_certificate(&mut self, handle: ClientHandle, names: &[Vec<u8>]) {
        self.with_client(handle, |engine, client| {
            match names
                .iter()
                .find_map(|name| Login::vouched_for(&engine.users, name))
            {
                Some(login) => client.login = login,
                None => {
                    let denied = Denied {
                        reason: Reason::Certificate,
                        context: "toplevel",
                        object: b"tls-cert".into(),
                        user: names.first().cloned().unwrap_or_default(),
                    };
                    engine.log_denial(client, denied);
                }
            }
        });
    }

    /// Removes a client whose socket has been closed. One with very many subscriptions, watches or
    /// prefixes stays as a dropped client for some turns, while those are ended in batches.
    pub fn close_client(&mut self, handle: ClientHandle) {
        let id = self.clients.id_of(handle);
        self.pause.forget_client(id);
        self.replication.forget_client(handle, &self.log);
        self.monitors.remove(handle);
        if let Some(sites) = &mut self.sites {
            sites.state.forget_client(handle);
        }
        if self.store.forget_client_gradually(handle, id) {
            self.clients.close(handle);
        } else {
            self.clients.end(handle, State::Dropped);
            self.chores.leaving.push_back(handle);
        }
    }

    /// Takes a client out of MULTI, WATCH, MONITOR, tracking and its subscriptions.
    fn leave_modes(&mut self, client: &mut Client) {
        self.store.forget_client(client.handle, client.id);
        self.monitors.remove(client.handle);
        self.clients.drop_held(client.handle);
        client.transaction = None;
        client.is_subscribed = false;
        client.role = Role::Normal;
    }

    /// Notes that a client's socket has taken `count` bytes of its output.
    #[inline]
    pub fn sent(&mut self, handle: ClientHandle, count: usize) {
        let role = self.clients.sent(handle, count, self.clock.real_now());
        if count == 0 {
            return;
        }
        self.stats.traffic.writes += 1;
        self.stats.traffic.bytes_out += count as u64;
        if role == Some(Role::Replica) {
            self.stats.replication.bytes_out += count as u64;
            if self.replication.has_more_for_replicas() {
                self.clients.mark_pending(handle);
            }
        }
    }

    pub fn health(&self) -> Health {
        if self.shutdown.is_stopping || self.shutdown.pending.is_some() {
            Health::Stopping
        } else if self.loading.is_running() {
            Health::Loading
        } else if self.scripts.busy.is_some() {
            Health::Busy
        } else {
            Health::Ready
        }
    }

    /// The text of INFO EVERYTHING, for the metrics page. It is not counted as a command.
    pub fn full_info(&mut self, host: &mut dyn Host) -> String {
        info::report(&mut Context {
            args: Args::new(&[b"info", b"everything"], None),
            origin: Origin::Client,
            client: &mut Client::fake(),
            engine: self,
            host,
        })
    }
}

/// Handles for the project's own tests.
#[cfg(feature = "internals")]
impl Engine {
    pub fn freeze_clock_at(&mut self, since_epoch: std::time::Duration) {
        self.clock.freeze_at(since_epoch);
        self.read_clock();
    }

    pub fn change_count(&self) -> u64 {
        self.store.keyspace.change_count()
    }

    pub fn exempt_from_access_control(&mut self, handle: ClientHandle) {
        self.clients.get(handle).expect("an open client").login = Login::EXEMPT;
    }

    /// Has the journal write the AOF's stream for [`take_journal`](Self::take_journal) to read.
    pub fn tap_journal(&mut self) {
        self.store.journal.is_tapped = true;
        self.refresh();
    }

    pub fn take_journal(&mut self) -> Vec<u8> {
        self.store.journal.aof.drain(|commands| commands.clone())
    }

    pub fn registry(&self) -> &Registry {
        &self.registry
    }

    pub fn cluster_secret(&self) -> Option<String> {
        Some(self.cluster.as_ref()?.state.secret().to_string())
    }

    pub fn reseed_sites(&mut self, seed: u64) {
        if let Some(sites) = &mut self.sites {
            sites.state = crate::sites::Sites::new(seed);
        }
    }

    pub fn reseed_cluster(&mut self, seed: u64) {
        if let Some(cluster) = &mut self.cluster {
            cluster.state.reseed(seed);
        }
    }
}
