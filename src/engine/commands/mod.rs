//! The commands that are about the connection or the server, or that span databases. Their handlers
//! get a [`Context`](super::Context), and so can reach the whole engine.
//!
//! Each file starts with its rows of the command table, and has their handlers below. The client
//! that sent the command is checked out while it runs, so a handler that visits every client must
//! add `context.client` to those in `engine.clients`.

mod acl;
mod backup;
mod checkpoints;
mod client;
mod client_filters;
mod clock;
mod cluster;
mod command_logs;
mod config;
mod connection;
mod databases;
mod debug;
mod functions;
mod himport;
mod hot_keys;
mod introspection;
mod lolwut;
mod memory;
mod migrate;
mod monitoring;
mod pubsub;
mod replication;
mod saving;
mod scripts;
mod sentinel;
mod server;
mod site;
mod tracking;
mod transactions;

pub use self::introspection::help;
pub use self::scripts::run_source;
use super::context::ServerHandler;
use crate::command::{Family, Listing};
use crate::config::Config;
use crate::modules;

const FAMILIES: &[Family<ServerHandler>] = &[
    (
        "generic",
        &[databases::ACROSS, migrate::COMMANDS, replication::WAITS],
    ),
    ("hash", &[himport::COMMANDS]),
    ("transactions", &[transactions::COMMANDS]),
    ("scripting", &[scripts::COMMANDS, functions::COMMANDS]),
    ("pubsub", &[pubsub::COMMANDS]),
    ("cluster", &[cluster::COMMANDS]),
    ("connection", &[connection::COMMANDS, client::COMMANDS]),
    (
        "server",
        &[
            databases::COMMANDS,
            cluster::TRIMSLOTS,
            server::COMMANDS,
            saving::COMMANDS,
            backup::COMMANDS,
            replication::COMMANDS,
            site::COMMANDS,
            config::COMMANDS,
            acl::COMMANDS,
            memory::COMMANDS,
            command_logs::COMMANDS,
            monitoring::COMMANDS,
            hot_keys::COMMANDS,
            introspection::COMMANDS,
            debug::COMMANDS,
            clock::COMMANDS,
            checkpoints::COMMANDS,
            lolwut::COMMANDS,
        ],
    ),
];

/// Every command that a server with these settings has.
pub fn listings(config: &Config) -> Vec<Listing<ServerHandler>> {
    let own = Listing::all(FAMILIES, |handler| handler);
    if config.is_sentinel() {
        return sentinel::listings(own);
    }
    let mut listings = Listing::all(crate::commands::FAMILIES, |never| match never {});
    listings.extend(own);
    for module in modules::ALL {
        listings.extend(Listing::of_module(module));
    }
    listings
}

/// What nearly every file here needs.
mod prelude {
    pub use crate::command::prelude::{Args, Call, Error, Event, Keys, OrError, Outcome, Reply};
    pub use crate::command::prelude::{UNORDERED, integer};
    pub use crate::engine::context::{Command, Context};
}
