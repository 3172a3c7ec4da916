//! A monitored group: a master, its replicas, and the other Sentinels that monitor them.

use std::fmt::Display;
use std::ops::{Index, IndexMut};
use std::{iter, mem};

use super::address::Address;
use super::common::{Common, Level};
use super::election::Vote;
use super::failover::Failover;
use super::link::{Link, RequestKind};
use super::node::Node;
use super::options::Policy;
use super::report::Role;
use super::{Epoch, Millis};

/// Identifies one instance of a [`Group`], which can be indexed by it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum InstanceId {
    Master,
    Replica(usize),
    Peer(usize),
}

pub(super) struct Group {
    pub name: String,
    pub policy: Policy,
    pub master: Node,
    /// Replicas are never removed during a failover, so a failover can refer to them by index.
    pub replicas: Vec<Node>,
    /// The other Sentinels.
    pub peers: Vec<Node>,
    /// The epoch of the failover that promoted the current master. Between Sentinels, the
    /// configuration with the higher epoch wins.
    pub config_epoch: Epoch,
    /// Since when the master has been objectively down (ODOWN).
    pub odown_since: Option<Millis>,
    pub vote: Vote,
    /// The earliest time at which this Sentinel may start a failover of its own.
    pub next_failover_at: Millis,
    pub failover: Option<Failover>,
}

impl Group {
    pub fn new(name: &str, address: Address, policy: Policy, now: Millis) -> Self {
        Self {
            name: name.into(),
            policy,
            master: Node::new(address, Role::Master, now),
            replicas: Vec::new(),
            peers: Vec::new(),
            config_epoch: 0,
            odown_since: None,
            vote: Vote::default(),
            next_failover_at: now,
            failover: None,
        }
    }

    pub fn instance_ids(&self) -> impl Iterator<Item = InstanceId> + use<> {
        let replicas = (0..self.replicas.len()).map(InstanceId::Replica);
        iter::once(InstanceId::Master)
            .chain(replicas)
            .chain((0..self.peers.len()).map(InstanceId::Peer))
    }

    pub fn nodes(&mut self) -> impl Iterator<Item = &mut Node> {
        iter::once(&mut self.master)
            .chain(&mut self.replicas)
            .chain(&mut self.peers)
    }

    pub fn links(&mut self) -> impl Iterator<Item = &mut Link> {
        self.nodes()
            .flat_map(|node| [&mut node.commands, &mut node.hellos])
    }

    /// The address that clients are given. It changes as soon as a replica is promoted, while
    /// `self.master` changes only when the failover ends.
    pub fn current_master(&self) -> &Address {
        match self.failover.as_ref().and_then(Failover::promoted) {
            Some(index) => &self.replicas[index].address,
            None => &self.master.address,
        }
    }

    /// The addresses of the group's master and replicas, except for `master`.
    pub fn servers_besides(&self, master: &Address) -> Vec<Address> {
        let all = self
            .replicas
            .iter()
            .chain([&self.master])
            .map(|node| &node.address);
        all.filter(|address| !address.is_same(master))
            .cloned()
            .collect()
    }

    /// Adds a replica, unless a server with that address is known. Returns whether it was added.
    pub fn add_replica(&mut self, address: Address, now: Millis) -> bool {
        let is_new = !self
            .replicas
            .iter()
            .chain([&self.master])
            .any(|node| node.address.is_same(&address));
        if is_new {
            self.replicas.push(Node::new(address, Role::Replica, now));
        }
        is_new
    }

    /// Monitors `master` afresh, forgetting the replicas and any failover. Our vote is kept, so
    /// that we cannot vote again in the same epoch.
    pub fn reset(&mut self, master: Address, common: &mut Common) {
        self.master = Node::new(master, Role::Master, common.now);
        self.replicas = Vec::new();
        self.odown_since = None;
        self.failover = None;
        self.next_failover_at = common.now;
        for peer in &mut self.peers {
            peer.opinion = Default::default();
            peer.commands.disregard(RequestKind::Opinion);
        }
        common.is_unsaved = true;
        common.tick_soon();
    }

    /// Makes `master` the group's master, and every other server, the old master included, its
    /// replica.
    pub fn switch_master(&mut self, master: Address, common: &mut Common) {
        let text = format!(
            "{} {} {}",
            self.name,
            common.format_address(&self.master.address),
            common.format_address(&master)
        );
        self.announce(common, Level::Warning, "+switch-master", text);
        let replicas = self.servers_besides(&master);
        self.reset(master, common);
        for address in replicas {
            if self.add_replica(address, common.now) {
                self.emit(
                    common,
                    Level::Notice,
                    "+slave",
                    InstanceId::Replica(self.replicas.len() - 1),
                );
            }
        }
    }

    pub fn name_of(&self, instance: InstanceId, common: &Common) -> String {
        let node = &self[instance];
        match (instance, common.host_of(&node.address)) {
            (InstanceId::Master, _) => self.name.clone(),
            (InstanceId::Peer(_), _) => node.id.clone(),
            (_, host) if host.contains(':') => format!("[{host}]:{}", node.address.port),
            (_, host) => format!("{host}:{}", node.address.port),
        }
    }

    /// Names an instance as events do: its type, name and address, then those of its master.
    pub fn describe(&self, instance: InstanceId, common: &Common) -> String {
        let master = format!(
            "{} {}",
            self.name,
            common.format_address(&self.master.address)
        );
        let name = self.name_of(instance, common);
        let place = common.format_address(&self[instance].address);
        match instance {
            InstanceId::Master => format!("master {master}"),
            InstanceId::Replica(_) => format!("slave {name} {place} @ {master}"),
            InstanceId::Peer(_) => format!("sentinel {name} {place} @ {master}"),
        }
    }

    /// Emits an event about one instance.
    pub fn emit(
        &self,
        common: &mut Common,
        level: Level,
        channel: &'static str,
        instance: InstanceId,
    ) {
        self.announce(common, level, channel, self.describe(instance, common));
    }

    /// Emits a warning event about the master, with `detail` appended.
    pub fn warn(&self, common: &mut Common, channel: &'static str, detail: impl Display) {
        let text = format!("{} {detail}", self.describe(InstanceId::Master, common));
        self.announce(common, Level::Warning, channel, text);
    }

    /// Emits an event, and for a warning, also schedules the notification script.
    pub fn announce(&self, common: &mut Common, level: Level, channel: &'static str, text: String) {
        if level == Level::Warning
            && let Some(script) = &self.policy.notification_script
        {
            common
                .scripts
                .schedule(script, vec![channel.into(), text.clone()]);
        }
        common.emit(level, channel, text);
    }

    /// Schedules the client reconfiguration script. `part` is this Sentinel's role in the failover:
    /// `leader` or `observer`.
    pub fn reconfigure_clients(&self, part: &str, to: &Address, common: &mut Common) {
        let Some(script) = &self.policy.client_reconfig_script else {
            return;
        };
        let mut arguments = vec![self.name.clone(), part.into(), "start".into()];
        for address in [&self.master.address, to] {
            arguments.extend([common.host_of(address), address.port.to_string()]);
        }
        common.scripts.schedule(script, arguments);
    }

    /// Sends a command, applying the group's `rename-command` options unless it goes to a Sentinel.
    pub fn send(&mut self, instance: InstanceId, request: RequestKind, words: &[&[u8]]) {
        let mut link = mem::take(&mut self[instance].commands);
        self.send_on(&mut link, instance, request, words);
        self[instance].commands = link;
    }

    pub fn send_on(
        &self,
        link: &mut Link,
        instance: InstanceId,
        request: RequestKind,
        words: &[&[u8]],
    ) {
        let name = if let InstanceId::Peer(_) = instance {
            words[0]
        } else {
            self.policy.name_for(words[0])
        };
        link.send(request, &[&[name], &words[1..]].concat());
    }
}

impl Index<InstanceId> for Group {
    type Output = Node;

    fn index(&self, instance: InstanceId) -> &Node {
        match instance {
            InstanceId::Master => &self.master,
            InstanceId::Replica(index) => &self.replicas[index],
            InstanceId::Peer(index) => &self.peers[index],
        }
    }
}

impl IndexMut<InstanceId> for Group {
    fn index_mut(&mut self, instance: InstanceId) -> &mut Node {
        match instance {
            InstanceId::Master => &mut self.master,
            InstanceId::Replica(index) => &mut self.replicas[index],
            InstanceId::Peer(index) => &mut self.peers[index],
        }
    }
}
