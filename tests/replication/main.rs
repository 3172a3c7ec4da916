//! Masters and replicas: on a simulated network, and as real processes.

#[path = "../support/mod.rs"]
pub mod support;

mod faults;
mod group;
mod processes;
mod rules;
