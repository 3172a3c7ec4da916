//! The CLUSTER subcommands that change a node's configuration.

use std::net::IpAddr;

use super::Cluster;
use super::health::Health;
use super::node::{Address, Flags, Id, ME, NodeIndex};
use super::slots::Migration;
use crate::keyspace::SlotSet;

/// Why a CLUSTER subcommand was refused. The texts are Redis's, because tools match on them.
#[derive(Debug, thiserror::Error)]
pub enum AdminError {
    #[error("Unknown node {0}")]
    UnknownNode(String),
    #[error("I don't know about node {0}")]
    UnknownMigrationPeer(String),
    #[error("I tried hard but I can't forget myself...")]
    ForgetMyself,
    #[error("Can't forget my master!")]
    ForgetMyMaster,
    #[error("Target node is not a master")]
    TargetNotMaster,
    #[error("I'm not the owner of hash slot {0}")]
    NotOwner(u16),
    #[error("I'm already the owner of hash slot {0}")]
    AlreadyOwner(u16),
    #[error(
        "Can't assign hashslot {0} to a different node while I still hold keys for this hash slot."
    )]
    SlotHasKeys(u16),
    #[error("The user can assign a config epoch only when the node does not know any other node.")]
    HasPeers,
    #[error("Node config epoch is already non-zero")]
    HasEpoch,
    #[error("Can't replicate myself")]
    ReplicateMyself,
    #[error("I can only replicate a master, not a replica.")]
    ReplicateReplica,
    #[error("To set a master the node must be empty and without assigned slots.")]
    NotEmpty,
    #[error("You should send CLUSTER FAILOVER to a replica")]
    NotReplica,
    #[error("I'm a replica but my master is unknown to me")]
    MasterUnknown,
    #[error("Master is down or failed, please use CLUSTER FAILOVER FORCE")]
    MasterDown,
    #[error("start slot number {0} is greater than end slot number {1}")]
    BackwardRange(u16, u16),
    #[error("Slot {0} is already busy")]
    SlotBusy(u16),
    #[error("Slot {0} is already unassigned")]
    SlotUnassigned(u16),
    #[error("Slot {0} specified multiple times")]
    SlotRepeated(u16),
    #[error("Only a master can be given slots")]
    SlotsForReplica,
    #[error("Invalid config epoch specified: {0}")]
    NegativeEpoch(i64),
}

type Refusable<T = ()> = Result<T, AdminError>;

/// The modes of CLUSTER FAILOVER.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Failover {
    /// The master pauses writes until the replica has caught up, and then the replica holds an
    /// election.
    Plain,
    /// The replica holds an election at once, without its master's help.
    Force,
    /// The replica takes a new epoch and the slots without an election.
    Takeover,
}

/// The forms of CLUSTER SETSLOT, each with the node id as the client wrote it.
#[derive(Clone, Copy)]
pub enum SlotChange<'a> {
    Migrating(&'a [u8]),
    Importing(&'a [u8]),
    Stable,
    Node(&'a [u8]),
}

fn require(condition: bool, refusal: AdminError) -> Refusable {
    if condition { Ok(()) } else { Err(refusal) }
}

impl Cluster {
    fn named_or(&self, name: &[u8], refusal: fn(String) -> AdminError) -> Refusable<NodeIndex> {
        let member = Id::parse(name).and_then(|id| self.nodes.find(id));
        member.ok_or_else(|| refusal(String::from_utf8_lossy(name).into()))
    }

    pub fn named(&self, name: &[u8]) -> Refusable<NodeIndex> {
        self.named_or(name, AdminError::UnknownNode)
    }

    fn changed_by_command(&mut self) {
        self.changed_myself();
        self.update_state();
    }

    pub fn meet(&mut self, ip: IpAddr, port: u16, bus_port: u16) {
        self.begin_handshake(
            Address {
                ip: ip.into(),
                port,
                other_port: 0,
                bus_port,
            },
            Flags::MEET,
        );
    }

    /// CLUSTER FORGET. Forgetting a node that is already banned succeeds, because gossip may have
    /// brought the news before the command.
    pub fn forget(&mut self, name: &[u8]) -> Refusable {
        if Id::parse(name)
            .is_some_and(|id| self.forgotten.contains_key(&id) && self.nodes.find(id).is_none())
        {
            return Ok(());
        }
        let member = self.named(name)?;
        require(member != ME, AdminError::ForgetMyself)?;
        require(member != self.shard_master(), AdminError::ForgetMyMaster)?;
        self.forgotten
            .insert(self.nodes[member].id, self.now() + self.ban_time());
        self.remove_node(member);
        self.changed_by_command();
        Ok(())
    }

    /// CLUSTER ADDSLOTS if `are_taken`, and DELSLOTS otherwise. The caller has checked each slot's
    /// owner.
    pub fn set_slots(&mut self, slots: &SlotSet, are_taken: bool) {
        for slot in slots.iter() {
            if self.slots.is_importing(slot) {
                self.slots.migrations.remove(&slot);
            }
            self.slots.assign(slot, are_taken.then_some(ME));
        }
        self.changed_by_command();
    }

    pub fn change_slot(&mut self, slot: u16, change: SlotChange, has_keys: bool) -> Refusable {
        let is_mine = self.slots.owner(slot) == Some(ME);
        let master = |name, refusal| {
            let member = self.named_or(name, refusal)?;
            // A node in its handshake has no role yet, and is not saved.
            let is_master =
                !self.nodes[member].is(Flags::REPLICA) && !self.nodes[member].is(Flags::HANDSHAKE);
            require(is_master, AdminError::TargetNotMaster).map(|()| member)
        };
        match change {
            SlotChange::Migrating(name) => {
                require(is_mine, AdminError::NotOwner(slot))?;
                let target = master(name, AdminError::UnknownMigrationPeer)?;
                self.slots.migrations.insert(slot, Migration::To(target));
            }
            SlotChange::Importing(name) => {
                require(!is_mine, AdminError::AlreadyOwner(slot))?;
                let source = master(name, AdminError::UnknownMigrationPeer)?;
                self.slots.migrations.insert(slot, Migration::From(source));
            }
            SlotChange::Stable => _ = self.slots.migrations.remove(&slot),
            SlotChange::Node(name) => {
                let owner = master(name, AdminError::UnknownNode)?;
                require(
                    !is_mine || owner == ME || !has_keys,
                    AdminError::SlotHasKeys(slot),
                )?;
                self.give_slot(slot, owner, has_keys);
            }
        }
        self.changed();
        self.update_state();
        Ok(())
    }

    fn give_slot(&mut self, slot: u16, owner: NodeIndex, has_keys: bool) {
        let was_mine = self.slots.owner(slot) == Some(ME);
        self.slots.assign(slot, Some(owner));
        match self.slots.migration_of(slot) {
            Some(Migration::To(_)) if !has_keys => _ = self.slots.migrations.remove(&slot),
            // The import is complete. Other nodes accept our claim only under a higher config
            // epoch.
            Some(Migration::From(_)) if owner == ME => {
                self.slots.migrations.remove(&slot);
                self.bump_epoch();
                self.announce();
            }
            _ => {}
        }
        if was_mine && owner != ME {
            self.follow_if_emptied(owner);
        }
    }

    /// Reconciles the slot map with keys that were loaded into `slot`. An unassigned slot is
    /// claimed. Another node's slot is marked as importing, which `redis-cli --cluster fix` knows
    /// how to repair.
    pub fn account_for_keys_in(&mut self, slot: u16) {
        if self.me().is(Flags::REPLICA)
            || self.slots.is_importing(slot)
            || self.slots.disposable.contains(slot)
        {
            return;
        }
        match self.slots.owner(slot) {
            Some(ME) => return,
            None => {
                self.log.notice(format_args!(
                    "I have keys for unassigned slot {slot}. Taking responsibility for it."
                ));
                self.slots.assign(slot, Some(ME));
            }
            Some(owner) => {
                self.log.notice(format_args!(
                    "I have keys for slot {slot}, but the slot is assigned to another node. Setting it to importing state."
                ));
                self.slots.migrations.insert(slot, Migration::From(owner));
            }
        }
        self.changed();
    }

    pub fn set_epoch(&mut self, epoch: u64) -> Refusable {
        require(self.nodes.len() == 1, AdminError::HasPeers)?;
        require(self.me().epoch == 0, AdminError::HasEpoch)?;
        self.nodes[ME].epoch = epoch;
        self.current_epoch = self.current_epoch.max(epoch);
        self.log.notice(format_args!(
            "configEpoch set to {epoch} via CLUSTER SET-CONFIG-EPOCH"
        ));
        self.changed();
        Ok(())
    }

    pub fn replicate(&mut self, name: &[u8], has_keys: bool) -> Refusable {
        let master = self.named(name)?;
        require(master != ME, AdminError::ReplicateMyself)?;
        require(
            !self.nodes[master].is(Flags::REPLICA | Flags::HANDSHAKE),
            AdminError::ReplicateReplica,
        )?;
        require(
            self.me().is(Flags::REPLICA) || self.slots.count_of(ME) == 0 && !has_keys,
            AdminError::NotEmpty,
        )?;
        self.slots.hand_over(ME, None);
        self.follow(master);
        self.update_state();
        // The first packet under the new master must not show the old one's offset.
        self.local.offset = 0;
        self.announce();
        Ok(())
    }

    /// CLUSTER REPLICATE NO ONE: this replica becomes a master without slots, in a shard of its own.
    pub fn leave_shard(&mut self) {
        self.make_master(ME);
        // Having had a master must not make this node attract replicas.
        self.nodes[ME].flags -= Flags::MIGRATE_TO;
        self.nodes[ME].shard = Id::random(&mut self.rng);
        self.election = None;
        self.manual_failover = None;
        self.changed_by_command();
    }

    pub fn fail_over(&mut self, kind: Failover) -> Refusable {
        require(self.me().is(Flags::REPLICA), AdminError::NotReplica)?;
        let master = self.me().master.ok_or(AdminError::MasterUnknown)?;
        let is_reachable =
            !self.nodes[master].is(Flags::FAIL) && self.nodes[master].outbound.is_some();
        require(
            kind != Failover::Plain || is_reachable,
            AdminError::MasterDown,
        )?;
        self.log.notice(match kind {
            Failover::Plain => "Manual failover user request accepted.",
            Failover::Force => "Forced failover user request accepted.",
            Failover::Takeover => "Taking over the master (user request).",
        });
        if kind == Failover::Takeover {
            self.bump_epoch();
            self.take_over();
        } else {
            self.request_manual_failover(master, kind == Failover::Force);
        }
        Ok(())
    }

    /// CLUSTER RESET: forgets all peers and slots. A hard reset also zeroes the epochs and takes a
    /// new id.
    pub fn reset(&mut self, is_hard: bool) {
        self.make_master(ME);
        self.slots = Default::default();
        self.election = None;
        self.manual_failover = None;
        self.health = Health::default();
        for member in self.nodes.peers(|_| true) {
            self.remove_node(member);
        }
        self.forgotten.clear();
        self.nodes[ME].shard = Id::random(&mut self.rng);
        if is_hard {
            self.current_epoch = 0;
            self.last_vote_epoch = 0;
            self.nodes[ME].epoch = 0;
            self.nodes.rename(ME, Id::random(&mut self.rng));
            self.log
                .notice(format_args!("Node hard reset, now I'm {}", self.me().id));
        }
        self.changed_by_command();
    }
}
