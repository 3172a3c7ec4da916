//! Who is a master, whose replica the others are, and whose claim to a slot stands.

use super::Cluster;
use super::node::{Flags, Id, ME, Member, Node};
use super::packet::{Body, Header};
use super::slots::SlotSet;
use crate::keyspace::Millis;
use crate::wire::Wire;

/// How long a master is without replicas before one moves to it. A failover looks the same for a moment.
const ADOPTION_DELAY: Millis = 5000;

impl Cluster {
    /// It stops at the highest that packets and the file can hold.
    pub(super) fn next_epoch(&self) -> u64 {
        (self.current_epoch + 1).min(i64::MAX as u64)
    }

    pub(super) fn make_master(&mut self, member: Member) {
        let node = &mut self.nodes[member];
        if node.is(Flags::MASTER) {
            return;
        }
        node.flags = (node.flags - Flags::REPLICA) | Flags::MASTER;
        node.flags
            .set(Flags::WANTS_REPLICA, node.master.take().is_some());
        self.changed();
    }

    pub(super) fn make_replica(&mut self, member: Member, master: Option<Member>) {
        let node = &mut self.nodes[member];
        node.flags = (node.flags - Flags::MASTER - Flags::WANTS_REPLICA) | Flags::REPLICA;
        let former = std::mem::replace(&mut node.master, master);
        // A master whose last replica left of its own accord is meant to have none.
        if let Some(former) =
            former.filter(|&former| self.nodes.replicas_of(former).next().is_none())
        {
            self.nodes[former].flags -= Flags::WANTS_REPLICA;
        }
        if let Some(master) = master {
            self.nodes[master].flags |= Flags::WANTS_REPLICA;
            self.nodes[member].shard = self.nodes[master].shard;
        }
        self.changed();
    }

    pub(super) fn set_shard(&mut self, master: Member, shard: Id) {
        let replicas: Vec<_> = self
            .nodes
            .replicas_of(master)
            .map(|(replica, _)| replica)
            .collect();
        replicas
            .into_iter()
            .chain([master])
            .for_each(|member| self.nodes[member].shard = shard);
        self.changed();
    }

    /// Makes this node, which has no slots, a replica.
    pub(super) fn follow(&mut self, master: Member) {
        self.make_replica(ME, Some(master));
        self.slots.moves.clear();
        self.election = None;
        self.handover = None;
        self.health.is_serving = false;
        self.changed_myself();
    }

    /// Makes this node a master, with the slots of the one that it followed.
    pub(super) fn take_over(&mut self) {
        let former = self.head();
        self.make_master(ME);
        self.slots.hand_over(former, Some(ME));
        self.election = None;
        self.handover = None;
        self.changed();
        self.judge_health();
        self.announce();
    }

    /// A replica of a replica follows that one's master instead.
    pub(super) fn skip_middleman(&mut self) {
        let above = self
            .me()
            .master
            .and_then(|master| self.nodes[master].master);
        if let Some(above) = above.filter(|&above| self.nodes[above].is(Flags::MASTER)) {
            self.log.notice(format_args!(
                "I'm a sub-replica! Reconfiguring myself as a replica of {}",
                self.nodes[above]
            ));
            self.follow(above);
        }
    }

    /// Takes what is new in a heartbeat's slots, and corrects its sender on what is old.
    pub(super) fn weigh_claims(&mut self, wire: Wire, sender: Member, header: &Header) {
        let is_master =
            self.nodes[sender].is(Flags::MASTER) && header.flags.contains(Flags::MASTER);
        if is_master && header.epoch >= self.nodes[sender].epoch {
            self.accept_claim(sender, header.epoch, &header.slots);
        }
        if let Some(owner) = self.newer_owner(header).filter(|&owner| owner != sender) {
            let slots = self
                .slots
                .of(owner)
                .iter()
                .filter(|&slot| !self.slots.disowned.contains(slot))
                .collect();
            let update = Body::Update {
                owner: self.nodes[owner].id,
                epoch: self.nodes[owner].epoch,
                slots: Box::new(slots),
            };
            self.post(wire, update.kind(), self.encode(&update));
        }
        // Masters must differ in epoch. Of two that do not, the one with the lower id moves on.
        let me = self.me();
        if is_master && me.is(Flags::MASTER) && me.epoch == header.epoch && me.id < header.sender {
            self.take_new_epoch();
            self.log.verbose(format_args!(
                "WARNING: configEpoch collision with node {}. configEpoch set to {}",
                self.nodes[sender], self.current_epoch
            ));
        }
    }

    /// A node that has one of the header's slots under a later epoch.
    pub(super) fn newer_owner(&self, header: &Header) -> Option<Member> {
        let shard = self.nodes.find(header.master.unwrap_or(header.sender));
        if shard.is_some_and(|head| {
            self.nodes[head].epoch <= header.epoch && *self.slots.of(head) == header.slots
        }) {
            return None;
        }
        let claimed = header
            .slots
            .iter()
            .filter(|&slot| !self.slots.disowned.contains(slot));
        let mut last = None;
        let mut owners = claimed
            .filter_map(|slot| self.slots.owner(slot))
            .filter(|&owner| last.replace(owner) != Some(owner));
        owners.find(|&owner| self.nodes[owner].epoch > header.epoch)
    }

    pub(super) fn accept_update(&mut self, owner: Id, epoch: u64, slots: &SlotSet) {
        if let Some(owner) = self
            .nodes
            .find(owner)
            .filter(|&owner| owner != ME && self.nodes[owner].epoch < epoch)
        {
            self.make_master(owner);
            self.accept_claim(owner, epoch, slots);
        }
    }

    fn accept_claim(&mut self, claimant: Member, epoch: u64, claimed: &SlotSet) {
        if std::mem::replace(&mut self.nodes[claimant].epoch, epoch) != epoch {
            self.current_epoch = self.current_epoch.max(epoch);
            self.changed();
        }
        if claimed == self.slots.of(claimant) && self.slots.disowned == SlotSet::EMPTY {
            return;
        }
        let head = self.head();
        let had_slots = self.slots.count_of(claimant) > 0;
        let mut granted = 0;
        let mut taken_from_head = Vec::new();
        for slot in claimed.iter() {
            let owner = self.slots.owner(slot);
            let yields = |owner: Member| {
                self.nodes[owner].epoch < epoch || self.slots.disowned.contains(slot)
            };
            if owner == Some(claimant) {
                self.slots.disowned.set(slot, false);
            // A slot that is being imported is the operator's to assign.
            } else if owner.is_none_or(yields) && !self.slots.is_importing(slot) {
                taken_from_head.extend((owner == Some(head)).then_some(slot));
                self.slots.assign(slot, Some(claimant));
                self.changed();
            } else {
                continue;
            }
            granted += 1;
        }
        if granted < self.slots.count_of(claimant) {
            let dropped = self.slots.of(claimant).clone();
            dropped
                .iter()
                .filter(|&slot| !claimed.contains(slot))
                .for_each(|slot| self.slots.disowned.set(slot, true));
        }
        if !had_slots && granted > 0 && self.nodes.iter().any(|(_, node)| node.master.is_some()) {
            self.nodes[claimant].flags |= Flags::WANTS_REPLICA;
        }
        if !taken_from_head.is_empty() && !self.follow_if_emptied(claimant) && head == ME {
            self.news.lost_slots.extend(taken_from_head);
        }
    }

    /// A shard that has lost its last slot joins the master that took it. Says whether this node did.
    pub(super) fn follow_if_emptied(&mut self, taker: Member) -> bool {
        let is_failover = self.nodes[taker].shard == self.me().shard;
        let follows = self.slots.count_of(self.head()) == 0
            && (is_failover || self.settings.cluster_allow_replica_migration);
        if follows {
            self.log.notice(format_args!(
                "Configuration change detected. Reconfiguring myself as a replica of {}",
                self.nodes[taker]
            ));
            self.follow(taker);
        }
        follows
    }

    fn take_new_epoch(&mut self) {
        self.current_epoch = self.next_epoch();
        self.nodes[ME].epoch = self.current_epoch;
        self.changed_myself();
    }

    /// Takes the highest epoch without a vote, unless this node alone has it. Says whether it did.
    pub fn bump_epoch(&mut self) -> bool {
        let epoch = self.me().epoch;
        let is_behind = epoch == 0 || epoch < self.current_epoch;
        if is_behind {
            self.take_new_epoch();
            self.log.notice(format_args!(
                "New configEpoch set to {}",
                self.current_epoch
            ));
        }
        is_behind
    }

    /// Replica migration: of the spare replicas of the best-served masters, the lowest id moves to a master with none.
    pub(super) fn adopt_an_orphan(&mut self) {
        let Some(master) = self
            .me()
            .master
            .filter(|_| self.settings.cluster_allow_replica_migration)
        else {
            return;
        };
        let healthy = || {
            self.nodes
                .iter()
                .filter(|(_, node)| !node.is(Flags::FAILING))
        };
        let mut counts = vec![0; self.nodes.iter().last().map_or(0, |(member, _)| member + 1)];
        healthy()
            .filter_map(|(_, node)| node.master)
            .for_each(|master| counts[master] += 1);
        let most = counts.iter().copied().max().unwrap_or(0);
        let is_spare = |node: &Node| node.master.is_some_and(|master| counts[master] == most);
        let first_spare = healthy()
            .filter(|(_, node)| is_spare(node))
            .min_by_key(|(_, node)| node.id)
            .map(|(member, _)| member);
        let is_my_move = self.is_up()
            && counts[master] > self.settings.cluster_migration_barrier.max(1)
            && first_spare == Some(ME);

        let now = self.now();
        let mut due = None;
        for member in self
            .nodes
            .peers(|node| node.is(Flags::WANTS_REPLICA) || node.orphaned_at.is_some())
        {
            let is_bare = counts[member] == 0 && self.is_voter(member);
            let node = &mut self.nodes[member];
            let is_orphan = is_bare && node.is(Flags::WANTS_REPLICA) && !node.is(Flags::FAILED);
            node.orphaned_at = is_orphan.then(|| node.orphaned_at.unwrap_or(now));
            due = due.or(node
                .orphaned_at
                .filter(|at| now - at > ADOPTION_DELAY)
                .map(|_| member));
        }
        if let Some(orphan) = due.filter(|_| is_my_move) {
            self.log.notice(format_args!(
                "Migrating to orphaned master {}",
                self.nodes[orphan]
            ));
            self.follow(orphan);
        }
    }
}
