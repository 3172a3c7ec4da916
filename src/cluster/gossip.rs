//! Heartbeats and gossip.
//!
//! Every PING, PONG and MEET carries what its sender knows about a few other nodes. That is how a
//! node that has met one member of a cluster learns of the rest, and how failure reports spread.

use rand::seq::{IndexedRandom, SliceRandom};

use super::node::{Address, Flags, Id, ME, Node, NodeIndex};
use super::packet::{Body, Gossip, GossipEntry, Heartbeat};
use super::{Cluster, MAX_NODES};
use crate::keyspace::Millis;
use crate::wire::Wire;

const RANDOM_PING_PERIOD: Millis = 1000;
/// After a node joins, a random node is pinged at every tick for this long.
const EAGER_TIME: Millis = 1000;
/// A timestamp in gossip is ignored if it is more than this far ahead of our clock.
const CLOCK_SKEW: Millis = 500;

impl Cluster {
    /// Pings the stalest of five random nodes once a second, and every node whose last PONG is
    /// older than the ping interval.
    pub(super) fn send_heartbeats(&mut self) {
        let now = self.now();
        let is_idle = |node: &Node| {
            node.outbound.is_some() && node.pinged_at.is_none() && !node.is(Flags::HANDSHAKE)
        };
        if now >= self.schedule.next_random_ping || now < self.schedule.eager_until {
            self.schedule.next_random_ping = now + RANDOM_PING_PERIOD;
            let idle = self.nodes.peers(is_idle);
            let stalest = idle
                .sample(&mut self.rng, 5)
                .min_by_key(|&&member| self.nodes[member].answered_at);
            if let Some(&member) = stalest {
                self.send_heartbeat(member, Heartbeat::Ping);
            }
        }
        let interval = match self.settings.cluster_ping_interval {
            0 => self.timeout() / 2,
            millis => millis as Millis,
        };
        for member in self
            .nodes
            .peers(|node| is_idle(node) && now - node.answered_at > interval)
        {
            self.send_heartbeat(member, Heartbeat::Ping);
        }
        // During a manual failover the replica needs our final offset as soon as possible.
        if let Some(replica) = self.successor() {
            self.send_heartbeat(replica, Heartbeat::Ping);
        }
        if self.schedule.owes_announcement {
            self.announce();
        }
    }

    /// Broadcasts a PONG, whose header gives every node our current role and slots.
    pub(super) fn announce(&mut self) {
        self.schedule.owes_announcement = false;
        for member in self.nodes.peers(|node| !node.is(Flags::HANDSHAKE)) {
            self.send_heartbeat(member, Heartbeat::Pong);
        }
    }

    pub(super) fn send_heartbeat(&mut self, member: NodeIndex, beat: Heartbeat) {
        let node = &mut self.nodes[member];
        let Some(wire) = node.outbound else { return };
        if beat != Heartbeat::Pong {
            node.pinged_at.get_or_insert(self.local.now);
        }
        self.send_heartbeat_on(wire, Some(member), beat);
    }

    pub(super) fn send_heartbeat_on(
        &mut self,
        wire: Wire,
        receiver: Option<NodeIndex>,
        beat: Heartbeat,
    ) {
        let entries = self.choose_gossip(receiver);
        let me = self.me();
        let now = self.now();
        let seconds_until = |until: Millis| (until - now).max(0) as u64 / 1000;
        let forgotten = self
            .forgotten
            .iter()
            .map(|(&id, &until)| (id, seconds_until(until)))
            .collect();
        let gossip = Gossip {
            entries,
            hostname: &me.hostname,
            nodename: &me.nodename,
            forgotten,
            shard: Some(me.shard),
            secret: (receiver.is_some_and(|it| self.nodes[it].shares_secret))
                .then_some(self.secret),
        };
        let bytes = self.encode(&Body::Heartbeat(beat, gossip));
        self.enqueue(wire, beat as u16, bytes);
    }

    /// Picks the nodes to gossip about: a random tenth of the cluster (at least three), and every
    /// node in PFAIL, so that failure reports reach a majority before they expire.
    fn choose_gossip(&mut self, receiver: Option<NodeIndex>) -> Vec<GossipEntry> {
        let mut suspected = Vec::new();
        let mut others = Vec::with_capacity(self.nodes.len());
        for (member, node) in self.nodes.iter() {
            if node.is(Flags::MYSELF | Flags::HANDSHAKE | Flags::NO_ADDRESS)
                || Some(member) == receiver
            {
                continue;
            }
            if node.is(Flags::PFAIL) {
                suspected.push(node);
            } else if node.outbound.is_some() || self.slots.count_of(member) > 0 {
                others.push(node);
            }
        }
        let (chosen, _) = others.partial_shuffle(&mut self.rng, (self.nodes.len() / 10).max(3));
        let entry = |node: &&Node| GossipEntry {
            id: node.id,
            pinged_at_seconds: (node.pinged_at.unwrap_or(0) / 1000) as u32,
            answered_at_seconds: (node.answered_at / 1000) as u32,
            address: node.address,
            flags: node.flags,
        };
        chosen.iter().chain(&suspected).map(entry).collect()
    }

    /// Updates the known nodes that a gossip section mentions, and adds the unknown ones.
    pub(super) fn process_gossip(&mut self, sender: NodeIndex, entries: &[GossipEntry]) {
        for entry in entries {
            let has_address =
                !entry.flags.contains(Flags::NO_ADDRESS) && entry.address.ip.known().is_some();
            match self.nodes.find(entry.id) {
                Some(ME) => {}
                Some(member) => self.process_gossip_entry(sender, member, entry, has_address),
                None if has_address
                    && !self.forgotten.contains_key(&entry.id)
                    && self.nodes.len() < MAX_NODES =>
                {
                    let member = self.add_node(entry.id, entry.flags & Flags::ROLE, entry.address);
                    self.note_joined(member);
                }
                None => {}
            }
        }
    }

    fn process_gossip_entry(
        &mut self,
        sender: NodeIndex,
        member: NodeIndex,
        entry: &GossipEntry,
        has_address: bool,
    ) {
        let is_failing = entry.flags.intersects(Flags::FAILING);
        if self.nodes[sender].is(Flags::MASTER) {
            self.note_failure_report(sender, member, is_failing);
        }
        if is_failing {
            return;
        }
        // Taking the sender's time of the node's last PONG as our own saves us a ping.
        let node = &mut self.nodes[member];
        let answered_at = Millis::from(entry.answered_at_seconds) * 1000;
        if node.pinged_at.is_none()
            && node.reports.is_empty()
            && answered_at <= self.local.now + CLOCK_SKEW
        {
            node.answered_at = node.answered_at.max(answered_at);
        }
        if node.is(Flags::FAILING) && has_address {
            self.update_address(member, entry.address);
        }
    }

    pub(super) fn note_joined(&mut self, member: NodeIndex) {
        self.log
            .verbose(format_args!("Node {} has joined", self.nodes[member]));
        self.schedule.eager_until = self.now() + EAGER_TIME;
        self.changed();
    }

    /// How long gossip may not bring a forgotten node back.
    pub(super) fn ban_time(&self) -> Millis {
        self.settings.cluster_blacklist_ttl * 1000
    }

    /// Forgets the nodes that a peer has forgotten, except for this node and its master.
    pub(super) fn process_forgotten(&mut self, forgotten: &[(Id, u64)]) {
        for &(id, seconds) in forgotten {
            if let Some(member) = self.nodes.find(id)
                && member != ME
                && member != self.shard_master()
            {
                let ban_time = seconds.min(24 * 3600) as Millis * 1000;
                self.forgotten.insert(id, self.now() + ban_time);
                self.remove_node(member);
            }
        }
    }

    /// Adds a node under a placeholder id, which its first answer replaces. Does nothing if a
    /// handshake with that address is already under way.
    pub(super) fn begin_handshake(&mut self, address: Address, flags: Flags) {
        let is_there = |node: &Node| {
            node.address.ip == address.ip && node.address.bus_port == address.bus_port
        };
        let is_begun = self
            .nodes
            .iter()
            .any(|(_, node)| node.is(Flags::HANDSHAKE) && is_there(node));
        if !is_begun && self.nodes.len() < MAX_NODES {
            let id = Id::random(&mut self.rng);
            self.add_node(id, flags | Flags::HANDSHAKE, address);
        }
    }

    pub(super) fn expire_handshakes(&mut self) {
        let begun_by = self.now() - self.timeout().max(1000);
        for member in self
            .nodes
            .peers(|node| node.is(Flags::HANDSHAKE) && node.created_at < begun_by)
        {
            let Address { ip, bus_port, .. } = self.nodes[member].address;
            self.log.warning(format_args!(
                "Clusterbus handshake timeout {}:{bus_port}",
                ip.as_str()
            ));
            self.remove_node(member);
        }
    }
}
