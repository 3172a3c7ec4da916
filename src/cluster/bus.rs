//! The cluster bus: opening, reading, writing and closing the links between nodes.
//!
//! Two links join each pair of nodes, one dialled from each side. A node sends its pings and all
//! other messages on its outbound link, and answers a ping on the link that the ping came by.

use std::mem;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;

use super::node::{Flags, Id, Ip, ME, NodeIndex};
use super::packet::{
    self, Body, Header, Heartbeat, KINDS, MAX_PLAIN_BYTES, Malformed, MessageFlags,
};
use super::{Cluster, LocalStatus, TICK};
use crate::config::Config;
use crate::keyspace::Millis;
use crate::os::net::Endpoints;
use crate::resp::MAX_BULK_BYTES;
use crate::wire::{Route, Wire, Wires};

/// Spreads the connections that a node of a large cluster makes at start-up over several ticks.
const DIALS_PER_TICK: usize = 32;
/// An empty input buffer with more capacity than this is freed.
const KEPT_INPUT_BYTES: usize = 4096;

pub struct Link {
    /// The peer. An inbound link has none until a known node sends a packet on it.
    pub(super) member: Option<NodeIndex>,
    pub(super) is_inbound: bool,
    pub(super) created_at: Millis,
    heard_at: Millis,
    /// The local and the remote IP address, known once input has arrived.
    pub(super) ips: (Ip, Ip),
    input: Vec<u8>,
}

#[derive(Default)]
pub struct Links {
    pub(super) open: HashMap<Wire, Link>,
    /// Packets wait here until [`Cluster::flush`], so that none leaves before `nodes.conf` is
    /// saved.
    outbox: Vec<(Wire, Bytes)>,
    /// Wires to close at the next flush.
    closed: Vec<Wire>,
    last_dialled: NodeIndex,
    /// The total in all the wires' send queues, measured at the last tick.
    unsent_bytes: usize,
    pub(super) sent: [u64; KINDS.len()],
    pub(super) received: [u64; KINDS.len()],
    /// How many links were closed for exceeding their send buffer limit.
    pub(super) overflows: u64,
    /// The type of packet that DEBUG DROP-CLUSTER-PACKET-FILTER discards on arrival.
    dropped_kind: Option<u16>,
}

/// A link as CLUSTER LINKS shows it.
pub struct LinkReport {
    pub peer: Id,
    pub is_inbound: bool,
    pub created_at: Millis,
    pub unsent_bytes: usize,
}

impl Cluster {
    /// How many connections of the bus are open, in either direction.
    pub fn link_count(&self) -> usize {
        self.links.open.len()
    }

    /// Handles the packets that have arrived and runs the timers. Returns the time until the next
    /// tick.
    pub fn advance(
        &mut self,
        local: LocalStatus,
        wires: &mut dyn Wires,
        config: &Config,
    ) -> Duration {
        // Nodes report a replica to clients as still loading while its offset is 0, so they are
        // told promptly when that changes.
        let had_data = self.local.offset > 0;
        let has_data = local.offset > 0;
        self.local = local;
        if had_data != has_data && self.me().is(Flags::REPLICA) {
            self.schedule.owes_announcement = true;
        }
        while let Some(wire) = wires.accept(self.bus_port) {
            self.open_link(wire, None);
        }
        for wire in wires.stirring() {
            self.read_link(wire, wires, config);
        }
        if self.now() >= self.schedule.next_tick {
            self.schedule.next_tick = self.now() + TICK;
            self.links.unsent_bytes = self
                .links
                .open
                .keys()
                .map(|&wire| wires.unsent_bytes(wire))
                .sum();
            self.close_silent_links();
            self.dial(wires, config);
            self.tick();
        }
        self.advance_election();
        self.update_state();
        Duration::from_millis((self.schedule.next_tick - self.now()) as u64)
    }

    /// Sends the queued packets and closes the dropped links. Call it only once `nodes.conf` is
    /// saved.
    pub fn flush(&mut self, wires: &mut dyn Wires) {
        for (wire, bytes) in mem::take(&mut self.links.outbox) {
            let limit = match self.links.open.get(&wire) {
                Some(Link {
                    member: Some(_), ..
                }) => self.settings.cluster_link_sendbuf_limit,
                Some(_) => MAX_PLAIN_BYTES,
                None => continue,
            };
            // Only bytes that are already queued count, so a single message longer than the limit
            // still gets through.
            if limit != 0 && wires.unsent_bytes(wire) > limit {
                self.log.warning(format_args!(
                    "Freeing cluster link due to exceeding send buffer memory limit: {} bytes wait",
                    wires.unsent_bytes(wire)
                ));
                self.links.overflows += 1;
                self.close_link(wire);
            } else {
                wires.send(wire, &bytes);
            }
        }
        for wire in self.links.closed.drain(..) {
            wires.close(wire);
        }
    }

    fn open_link(&mut self, wire: Wire, member: Option<NodeIndex>) {
        let now = self.now();
        let ips = (Ip::UNKNOWN, Ip::UNKNOWN);
        let link = Link {
            member,
            is_inbound: member.is_none(),
            created_at: now,
            heard_at: now,
            ips,
            input: Vec::new(),
        };
        self.links.open.insert(wire, link);
    }

    /// Dials the nodes that lack an outbound link. Each tick resumes after the node that was
    /// dialled last, so that unreachable nodes cannot use up every tick's quota.
    fn dial(&mut self, wires: &mut dyn Wires, config: &Config) {
        let mut unlinked = self
            .nodes
            .peers(|node| node.outbound.is_none() && !node.is(Flags::NO_ADDRESS));
        let passed = unlinked.partition_point(|&member| member <= self.links.last_dialled);
        unlinked.rotate_left(passed);
        for member in unlinked.into_iter().take(DIALS_PER_TICK) {
            let node = &mut self.nodes[member];
            let route = Route {
                host: node.address.ip.as_str(),
                port: node.address.bus_port,
                is_encrypted: self.is_encrypted,
            };
            let wire = wires.dial(route, config);
            node.outbound = Some(wire);
            self.links.last_dialled = member;
            let beat = if node.is(Flags::MEET) {
                Heartbeat::Meet
            } else {
                Heartbeat::Ping
            };
            self.open_link(wire, Some(member));
            self.send_heartbeat(member, beat);
        }
    }

    fn read_link(&mut self, wire: Wire, wires: &mut dyn Wires, config: &Config) {
        let Some(link) = self.links.open.get_mut(&wire) else {
            return;
        };
        let mut input = mem::take(&mut link.input);
        let before = input.len();
        if wires.receive(wire, &mut input).is_err() {
            return self.close_link(wire);
        }
        if input.len() > before {
            link.heard_at = self.local.now;
            if link.ips.0 == Ip::UNKNOWN
                && let Some((Endpoints::Tcp { local, remote }, _)) = wires.ends(wire)
            {
                link.ips = (local.ip().into(), remote.ip().into());
            }
        }
        let max_word_bytes = config.network.proto_max_bulk_len.max(MAX_BULK_BYTES);
        match self.take_packets(wire, &input, max_word_bytes) {
            Ok(used) => {
                input.drain(..used);
                if input.is_empty() && input.capacity() > KEPT_INPUT_BYTES {
                    input = Vec::new();
                }
                // Handling a packet may have closed the link.
                if let Some(link) = self.links.open.get_mut(&wire) {
                    link.input = input;
                }
            }
            Err(cause) => {
                let peer = wires
                    .ends(wire)
                    .map_or_else(String::new, |(ends, _)| ends.remote());
                self.log.warning(format_args!(
                    "Closing the cluster bus link with {peer} for a bad packet: {cause}"
                ));
                self.close_link(wire);
            }
        }
    }

    /// Handles the complete packets at the start of `input`, and returns their total length.
    fn take_packets(
        &mut self,
        wire: Wire,
        input: &[u8],
        max_word_bytes: usize,
    ) -> Result<usize, Malformed> {
        let mut used = 0;
        while let Some(link) = self.links.open.get(&wire) {
            // Only a known node may send a packet with room for a full-sized channel and message.
            let allowance = if link.member.is_some() {
                max_word_bytes.saturating_mul(2)
            } else {
                0
            };
            let Some(bytes) =
                packet::frame(&input[used..], allowance.saturating_add(MAX_PLAIN_BYTES))?
            else {
                break;
            };
            used += bytes.len();
            let (header, body) = packet::decode(bytes)?;
            if let Some(count) = self.links.received.get_mut(usize::from(body.kind())) {
                *count += 1;
            }
            if self.links.dropped_kind != Some(body.kind()) {
                self.receive(wire, &header, body);
            }
        }
        Ok(used)
    }

    /// Closes an outbound link whose ping has gone unanswered for half the node timeout. The link
    /// may be broken while its peer is well, and a new one gets a chance before the peer is marked
    /// PFAIL. Inbound links from strangers are closed too once they fall silent.
    fn close_silent_links(&mut self) {
        let now = self.now();
        let timeout = self.timeout();
        let is_silent = |link: &Link| match link.member.map(|member| &self.nodes[member]) {
            None => now - link.heard_at > 2 * timeout.max(1000),
            Some(_) if link.is_inbound => false,
            Some(node) => {
                now - link.created_at > timeout
                    && node
                        .pinged_at
                        .is_some_and(|at| now - at.max(link.heard_at) > timeout / 2)
            }
        };
        let mut silent: Vec<_> = self
            .links
            .open
            .iter()
            .filter(|(_, link)| is_silent(link))
            .map(|(&wire, _)| wire)
            .collect();
        // The order of a hash map would keep a seeded test from replaying.
        silent.sort_unstable();
        for wire in silent {
            self.close_link(wire);
        }
    }

    pub(super) fn close_link(&mut self, wire: Wire) {
        let Some(link) = self.links.open.remove(&wire) else {
            return;
        };
        if let Some(member) = link.member {
            let node = &mut self.nodes[member];
            if link.is_inbound {
                node.inbound = None;
            } else {
                node.outbound = None;
            }
        }
        self.links.closed.push(wire);
    }

    pub fn close_links_of(&mut self, member: NodeIndex, outbound: bool, inbound: bool) {
        if outbound && let Some(wire) = self.nodes[member].outbound {
            self.close_link(wire);
        }
        if inbound && let Some(wire) = self.nodes[member].inbound {
            self.close_link(wire);
        }
    }

    /// Makes an anonymous inbound link the inbound link of `member`, closing the one that it had.
    pub(super) fn bind_link(&mut self, wire: Wire, member: NodeIndex) {
        if let Some(link) = self.links.open.get_mut(&wire)
            && link.member.is_none()
        {
            link.member = Some(member);
            self.close_links_of(member, false, true);
            self.nodes[member].inbound = Some(wire);
        }
    }

    /// Builds a packet from `body` and a header that describes this node as it is now.
    pub(super) fn encode(&self, body: &Body) -> Bytes {
        let me = self.me();
        let mut message_flags = MessageFlags::KNOWS_EXTENSIONS | MessageFlags::WANTS_SECRET;
        message_flags.set(MessageFlags::PAUSED, self.holds_writes());
        message_flags.set(
            MessageFlags::FORCED,
            *body == Body::VoteRequest && self.manual_failover.is_some(),
        );
        let mut address = me.address;
        if self.settings.cluster_announce_ip.is_empty() {
            address.ip = Ip::UNKNOWN;
        }
        let header = Header {
            sender: me.id,
            master: me.master.map(|master| self.nodes[master].id),
            address,
            flags: me.flags,
            current_epoch: self.current_epoch,
            epoch: self.nodes[self.shard_master()].epoch,
            offset: self.local.offset,
            slots: self.shard_slots().clone(),
            is_down: !self.is_up(),
            message_flags,
        };
        packet::encode(&header, body).into()
    }

    pub(super) fn enqueue(&mut self, wire: Wire, kind: u16, bytes: Bytes) {
        self.links.sent[usize::from(kind)] += 1;
        self.links.outbox.push((wire, bytes));
    }

    /// Queues a packet for each of `members`, skipping those without an outbound link.
    pub(super) fn send(&mut self, members: &[NodeIndex], body: &Body) {
        let bytes = self.encode(body);
        for &member in members {
            if let Some(wire) = self.nodes[member].outbound {
                self.enqueue(wire, body.kind(), bytes.clone());
            }
        }
    }

    pub(super) fn broadcast(&mut self, body: &Body) {
        self.send(&self.nodes.peers(|node| !node.is(Flags::HANDSHAKE)), body);
    }

    /// Forwards a Pub/Sub message to every node, or for SPUBLISH, to the nodes of this shard.
    pub fn publish(&mut self, is_sharded: bool, channel: &[u8], message: &[u8]) {
        let shard = self.nodes[ME].shard;
        let audience = self
            .nodes
            .peers(|node| !node.is(Flags::HANDSHAKE) && (!is_sharded || node.shard == shard));
        if !audience.is_empty() {
            self.send(
                &audience,
                &Body::Publish {
                    is_sharded,
                    channel,
                    message,
                },
            );
        }
    }

    pub fn drop_packets_of_kind(&mut self, kind: Option<u16>) {
        self.links.dropped_kind = kind;
    }

    pub fn link_reports(&self, wires: &dyn Wires) -> Vec<LinkReport> {
        let mut reports = Vec::new();
        for (_, node) in self.nodes.iter() {
            for wire in [node.outbound, node.inbound].into_iter().flatten() {
                let link = &self.links.open[&wire];
                reports.push(LinkReport {
                    peer: node.id,
                    is_inbound: link.is_inbound,
                    created_at: link.created_at,
                    unsent_bytes: wires.unsent_bytes(wire),
                });
            }
        }
        reports
    }

    /// The memory that the links use, including unparsed input and unsent output.
    pub fn link_bytes(&self) -> usize {
        let links = self.links.open.values();
        let held: usize = links.map(|link| size_of::<Link>() + link.input.len()).sum();
        let queued: usize = self.links.outbox.iter().map(|(_, bytes)| bytes.len()).sum();
        held + queued + self.links.unsent_bytes
    }
}
