//! Checks beside real Redis and Valkey, and with their tools. They install what they need, so they
//! run only when asked for: `cargo test --test interop -- --ignored --skip modules:: --skip released`.

#[path = "../support/mod.rs"]
pub mod support;

mod cluster;
mod command_table;
mod differential;
mod libraries;
mod manual;
mod modules;
mod monitoring;
mod persistence;
mod replication;
mod sentinel;
mod settings;
mod slot_migration;
mod templates;
mod tools;
mod transcripts;
