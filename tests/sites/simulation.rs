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
    /// Each site reaches only its neighbours, so most effects must be relayed.
    is_chain: bool,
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

    /// For a while, an empty server has the ID of `node`, and one of that site's peers dials it too.
    fn run_twin(&mut self, node: usize) {
        let twin = self.count;
        let host = self.peers_of(node)[0];
        // A twin that turns up while the site is cut off passes for its successor. The manual says what
        // that can cost.
        self.heal();
        self.sites.spread(node, self.count - 1);
        self.sites.spread(host, self.count - 1);
        let flags = self.sites.members[node].flags.clone();
        let member = self.sites.start(twin, SimulatedDisk::default(), flags);
        self.sites.members.push(member);
        self.sites.set_peers(twin, [host]);
        let peers = self.peers_of(host);
        self.sites
            .set_peers(host, peers.iter().copied().chain([twin]));
        for _ in 0..10 {
            self.sites.at(twin).ask("INCR counter0");
            self.sites.run(10 * TICK);
        }
        self.sites.set_peers(host, peers);
        self.sites.network.crash(twin, true);
        self.sites.members.pop();
    }

    fn fault(&mut self) {
        let rng = &mut self.rng;
        let node = rng.random_range(0..self.count);
        match rng.random_range(0..20) {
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
        hours_ahead: vec![0; count],
        backups: (0..count).map(|_| SimulatedDisk::default()).collect(),
        rng,
    };
    trial.heal();
    trial.sites.run(Duration::from_secs(2));
    let mut model = Model::default();
    for _ in 0..24 {
        trial.fault();
        for _ in 0..trial.rng.random_range(0..24) {
            let node = trial.rng.random_range(0..count);
            model.write(&mut trial.sites.at(node), &mut trial.rng);
            trial.sites.run(TICK * trial.rng.random_range(0..3));
        }
    }

    // The clocks are set right and moved past every near deadline, so that all sites hide the same keys.
    trial.heal();
    let mut sites = trial.sites;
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
