//! The commands of the core data types, a family to a file or folder.
//!
//! Each file starts with its rows of the command table, and has their handlers below. A handler
//! gets a [`Call`](crate::command::Call), and so can reach one database and nothing else.
//!
//! A handler reads with `db.get`, which counts a keyspace hit or miss, and writes through the guard
//! that `db.edit` returns. Calling `changed` on the guard is what makes a write count: a command
//! that never does so is not journalled. If the request would do something else on a replay, the
//! handler gives `call.rewrite` the commands to journal in its place.
//!
//! Clients can tell which of two errors comes first, so the order in which a handler parses its
//! arguments and looks up its keys is Redis's, even where another would read better.

mod arrays;
mod bitmaps;
pub mod blocking;
mod bounded_counters;
mod comparisons;
mod counters;
pub mod dump;
mod expiry;
mod geo;
mod hashes;
mod hyperloglogs;
mod keys;
mod lcs;
mod lists;
mod object;
pub mod ranges;
mod sampling;
mod scan;
mod set_options;
mod sets;
mod sort;
pub mod sorted_sets;
pub mod streams;
mod strings;

use crate::command::Family;

pub const FAMILIES: &[Family] = &[
    (
        "string",
        &[
            strings::COMMANDS,
            comparisons::COMMANDS,
            counters::COMMANDS,
            bounded_counters::COMMANDS,
            lcs::COMMANDS,
        ],
    ),
    ("list", lists::PARTS),
    ("hash", hashes::PARTS),
    ("set", sets::PARTS),
    ("sorted-set", sorted_sets::PARTS),
    ("stream", streams::PARTS),
    ("array", arrays::PARTS),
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
            dump::COMMANDS,
        ],
    ),
];
