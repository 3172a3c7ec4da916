//! What one node knows of another, and the table of them all.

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

/// The name of a node, or of a shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(pub(super) [u8; 40]);

impl Id {
    pub(super) fn random(rng: &mut impl Rng) -> Self {
        Self::parse(hex(&rng.random::<[u8; 20]>()).as_bytes()).expect("20 bytes are 40 digits")
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        let id: [u8; 40] = text.try_into().ok()?;
        id.iter()
            .fold(true, |all, byte| {
                all & (byte.is_ascii_digit() | byte.is_ascii_lowercase())
            })
            .then_some(Self(id))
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

/// An address or a short host name, padded with zeros as on the bus. It is empty while unknown.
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
    /// The port for clients of the bus's own kind: the TLS port just if the bus is encrypted.
    pub port: u16,
    /// The port for clients of the other kind, or 0.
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
    /// The values are those on the bus.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Flags: u16 {
        const MASTER = 1;
        const REPLICA = 1 << 1;
        /// This node has not heard from it in time.
        const SUSPECTED = 1 << 2;
        /// Nor have most masters.
        const FAILED = 1 << 3;
        const MYSELF = 1 << 4;
        /// It has yet to answer, and its id is made up.
        const HANDSHAKE = 1 << 5;
        const NO_ADDRESS = 1 << 6;
        /// It is to be asked to take this node in.
        const MEET = 1 << 7;
        /// A master that should be given a replica if it has none.
        const WANTS_REPLICA = 1 << 8;
        const NO_FAILOVER = 1 << 9;
    }
}

impl Flags {
    pub const ROLE: Self = Self::MASTER.union(Self::REPLICA);
    pub const FAILING: Self = Self::SUSPECTED.union(Self::FAILED);
}

/// A node's place in the table. It is used again once the node is forgotten.
pub type Member = usize;

pub const ME: Member = 0;

pub struct Node {
    pub id: Id,
    pub shard: Id,
    pub flags: Flags,
    pub address: Address,
    pub hostname: String,
    /// A name for the log.
    pub nickname: String,
    /// A replica's master may be unknown for a time.
    pub master: Option<Member>,
    /// Of two claims to a slot, the one with the higher epoch stands.
    pub epoch: u64,
    /// How far its replication stream has come.
    pub offset: u64,
    pub(super) created_at: Millis,
    /// When the oldest unanswered ping was sent.
    pub(super) pinged_at: Option<Millis>,
    /// When it last answered a ping, of this node's or, by gossip, of another's.
    pub(super) answered_at: Millis,
    /// When it last sent this node anything.
    pub(super) heard_at: Millis,
    pub(super) failed_at: Millis,
    /// When this node last voted for one of its replicas.
    pub(super) voted_at: Option<Millis>,
    pub(super) orphaned_at: Option<Millis>,
    /// The masters that say it is failing, and when each last did.
    pub(super) reports: Vec<(Member, Millis)>,
    pub(super) outbound: Option<Wire>,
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
            nickname: String::new(),
            master: None,
            epoch: 0,
            offset: 0,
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

    /// Whether it has any of the flags.
    #[inline]
    pub fn is(&self, flags: Flags) -> bool {
        self.flags.intersects(flags)
    }
}

/// As the log names it.
impl fmt::Display for Node {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} ({})", self.id, self.nickname)
    }
}

/// Its order depends only on what was added and removed, so that a seed replays a run.
#[derive(Default)]
pub struct Nodes {
    table: Slab<Node>,
    by_id: HashMap<Id, Member>,
}

impl Nodes {
    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn find(&self, id: Id) -> Option<Member> {
        self.by_id.get(&id).copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Member, &Node)> {
        self.table.iter()
    }

    pub fn replicas_of(&self, master: Member) -> impl Iterator<Item = (Member, &Node)> {
        self.iter()
            .filter(move |(_, node)| node.master == Some(master))
    }

    /// The others that pass `test`.
    pub(super) fn peers(&self, test: impl Fn(&Node) -> bool) -> Vec<Member> {
        self.iter()
            .filter(|&(member, node)| member != ME && test(node))
            .map(|(member, _)| member)
            .collect()
    }

    pub(super) fn add(&mut self, node: Node) -> Member {
        self.by_id.insert(node.id, self.table.vacant_key());
        self.table.insert(node)
    }

    pub(super) fn rename(&mut self, member: Member, id: Id) {
        self.by_id
            .remove(&std::mem::replace(&mut self.table[member].id, id));
        self.by_id.insert(id, member);
    }

    pub(super) fn remove(&mut self, member: Member) {
        self.by_id.remove(&self.table.remove(member).id);
        for (_, node) in &mut self.table {
            node.master.take_if(|master| *master == member);
            node.reports.retain(|&(reporter, _)| reporter != member);
        }
    }
}

impl Index<Member> for Nodes {
    type Output = Node;

    #[inline]
    fn index(&self, member: Member) -> &Node {
        &self.table[member]
    }
}

impl IndexMut<Member> for Nodes {
    fn index_mut(&mut self, member: Member) -> &mut Node {
        &mut self.table[member]
    }
}
