//! What the tests and benchmarks share: a client, server processes, and transcripts.

pub mod client;
pub mod cluster;
pub mod contents;
pub mod cypher;
pub mod debugger;
pub mod http;
pub mod manual;
pub mod measure;
pub mod process;
pub mod seeds;
pub mod soak;
pub mod transcript;
pub mod value;
pub mod workload;

pub use client::{Client, Link, encode};
pub use process::{Peer, Process};
pub use value::Value;
