//! Learning from INFO and from hello messages: new replicas, new Sentinels and newer configurations.

use std::mem;

use super::address::Address;
use super::common::{Common, Level};
use super::group::{Group, Who};
use super::hello::Hello;
use super::node::Node;
use super::probing::excerpt;
use super::report::{Report, Role};
use super::{Epoch, Sentinel};

const MAX_REPLICAS: usize = 1024;
const MAX_PEERS: usize = 256;

impl Group {
    pub fn hear_report(&mut self, who: Who, report: Report, text: Vec<u8>, common: &mut Common) {
        if let Some(id) = &report.run_id {
            self.note_run(who, id, common);
        }
        if who == Who::Master {
            report
                .replicas
                .iter()
                .for_each(|(host, port)| self.discover_replica(host, *port, common));
        }
        let node = &mut self[who];
        let role = report.role;
        let old = mem::replace(&mut node.report, report);
        node.info = Some((common.now, text));
        if old.master != node.report.master {
            node.unsettled_at = common.now;
        }
        if old.role != role {
            node.role_since = common.now;
            node.unsettled_at = common.now;
            let is_as_expected = (who == Who::Master) == (role == Role::Master);
            let text = format!(
                "{} new reported role is {}",
                self.describe(who, common),
                role.name()
            );
            common.tell(
                Level::Verbose,
                if is_as_expected {
                    "+role-change"
                } else {
                    "-role-change"
                },
                text,
            );
        }
        if self.failover.is_some() {
            common.hurry();
        } else if who != Who::Master && !common.tilt.is_on() {
            self.correct(who, common);
        }
    }

    fn note_run(&mut self, who: Who, id: &str, common: &mut Common) {
        let old = mem::replace(&mut self[who].id, id.into());
        if !old.is_empty() && old != id {
            self.tell(common, Level::Notice, "+reboot", who);
            if who == Who::Master && self.policy.reboot_down_after != 0 {
                self.master.pulse.rebooted_at = Some(common.now);
            }
        }
    }

    fn discover_replica(&mut self, host: &str, port: u16, common: &mut Common) {
        if self.replicas.len() >= MAX_REPLICAS {
            common.complain(format!(
                "No more than {MAX_REPLICAS} replicas of {} are watched.",
                self.name
            ));
        } else if common
            .locate(host, port)
            .is_some_and(|address| self.add_replica(address, common.now))
        {
            self.tell(
                common,
                Level::Notice,
                "+slave",
                Who::Replica(self.replicas.len() - 1),
            );
            common.is_unsaved = true;
            common.hurry();
        }
    }

    /// Whether a replica says that it copies the server at `master`.
    pub fn follows(&self, who: Who, master: &Address, common: &Common) -> bool {
        let own = self[who].report.master.as_ref();
        own.is_some_and(|(host, port)| common.names.guess(host, *port).is_same(master))
    }

    /// Points a stray replica, or a former master, at the master. It may be we who are behind, so
    /// this waits until a newer configuration would have reached us.
    fn correct(&mut self, who: Who, common: &mut Common) {
        let (channel, wait) = match &self[who].report {
            Report {
                role: Role::Master, ..
            } => ("+convert-to-slave", 4 * common.periods.publish),
            _ if self.follows(who, &self.master.address, common) => return,
            Report { master, .. } => {
                // It may know the master by a name that we have yet to look up.
                if let Some((host, port)) = master
                    .as_ref()
                    .filter(|_| common.settings.resolve_hostnames)
                    && common.locate(host, *port).is_none()
                {
                    return;
                }
                ("+fix-slave-config", self.policy.failover_timeout)
            }
        };
        let master = &self.master;
        let node = &self[who];
        let is_master_sound = master.report.role == Role::Master
            && !master.is_down()
            && !common.is_due(master.reported_at(), 2 * common.periods.info);
        let is_settled =
            common.since(node.unsettled_at) > wait && common.is_due(node.pulse.was_down_at, wait);
        if is_master_sound
            && is_settled
            && self.point(who, Some(&self.master.address.clone()), common)
        {
            self.tell(common, Level::Notice, channel, who);
        }
    }

    /// Gives the sender's place among the peers. One id is at one address, and one address has one id:
    /// else a Sentinel's vote would count twice.
    fn meet(&mut self, id: &str, address: &Address, common: &mut Common) -> Option<Who> {
        let is_known = |peer: &Node| peer.id == id && peer.address.is_same(address);
        if let Some(index) = self.peers.iter().position(is_known) {
            return Some(Who::Peer(index));
        }
        let has_moved = self.peers.extract_if(.., |peer| peer.id == id).count() > 0;
        if has_moved {
            let master = self.describe(Who::Master, common);
            let host = common.host_of(address);
            let text = format!("{master} ip {host} port {} for {id}", address.port);
            common.tell(Level::Notice, "+sentinel-address-switch", text);
        }
        if let Some(index) = self
            .peers
            .iter()
            .position(|peer| peer.address.is_same(address))
        {
            self.tell(
                common,
                Level::Notice,
                "+sentinel-invalid-addr",
                Who::Peer(index),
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
        let who = Who::Peer(self.peers.len() - 1);
        if !has_moved {
            self.tell(common, Level::Notice, "+sentinel", who);
        }
        common.is_unsaved = true;
        Some(who)
    }

    /// Takes on a configuration that is newer than ours.
    fn adopt(&mut self, master: Address, epoch: Epoch, sender: Who, common: &mut Common) {
        let is_news_to_clients = !master.is_same(self.current_master());
        let has_promoted = self
            .failover
            .as_ref()
            .is_some_and(|failover| failover.promoted().is_some());
        self.config_epoch = epoch;
        common.is_unsaved = true;
        if has_promoted || !master.is_same(&self.master.address) {
            self.tell(common, Level::Warning, "+config-update-from", sender);
            if is_news_to_clients {
                self.reconfigure_clients("observer", &master, common);
            }
            self.switch_master(master, common);
        } else if self
            .failover
            .as_ref()
            .is_some_and(|failover| failover.epoch <= epoch)
        {
            // Whatever it achieved would be overruled.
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
        let Some(group) = self
            .groups
            .get_mut(hello.group)
            .filter(|_| hello.id != common.id)
        else {
            return;
        };
        let Some(address) = common.locate(hello.sender.0, hello.sender.1) else {
            return;
        };
        let Some(sender) = group.meet(hello.id, &address, common) else {
            return;
        };
        group[sender].greeted_at = common.now;
        common.reach_epoch(hello.epoch.max(hello.config_epoch));
        if hello.config_epoch > group.config_epoch
            && let Some(master) = common.locate(hello.master.0, hello.master.1)
        {
            group.adopt(master, hello.config_epoch, sender, common);
        }
    }
}
