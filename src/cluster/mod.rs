//! Cluster membership and failover, as a state machine that speaks Redis's bus.
//!
//! A turn has three steps: [`Cluster::advance`] takes in packets and the time, the owner saves
//! [`Cluster::take_unsaved`], and only then [`Cluster::flush`] lets packets out. So no vote and no epoch is told
//! to anyone before it is on disk. Only `bus` sees the network, and through [`Wires`](crate::wire::Wires).

mod admin;
mod bus;
mod election;
mod file;
mod gossip;
mod health;
pub mod mode;
mod node;
mod ownership;
mod packet;
mod receive;
mod report;
mod routing;
mod slots;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::mem;

use rand::SeedableRng;
use rand::rngs::SmallRng;

pub use self::admin::{Failover, SlotChange};
use self::bus::Links;
use self::election::{Election, Handover};
use self::health::Health;
use self::node::Nodes;
use self::node::{Address, Ip};
pub use self::node::{Flags, Id, ME, Member, Node};
pub use self::routing::{Access, Detour};
use self::slots::SlotMap;
pub use self::slots::{ALL_SLOTS, SlotSet};
use crate::config::{Cluster as Settings, Config, Primary};
use crate::keyspace::Millis;
use crate::log::Log;

/// The period of the timers.
const TICK: Millis = 100;
/// More than any cluster has. It bounds what peers can have this node remember.
const MAX_NODES: usize = 16_384;
/// The bus port is this much above the client port, unless it is named.
pub const BUS_PORT_OFFSET: u16 = 10_000;

/// What the server says of itself in each turn.
#[derive(Clone, Copy, Default)]
pub struct Situation {
    /// Unix time, since peers tell each other when they last heard from a node.
    pub now: Millis,
    pub offset: u64,
    /// When a replica last heard its master's stream. `None` if it has never had this shard's data.
    pub synced_at: Option<Millis>,
    /// It is in a load or a script, and can neither change its role nor hold its writes.
    pub is_occupied: bool,
}

/// A message that was published on another node.
pub struct Published {
    pub is_sharded: bool,
    pub channel: Vec<u8>,
    pub message: Vec<u8>,
}

pub struct Cluster {
    nodes: Nodes,
    slots: SlotMap,
    /// The highest epoch that this node has heard of, and the last in which it voted.
    current_epoch: u64,
    voted_epoch: u64,
    /// Nodes that gossip may not bring back, each until when.
    forgotten: BTreeMap<Id, Millis>,
    health: Health,
    election: Option<Election>,
    handover: Option<Handover>,
    links: Links,
    schedule: Schedule,
    news: News,
    situation: Situation,
    settings: Settings,
    bus_port: u16,
    is_encrypted: bool,
    /// The seconds between a master's pings in its replication stream.
    stream_ping_period: Millis,
    log: Log,
    rng: SmallRng,
}

#[derive(Default)]
struct Schedule {
    next_tick: Millis,
    next_random_ping: Millis,
    /// Until then it pings at every tick, so that news of a member spreads fast.
    eager_until: Millis,
    /// This node's own role, slots or names have changed, and all are to be told at the next tick.
    owes_announcement: bool,
}

/// What the owner has yet to take.
#[derive(Default)]
struct News {
    is_unsaved: bool,
    /// Routes may have changed.
    is_rerouted: bool,
    lost_slots: Vec<u16>,
    published: Vec<Published>,
}

/// The port that clients of the bus's own kind use, and that of the others.
fn client_ports(config: &Config, plain: u16, tls: u16) -> (u16, u16) {
    if config.tls.tls_cluster {
        (tls, plain)
    } else {
        (plain, tls)
    }
}

/// `None` if it would be beyond the last port.
pub fn bus_port(config: &Config) -> Option<u16> {
    match config.cluster.cluster_port {
        0 => client_ports(config, config.network.port.number, config.tls.tls_port)
            .0
            .checked_add(BUS_PORT_OFFSET),
        named => Some(named),
    }
}

impl Cluster {
    /// A node that is alone, or is what `saved` says. An error names the line at fault.
    pub fn new(config: &Config, saved: &[u8], seed: u64) -> Result<Self, String> {
        let mut cluster = Self {
            nodes: Nodes::default(),
            slots: SlotMap::default(),
            current_epoch: 0,
            voted_epoch: 0,
            forgotten: BTreeMap::new(),
            health: Health::default(),
            election: None,
            handover: None,
            links: Links::default(),
            schedule: Schedule::default(),
            news: News::default(),
            situation: Situation::default(),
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

    /// Makes all that it does from now on depend on the seed. A new node's id does too.
    #[cfg(feature = "internals")]
    pub fn reseed(&mut self, seed: u64) {
        self.rng = SmallRng::seed_from_u64(seed);
        if self.nodes.len() == 1 && self.slots.count_of(ME) == 0 {
            self.reset(true);
        }
    }

    pub fn configure(&mut self, config: &Config) {
        let former = mem::replace(&mut self.settings, config.cluster.clone());
        self.log = Log::new(config);
        self.is_encrypted = config.tls.tls_cluster;
        self.stream_ping_period = config.replication.repl_ping_replica_period as Millis;
        let settings = &self.settings;
        let me = &mut self.nodes[ME];
        let before = (
            me.address,
            me.flags,
            me.hostname.clone(),
            me.nickname.clone(),
        );
        let or = |announced, real| if announced == 0 { real } else { announced };
        (me.address.port, me.address.other_port) = client_ports(
            config,
            or(settings.cluster_announce_port, config.network.port.number),
            or(settings.cluster_announce_tls_port, config.tls.tls_port),
        );
        me.address.bus_port = or(settings.cluster_announce_bus_port, self.bus_port);
        if !settings.cluster_announce_ip.is_empty() || !former.cluster_announce_ip.is_empty() {
            me.address.ip = Ip::parse(&settings.cluster_announce_ip).unwrap_or(Ip::UNKNOWN);
        }
        me.hostname = String::from_utf8_lossy(&settings.cluster_announce_hostname).into();
        me.nickname = String::from_utf8_lossy(&settings.cluster_announce_human_nodename).into();
        me.flags
            .set(Flags::NO_FAILOVER, settings.cluster_replica_no_failover);
        if before
            != (
                me.address,
                me.flags,
                me.hostname.clone(),
                me.nickname.clone(),
            )
        {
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

    /// Those of this node, or of its master.
    pub fn shard_slots(&self) -> &SlotSet {
        self.slots.of(self.head())
    }

    /// The master of this node's shard, which may be this node.
    fn head(&self) -> Member {
        self.me().master.unwrap_or(ME)
    }

    /// Where a replica's stream comes from, if that is known.
    pub fn master_address(&self, is_encrypted: bool) -> Option<Primary> {
        let master = &self.nodes[self.me().master?];
        Some(Primary {
            host: master.address.ip.known()?.as_str().into(),
            port: self.port_of(master, is_encrypted),
        })
    }

    /// The text of `nodes.conf`, if it has changed.
    pub fn take_unsaved(&mut self) -> Option<String> {
        mem::take(&mut self.news.is_unsaved).then(|| self.to_file())
    }

    /// Whether a slot, a role or the cluster's state may have changed since the last call.
    pub fn take_rerouted(&mut self) -> bool {
        mem::take(&mut self.news.is_rerouted)
    }

    /// Slots that went to another master, and whose keys are to go.
    pub fn take_lost_slots(&mut self) -> Vec<u16> {
        let mut lost = mem::take(&mut self.news.lost_slots);
        lost.retain(|&slot| self.me().is(Flags::MASTER) && self.slots.owner(slot) != Some(ME));
        lost
    }

    pub fn take_published(&mut self) -> Vec<Published> {
        mem::take(&mut self.news.published)
    }

    fn now(&self) -> Millis {
        self.situation.now
    }

    /// Bounded, so that multiples of it cannot overflow.
    fn timeout(&self) -> Millis {
        self.settings.cluster_node_timeout.min(1 << 40) as Millis
    }

    fn changed(&mut self) {
        self.news.is_unsaved = true;
        self.news.is_rerouted = true;
        self.health.is_stale = true;
    }

    fn changed_myself(&mut self) {
        self.changed();
        self.schedule.owes_announcement = true;
    }

    fn add_node(&mut self, id: Id, flags: Flags, address: Address) -> Member {
        let shard = Id::random(&mut self.rng);
        self.nodes
            .add(Node::new(id, shard, flags, address, self.now()))
    }

    fn remove_node(&mut self, member: Member) {
        self.close_links_of(member, true, true);
        self.slots.hand_over(member, None);
        self.slots
            .moves
            .retain(|_, (slots::Move::To(other) | slots::Move::From(other))| *other != member);
        self.handover.take_if(|handover| handover.involves(member));
        self.nodes.remove(member);
        self.changed();
    }

    fn tick(&mut self) {
        let now = self.now();
        self.forgotten.retain(|_, until| *until > now);
        self.expire_handshakes();
        self.send_heartbeats();
        self.suspect_the_silent();
        self.expire_handover();
        self.adopt_an_orphan();
        self.health.is_stale = true;
    }
}
