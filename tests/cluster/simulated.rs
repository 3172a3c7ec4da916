//! A cluster of whole servers on the simulated network.

use std::ops::{Deref, DerefMut};
use std::time::Duration;

use reddle::internals::address_of;

use crate::replication::group::{Group, TICK};
use crate::support::Link;
use crate::support::cluster::{KEYS, has_settled, own_line, share_of};

pub const NODE_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Cluster(Group);

impl Cluster {
    /// Three masters, and then a replica of each node that `replicas` names.
    pub fn new(seed: u64, replicas: &[usize], flags: &str) -> Self {
        let flags = format!(
            "--cluster-enabled yes --cluster-node-timeout {} {flags}",
            NODE_TIMEOUT.as_millis()
        );
        let mut cluster = Self(Group::new(seed, &vec![flags; 3 + replicas.len()]));
        cluster.run(TICK);
        for node in 0..cluster.members.len() {
            if node < 3 {
                assert_eq!(
                    cluster
                        .at(node)
                        .ask(&format!("CLUSTER ADDSLOTSRANGE {}", share_of(node))),
                    "OK"
                );
            }
            assert_eq!(
                cluster
                    .at(node)
                    .ask(&format!("CLUSTER MEET {} 6379", address_of(0))),
                "OK"
            );
        }
        cluster.agree();
        for (replica, &master) in (3..).zip(replicas) {
            let request = format!("CLUSTER REPLICATE {}", cluster.id(master));
            cluster.insist(replica, &request);
        }
        cluster.agree();
        cluster
    }

    pub fn id(&mut self, node: usize) -> String {
        self.at(node).ask("CLUSTER MYID").text()
    }

    pub fn is_master(&mut self, node: usize) -> bool {
        own_line(&mut self.at(node)).master.is_none()
    }

    /// The node's own master, by number.
    pub fn master_of(&mut self, node: usize) -> Option<usize> {
        let master = own_line(&mut self.at(node)).master?;
        (0..self.members.len()).find(|&other| self.id(other) == master)
    }

    /// Writes to one of the three first shares of the slots.
    pub fn write(&mut self, node: usize, share: usize) -> String {
        self.at(node)
            .ask(&format!("INCR {}", KEYS[share]))
            .to_string()
    }

    #[track_caller]
    pub fn until(&mut self, what: &str, mut holds: impl FnMut(&mut Self) -> bool) {
        for _ in 0..300 {
            if holds(self) {
                return;
            }
            self.run(10 * TICK);
        }
        let views: Vec<_> = (0..self.members.len())
            .map(|node| self.at(node).ask("CLUSTER NODES").text())
            .collect();
        panic!("gave up waiting until {what}:\n{}", views.join("\n"));
    }

    #[track_caller]
    pub fn agree(&mut self) {
        self.until("all agree", |cluster| {
            has_settled(cluster.members.len(), |node, line| {
                cluster.at(node).ask(line)
            })
        });
    }

    /// Its power fails, and it starts again with what it had synced.
    pub fn restart(&mut self, node: usize, seed: u64, tells_its_peers: bool) {
        self.network.crash(node, tells_its_peers);
        let disk = self.members[node].disk.after_power_cut(seed);
        let flags = self.members[node].flags.clone();
        self.members[node] = self.start(node, disk, flags);
    }
}

impl Deref for Cluster {
    type Target = Group;

    fn deref(&self) -> &Group {
        &self.0
    }
}

impl DerefMut for Cluster {
    fn deref_mut(&mut self) -> &mut Group {
        &mut self.0
    }
}
