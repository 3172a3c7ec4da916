//! Active-active replication, on the simulated network and between real processes.

mod commands;
mod faults;
mod group;
mod operating;
mod processes;
mod rules;
mod simulation;
mod workload;
