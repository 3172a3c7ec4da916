//! The built-in modules beside the real ones: `cargo bench --bench modules [ROW ...]`. It needs Linux, two idle
//! cores, and in `STACK_SERVER` the path of a server that loads the real modules.

#[path = "../tests/support/mod.rs"]
pub mod support;

use std::path::PathBuf;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use support::measure::{TURNS, chosen, cpu_nanos, resident_bytes, start_on_core};
use support::process::REDDLE;
use support::{Link, Process, encode};

const ORDERS: usize = 30_000;
const SERIES: usize = 100;
const VECTORS: usize = 20_000;

/// How many requests, and how to make the one of a given number. Its words are separated by spaces.
#[derive(Clone, Copy)]
struct Load(usize, fn(&mut StdRng, usize) -> String);

const NOTHING: Load = Load(0, |_, _| String::new());
const DOCUMENTS: Load = Load(ORDERS, order);
const SAMPLES: Load = Load(1_000_000, sample);
const ELEMENTS: Load = Load(VECTORS, |rng, n| format!("VADD set {} {n}", vector(rng)));

/// A name, the requests that set it up, those that are timed, and the depth of their pipelines.
const SPEED: &[(&str, Load, Load, usize)] = &[
    ("json-set", NOTHING, DOCUMENTS, 16),
    (
        "json-get",
        DOCUMENTS,
        Load(100_000, |rng, _| on_order(rng, "JSON.GET", "$")),
        16,
    ),
    (
        "json-path",
        DOCUMENTS,
        Load(100_000, |rng, _| {
            on_order(rng, "JSON.GET", "$.lines[?(@.price<30)].sku")
        }),
        16,
    ),
    (
        "json-incr",
        DOCUMENTS,
        Load(200_000, |rng, _| {
            on_order(rng, "JSON.NUMINCRBY", "$.views 1")
        }),
        16,
    ),
    (
        "bloom-add",
        Load(1, |_, _| "BF.RESERVE seen 0.001 20000000".into()),
        Load(400_000, |_, n| format!("BF.ADD seen user:{n}")),
        64,
    ),
    (
        "topk-add",
        Load(1, |_, _| "TOPK.RESERVE top 50 2000 7 0.9".into()),
        Load(400_000, |rng, _| format!("TOPK.ADD top {}", word(rng))),
        64,
    ),
    ("ts-add", NOTHING, SAMPLES, 64),
    (
        "ts-range",
        SAMPLES,
        Load(4000, |_, n| {
            format!("TS.RANGE cpu:{} - + AGGREGATION max 600000", n % SERIES)
        }),
        4,
    ),
    ("vadd", NOTHING, ELEMENTS, 16),
    (
        "vsim",
        ELEMENTS,
        Load(3000, |rng, _| format!("VSIM set {}", vector(rng))),
        1,
    ),
];

const MEMORY: &[(&str, Load)] = &[("json", DOCUMENTS), ("ts", SAMPLES), ("vset", ELEMENTS)];

/// One of 20,000 words, of which the first are by far the commonest.
fn word(rng: &mut StdRng) -> String {
    format!("word{:.0}", 20_000_f64.powf(rng.random()))
}

/// A document of about 550 bytes.
fn order(rng: &mut StdRng, n: usize) -> String {
    let mut line = |count| {
        let price = f64::from(rng.random_range(0..10_000)) / 100.0;
        format!(
            r#"{{"sku":"{}","price":{price},"count":{count}}}"#,
            word(rng)
        )
    };
    let lines = (1..=10).map(&mut line).collect::<Vec<_>>().join(",");
    let buyer = format!(
        r#"{{"name":"{}","member":true,"city":"{}"}}"#,
        word(rng),
        word(rng)
    );
    format!(r#"JSON.SET order:{n} $ {{"id":{n},"views":0,"buyer":{buyer},"lines":[{lines}]}}"#)
}

fn on_order(rng: &mut StdRng, command: &str, rest: &str) -> String {
    format!("{command} order:{} {rest}", rng.random_range(0..ORDERS))
}

/// A reading with one decimal, every ten seconds.
fn sample(rng: &mut StdRng, n: usize) -> String {
    let timestamp = 1_700_000_000_000 + n / SERIES * 10_000;
    let value = rng.random_range(40.0..45.0);
    format!("TS.ADD cpu:{} {timestamp} {value:.1}", n % SERIES)
}

/// A blend of three of 400 directions, with noise. Like an embedding, it is far from uniform.
fn vector(rng: &mut StdRng) -> String {
    let mut directions =
        [1.0, 0.6, 0.4].map(|weight| (weight, StdRng::seed_from_u64(rng.random_range(0..400))));
    let mut words = String::from("VALUES 128");
    for _ in 0..128 {
        let mut component = rng.random_range(-0.25..0.25);
        for (weight, direction) in &mut directions {
            component += *weight * direction.random_range(-1.0..1.0_f64);
        }
        words += &format!(" {component:.3}");
    }
    words
}

/// The share of the true ten nearest that a narrow search finds.
fn recall(server: &Process) -> f64 {
    let (mut client, mut rng) = (server.connect(), StdRng::seed_from_u64(0));
    let mut hits = 0;
    for _ in 0..1000 {
        let search = format!("VSIM set {}", vector(&mut rng));
        let [found, truth] = ["EF 40", "TRUTH"].map(|it| client.ask(&format!("{search} {it}")));
        hits += found
            .items()
            .iter()
            .filter(|it| truth.items().contains(it))
            .count();
    }
    hits as f64 / 10_000.0
}

/// Replaces every vector of a set ten times, which should leave recall and memory where they were.
fn churn(servers: &[Process; 2]) {
    println!(
        "\n| `vset-churn` | Recall at first | At last | Resident MB at first | At last |\n|---|--:|--:|--:|--:|"
    );
    for (name, server) in ["reddle", "The real module"].iter().zip(servers) {
        let [(first_recall, first_mb), (recall, mb)] = [1..2, 2..12].map(|seeds| {
            for seed in seeds {
                send(server, &ELEMENTS.requests_from(seed), 100);
            }
            (recall(server), resident_bytes(server) / 1e6)
        });
        println!("| {name} | {first_recall:.3} | {recall:.3} | {first_mb:.1} | {mb:.1} |");
    }
}

impl Load {
    fn requests(self) -> Vec<Vec<u8>> {
        self.requests_from(1)
    }

    fn requests_from(self, seed: u64) -> Vec<Vec<u8>> {
        let Self(count, make) = self;
        let mut rng = StdRng::seed_from_u64(seed);
        let request = |n| encode(&make(&mut rng, n).split(' ').collect::<Vec<_>>());
        (0..count).map(request).collect()
    }
}

fn send(server: &Process, requests: &[Vec<u8>], depth: usize) {
    let mut client = server.connect();
    for pipeline in requests.chunks(depth) {
        for reply in client.exchange(&pipeline.concat(), pipeline.len()) {
            assert!(!reply.is_error(), "{reply}");
        }
    }
}

fn print_heading(unit: &str) {
    println!("\n| {unit} | reddle | The real module | Lead |\n|---|--:|--:|--:|");
}

fn print_row(name: &str, [ours, theirs]: [f64; 2]) {
    let decimals = usize::from(ours < 200.0);
    let lead = theirs / ours;
    println!("| `{name}` | {ours:.decimals$} | {theirs:.decimals$} | {lead:.2} |");
}

fn main() {
    let stack = std::env::var("STACK_SERVER").expect("STACK_SERVER is set");
    let start = || [REDDLE, &stack].map(|binary| start_on_core(0, &PathBuf::from(binary), &[]));

    print_heading("CPU ns per request");
    for &(name, set_up, timed, depth) in SPEED.iter().filter(|(name, ..)| chosen(name)) {
        let servers = start();
        for server in &servers {
            send(server, &set_up.requests(), 100);
        }
        let before = servers.each_ref().map(cpu_nanos);
        for turn in timed.requests().chunks(timed.0 / TURNS) {
            for server in &servers {
                send(server, turn, depth);
            }
        }
        let nanos = [0, 1].map(|nth| cpu_nanos(&servers[nth]) - before[nth]);
        print_row(name, nanos.map(|it| it / timed.0 as f64));
    }

    print_heading("Resident bytes per item");
    for &(name, load) in MEMORY.iter().filter(|(name, _)| chosen(name)) {
        let bytes = start().map(|server| {
            let empty = resident_bytes(&server);
            send(&server, &load.requests(), 100);
            std::thread::sleep(Duration::from_secs(2));
            (resident_bytes(&server) - empty) / load.0 as f64
        });
        print_row(name, bytes);
    }

    if chosen("vset-churn") {
        churn(&start());
    }
}
