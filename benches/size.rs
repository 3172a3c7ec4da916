//! What a big keyspace costs, beside Redis and Valkey: `cargo bench --bench size [2m|20m|fork]`.
//! It needs Linux, two idle cores and 8 GB.

#[path = "../tests/support/mod.rs"]
pub mod support;

use std::process::Command;
use std::time::{Duration, Instant};

use support::measure::{
    chosen, load, nanos_per_turn, print_heading, print_row, resident_bytes, start_all,
};
use support::process::eventually;
use support::{Link, Process, Value, encode};

const SAVED_KEYS: usize = 5_000_000;

/// As `redis-benchmark` spells its keys.
fn key(n: usize) -> String {
    format!("key:{n:012}")
}

fn fill(server: &Process, keys: usize) {
    let mut client = server.connect();
    for start in (0..keys).step_by(1000) {
        let pairs = (start..start + 1000).flat_map(|n| [key(n), "v".repeat(16)]);
        assert_eq!(
            client.call(
                &["MSET".into()]
                    .into_iter()
                    .chain(pairs)
                    .collect::<Vec<String>>()
            ),
            "OK"
        );
    }
}

fn at_size(name: &str, keys: usize) {
    const REQUESTS: usize = 96_000;
    let servers = start_all("");
    let bytes = servers.each_ref().map(|server| {
        let empty = resident_bytes(server);
        fill(server, keys);
        // The peers finish rehashing, and give the old table back.
        std::thread::sleep(Duration::from_secs(3));
        (server, empty)
    });
    for (row, command) in [("get", "GET {key}"), ("set", "SET {key} {value}")] {
        let nanos = nanos_per_turn(servers.each_ref(), |nth| {
            load(&servers[nth], command, REQUESTS, 16, keys)
        });
        print_row(
            &format!("{name}-{row}-ns"),
            nanos.map(|nanos| nanos / REQUESTS as f64),
        );
    }
    let each = bytes.map(|(server, empty)| (resident_bytes(server) - empty) / keys as f64);
    print_row(&format!("{name}-bytes"), each);
}

/// The fork's pause in ms for each resident GB, the pause itself, and the p99 in µs of one client's SETs while
/// the child saves.
fn while_saving(server: &Process) -> [f64; 3] {
    let mut client = server.connect();
    let gigabytes = resident_bytes(server) / 1e9;
    let mut waits = Vec::new();
    assert!(!client.ask("BGSAVE").is_error());
    eventually("it has saved", || {
        for _ in 0..1000 {
            let request = encode(&[
                "SET",
                &key(rand::random_range(0..SAVED_KEYS)),
                "0123456789abcdef",
            ]);
            let started = Instant::now();
            assert!(!client.exchange(&request, 1).iter().any(Value::is_error));
            waits.push(started.elapsed());
        }
        client
            .ask("INFO persistence")
            .text()
            .contains("rdb_bgsave_in_progress:0")
    });
    waits.sort();
    let pause = client.figure("latest_fork_usec") as f64 / 1e3;
    [
        pause / gigabytes,
        pause,
        waits[waits.len() * 99 / 100].as_secs_f64() * 1e6,
    ]
}

/// The servers take turns. Each saves twice in its turn: after the rest that the others gave it, and again at once.
fn forks() {
    const TURNS: usize = 5;
    let servers = start_all("");
    for server in &servers {
        fill(server, SAVED_KEYS);
        // Its child needs the other core.
        let unpinned = Command::new("taskset")
            .args(["-apc", "0,1", &server.id().to_string()])
            .output();
        assert!(unpinned.expect("taskset runs").status.success());
    }
    let turns = [(); TURNS].map(|()| {
        servers
            .each_ref()
            .map(|server| [(); 2].map(|()| while_saving(server)))
    });
    for (save, prefix) in ["", "again-"].into_iter().enumerate() {
        for (row, name) in ["fork-ms-per-gb", "fork-ms", "saving-p99-µs"]
            .into_iter()
            .enumerate()
        {
            let median = |server: usize| {
                let mut figures = turns.map(|turn| turn[server][save][row]);
                figures.sort_by(f64::total_cmp);
                figures[TURNS / 2]
            };
            print_row(&format!("{prefix}{name}"), [0, 1, 2].map(median));
        }
    }
}

fn main() {
    print_heading("Size");
    for (name, keys) in [("2m", 2_000_000), ("20m", 20_000_000)] {
        if chosen(name) {
            at_size(name, keys);
        }
    }
    if chosen("fork") {
        forks();
    }
}
