//! Nodes as real processes: their ports, their file, and what comes in on the bus.

use std::fs;
use std::process::Command;

use crate::support::cluster::{KEYS, Node, form, settle, stored_keys};
use crate::support::process::{REDDLE, eventually, free_port, scratch_folder};
use crate::support::{Client, Link, Process};

fn refusal(folder: &std::sync::Arc<tempfile::TempDir>) -> String {
    let flags = [
        "--cluster-enabled yes",
        &format!("--cluster-port {}", free_port()),
    ];
    Process::try_launch(|| Command::new(REDDLE), &flags, folder.clone())
        .err()
        .expect("it does not start")
}

#[test]
fn the_file_is_locked_and_damage_is_refused_with_its_line() {
    let node = Node::start(None, &[]);
    let folder = node.process.folder.clone();
    let path = node.process.path("nodes.conf");
    assert!(refusal(&folder).contains("nodes.conf is already used by a different node"));
    drop(node);
    let damaged = fs::read_to_string(&path)
        .unwrap()
        .replace("currentEpoch 0", "currentEpoch o");
    fs::write(&path, &damaged).unwrap();
    assert!(refusal(&folder).contains(r#"nodes.conf, line 2: "o" is not an epoch"#));
    assert_eq!(fs::read_to_string(&path).unwrap(), damaged);
}

#[test]
fn a_bad_packet_closes_its_link_and_a_restart_on_new_ports_is_followed() {
    let mut nodes = Vec::from([(); 3].map(|()| Node::start(None, &[])));
    form(&nodes);
    eventually("a link goes each way between each two nodes", || {
        nodes[0].process.connect().figure("cluster_connections") == 4
    });
    let zeroed = [&b"RCmb\0\0\x08\xd0\0\x01"[..], &[0; 2246]].concat();
    for packet in [
        &b"PING\r\n"[..],
        b"RCmb\xff\xff\xff\xff\0\x01\0\0\0\x04",
        &zeroed,
    ] {
        let mut link = Client::connect(("127.0.0.1", nodes[0].bus_port)).unwrap();
        link.send(packet);
        assert_eq!(link.read_until_closed(), "");
    }
    assert_eq!(
        nodes[0].process.log().matches("for a bad packet").count(),
        3
    );
    assert_eq!(nodes[0].ask("SET b 1"), "OK");

    let folder = nodes.pop().unwrap().process.folder.clone();
    nodes.push(Node::start_in(folder, None, &[]));
    settle(&nodes);
    eventually("its address is known", || {
        nodes[0].ask("GET a") == &*format!("-MOVED 15495 {}", nodes[2].address())
    });
}

#[test]
fn the_bus_goes_on_during_a_slow_script() {
    let nodes = [(); 3].map(|()| Node::start(None, &["--busy-reply-threshold", "1"]));
    form(&nodes);
    let mut listener = nodes[0].process.connect();
    let mut runner = nodes[0].process.connect();
    listener.ask("SUBSCRIBE news");
    runner.send(b"EVAL \"while true do end\" 0\r\n");
    eventually("the script is slow", || nodes[0].ask("PING").is_error());
    nodes[1].ask("PUBLISH news through");
    assert_eq!(listener.reply(), r#"["message", "news", "through"]"#);
    assert_eq!(nodes[0].ask("SCRIPT KILL"), "OK");
}

#[test]
fn port_auto_chooses_the_bus_port_too() {
    let server = reddle::Embedded::with_settings(&[("cluster-enabled", "yes")]).unwrap();
    let line = Client::connect(("127.0.0.1", server.port()))
        .unwrap()
        .ask("CLUSTER NODES")
        .text();
    let bus_port: u16 = line.split(['@', ' ']).nth(2).unwrap().parse().unwrap();
    let mut link = Client::connect(("127.0.0.1", bus_port)).unwrap();
    link.send(b"PING\r\n");
    assert_eq!(link.read_until_closed(), "");
}

#[test]
fn nodes_meet_replicate_and_migrate_over_tls() {
    let own = rcgen::generate_simple_self_signed(["node.test".into()]).unwrap();
    let start = |()| {
        let folder = scratch_folder();
        let port = free_port();
        fs::write(folder.path().join("crt"), own.cert.pem()).unwrap();
        fs::write(folder.path().join("key"), own.signing_key.serialize_pem()).unwrap();
        let flags = format!(
            "--tls-port {port} --tls-cert-file crt --tls-ca-cert-file crt --tls-key-file key --tls-cluster yes --tls-replication yes"
        );
        (
            Node::start_in(folder, None, &flags.split(' ').collect::<Vec<_>>()),
            port,
        )
    };
    let (nodes, tls_ports): (Vec<_>, Vec<_>) = [(); 4].map(start).into_iter().unzip();
    form(&nodes);
    assert_eq!(
        nodes[0].ask("GET c"),
        &*format!("-MOVED 7365 {}", nodes[1].address())
    );
    assert_eq!(
        nodes[3].process.connect().figure("master_port"),
        u64::from(tls_ports[0])
    );
    assert_eq!(nodes[0].ask("SET b 1"), "OK");
    assert_eq!(
        nodes[1].ask(&format!(
            "CLUSTER SETSLOT 3300 IMPORTING {}",
            nodes[0].own_line().id
        )),
        "OK"
    );
    assert_eq!(
        nodes[0].ask(&format!("MIGRATE 127.0.0.1 {} b 0 10000", tls_ports[1])),
        "OK"
    );
    assert_eq!(nodes[1].ask("CLUSTER GETKEYSINSLOT 3300 9"), r#"["b"]"#);
}

/// Three masters, and a replica of the first that holds the key `b`. No node times out during a test.
fn shards_with_a_replica() -> [Node; 4] {
    let nodes = [(); 4].map(|()| Node::start(None, &[]));
    form(&nodes);
    for node in &nodes {
        assert_eq!(node.ask("CONFIG SET cluster-node-timeout 600000"), "OK");
    }
    let replies = (nodes[0].process.connect()).exchange(b"SET b 1\r\nWAIT 1 0\r\n", 2);
    assert_eq!(replies, ["OK", "1"]);
    nodes
}

#[test]
fn shutdown_failover_has_a_replica_take_over_before_the_node_timeout() {
    let nodes = shards_with_a_replica();
    let mut client = nodes[0].process.connect();
    client.send(b"SHUTDOWN FAILOVER\r\n");
    assert_eq!(client.read_until_closed(), "");
    eventually("the replica serves", || nodes[3].ask("GET b") == r#""1""#);
}

#[test]
fn replicate_no_one_makes_a_replica_an_empty_master_and_leaves_a_master_alone() {
    let nodes = shards_with_a_replica();
    for (node, keys) in [(&nodes[0], "1"), (&nodes[3], "0")] {
        assert_eq!(node.ask("CLUSTER REPLICATE no one"), "OK");
        assert_eq!(node.ask("DBSIZE"), keys);
        assert_eq!(node.process.connect().info()["role"], "master");
    }
    let shard = |node: &Node| node.ask("CLUSTER MYSHARDID");
    assert_ne!(shard(&nodes[0]), shard(&nodes[3]));
    let request = format!("CLUSTER REPLICAS {}", nodes[0].own_line().id);
    eventually("the others know", || nodes[1].ask(&request) == "[]");
    assert_eq!(
        nodes[3].ask("CLUSTER REPLICATE no two"),
        "-ERR wrong number of arguments for 'cluster|replicate' command"
    );
}

#[test]
fn setslot_takes_valkeys_timeout() {
    let node = Node::start(None, &[]);
    for (millis, reply) in [
        ("10", "OK"),
        ("-1", "-ERR timeout is negative"),
        ("x", "-ERR timeout is not an integer or out of range"),
    ] {
        let request = format!("CLUSTER SETSLOT 1 STABLE TIMEOUT {millis}");
        assert_eq!(node.ask(&request), reply);
    }
}

#[test]
fn a_slot_that_was_won_while_its_master_was_down_leaves_no_keys_and_no_import() {
    // The load is slow, so that the winner's claim arrives in the middle of it.
    let flags = ["--rdbcompression no", "--key-load-delay 20000"];
    let mut nodes = Vec::from([(); 3].map(|()| Node::start(None, &flags)));
    form(&nodes);
    for nth in 0..40 {
        let write = format!("SETRANGE {{{}}}{nth} 200000 x", KEYS[0]);
        assert!(!nodes[0].ask(&write).is_error());
    }
    assert_eq!(nodes[0].ask("SAVE"), "OK");
    let folder = nodes.remove(0).process.folder.clone();
    let takeover = format!("CLUSTER SETSLOT 3300 NODE {}", nodes[0].own_line().id);
    assert_eq!(nodes[0].ask(&takeover), "OK");
    nodes[0].ask("CLUSTER BUMPEPOCH");

    // The snapshot still has the keys at the second start.
    for _ in 0..2 {
        nodes.push(Node::start_in(folder.clone(), None, &flags));
        settle(&nodes);
        let mut loser = nodes[2].process.connect();
        eventually("the keys are gone", || stored_keys(&mut loser) == 0);
        nodes.pop();
    }
}
