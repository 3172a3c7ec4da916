//! Clusters: on a simulated network, and as real processes.

#[path = "../replication/group.rs"]
pub mod group;
#[path = "../support/mod.rs"]
pub mod support;

mod failover;
mod faults;
mod processes;
mod routing;
mod scale;
mod simulated;
