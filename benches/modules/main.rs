//! The built-in modules beside the real ones: `cargo bench --bench modules [ROW ...]`. It needs Linux, two idle
//! cores, and in `STACK_SERVER` the path of a server that loads the real modules. `SCALE=10` makes the
//! indexes, vector sets and graphs ten times as big.

mod graph;
mod search;
#[path = "../../tests/support/mod.rs"]
pub mod support;

use std::path::PathBuf;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use support::measure::{TURNS, chosen, cpu_nanos, measured, resident_bytes, start_on_core};
use support::{Link, Process, Value, encode};

const ORDERS: usize = 30_000;
const SERIES: usize = 100;
const VECTORS: usize = 20_000 * SCALE;
const SCALE: usize = match option_env!("SCALE") {
    Some(digits) if let Ok(scale) = usize::from_str_radix(digits, 10) => scale,
    _ => 1,
};

/// How many requests, and how to make the one of a given number. Its words are separated by spaces.
/// A word that starts with `FLOAT32:` stands for the bytes of the numbers that follow.
#[derive(Clone, Copy)]
struct Load(usize, fn(&mut StdRng, usize) -> String);

const DOCUMENTS: Load = Load(ORDERS, order);
const SAMPLES: Load = Load(1_000_000, sample);
const ELEMENTS: Load = Load(VECTORS, |rng, n| {
    format!("VADD set FP32 {} {n}", vector(rng))
});

/// A name, the requests that set it up, those that are timed, and the depth of their pipelines.
type SpeedRow = (&'static str, &'static [Load], Load, usize);

const SPEED: &[SpeedRow] = &[
    ("json-set", &[], DOCUMENTS, 16),
    (
        "json-get",
        &[DOCUMENTS],
        Load(100_000, |rng, _| on_order(rng, "JSON.GET", "$")),
        16,
    ),
    (
        "json-path",
        &[DOCUMENTS],
        Load(100_000, |rng, _| {
            on_order(rng, "JSON.GET", "$.lines[?(@.price<30)].sku")
        }),
        16,
    ),
    (
        "json-incr",
        &[DOCUMENTS],
        Load(200_000, |rng, _| {
            on_order(rng, "JSON.NUMINCRBY", "$.views 1")
        }),
        16,
    ),
    (
        "bloom-add",
        &[Load(1, |_, _| "BF.RESERVE seen 0.001 20000000".into())],
        Load(400_000, |_, n| format!("BF.ADD seen user:{n}")),
        64,
    ),
    (
        "topk-add",
        &[Load(1, |_, _| "TOPK.RESERVE top 50 2000 7 0.9".into())],
        Load(400_000, |rng, _| format!("TOPK.ADD top {}", word(rng))),
        64,
    ),
    ("ts-add", &[], SAMPLES, 64),
    (
        "ts-range",
        &[SAMPLES],
        Load(4000, |_, n| {
            format!("TS.RANGE cpu:{} - + AGGREGATION max 600000", n % SERIES)
        }),
        4,
    ),
    ("vadd", &[], ELEMENTS, 16),
    (
        "vsim",
        &[ELEMENTS],
        Load(3000, |rng, _| format!("VSIM set FP32 {}", vector(rng))),
        1,
    ),
];

/// A name, the requests that fill the server, and how many items they make.
type MemoryRow = (&'static str, &'static [Load], usize);

const MEMORY: &[MemoryRow] = &[
    one_item_per_request("json", &[DOCUMENTS]),
    one_item_per_request("ts", &[SAMPLES]),
    one_item_per_request("ft-text", search::TEXTS),
    one_item_per_request("ft-vector", search::VECTORS),
    one_item_per_request("vset", &[ELEMENTS]),
    graph::MEMORY,
];

/// A row whose items are the requests of its last load.
const fn one_item_per_request(name: &'static str, loads: &'static [Load]) -> MemoryRow {
    (name, loads, loads[loads.len() - 1].0)
}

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
    let mut word = String::from("FLOAT32");
    for _ in 0..128 {
        let mut component = rng.random_range(-0.25..0.25);
        for (weight, direction) in &mut directions {
            component += *weight * direction.random_range(-1.0..1.0_f64);
        }
        word += &format!(":{component:.3}");
    }
    word
}

fn request(line: &str) -> Vec<u8> {
    let bytes = |word: &str| match word.strip_prefix("FLOAT32:") {
        Some(numbers) => {
            let numbers = numbers.split(':').map(|it| it.parse().expect("a number"));
            numbers.flat_map(f32::to_le_bytes).collect()
        }
        None => Vec::from(word),
    };
    encode(&Vec::from_iter(line.split(' ').map(bytes)))
}

/// The share of the true ten nearest that a narrow search finds. `ask` makes both requests for a vector.
fn recall(server: &Process, ask: fn(&str) -> [String; 2]) -> f64 {
    let (mut client, mut rng) = (server.connect(), StdRng::seed_from_u64(0));
    let mut hits = 0;
    for _ in 0..1000 {
        let [found, truth] =
            ask(&vector(&mut rng)).map(|it| client.exchange(&request(&it), 1).remove(0));
        let names = found
            .items()
            .iter()
            .filter(|it| matches!(it, Value::Bulk(_)));
        hits += names.filter(|it| truth.items().contains(it)).count();
    }
    hits as f64 / 10_000.0
}

/// Replaces every vector ten times, which should leave recall and memory where they were.
fn churn(name: &str, servers: &[Process; 2], loads: &[Load], ask: fn(&str) -> [String; 2]) {
    println!(
        "\n| `{name}` | Recall at first | At last | Resident MB at first | At last |\n|---|--:|--:|--:|--:|"
    );
    let (vectors, first) = loads.split_last().expect("there is a load");
    for (name, server) in ["reddle", "The real module"].iter().zip(servers) {
        set_up(server, first);
        let [(first_recall, first_mb), (recall, mb)] = [1..2, 2..12].map(|seeds| {
            for seed in seeds {
                send(server, &vectors.requests_from(seed), 100);
            }
            (recall(server, ask), resident_bytes(server) / 1e6)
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
        (0..count).map(|n| request(&make(&mut rng, n))).collect()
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

fn set_up(server: &Process, loads: &[Load]) {
    for load in loads {
        send(server, &load.requests(), 100);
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
    let start = || [measured(), PathBuf::from(&stack)].map(|binary| start_on_core(0, &binary, &[]));

    print_heading("CPU ns per request");
    let rows = SPEED.iter().chain(search::SPEED).chain(graph::SPEED);
    for &(name, loads, timed, depth) in rows.filter(|(name, ..)| chosen(name)) {
        let servers = start();
        for server in &servers {
            set_up(server, loads);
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
    for &(name, loads, items) in MEMORY.iter().filter(|(name, ..)| chosen(name)) {
        let bytes = start().map(|server| {
            let empty = resident_bytes(&server);
            set_up(&server, loads);
            std::thread::sleep(Duration::from_secs(2));
            (resident_bytes(&server) - empty) / items as f64
        });
        print_row(name, bytes);
    }

    if chosen("vset-churn") {
        let ask =
            |vector: &str| ["EF 40", "TRUTH"].map(|it| format!("VSIM set FP32 {vector} {it}"));
        churn("vset-churn", &start(), &[ELEMENTS], ask);
    }
    if chosen("knn-churn") {
        churn(
            "knn-churn",
            &start(),
            search::VECTORS,
            search::narrow_and_exact,
        );
    }
    if chosen("ft-stalls") {
        search::stalls(&start());
    }
}
