//! `reddle cli --cluster`.

use std::fs;
use std::process::Command;

use super::{assert_has, fill, run};
use crate::support::cluster::{Node, form, settle};
use crate::support::process::{REDDLE, eventually};
use crate::support::{Link, Process};

/// A key of slot 0, which the first master owns.
const IN_SLOT_0: &str = "{06S}";

/// Runs `--cluster`, which must exit with `code`, and returns all that it printed.
#[track_caller]
fn manage(arguments: &str, input: &str, code: i32) -> String {
    let mut command = Command::new(REDDLE);
    command
        .args(["cli", "--cluster"])
        .args(arguments.split(' '));
    command
        .env_remove("REDISCLI_AUTH")
        .env_remove("REDISCLI_CLUSTER_YES");
    let (found, report, errors) = run(&mut command, input.as_bytes());
    assert_eq!(found, code, "{report}{errors}");
    report + &errors
}

fn start<const COUNT: usize>() -> [Node; COUNT] {
    [(); COUNT].map(|()| Node::start(None, &["--cluster-allow-replica-migration", "no"]))
}

fn formed<const COUNT: usize>() -> [Node; COUNT] {
    let nodes = start();
    form(&nodes);
    nodes
}

fn addresses(nodes: &[Node]) -> String {
    nodes
        .iter()
        .map(Node::address)
        .collect::<Vec<_>>()
        .join(" ")
}

fn id(node: &Node) -> String {
    node.own_line().id
}

fn keys_in_slot_0(nodes: &[Node; 3]) -> [i64; 3] {
    nodes
        .each_ref()
        .map(|node| node.ask("CLUSTER COUNTKEYSINSLOT 0").integer())
}

fn fill_slot_0(owner: &Node, count: usize) {
    fill(
        &owner.process,
        (0..count).map(|n| format!("SET {IN_SLOT_0}{n} {n}")),
    );
}

/// Leaves slot 0 open from the first node to the second, with one key moved.
fn begin_migration([source, target, _]: &[Node; 3], migrate_options: &str) {
    assert_eq!(
        target.ask(&format!("CLUSTER SETSLOT 0 IMPORTING {}", id(source))),
        "OK"
    );
    assert_eq!(
        source.ask(&format!("CLUSTER SETSLOT 0 MIGRATING {}", id(target))),
        "OK"
    );
    let port = target.process.port;
    assert_eq!(
        source.ask(&format!(
            "MIGRATE 127.0.0.1 {port} {IN_SLOT_0}0 0 30000 {migrate_options}"
        )),
        "OK"
    );
}

#[test]
fn a_cluster_is_created_only_once_its_plan_is_accepted() {
    let nodes = start::<6>();
    let all = addresses(&nodes);
    let too_few = manage(&format!("create {all} --cluster-replicas 2"), "", 1);
    assert_has(&too_few, &["At least 9 nodes are required"]);
    assert_has(
        &manage(&format!("create {all} {all}"), "", 1),
        &["are the same node"],
    );
    manage(&format!("create {all}"), "no\n", 1);
    assert!(nodes[0].own_line().slots.is_empty());

    let report = manage(
        &format!("create --cluster-replicas 1 {all} -4 --cluster-yes"),
        "",
        0,
    );
    assert_has(
        &report,
        &[
            "Master[1] -> Slots 5461 - 10922\n",
            "[OK] All 16384 slots covered.\n",
        ],
    );
    settle(&nodes);
    assert_eq!(nodes[4].own_line().master, Some(id(&nodes[1])));
    assert_has(&manage(&format!("create {all}"), "", 1), &["is not empty"]);

    let weigh_replica = format!(
        "rebalance {} --cluster-weight {}=2",
        nodes[0].address(),
        id(&nodes[4])
    );
    assert_has(
        &manage(&weigh_replica, "", 0),
        &["its weight is ignored", "No rebalancing needed!"],
    );

    fill_slot_0(&nodes[0], 2);
    let info = manage(&format!("info 127.0.0.1 {}", nodes[0].process.port), "", 0);
    assert_has(
        &info,
        &[
            "-> 2 keys | 5461 slots | 1 slaves.\n",
            "[OK] 2 keys in 3 masters.\n",
        ],
    );
    let called = manage(
        &format!(
            "call {} --cluster-only-replicas ECHO -- -1",
            nodes[0].address()
        ),
        "",
        0,
    );
    assert_eq!(called.matches(": -1\n").count(), 3, "{called}");
    assert_has(&called, &[&format!("{}: -1\n", nodes[5].address())]);
}

#[test]
fn nodes_join_with_the_clusters_functions_and_leave_again() {
    let [first, second, third, master, replica] = start();
    let nodes = [first, second, third];
    form(&nodes);
    let entry = nodes[0].address();
    let library = "#!lua name=lib\nredis.register_function('f', function() return 7 end)";
    for node in [&nodes[0], &master] {
        node.process.connect().call(&["FUNCTION", "LOAD", library]);
    }
    let add_master = format!("add-node {} {entry}", master.address());
    assert_has(&manage(&add_master, "", 1), &["already contains functions"]);
    master.ask("FUNCTION FLUSH");
    manage(&add_master, "", 0);
    assert_eq!(master.ask("FUNCTION LIST").items().len(), 1);
    let master_id = id(&master);
    manage(
        &format!(
            "add-node {} {entry} --cluster-slave --cluster-master-id {master_id}",
            replica.address()
        ),
        "",
        0,
    );
    assert_eq!(replica.own_line().master, Some(master_id.clone()));

    assert_has(
        &manage(&format!("del-node {entry} {}", id(&nodes[1])), "", 1),
        &["is not empty!"],
    );
    assert_has(
        &manage(&format!("del-node {entry} abc"), "", 1),
        &["No such node ID abc"],
    );
    manage(&format!("del-node {entry} {master_id}"), "", 0);
    assert_eq!(master.ask("CLUSTER NODES").text().lines().count(), 1);
    assert_eq!(replica.own_line().master, Some(id(&nodes[0])));

    let replica_id = id(&replica);
    drop(replica);
    manage(&format!("del-node {entry} {replica_id}"), "", 0);
    settle(&nodes);
}

#[test]
fn reshard_asks_for_what_it_lacks_and_moves_the_keys() {
    let nodes = formed::<3>();
    fill_slot_0(&nodes[0], 25);
    let reshard = format!("reshard {}", nodes[0].address());
    assert_has(&manage(&reshard, "2\n", 1), &["Standard input ended"]);
    let answers = format!(
        "0\n2\nnobody\n{}\n{}\ndone\nyes\n",
        id(&nodes[1]),
        id(&nodes[0])
    );
    let report = manage(&reshard, &answers, 0);
    assert_has(
        &report,
        &[
            "must be from 1 to 16384",
            "(nobody) is not known",
            &format!(": {}\n", ".".repeat(25)),
        ],
    );
    assert_eq!(keys_in_slot_0(&nodes), [0, 25, 0]);
    assert_eq!(nodes[1].own_line().slots[0], "0-1");
}

#[test]
fn rebalance_follows_the_weights_and_the_threshold() {
    let nodes = formed::<3>();
    fill_slot_0(&nodes[0], 3);
    let rebalance = |flags: &str, code| {
        manage(
            &format!("rebalance {flags} {}", nodes[0].address()),
            "",
            code,
        )
    };
    assert_has(
        &rebalance("--cluster-threshold 2", 0),
        &["No rebalancing needed!"],
    );
    let weight = |weight| {
        format!(
            "--cluster-threshold 0.01 --cluster-weight {:.8}={weight}",
            id(&nodes[0])
        )
    };
    assert_has(&rebalance(&weight("-1"), 1), &["Invalid weight"]);
    assert_has(
        &rebalance(&(weight("0") + " --cluster-simulate"), 0),
        &["Total weight = 2.00", "Moving 273"],
    );
    assert_eq!(keys_in_slot_0(&nodes), [3, 0, 0]);

    rebalance(&weight("0.997"), 0);
    assert_eq!(keys_in_slot_0(&nodes)[0], 0);
    settle(&nodes);
    let info = manage(&format!("info {}", nodes[0].address()), "", 0);
    assert_has(&info, &["| 5450 slots |", "| 5467 slots |", "[OK] 3 keys"]);
}

#[test]
fn fix_finishes_a_migration_and_overwrites_no_key_unasked() {
    let nodes = formed::<3>();
    let entry = nodes[0].address();
    fill_slot_0(&nodes[0], 3);
    begin_migration(&nodes, "COPY");
    assert_has(
        &manage(&format!("check {entry}"), "", 1),
        &["The following slots are open: 0."],
    );
    assert_has(
        &manage(&format!("rebalance {entry}"), "", 1),
        &["Please fix your cluster"],
    );
    assert_has(&manage(&format!("fix {entry}"), "", 1), &["exists on both"]);
    manage(&format!("fix {entry} --cluster-replace"), "", 0);
    assert_eq!(keys_in_slot_0(&nodes), [0, 3, 0]);
}

#[test]
fn fix_brings_stray_keys_back_to_the_owner() {
    for (closed, flags) in [
        (&[0][..], ""),
        (&[1], ""),
        (&[0, 1], " --cluster-search-multiple-owners"),
    ] {
        let nodes = formed::<3>();
        fill_slot_0(&nodes[0], 3);
        begin_migration(&nodes, "");
        for &index in closed {
            assert_eq!(nodes[index].ask("CLUSTER SETSLOT 0 STABLE"), "OK");
        }
        manage(&format!("check {}{flags}", nodes[0].address()), "", 1);
        manage(&format!("fix {}{flags}", nodes[0].address()), "", 0);
        assert_eq!(keys_in_slot_0(&nodes), [3, 0, 0], "{closed:?}");
    }
}

#[test]
fn fix_covers_a_slot_with_the_master_that_has_its_keys() {
    let nodes = formed::<3>();
    fill_slot_0(&nodes[0], 1);
    begin_migration(&nodes, "");
    // The source gives the slot away, and the target never hears of it.
    assert_eq!(
        nodes[0].ask(&format!("CLUSTER SETSLOT 0 NODE {}", id(&nodes[1]))),
        "OK"
    );
    assert_eq!(nodes[0].ask("CLUSTER DELSLOTS 5 6"), "OK");
    let report = manage(&format!("fix {}", nodes[0].address()), "yes\n", 0);
    assert_has(
        &report,
        &[
            "Not all 16384 slots are covered",
            "no keys across the cluster:\n[5-6]\n",
        ],
    );
    settle(&nodes);
    assert_eq!(nodes[1].ask(&format!("GET {IN_SLOT_0}0")).text(), "0");
}

#[test]
fn the_slots_of_a_dead_master_are_given_away_only_on_request() {
    let [first, second, dead] = formed();
    drop(dead);
    let fix = format!("fix {} --cluster-yes", first.address());
    assert_has(
        &manage(&fix, "", 1),
        &["is left out", "1 unreachable masters is dangerous"],
    );
    manage(
        &format!("{fix} --cluster-fix-with-unreachable-masters"),
        "",
        0,
    );
    eventually("the cluster is up", || {
        second
            .ask("CLUSTER INFO")
            .text()
            .contains("cluster_state:ok")
    });
}

#[test]
fn keys_are_imported_and_backed_up_and_the_timeout_is_set() {
    let nodes = formed::<3>();
    let entry = nodes[0].address();
    let source = Process::reddle(&[]);
    fill(&source, (0..30).map(|n| format!("SET key{n} {n}")));
    let from = format!("127.0.0.1:{}", source.port);
    assert_has(
        &manage(&format!("check {from}"), "", 1),
        &["is not configured as a cluster node"],
    );
    manage(
        &format!("import {entry} --cluster-from {from} --cluster-copy"),
        "",
        0,
    );
    assert_has(&manage(&format!("info {entry}"), "", 0), &["[OK] 30 keys"]);
    assert_eq!(source.connect().ask("DBSIZE").integer(), 30);

    let folder = source.path("backup");
    manage(&format!("backup {entry} {}", folder.display()), "", 0);
    let described: serde_json::Value =
        serde_json::from_slice(&fs::read(folder.join("nodes.json")).unwrap()).unwrap();
    assert_eq!(described[0]["name"], id(&nodes[0]));
    let snapshot = format!(
        "redis-node-127.0.0.1-{}-{}.rdb",
        nodes[0].process.port,
        id(&nodes[0])
    );
    assert!(
        fs::read(folder.join(snapshot))
            .unwrap()
            .starts_with(b"REDIS")
    );

    manage(&format!("set-timeout {entry} 4321"), "", 0);
    assert_eq!(
        nodes[2].ask("CONFIG GET cluster-node-timeout").items()[1].text(),
        "4321"
    );
}

#[test]
fn the_login_reaches_every_node_and_every_migrate() {
    let nodes = formed::<3>();
    fill_slot_0(&nodes[0], 1);
    let [from, to] = [0, 1].map(|index| id(&nodes[index]));
    let mut target = nodes[1].process.connect();
    for node in &nodes {
        assert_eq!(node.ask("CONFIG SET requirepass sesame"), "OK");
    }
    let entry = nodes[0].address();
    let reshard = format!(
        "reshard {entry} --cluster-from {from} --cluster-to {to} --cluster-slots 1 --cluster-yes"
    );
    assert_has(&manage(&reshard, "", 1), &["NOAUTH"]);
    assert_has(
        &manage(&format!("{reshard} -a wrong"), "", 1),
        &["AUTH failed: WRONGPASS"],
    );
    manage(&format!("{reshard} -a sesame"), "", 0);
    target.ask("AUTH sesame");
    assert_eq!(target.ask("DBSIZE").integer(), 1);
}
