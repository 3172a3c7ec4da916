//! Roles and slot ownership: which nodes are masters, whom each replica follows, and whose claim to
//! a slot wins.
//!
//! Every heartbeat from a master claims its slots under its config epoch, and the claim with the
//! higher epoch wins. A replica that wins an election takes an epoch above all others, so its claim
//! displaces the old master's on every node, the old master included.

use super::Cluster;
use super::node::{Flags, Id, ME, Node, NodeIndex};
use super::packet::{Body, Header};
use crate::keyspace::{Millis, SlotSet};
use crate::wire::Wire;

/// How long a master must be without replicas before one migrates to it. A master that has just
/// been promoted also has none for a moment.
const REPLICA_MIGRATION_DELAY: Millis = 5000;

impl Cluster {
    /// Saturates at `i64::MAX`, the highest epoch that packets and `nodes.conf` may hold.
    pub(super) fn next_epoch(&self) -> u64 {
        (self.current_epoch + 1).min(i64::MAX as u64)
    }

    pub(super) fn make_master(&mut self, member: NodeIndex) {
        let node = &mut self.nodes[member];
        if node.is(Flags::MASTER) {
            return;
        }
        node.flags = (node.flags - Flags::REPLICA) | Flags::MASTER;
        let had_master = node.master.take().is_some();
        node.flags.set(Flags::MIGRATE_TO, had_master);
        self.changed();
    }

    pub(super) fn make_replica(&mut self, member: NodeIndex, master: Option<NodeIndex>) {
        let node = &mut self.nodes[member];
        node.flags = (node.flags - Flags::MASTER - Flags::MIGRATE_TO) | Flags::REPLICA;
        let former = std::mem::replace(&mut node.master, master);
        // A master whose last replica was moved away, rather than lost, should not attract another.
        if let Some(former) = former
            && self.nodes.replicas_of(former).next().is_none()
        {
            self.nodes[former].flags -= Flags::MIGRATE_TO;
        }
        if let Some(master) = master {
            self.nodes[master].flags |= Flags::MIGRATE_TO;
            self.nodes[member].shard = self.nodes[master].shard;
        }
        self.changed();
    }

    pub(super) fn set_shard(&mut self, master: NodeIndex, shard: Id) {
        let replicas: Vec<_> = self
            .nodes
            .replicas_of(master)
            .map(|(replica, _)| replica)
            .collect();
        for replica in replicas {
            self.nodes[replica].shard = shard;
        }
        self.nodes[master].shard = shard;
        self.changed();
    }

    /// Makes this node a replica of `master`. It must own no slots.
    pub(super) fn follow(&mut self, master: NodeIndex) {
        self.make_replica(ME, Some(master));
        self.slots.migrations.clear();
        self.election = None;
        self.manual_failover = None;
        self.health.is_serving = false;
        self.changed_myself();
    }

    /// Promotes this replica to master, gives it its former master's slots, and tells every node.
    pub(super) fn take_over(&mut self) {
        let former = self.shard_master();
        self.make_master(ME);
        self.slots.hand_over(former, Some(ME));
        self.election = None;
        self.manual_failover = None;
        self.changed();
        self.update_state();
        self.announce();
    }

    /// If this node's master has become a replica, follows that replica's master instead. A cluster
    /// has no chained replication.
    pub(super) fn leave_replica_chain(&mut self) {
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

    /// Applies the slots that a heartbeat claims, and sends an UPDATE back if the claim is out of
    /// date.
    pub(super) fn process_slot_claims(&mut self, wire: Wire, sender: NodeIndex, header: &Header) {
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
            self.enqueue(wire, update.kind(), self.encode(&update));
        }
        // Two masters with one config epoch could never settle a dispute over a slot, so the one
        // with the lower id takes a new epoch.
        let me = self.me();
        if is_master && me.is(Flags::MASTER) && me.epoch == header.epoch && me.id < header.sender {
            self.take_new_epoch();
            self.log.verbose(format_args!(
                "WARNING: configEpoch collision with node {}. configEpoch set to {}",
                self.nodes[sender], self.current_epoch
            ));
        }
    }

    /// Finds a node that owns one of the slots in `header` under a higher config epoch.
    pub(super) fn newer_owner(&self, header: &Header) -> Option<NodeIndex> {
        let shard = self.nodes.find(header.master.unwrap_or(header.sender));
        if shard.is_some_and(|shard_master| {
            self.nodes[shard_master].epoch <= header.epoch
                && *self.slots.of(shard_master) == header.slots
        }) {
            return None;
        }
        let mut last_checked = None;
        for slot in header.slots.iter() {
            let Some(owner) = self.slots.owner(slot) else {
                continue;
            };
            if self.slots.disowned.contains(slot) || last_checked == Some(owner) {
                continue;
            }
            if self.nodes[owner].epoch > header.epoch {
                return Some(owner);
            }
            last_checked = Some(owner);
        }
        None
    }

    /// Handles an UPDATE packet, unless we already know `owner` at that epoch or a later one.
    pub(super) fn accept_update(&mut self, owner: Id, epoch: u64, slots: &SlotSet) {
        if let Some(owner) = self.nodes.find(owner)
            && owner != ME
            && self.nodes[owner].epoch < epoch
        {
            self.make_master(owner);
            self.accept_claim(owner, epoch, slots);
        }
    }

    /// Gives `claimant` each claimed slot that is unassigned, disowned or held under a lower epoch.
    /// If that empties this node's shard, this node may become the claimant's replica. A master
    /// that stays one must delete the keys of the slots that it lost.
    fn accept_claim(&mut self, claimant: NodeIndex, epoch: u64, claimed: &SlotSet) {
        if self.nodes[claimant].epoch != epoch {
            self.nodes[claimant].epoch = epoch;
            self.current_epoch = self.current_epoch.max(epoch);
            self.changed();
        }
        if claimed == self.slots.of(claimant) && self.slots.disowned == SlotSet::EMPTY {
            return;
        }
        let shard_master = self.shard_master();
        let had_slots = self.slots.count_of(claimant) > 0;
        let mut granted = 0;
        let mut taken_from_shard = Vec::new();
        for slot in claimed.iter() {
            let owner = self.slots.owner(slot);
            let yields = |owner: NodeIndex| {
                self.nodes[owner].epoch < epoch || self.slots.disowned.contains(slot)
            };
            if owner == Some(claimant) {
                self.slots.disowned.set(slot, false);
            } else if owner.is_none_or(yields) && !self.slots.is_importing(slot) {
                // A slot that we are importing is left for CLUSTER SETSLOT to assign.
                if owner == Some(shard_master) {
                    taken_from_shard.push(slot);
                }
                self.slots.assign(slot, Some(claimant));
                self.changed();
            } else {
                continue;
            }
            granted += 1;
        }
        if granted < self.slots.count_of(claimant) {
            let recorded = self.slots.of(claimant).clone();
            for slot in recorded.iter().filter(|&slot| !claimed.contains(slot)) {
                self.slots.disowned.set(slot, true);
            }
        }
        if !had_slots && granted > 0 && self.nodes.iter().any(|(_, node)| node.master.is_some()) {
            self.nodes[claimant].flags |= Flags::MIGRATE_TO;
        }
        if taken_from_shard.is_empty() {
            return;
        }
        let is_now_replica = self.follow_if_emptied(claimant);
        let has_left_shard = self.nodes[claimant].shard != self.me().shard;
        if !is_now_replica && (shard_master == ME || has_left_shard) {
            // The marks are saved along with the new owner, so they hold even if the keys are still
            // being loaded, or come back from a file at the next start.
            for &slot in &taken_from_shard {
                self.slots.disposable.set(slot, true);
            }
            self.pending.lost_slots.extend(taken_from_shard);
        }
    }

    /// If this node's shard has lost its last slot, makes this node a replica of `taker`, the
    /// master that took it. Outside a failover, that needs `cluster-allow-replica-migration`.
    /// Returns whether this node now follows `taker`.
    pub(super) fn follow_if_emptied(&mut self, taker: NodeIndex) -> bool {
        let is_failover = self.nodes[taker].shard == self.me().shard;
        let follows = self.slots.count_of(self.shard_master()) == 0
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

    /// Takes the slots that an atomic migration has brought here, and tells every node.
    pub(super) fn take_imported_slots(&mut self, slots: &SlotSet) {
        for slot in slots.iter() {
            self.slots.assign(slot, Some(ME));
        }
        self.take_new_epoch();
        self.update_state();
        self.announce();
    }

    fn take_new_epoch(&mut self) {
        self.current_epoch = self.next_epoch();
        self.nodes[ME].epoch = self.current_epoch;
        self.changed_myself();
    }

    /// Takes a new config epoch without an election, unless this node's is already the current
    /// epoch and not 0. Returns whether the epoch changed.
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

    /// Replica migration: moves this replica to a master that has lost all its replicas.
    ///
    /// The candidates are the working replicas of the masters that have the most. Only the one with
    /// the lowest id moves, so the nodes agree on a single mover without a vote.
    pub(super) fn migrate_to_orphaned_master(&mut self) {
        if !self.settings.cluster_allow_replica_migration {
            return;
        }
        let Some(master) = self.me().master else {
            return;
        };
        let healthy = || {
            self.nodes
                .iter()
                .filter(|(_, node)| !node.is(Flags::FAILING))
        };
        let mut counts = vec![0; self.nodes.iter().last().map_or(0, |(member, _)| member + 1)];
        for master in healthy().filter_map(|(_, node)| node.master) {
            counts[master] += 1;
        }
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
            .peers(|node| node.is(Flags::MIGRATE_TO) || node.orphaned_at.is_some())
        {
            let is_bare = counts[member] == 0 && self.is_voter(member);
            let node = &mut self.nodes[member];
            let is_orphan = is_bare && node.is(Flags::MIGRATE_TO) && !node.is(Flags::FAIL);
            node.orphaned_at = is_orphan.then(|| node.orphaned_at.unwrap_or(now));
            if due.is_none()
                && node
                    .orphaned_at
                    .is_some_and(|at| now - at > REPLICA_MIGRATION_DELAY)
            {
                due = Some(member);
            }
        }
        if is_my_move && let Some(orphan) = due {
            self.log.notice(format_args!(
                "Migrating to orphaned master {}",
                self.nodes[orphan]
            ));
            self.follow(orphan);
        }
    }
}
