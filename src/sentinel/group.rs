//! A master with its replicas, and the other Sentinels that watch them.

use std::fmt::Display;
use std::ops::{Index, IndexMut};
use std::{iter, mem};

use super::address::Address;
use super::common::{Common, Level};
use super::election::Vote;
use super::failover::Failover;
use super::link::{Ask, Link};
use super::node::Node;
use super::options::Policy;
use super::report::Role;
use super::{Epoch, Millis};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Who {
    Master,
    Replica(usize),
    Peer(usize),
}

pub(super) struct Group {
    pub name: String,
    pub policy: Policy,
    pub master: Node,
    /// It only grows while a failover lasts, so that can hold an index.
    pub replicas: Vec<Node>,
    pub peers: Vec<Node>,
    /// The epoch of the failover that made the master what it is.
    pub config_epoch: Epoch,
    /// Since when a quorum has held the master to be down.
    pub agreed_down_since: Option<Millis>,
    pub vote: Vote,
    pub may_stand_at: Millis,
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
            agreed_down_since: None,
            vote: Vote::default(),
            may_stand_at: now,
            failover: None,
        }
    }

    pub fn everyone(&self) -> impl Iterator<Item = Who> + use<> {
        let replicas = (0..self.replicas.len()).map(Who::Replica);
        iter::once(Who::Master)
            .chain(replicas)
            .chain((0..self.peers.len()).map(Who::Peer))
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

    /// Where clients should write. That changes at a promotion, before its failover has ended.
    pub fn current_master(&self) -> &Address {
        &self[self
            .failover
            .as_ref()
            .and_then(Failover::promoted)
            .map_or(Who::Master, Who::Replica)]
        .address
    }

    /// The servers other than the one at `master`, which are all to be its replicas.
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

    /// Says whether it is new.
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

    /// Forgets all that was seen of the servers. The vote stays, or it could be given again.
    pub fn start_over(&mut self, master: Address, common: &mut Common) {
        self.master = Node::new(master, Role::Master, common.now);
        self.replicas = Vec::new();
        self.agreed_down_since = None;
        self.failover = None;
        self.may_stand_at = common.now;
        for peer in &mut self.peers {
            peer.opinion = Default::default();
            peer.commands.disregard(Ask::Opinion);
        }
        common.is_unsaved = true;
        common.hurry();
    }

    pub fn switch_master(&mut self, master: Address, common: &mut Common) {
        let text = format!(
            "{} {} {}",
            self.name,
            common.spell(&self.master.address),
            common.spell(&master)
        );
        self.announce(common, Level::Warning, "+switch-master", text);
        let replicas = self.servers_besides(&master);
        self.start_over(master, common);
        for address in replicas {
            if self.add_replica(address, common.now) {
                self.tell(
                    common,
                    Level::Notice,
                    "+slave",
                    Who::Replica(self.replicas.len() - 1),
                );
            }
        }
    }

    pub fn name_of(&self, who: Who, common: &Common) -> String {
        let node = &self[who];
        match (who, common.host_of(&node.address)) {
            (Who::Master, _) => self.name.clone(),
            (Who::Peer(_), _) => node.id.clone(),
            (_, host) if host.contains(':') => format!("[{host}]:{}", node.address.port),
            (_, host) => format!("{host}:{}", node.address.port),
        }
    }

    /// As events name a node.
    pub fn describe(&self, who: Who, common: &Common) -> String {
        let master = format!("{} {}", self.name, common.spell(&self.master.address));
        let name = self.name_of(who, common);
        let place = common.spell(&self[who].address);
        match who {
            Who::Master => format!("master {master}"),
            Who::Replica(_) => format!("slave {name} {place} @ {master}"),
            Who::Peer(_) => format!("sentinel {name} {place} @ {master}"),
        }
    }

    pub fn tell(&self, common: &mut Common, level: Level, channel: &'static str, who: Who) {
        self.announce(common, level, channel, self.describe(who, common));
    }

    /// An event about the master, with more to say.
    pub fn warn(&self, common: &mut Common, channel: &'static str, detail: impl Display) {
        let text = format!("{} {detail}", self.describe(Who::Master, common));
        self.announce(common, Level::Warning, channel, text);
    }

    pub fn announce(&self, common: &mut Common, level: Level, channel: &'static str, text: String) {
        if let Some(script) = self
            .policy
            .notification_script
            .as_ref()
            .filter(|_| level == Level::Warning)
        {
            common
                .scripts
                .schedule(script, vec![channel.into(), text.clone()]);
        }
        common.tell(level, channel, text);
    }

    /// `part` is ours in the failover: `leader` or `observer`.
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

    /// Sends a request, under the name that the group's servers have for its command.
    pub fn send(&mut self, who: Who, ask: Ask, words: &[&[u8]]) {
        let mut link = mem::take(&mut self[who].commands);
        self.send_on(&mut link, who, ask, words);
        self[who].commands = link;
    }

    pub fn send_on(&self, link: &mut Link, who: Who, ask: Ask, words: &[&[u8]]) {
        let name = if let Who::Peer(_) = who {
            words[0]
        } else {
            self.policy.name_for(words[0])
        };
        link.send(ask, &[&[name], &words[1..]].concat());
    }
}

impl Index<Who> for Group {
    type Output = Node;

    fn index(&self, who: Who) -> &Node {
        match who {
            Who::Master => &self.master,
            Who::Replica(index) => &self.replicas[index],
            Who::Peer(index) => &self.peers[index],
        }
    }
}

impl IndexMut<Who> for Group {
    fn index_mut(&mut self, who: Who) -> &mut Node {
        match who {
            Who::Master => &mut self.master,
            Who::Replica(index) => &mut self.replicas[index],
            Who::Peer(index) => &mut self.peers[index],
        }
    }
}
