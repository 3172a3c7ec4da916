//! Every part at once, on real processes. Each test takes a few seconds, or `SOAK_SECONDS`.

mod indexes;
mod migration;
mod replicated;
mod workload;
