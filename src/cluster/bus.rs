//! The links between nodes. Each node dials every other, pings on the link that it dialled, and answers on the other.

use std::mem;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;

use super::node::{Flags, Id, Ip, ME, Member};
use super::packet::{self, Beat, Body, Header, KINDS, MAX_PLAIN_BYTES, Malformed, Marks};
use super::{Cluster, Situation, TICK};
use crate::config::Config;
use crate::keyspace::Millis;
use crate::os::net::Endpoints;
use crate::resp::MAX_BULK_BYTES;
use crate::wire::{Route, Wire, Wires};

/// So that a node of a large cluster does not start with a storm.
const DIALS_PER_TICK: usize = 32;
const KEPT_INPUT_BYTES: usize = 4096;

pub struct Link {
    /// One that was accepted has none until a member speaks on it.
    pub(super) member: Option<Member>,
    pub(super) is_inbound: bool,
    pub(super) created_at: Millis,
    heard_at: Millis,
    /// The addresses of this end and the other, once it is connected.
    pub(super) ips: (Ip, Ip),
    input: Vec<u8>,
}

#[derive(Default)]
pub struct Links {
    pub(super) open: HashMap<Wire, Link>,
    /// Packets wait here until what they tell of is saved.
    outbox: Vec<(Wire, Bytes)>,
    closed: Vec<Wire>,
    last_dialled: Member,
    /// What the wires had yet to send at the last tick.
    unsent_bytes: usize,
    pub(super) sent: [u64; KINDS.len()],
    pub(super) received: [u64; KINDS.len()],
    pub(super) overflows: u64,
    /// For tests: the kind of packet that is dropped as it arrives.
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
    /// Takes in what has arrived and runs the timers. Says how soon it wants the next turn.
    pub fn advance(
        &mut self,
        situation: Situation,
        wires: &mut dyn Wires,
        config: &Config,
    ) -> Duration {
        // Clients are sent to a replica only while it has some of the stream.
        let had_data = mem::replace(&mut self.situation, situation).offset > 0;
        self.schedule.owes_announcement |=
            had_data != (situation.offset > 0) && self.me().is(Flags::REPLICA);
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
        self.stand_for_election();
        self.judge_health();
        Duration::from_millis((self.schedule.next_tick - self.now()) as u64)
    }

    pub fn flush(&mut self, wires: &mut dyn Wires) {
        for (wire, bytes) in mem::take(&mut self.links.outbox) {
            let limit = match self.links.open.get(&wire) {
                Some(Link {
                    member: Some(_), ..
                }) => self.settings.cluster_link_sendbuf_limit,
                Some(_) => MAX_PLAIN_BYTES,
                None => continue,
            };
            // What is already waiting counts, so that one long message can still pass.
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
        self.links
            .closed
            .drain(..)
            .for_each(|wire| wires.close(wire));
    }

    fn open_link(&mut self, wire: Wire, member: Option<Member>) {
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

    /// Takes up where the last tick left off, so that dead nodes cannot keep others from their turn.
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
                Beat::Meet
            } else {
                Beat::Ping
            };
            self.open_link(wire, Some(member));
            self.beat(member, beat);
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
            link.heard_at = self.situation.now;
            if link.ips.0 == Ip::UNKNOWN
                && let Some((Endpoints::Tcp { local, remote }, _)) = wires.ends(wire)
            {
                link.ips = (local.ip().into(), remote.ip().into());
            }
        }
        match self.take_packets(
            wire,
            &input,
            config.network.proto_max_bulk_len.max(MAX_BULK_BYTES),
        ) {
            Ok(used) => {
                input.drain(..used);
                if input.is_empty() && input.capacity() > KEPT_INPUT_BYTES {
                    input = Vec::new();
                }
                self.links
                    .open
                    .entry(wire)
                    .and_modify(|link| link.input = input);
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

    /// Returns how many bytes they took.
    fn take_packets(
        &mut self,
        wire: Wire,
        input: &[u8],
        max_word_bytes: usize,
    ) -> Result<usize, Malformed> {
        let mut used = 0;
        while let Some(link) = self.links.open.get(&wire) {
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
            self.links
                .received
                .get_mut(usize::from(body.kind()))
                .into_iter()
                .for_each(|count| *count += 1);
            if self.links.dropped_kind != Some(body.kind()) {
                self.receive(wire, &header, body);
            }
        }
        Ok(used)
    }

    /// A link may be broken while its peer is well, so it is dialled anew before the peer is suspected.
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
        silent.sort_unstable();
        silent.into_iter().for_each(|wire| self.close_link(wire));
    }

    pub(super) fn close_link(&mut self, wire: Wire) {
        let Some(link) = self.links.open.remove(&wire) else {
            return;
        };
        if let Some(node) = link.member.map(|member| &mut self.nodes[member]) {
            *(if link.is_inbound {
                &mut node.inbound
            } else {
                &mut node.outbound
            }) = None;
        }
        self.links.closed.push(wire);
    }

    pub fn close_links_of(&mut self, member: Member, outbound: bool, inbound: bool) {
        let node = &self.nodes[member];
        let wires = [
            node.outbound.filter(|_| outbound),
            node.inbound.filter(|_| inbound),
        ];
        wires
            .into_iter()
            .flatten()
            .for_each(|wire| self.close_link(wire));
    }

    /// A member has one inbound link: the last on which it began to speak.
    pub(super) fn bind_link(&mut self, wire: Wire, member: Member) {
        if let Some(link) = self
            .links
            .open
            .get_mut(&wire)
            .filter(|link| link.member.is_none())
        {
            link.member = Some(member);
            self.close_links_of(member, false, true);
            self.nodes[member].inbound = Some(wire);
        }
    }

    pub(super) fn encode(&self, body: &Body) -> Bytes {
        let me = self.me();
        let mut marks = Marks::KNOWS_EXTENSIONS;
        marks.set(Marks::PAUSED, self.holds_writes());
        marks.set(
            Marks::FORCED,
            *body == Body::VoteRequest && self.handover.is_some(),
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
            epoch: self.nodes[self.head()].epoch,
            offset: self.situation.offset,
            slots: self.shard_slots().clone(),
            is_down: !self.is_up(),
            marks,
        };
        packet::encode(&header, body).into()
    }

    pub(super) fn post(&mut self, wire: Wire, kind: u16, bytes: Bytes) {
        self.links.sent[usize::from(kind)] += 1;
        self.links.outbox.push((wire, bytes));
    }

    /// Those without a link miss it.
    pub(super) fn send(&mut self, members: &[Member], body: &Body) {
        let bytes = self.encode(body);
        for &member in members {
            self.nodes[member]
                .outbound
                .inspect(|&wire| self.post(wire, body.kind(), bytes.clone()));
        }
    }

    pub(super) fn broadcast(&mut self, body: &Body) {
        self.send(&self.nodes.peers(|node| !node.is(Flags::HANDSHAKE)), body);
    }

    /// A shard channel's message goes only to this node's shard.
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
        let linked = self
            .nodes
            .iter()
            .flat_map(|(_, node)| [node.outbound, node.inbound].map(|wire| Some((node.id, wire?))));
        let report = |(peer, wire)| {
            let Link {
                is_inbound,
                created_at,
                ..
            } = self.links.open[&wire];
            LinkReport {
                peer,
                is_inbound,
                created_at,
                unsent_bytes: wires.unsent_bytes(wire),
            }
        };
        linked.flatten().map(report).collect()
    }

    /// The memory that links hold: for themselves, their input and what they have yet to send.
    pub fn link_bytes(&self) -> usize {
        let held = self
            .links
            .open
            .values()
            .map(|link| size_of::<Link>() + link.input.len());
        self.links.unsent_bytes
            + held
                .chain(self.links.outbox.iter().map(|(_, bytes)| bytes.len()))
                .sum::<usize>()
    }
}
