//! A few whole servers on the simulated network.

use std::time::Duration;

use reddle::internals::{Network, SimulatedDisk, SimulatedServer, address_of};

use crate::support::contents::{assert_same, contents};
use crate::support::{Link, Value};

pub const TICK: Duration = Duration::from_millis(10);

pub struct Member {
    pub server: SimulatedServer,
    pub disk: SimulatedDisk,
    pub flags: Vec<String>,
}

pub struct Group {
    pub network: Network,
    pub members: Vec<Member>,
    ticks: u64,
}

impl Group {
    /// One server for each line of flags. All start as masters.
    pub fn new(seed: u64, flags: &[String]) -> Self {
        let mut group = Self {
            network: Network::new(seed),
            members: Vec::new(),
            ticks: 0,
        };
        for (node, flags) in flags.iter().enumerate() {
            let flags = format!(
                "--protected-mode no --enable-debug-command yes --repl-diskless-sync-delay 0 {flags}"
            );
            let member = group.start(
                node,
                SimulatedDisk::default(),
                flags.split_whitespace().map(Into::into).collect(),
            );
            group.members.push(member);
        }
        group
    }

    /// A master, and a replica that is in sync.
    pub fn pair(flags: &str) -> Self {
        let mut group = Self::new(0, &[flags.into(), flags.into()]);
        group.follow(1, 0);
        group.settle(0);
        group
    }

    pub fn start(&mut self, node: usize, disk: SimulatedDisk, flags: Vec<String>) -> Member {
        let words: Vec<_> = flags.iter().map(String::as_str).collect();
        Member {
            server: SimulatedServer::start(&mut self.network, node, &disk, &words)
                .expect("its files load"),
            disk,
            flags,
        }
    }

    pub fn at(&mut self, node: usize) -> Console<'_> {
        Console { group: self, node }
    }

    pub fn follow(&mut self, node: usize, master: usize) {
        self.insist(node, &format!("REPLICAOF {} 6379", address_of(master)));
    }

    /// A server that is loading refuses for a while.
    pub fn insist(&mut self, node: usize, request: &str) {
        let is_done = |_| {
            let is_done = !self.at(node).ask(request).is_error();
            self.run(TICK * u32::from(!is_done));
            is_done
        };
        assert!((0..2000).any(is_done), "{request} was never taken");
    }

    pub fn run(&mut self, time: Duration) {
        for _ in 0..time.div_duration_f64(TICK).ceil() as u64 {
            self.network.advance(TICK);
            self.ticks += 1;
            self.members.iter_mut().for_each(|member| {
                member
                    .server
                    .turn(&mut self.network, self.ticks.is_multiple_of(10))
            });
        }
    }

    /// Runs until every server has all of `master`'s stream.
    pub fn settle(&mut self, master: usize) {
        for _ in 0..600 {
            self.run(5 * TICK);
            let nodes = 0..self.members.len();
            let place = |node| {
                let report = self.at(node).ask("INFO replication").text();
                let lines = report
                    .lines()
                    .filter(|line| line.starts_with("master_repl") && !line.contains("id2"));
                (node == master || report.contains("master_link_status:up"))
                    .then(|| lines.collect::<String>())
            };
            let places: Vec<_> = nodes.map(place).collect();
            if places.iter().all(|place| *place == places[master]) {
                return;
            }
        }
        let reports: Vec<_> = (0..self.members.len())
            .map(|node| self.at(node).ask("INFO replication").text())
            .collect();
        panic!(
            "the replicas never caught up with server {master}:\n{}",
            reports.join("\n")
        );
    }

    pub fn assert_equal(&mut self, master: usize, context: &str) {
        let wanted = contents(&mut self.at(master));
        for node in 0..self.members.len() {
            assert_same(
                &wanted,
                &contents(&mut self.at(node)),
                &format!("{context}, server {node}"),
            );
        }
    }
}

/// One server's own client.
pub struct Console<'a> {
    group: &'a mut Group,
    node: usize,
}

impl Link for Console<'_> {
    /// Time passes only if a request waits.
    fn exchange(&mut self, mut requests: &[u8], count: usize) -> Vec<Value> {
        let mut replies = Vec::new();
        for _ in 0..10_000 {
            replies.extend(
                self.group.members[self.node]
                    .server
                    .ask(&mut self.group.network, std::mem::take(&mut requests)),
            );
            let mut unread = &replies[..];
            if let Ok(values) = (0..count).map(|_| Value::read(&mut unread)).collect() {
                return values;
            }
            self.group.run(TICK);
        }
        panic!("no reply came");
    }

    fn wait(&mut self, time: Duration) {
        self.group.run(time);
    }
}
