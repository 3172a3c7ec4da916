//! Grows each table that users can fill to a million entries, and empties it again:
//! `cargo bench --bench growth`. It prints the slowest reply, and how much of the memory is left.
//!
//! Requests go in pipelines of a hundred, and a time is that of a whole pipeline.

#[path = "../tests/support/mod.rs"]
pub mod support;

use std::time::{Duration, Instant};

use support::measure::{binaries, chosen, start_on_core};
use support::{Client, Link, Process, Value, encode};

const ENTRIES: usize = 1_000_000;
const PIPELINE: usize = 100;
/// How many connections share the entries that can only go all at once.
const CONNECTIONS: usize = 500;

/// A name, requests to run first, the request that adds entry `{n}`, and the one that removes it.
const BY_REQUEST: &[(&str, &[&str], &str, &str)] = &[
    ("keys", &[], "SET k{n} v", "DEL k{n}"),
    ("deadlines", &[], "SET k{n} v EX 1{n}000", "DEL k{n}"),
    ("channels", &[], "SUBSCRIBE c{n}", "UNSUBSCRIBE c{n}"),
    ("patterns", &[], "PSUBSCRIBE c{n}:*", "PUNSUBSCRIBE c{n}:*"),
    (
        "groups",
        &["XADD s 1 f v"],
        "XGROUP CREATE s g{n} 0",
        "XGROUP DESTROY s g{n}",
    ),
    (
        "consumers",
        &["XGROUP CREATE s g 0 MKSTREAM"],
        "XGROUP CREATECONSUMER s g c{n}",
        "XGROUP DELCONSUMER s g c{n}",
    ),
];

type Scenario = fn(&mut Trial);

const BY_SCENARIO: &[(&str, &[&str], Scenario)] = &[
    ("tracked", &[], tracked_keys),
    ("watches", &[], watches),
    ("waiters", &[], waiters),
    ("scripts", &[], scripts),
    ("scanned", &[], keys_deleted_as_scanned),
    ("databases", &["--databases", "1000000"], databases),
];

struct Trial {
    server: Process,
    client: Client,
    slowest: Duration,
    /// `used_memory` at the start and at the full size.
    start_bytes: u64,
    peak_bytes: u64,
}

impl Trial {
    fn new(flags: &[&str]) -> Self {
        let [reddle, ..] = binaries();
        let server = start_on_core(0, &reddle, flags);
        Self {
            client: server.connect(),
            slowest: Duration::ZERO,
            start_bytes: used_bytes(&server),
            peak_bytes: 0,
            server,
        }
    }

    /// Sends `requests` together, and returns the last reply.
    fn time(&mut self, requests: &[String]) -> Value {
        let words = requests
            .iter()
            .map(|line| line.split(' ').collect::<Vec<_>>());
        let bytes: Vec<_> = words.flat_map(|words| encode(&words)).collect();
        let started = Instant::now();
        self.client.send(&bytes);
        let mut replies: Vec<_> = requests.iter().map(|_| self.client.reply()).collect();
        self.slowest = self.slowest.max(started.elapsed());
        assert!(!replies.iter().any(Value::is_error), "{}", requests[0]);
        replies.pop().expect("there is a request")
    }

    /// Runs `templates` for each entry.
    fn for_all(&mut self, templates: &[&str]) {
        for first in (0..ENTRIES).step_by(PIPELINE) {
            let numbers = (first..first + PIPELINE).map(|n| n.to_string());
            let requests =
                numbers.flat_map(|n| templates.iter().map(move |it| it.replace("{n}", &n)));
            self.time(&requests.collect::<Vec<_>>());
        }
    }

    fn note_peak(&mut self) {
        self.peak_bytes = used_bytes(&self.server);
    }

    /// Has each of many connections send `command` with its share of the keys, and then closes them.
    /// A PING follows each step, and waits for as long as that takes.
    fn share_out(&mut self, command: &str, ending: &str) {
        let ping = ["PING".to_owned()];
        let mut others = Vec::new();
        for nth in 0..CONNECTIONS {
            let keys: String = (nth..ENTRIES)
                .step_by(CONNECTIONS)
                .map(|n| format!(" k{n}"))
                .collect();
            let mut other = self.server.connect();
            other.ask("PING");
            other.send(format!("{command}{keys}{ending}\r\n").as_bytes());
            self.time(&ping);
            others.push(other);
        }
        self.note_peak();
        for other in others {
            drop(other);
            self.time(&ping);
            self.time(&ping);
        }
    }

    fn print(&self, name: &str) {
        // The cron trims buffers, and the helper thread may still be freeing.
        std::thread::sleep(Duration::from_secs(2));
        let megabytes = |bytes: u64| bytes.saturating_sub(self.start_bytes) as f64 / 1e6;
        println!(
            "| {name} | {:.1} | {:.0} | {:.1} |",
            self.slowest.as_secs_f64() * 1e3,
            megabytes(self.peak_bytes),
            megabytes(used_bytes(&self.server))
        );
    }
}

fn used_bytes(server: &Process) -> u64 {
    server.connect().figure("used_memory")
}

fn tracked_keys(trial: &mut Trial) {
    trial.client.ask("CLIENT TRACKING ON");
    trial.for_all(&["GET k{n}"]);
    trial.note_peak();
    trial.time(&["CLIENT TRACKING OFF".into()]);
    trial.for_all(&["PING"]);
}

fn watches(trial: &mut Trial) {
    trial.share_out("WATCH", "");
}

fn waiters(trial: &mut Trial) {
    trial.share_out("BLPOP", " 0");
}

fn scripts(trial: &mut Trial) {
    trial.for_all(&["SCRIPT LOAD return({n})"]);
    trial.note_peak();
    trial.time(&["SCRIPT FLUSH ASYNC".into()]);
}

/// Deleting in the order of a scan empties long runs of buckets, which a fresh scan then crosses.
fn keys_deleted_as_scanned(trial: &mut Trial) {
    trial.for_all(&["SET k{n} v"]);
    trial.note_peak();
    let mut cursor = "0".to_owned();
    loop {
        let page = trial.time(&["SCAN 0".into(), format!("SCAN {cursor} COUNT {PIPELINE}")]);
        let keys: Vec<_> = page.items()[1].items().iter().map(Value::text).collect();
        trial.time(&[format!("DEL none {}", keys.join(" "))]);
        cursor = page.items()[0].text();
        if cursor == "0" {
            return;
        }
    }
}

fn databases(trial: &mut Trial) {
    trial.for_all(&["SELECT {n}", "SET k v EX 1000"]);
    trial.note_peak();
    trial.for_all(&["SELECT {n}", "PEXPIRE k 1"]);
}

fn main() {
    println!("| A million | Slowest, ms | Peak, MB | Left, MB |\n|---|--:|--:|--:|");
    for &(name, set_up, add, remove) in BY_REQUEST.iter().filter(|(name, ..)| chosen(name)) {
        let mut trial = Trial::new(&[]);
        for request in set_up {
            trial.client.ask(request);
        }
        trial.for_all(&[add]);
        trial.note_peak();
        trial.for_all(&[remove]);
        trial.print(name);
    }
    for &(name, flags, scenario) in BY_SCENARIO.iter().filter(|(name, ..)| chosen(name)) {
        let mut trial = Trial::new(flags);
        scenario(&mut trial);
        trial.print(name);
    }
}
