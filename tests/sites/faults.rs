//! One fault at a time.

use std::time::Duration;

use reddle::internals::{SimulatedDisk, address_of};

use super::group::{DURABLE, NO_BACKLOG, Sites};
use crate::replication::group::{Group, TICK};

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn two_sites_that_cannot_reach_each_other_converge_through_a_third() {
    let mut sites = Sites::apart(0, 3, "");
    sites.set_peers(0, [1]);
    sites.set_peers(1, [0, 2]);
    sites.set_peers(2, [1]);
    sites.ask(0, "INCR n; SET a 1");
    sites.ask(2, "INCR n");
    sites.quiesce();
    sites.assert_everywhere("GET n", r#""2""#);
    assert_eq!(sites.ask(0, "SET a 2; SITE WAIT 5000"), "2");
    assert_eq!(sites.ask(2, "GET a"), r#""2""#);
}

#[test]
fn a_long_cut_costs_bounded_memory_and_ends_in_a_merge() {
    let mut sites = Sites::new(2, "--site-backlog-size 4kb");
    sites.ask(0, "SET old v");
    sites.quiesce();
    sites.network.move_to_side(1, 1);
    sites.ask(0, "DEL old");
    sites.stall(0);
    for nth in 0..500 {
        sites.ask(
            0,
            &format!("INCR n; SET k{nth} v; DEL k{nth}; INCR c{nth}; DEL c{nth}"),
        );
    }
    sites.run(3 * SECOND);
    assert!(sites.info(0, "site_backlog_bytes").parse::<u32>().unwrap() <= 4096);
    // Those are `old`, `n` and what the stall wrote.
    assert_eq!(sites.info(0, "site_unsettled_keys"), "3");
    assert!(sites.info(0, "site_peer0").contains("state=down"));
    assert_ne!(sites.info(0, "site_member2"), "id=2,lag_ms=0");
    assert_eq!(sites.ask(0, "SITE WAIT 100"), "0");
    sites.network.heal();
    sites.quiesce();
    assert_eq!(sites.info(1, "site_merges_received"), "1");
    assert_eq!(sites.info(0, "site_member2"), "id=2,lag_ms=0");
    sites.assert_everywhere("MGET n old", r#"["500", nil]"#);
}

#[test]
fn a_killed_site_goes_on_from_its_files() {
    for (flags, saving) in [
        (DURABLE.into(), ""),
        (DURABLE.into(), "BGREWRITEAOF"),
        (
            format!("{DURABLE} --aof-use-rdb-preamble no"),
            "BGREWRITEAOF",
        ),
        ("--dir /".into(), "SAVE"),
    ] {
        let mut sites = Sites::new(2, &flags);
        sites.ask(1, "INCRBY n 10; SADD s a b; RPUSH l x y");
        sites.quiesce();
        sites.cut_all();
        sites.ask(0, &format!("INCR n; SREM s a b; LPUSH l w; {saving}"));
        sites.ask(1, "DEL n; SADD s a; LPOP l");
        sites.run(SECOND);
        sites.restart(0, sites.backup(0));
        sites.link_all();
        sites.sync();
        sites.assert_everywhere("GET n", r#""1""#);
        sites.assert_everywhere("SMEMBERS s", r#"["a"]"#);
        sites.assert_everywhere("LRANGE l 0 -1", r#"["w", "y"]"#);
    }
}

#[test]
fn a_key_that_expired_while_its_site_was_down_is_deleted_at_the_others_too() {
    let mut sites = Sites::new(2, "--dir /");
    sites.ask(0, "RPUSH l x; PEXPIRE l 5000");
    sites.quiesce();
    sites.ask(0, "SAVE");
    sites.run(6 * SECOND);
    sites.restart(0, sites.backup(0));
    sites.ask(0, "RPUSH l y");
    sites.link_all();
    sites.sync();
    sites.assert_everywhere("LRANGE l 0 -1", r#"["y"]"#);
}

#[test]
fn a_site_from_an_old_backup_brings_back_nothing_and_keeps_its_new_writes() {
    for flags in ["", NO_BACKLOG] {
        let mut sites = Sites::new(3, &format!("{DURABLE} {flags}"));
        sites.ask(0, "MSET early v late v changed old; INCR n");
        sites.quiesce();
        let backup = sites.backup(0);
        sites.ask(0, "DEL early; INCR n; SET changed new; SADD s a");
        sites.quiesce();
        sites.restart(0, backup);
        sites.ask(0, "DEL late; INCR n; SADD s b");
        sites.link_all();
        sites.sync();
        sites.assert_everywhere("MGET early late changed n", r#"[nil, nil, "new", "3"]"#);
        sites.assert_everywhere("SCARD s", "2");
    }
}

#[test]
fn a_site_that_returns_empty_deletes_nothing() {
    for flags in ["", NO_BACKLOG] {
        let mut sites = Sites::new(2, flags);
        sites.ask(0, "SET k v; INCR n; RPUSH l x; SADD s a");
        sites.quiesce();
        sites.restart(0, SimulatedDisk::default());
        sites.ask(0, "INCR n; RPUSH l y; RPOP l; SADD s b; SPOP s");
        sites.link_all();
        sites.sync();
        sites.assert_everywhere("MGET k n", r#"["v", "2"]"#);
        sites.assert_everywhere("LRANGE l 0 -1", r#"["x"]"#);
        sites.assert_everywhere("SMEMBERS s", r#"["a"]"#);
    }
}

#[test]
fn a_write_at_a_site_that_is_behind_beats_what_had_settled_whatever_its_clock() {
    let mut sites = Sites::new(2, NO_BACKLOG);
    sites.advance_clock(1, 3600 * SECOND);
    sites.ask(1, "SET k old");
    sites.quiesce();
    sites.restart(0, SimulatedDisk::default());
    sites.ask(0, "SET k new; PUBLISH the end");
    sites.link_all();
    sites.sync();
    sites.assert_everywhere("GET k", r#""new""#);
}

#[test]
fn two_servers_with_one_id_are_refused() {
    let flags = [1, 2, 2].map(|id| format!("--site-id {id}"));
    let mut sites = Sites(Group::new(0, &flags));
    sites.set_peers(0, [1]);
    sites.set_peers(1, [0]);
    sites.spread(0, 1);
    sites.set_peers(0, [1, 2]);
    sites.set_peers(2, [0, 1]);
    sites.ask(2, "SET from twin");
    sites.run(5 * SECOND);
    for (node, peer) in [(0, "site_peer1"), (2, "site_peer0"), (2, "site_peer1")] {
        let line = sites.info(node, peer);
        assert!(
            line.contains("state=refused") && line.contains("two servers have site-id 2"),
            "{line}"
        );
    }
    assert_eq!(sites.ask(0, "GET from"), "nil");
}

/// Nodes 0 and 1 are sites 1 and 2. Node 2 has site 2's ID too, and no peers.
fn sites_with_a_twin() -> Sites {
    let flags = [1, 2, 2].map(|id| format!("--site-id {id} --site-timeout 2"));
    let mut sites = Sites(Group::new(0, &flags));
    sites.set_peers(0, [1]);
    sites.set_peers(1, [0]);
    sites.spread(0, 1);
    sites
}

/// The twin takes the place of site 2 until all has settled, and then site 2 returns.
fn let_the_twin_stand_in(sites: &mut Sites) {
    sites.set_peers(0, [2]);
    sites.set_peers(2, [0]);
    sites.ask(0, "SET unseen v");
    sites.run(6 * SECOND);
    assert_eq!(sites.info(0, "site_unsettled_keys"), "0");
    sites.set_peers(2, []);
    sites.set_peers(0, [1]);
    sites.set_peers(1, [0]);
    sites.run(6 * SECOND);
}

#[test]
fn a_key_stays_deleted_although_a_twin_has_confirmed_it() {
    let mut sites = sites_with_a_twin();
    // Site 1 gets no report from site 2, so these have not settled when the cut begins.
    sites.set_peers(0, []);
    sites.ask(0, "SET k v; SADD s a b");
    sites.run(SECOND);
    sites.set_peers(1, []);
    sites.stall(1);
    assert_eq!(sites.ask(1, "SREM s a; DEL k"), "1");
    let_the_twin_stand_in(&mut sites);
    for node in [0, 1] {
        assert_eq!(sites.ask(node, "MGET k unseen"), r#"[nil, "v"]"#);
        assert_eq!(sites.ask(node, "SMEMBERS s"), r#"["b"]"#);
    }
}

#[test]
fn a_merge_is_refused_if_a_twin_has_confirmed_what_leaves_no_tombstone() {
    let mut sites = sites_with_a_twin();
    sites.set_peers(0, []);
    sites.stall(1);
    sites.ask(0, "SET k v");
    sites.run(SECOND);
    sites.set_peers(1, []);
    assert_eq!(sites.ask(1, "DEL k"), "1");
    let_the_twin_stand_in(&mut sites);
    for node in [0, 1] {
        let line = sites.info(node, "site_peer0");
        assert!(line.contains("another server has passed for"), "{line}");
    }
    assert_eq!(sites.ask(1, "GET k"), "nil");
}

#[test]
fn clocks_that_are_hours_apart_lose_nothing() {
    let mut sites = Sites::new(2, "");
    sites.advance_clock(0, 5 * 3600 * SECOND);
    sites.ask(0, "SET k ahead");
    sites.sync();
    sites.ask(1, "SET k behind; SET session v EX 60");
    sites.quiesce();
    sites.assert_everywhere("GET k", r#""behind""#);
    assert_eq!(sites.ask(1, "GET session"), r#""v""#);
    sites.advance_clock(1, 61 * SECOND);
    sites.run(2 * SECOND);
    sites.assert_everywhere("DBSIZE", "1");
}

#[test]
fn expired_keys_wait_for_a_silent_site_only_for_the_grace() {
    let mut sites = Sites::new(2, "--site-expiry-grace 3");
    sites.run(SECOND);
    sites.cut_all();
    sites.ask(0, "SET k v PX 100");
    sites.run(2 * SECOND);
    assert_eq!(sites.ask(0, "EXISTS k"), "0");
    assert_eq!(sites.ask(0, "DBSIZE"), "1");
    sites.run(3 * SECOND);
    assert_eq!(sites.ask(0, "DBSIZE"), "0");
}

#[test]
fn a_promoted_replica_carries_on_as_its_site() {
    for replica_flags in ["--site-id 1", ""] {
        let flags = ["--site-id 1", "--site-id 2", replica_flags].map(String::from);
        let mut sites = Sites(Group::new(0, &flags));
        sites.ask(0, "INCR n; RPUSH l x");
        sites.follow(2, 0);
        sites.set_peers(0, [1]);
        sites.set_peers(2, [1]);
        sites.set_peers(1, [0, 2]);
        sites.ask(1, "INCR n; SET k v");
        sites.run(3 * SECOND);
        assert_eq!(sites.ask(0, "INCR n; WAIT 1 5000"), "1");
        assert_eq!(sites.ask(2, "MGET n k"), r#"["3", "v"]"#);

        // The last write reaches the other site, but not the replica.
        sites.network.move_to_side(2, 1);
        sites.ask(0, "INCR n");
        sites.run(20 * TICK);
        sites.network.move_to_side(0, 2);
        sites.network.move_to_side(2, 0);
        sites.ask(2, "REPLICAOF NO ONE; INCR n; RPUSH l y; DEL k");
        sites.run(6 * SECOND);
        assert_eq!(sites.info(2, "site_id"), "1");

        sites.restart(0, SimulatedDisk::default());
        sites.network.heal();
        sites.ask(0, &format!("REPLICAOF {} 6379", address_of(2)));
        sites.run(3 * SECOND);
        sites.assert_everywhere("MGET n k", r#"["5", nil]"#);
        sites.assert_converged(replica_flags);
    }
}
