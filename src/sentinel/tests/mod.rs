//! Sentinels on the simulated network, beside models of the servers that they watch.

mod faults;
mod rules;
mod server;
mod world;
