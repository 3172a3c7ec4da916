//! Heartbeats, and how members learn of each other through them.

use rand::seq::{IndexedRandom, SliceRandom};

use super::node::{Address, Flags, Id, ME, Member, Node};
use super::packet::{Beat, Body, Gossip, Rumour};
use super::{Cluster, MAX_NODES};
use crate::keyspace::Millis;
use crate::wire::Wire;

const RANDOM_PING_PERIOD: Millis = 1000;
/// How long a change of members has this node ping at every tick.
const EAGER_TIME: Millis = 1000;
/// How long gossip may not bring a forgotten node back.
pub const BAN_TIME: Millis = 60_000;
/// How far a peer's clock may be ahead for its times to be believed.
const CLOCK_SKEW: Millis = 500;

impl Cluster {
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
            stalest.inspect(|&&member| self.beat(member, Beat::Ping));
        }
        let interval = match self.settings.cluster_ping_interval {
            0 => self.timeout() / 2,
            millis => millis as Millis,
        };
        for member in self
            .nodes
            .peers(|node| is_idle(node) && now - node.answered_at > interval)
        {
            self.beat(member, Beat::Ping);
        }
        self.successor()
            .inspect(|&replica| self.beat(replica, Beat::Ping));
        if self.schedule.owes_announcement {
            self.announce();
        }
    }

    /// Tells every member what this node now is.
    pub(super) fn announce(&mut self) {
        self.schedule.owes_announcement = false;
        for member in self.nodes.peers(|node| !node.is(Flags::HANDSHAKE)) {
            self.beat(member, Beat::Pong);
        }
    }

    pub(super) fn beat(&mut self, member: Member, beat: Beat) {
        let node = &mut self.nodes[member];
        let Some(wire) = node.outbound else { return };
        if beat != Beat::Pong {
            node.pinged_at.get_or_insert(self.situation.now);
        }
        self.beat_on(wire, Some(member), beat);
    }

    pub(super) fn beat_on(&mut self, wire: Wire, receiver: Option<Member>, beat: Beat) {
        let rumours = self.choose_rumours(receiver);
        let me = self.me();
        let now = self.now();
        let gossip = Gossip {
            rumours,
            hostname: &me.hostname,
            nickname: &me.nickname,
            forgotten: self
                .forgotten
                .iter()
                .map(|(&id, until)| (id, (until - now).max(0) as u64 / 1000))
                .collect(),
            shard: Some(me.shard),
        };
        let bytes = self.encode(&Body::Heartbeat(beat, gossip));
        self.post(wire, beat as u16, bytes);
    }

    /// A tenth of the members, and all that are suspected, so that reports gather before they lapse.
    fn choose_rumours(&mut self, receiver: Option<Member>) -> Vec<Rumour> {
        let mut suspected = Vec::new();
        let mut others = Vec::with_capacity(self.nodes.len());
        for (member, node) in self.nodes.iter() {
            if node.is(Flags::MYSELF | Flags::HANDSHAKE | Flags::NO_ADDRESS)
                || Some(member) == receiver
            {
            } else if node.is(Flags::SUSPECTED) {
                suspected.push(node);
            } else if node.outbound.is_some() || self.slots.count_of(member) > 0 {
                others.push(node);
            }
        }
        let (chosen, _) = others.partial_shuffle(&mut self.rng, (self.nodes.len() / 10).max(3));
        let rumour = |node: &&Node| Rumour {
            id: node.id,
            pinged_at_seconds: (node.pinged_at.unwrap_or(0) / 1000) as u32,
            answered_at_seconds: (node.answered_at / 1000) as u32,
            address: node.address,
            flags: node.flags,
        };
        chosen.iter().chain(&suspected).map(rumour).collect()
    }

    pub(super) fn hear_rumours(&mut self, sender: Member, rumours: &[Rumour]) {
        for rumour in rumours {
            let has_address =
                !rumour.flags.contains(Flags::NO_ADDRESS) && rumour.address.ip.known().is_some();
            match self.nodes.find(rumour.id) {
                Some(ME) => {}
                Some(member) => self.hear_of_member(sender, member, rumour, has_address),
                None if has_address
                    && !self.forgotten.contains_key(&rumour.id)
                    && self.nodes.len() < MAX_NODES =>
                {
                    let member =
                        self.add_node(rumour.id, rumour.flags & Flags::ROLE, rumour.address);
                    self.welcome(member);
                }
                None => {}
            }
        }
    }

    fn hear_of_member(
        &mut self,
        sender: Member,
        member: Member,
        rumour: &Rumour,
        has_address: bool,
    ) {
        let is_failing = rumour.flags.intersects(Flags::FAILING);
        if self.nodes[sender].is(Flags::MASTER) {
            self.note_report(sender, member, is_failing);
        }
        if is_failing {
            return;
        }
        // Another's word that it is well saves a ping.
        let node = &mut self.nodes[member];
        let answered_at = Millis::from(rumour.answered_at_seconds) * 1000;
        if node.pinged_at.is_none()
            && node.reports.is_empty()
            && answered_at <= self.situation.now + CLOCK_SKEW
        {
            node.answered_at = node.answered_at.max(answered_at);
        }
        if node.is(Flags::FAILING) && has_address {
            self.move_node(member, rumour.address);
        }
    }

    pub(super) fn welcome(&mut self, member: Member) {
        self.log
            .verbose(format_args!("Node {} has joined", self.nodes[member]));
        self.schedule.eager_until = self.now() + EAGER_TIME;
        self.changed();
    }

    pub(super) fn hear_of_forgotten(&mut self, forgotten: &[(Id, u64)]) {
        for &(id, seconds) in forgotten {
            if let Some(member) = self
                .nodes
                .find(id)
                .filter(|&member| member != ME && member != self.head())
            {
                self.forgotten
                    .insert(id, self.now() + seconds.min(24 * 3600) as Millis * 1000);
                self.remove_node(member);
            }
        }
    }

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
