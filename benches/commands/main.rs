//! Every common command beside Redis 8.10 and Valkey, ranked by lead: `cargo bench --bench commands [ROW ...]`.
//!
//! It needs Linux and two idle cores. The servers share one core, and the clients have the other.
//! `PIPELINE` sets how many requests each client sends at once.

#[path = "../../tests/support/mod.rs"]
pub mod support;

use std::collections::BTreeSet;
use std::process::Command;

use rand::prelude::*;
use reddle::internals::split_args;
use support::measure::{chosen, cpu_nanos, measured, start_on_core};
use support::{Client, Link, Peer, Process, Value, encode};

const CLIENTS: usize = 50;
const TURNS: usize = 8;
const REQUESTS_PER_TURN: usize = 6400;
/// The groups of the command table that the calls are drawn from.
const GROUPS: &str = "string list hash set sorted-set stream bitmap hyperloglog geo generic";

struct Row {
    name: String,
    call: &'static str,
    preparations: Vec<&'static str>,
}

/// The lines that make the data, each with its count, and the rows.
fn read_calls() -> (Vec<(usize, &'static str)>, Vec<Row>) {
    let (mut data, mut rows, mut preparations) = (Vec::new(), Vec::new(), Vec::new());
    for line in include_str!("calls.txt").lines() {
        let (first, rest) = line.split_once(' ').unwrap_or((line, ""));
        if let Some(count) = first.strip_prefix('=') {
            data.push((count.parse().expect("a count"), rest));
        } else if let Some(preparation) = line.strip_prefix('+') {
            preparations.push(preparation);
        } else if !matches!(first, "" | "#") {
            rows.push(Row {
                name: first.trim_end_matches(':').to_lowercase(),
                call: if first.ends_with(':') { rest } else { line },
                preparations: std::mem::take(&mut preparations),
            });
        }
    }
    (data, rows)
}

fn fill(template: &str, nth: usize, rng: &mut StdRng) -> Vec<u8> {
    let mut parts = template.split('{');
    let mut line = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let (blank, rest) = part.split_once('}').expect("a blank");
        line += &match blank {
            "i" => nth.to_string(),
            "k" => rng.random_range(0..10_000).to_string(),
            "K" => rng.random_range(0..100_000).to_string(),
            "n" => rng.random_range(0..20).to_string(),
            "m" => rng.random_range(0..10).to_string(),
            "v" => format!("v{:015x}", rng.random::<u32>()),
            _ => "V".repeat(300),
        };
        line += rest;
    }
    let commands = line
        .split(';')
        .map(|command| split_args(command.as_bytes()).expect("balanced quotes"));
    commands.flat_map(|words| encode(&words)).collect()
}

/// Requests that one client sends at once, and how many replies they get.
type Batch = (Vec<u8>, usize);

fn batches(template: &str, count: usize, pipeline: usize, rng: &mut StdRng) -> Vec<Batch> {
    let requests: Vec<_> = (0..count).map(|nth| fill(template, nth, rng)).collect();
    let commands = template.split(';').count();
    let batch = |requests: &[Vec<u8>]| (requests.concat(), requests.len() * commands);
    requests.chunks(pipeline).map(batch).collect()
}

struct Server {
    process: Process,
    clients: Vec<Client>,
}

impl Server {
    /// Sends the batches over `width` connections at a time. Returns the first error, if any.
    fn run(&mut self, batches: &[Batch], width: usize) -> Option<Value> {
        let mut error = None;
        for round in batches.chunks(width) {
            for (client, (bytes, _)) in self.clients.iter_mut().zip(round) {
                client.send(bytes);
            }
            for (client, &(_, count)) in self.clients.iter_mut().zip(round) {
                for _ in 0..count {
                    error = error.or(Some(client.reply()).filter(Value::is_error));
                }
            }
        }
        error
    }
}

/// Each server's CPU time for one request. They take short turns, so that a drift in the machine's speed hits
/// all alike, and each one's median turn counts.
fn nanos_per_request(row: &Row, servers: &mut [Server; 3], pipeline: usize) -> [f64; 3] {
    let rng = &mut StdRng::seed_from_u64(0);
    let mut turns = [const { Vec::new() }; 3];
    for turn in 0..TURNS {
        let preparations = row.preparations.iter();
        let preparations: Vec<_> = preparations
            .flat_map(|it| batches(it, REQUESTS_PER_TURN, 400, rng))
            .collect();
        let calls = batches(row.call, REQUESTS_PER_TURN, pipeline, rng);
        for nth in (turn..turn + 3).map(|nth| nth % 3) {
            let server = &mut servers[nth];
            server.run(&preparations, 1);
            let before = cpu_nanos(&server.process);
            let error = server.run(&calls, CLIENTS);
            turns[nth].push(cpu_nanos(&server.process) - before);
            assert_eq!(error, None, "{}", row.call);
        }
    }
    turns.map(|mut nanos| {
        nanos.sort_by(f64::total_cmp);
        nanos[TURNS / 2] / REQUESTS_PER_TURN as f64
    })
}

/// The commands of the usual groups that no row calls.
fn uncalled(server: &mut Client, rows: &[Row]) -> Vec<String> {
    let called: BTreeSet<_> = rows.iter().map(|row| &row.name).collect();
    let docs = server.ask("COMMAND DOCS");
    let is_in_a_group = |about: &Value| {
        let is_it = |pair: &[Value]| {
            pair[0].text() == "group" && GROUPS.split(' ').any(|it| it == pair[1].text())
        };
        about.items().chunks(2).any(is_it)
    };
    let commands = docs
        .items()
        .chunks(2)
        .filter(|pair| is_in_a_group(&pair[1]));
    commands
        .map(|pair| pair[0].text())
        .filter(|name| !called.contains(name))
        .collect()
}

fn main() {
    let pipeline = std::env::var("PIPELINE").map_or(16, |text| text.parse().expect("a number"));
    let binaries = [measured(), Peer::Redis810.binary(), Peer::Valkey91.binary()];
    let mut servers = binaries.map(|binary| {
        let process = start_on_core(0, &binary, &[]);
        let clients = (0..CLIENTS).map(|_| process.connect()).collect();
        Server { process, clients }
    });
    let pin = ["-p", "-c", "1", &std::process::id().to_string()];
    assert!(
        Command::new("taskset")
            .args(pin)
            .output()
            .unwrap()
            .status
            .success()
    );

    let (data, rows) = read_calls();
    for (count, template) in data {
        let batches = batches(template, count, 400, &mut StdRng::seed_from_u64(0));
        for server in &mut servers {
            assert_eq!(server.run(&batches, 1), None, "{template}");
        }
    }
    let mut results = Vec::new();
    for row in rows.iter().filter(|row| chosen(&row.name)) {
        let [ours, redis, valkey] = nanos_per_request(row, &mut servers, pipeline);
        let lead = redis.min(valkey) / ours;
        results.push((
            lead,
            format!(
                "| `{}` | {ours:.0} | {redis:.0} | {valkey:.0} | {lead:.2} |",
                row.name
            ),
        ));
    }
    results.sort_by(|left, right| left.0.total_cmp(&right.0));
    println!(
        "\n| CPU ns per request | reddle | Redis 8.10 | Valkey 9.1 | Lead |\n|---|--:|--:|--:|--:|"
    );
    for (_, line) in &results {
        println!("{line}");
    }
    println!(
        "\nThe median lead of {} rows is {:.2}.",
        results.len(),
        results[results.len() / 2].0
    );
    println!(
        "Not called: {}.",
        uncalled(&mut servers[0].clients[0], &rows).join(", ")
    );
}
