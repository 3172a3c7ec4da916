//! Replication between two of a kind, beside Redis and Valkey: `cargo bench --bench replication [sync|set]`.
//! It needs Linux and two idle cores.

#[path = "../tests/support/mod.rs"]
pub mod support;

use std::path::PathBuf;
use std::time::Instant;

use support::measure::{binaries, chosen, cpu_nanos, load, start_on_core};
use support::process::eventually;
use support::{Link, Process};

const FLAGS: &[&str] = &["--repl-diskless-sync-delay", "0", "--enable-debug-command", "yes"];
const SET: &str = "SET {key} {value}";

/// A master on the first core, and a server on the second that is to follow it.
fn pair(binary: &PathBuf) -> [Process; 2] {
    [0, 1].map(|core| start_on_core(core, binary, FLAGS))
}

fn sync([master, replica]: &[Process; 2]) {
    let mut client = replica.connect();
    client.ask(&format!("REPLICAOF 127.0.0.1 {}", master.port));
    eventually("the link is up", || client.ask("INFO replication").text().contains("master_link_status:up"));
}

/// From REPLICAOF until the replica serves two million keys: the median of three.
fn sync_millis(binary: &PathBuf) -> f64 {
    let mut times = [(); 3].map(|()| {
        let pair = pair(binary);
        pair[0].connect().ask("DEBUG POPULATE 2000000 key 16");
        let started = Instant::now();
        sync(&pair);
        assert_eq!(pair[1].connect().ask("DBSIZE"), "2000000");
        started.elapsed()
    });
    times.sort();
    times[1].as_secs_f64() * 1e3
}

/// The master's CPU. The three take turns, so that a drift in the machine's speed hits them alike.
fn nanos_per_set() -> [f64; 3] {
    const TURNS: usize = 20;
    const REQUESTS: usize = 80_000;
    let pairs = binaries().each_ref().map(pair);
    pairs.iter().for_each(sync);
    let before = pairs.each_ref().map(|[master, _]| cpu_nanos(master));
    for [master, _] in pairs.iter().cycle().take(3 * TURNS) {
        load(master, SET, REQUESTS, 16, 1_000_000);
        assert_eq!(master.connect().exchange(b"SET last 1\r\nWAIT 1 0\r\n", 2)[1], "1");
    }
    [0, 1, 2].map(|nth| (cpu_nanos(&pairs[nth][0]) - before[nth]) / (TURNS * REQUESTS) as f64)
}

fn main() {
    let print = |name, [ours, redis, valkey]: [f64; 3]| {
        println!("| {name} | {ours:.0} | {redis:.0} | {valkey:.0} | {:.2} |", redis.min(valkey) / ours)
    };
    println!("| | reddle | Redis 8.2 | Valkey 9.1 | Lead |\n|---|--:|--:|--:|--:|");
    if chosen("sync") {
        print("A full sync of two million keys (ms)", binaries().each_ref().map(sync_millis));
    }
    if chosen("set") {
        print("SET on a master with one replica, pipeline of 16 (CPU ns)", nanos_per_set());
    }
}
