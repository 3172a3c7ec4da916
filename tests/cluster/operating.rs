//! CLUSTERSCAN, HOTKEYS by slot and SHUTDOWN SAFE, on the simulated network.

use super::simulated::Cluster;
use crate::support::{Link, Value};

/// Sends a request to node 0, and again to the node that a redirection names.
fn ask_owner(cluster: &mut Cluster, request: &str) -> Value {
    let reply = cluster.at(0).ask(request);
    match reply.to_string().split_once(" 10.0.0.") {
        Some((_, address)) => cluster.at(address[..1].parse().unwrap()).ask(request),
        None => reply,
    }
}

/// Scans to the end, and calls `between_pages` after each page.
fn scan(
    cluster: &mut Cluster,
    options: &str,
    mut between_pages: impl FnMut(&mut Cluster),
) -> Vec<String> {
    let mut keys = Vec::new();
    let mut cursor = "0".to_owned();
    for _ in 0..1000 {
        let page = ask_owner(cluster, &format!("CLUSTERSCAN {cursor} {options}"));
        keys.extend(page.items()[1].items().iter().map(Value::text));
        cursor = page.items()[0].text();
        if cursor == "0" {
            keys.sort();
            return keys;
        }
        between_pages(cluster);
    }
    panic!("the scan does not end");
}

#[test]
fn a_scan_of_the_cluster_finds_each_lasting_key_once() {
    let mut cluster = Cluster::new(0, &[], "");
    let names =
        |prefix: &'static str, count| (0..count).map(move |nth| format!("{prefix}{nth:03}"));
    let tagged: Vec<_> = names("{a}", 50).collect();
    let all: Vec<_> = names("key", 200).chain(tagged.clone()).collect();
    for key in &all {
        ask_owner(&mut cluster, &format!("SET {key} 1"));
    }
    assert_eq!(scan(&mut cluster, "COUNT 9223372036854775807", |_| {}), all);
    assert_eq!(scan(&mut cluster, "MATCH {a}* COUNT 7", |_| {}), tagged);
    assert_eq!(scan(&mut cluster, "SLOT 15495", |_| {}), tagged);
    assert_eq!(scan(&mut cluster, "MATCH {a}* SLOT 3", |_| {}), [""; 0]);

    let mut added = 0;
    let add_lists = |cluster: &mut Cluster| {
        added += 1;
        ask_owner(cluster, &format!("RPUSH {{a}}list{added} item"));
    };
    assert_eq!(scan(&mut cluster, "TYPE string COUNT 7", add_lists), all);

    // A position from another node's table counts for nothing.
    let page = ask_owner(
        &mut cluster,
        "CLUSTERSCAN 0-{a}-4294967295 SLOT 15495 TYPE string COUNT 999",
    );
    assert_eq!(page.items()[1].items().len(), tagged.len());
    for (request, reply) in [
        ("CLUSTERSCAN 0", r#"["0-{06S}-0", []]"#),
        ("CLUSTERSCAN 0-{a}-0", "-MOVED 15495 10.0.0.2:6379"),
        ("CLUSTERSCAN 0-{b}-x", "-ERR Invalid cursor"),
        (
            "CLUSTERSCAN 0-{b}-0 SLOT 1",
            "-ERR Cursor slot mismatch with SLOT argument",
        ),
        ("CLUSTERSCAN 0 COUNT 0", "-ERR syntax error"),
    ] {
        assert_eq!(cluster.at(0).ask(request), reply);
    }
}

#[test]
fn hot_keys_can_be_sought_in_some_slots_only() {
    let mut cluster = Cluster::new(0, &[], "");
    let mut node = cluster.at(0);
    for (slots, refusal) in [
        ("1 15495", "-ERR slot 15495 not handled by this node"),
        ("2 1 1", "-ERR duplicate slot number"),
        ("2 1", "-ERR not enough slot numbers provided"),
    ] {
        assert_eq!(
            node.ask(&format!("HOTKEYS START METRICS 1 NET SLOTS {slots}")),
            refusal
        );
    }
    assert_eq!(
        node.ask("HOTKEYS START METRICS 1 NET SLOTS 3 3300 2 1"),
        "OK"
    );
    node.ask("SET b 1");
    node.ask("SET f 1");
    let report = node.ask("HOTKEYS GET").to_string();
    for part in [
        r#""selected-slots", [[1, 2], [3300]]"#,
        r#""net-bytes-all-commands-selected-slots", 32, "net-bytes-all-commands-all-slots", 64"#,
        r#""by-net-bytes", ["b", 32]"#,
    ] {
        assert!(report.contains(part), "{report}");
    }
}

#[test]
fn a_master_with_slots_refuses_a_safe_shutdown() {
    let mut cluster = Cluster::new(0, &[], "");
    assert!(cluster.at(0).ask("SHUTDOWN SAFE").is_error());
    assert_eq!(cluster.at(0).ask("SET b 1"), "OK");
}
