//! Real servers with more data than memory.

use std::fs;
use std::io::Write;
use std::net::Shutdown;
use std::ops::Range;
use std::process::Command;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::{DEBUG, SPILL_ALL, is_cold};
use crate::support::cluster::{Node, form};
use crate::support::process::{REDDLE, eventually, scratch_folder};
use crate::support::{Client, Link, Process, Value, encode};

const MAXMEMORY: u64 = 8 << 20;
const SMALL: [&str; 4] = ["--maxmemory", "8mb", "--tier-dir", "tier"];
/// Their values are three times `maxmemory`.
const KEYS: usize = 6000;

fn start(more: &[&str]) -> Process {
    Process::reddle(&[&DEBUG[..], &SMALL, more].concat())
}

fn value(nth: usize, version: u64) -> Vec<u8> {
    let mut bytes = vec![0; 4096];
    StdRng::seed_from_u64(version << 32 | nth as u64).fill(&mut bytes[..]);
    bytes
}

fn write(client: &mut Client, keys: impl Iterator<Item = usize>, version: u64) -> Vec<Value> {
    let set = |nth| encode(&[b"SET", format!("k{nth}").as_bytes(), &value(nth, version)]);
    let requests = Vec::from_iter(keys.map(set));
    let pipelines = requests.chunks(100);
    (pipelines.flat_map(|it| client.exchange(&it.concat(), it.len()))).collect()
}

fn fill(client: &mut Client) {
    assert!(write(client, 0..KEYS, 0).iter().all(|reply| *reply == "OK"));
}

fn assert_values(client: &mut Client, keys: Range<usize>, version: impl Fn(usize) -> u64) {
    for nth in keys {
        let reply = client.ask(&format!("GET k{nth}"));
        assert!(reply.bytes() == value(nth, version(nth)), "k{nth}");
    }
}

fn folder_bytes(server: &Process) -> u64 {
    let files = fs::read_dir(server.path("tier")).unwrap();
    (files.filter_map(|file| Some(file.ok()?.metadata().ok()?.len()))).sum()
}

#[test]
fn one_pass_over_everything_leaves_the_hot_values_in_memory() {
    let server = start(&["--enable-clock-command", "yes"]);
    let mut client = server.connect();
    fill(&mut client);
    for _ in 0..4 {
        // Access stamps count whole seconds.
        assert!(!client.ask("CLOCK ADVANCE 2000").is_error());
        assert_values(&mut client, 0..50, |_| 0);
    }
    assert!(!client.ask("CLOCK ADVANCE 2000").is_error());
    assert_values(&mut client, 50..KEYS, |_| 0);
    // The connection's buffers may have needed the room of a few.
    let spilled = (0..50).filter(|nth| is_cold(&mut client, &format!("k{nth}")));
    assert!(spilled.count() < 25);
    assert!(client.figure("used_memory") < MAXMEMORY * 11 / 10);
    assert_eq!(client.figure("evicted_keys"), 0);
}

#[test]
fn overwritten_values_are_compacted_away() {
    let server = start(&[]);
    let mut client = server.connect();
    fill(&mut client);
    let mut rng = StdRng::seed_from_u64(1);
    let mut versions = vec![0; KEYS];
    for version in 1..=10 {
        let keys = Vec::from_iter((0..KEYS).filter(|_| rng.random_bool(0.4)));
        write(&mut client, keys.iter().copied(), version);
        keys.iter().for_each(|&nth| versions[nth] = version);
    }
    eventually("the folder is under twice the live data", || {
        folder_bytes(&server) < 2 * client.figure("tier_live_bytes")
    });
    assert!(client.figure("tier_compacted_bytes") > 0);
    assert_values(&mut client, 0..KEYS, |nth| versions[nth]);
    client.ask("FLUSHALL");
    eventually("the folder is empty", || folder_bytes(&server) == 0);
}

#[test]
fn the_policy_applies_only_once_the_tier_is_full_too() {
    let server = start(&["--tier-max-size", "12mb"]);
    let mut client = server.connect();
    let replies = write(&mut client, 0..KEYS, 0);
    let stored = replies.iter().take_while(|reply| **reply == "OK").count();
    assert!(stored > 3000, "{stored}");
    assert!(replies[stored].to_string().contains("'tier-max-size'"));
    assert_values(&mut client, 0..stored, |_| 0);

    client.ask("CONFIG SET maxmemory-policy allkeys-lru");
    assert!(
        write(&mut client, KEYS..3 * KEYS, 0)
            .iter()
            .all(|reply| *reply == "OK")
    );
    assert!(client.ask("DBSIZE").integer() > 3000);
    assert!(client.figure("tier_file_bytes") <= 12 << 20);
}

#[test]
fn writes_are_refused_once_the_keys_alone_fill_the_memory() {
    let server = start(&[]);
    let mut client = server.connect();
    let padding = "k".repeat(2000);
    let refusal = (0..KEYS)
        .map(|nth| client.ask(&format!("SET {padding}{nth} {}", &padding[..100])))
        .find(Value::is_error);
    let error = "-OOM command not allowed when used memory > 'maxmemory'.";
    assert_eq!(refusal.unwrap(), error);
    client.ask("FLUSHALL");
    fill(&mut client);
}

#[test]
fn forked_children_save_cold_values_and_loads_spill_as_they_go() {
    let master = start(&["--appendonly", "yes", "--aof-use-rdb-preamble", "no"]);
    let mut client = master.connect();
    fill(&mut client);
    let digest = client.ask("DEBUG DIGEST");
    let assert_copied = |client: &mut Client| {
        assert_eq!(client.ask("DEBUG DIGEST"), digest);
        assert!(client.figure("used_memory_peak") < MAXMEMORY * 2);
    };

    let port = master.port.to_string();
    for load in ["disabled", "swapdb"] {
        let replica = start(&[
            "--replicaof",
            "127.0.0.1",
            &port,
            "--repl-diskless-load",
            load,
        ]);
        let mut copy = replica.connect();
        eventually("the replica has synced", || {
            copy.info()["master_link_status"] == "up"
        });
        fill(&mut client);
        assert_eq!(client.ask("WAIT 1 0"), "1");
        assert_eq!(copy.ask("DEBUG DIGEST"), digest);
        assert!(copy.figure("tier_keys") > KEYS as u64 / 2);
    }

    eventually("the rewrite starts", || {
        !client.ask("BGREWRITEAOF").is_error()
    });
    // The parent goes on spilling, and deletes the segments that the child is reading.
    fill(&mut client);
    eventually("the rewrite ends", || {
        let info = client.info();
        info["aof_rewrite_in_progress"] == "0" && info["aof_rewrite_scheduled"] == "0"
    });
    assert_eq!(client.info()["aof_last_bgrewrite_status"], "ok");
    assert_eq!(client.ask("SAVE"), "OK");
    let folder = master.folder.clone();
    drop(master);
    for appendonly in ["yes", "no"] {
        let flags = [&DEBUG[..], &SMALL, &["--appendonly", appendonly]].concat();
        let server = Process::launch(|| Command::new(REDDLE), &flags, folder.clone());
        let mut client = server.connect();
        eventually("the data is loaded", || client.info()["loading"] == "0");
        assert_copied(&mut client);
    }
}

#[test]
fn a_slot_takes_its_cold_values_along() {
    let nodes = [(); 3].map(|()| Node::start(None, &SPILL_ALL));
    form(&nodes);
    let [mut source, mut target] = [0, 1].map(|nth| nodes[nth].process.connect());
    source.ask("RPUSH {b}list 1 2");
    source.ask("SET {b}text hello");
    eventually("the records are written", || {
        source.figure("tier_unwritten_bytes") == 0
    });
    assert_eq!(source.figure("tier_keys"), 2);
    assert!(!target.ask("CLUSTER MIGRATION IMPORT 3300 3300").is_error());
    eventually("the slot has moved", || {
        target.ask("GET {b}text") == r#""hello""#
    });
    assert_eq!(target.ask("LRANGE {b}list 0 -1"), r#"["1", "2"]"#);
    eventually("the source has let go", || {
        source.figure("tier_live_bytes") == 0
    });
}

#[test]
fn a_client_that_hangs_up_behind_its_pipeline_has_all_of_it_run() {
    let server = start(&[]);
    let mut client = server.connect();
    let requests =
        (0..KEYS).map(|nth| encode(&[b"SET", format!("k{nth}").as_bytes(), &value(nth, 0)]));
    let mut writer = server.connect();
    writer
        .socket
        .write_all(&Vec::from_iter(requests).concat())
        .unwrap();
    writer.socket.shutdown(Shutdown::Write).unwrap();
    assert_eq!(writer.read_until_closed(), "+OK\r\n".repeat(KEYS));
    assert_values(&mut client, 0..KEYS, |_| 0);
}

#[test]
fn the_folder_is_locked_and_only_its_own_files_are_removed() {
    let folder = scratch_folder();
    let tier = folder.path().join("tier");
    fs::create_dir(&tier).unwrap();
    let (left_over, foreign) = (
        tier.join("reddle-tier-00000007.segment"),
        tier.join("notes.txt"),
    );
    fs::write(&left_over, "x").unwrap();
    fs::write(&foreign, "x").unwrap();
    let first = Process::launch(|| Command::new(REDDLE), &SPILL_ALL, folder.clone());
    assert!(!left_over.exists() && foreign.exists());
    assert!(
        first
            .log()
            .contains("'tier-dir' is set without 'maxmemory'")
    );

    let second = Process::try_launch(|| Command::new(REDDLE), &SPILL_ALL, folder);
    assert!(
        second
            .err()
            .unwrap()
            .contains("Another server is using the tier-dir")
    );
}
