//! Three to five sites under every fault at once. `SEEDS=2000` runs more, and `SEED=n SEEDS=1` replays one.

use std::time::Duration;

use rand::prelude::*;
use reddle::internals::SimulatedDisk;

use super::group::{DURABLE, Sites};
use super::workload::Model;
use crate::replication::group::TICK;
use crate::support::Link;
use crate::support::seeds::each_seed;

const HOUR: Duration = Duration::from_secs(3600);
const MAX_SKEW_HOURS: u32 = 5;

struct Trial {
    sites: Sites,
    count: usize,
    rng: StdRng,
    model: Model,
    /// Each site reaches only its neighbours, so most effects must be relayed.
    is_chain: bool,
    may_be_stalled: bool,
    hours_ahead: Vec<u32>,
    backups: Vec<SimulatedDisk>,
}

impl Trial {
    fn peers_of(&self, node: usize) -> Vec<usize> {
        let is_peer = |&peer: &usize| peer != node && (!self.is_chain || peer.abs_diff(node) == 1);
        (0..self.count).filter(is_peer).collect()
    }

    fn heal(&mut self) {
        self.sites.network.heal();
        for node in 0..self.count {
            let peers = self.peers_of(node);
            self.sites.set_peers(node, peers);
        }
    }

    fn restart(&mut self, node: usize, disk: SimulatedDisk) {
        self.sites.restart(node, disk);
        self.hours_ahead[node] = self.rng.random_range(0..=MAX_SKEW_HOURS);
        self.sites
            .advance_clock(node, HOUR * self.hours_ahead[node]);
        let peers = self.peers_of(node);
        self.sites.set_peers(node, peers);
    }

    /// Nothing can save a write whose only copy is thrown away, so the site first passes on what it has.
    fn lose_disk(&mut self, node: usize, replacement: SimulatedDisk) {
        self.heal();
        self.sites.spread(node, self.count - 1);
        if self.rng.random() {
            self.sites.run(Duration::from_secs(1));
        }
        self.restart(node, replacement);
        if self.rng.random() {
            self.sites.network.move_to_side(node, 9);
        }
    }

    /// For a while, an empty server has the ID of `node`, and one of that site's peers dials it too. If `node`
    /// is cut off, the twin passes for its successor, and confirms writes in its name.
    fn run_twin(&mut self, node: usize) {
        let twin = self.count;
        let host = self.peers_of(node)[0];
        // Two cases end in a refusal, and have tests of their own: a twin that confirms writes made during a
        // stall, and one that founds a new group with a host that has lost its data.
        let report = self.sites.ask(host, "INFO sites").text();
        let knows_the_group = report.matches("site_member").count() == self.count - 1;
        if std::mem::take(&mut self.may_be_stalled) || !knows_the_group {
            self.heal();
            self.sites.sync();
            self.sites.run(Duration::from_secs(3));
        }
        if self.rng.random() {
            self.sites.network.move_to_side(node, 9);
        }
        let flags = self.sites.members[node].flags.clone();
        let member = self.sites.start(twin, SimulatedDisk::default(), flags);
        self.sites.members.push(member);
        self.sites.set_peers(twin, [host]);
        let peers = self.peers_of(host);
        self.sites
            .set_peers(host, peers.iter().copied().chain([twin]));
        for _ in 0..20 {
            // The model counts on none of the twin's writes, since they are lost if it is refused.
            self.sites.at(twin).ask("INCR counter0");
            for at in [node, host] {
                self.model.write(&mut self.sites.at(at), &mut self.rng);
            }
            self.sites.run(25 * TICK);
        }
        self.sites.set_peers(host, peers);
        self.sites.network.crash(twin, true);
        self.sites.members.pop();
    }

    fn fault(&mut self) {
        let rng = &mut self.rng;
        let node = rng.random_range(0..self.count);
        match rng.random_range(0..21) {
            0..3 => self.sites.network.cut_any(rng.random()),
            3..6 => self
                .sites
                .network
                .move_to_side(node, rng.random_range(0..3)),
            // The node stops hearing its peers, which still hear it.
            6..8 => self.sites.set_peers(node, []),
            8..11 => self.heal(),
            11..14 => {
                let disk = self.sites.members[node].disk.after_power_cut(rng.random());
                self.restart(node, disk);
            }
            14 => self.backups[node] = self.sites.backup(node),
            15 => self.lose_disk(node, self.backups[node].after_power_cut(0)),
            16 => self.lose_disk(node, SimulatedDisk::default()),
            17 => _ = self.sites.at(node).ask("BGREWRITEAOF"),
            18 => self.run_twin(node),
            19 => {
                self.sites.stall(node);
                self.may_be_stalled = true;
            }
            _ => self.sites.network.latency = TICK / 100..TICK * rng.random_range(1..30),
        }
    }
}

fn trial(seed: u64) {
    let mut rng = StdRng::seed_from_u64(seed);
    let count = rng.random_range(3..=5);
    let flags = format!(
        "{DURABLE} --site-backlog-size {} --site-expiry-grace {} --aof-use-rdb-preamble {} \
         --stream-node-max-entries 3 --list-max-listpack-size 4 --hash-max-listpack-entries 2",
        ["0", "4kb", "1mb"].choose(&mut rng).unwrap(),
        ["0", "60"].choose(&mut rng).unwrap(),
        ["yes", "no"].choose(&mut rng).unwrap(),
    );
    let mut trial = Trial {
        sites: Sites::apart(seed, count, &flags),
        count,
        is_chain: rng.random_ratio(1, 3),
        may_be_stalled: false,
        hours_ahead: vec![0; count],
        backups: (0..count).map(|_| SimulatedDisk::default()).collect(),
        rng,
        model: Model::default(),
    };
    trial.heal();
    trial.sites.run(Duration::from_secs(2));
    for _ in 0..24 {
        trial.fault();
        for _ in 0..trial.rng.random_range(0..24) {
            let node = trial.rng.random_range(0..count);
            trial.model.write(&mut trial.sites.at(node), &mut trial.rng);
            trial.sites.run(TICK * trial.rng.random_range(0..3));
        }
    }

    // The clocks are set right and moved past every near deadline, so that all sites hide the same keys.
    trial.heal();
    let (mut sites, model) = (trial.sites, trial.model);
    for (node, hours) in trial.hours_ahead.into_iter().enumerate() {
        sites.advance_clock(node, HOUR * (MAX_SKEW_HOURS + 1 - hours));
    }
    sites.sync();
    sites.quiesce();
    sites.sync();
    sites.quiesce();
    sites.assert_converged("in the end");
    for node in sites.nodes() {
        model.check(&mut sites.at(node));
        let lasting: usize = sites.info(node, "site_lasting_keys").parse().unwrap();
        assert!(lasting <= model.most_lasting_keys());
    }

    // Each group has the same entries left to read at every site.
    sites.cut_all();
    for (key, group) in [(0, "g"), (0, "h"), (1, "g"), (1, "h")] {
        let request = format!("XREADGROUP GROUP {group} last STREAMS stream{key} >");
        let replies: Vec<_> = sites
            .nodes()
            .map(|node| sites.at(node).ask(&request))
            .collect();
        assert!(replies.iter().all(|it| *it == replies[0]), "{replies:?}");
    }
}

#[test]
fn sites_converge_under_all_faults_with_every_counter_exact() {
    each_seed(8, trial);
}
