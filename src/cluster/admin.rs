//! What operators ask of a node. A refusal is in Redis's words, which tools match on.

use std::net::IpAddr;

use super::Cluster;
use super::gossip::BAN_TIME;
use super::health::Health;
use super::node::{Address, Flags, Id, ME, Member};
use super::slots::{Move, SlotSet};

pub type Refusable<T = ()> = Result<T, String>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Failover {
    /// The master holds its writes until the replica has them all.
    Plain,
    /// Without the master.
    Force,
    /// Without a vote either.
    Takeover,
}

/// CLUSTER SETSLOT, with the node as the client named it.
#[derive(Clone, Copy)]
pub enum SlotChange<'a> {
    Migrating(&'a [u8]),
    Importing(&'a [u8]),
    Stable,
    Node(&'a [u8]),
}

fn require(condition: bool, refusal: impl Into<String>) -> Refusable {
    if condition {
        Ok(())
    } else {
        Err(refusal.into())
    }
}

impl Cluster {
    fn named_or(&self, name: &[u8], refusal: &str) -> Refusable<Member> {
        let member = Id::parse(name).and_then(|id| self.nodes.find(id));
        member.ok_or_else(|| format!("{refusal} {}", String::from_utf8_lossy(name)))
    }

    pub fn named(&self, name: &[u8]) -> Refusable<Member> {
        self.named_or(name, "Unknown node")
    }

    fn changed_by_command(&mut self) {
        self.changed_myself();
        self.judge_health();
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

    pub fn forget(&mut self, name: &[u8]) -> Refusable {
        if Id::parse(name)
            .is_some_and(|id| self.forgotten.contains_key(&id) && self.nodes.find(id).is_none())
        {
            return Ok(());
        }
        let member = self.named(name)?;
        require(member != ME, "I tried hard but I can't forget myself...")?;
        require(member != self.head(), "Can't forget my master!")?;
        self.forgotten
            .insert(self.nodes[member].id, self.now() + BAN_TIME);
        self.remove_node(member);
        self.changed_by_command();
        Ok(())
    }

    /// Takes all the slots, or gives them all up. The caller has checked that it may.
    pub fn set_slots(&mut self, slots: &SlotSet, are_taken: bool) {
        for slot in slots.iter() {
            if self.slots.is_importing(slot) {
                self.slots.moves.remove(&slot);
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
            require(is_master, "Target node is not a master").map(|()| member)
        };
        match change {
            SlotChange::Migrating(name) => {
                require(is_mine, format!("I'm not the owner of hash slot {slot}"))?;
                let target = master(name, "I don't know about node")?;
                self.slots.moves.insert(slot, Move::To(target));
            }
            SlotChange::Importing(name) => {
                require(
                    !is_mine,
                    format!("I'm already the owner of hash slot {slot}"),
                )?;
                let source = master(name, "I don't know about node")?;
                self.slots.moves.insert(slot, Move::From(source));
            }
            SlotChange::Stable => _ = self.slots.moves.remove(&slot),
            SlotChange::Node(name) => {
                let owner = master(name, "Unknown node")?;
                require(
                    !is_mine || owner == ME || !has_keys,
                    format!(
                        "Can't assign hashslot {slot} to a different node while I still hold keys for this hash slot."
                    ),
                )?;
                self.give_slot(slot, owner, has_keys);
            }
        }
        self.changed();
        self.judge_health();
        Ok(())
    }

    fn give_slot(&mut self, slot: u16, owner: Member, has_keys: bool) {
        let was_mine = self.slots.owner(slot) == Some(ME);
        self.slots.assign(slot, Some(owner));
        match self.slots.move_of(slot) {
            Some(Move::To(_)) if !has_keys => _ = self.slots.moves.remove(&slot),
            // The others take the new owner's word only under a higher epoch.
            Some(Move::From(_)) if owner == ME => {
                self.slots.moves.remove(&slot);
                self.bump_epoch();
                self.announce();
            }
            _ => {}
        }
        if was_mine && owner != ME {
            self.follow_if_emptied(owner);
        }
    }

    /// Keys that were loaded must be reachable: a free slot is taken, and another's is marked for `--cluster fix`.
    pub fn account_for_keys_in(&mut self, slot: u16) {
        if self.me().is(Flags::REPLICA) || self.slots.is_importing(slot) {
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
                self.slots.moves.insert(slot, Move::From(owner));
            }
        }
        self.changed();
    }

    pub fn set_epoch(&mut self, epoch: u64) -> Refusable {
        require(
            self.nodes.len() == 1,
            "The user can assign a config epoch only when the node does not know any other node.",
        )?;
        require(
            self.me().epoch == 0,
            "Node config epoch is already non-zero",
        )?;
        (self.nodes[ME].epoch, self.current_epoch) = (epoch, self.current_epoch.max(epoch));
        self.log.notice(format_args!(
            "configEpoch set to {epoch} via CLUSTER SET-CONFIG-EPOCH"
        ));
        self.changed();
        Ok(())
    }

    pub fn replicate(&mut self, name: &[u8], has_keys: bool) -> Refusable {
        let master = self.named(name)?;
        require(master != ME, "Can't replicate myself")?;
        require(
            !self.nodes[master].is(Flags::REPLICA | Flags::HANDSHAKE),
            "I can only replicate a master, not a replica.",
        )?;
        require(
            self.me().is(Flags::REPLICA) || self.slots.count_of(ME) == 0 && !has_keys,
            "To set a master the node must be empty and without assigned slots.",
        )?;
        self.slots.hand_over(ME, None);
        self.follow(master);
        self.judge_health();
        // The first packet under the new master must not show the old one's offset.
        self.situation.offset = 0;
        self.announce();
        Ok(())
    }

    pub fn fail_over(&mut self, kind: Failover) -> Refusable {
        require(
            self.me().is(Flags::REPLICA),
            "You should send CLUSTER FAILOVER to a replica",
        )?;
        let master = self
            .me()
            .master
            .ok_or("I'm a replica but my master is unknown to me")?;
        let is_reachable =
            !self.nodes[master].is(Flags::FAILED) && self.nodes[master].outbound.is_some();
        require(
            kind != Failover::Plain || is_reachable,
            "Master is down or failed, please use CLUSTER FAILOVER FORCE",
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
            self.ask_for_handover(master, kind == Failover::Force);
        }
        Ok(())
    }

    /// Leaves the cluster. A hard reset makes it a new node too.
    pub fn reset(&mut self, is_hard: bool) {
        self.make_master(ME);
        self.slots = Default::default();
        self.election = None;
        self.handover = None;
        self.health = Health::default();
        self.nodes
            .peers(|_| true)
            .into_iter()
            .for_each(|member| self.remove_node(member));
        self.forgotten.clear();
        self.nodes[ME].shard = Id::random(&mut self.rng);
        if is_hard {
            self.current_epoch = 0;
            self.voted_epoch = 0;
            self.nodes[ME].epoch = 0;
            self.nodes.rename(ME, Id::random(&mut self.rng));
            self.log
                .notice(format_args!("Node hard reset, now I'm {}", self.me().id));
        }
        self.changed_by_command();
    }
}
