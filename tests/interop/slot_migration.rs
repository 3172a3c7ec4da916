//! Atomic slot migration between reddle and Redis.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::thread;

use crate::cluster::{Roamer, Stop, history};
use crate::support::cluster::{Node, form, migration_field, settle, stored_keys};
use crate::support::contents::{Contents, assert_same, contents};
use crate::support::process::eventually;
use crate::support::{Link, Peer};

/// Each type, small and big, in slot 3300.
const DATA: &[&str] = &[
    "SET {b}string text EX 5000",
    "PFADD {b}sketch a b c",
    "SETBIT {b}bits 3000000 1",
    "RPUSH {b}list a 2 c",
    "SADD {b}set 1 2 3",
    "ZADD {b}sorted 1.5 a -inf b",
    "HSETEX {b}hash EX 5000 FIELDS 1 brief value",
    "HSET {b}hash lasting value",
    "HIMPORT PREPARE row name city",
    "HIMPORT SET {b}row row Ada London",
    "XADD {b}stream 1-1 f v",
    "XADD {b}stream 2-1 f v",
    "XGROUP CREATE {b}stream group 0",
    "XREADGROUP GROUP group reader STREAMS {b}stream >",
    "XDEL {b}stream 1-1",
    "XADD {b}newer IDMP producer once * f v",
    "XGROUP CREATE {b}newer group 0",
    "XADD {b}newer 9000000000000-1 f v",
    "XREADGROUP GROUP group reader STREAMS {b}newer >",
    "XNACK {b}newer group FAIL IDS 1 9000000000000-1",
    "ARSET {b}array 1000000 a 2 c",
    "ARINSERT {b}array first",
    r#"EVAL "for n = 1, 2000 do
        redis.call('RPUSH', '{b}big-list', n) redis.call('SADD', '{b}big-set', 'm' .. n)
        redis.call('ZADD', '{b}big-sorted', n / 3, n) redis.call('HSET', '{b}big-hash', n, n)
        redis.call('ARSET', '{b}big-array', n * 7, n)
        redis.call('XADD', '{b}big-stream', n .. '-1', 'n', n) end" 1 {b}"#,
    r##"FUNCTION LOAD "#!lua name=lib\nredis.register_function('one', function() return 1 end)""##,
];
/// These keep the source's child busy, so that writes arrive during the snapshot.
const FILLER_KEYS: u64 = 200;

/// All that a node holds, except the key that is being written.
fn still_contents(node: &Node) -> Contents {
    let mut client = node.process.connect();
    client.ask("READONLY");
    let mut contents = contents(&mut client);
    contents.retain(|key, _| !key.contains("{b}log"));
    contents
}

fn move_slots(nodes: &[Node], from: usize, to: usize) {
    nodes[to].ask("CLUSTER MIGRATION IMPORT 3000 3500 4000 4000");
    for node in [to, from] {
        let mut client = nodes[node].process.connect();
        eventually("the migration ends", || {
            let error = migration_field(&mut client, "last_error");
            assert!(error.is_empty(), "{error}\n{}", history(nodes));
            migration_field(&mut client, "state") == "completed"
        });
    }
    settle(nodes);
    for node in [from, from + 3] {
        let mut client = nodes[node].process.connect();
        eventually("the source's shard has trimmed", || {
            stored_keys(&mut client) == 0
        });
    }
}

fn slots_go_there_and_back(redis: Peer) {
    // Each of the two masters has a replica of the other kind.
    let kinds = [Some(redis), None, None, None, Some(redis)];
    let nodes = kinds.map(|kind| Node::start(kind, &["--rdb-key-save-delay", "1000"]));
    form(&nodes);
    let mut first_owner = nodes[0].process.connect();
    let fillers = (0..FILLER_KEYS).map(|nth| format!("SET {{b}}{nth} {nth}"));
    for request in DATA.iter().map(|it| it.replace('\n', " ")).chain(fillers) {
        let reply = first_owner.ask(&request);
        let is_newer = redis == Peer::Redis88 && request.starts_with("HIMPORT");
        assert!(!reply.is_error() || is_newer, "{request}: {reply}");
    }
    let wanted = still_contents(&nodes[0]);

    let is_over = AtomicBool::new(false);
    let written = AtomicI64::new(0);
    let mut writer = Roamer::new(&nodes);
    thread::scope(|scope| {
        let _stop = Stop(&is_over);
        scope.spawn(|| {
            while !is_over.load(SeqCst) {
                // A write that is lost or repeated would change the length.
                if let Some((len, _)) = writer.ask(&["APPEND", "{b}log", "."]) {
                    assert_eq!(len.integer(), written.fetch_add(1, SeqCst) + 1);
                }
            }
        });
        for (from, to) in [(0, 1), (1, 0)] {
            let before = written.load(SeqCst);
            move_slots(&nodes, from, to);
            let during = written.load(SeqCst);
            assert!(during > before);
            eventually("the new owner takes writes", || {
                written.load(SeqCst) > during
            });
            for node in [to, to + 3] {
                let context = format!("moved to {to}, node {node}");
                assert_same(&wanted, &still_contents(&nodes[node]), &context);
            }
        }
    });
    let logs = history(&nodes);
    assert!(!logs.contains("CRITICAL"), "{logs}");
}

#[test]
#[ignore = "needs the peers"]
fn slots_move_from_redis_8_10_and_back_under_writes() {
    slots_go_there_and_back(Peer::Redis810);
}

#[test]
#[ignore = "needs the peers"]
fn slots_move_from_redis_8_8_and_back_under_writes() {
    slots_go_there_and_back(Peer::Redis88);
}

/// Valkey would take the ping extension that carries the secret for an address to give to clients.
#[test]
#[ignore = "needs the peers"]
fn valkey_is_not_sent_the_clusters_secret() {
    let nodes = [None, Some(Peer::Valkey91), None].map(|kind| Node::start(kind, &[]));
    form(&nodes);
    nodes[2].ask("CLUSTER MIGRATION IMPORT 3300 3300");
    let moved = format!("-MOVED 3300 {}", nodes[2].address());
    eventually("Valkey redirects to the new owner", || {
        nodes[1].ask("GET b") == moved.as_str()
    });
}
