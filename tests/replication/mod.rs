//! Masters and replicas: on a simulated network, and as real processes.

mod faults;
pub mod group;
mod processes;
mod redirects;
mod rules;
