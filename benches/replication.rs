//! Replication between two of a kind, beside Redis and Valkey: `cargo bench --bench replication [sync-ms|set-ns]`.
//! It needs Linux and two idle cores.

#[path = "../tests/support/mod.rs"]
pub mod support;

use std::path::PathBuf;
use std::time::Instant;

use support::measure::{
    binaries, chosen, load, nanos_per_turn, print_heading, print_row, start_on_core,
};
use support::process::eventually;
use support::{Link, Process};

const FLAGS: &[&str] = &[
    "--repl-diskless-sync-delay",
    "0",
    "--enable-debug-command",
    "yes",
];
const SET: &str = "SET {key} {value}";

/// A master on the first core, and a server on the second that is to follow it.
fn pair(binary: &PathBuf) -> [Process; 2] {
    [0, 1].map(|core| start_on_core(core, binary, FLAGS))
}

fn sync([master, replica]: &[Process; 2]) {
    let mut client = replica.connect();
    client.ask(&format!("REPLICAOF 127.0.0.1 {}", master.port));
    eventually("the link is up", || {
        client
            .ask("INFO replication")
            .text()
            .contains("master_link_status:up")
    });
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

/// The master's CPU.
fn nanos_per_set() -> [f64; 3] {
    const REQUESTS: usize = 80_000;
    let pairs = binaries().each_ref().map(pair);
    pairs.iter().for_each(sync);
    let masters = pairs.each_ref().map(|[master, _]| master);
    let turn = |nth: usize| {
        load(masters[nth], SET, REQUESTS, 16, 1_000_000);
        assert_eq!(
            masters[nth]
                .connect()
                .exchange(b"SET last 1\r\nWAIT 1 0\r\n", 2)[1],
            "1"
        );
    };
    nanos_per_turn(masters, turn).map(|nanos| nanos / REQUESTS as f64)
}

fn main() {
    print_heading("Replication");
    if chosen("sync-ms") {
        print_row("sync-ms", binaries().each_ref().map(sync_millis));
    }
    if chosen("set-ns") {
        print_row("set-ns", nanos_per_set());
    }
}
