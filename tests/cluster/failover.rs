//! Failures, elections and membership, on the simulated network.

use reddle::internals::{Faults, address_of};

use super::simulated::{Cluster, NODE_TIMEOUT};
use crate::replication::group::{Group, TICK};
use crate::support::Link;
use crate::support::cluster::own_line;

#[test]
fn a_master_that_is_cut_off_stops_taking_writes_before_it_is_replaced() {
    let mut cluster = Cluster::new(0, &[0], "");
    assert_eq!(cluster.write(0, 0), "1");
    assert_eq!(cluster.at(0).ask("WAIT 1 0"), "1");
    cluster.network.move_to_side(0, 1);
    assert_eq!(cluster.write(0, 0), "2");
    // The timers run ten times a second.
    cluster.run(NODE_TIMEOUT + 11 * TICK);
    assert_eq!(cluster.write(0, 0), "-CLUSTERDOWN The cluster is down");
    assert!(!cluster.is_master(3));
    cluster.until("the replica takes over", |cluster| {
        cluster.write(3, 0) == "2"
    });

    cluster.network.heal();
    cluster.until("the old master follows", |cluster| {
        assert!(cluster.write(0, 0).starts_with('-'));
        cluster.master_of(0) == Some(3)
    });
    cluster.agree();
}

#[test]
fn the_replica_with_the_most_data_wins() {
    for (seed, (behind, ahead)) in [(3, 4), (4, 3)].into_iter().enumerate() {
        let mut cluster = Cluster::new(seed as u64, &[0, 0], "");
        cluster.network.move_to_side(behind, 1);
        cluster.write(0, 0);
        assert_eq!(cluster.at(0).ask("WAIT 1 0"), "1");
        cluster.network.heal();
        cluster.network.move_to_side(0, 1);
        cluster.until("the other replica follows", |cluster| {
            cluster.master_of(behind) == Some(ahead)
        });
    }
}

#[test]
fn a_replica_that_restarted_empty_does_not_take_over() {
    let mut cluster = Cluster::new(0, &[0], "");
    cluster.network.move_to_side(0, 1);
    cluster.restart(3, 0, true);
    cluster.run(10 * NODE_TIMEOUT);
    assert!(!cluster.is_master(3));
    assert_eq!(
        cluster.at(3).ask("CLUSTER FAILOVER"),
        "-ERR Master is down or failed, please use CLUSTER FAILOVER FORCE"
    );
    assert_eq!(cluster.at(3).ask("CLUSTER FAILOVER FORCE"), "OK");
    cluster.until("it is made to", |cluster| cluster.is_master(3));
}

#[test]
fn a_manual_failover_loses_no_write() {
    let mut cluster = Cluster::new(0, &[0], "");
    cluster.network.latency = 3 * TICK..9 * TICK;
    assert_eq!(cluster.at(3).ask("CLUSTER FAILOVER"), "OK");
    let mut written = 0;
    while cluster.write(0, 0) != "-MOVED 3300 10.0.0.3:6379" {
        written += 1;
        assert!(written < 1000);
        cluster.run(TICK);
    }
    assert!(written > 0);
    assert_eq!(cluster.write(3, 0), (written + 1).to_string());
}

#[test]
fn a_vote_that_cannot_be_synced_is_not_given() {
    let mut cluster = Cluster::new(0, &[0], "");
    cluster.network.move_to_side(0, 1);
    cluster.members[1].disk.set_faults(Faults {
        syncs_fail: true,
        ..Faults::default()
    });
    assert_eq!(cluster.at(3).ask("CLUSTER FAILOVER FORCE"), "OK");
    cluster.run(NODE_TIMEOUT);
    let votes = cluster.at(3).ask("CLUSTER INFO").text();
    assert!(
        votes.contains("auth-ack_received:1\r\n") && !cluster.is_master(3),
        "{votes}"
    );
}

#[test]
fn a_takeover_needs_no_majority() {
    let mut cluster = Cluster::new(0, &[0], "");
    cluster.network.move_to_side(3, 1);
    assert_eq!(cluster.at(3).ask("CLUSTER FAILOVER TAKEOVER"), "OK");
    assert!(cluster.is_master(3));
    cluster.network.heal();
    cluster.agree();
    assert_eq!(cluster.master_of(0), Some(3));
}

#[test]
fn a_spare_replica_moves_to_a_master_that_has_lost_its_own() {
    let mut cluster = Cluster::new(0, &[0, 0, 1], "");
    cluster.network.move_to_side(5, 1);
    cluster.run(15 * NODE_TIMEOUT);
    let mut masters = [3, 4].map(|node| cluster.master_of(node));
    masters.sort();
    assert_eq!(masters, [Some(0), Some(1)]);
}

#[test]
fn a_node_that_one_forgets_is_forgotten_by_all() {
    let mut cluster = Cluster::new(0, &[0], "");
    let id = cluster.id(3);
    assert_eq!(cluster.at(3).ask("CLUSTER RESET HARD"), "OK");
    assert_ne!(cluster.id(3), id);
    assert_eq!(cluster.at(1).ask(&format!("CLUSTER FORGET {id}")), "OK");
    cluster.run(2 * NODE_TIMEOUT);
    assert!((0..3).all(|node| !cluster.at(node).ask("CLUSTER NODES").text().contains(&id)));
}

#[test]
fn a_power_cut_keeps_the_slots_that_are_on_the_move() {
    let mut cluster = Cluster::new(0, &[], "");
    let request = format!("CLUSTER SETSLOT 3300 MIGRATING {}", cluster.id(1));
    assert_eq!(cluster.at(0).ask(&request), "OK");
    let before = own_line(&mut cluster.at(0));
    cluster.restart(0, 0, false);
    assert_eq!(
        (before.slots.len(), own_line(&mut cluster.at(0))),
        (2, before)
    );
}

#[test]
fn no_command_makes_a_file_that_the_node_cannot_start_from() {
    let mut cluster = Cluster::new(0, &[], "");
    assert_eq!(
        cluster
            .at(0)
            .ask(&format!("CLUSTER MEET {} 6379", address_of(9))),
        "OK"
    );
    let nodes = cluster.at(0).ask("CLUSTER NODES").text();
    let stranger = &nodes
        .lines()
        .find(|line| line.contains("handshake"))
        .unwrap()[..40];
    for change in ["MIGRATING", "NODE"] {
        let reply = cluster
            .at(0)
            .ask(&format!("CLUSTER SETSLOT 3300 {change} {stranger}"));
        assert_eq!(reply, "-ERR Target node is not a master");
    }

    let mut pair = Group::new(
        0,
        &[
            "--cluster-enabled yes".into(),
            "--cluster-enabled yes".into(),
        ],
    );
    assert_eq!(
        pair.at(0)
            .ask(&format!("CLUSTER SET-CONFIG-EPOCH {}", i64::MAX)),
        "OK"
    );
    assert_eq!(
        pair.at(0)
            .ask(&format!("CLUSTER MEET {} 6379", address_of(1))),
        "OK"
    );
    pair.run(NODE_TIMEOUT);
    assert_eq!(
        pair.at(1).ask("CLUSTER BUMPEPOCH"),
        format!("BUMPED {}", i64::MAX).as_str()
    );
}
