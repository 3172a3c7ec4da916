//! Redis Cluster's membership, slot ownership and failover, as a state machine.
//!
//! The engine drives it in three steps on each turn of the event loop. [`Cluster::advance`] handles
//! the packets that have arrived and runs the timers. The engine then writes the text from
//! [`Cluster::take_unsaved`] to `nodes.conf`. Only after that does [`Cluster::flush`] send the
//! queued packets. The order matters: a node that announced a vote or an epoch, crashed and forgot
//! it could vote twice in one epoch.
//!
//! The state machine does no I/O of its own. Its links come from [`Wires`](crate::wire::Wires), its
//! time from the caller and its randomness from a seed, so tests can run a whole cluster in one
//! thread and replay a failure.

mod admin;
mod bus;
mod election;
mod file;
mod gossip;
mod health;
pub mod migration;
pub mod mode;
mod node;
mod ownership;
mod packet;
mod receive;
mod report;
mod routing;
pub mod scatter;
mod slots;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::mem;

use rand::SeedableRng;
use rand::rngs::SmallRng;
use subtle::ConstantTimeEq;

pub use self::admin::{AdminError, Failover, SlotChange};
use self::bus::Links;
use self::election::{Election, ManualFailover};
pub use self::file::BadFile;
use self::health::Health;
use self::node::{Address, Ip, Nodes};
pub use self::node::{Flags, Id, ME, Node, NodeIndex};
pub use self::routing::{Access, RouteError};
pub use self::slots::ALL_SLOTS;
use self::slots::SlotMap;
use crate::config::{Cluster as Settings, Config, Primary};
use crate::keyspace::{Millis, SlotSet};
use crate::log::Log;

/// How often the periodic work runs: dialling, pinging and failure detection.
const TICK: Millis = 100;
/// Bounds the node table, so that gossip from peers cannot grow it without limit.
const MAX_NODES: usize = 16_384;
/// The bus port is the client port plus this, unless `cluster-port` is set.
pub const BUS_PORT_OFFSET: u16 = 10_000;

/// The facts about the local server that the cluster needs, supplied afresh on each turn.
#[derive(Clone, Copy, Default)]
pub struct LocalStatus {
    /// Unix time rather than a monotonic clock, because gossip carries timestamps between nodes.
    pub now: Millis,
    /// The server's replication offset.
    pub offset: u64,
    /// On a replica, when it last received data from its master. `None` if it has never held this
    /// shard's data.
    pub synced_at: Option<Millis>,
    /// The server is loading data or running a slow script, so it can neither change role nor pause
    /// writes.
    pub is_occupied: bool,
}

/// A message that was published on another node.
pub struct Published {
    pub is_sharded: bool,
    pub channel: Vec<u8>,
    pub message: Vec<u8>,
}

/// One node's view of the cluster.
pub struct Cluster {
    nodes: Nodes,
    slots: SlotMap,
    /// Redis's `currentEpoch`: the highest epoch that this node has heard of.
    current_epoch: u64,
    /// Redis's `lastVoteEpoch`: the latest epoch in which this node voted in a failover.
    last_vote_epoch: u64,
    /// Nodes removed by CLUSTER FORGET, each with the time until which gossip may not re-add it.
    forgotten: BTreeMap<Id, Millis>,
    /// The password with which a node logs in to another's client port, to import slots from it.
    secret: Id,
    health: Health,
    election: Option<Election>,
    manual_failover: Option<ManualFailover>,
    links: Links,
    schedule: Schedule,
    pending: Pending,
    local: LocalStatus,
    settings: Settings,
    bus_port: u16,
    /// Whether the bus uses TLS (`tls-cluster`).
    is_encrypted: bool,
    /// `repl-ping-replica-period`, in seconds.
    stream_ping_period: Millis,
    log: Log,
    rng: SmallRng,
}

/// When each kind of periodic work is next due.
#[derive(Default)]
struct Schedule {
    next_tick: Millis,
    next_random_ping: Millis,
    /// Until this time a random node is pinged at every tick rather than every second, so that news
    /// of a new node spreads quickly.
    eager_until: Millis,
    /// This node's role, slots or names have changed, so the next tick broadcasts a PONG.
    owes_announcement: bool,
}

/// Results that the engine has yet to collect, through the `take_*` methods.
#[derive(Default)]
struct Pending {
    is_unsaved: bool,
    /// A slot's owner, a node's role or the cluster's state may have changed.
    is_rerouted: bool,
    lost_slots: Vec<u16>,
    published: Vec<Published>,
}

/// Orders the two client ports as packets carry them: the TLS port first if the bus uses TLS, and
/// the plain port first otherwise.
fn client_ports(config: &Config, plain: u16, tls: u16) -> (u16, u16) {
    if config.tls.tls_cluster {
        (tls, plain)
    } else {
        (plain, tls)
    }
}

/// The port that the bus listens on. `None` if adding [`BUS_PORT_OFFSET`] would pass 65535.
pub fn bus_port(config: &Config) -> Option<u16> {
    match config.cluster.cluster_port {
        0 => client_ports(config, config.network.port.number, config.tls.tls_port)
            .0
            .checked_add(BUS_PORT_OFFSET),
        named => Some(named),
    }
}

impl Cluster {
    /// Restores a node from `saved`, the text of `nodes.conf`. If that is empty, creates a master
    /// with a random id and no peers.
    pub fn new(config: &Config, saved: &[u8], seed: u64) -> Result<Self, BadFile> {
        let mut cluster = Self {
            nodes: Nodes::default(),
            slots: SlotMap::default(),
            current_epoch: 0,
            last_vote_epoch: 0,
            forgotten: BTreeMap::new(),
            // Not from the seed, which could be worked out from the node's id.
            secret: Id::random(&mut rand::rng()),
            health: Health::default(),
            election: None,
            manual_failover: None,
            links: Links::default(),
            schedule: Schedule::default(),
            pending: Pending::default(),
            local: LocalStatus::default(),
            settings: config.cluster.clone(),
            bus_port: bus_port(config).unwrap_or(0),
            is_encrypted: config.tls.tls_cluster,
            stream_ping_period: 0,
            log: Log::new(config),
            rng: SmallRng::seed_from_u64(seed),
        };
        if saved.is_empty() {
            let id = Id::random(&mut cluster.rng);
            cluster.add_node(id, Flags::MYSELF | Flags::MASTER, Address::UNKNOWN);
            cluster
                .log
                .notice(format_args!("No cluster configuration found, I'm {id}"));
        } else {
            cluster.restore(saved)?;
            cluster.log.notice(format_args!(
                "Node configuration loaded, I'm {}",
                cluster.me().id
            ));
        }
        cluster.configure(config);
        cluster.changed();
        Ok(cluster)
    }

    /// Makes every later random choice depend on `seed`. A node with no peers and no slots also
    /// takes a new id from it.
    #[cfg(feature = "internals")]
    pub fn reseed(&mut self, seed: u64) {
        self.rng = SmallRng::seed_from_u64(seed);
        self.secret = Id::random(&mut SmallRng::seed_from_u64(!seed));
        if self.nodes.len() == 1 && self.slots.count_of(ME) == 0 {
            self.reset(true);
        }
    }

    #[cfg(feature = "internals")]
    pub fn secret(&self) -> Id {
        self.secret
    }

    /// Applies the settings, and tells the other nodes if what this node announces has changed.
    pub fn configure(&mut self, config: &Config) {
        let former = mem::replace(&mut self.settings, config.cluster.clone());
        self.log = Log::new(config);
        self.is_encrypted = config.tls.tls_cluster;
        self.stream_ping_period = config.replication.repl_ping_replica_period as Millis;
        let settings = &self.settings;
        let me = &mut self.nodes[ME];
        let announced = |me: &Node| {
            (
                me.address,
                me.flags,
                me.hostname.clone(),
                me.nodename.clone(),
            )
        };
        let before = announced(me);
        let or = |announced, real| if announced == 0 { real } else { announced };
        let plain_port = or(settings.cluster_announce_port, config.network.port.number);
        let tls_port = or(settings.cluster_announce_tls_port, config.tls.tls_port);
        (me.address.port, me.address.other_port) = client_ports(config, plain_port, tls_port);
        me.address.bus_port = or(settings.cluster_announce_bus_port, self.bus_port);
        if !settings.cluster_announce_ip.is_empty() || !former.cluster_announce_ip.is_empty() {
            me.address.ip = Ip::parse(&settings.cluster_announce_ip).unwrap_or(Ip::UNKNOWN);
        }
        me.hostname = String::from_utf8_lossy(&settings.cluster_announce_hostname).into();
        me.nodename = String::from_utf8_lossy(&settings.cluster_announce_human_nodename).into();
        me.flags
            .set(Flags::NO_FAILOVER, settings.cluster_replica_no_failover);
        if announced(me) != before {
            self.changed_myself();
        }
    }

    #[inline]
    pub fn me(&self) -> &Node {
        &self.nodes[ME]
    }

    pub fn nodes(&self) -> &Nodes {
        &self.nodes
    }

    pub fn slots(&self) -> &SlotMap {
        &self.slots
    }

    /// The slots of this node's shard: its own on a master, and its master's on a replica.
    pub fn shard_slots(&self) -> &SlotSet {
        self.slots.of(self.shard_master())
    }

    /// The master of this node's shard, which may be this node.
    fn shard_master(&self) -> NodeIndex {
        self.me().master.unwrap_or(ME)
    }

    /// The address to replicate from. `None` on a master, or while the master's IP is unknown.
    pub fn master_address(&self, is_encrypted: bool) -> Option<Primary> {
        let master = &self.nodes[self.me().master?];
        Some(Primary {
            host: master.address.ip.known()?.as_str().into(),
            port: self.port_of(master, is_encrypted),
        })
    }

    /// The text of `nodes.conf`, if it has changed since the last call.
    pub fn take_unsaved(&mut self) -> Option<String> {
        mem::take(&mut self.pending.is_unsaved).then(|| self.to_file())
    }

    /// Whether a slot, a role or the cluster's state may have changed since the last call.
    pub fn take_rerouted(&mut self) -> bool {
        mem::take(&mut self.pending.is_rerouted)
    }

    /// The slots that another shard has taken from this node's since the last call.
    fn take_lost_slots(&mut self) -> SlotSet {
        let lost: SlotSet = self.pending.lost_slots.drain(..).collect();
        &lost - self.shard_slots()
    }

    pub fn is_secret(&self, password: &[u8]) -> bool {
        self.secret.0.ct_eq(password).into()
    }

    pub fn take_published(&mut self) -> Vec<Published> {
        mem::take(&mut self.pending.published)
    }

    fn now(&self) -> Millis {
        self.local.now
    }

    /// `cluster-node-timeout`, capped so that multiples of it cannot overflow.
    fn timeout(&self) -> Millis {
        self.settings.cluster_node_timeout.min(1 << 40) as Millis
    }

    /// Notes that `nodes.conf`, the routes and the cluster's state all need refreshing.
    fn changed(&mut self) {
        self.pending.is_unsaved = true;
        self.pending.is_rerouted = true;
        self.health.is_stale = true;
    }

    /// Like [`changed`](Self::changed), for a change that the other nodes must also be told of.
    fn changed_myself(&mut self) {
        self.changed();
        self.schedule.owes_announcement = true;
    }

    fn add_node(&mut self, id: Id, flags: Flags, address: Address) -> NodeIndex {
        let shard = Id::random(&mut self.rng);
        self.nodes
            .add(Node::new(id, shard, flags, address, self.now()))
    }

    fn remove_node(&mut self, member: NodeIndex) {
        debug_assert_ne!(member, ME);
        self.close_links_of(member, true, true);
        self.slots.hand_over(member, None);
        self.slots.migrations.retain(
            |_, (slots::Migration::To(other) | slots::Migration::From(other))| *other != member,
        );
        self.manual_failover
            .take_if(|manual_failover| manual_failover.involves(member));
        self.nodes.remove(member);
        self.changed();
    }

    fn tick(&mut self) {
        let now = self.now();
        self.forgotten.retain(|_, until| *until > now);
        self.expire_handshakes();
        self.send_heartbeats();
        self.detect_timeouts();
        self.expire_manual_failover();
        self.migrate_to_orphaned_master();
        self.health.is_stale = true;
    }
}
