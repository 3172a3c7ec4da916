//! Sites on the simulated network. Node `n` is site `n + 1`.

use std::ops::{Deref, DerefMut};
use std::time::Duration;

use reddle::internals::{SimulatedDisk, address_of};

use crate::replication::group::{Group, TICK};
use crate::support::contents::{Contents, assert_same, contents};
use crate::support::{Link, Value};

pub const DURABLE: &str = "--dir / --appendonly yes --appendfsync always";
/// With no backlog to speak of, whatever a site has missed comes by a merge.
pub const NO_BACKLOG: &str = "--site-backlog-size 0";

pub struct Sites(pub Group);

impl Deref for Sites {
    type Target = Group;

    fn deref(&self) -> &Group {
        &self.0
    }
}

impl DerefMut for Sites {
    fn deref_mut(&mut self) -> &mut Group {
        &mut self.0
    }
}

pub fn addresses(nodes: impl IntoIterator<Item = usize>) -> String {
    let addresses = nodes
        .into_iter()
        .map(|node| format!("{}:6379 ", address_of(node)));
    addresses.collect()
}

impl Sites {
    /// Sites that have no peers yet.
    pub fn apart(seed: u64, count: usize, flags: &str) -> Self {
        let flags = (1..=count).map(|id| format!("--site-id {id} --site-timeout 2 {flags}"));
        Self(Group::new(seed, &flags.collect::<Vec<_>>()))
    }

    /// Sites that all know each other.
    pub fn new(count: usize, flags: &str) -> Self {
        let mut sites = Self::apart(0, count, flags);
        sites.link_all();
        sites.sync();
        sites
    }

    pub fn nodes(&self) -> std::ops::Range<usize> {
        0..self.members.len()
    }

    /// Runs commands that are separated by `;`, and returns the last reply. None may fail.
    #[track_caller]
    pub fn ask(&mut self, node: usize, requests: &str) -> Value {
        let mut reply = Value::Nil;
        for request in requests.split(';').filter(|it| !it.trim().is_empty()) {
            reply = self.at(node).ask(request);
            assert!(!reply.is_error(), "{request}: {reply}");
        }
        reply
    }

    pub fn set_peers(&mut self, node: usize, peers: impl IntoIterator<Item = usize>) {
        let request = format!("CONFIG SET site-peers '{}'", addresses(peers));
        self.ask(node, &request);
    }

    pub fn link_all(&mut self) {
        for node in self.nodes() {
            self.set_peers(node, self.nodes().filter(|&peer| peer != node));
        }
    }

    pub fn cut_all(&mut self) {
        for node in self.nodes() {
            self.set_peers(node, []);
        }
    }

    /// Runs until the other sites have all that this one has.
    #[track_caller]
    pub fn spread(&mut self, node: usize, to_count: usize) {
        // A site that has started empty may not yet know of them all.
        let has_spread = |_| {
            let count = self.ask(node, "SITE WAIT 1000").integer();
            self.run(25 * TICK * u32::from(count < to_count as i64));
            count == to_count as i64
        };
        assert!((0..40).any(has_spread), "{}", self.reports());
    }

    /// Runs until all sites have the same effects. A site that was behind calls for a second round.
    #[track_caller]
    pub fn sync(&mut self) {
        for node in self.nodes().chain(self.nodes()) {
            self.spread(node, self.members.len() - 1);
        }
    }

    /// Runs until no site has anything left to settle.
    #[track_caller]
    pub fn quiesce(&mut self) {
        for _ in 0..100 {
            self.run(25 * TICK);
            if self.nodes().all(|node| is_quiet(&mut self.at(node))) {
                return;
            }
        }
        panic!("the sites never settled:\n{}", self.reports());
    }

    /// Writes and waits for so long that, if nothing can settle, the node's new writes leave no tombstones.
    pub fn stall(&mut self, node: usize) {
        self.ask(node, "SET ballast v");
        self.run(50 * TICK);
        self.ask(node, "SETRANGE ballast 1100000 x; DEL ballast");
        self.run(Duration::from_secs(11));
    }

    pub fn reports(&mut self) -> String {
        let reports = self
            .nodes()
            .map(|node| self.at(node).ask("INFO sites").text());
        reports.collect()
    }

    pub fn info(&mut self, node: usize, field: &str) -> String {
        info(&mut self.at(node), field)
    }

    #[track_caller]
    pub fn assert_converged(&mut self, context: &str) {
        let wanted = held(&mut self.at(0));
        for node in self.nodes().skip(1) {
            let context = format!("{context}, nodes 0 and {node}");
            assert_same(&wanted, &held(&mut self.at(node)), &context);
        }
    }

    #[track_caller]
    pub fn assert_everywhere(&mut self, request: &str, wanted: &str) {
        for node in self.nodes() {
            assert_eq!(self.ask(node, request), wanted, "{request} at node {node}");
        }
    }

    /// What the node's disk would hold after a power cut now.
    pub fn backup(&self, node: usize) -> SimulatedDisk {
        self.members[node].disk.after_power_cut(0)
    }

    /// Kills a node, and starts it from `disk` with no peers.
    pub fn restart(&mut self, node: usize, disk: SimulatedDisk) {
        self.network.crash(node, true);
        let flags = self.members[node].flags.clone();
        self.members[node] = self.0.start(node, disk, flags);
    }

    pub fn advance_clock(&mut self, node: usize, by: Duration) {
        self.members[node].server.advance_clock(by);
    }
}

#[track_caller]
pub fn info(link: &mut impl Link, field: &str) -> String {
    let report = link.ask("INFO sites").text();
    let value = (report.lines()).find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
    value
        .unwrap_or_else(|| panic!("no {field} in {report}"))
        .into()
}

pub fn is_quiet(link: &mut impl Link) -> bool {
    info(link, "site_unsettled_keys") == "0" && info(link, "site_backlog_bytes") == "0"
}

/// A server's contents, without the counts that each site keeps for itself in XINFO.
pub fn held(link: &mut impl Link) -> Contents {
    let mut contents = contents(link);
    for (name, parts) in contents
        .iter_mut()
        .filter(|(_, parts)| parts[0] == "stream")
    {
        let (db, key) = name.split_once(' ').expect("a database and a key");
        parts.truncate(2);
        link.ask(&format!("SELECT {db}"));
        parts.push(link.ask(&format!("XRANGE {key} - +")));
        for group in link.ask(&format!("XINFO GROUPS {key}")).items() {
            // Its name, and its counts of consumers and of pending entries.
            parts.extend_from_slice(&group.items()[..6]);
            let pending = link.ask(&format!("XPENDING {key} {} - + 1000000", group.items()[1]));
            for delivery in pending.items() {
                parts.extend_from_slice(&delivery.items()[..2]);
            }
        }
    }
    link.ask("SELECT 0");
    contents
}
