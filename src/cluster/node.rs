//! The node table: what this node knows about itself and about each of its peers.

use std::fmt;
use std::net::IpAddr;
use std::ops::{Index, IndexMut};

use bitflags::bitflags;
use foldhash::HashMap;
use rand::{Rng, RngExt};
use slab::Slab;

use crate::config::is_plain_word;
use crate::keyspace::Millis;
use crate::text::hex;
use crate::wire::Wire;

/// The 40-character name of a node, a shard or a slot migration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(pub(super) [u8; 40]);

impl Id {
    pub(super) fn random(rng: &mut impl Rng) -> Self {
        Self::parse(hex(&rng.random::<[u8; 20]>()).as_bytes()).expect("20 bytes are 40 digits")
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        let id: [u8; 40] = text.try_into().ok()?;
        // Every gossip entry has an id, and without an early exit this loop is vectorized.
        let mut is_valid = true;
        for byte in id {
            is_valid &= byte.is_ascii_digit() | byte.is_ascii_lowercase();
        }
        is_valid.then_some(Self(id))
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).expect("an id is ASCII")
    }
}

impl fmt::Display for Id {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.as_str())
    }
}

/// An IP address or a short host name as text, padded with zeros as packets carry it. It is empty
/// while the address is unknown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ip(pub(super) [u8; 46]);

impl Ip {
    pub const UNKNOWN: Self = Self([0; _]);

    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut ip = Self::UNKNOWN;
        ip.0[..45].get_mut(..text.len())?.copy_from_slice(text);
        is_plain_word(text).then_some(ip)
    }

    pub fn known(self) -> Option<Self> {
        (self.0[0] != 0).then_some(self)
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0)
            .expect("an address is ASCII")
            .trim_end_matches('\0')
    }
}

impl From<IpAddr> for Ip {
    fn from(address: IpAddr) -> Self {
        Self::parse(address.to_canonical().to_string().as_bytes()).expect("an address fits")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub ip: Ip,
    /// The client port that matches the bus: the TLS port if the bus uses TLS, else the plain port.
    pub port: u16,
    /// The remaining client port, or 0 if there is none.
    pub other_port: u16,
    pub bus_port: u16,
}

impl Address {
    pub const UNKNOWN: Self = Self {
        ip: Ip::UNKNOWN,
        port: 0,
        other_port: 0,
        bus_port: 0,
    };
}

bitflags! {
    /// A node's role and state. The bit values are fixed by the bus protocol.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Flags: u16 {
        const MASTER = 1;
        const REPLICA = 1 << 1;
        /// Possibly failing: the node has not answered our ping within the node timeout.
        const PFAIL = 1 << 2;
        /// Failing: a majority of the masters agree that the node is unreachable.
        const FAIL = 1 << 3;
        const MYSELF = 1 << 4;
        /// The node has yet to answer our first ping, so its id is a random placeholder.
        const HANDSHAKE = 1 << 5;
        const NO_ADDRESS = 1 << 6;
        /// The node is greeted with MEET rather than PING, which makes it add us to its table.
        const MEET = 1 << 7;
        /// If this master has no working replica, one may migrate to it.
        const MIGRATE_TO = 1 << 8;
        const NO_FAILOVER = 1 << 9;
    }
}

impl Flags {
    pub const ROLE: Self = Self::MASTER.union(Self::REPLICA);
    pub const FAILING: Self = Self::PFAIL.union(Self::FAIL);
}

/// A node's index in [`Nodes`]. An index is reused once its node has been removed.
pub type NodeIndex = usize;

/// The local node is always the first in the table.
pub const ME: NodeIndex = 0;

pub struct Node {
    pub id: Id,
    pub shard: Id,
    pub flags: Flags,
    pub address: Address,
    pub hostname: String,
    /// The node's `cluster-announce-human-nodename`, which log lines show beside its id.
    pub nodename: String,
    /// `None` for a master, and for a replica whose master is not yet in the table.
    pub master: Option<NodeIndex>,
    /// Redis's `configEpoch`. When two masters claim a slot, the one with the higher epoch gets it.
    pub epoch: u64,
    /// The replication offset in the node's latest packet.
    pub offset: u64,
    /// The node knows the ping extension with the cluster's secret. Valkey does not, and would give
    /// the secret to its clients as our address.
    pub(super) shares_secret: bool,
    pub(super) created_at: Millis,
    /// When the oldest unanswered ping was sent.
    pub(super) pinged_at: Option<Millis>,
    /// When the node last answered a ping: ours, or another node's according to gossip.
    pub(super) answered_at: Millis,
    /// When any packet last came from the node, or 0 if none has.
    pub(super) heard_at: Millis,
    pub(super) failed_at: Millis,
    /// When we last voted for a replica of this master.
    pub(super) voted_at: Option<Millis>,
    /// Since when this master has had slots but no working replica.
    pub(super) orphaned_at: Option<Millis>,
    /// Failure reports: the masters that say this node is failing, and when each last said so.
    pub(super) reports: Vec<(NodeIndex, Millis)>,
    /// The link that we dialled to the node.
    pub(super) outbound: Option<Wire>,
    /// The link that the node dialled to us.
    pub(super) inbound: Option<Wire>,
}

impl Node {
    pub(super) fn new(id: Id, shard: Id, flags: Flags, address: Address, now: Millis) -> Self {
        Self {
            id,
            shard,
            flags,
            address,
            hostname: String::new(),
            nodename: String::new(),
            master: None,
            epoch: 0,
            offset: 0,
            shares_secret: false,
            created_at: now,
            pinged_at: None,
            answered_at: 0,
            heard_at: 0,
            failed_at: 0,
            voted_at: None,
            orphaned_at: None,
            reports: Vec::new(),
            outbound: None,
            inbound: None,
        }
    }

    /// Whether the node has at least one of `flags`.
    #[inline]
    pub fn is(&self, flags: Flags) -> bool {
        self.flags.intersects(flags)
    }
}

/// Names the node for a log line.
impl fmt::Display for Node {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} ({})", self.id, self.nodename)
    }
}

/// All known nodes, by index and by id. Iteration order depends only on the sequence of additions
/// and removals, never on hashing, so that a seeded test replays exactly.
#[derive(Default)]
pub struct Nodes {
    table: Slab<Node>,
    by_id: HashMap<Id, NodeIndex>,
}

impl Nodes {
    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn find(&self, id: Id) -> Option<NodeIndex> {
        self.by_id.get(&id).copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = (NodeIndex, &Node)> {
        self.table.iter()
    }

    pub fn replicas_of(&self, master: NodeIndex) -> impl Iterator<Item = (NodeIndex, &Node)> {
        self.iter()
            .filter(move |(_, node)| node.master == Some(master))
    }

    /// The nodes other than the local one that pass `test`. They are collected so that the caller
    /// can change the table while it goes through them.
    pub(super) fn peers(&self, test: impl Fn(&Node) -> bool) -> Vec<NodeIndex> {
        self.iter()
            .filter(|&(member, node)| member != ME && test(node))
            .map(|(member, _)| member)
            .collect()
    }

    pub(super) fn add(&mut self, node: Node) -> NodeIndex {
        self.by_id.insert(node.id, self.table.vacant_key());
        self.table.insert(node)
    }

    pub(super) fn rename(&mut self, member: NodeIndex, id: Id) {
        let old_id = std::mem::replace(&mut self.table[member].id, id);
        self.by_id.remove(&old_id);
        self.by_id.insert(id, member);
    }

    pub(super) fn remove(&mut self, member: NodeIndex) {
        let removed = self.table.remove(member);
        self.by_id.remove(&removed.id);
        for (_, node) in &mut self.table {
            node.master.take_if(|master| *master == member);
            node.reports.retain(|&(reporter, _)| reporter != member);
        }
    }
}

impl Index<NodeIndex> for Nodes {
    type Output = Node;

    #[inline]
    fn index(&self, member: NodeIndex) -> &Node {
        &self.table[member]
    }
}

impl IndexMut<NodeIndex> for Nodes {
    fn index_mut(&mut self, member: NodeIndex) -> &mut Node {
        &mut self.table[member]
    }
}
