//! Cuckoo filters: the `CF.*` commands.
//!
//! Like a Bloom filter, a cuckoo filter answers whether an item was added, and may wrongly say yes.
//! It keeps a byte for each item instead of sharing bits among them, so an item can be deleted again.

mod commands;
mod encoding;
mod filter;
mod header;
mod table;
#[cfg(test)]
mod tests;

pub use self::filter::{Filter, Shape};
use crate::command::ModuleFamily;

pub const FAMILY: ModuleFamily = ModuleFamily {
    name: "cuckoo",
    commands: commands::COMMANDS,
};
