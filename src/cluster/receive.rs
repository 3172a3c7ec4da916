//! Handling a decoded packet: identifying its sender, recording what the packet says about the
//! sender, and dispatching on its type.

use super::node::{Address, Flags, ME, NodeIndex};
use super::packet::{Body, Gossip, Header, Heartbeat, MessageFlags};
use super::{Cluster, Published};
use crate::wire::Wire;

impl Cluster {
    pub(super) fn receive(&mut self, wire: Wire, header: &Header, body: Body) {
        let known = self
            .nodes
            .find(header.sender)
            .filter(|&member| !self.nodes[member].is(Flags::HANDSHAKE));
        if let Some(sender) = known.filter(|&sender| sender != ME) {
            self.note_sender(wire, sender, header);
        }
        if let Body::Heartbeat(beat, gossip) = &body {
            return self.receive_heartbeat(wire, known, header, *beat, gossip);
        }
        // Apart from heartbeats, packets from unknown nodes are ignored.
        let Some(sender) = known.filter(|&sender| sender != ME) else {
            return;
        };
        match body {
            Body::Fail(id) => self.accept_fail(sender, id),
            Body::Publish {
                is_sharded,
                channel,
                message,
            } => self.pending.published.push(Published {
                is_sharded,
                channel: channel.into(),
                message: message.into(),
            }),
            Body::VoteRequest => self.consider_vote(sender, header),
            Body::Vote => self.count_vote(sender, header),
            Body::Update {
                owner,
                epoch,
                slots,
            } => self.accept_update(owner, epoch, &slots),
            Body::PauseRequest => self.pause_for(sender),
            Body::Heartbeat(..) | Body::Other(_) => {}
        }
    }

    fn note_sender(&mut self, wire: Wire, sender: NodeIndex, header: &Header) {
        self.bind_link(wire, sender);
        let node = &mut self.nodes[sender];
        node.heard_at = self.local.now;
        node.offset = header.offset;
        if header.current_epoch > self.current_epoch {
            self.current_epoch = header.current_epoch;
            self.pending.is_unsaved = true;
        }
        self.note_paused_master(sender, header);
    }

    /// Handles PING, PONG and MEET. `known` is the sender, if it is in the node table.
    fn receive_heartbeat(
        &mut self,
        wire: Wire,
        known: Option<NodeIndex>,
        header: &Header,
        beat: Heartbeat,
        gossip: &Gossip,
    ) {
        let link = &self.links.open[&wire];
        let dialled = link.member.filter(|_| !link.is_inbound);
        let (own_ip, peer_ip) = link.ips;
        let address = Address {
            ip: header.address.ip.known().unwrap_or(peer_ip),
            ..header.address
        };
        if beat != Heartbeat::Pong {
            // A node learns its own address from where others reach it.
            let ip = self.me().address.ip;
            if (beat == Heartbeat::Meet || ip.known().is_none())
                && self.settings.cluster_announce_ip.is_empty()
                && ip != own_ip
            {
                self.nodes[ME].address.ip = own_ip;
                self.log.notice(format_args!(
                    "IP address for this node updated to {}",
                    own_ip.as_str()
                ));
                self.changed();
            }
            if beat == Heartbeat::Meet && known.is_none() {
                self.begin_handshake(address, Flags::empty());
            }
            self.send_heartbeat_on(wire, known, Heartbeat::Pong);
        }
        let sender = match dialled {
            Some(dialled) => self.identify(dialled, known, header, address),
            None => known,
        };
        let Some(sender) = sender.filter(|&sender| sender != ME) else {
            return;
        };
        if dialled.is_none() {
            self.update_address(sender, address);
        } else if beat == Heartbeat::Pong {
            self.note_pong(sender);
        }
        // Two links join a pair of nodes, so packets can arrive out of order. One whose current
        // epoch is below the sender's known config epoch is old, and must not undo newer facts.
        if header.current_epoch >= self.nodes[sender].epoch {
            self.note_names(sender, header, gossip);
            self.note_role(sender, header);
            self.process_slot_claims(wire, sender, header);
        }
        self.note_secret(sender, header, gossip);
        self.process_gossip(sender, &gossip.entries);
        self.process_forgotten(&gossip.forgotten);
    }

    /// Checks who answered on the outbound link to `dialled`, and returns `dialled` if it was that
    /// node.
    ///
    /// An answer completes a handshake: the placeholder takes the sender's id, or is dropped if the
    /// sender is already known. In any other case a different node now has the address, so
    /// `dialled` loses it.
    fn identify(
        &mut self,
        dialled: NodeIndex,
        known: Option<NodeIndex>,
        header: &Header,
        address: Address,
    ) -> Option<NodeIndex> {
        let node = &mut self.nodes[dialled];
        match known {
            Some(member) if member == dialled => return known,
            Some(member) if node.is(Flags::HANDSHAKE) => {
                self.remove_node(dialled);
                self.update_address(member, address);
            }
            None if node.is(Flags::HANDSHAKE) && self.nodes.find(header.sender).is_none() => {
                let node = &mut self.nodes[dialled];
                node.flags = header.flags & Flags::ROLE;
                node.address = Address {
                    ip: node.address.ip,
                    ..address
                };
                self.nodes.rename(dialled, header.sender);
                self.note_joined(dialled);
                return Some(dialled);
            }
            _ => {
                let node = &mut self.nodes[dialled];
                self.log.notice(format_args!(
                    "Node {node} has lost its address: {} answers there",
                    header.sender
                ));
                node.flags |= Flags::NO_ADDRESS;
                node.address = Address::UNKNOWN;
                self.close_links_of(dialled, true, false);
                self.changed();
            }
        }
        None
    }

    /// Records a peer's new address, and closes the outbound link so that it is dialled there.
    pub(super) fn update_address(&mut self, member: NodeIndex, address: Address) {
        let node = &mut self.nodes[member];
        if member == ME || node.address == address || address.ip.known().is_none() {
            return;
        }
        node.flags -= Flags::NO_ADDRESS;
        node.address = address;
        self.log.notice(format_args!(
            "Address updated for node {node}, now {}:{}",
            address.ip.as_str(),
            address.port
        ));
        self.close_links_of(member, true, false);
        self.changed();
    }

    fn note_names(&mut self, sender: NodeIndex, header: &Header, gossip: &Gossip) {
        let node = &mut self.nodes[sender];
        node.flags.set(
            Flags::NO_FAILOVER,
            header.flags.contains(Flags::NO_FAILOVER),
        );
        let shard = match gossip.shard {
            Some(shard) => shard,
            None if !gossip.hostname.is_empty() => node.shard,
            // Redis sends no extensions until it knows that we understand them. Their absence
            // does not mean that the names were removed.
            None => return,
        };
        if node.hostname != gossip.hostname || node.nodename != gossip.nodename {
            node.hostname = gossip.hostname.into();
            node.nodename = gossip.nodename.into();
            self.pending.is_unsaved = true;
        }
        // Only a master's shard id is taken. A replica is always in its master's shard.
        if header.master.is_none() && node.shard != shard {
            self.make_master(sender);
            self.set_shard(sender, shard);
        }
    }

    /// Each node starts with a random secret, and all come to agree on the lowest. A node that may lack
    /// ours is told at once, since a new cluster's first query needs it.
    fn note_secret(&mut self, sender: NodeIndex, header: &Header, gossip: &Gossip) {
        let shares =
            gossip.secret.is_some() || header.message_flags.contains(MessageFlags::WANTS_SECRET);
        let shared = std::mem::replace(&mut self.nodes[sender].shares_secret, shares);
        self.secret = gossip.secret.map_or(self.secret, |it| it.min(self.secret));
        if gossip
            .secret
            .map_or(shares && !shared, |it| it != self.secret)
        {
            self.send_heartbeat(sender, Heartbeat::Pong);
        }
    }

    fn note_role(&mut self, sender: NodeIndex, header: &Header) {
        let Some(master) = header.master else {
            if !header.flags.contains(Flags::REPLICA) {
                self.make_master(sender);
            }
            return;
        };
        let master = self.nodes.find(master).filter(|&master| master != sender);
        if self.nodes[sender].is(Flags::MASTER) {
            // A master has become a replica in its own shard, so there was a failover. The new
            // master's claim may arrive later, and the slots should not be unassigned until then.
            if let Some(successor) =
                master.filter(|&master| self.nodes[master].shard == self.nodes[sender].shard)
            {
                self.accept_update(self.nodes[successor].id, header.epoch, &header.slots);
            }
            self.slots.hand_over(sender, None);
        } else if self.nodes[sender].master == master && self.nodes[sender].is(Flags::REPLICA) {
            return self.leave_replica_chain();
        }
        self.make_replica(sender, master);
        self.leave_replica_chain();
    }
}
