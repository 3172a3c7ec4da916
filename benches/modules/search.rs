//! The rows of search. A tab stands for a space within an argument.

use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::StdRng;

use super::support::{Client, Link, Process};
use super::{Load, SCALE, SpeedRow, send, set_up, vector, word};

const TEXT_INDEX: Load = Load(1, |_, _| {
    "FT.CREATE docs SCHEMA title TEXT WEIGHT 2 body TEXT shop TAG price NUMERIC SORTABLE".into()
});
const ARTICLES: Load = Load(40_000 * SCALE, |rng, n| article(rng, n, 60));
pub const TEXTS: &[Load] = &[TEXT_INDEX, ARTICLES];

const VECTOR_INDEX: Load = Load(1, |_, _| {
    let options = "TYPE FLOAT32 DIM 128 DISTANCE_METRIC COSINE EF_RUNTIME 40";
    format!("FT.CREATE near SCHEMA shop TAG v VECTOR HNSW 8 {options}")
});
const EMBEDDINGS: Load = Load(super::VECTORS, |rng, n| {
    format!("HSET vec:{n} v {} shop s{}", vector(rng), n % 10)
});
pub const VECTORS: &[Load] = &[VECTOR_INDEX, EMBEDDINGS];

const WORDS: Load = Load(3000, |rng, _| {
    let [a, b] = [(); 2].map(|()| rng.random_range(10..500));
    format!("FT.SEARCH docs word{a}\tword{b}")
});
const FILTERS: Load = Load(1000, |_, n| {
    format!(
        "FT.SEARCH docs @shop:{{s{}}}\t@price:[{n}\t{}] SORTBY price",
        n % 97,
        n + 40_000
    )
});
const GROUPS: Load = Load(200, |_, n| {
    format!(
        "FT.AGGREGATE docs word{} GROUPBY 1 @shop REDUCE AVG 1 @price",
        20 + n % 50
    )
});

pub const SPEED: &[SpeedRow] = &[
    ("ft-index", &[TEXT_INDEX], ARTICLES, 16),
    ("ft-words", TEXTS, WORDS, 1),
    ("ft-filter", TEXTS, FILTERS, 1),
    ("ft-group", TEXTS, GROUPS, 1),
    ("knn-index", &[VECTOR_INDEX], EMBEDDINGS, 16),
    (
        "knn",
        VECTORS,
        Load(3000, |rng, _| nearest("*", &vector(rng), "")),
        1,
    ),
    (
        "knn-filter",
        VECTORS,
        Load(1000, |rng, _| nearest("@shop:{s3}", &vector(rng), "")),
        1,
    ),
];

fn article(rng: &mut StdRng, n: usize, words: usize) -> String {
    let mut text = |words| Vec::from_iter((0..words).map(|_| word(rng))).join("\t");
    let (title, body) = (text(6), text(words));
    format!(
        "HSET doc:{n} title {title} body {body} shop s{} price {}",
        n % 97,
        rng.random_range(0..100_000)
    )
}

fn nearest(filter: &str, vector: &str, options: &str) -> String {
    format!(
        "FT.SEARCH near {filter}=>[KNN\t10\t@v\t$q\t{options}] PARAMS 2 q {vector} NOCONTENT DIALECT 2"
    )
}

pub fn narrow_and_exact(vector: &str) -> [String; 2] {
    [
        nearest("*", vector, ""),
        nearest(
            "@shop:{s0|s1|s2|s3|s4|s5|s6|s7|s8|s9}",
            vector,
            "HYBRID_POLICY\tADHOC_BF",
        ),
    ]
}

/// The slowest PING while a million existing hashes are indexed, and then while they are deleted.
pub fn stalls(servers: &[Process; 2]) {
    const HASHES: usize = 1_000_000;
    const PIPELINE: usize = 100;
    println!(
        "\n| `ft-stalls` | Seconds to index | Slowest PING, ms | Seconds to delete | Slowest PING, ms |\n|---|--:|--:|--:|--:|"
    );
    for (name, server) in ["reddle", "The real module"].iter().zip(servers) {
        send(
            server,
            &Load(HASHES, |rng, n| article(rng, n, 14)).requests(),
            1000,
        );
        let mut client = server.connect();
        let is_busy = |client: &mut Client| {
            let info = client.ask("FT.INFO docs").to_string();
            info.contains("indexing, 1") || info.contains("cleaning, 1")
        };
        set_up(server, &[TEXT_INDEX]);
        let indexing = ping_while(server, || is_busy(&mut client));
        let deletions = Load(HASHES, |_, n| format!("DEL doc:{n}")).requests();
        let mut pipelines = deletions.chunks(PIPELINE);
        let deleting = ping_while(server, || match pipelines.next() {
            Some(pipeline) => !client.exchange(&pipeline.concat(), PIPELINE).is_empty(),
            None => is_busy(&mut client),
        });
        println!("| {name} | {indexing} | {deleting} |");
    }
}

/// Sends PINGs from another thread for as long as `step` returns true. Returns the time that took and
/// the slowest PING, as two cells.
fn ping_while(server: &Process, mut step: impl FnMut() -> bool + Send) -> String {
    let (mut client, started, mut slowest) = (server.connect(), Instant::now(), Duration::ZERO);
    std::thread::scope(|scope| {
        let worker = scope.spawn(move || while step() {});
        while !worker.is_finished() {
            let sent = Instant::now();
            client.ask("PING");
            slowest = slowest.max(sent.elapsed());
            std::thread::sleep(Duration::from_micros(200));
        }
    });
    format!(
        "{:.1} | {:.1}",
        started.elapsed().as_secs_f64(),
        slowest.as_secs_f64() * 1e3
    )
}
