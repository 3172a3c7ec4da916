//! The commands, a family to a file, each with its rows of the table beside its handlers.

mod client;
mod config;
mod connection;
mod counters;
mod debug;
mod expiry;
mod introspection;
mod keys;
mod lcs;
mod object;
mod scan;
mod server;
mod set_options;
mod strings;

use super::table::Family;

pub const FAMILIES: &[Family] = &[
    ("string", strings::COMMANDS),
    ("string", counters::COMMANDS),
    ("string", lcs::COMMANDS),
    ("generic", keys::COMMANDS),
    ("generic", expiry::COMMANDS),
    ("generic", scan::COMMANDS),
    ("generic", object::COMMANDS),
    ("connection", connection::COMMANDS),
    ("connection", client::COMMANDS),
    ("server", server::COMMANDS),
    ("server", config::COMMANDS),
    ("server", introspection::COMMANDS),
    ("server", debug::COMMANDS),
];

/// What nearly every family needs.
mod prelude {
    pub use crate::engine::args::Args;
    pub use crate::engine::call::{Call, Context};
    pub use crate::engine::error::{Error, OrError, Outcome};
    pub use crate::engine::table::{Command, Keys};
    pub use crate::keyspace::Event;
    pub use crate::resp::Reply;
}
