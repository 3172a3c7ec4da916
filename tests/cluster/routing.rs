//! Where requests are served, on the simulated network.

use super::simulated::{Cluster, NODE_TIMEOUT};
use crate::replication::group::TICK;
use crate::support::{Link, Value};

const CROSSSLOT: &str = "-CROSSSLOT Keys in request don't hash to the same slot";
const TRYAGAIN: &str = "-TRYAGAIN Multiple keys request during rehashing of slot";

/// Each step is a node, a request and its reply. `{0}` and `{1}` stand for those nodes' ids.
#[track_caller]
fn play(cluster: &mut Cluster, steps: &[(usize, &str, &str)]) {
    let ids = [0, 1].map(|node| cluster.id(node));
    for &(node, request, reply) in steps {
        let request = request.replace("{0}", &ids[0]).replace("{1}", &ids[1]);
        assert_eq!(
            cluster.at(node).ask(&request).to_string(),
            reply,
            "{request} at {node}"
        );
    }
}

/// Sends a request without waiting, or nothing, and gives what has come.
fn hear(cluster: &mut Cluster, node: usize, request: &str) -> Vec<String> {
    let crate::replication::group::Group {
        members, network, ..
    } = &mut **cluster;
    let bytes = members[node].server.ask(network, request.as_bytes());
    let mut unread = &bytes[..];
    std::iter::from_fn(|| Value::read(&mut unread).ok())
        .map(|value| value.to_string())
        .collect()
}

#[test]
fn requests_go_to_their_slots_owner() {
    play(
        &mut Cluster::new(0, &[0], ""),
        &[
            (0, "MSET b 1 {b}2 2", "OK"),
            (0, "WAIT 1 0", "1"),
            (0, "GET a", "-MOVED 15495 10.0.0.2:6379"),
            (0, "MSET b 1 f 2", CROSSSLOT),
            (0, "RENAME b f", CROSSSLOT),
            (0, "CLUSTER COUNTKEYSINSLOT 3300", "2"),
            (0, "SELECT 1", "-ERR SELECT is not allowed in cluster mode"),
            (0, "SORT {b}list BY {b}:* GET #", "[]"),
            (
                0,
                "SORT {b}list BY *{b}",
                "-ERR BY option of SORT denied in Cluster mode when keys formed by the pattern may be in different slots.",
            ),
            (0, "MULTI", "OK"),
            (0, "GET b", "QUEUED"),
            (0, "GET f", "QUEUED"),
            (0, "EXEC", CROSSSLOT),
            (0, "EXEC", "-ERR EXEC without MULTI"),
            (3, "GET b", "-MOVED 3300 10.0.0.0:6379"),
            (3, "READONLY", "OK"),
            (3, "GET b", "\"1\""),
            (3, "SET b 2", "-MOVED 3300 10.0.0.0:6379"),
            (3, "READWRITE", "OK"),
            (3, "GET b", "-MOVED 3300 10.0.0.0:6379"),
        ],
    );
}

#[test]
fn a_slot_on_the_move_is_served_where_its_keys_are() {
    let mut cluster = Cluster::new(0, &[], "");
    play(
        &mut cluster,
        &[
            (0, "SET b old", "OK"),
            (1, "CLUSTER SETSLOT 3300 IMPORTING {0}", "OK"),
            (0, "CLUSTER SETSLOT 3300 MIGRATING {1}", "OK"),
            (0, "GET b", "\"old\""),
            (0, "SET {b}2 new", "-ASK 3300 10.0.0.1:6379"),
            (0, "MGET b {b}2", TRYAGAIN),
            (1, "ASKING", "OK"),
            (1, "SET {b}2 new", "OK"),
            (1, "GET {b}2", "-MOVED 3300 10.0.0.0:6379"),
            (1, "ASKING", "OK"),
            (1, "MGET b {b}2", TRYAGAIN),
            (1, "ASKING", "OK"),
            (1, "MULTI", "OK"),
            (1, "GET {b}2", "QUEUED"),
            (
                1,
                "EVAL \"return redis.call('get', KEYS[1])\" 1 {b}2",
                "QUEUED",
            ),
            (1, "EXEC", r#"["new", "new"]"#),
            (1, "GET {b}2", "-MOVED 3300 10.0.0.0:6379"),
            (
                0,
                "CLUSTER SETSLOT 3300 NODE {1}",
                "-ERR Can't assign hashslot 3300 to a different node while I still hold keys for this hash slot.",
            ),
            (1, "CLUSTER SETSLOT 3300 NODE {1}", "OK"),
        ],
    );
    cluster.run(NODE_TIMEOUT);
    play(
        &mut cluster,
        &[
            (2, "GET b", "-MOVED 3300 10.0.0.1:6379"),
            (0, "DBSIZE", "0"),
        ],
    );
}

#[test]
fn a_script_keeps_to_its_node_and_if_it_has_flags_to_its_slot() {
    let mut cluster = Cluster::new(0, &[], "");
    for (shebang, key, reply) in [
        ("", "f", "nil"),
        (
            "",
            "a",
            "-ERR Script attempted to access a non local key in a cluster node",
        ),
        ("#!lua", "{b}2", "nil"),
        (
            "#!lua",
            "f",
            "-ERR Script attempted to access keys that do not hash to the same slot",
        ),
        ("#!lua flags=allow-cross-slot-keys", "f", "nil"),
        (
            "#!lua flags=no-cluster",
            "b",
            "-ERR Can not run script on cluster, 'no-cluster' flag is set.",
        ),
    ] {
        let script = format!("{shebang}\nreturn redis.pcall('get', '{key}')");
        assert_eq!(
            cluster.at(0).call(&["EVAL", &script, "1", "b"]),
            reply,
            "{script}"
        );
    }
}

#[test]
fn waiters_and_listeners_are_told_when_their_slot_goes() {
    let mut cluster = Cluster::new(0, &[], "");
    assert!(hear(&mut cluster, 0, "BLPOP b 0\r\n").is_empty());
    assert_eq!(hear(&mut cluster, 2, "SSUBSCRIBE a\r\n").len(), 1);
    let id = cluster.id(1);
    for slot in [3300, 15495] {
        assert_eq!(
            cluster
                .at(1)
                .ask(&format!("CLUSTER SETSLOT {slot} NODE {id}")),
            "OK"
        );
    }
    cluster.at(1).ask("CLUSTER BUMPEPOCH");
    cluster.run(2 * NODE_TIMEOUT);
    assert_eq!(hear(&mut cluster, 0, ""), ["-MOVED 3300 10.0.0.1:6379"]);
    assert_eq!(
        hear(&mut cluster, 2, "PING\r\n"),
        [r#"["sunsubscribe", "a", 0]"#, "PONG"]
    );
}

#[test]
fn a_message_reaches_each_listener_once() {
    let mut cluster = Cluster::new(0, &[0], "");
    hear(&mut cluster, 1, "SUBSCRIBE news\r\n");
    hear(&mut cluster, 3, "SUBSCRIBE news\r\nSSUBSCRIBE b\r\n");
    hear(&mut cluster, 0, "PUBLISH news all\r\nSPUBLISH b shard\r\n");
    cluster.run(10 * TICK);
    assert_eq!(hear(&mut cluster, 1, ""), [r#"["message", "news", "all"]"#]);
    assert_eq!(
        hear(&mut cluster, 3, ""),
        [
            r#"["message", "news", "all"]"#,
            r#"["smessage", "b", "shard"]"#
        ]
    );
}

#[test]
fn the_settings_say_what_is_served_while_a_master_is_down() {
    let mut cluster = Cluster::new(0, &[], "");
    cluster.network.move_to_side(2, 1);
    cluster.run(3 * NODE_TIMEOUT);
    play(
        &mut cluster,
        &[
            (0, "GET b", "-CLUSTERDOWN The cluster is down"),
            (0, "CONFIG SET cluster-allow-reads-when-down yes", "OK"),
            (0, "GET b", "nil"),
            (
                0,
                "SET b 1",
                "-CLUSTERDOWN The cluster is down and only accepts read commands",
            ),
            (0, "CONFIG SET cluster-require-full-coverage no", "OK"),
        ],
    );
    cluster.run(20 * TICK);
    assert_eq!(cluster.write(0, 0), "1");
}

#[test]
fn slot_stats_count_keys_and_bytes() {
    let mut cluster = Cluster::new(0, &[], "--cluster-slot-stats-enabled yes");
    play(
        &mut cluster,
        &[
            (0, "SET b 1", "OK"),
            (0, "GET b", "\"1\""),
            (0, "GET f", "nil"),
        ],
    );
    let rows = cluster
        .at(0)
        .ask("CLUSTER SLOT-STATS ORDERBY network-bytes-in LIMIT 1");
    let [slot, figures] = rows.items()[0].items() else {
        panic!("{rows}")
    };
    assert_eq!(
        [
            slot,
            &figures.items()[1],
            &figures.items()[5],
            &figures.items()[7]
        ]
        .map(Value::integer),
        [3300, 1, 47, 12]
    );
}

#[test]
fn a_lone_server_counts_what_a_cluster_would_refuse() {
    let mut rig = reddle::internals::Rig::new(&["--cluster-compatibility-sample-ratio", "100"]);
    for request in [
        "MGET a {a}2",
        "SELECT 0",
        "MGET a b",
        "SELECT 1",
        "SORT a BY *",
    ] {
        assert!(!rig.ask(request).is_error());
    }
    assert_eq!(rig.figure("cluster_incompatible_ops"), 3);
}
