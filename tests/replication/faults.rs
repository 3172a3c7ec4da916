//! Random cuts, delays, partitions, restarts and promotions.

use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::group::{Group, TICK};
use crate::support::Link;
use crate::support::seeds::each_seed;
use crate::support::workload::random_write;

const SERVERS: usize = 4;
/// A server that served part of a transaction or of a snapshot would show these two unequal.
const TRANSFER: &[u8] = b"MULTI\r\nSELECT 0\r\nINCR first\r\nSELECT 9\r\nINCR second\r\nEXEC\r\n";
const FIELD_DEADLINES: &[&str] = &[
    "HPEXPIRE h:{k} {n}0 FIELDS 1 {n}",
    "HSETEX h:{k} PX {n}00 FIELDS 1 {n} {v}",
];

struct Trial {
    group: Group,
    rng: StdRng,
    /// The master first, and each of the others after the one that it follows.
    order: Vec<usize>,
    /// A failover was called off after its target was told to take over, which it may still do.
    may_have_split: bool,
}

impl Trial {
    fn new(seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let choices: [&[&str]; 5] = [
            &["--repl-diskless-sync yes", "--repl-diskless-sync no"],
            &[
                "--repl-diskless-load disabled",
                "--repl-diskless-load on-empty-db",
                "--repl-diskless-load swapdb",
            ],
            &[
                "",
                "--save 1 1",
                "--appendonly yes --appendfsync always",
                "--appendonly yes --appendfsync no",
            ],
            &["--repl-backlog-size 1", "--repl-backlog-size 1mb"],
            &["--repl-timeout 2 --repl-ping-replica-period 1"],
        ];
        let flags = [(); SERVERS].map(|()| {
            choices
                .map(|options| *options.choose(&mut rng).unwrap())
                .join(" ")
        });
        let mut trial = Self {
            group: Group::new(seed, &flags),
            rng,
            order: (0..SERVERS).collect(),
            may_have_split: false,
        };
        trial.arrange();
        trial
    }

    fn arrange(&mut self) {
        self.group.insist(self.order[0], "REPLICAOF NO ONE");
        (1..SERVERS).for_each(|place| self.attach(place));
    }

    fn attach(&mut self, place: usize) {
        self.group.follow(
            self.order[place],
            self.order[self.rng.random_range(0..place)],
        );
    }

    fn write(&mut self) {
        let mut master = self.group.at(self.order[0]);
        let writes: String = (0..10)
            .map(|_| random_write(&mut self.rng, FIELD_DEADLINES))
            .collect();
        master.exchange(&[writes.as_bytes(), TRANSFER].concat(), 10 + 6);
    }

    fn restart(&mut self, place: usize) {
        let node = self.order[place];
        let loses_power = self.rng.random::<bool>();
        self.group.network.crash(node, !loses_power);
        let old = &self.group.members[node];
        let disk = if loses_power {
            old.disk.after_power_cut(self.rng.random())
        } else {
            old.disk.clone()
        };
        let mut flags = old.flags.clone();
        // It must know its role from the start, to resume from its snapshot.
        let role = if place == 0 {
            "no one".into()
        } else {
            format!("{} 6379", reddle::internals::address_of(self.order[0]))
        };
        flags.extend(
            ["--replicaof"]
                .into_iter()
                .chain(role.split(' '))
                .map(Into::into),
        );
        self.group.members[node] = self.group.start(node, disk, flags);
    }

    fn disturb(&mut self) {
        let place = self.rng.random_range(0..SERVERS);
        match self.rng.random_range(0..24) {
            0..4 => self.group.network.cut_any(true),
            4 => self.group.network.cut_any(false),
            5 => self.group.network.move_to_side(self.order[place], 1),
            6..8 => self.group.network.heal(),
            8 => self.group.network.latency = Duration::ZERO..TICK * self.rng.random_range(1..10),
            9..11 => self.restart(place),
            11 => _ = self.group.at(self.order[place]).ask("BGSAVE"),
            12 if place > 0 => self.attach(place),
            13 => {
                self.order.shuffle(&mut self.rng);
                self.arrange();
            }
            14 => {
                self.group.at(self.order[0]).ask("FAILOVER TIMEOUT 1500");
                self.group.run(TICK * self.rng.random_range(0..150));
                let mut master = self.group.at(self.order[0]);
                self.may_have_split |= master
                    .ask("INFO replication")
                    .text()
                    .contains("failover-in-progress");
                master.ask("FAILOVER ABORT");
                self.order.sort_by_cached_key(|&node| {
                    self.group.at(node).ask("ROLE").items()[0].text() != "master"
                });
                self.arrange();
            }
            _ => {}
        }
    }

    fn assert_whole(&mut self) {
        for node in 0..SERVERS {
            let replies = self
                .group
                .at(node)
                .exchange(b"SELECT 9\r\nGET second\r\nSELECT 0\r\nGET first\r\n", 4);
            assert_eq!(replies[1], replies[3], "server {node}");
        }
    }
}

/// Counts the full and the partial syncs.
fn run_trial(seed: u64) -> [u64; 2] {
    let mut trial = Trial::new(seed);
    for _ in 0..60 {
        trial.write();
        trial.disturb();
        trial.group.run(TICK * trial.rng.random_range(0..12));
        trial.assert_whole();
    }
    trial.group.network.heal();
    if trial.may_have_split {
        trial.group.run(Duration::from_secs(1));
        trial.arrange();
    }
    let master = trial.order[0];
    let mut group = trial.group;
    group.network.latency = Duration::ZERO..TICK;
    // What is going to expire soon does so first.
    group.run(Duration::from_secs(10));
    group.settle(master);
    group.assert_equal(master, &format!("SEED={seed}"));
    (0..SERVERS).for_each(|node| assert_eq!(group.at(node).figure("unexpected_error_replies"), 0));
    ["sync_full", "sync_partial_ok"]
        .map(|name| (0..SERVERS).map(|node| group.at(node).figure(name)).sum())
}

#[test]
fn contents_end_equal_whatever_happens() {
    const SEEDS: u64 = 25;
    let syncs = each_seed(SEEDS, run_trial);
    let [full, partial] = [0, 1].map(|kind| syncs.iter().map(|counts| counts[kind]).sum::<u64>());
    // One seed, replayed, need not meet both kinds.
    assert!(
        full > 0 && partial > 0 || syncs.len() < SEEDS as usize,
        "{full} full and {partial} partial syncs"
    );
}
