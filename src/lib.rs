//! A Redis-compatible server.

mod collections;
mod config;
mod text;
