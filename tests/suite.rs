//! The integration tests, in one binary, because each binary links the whole server.
//!
//! The tests run as threads of one process, so none may change the environment, the working
//! directory, the resource limits or the signal handlers. A test that needs a process to itself
//! gets a `[[test]]` table in `Cargo.toml`.

pub mod support;

mod cluster;
mod command_table;
mod console;
mod docs;
mod fuzzing;
#[cfg(feature = "graph")]
mod graph;
#[cfg(feature = "json")]
mod json;
mod layers;
mod modules;
mod operations;
mod persistence;
mod recovery;
mod released;
mod replication;
mod scripts;
#[cfg(feature = "search")]
mod search;
mod sentinel;
mod server;
mod sites;
#[cfg(feature = "bloom")]
mod sketches;
#[cfg(all(target_os = "linux", feature = "graph", feature = "timeseries"))]
mod soak;
mod streams;
mod templates;
mod tier;
#[cfg(feature = "timeseries")]
mod timeseries;
mod tools;
mod transcripts;
#[cfg(feature = "vectorset")]
mod vector_sets;

/// The allocator of the `reddle` binary, so that an engine in this process can count its memory.
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// Cargo does not discover tests in this package, so an undeclared file would silently never run.
#[test]
fn every_test_file_is_declared() {
    let suite = include_str!("suite.rs");
    let manifest = include_str!("../Cargo.toml");
    for entry in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests")).unwrap() {
        let path = entry.unwrap().path();
        let is_rust = path.extension().is_some_and(|it| it == "rs")
            || path.join("mod.rs").exists()
            || path.join("main.rs").exists();
        let name = path.file_stem().unwrap().to_str().unwrap();
        let is_declared = suite.contains(&format!("mod {name};"))
            || manifest.contains(&format!("[[test]]\nname = \"{name}\""));
        assert!(is_declared || !is_rust, "declare {name} in tests/suite.rs");
    }
}
