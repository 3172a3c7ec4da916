//! Random partitions, cuts, delays, power cuts and failovers.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::simulated::{Cluster, NODE_TIMEOUT};
use crate::replication::group::TICK;
use crate::support::Link;
use crate::support::cluster::{KEYS, own_line};
use crate::support::seeds::each_seed;

const REPLICAS: &[usize] = &[0, 1, 2, 0];
const NODES: usize = 3 + REPLICAS.len();

fn disturb(cluster: &mut Cluster, rng: &mut StdRng, may_take_over: bool) {
    let node = rng.random_range(0..NODES);
    match rng.random_range(0..10) {
        0 | 1 => cluster.network.move_to_side(node, 1 + node),
        2 => (0..NODES).for_each(|node| cluster.network.move_to_side(node, rng.random_range(0..2))),
        3 | 4 => cluster.network.heal(),
        5 => (0..10).for_each(|_| cluster.network.cut_any(rng.random())),
        6 | 7 => cluster.restart(node, rng.random(), rng.random()),
        8 => cluster.network.latency = Duration::ZERO..TICK * rng.random_range(1..30),
        _ => {
            let kinds = &["", "FORCE", "TAKEOVER"][..2 + usize::from(may_take_over)];
            cluster
                .at(node)
                .ask(&format!("CLUSTER FAILOVER {}", kinds.choose(rng).unwrap()));
        }
    }
}

/// Returns how many masters there were after the first three.
fn trial(seed: u64) -> usize {
    let mut cluster = Cluster::new(
        seed,
        REPLICAS,
        "--repl-timeout 3 --repl-ping-replica-period 1",
    );
    let mut rng = StdRng::seed_from_u64(seed);
    let may_take_over = seed % 4 == 3;
    let mut winners = BTreeMap::new();
    for _ in 0..12 {
        disturb(&mut cluster, &mut rng, may_take_over);
        cluster.run(NODE_TIMEOUT.mul_f64(rng.random_range(0.0..2.5)));
        for node in 0..NODES {
            let line = own_line(&mut cluster.at(node));
            // Only a takeover, which asks nobody, can give two masters one epoch.
            if !line.slots.is_empty() {
                let winner = *winners.entry(line.epoch).or_insert(node);
                assert!(
                    winner == node || may_take_over,
                    "{winner} and {node} both won epoch {}",
                    line.epoch
                );
            }
            cluster.write(node, rng.random_range(0..3));
        }
    }
    cluster.network.heal();
    cluster.network.latency = Duration::ZERO..TICK;
    // Failovers that were asked for end first.
    cluster.run(6 * NODE_TIMEOUT);
    cluster.agree();
    for (share, key) in KEYS.iter().enumerate() {
        let takers = (0..NODES)
            .filter(|&node| !cluster.write(node, share).starts_with("-MOVED"))
            .count();
        assert_eq!(takers, 1, "the nodes that take a write to {key}");
    }
    cluster.until("replicas hold what their masters do", |cluster| {
        (0..NODES).all(|node| {
            let master = cluster.master_of(node).unwrap_or(node);
            cluster.members[node].server.digest() == cluster.members[master].server.digest()
        })
    });
    winners.len() - 3
}

#[test]
fn every_slot_ends_with_one_owner_and_all_agree() {
    const SEEDS: u64 = 8;
    let failovers = each_seed(SEEDS, trial);
    assert!(failovers.iter().any(|&count| count > 0) || failovers.len() < SEEDS as usize);
}

#[test]
fn a_seed_replays_its_run() {
    let run = || {
        let mut cluster = Cluster::new(1, REPLICAS, "");
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..6 {
            disturb(&mut cluster, &mut rng, true);
            cluster.run(NODE_TIMEOUT);
        }
        ["CLUSTER NODES", "CLUSTER INFO"].map(|request| cluster.at(0).ask(request).text())
    };
    assert_eq!(run(), run());
}
