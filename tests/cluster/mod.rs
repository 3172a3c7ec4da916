//! Clusters: on a simulated network, and as real processes.

mod failover;
mod faults;
mod operating;
mod processes;
mod routing;
mod scale;
mod simulated;
