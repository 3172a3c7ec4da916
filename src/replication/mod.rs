//! Redis's replication protocol, without I/O: bytes and the time go in, and what to do comes out.
//!
//! A master's changes are one stream of commands. An id names a history of that stream and an offset
//! counts its bytes, so any two servers that agree on both hold the same data.

mod backlog;
mod handshake;
mod history;
mod replicas;

pub use self::handshake::{Handshake, Introduction, Step};
pub use self::history::{History, Id, Position};
pub use self::replicas::{Greeting, Phase, Replica, Replicas, Shipment};

/// The length of the random mark that ends a snapshot whose size is not known ahead.
pub const MARK_LEN: usize = 40;
