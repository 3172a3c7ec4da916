//! What each packet does: who sent it, and what it says of its sender.

use super::node::{Address, Flags, ME, Member};
use super::packet::{Beat, Body, Gossip, Header};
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
        // Only members are listened to.
        let Some(sender) = known.filter(|&sender| sender != ME) else {
            return;
        };
        match body {
            Body::Fail(id) => self.accept_verdict(sender, id),
            Body::Publish {
                is_sharded,
                channel,
                message,
            } => self.news.published.push(Published {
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
            Body::PauseRequest => self.yield_to(sender),
            Body::Heartbeat(..) | Body::Other(_) => {}
        }
    }

    fn note_sender(&mut self, wire: Wire, sender: Member, header: &Header) {
        self.bind_link(wire, sender);
        let node = &mut self.nodes[sender];
        node.heard_at = self.situation.now;
        node.offset = header.offset;
        if header.current_epoch > self.current_epoch {
            self.current_epoch = header.current_epoch;
            self.news.is_unsaved = true;
        }
        self.note_paused_master(sender, header);
    }

    fn receive_heartbeat(
        &mut self,
        wire: Wire,
        known: Option<Member>,
        header: &Header,
        beat: Beat,
        gossip: &Gossip,
    ) {
        let link = &self.links.open[&wire];
        let dialled = link.member.filter(|_| !link.is_inbound);
        let (own_ip, peer_ip) = link.ips;
        let address = Address {
            ip: header.address.ip.known().unwrap_or(peer_ip),
            ..header.address
        };
        if beat != Beat::Pong {
            // A node learns its own address from where others reach it.
            let ip = self.me().address.ip;
            if (beat == Beat::Meet || ip.known().is_none())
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
            if beat == Beat::Meet && known.is_none() {
                self.begin_handshake(address, Flags::empty());
            }
            self.beat_on(wire, known, Beat::Pong);
        }
        let sender = match dialled {
            Some(dialled) => self.identify(dialled, known, header, address),
            None => known,
        };
        let Some(sender) = sender.filter(|&sender| sender != ME) else {
            return;
        };
        if dialled.is_none() {
            self.move_node(sender, address);
        } else if beat == Beat::Pong {
            self.note_answer(sender);
        }
        // Two links join a pair of nodes, so a packet can be overtaken. One from before the sender's epoch was.
        if header.current_epoch >= self.nodes[sender].epoch {
            self.note_names(sender, header, gossip);
            self.note_role(sender, header);
            self.weigh_claims(wire, sender, header);
        }
        self.hear_rumours(sender, &gossip.rumours);
        self.hear_of_forgotten(&gossip.forgotten);
    }

    /// Who is at the other end of a link that was dialled for `dialled`, if that is who was expected.
    fn identify(
        &mut self,
        dialled: Member,
        known: Option<Member>,
        header: &Header,
        address: Address,
    ) -> Option<Member> {
        let node = &mut self.nodes[dialled];
        match known {
            Some(member) if member == dialled => return known,
            Some(member) if node.is(Flags::HANDSHAKE) => {
                self.remove_node(dialled);
                self.move_node(member, address);
            }
            None if node.is(Flags::HANDSHAKE) && self.nodes.find(header.sender).is_none() => {
                let node = &mut self.nodes[dialled];
                node.flags = header.flags & Flags::ROLE;
                node.address = Address {
                    ip: node.address.ip,
                    ..address
                };
                self.nodes.rename(dialled, header.sender);
                self.welcome(dialled);
                return Some(dialled);
            }
            _ => {
                let node = &mut self.nodes[dialled];
                self.log.notice(format_args!(
                    "Node {node} has lost its address: {} answers there",
                    header.sender
                ));
                node.flags = node.flags | Flags::NO_ADDRESS;
                node.address = Address::UNKNOWN;
                self.close_links_of(dialled, true, false);
                self.changed();
            }
        }
        None
    }

    pub(super) fn move_node(&mut self, member: Member, address: Address) {
        let node = &mut self.nodes[member];
        if member == ME || node.address == address || address.ip.known().is_none() {
            return;
        }
        node.flags = node.flags - Flags::NO_ADDRESS;
        node.address = address;
        self.log.notice(format_args!(
            "Address updated for node {node}, now {}:{}",
            address.ip.as_str(),
            address.port
        ));
        self.close_links_of(member, true, false);
        self.changed();
    }

    fn note_names(&mut self, sender: Member, header: &Header, gossip: &Gossip) {
        let node = &mut self.nodes[sender];
        node.flags.set(
            Flags::NO_FAILOVER,
            header.flags.contains(Flags::NO_FAILOVER),
        );
        // Redis leaves the extensions out until it knows that they are understood. With them comes the shard.
        let Some(shard) = gossip
            .shard
            .or((!gossip.hostname.is_empty()).then_some(node.shard))
        else {
            return;
        };
        if node.hostname != gossip.hostname || node.nickname != gossip.nickname {
            node.hostname = gossip.hostname.into();
            node.nickname = gossip.nickname.into();
            self.news.is_unsaved = true;
        }
        // A replica is in its master's shard, whatever it says.
        if header.master.is_none() && node.shard != shard {
            self.make_master(sender);
            self.set_shard(sender, shard);
        }
    }

    fn note_role(&mut self, sender: Member, header: &Header) {
        let Some(master) = header.master else {
            if !header.flags.contains(Flags::REPLICA) {
                self.make_master(sender);
            }
            return;
        };
        let master = self.nodes.find(master).filter(|&master| master != sender);
        if self.nodes[sender].is(Flags::MASTER) {
            // Its successor's own claim may come later, and the slots should not be without an owner till then.
            if let Some(successor) =
                master.filter(|&master| self.nodes[master].shard == self.nodes[sender].shard)
            {
                self.accept_update(self.nodes[successor].id, header.epoch, &header.slots);
            }
            self.slots.hand_over(sender, None);
        } else if self.nodes[sender].master == master && self.nodes[sender].is(Flags::REPLICA) {
            return self.skip_middleman();
        }
        self.make_replica(sender, master);
        self.skip_middleman();
    }
}
