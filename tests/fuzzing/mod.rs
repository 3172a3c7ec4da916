//! Runs each fuzzer's target on its seeds, and on every input in `findings` that once broke it.
//!
//! With `CORPUS` set to a folder, the seeds are also written there, for `cargo fuzz` to start from.

mod seeds;
#[cfg_attr(not(feature = "default"), allow(dead_code))]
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
    metrics
);

#[cfg(feature = "bloom")]
replays!(sketch_payload, sketch_chunks);

#[cfg(feature = "json")]
replays!(json, json_path, json_payload);

#[cfg(feature = "search")]
replays!(expression, query, shape);

#[cfg(feature = "timeseries")]
replays!(series_payload, series_chunk);

#[cfg(feature = "vectorset")]
replays!(vector_filter, vector_payload);
