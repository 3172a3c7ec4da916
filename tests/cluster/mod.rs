//! Clusters: on a simulated network, and as real processes.

mod failover;
mod faults;
mod migration;
mod operating;
mod processes;
mod routing;
mod scale;
mod simulated;
