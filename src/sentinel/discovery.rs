//! Discovery. A master's INFO reveals its replicas, and hello messages reveal other Sentinels and
//! newer configurations. Servers whose role disagrees with the configuration are corrected here
//! too.

use std::mem;

use super::address::Address;
use super::common::{Common, Level};
use super::group::{Group, InstanceId};
use super::hello::Hello;
use super::node::Node;
use super::probing::excerpt;
use super::report::{Report, Role};
use super::{Epoch, Sentinel};

const MAX_REPLICAS: usize = 1024;
const MAX_PEERS: usize = 256;

impl Group {
    /// Handles an INFO reply. `text` is the reply as it came, which SENTINEL INFO-CACHE shows.
    pub fn handle_info(
        &mut self,
        instance: InstanceId,
        report: Report,
        text: Vec<u8>,
        common: &mut Common,
    ) {
        if let Some(id) = &report.run_id {
            self.note_run(instance, id, common);
        }
        if instance == InstanceId::Master {
            for (host, port) in &report.replicas {
                self.discover_replica(host, *port, common);
            }
        }
        let node = &mut self[instance];
        let role = report.role;
        let old = mem::replace(&mut node.report, report);
        node.info = Some((common.now, text));
        if old.master != node.report.master {
            node.config_changed_at = common.now;
        }
        if old.role != role {
            node.role_since = common.now;
            node.config_changed_at = common.now;
            let is_as_expected = (instance == InstanceId::Master) == (role == Role::Master);
            let text = format!(
                "{} new reported role is {}",
                self.describe(instance, common),
                role.name()
            );
            let channel = if is_as_expected {
                "+role-change"
            } else {
                "-role-change"
            };
            common.emit(Level::Verbose, channel, text);
        }
        if self.failover.is_some() {
            common.tick_soon();
        } else if instance != InstanceId::Master && !common.tilt.is_on() {
            self.correct_role(instance, common);
        }
    }

    /// Records a server's run id. A changed id means that the server has restarted.
    fn note_run(&mut self, instance: InstanceId, id: &str, common: &mut Common) {
        let old = mem::replace(&mut self[instance].id, id.into());
        if !old.is_empty() && old != id {
            self.emit(common, Level::Notice, "+reboot", instance);
            if instance == InstanceId::Master && self.policy.reboot_down_after != 0 {
                self.master.pings.rebooted_at = Some(common.now);
            }
        }
    }

    fn discover_replica(&mut self, host: &str, port: u16, common: &mut Common) {
        if self.replicas.len() >= MAX_REPLICAS {
            common.complain(format!(
                "No more than {MAX_REPLICAS} replicas of {} are watched.",
                self.name
            ));
        } else if let Some(address) = common.locate(host, port)
            && self.add_replica(address, common.now)
        {
            self.emit(
                common,
                Level::Notice,
                "+slave",
                InstanceId::Replica(self.replicas.len() - 1),
            );
            common.is_unsaved = true;
            common.tick_soon();
        }
    }

    /// Whether the last INFO from `instance` names `master` as its master.
    pub fn follows(&self, instance: InstanceId, master: &Address, common: &Common) -> bool {
        let own = self[instance].report.master.as_ref();
        own.is_some_and(|(host, port)| common.names.cached_address(host, *port).is_same(master))
    }

    /// Sends SLAVEOF to a replica that follows the wrong master or claims to be a master itself.
    ///
    /// The server may be right, and our configuration out of date. So this acts only while our
    /// master looks healthy, and only after waiting long enough for a newer configuration to have
    /// reached us.
    fn correct_role(&mut self, instance: InstanceId, common: &mut Common) {
        let (channel, wait) = match &self[instance].report {
            Report {
                role: Role::Master, ..
            } => ("+convert-to-slave", 4 * common.periods.publish),
            _ if self.follows(instance, &self.master.address, common) => return,
            Report { master, .. } => {
                // The replica may know our master by a name that we have not resolved yet.
                if common.settings.resolve_hostnames
                    && let Some((host, port)) = master
                    && common.locate(host, *port).is_none()
                {
                    return;
                }
                ("+fix-slave-config", self.policy.failover_timeout)
            }
        };
        let master = &self.master;
        let node = &self[instance];
        let is_master_sound = master.report.role == Role::Master
            && !master.is_down()
            && !common.is_due(master.reported_at(), 2 * common.periods.info);
        let is_settled = common.since(node.config_changed_at) > wait
            && common.is_due(node.pings.was_down_at, wait);
        if is_master_sound
            && is_settled
            && self.send_slaveof(instance, Some(&self.master.address.clone()), common)
        {
            self.emit(common, Level::Notice, channel, instance);
        }
    }

    /// Finds or adds the Sentinel that sent a hello message. A peer that has the same id or the
    /// same address, but not both, is replaced, because one Sentinel listed twice would have its
    /// vote counted twice. Returns `None` if there are too many peers.
    fn register_peer(
        &mut self,
        id: &str,
        address: &Address,
        common: &mut Common,
    ) -> Option<InstanceId> {
        let is_known = |peer: &Node| peer.id == id && peer.address.is_same(address);
        if let Some(index) = self.peers.iter().position(is_known) {
            return Some(InstanceId::Peer(index));
        }
        let has_moved = self.peers.iter().any(|peer| peer.id == id);
        self.peers.retain(|peer| peer.id != id);
        if has_moved {
            let master = self.describe(InstanceId::Master, common);
            let host = common.host_of(address);
            let text = format!("{master} ip {host} port {} for {id}", address.port);
            common.emit(Level::Notice, "+sentinel-address-switch", text);
        }
        if let Some(index) = self
            .peers
            .iter()
            .position(|peer| peer.address.is_same(address))
        {
            self.emit(
                common,
                Level::Notice,
                "+sentinel-invalid-addr",
                InstanceId::Peer(index),
            );
            self.peers.remove(index);
        }
        if self.peers.len() >= MAX_PEERS {
            common.complain(format!(
                "No more than {MAX_PEERS} other Sentinels of {} are kept.",
                self.name
            ));
            return None;
        }
        self.peers.push(Node::peer(address.clone(), id, common.now));
        let instance = InstanceId::Peer(self.peers.len() - 1);
        if !has_moved {
            self.emit(common, Level::Notice, "+sentinel", instance);
        }
        common.is_unsaved = true;
        Some(instance)
    }

    /// Adopts another Sentinel's configuration, whose epoch is higher than ours.
    fn adopt(&mut self, master: Address, epoch: Epoch, sender: InstanceId, common: &mut Common) {
        let is_news_to_clients = !master.is_same(self.current_master());
        let has_promoted = self
            .failover
            .as_ref()
            .is_some_and(|failover| failover.promoted().is_some());
        self.config_epoch = epoch;
        common.is_unsaved = true;
        if has_promoted || !master.is_same(&self.master.address) {
            self.emit(common, Level::Warning, "+config-update-from", sender);
            if is_news_to_clients {
                self.reconfigure_clients("observer", &master, common);
            }
            self.switch_master(master, common);
        } else if self
            .failover
            .as_ref()
            .is_some_and(|failover| failover.epoch <= epoch)
        {
            // Our failover's epoch is no higher, so its result could never win.
            self.abort_failover("-failover-abort-not-elected", common);
        }
    }
}

impl Sentinel {
    pub fn hear_hello(&mut self, message: &[u8]) {
        let common = &mut self.common;
        let Some(hello) = Hello::parse(message) else {
            return common.complain(format!(
                "Ignoring a malformed hello message: {}",
                excerpt(message)
            ));
        };
        if hello.id == common.id {
            return;
        }
        let Some(group) = self.groups.get_mut(hello.group) else {
            return;
        };
        let Some(address) = common.locate(hello.sender.0, hello.sender.1) else {
            return;
        };
        let Some(sender) = group.register_peer(hello.id, &address, common) else {
            return;
        };
        group[sender].last_hello_at = common.now;
        common.reach_epoch(hello.epoch.max(hello.config_epoch));
        if hello.config_epoch > group.config_epoch
            && let Some(master) = common.locate(hello.master.0, hello.master.1)
        {
            group.adopt(master, hello.config_epoch, sender, common);
        }
    }
}
