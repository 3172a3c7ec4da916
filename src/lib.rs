//! A Redis-compatible server: one thread, an event loop, a command table and a single-owner keyspace.
//!
//! [`Embedded`] runs one inside a test or another program. [`Server`] runs one on the calling thread:
//!
//! ```no_run
//! let mut server = reddle::Server::from_arguments(&["--port".into(), "7777".into()])?;
//! server.run()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

// `unsafe` is confined to the modules that are marked here, and to the layout of an entry.
#![deny(unsafe_code)]
// Without every module, parts of the interface for modules go unused. The default build has all the
// code, and reports whatever is really dead.
#![cfg_attr(not(feature = "default"), allow(dead_code, unused_imports))]

mod acl;
mod aof;
mod clients;
mod clock;
mod cluster;
#[expect(unsafe_code)]
mod collections;
mod command;
mod commands;
mod config;
mod engine;
mod event_loop;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod keyspace;
mod log;
#[expect(unsafe_code)]
mod lua;
mod memory;
mod modules;
mod monitoring;
#[expect(unsafe_code)]
mod os;
mod persistence;
mod scripting;
mod sites;
mod store;

mod rdb;
mod replication;
mod resp;
mod sentinel;
mod server;
mod text;
mod tier;
mod tls;
mod tools;
mod wire;

pub use server::{Embedded, Server, StartError, Stopper};
#[doc(hidden)]
pub use tools::Tool;
