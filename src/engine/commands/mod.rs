//! The commands, a family to a file, each with its rows of the table beside its handlers.

mod acl;
mod bitmaps;
mod blocking;
mod caching;
mod client;
mod clock;
mod cluster;
mod config;
mod connection;
mod counters;
mod debug;
mod expiry;
mod functions;
mod geo;
mod hashes;
mod hyperloglogs;
mod insight;
mod introspection;
mod keys;
mod lcs;
mod lists;
mod lolwut;
mod memory;
mod object;
mod pubsub;
mod ranges;
mod replication;
mod sampling;
mod saving;
mod scan;
mod scripts;
mod server;
mod set_options;
mod sets;
mod sort;
mod sorted_sets;
mod streams;
mod strings;
mod transactions;
mod transfer;

pub use self::client::describe as describe_clients;
pub use self::introspection::help;
pub use self::scripts::run_source;
pub use self::server::shutdown;
pub use self::sort::option_with_pattern as sort_option_with_pattern;
pub use self::sort::pattern_beyond_slot as sort_pattern_beyond_slot;
use super::table::Family;

pub const FAMILIES: &[Family] = &[
    (
        "string",
        &[strings::COMMANDS, counters::COMMANDS, lcs::COMMANDS],
    ),
    ("list", lists::PARTS),
    ("hash", hashes::PARTS),
    ("set", sets::PARTS),
    ("sorted-set", sorted_sets::PARTS),
    ("stream", streams::PARTS),
    ("bitmap", bitmaps::PARTS),
    ("hyperloglog", hyperloglogs::PARTS),
    ("geo", geo::PARTS),
    (
        "generic",
        &[
            keys::COMMANDS,
            expiry::COMMANDS,
            scan::COMMANDS,
            object::COMMANDS,
            sort::COMMANDS,
            transfer::COMMANDS,
            replication::WAITS,
        ],
    ),
    ("transactions", &[transactions::COMMANDS]),
    ("scripting", &[scripts::COMMANDS, functions::COMMANDS]),
    ("pubsub", &[pubsub::COMMANDS]),
    ("cluster", &[cluster::COMMANDS]),
    ("connection", &[connection::COMMANDS, client::COMMANDS]),
    (
        "server",
        &[
            server::COMMANDS,
            saving::COMMANDS,
            replication::COMMANDS,
            config::COMMANDS,
            acl::COMMANDS,
            memory::COMMANDS,
            insight::COMMANDS,
            introspection::COMMANDS,
            debug::COMMANDS,
            clock::COMMANDS,
            lolwut::COMMANDS,
        ],
    ),
];

/// What nearly every family needs.
pub(super) mod prelude {
    pub use crate::engine::args::{Args, integer};
    pub use crate::engine::call::{Call, Context};
    pub use crate::engine::error::{Error, OrError, Outcome};
    pub use crate::engine::table::{Command, Keys};
    pub use crate::keyspace::Event;
    pub use crate::resp::Reply;

    /// The tip for a reply whose items come in any order.
    pub const UNORDERED: &str = "nondeterministic_output_order";
}
