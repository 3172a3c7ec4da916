//! Atomic slot migration, on the simulated network.

use super::simulated::{Cluster, NODE_TIMEOUT};
use crate::replication::group::TICK;
use crate::support::cluster::{migration_field, own_line, stored_keys};
use crate::support::contents::{assert_same, contents};
use crate::support::seeds::each_seed;
use crate::support::{Link, Value};

/// Slot 3300, with the tag `b`, moves from the first master to the second.
const SOURCE: usize = 0;
const DESTINATION: usize = 1;
const SOURCES_REPLICA: usize = 3;
const DESTINATIONS_REPLICA: usize = 4;
const IMPORT: &str = "CLUSTER MIGRATION IMPORT 3000 3500 4000 4000";
const KEY_COUNT: u64 = 20;

fn cluster_with_keys(seed: u64, flags: &str) -> Cluster {
    let flags = format!("--repl-timeout 3 --repl-ping-replica-period 1 {flags}");
    let mut cluster = Cluster::new(seed, &[SOURCE, DESTINATION], &flags);
    for nth in 0..KEY_COUNT {
        let set = format!("SET {{b}}{nth} {nth}");
        assert_eq!(cluster.at(SOURCE).ask(&set), "OK");
    }
    assert_eq!(cluster.at(SOURCE).ask("WAIT 1 0").integer(), 1);
    cluster
}

fn field(cluster: &mut Cluster, node: usize, name: &str) -> String {
    migration_field(&mut cluster.at(node), name)
}

/// Steps one tick at a time, so that no state is missed.
#[track_caller]
fn run_to(cluster: &mut Cluster, node: usize, state: &str) {
    for _ in 0..3000 {
        if field(cluster, node, "state") == state {
            return;
        }
        cluster.run(TICK);
    }
    let tasks = cluster.at(node).ask("CLUSTER MIGRATION STATUS ALL");
    panic!("the task never got to {state}: {tasks}");
}

/// Starts an import that gets all the keys and can go no further, since the destination's replica is
/// out of reach.
fn stall_import(cluster: &mut Cluster) {
    cluster.network.move_to_side(DESTINATIONS_REPLICA, 1);
    cluster.at(DESTINATION).ask(IMPORT);
    run_to(cluster, DESTINATION, "streaming-buffer");
    cluster.run(10 * TICK);
    assert_eq!(field(cluster, SOURCE, "state"), "send-stream");
}

fn stored(cluster: &mut Cluster) -> Vec<u64> {
    let nodes = 0..cluster.members.len();
    nodes
        .map(|node| stored_keys(&mut cluster.at(node)))
        .collect()
}

#[test]
fn the_slots_move_with_their_keys_and_the_writes_made_meanwhile() {
    let mut cluster = cluster_with_keys(1, "");
    let library = r##""#!lua name=lib\nredis.register_function('one', function() return 1 end)""##;
    cluster.at(SOURCE).ask(&format!("FUNCTION LOAD {library}"));
    for write in [
        "SADD {b}set 1 2 3",
        "HSETEX {b}hash EX 500 FIELDS 1 f v",
        "SET {b}brief 1",
    ] {
        assert!(!cluster.at(SOURCE).ask(write).is_error());
    }
    stall_import(&mut cluster);
    let writes = [
        "SPOP {b}set",
        "XADD {b}stream * f v",
        "EXPIRE {b}1 500",
        "RENAME {b}2 {b}renamed",
        "PEXPIRE {b}brief 1",
        r#"EVAL "redis.call('INCR', KEYS[1]) redis.call('INCR', KEYS[1])" 1 {b}3"#,
    ];
    for write in writes {
        assert!(!cluster.at(SOURCE).ask(write).is_error(), "{write}");
    }
    cluster.run(TICK);
    let wanted = contents(&mut cluster.at(SOURCE));
    // This one is in slot 0.
    assert_eq!(cluster.at(SOURCE).ask("SET {06S}stays 1"), "OK");
    cluster.network.heal();
    run_to(&mut cluster, SOURCE, "completed");
    cluster.agree();

    assert_same(&wanted, &contents(&mut cluster.at(DESTINATION)), "moved");
    assert_eq!(
        own_line(&mut cluster.at(DESTINATION)).slots,
        ["3000-3500", "4000", "5461-10922"]
    );
    assert_eq!(cluster.write(SOURCE, 0), "-MOVED 3300 10.0.0.1:6379");
    let moved = KEY_COUNT + 3;
    cluster.until("the source has trimmed", |it| {
        stored(it) == [1, moved, 0, 1, moved]
    });
    assert_eq!(
        cluster.at(DESTINATIONS_REPLICA).ask("DBSIZE").integer(),
        moved as i64
    );
    for (node, operation) in [(SOURCE, "migrate"), (DESTINATION, "import")] {
        let fields = ["slots", "operation", "state", "last_error", "retries"];
        assert_eq!(
            fields.map(|name| field(&mut cluster, node, name)),
            ["3000-3500 4000-4000", operation, "completed", "", "0"]
        );
    }
}

#[test]
fn keys_that_are_arriving_are_hidden_and_a_cancel_removes_them() {
    let mut cluster = cluster_with_keys(2, "");
    stall_import(&mut cluster);
    assert_eq!(stored(&mut cluster)[DESTINATION], KEY_COUNT);
    let mut destination = cluster.at(DESTINATION);
    assert_eq!(destination.ask("RANDOMKEY"), Value::Nil);
    assert_eq!(destination.ask("SET c own"), "OK");
    for (request, reply) in [
        ("DBSIZE", "1"),
        ("KEYS *", r#"["c"]"#),
        ("SCAN 0 COUNT 1000", r#"["0", ["c"]]"#),
        ("RANDOMKEY", r#""c""#),
        ("CLUSTER COUNTKEYSINSLOT 3300", "0"),
        ("CLUSTER GETKEYSINSLOT 3300 5", "[]"),
        ("GET {b}1", "-MOVED 3300 10.0.0.0:6379"),
        (
            "CLUSTER MIGRATION IMPORT 1 1",
            "-ERR another ASM task is already in progress",
        ),
        (
            "CLUSTER MIGRATION IMPORT 3400 3600",
            "-ERR overlapping import exists for slot range: 3400-3600",
        ),
    ] {
        assert_eq!(destination.ask(request), reply, "{request}");
    }
    for request in [
        "CLUSTER SETSLOT 3300 STABLE",
        "TRIMSLOTS RANGES 1 3300 3300",
    ] {
        let refusal = destination.ask(request).to_string();
        assert!(
            refusal.contains("Slot 3300 is currently in an active"),
            "{refusal}"
        );
    }
    assert_eq!(
        destination
            .ask("CLUSTER MIGRATION CANCEL ID other")
            .integer(),
        0
    );
    assert_eq!(destination.ask("CLUSTER MIGRATION CANCEL ALL").integer(), 1);
    assert_eq!(field(&mut cluster, DESTINATION, "state"), "canceled");
    cluster.network.heal();
    run_to(&mut cluster, SOURCE, "failed");
    cluster.until("the copies are gone", |it| {
        stored(it) == [KEY_COUNT, 1, 0, KEY_COUNT, 1]
    });
}

#[test]
fn only_the_source_removes_a_key_that_is_arriving() {
    let mut cluster = cluster_with_keys(3, "--enable-clock-command yes");
    assert_eq!(cluster.at(SOURCE).ask("EXPIRE {b}1 100").integer(), 1);
    stall_import(&mut cluster);
    assert_eq!(cluster.at(DESTINATION).ask("CLOCK ADVANCE 200000"), "OK");
    assert_eq!(cluster.at(SOURCE).ask("PERSIST {b}1").integer(), 1);
    cluster.run(5 * TICK);
    let mut destination = cluster.at(DESTINATION);
    assert_eq!(destination.ask("SET c evicted"), "OK");
    assert_eq!(
        destination.ask("CONFIG SET maxmemory-policy allkeys-lru maxmemory 1"),
        "OK"
    );
    destination.wait(TICK);
    assert_eq!(destination.ask("CONFIG SET maxmemory 0"), "OK");
    assert_eq!(destination.figure("evicted_keys"), 1);
    cluster.network.heal();
    run_to(&mut cluster, DESTINATION, "completed");
    let count = cluster.at(DESTINATION).ask("CLUSTER COUNTKEYSINSLOT 3300");
    assert_eq!(count.integer(), KEY_COUNT as i64);
}

#[test]
fn a_flush_at_either_end_starts_the_import_again() {
    for (node, left) in [(DESTINATION, KEY_COUNT), (SOURCE, 0)] {
        let mut cluster = cluster_with_keys(4, "");
        stall_import(&mut cluster);
        assert_eq!(cluster.at(node).ask("FLUSHALL"), "OK");
        cluster.network.heal();
        run_to(&mut cluster, DESTINATION, "completed");
        assert_eq!(field(&mut cluster, DESTINATION, "retries"), "1");
        cluster.until("all have what the source had", |it| {
            stored(it) == [0, left, 0, 0, left]
        });
    }
}

#[test]
fn bad_requests_are_refused() {
    let mut cluster = cluster_with_keys(5, "");
    let arity = "wrong number of arguments for 'cluster|migration' command";
    for (request, refusal) in [
        (
            "CLUSTER MIGRATION IMPORT 5 2",
            "start slot number 5 is greater than end slot number 2",
        ),
        (
            "CLUSTER MIGRATION IMPORT 5 16384",
            "Invalid or out of range slot",
        ),
        (
            "CLUSTER MIGRATION IMPORT 1 3 3 4",
            "Slot 3 specified multiple times",
        ),
        ("CLUSTER MIGRATION IMPORT 1 2 3", arity),
        (
            "CLUSTER MIGRATION IMPORT 6000 6001",
            "this node is already the owner of the slot range",
        ),
        (
            "CLUSTER MIGRATION IMPORT 1 1 16000 16000",
            "slots belong to different source nodes",
        ),
        ("CLUSTER MIGRATION CANCEL ID", arity),
        ("CLUSTER MIGRATION STATUS ALL x", arity),
        ("CLUSTER MIGRATION STATUS SOME", "unknown argument"),
        ("CLUSTER MIGRATION EXPORT 1 2", "unknown argument"),
        (
            "TRIMSLOTS RANGES 1 6000 6000",
            "the slot 6000 is served by this node",
        ),
        ("TRIMSLOTS RANGES 2 1 1", "invalid number of ranges"),
        ("TRIMSLOTS SLOTS 1 1 1", "missing ranges argument"),
    ] {
        let reply = cluster.at(DESTINATION).ask(request).to_string();
        assert_eq!(reply, format!("-ERR {refusal}"), "{request}");
    }
    let reply = cluster.at(DESTINATIONS_REPLICA).ask(IMPORT).to_string();
    assert_eq!(reply, "-ERR slot migration not allowed on replica.");
    assert_eq!(
        cluster.at(DESTINATION).ask("CLUSTER MIGRATION STATUS ALL"),
        "[]"
    );

    let login = format!(r#"AUTH "internal connection" {}"#, "0".repeat(40));
    let reply = cluster.at(SOURCE).ask(&login).to_string();
    assert_eq!(reply, "-WRONGPASS invalid internal password");
    let reply = cluster
        .at(SOURCE)
        .ask("CLUSTER SYNCSLOTS SYNC id 1 2")
        .to_string();
    assert!(
        reply.ends_with("only allowed for internal clients"),
        "{reply}"
    );
}

#[test]
fn the_clusters_secret_opens_nothing_but_a_migration() {
    let mut cluster = cluster_with_keys(7, "");
    let secret = cluster.members[DESTINATION]
        .server
        .cluster_secret()
        .unwrap();
    let login = format!(r#"AUTH "internal connection" {secret}"#);
    let introduction = format!("CLUSTER SYNCSLOTS CONF NODE-ID {}", cluster.id(DESTINATION));
    let sync = |slots| format!("CLUSTER SYNCSLOTS SYNC {} {slots}", "a".repeat(40));
    let confined =
        "-NOPERM An internal connection may only migrate slots and run a shard's part of a command";
    for (request, reply) in [
        ("MULTI", "OK"),
        (&login, "QUEUED"),
        ("EXEC", "[-WRONGPASS invalid internal password]"),
        (&login, "OK"),
        ("GET {b}1", confined),
        ("CONFIG GET dir", confined),
        ("RESET", confined),
        (&sync("1 2"), "-ERR Destination node is not a master"),
        (
            "CLUSTER SYNCSLOTS CONF NODE-ID nobody",
            "-ERR Unknown node nobody",
        ),
        (&introduction, "OK"),
        (
            &sync("6000 6001"),
            "-ERR This node is not the owner of the slots",
        ),
        ("CLUSTER SYNCSLOTS SYNC short 1 2", "-ERR Invalid task id"),
        (&sync("1 2"), "RDBCHANNELSYNCSLOTS"),
    ] {
        assert_eq!(cluster.at(SOURCE).ask(request), reply, "{request}");
    }
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    /// Connections break, and their ends are told or not.
    Cut(bool),
    Cancel(usize),
    PowerCut(usize),
    Failover(usize),
    /// The node is out of reach for long enough that its replica takes its place.
    Isolate(usize),
}

const FAULTS: [Fault; 10] = [
    Fault::Cut(true),
    Fault::Cut(false),
    Fault::Cancel(SOURCE),
    Fault::Cancel(DESTINATION),
    Fault::PowerCut(SOURCE),
    Fault::PowerCut(DESTINATION),
    Fault::Failover(SOURCES_REPLICA),
    Fault::Failover(DESTINATIONS_REPLICA),
    Fault::Isolate(SOURCE),
    Fault::Isolate(DESTINATION),
];

/// Adds one to a counter in the migrating slot, at each node that takes that without a wait.
fn count_up(cluster: &mut Cluster) -> i64 {
    let mut takers = 0;
    for node in 0..cluster.members.len() {
        let is_holding = field(cluster, node, "state") == "stream-eof";
        takers += i64::from(!is_holding && !cluster.at(node).ask("INCR {b}0").is_error());
    }
    takers
}

/// Has `fault` strike `step` ticks into a migration. Returns whether that had completed by then.
fn strike(fault: Fault, step: u64) -> bool {
    let flags = "--appendonly yes --appendfsync always \
                 --cluster-slot-migration-write-pause-timeout 2000";
    let mut cluster = cluster_with_keys(step, flags);
    cluster.at(DESTINATION).ask(IMPORT);
    let mut count = 0;
    for _ in 0..step {
        cluster.run(TICK);
        count += count_up(&mut cluster);
    }
    let was_over = field(&mut cluster, SOURCE, "state") == "completed";
    match fault {
        Fault::Cut(tells) => (0..100).for_each(|_| cluster.network.cut_any(tells)),
        Fault::Cancel(node) => _ = cluster.at(node).ask("CLUSTER MIGRATION CANCEL ALL"),
        Fault::PowerCut(node) => cluster.restart(node, step, true),
        Fault::Failover(node) => _ = cluster.at(node).ask("CLUSTER FAILOVER"),
        Fault::Isolate(node) => cluster.network.move_to_side(node, 1),
    }
    for _ in 0..20 {
        cluster.run(NODE_TIMEOUT / 5);
        count += count_up(&mut cluster);
    }
    cluster.network.heal();
    let nodes = 0..cluster.members.len();
    cluster.until("no migration is active", |cluster| {
        let mut reports = nodes
            .clone()
            .map(|node| cluster.at(node).ask("CLUSTER INFO").text());
        reports.all(|report| report.contains("migration_active_tasks:0"))
    });
    cluster.agree();

    let context = format!("{fault:?} at step {step}");
    let serves = |node: &usize| !cluster.at(*node).ask("GET {b}0").is_error();
    let [owner] = nodes.clone().filter(serves).collect::<Vec<_>>()[..] else {
        panic!("{context}: the slot has not just one owner");
    };
    cluster.until(
        &format!("{context}: only the owner's shard has the keys"),
        |cluster| {
            nodes.clone().all(|node| {
                let is_in_shard = cluster.master_of(node).unwrap_or(node) == owner;
                stored_keys(&mut cluster.at(node)) == KEY_COUNT * u64::from(is_in_shard)
            })
        },
    );
    for nth in 1..KEY_COUNT {
        let value = cluster.at(owner).ask(&format!("GET {{b}}{nth}"));
        assert_eq!(value.text(), nth.to_string(), "{context}");
    }
    // As in any cluster, what a master takes while it is cut off may be lost.
    if !matches!(fault, Fault::Isolate(_) | Fault::Cut(false)) {
        assert_eq!(
            cluster.at(owner).ask("GET {b}0").text(),
            count.to_string(),
            "{context}"
        );
    }
    was_over
}

#[test]
fn a_migration_that_is_cut_at_any_step_leaves_each_key_on_one_owner() {
    each_seed(FAULTS.len() as u64, |seed| {
        let fault = FAULTS[seed as usize % FAULTS.len()];
        let steps = (0..100).position(|step| strike(fault, step));
        assert!(steps > Some(5), "{fault:?} struck at only {steps:?} steps");
    });
}

#[test]
fn trimslots_deletes_the_keys_of_slots_that_are_served_elsewhere() {
    let mut cluster = cluster_with_keys(6, "--appendonly yes --appendfsync always");
    let importing = format!("CLUSTER SETSLOT 3300 IMPORTING {}", cluster.id(SOURCE));
    let mut node = cluster.at(DESTINATION);
    for request in [&importing, "ASKING", "SET {b}stray 1", "SET c own"] {
        assert_eq!(node.ask(request), "OK");
    }
    assert_eq!(node.ask("TRIMSLOTS RANGES 2 0 1 3000 4000"), "OK");
    cluster.until("the replica has trimmed too", |it| {
        stored(it) == [KEY_COUNT, 1, 0, KEY_COUNT, 1]
    });
    cluster.restart(DESTINATION, 0, true);
    assert_eq!(cluster.at(DESTINATION).ask("KEYS *"), r#"["c"]"#);
}

#[test]
#[cfg(feature = "timeseries")]
fn series_move_with_their_rules_and_are_indexed_only_where_they_are_served() {
    let mut cluster = cluster_with_keys(1, "--ts-compaction-policy sum:10m:0");
    cluster.at(SOURCE).ask("TS.ADD {b}raw 1 5 LABELS t 1");
    stall_import(&mut cluster);
    cluster.at(SOURCE).ask("TS.ADD {b}raw 2 6");
    // A series that both ends answered for would count twice.
    let count = "TS.MRANGE 1 1 FILTER t=1 GROUPBY t REDUCE count";
    let once = r#"[["t=1", [], [[1, 1]]]]"#;
    assert_eq!(cluster.at(DESTINATION).ask(count), once);
    cluster.network.heal();
    run_to(&mut cluster, SOURCE, "completed");
    cluster.agree();

    cluster.at(DESTINATION).ask("TS.ADD {b}raw 11 1");
    assert_eq!(
        cluster.at(DESTINATION).ask("TS.MGET FILTER t=1"),
        r#"[["{b}raw", [], [11, 1]], ["{b}raw_SUM_10", [], [0, 11]]]"#
    );
    assert_eq!(cluster.at(SOURCE).ask(count), once);
}
