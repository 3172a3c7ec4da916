//! Runs each fuzzer's target on its seeds, and on every input in `findings` that once broke it.
//!
//! With `CORPUS` set to a folder, the seeds are also written there, for `cargo fuzz` to start from.

mod seeds;
// A build without a module does not call that module's targets.
#[cfg_attr(not(feature = "default"), allow(dead_code, unused_imports))]
mod targets;

use std::path::Path;
use std::{env, fs, panic};

fn replay(name: &str, target: fn(&[u8]), seeds: Vec<Vec<u8>>) {
    assert!(!seeds.is_empty());
    if let Some(corpus) = env::var_os("CORPUS").map(|folder| Path::new(&folder).join(name)) {
        fs::create_dir_all(&corpus).unwrap();
        (0..)
            .zip(&seeds)
            .for_each(|(nth, seed)| fs::write(corpus.join(format!("seed-{nth}")), seed).unwrap());
    }
    let findings = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/fuzzing/findings")
        .join(name);
    let findings = fs::read_dir(findings)
        .into_iter()
        .flatten()
        .map(|file| fs::read(file.unwrap().path()).unwrap());
    for input in findings.chain(seeds) {
        assert!(
            panic::catch_unwind(|| target(&input)).is_ok(),
            "{}",
            input.escape_ascii()
        );
    }
}

macro_rules! replays {
    ($($name:ident),*) => {$(
        #[test]
        fn $name() {
            replay(stringify!($name), targets::$name, seeds::$name());
        }
    )*};
}

replays!(
    requests,
    commands,
    snapshot,
    restore,
    log,
    config,
    acl,
    glob,
    hyperloglog,
    decoders,
    debugger,
    cluster,
    metrics,
    site_link
);

#[cfg(feature = "bloom")]
replays!(sketch_payload, sketch_chunks);

#[cfg(feature = "graph")]
replays!(cypher, graph_bulk, graph_effects, graph_payload);

#[cfg(feature = "json")]
replays!(json, json_path, json_payload);

#[cfg(feature = "search")]
replays!(expression, query, shape);

#[cfg(feature = "timeseries")]
replays!(series_payload, series_chunk);

#[cfg(feature = "vectorset")]
replays!(vector_filter, vector_payload);

/// Splices pieces of the seeds into each other, which needs no fuzzer and suits languages made of
/// tokens. `MUTATIONS` sets how many inputs each parser gets.
#[cfg(all(feature = "graph", feature = "vectorset"))]
#[test]
fn spliced_queries_expressions_and_filters() {
    use rand::prelude::*;

    let count = env::var("MUTATIONS").map_or(100, |count| count.parse().unwrap());
    let rng = &mut StdRng::seed_from_u64(1);
    let mut try_splices = |target: fn(&[u8]), seeds: Vec<Vec<u8>>| {
        for _ in 0..count {
            let mut input = seeds.choose(rng).unwrap().clone();
            for _ in 0..rng.random_range(1..=3) {
                let donor = seeds.choose(rng).unwrap();
                let [old, new] = [input.len(), donor.len()].map(|len| {
                    let start = rng.random_range(0..=len);
                    start..len.min(start + rng.random_range(0..8))
                });
                input.splice(old, donor[new].iter().copied());
            }
            let outcome = panic::catch_unwind(|| target(&input));
            assert!(outcome.is_ok(), "{}", input.escape_ascii());
        }
    };
    try_splices(targets::query, seeds::query());
    try_splices(targets::expression, seeds::expression());
    try_splices(targets::cypher, seeds::cypher());
    try_splices(targets::graph_bulk, seeds::graph_bulk());
    try_splices(targets::graph_effects, seeds::graph_effects());
    try_splices(targets::shape, seeds::shape());
    try_splices(targets::vector_filter, seeds::vector_filter());
}

/// Changes a few bytes of a graph's payload in place, which keeps most of its fields readable.
#[cfg(feature = "graph")]
#[test]
fn damaged_graphs() {
    use rand::prelude::*;

    let count = env::var("MUTATIONS").map_or(100, |count| count.parse().unwrap());
    let (rng, seeds) = (&mut StdRng::seed_from_u64(1), seeds::graph_payload());
    for _ in 0..count {
        let mut input = seeds.choose(rng).unwrap().clone();
        // Most of a payload is zeros that mean nothing.
        let places = Vec::from_iter((1..input.len()).filter(|&at| input[at] | input[at - 1] != 0));
        for &at in places.sample(rng, 2) {
            input[at] = *[0, 1, 2, 3, 0x80, 0xff, rng.random()].choose(rng).unwrap();
        }
        let outcome = panic::catch_unwind(|| targets::graph_payload(&input));
        assert!(outcome.is_ok(), "{}", input.escape_ascii());
    }
}

/// Changes single bytes of the seeds, which keeps their frames whole and so reaches the cells inside.
/// `MUTATIONS` sets how many inputs there are.
#[test]
fn damaged_site_links() {
    use rand::prelude::*;

    let count = env::var("MUTATIONS").map_or(60, |count| count.parse().unwrap());
    let rng = &mut StdRng::seed_from_u64(1);
    let seeds = seeds::site_link();
    for _ in 0..count {
        let mut input = seeds.choose(rng).unwrap().clone();
        // The hello comes first, and a damaged one ends the link at once.
        let hello_len = input.windows(3).position(|it| it == b"\r\n$").unwrap();
        for _ in 0..rng.random_range(1..=3) {
            let byte = input[hello_len..].choose_mut(rng).unwrap();
            *byte = *[
                0,
                1,
                byte.wrapping_add(1),
                rng.random_range(0..15),
                rng.random(),
            ]
            .choose(rng)
            .unwrap();
        }
        let outcome = panic::catch_unwind(|| targets::site_link(&input));
        assert!(outcome.is_ok(), "{}", input.escape_ascii());
    }
}
