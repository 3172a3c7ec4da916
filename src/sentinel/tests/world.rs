//! Servers and Sentinels that can crash, stall and lose their disks. Safety is checked at every step.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use rand::RngExt;

use super::server::{Clients, PORT, Server};
use crate::config::{Config, Directive};
use crate::sentinel::{BadDirective, Epoch, Millis, Sentinel};
use crate::text::split_args;
use crate::wire::Wires;
use crate::wire::simulated::{Network, Node, Port, address_of};

pub const SERVERS: Range<Node> = 0..3;
const STEP: Millis = 100;

pub type File = Vec<Vec<Vec<u8>>>;

pub fn file_of(text: &str) -> File {
    text.lines()
        .map(|line| split_args(line.as_bytes()).unwrap())
        .collect()
}

pub fn restore(file: &File, seed: [u8; 32]) -> Result<Sentinel, BadDirective> {
    let line = |(words, number): (&Vec<_>, u32)| Directive {
        words: words.clone(),
        place: number.to_string(),
    };
    Sentinel::restore(
        &file.iter().zip(1..).map(line).collect::<Vec<_>>(),
        seed,
        &|_| true,
    )
}

pub struct Watcher {
    pub machine: Sentinel,
    /// The config file, which is all that survives a crash.
    file: File,
    pub is_disk_full: bool,
    pub clock_error: Millis,
    pub stalled_until: Millis,
    clients: Clients,
}

impl Watcher {
    fn start(file: File, seed: [u8; 32]) -> Self {
        let mut machine = restore(&file, seed).unwrap();
        machine
            .set_periods(&[
                b"info-period",
                b"2000",
                b"tilt-period",
                b"4000",
                b"publish-period",
                b"1000",
            ])
            .ok()
            .unwrap();
        let file = machine.directives();
        Self {
            machine,
            file,
            is_disk_full: false,
            clock_error: 0,
            stalled_until: 0,
            clients: Clients::default(),
        }
    }

    fn save(&mut self) {
        if self.machine.has_unsaved_state() && !self.is_disk_full {
            self.file = self.machine.directives();
            self.machine.note_saved();
        }
    }

    /// Answers other Sentinels' requests, and returns the votes that the answers revealed.
    fn serve(&mut self, port: &mut Port) -> Vec<(Epoch, String)> {
        let mut votes = Vec::new();
        for (wire, words) in self.clients.requests(port) {
            let mut reply = "+PONG\r\n".to_owned();
            match &words[..] {
                [name, _, hello] if name == "PUBLISH" => self.machine.hear_hello(hello.as_bytes()),
                [_, _, host, port, epoch, candidate] => {
                    let group = self
                        .machine
                        .group_at(host.as_bytes(), port.as_bytes())
                        .unwrap_or_default();
                    if candidate != "*" && !group.is_empty() {
                        self.machine.consider_candidate(
                            &group,
                            candidate.as_bytes(),
                            epoch.parse().unwrap(),
                        );
                        self.save();
                    }
                    let is_down = self.machine.holds_down(&group);
                    let (leader, epoch) = self.machine.vote_in(&group);
                    reply = format!(
                        "*3\r\n:{}\r\n${}\r\n{leader}\r\n:{epoch}\r\n",
                        u8::from(is_down),
                        leader.len()
                    );
                    if leader != "*" {
                        votes.push((epoch, leader.into()));
                    }
                }
                _ => {}
            }
            port.send(wire, reply.as_bytes());
        }
        votes
    }
}

pub struct World {
    pub network: Network,
    pub servers: Vec<Server>,
    pub watchers: BTreeMap<Node, Watcher>,
    pub is_running: Vec<bool>,
    pub now: Millis,
    /// Every event and complaint, prefixed with the time and its Sentinel's node number.
    pub log: Vec<String>,
    pub leaders: BTreeMap<Epoch, Node>,
    sides: Vec<usize>,
    votes: BTreeMap<(Node, Epoch), String>,
    config: Config,
}

impl World {
    /// Starts a world whose master is server 0, and runs it until the Sentinels have found the
    /// replicas and each other.
    pub fn new(seed: u64, sentinels: usize, quorum: usize) -> Self {
        let mut network = Network::new(seed);
        let count = SERVERS.end + sentinels;
        let file = file_of(&format!(
            "monitor m 10.0.0.0 {PORT} {quorum}\ndown-after-milliseconds m 1500\nfailover-timeout m 3000"
        ));
        let watchers = (SERVERS.end..count)
            .map(|node| (node, Watcher::start(file.clone(), network.rng.random())));
        let mut world = Self {
            watchers: watchers.collect(),
            servers: SERVERS
                .map(|node| Server::following((node != 0).then_some(0)))
                .collect(),
            is_running: vec![true; count],
            sides: vec![0; count],
            network,
            now: 0,
            log: Vec::new(),
            leaders: BTreeMap::new(),
            votes: BTreeMap::new(),
            config: Config::default(),
        };
        for node in 0..count {
            world.network.at(node).listen(PORT);
        }
        world.run_until("all have met", |world| {
            let mut groups = world
                .watchers
                .values()
                .map(|watcher| &watcher.machine.groups["m"]);
            groups.all(|group| {
                group.peers.len() + 1 == sentinels && group.replicas.len() + 1 == SERVERS.end
            })
        });
        world
    }

    pub fn move_to_side(&mut self, node: Node, side: usize) {
        self.sides[node] = side;
        self.network.move_to_side(node, side);
    }

    pub fn crash(&mut self, node: Node, tells_its_peers: bool) {
        self.is_running[node] = false;
        self.network.crash(node, tells_its_peers);
    }

    pub fn revive(&mut self, node: Node) {
        if std::mem::replace(&mut self.is_running[node], true) {
            return;
        }
        self.network.at(node).listen(PORT);
        match self.watchers.get_mut(&node) {
            Some(watcher) => {
                *watcher = Watcher::start(watcher.file.clone(), self.network.rng.random())
            }
            None => self.servers[node] = Server::following(self.servers[node].master),
        }
    }

    pub fn run(&mut self, time: Millis) {
        for _ in 0..time / STEP {
            self.step();
        }
    }

    #[track_caller]
    pub fn run_until(&mut self, what: &str, holds: impl Fn(&Self) -> bool) {
        let deadline = self.now + 300_000;
        while !holds(self) {
            assert!(
                self.now < deadline,
                "gave up waiting until {what}:\n{}",
                self.log.join("\n")
            );
            self.step();
        }
    }

    /// The master, if every Sentinel names it and every other running server follows it.
    pub fn agreed_master(&self) -> Option<Node> {
        let running = || SERVERS.filter(|&node| self.is_running[node]);
        let master = running().find(|&node| self.servers[node].master.is_none())?;
        let address = Some((address_of(master).to_string(), PORT));
        let is_named = self.watchers.values().all(|watcher| {
            watcher.machine.master_address(b"m") == address
                && watcher.machine.groups["m"].failover.is_none()
        });
        let is_followed =
            running().all(|node| node == master || self.servers[node].master == Some(master));
        (is_named && is_followed).then_some(master)
    }

    pub fn count(&self, text: &str) -> usize {
        self.log.iter().filter(|line| line.contains(text)).count()
    }

    fn step(&mut self) {
        self.now += STEP;
        self.network.advance(Duration::from_millis(STEP as u64));
        for node in 0..self.is_running.len() {
            match self.is_running[node] {
                true if SERVERS.contains(&node) => self.step_server(node),
                true => self.step_sentinel(node),
                false => {}
            }
        }
    }

    fn step_server(&mut self, node: Node) {
        self.servers[node].serve(node, &mut self.network.at(node));
        let reaches = |other: Node| self.is_running[other] && self.sides[other] == self.sides[node];
        let replicas = SERVERS
            .filter(|&other| reaches(other) && self.servers[other].master == Some(node))
            .collect();
        let is_link_up = self.servers[node].master.is_some_and(reaches);
        self.servers[node].replicas = replicas;
        self.servers[node].is_link_up = is_link_up;
    }

    fn step_sentinel(&mut self, node: Node) {
        let watcher = self.watchers.get_mut(&node).unwrap();
        let mut port = self.network.at(node);
        if watcher.stalled_until > self.now {
            return;
        }
        watcher
            .machine
            .turn(&mut port, &self.config, self.now + watcher.clock_error);
        // Read now, since a hello that is served next may end the failover.
        let failover_epoch = watcher.machine.groups["m"]
            .failover
            .as_ref()
            .map(|failover| failover.epoch);
        let mut votes = watcher.serve(&mut port);
        watcher.save();
        for note in watcher.machine.take_notes() {
            self.log.push(format!(
                "{} {node} {} {}",
                self.now,
                note.channel.unwrap_or(""),
                note.text
            ));
            if note.channel == Some("+elected-leader") {
                let epoch = failover_epoch.unwrap();
                assert_eq!(
                    self.leaders.insert(epoch, node),
                    None,
                    "two leaders in epoch {epoch}"
                );
                votes.push((epoch, watcher.machine.id().into()));
            }
        }
        for (epoch, leader) in votes {
            let first = self
                .votes
                .entry((node, epoch))
                .or_insert_with(|| leader.clone());
            assert_eq!(*first, leader, "{node} voted twice in epoch {epoch}");
        }
    }
}
