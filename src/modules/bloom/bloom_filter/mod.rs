//! Bloom filters: the `BF.*` commands.
//!
//! A filter answers whether an item was ever added. It may wrongly say yes, at a rate that the user
//! chooses, and never wrongly says no.

mod commands;
mod encoding;
mod filter;
mod hash;
mod header;
mod layer;
#[cfg(test)]
mod tests;

pub use self::filter::{Filter, Growth, Shape};
use crate::command::ModuleFamily;

pub const FAMILY: ModuleFamily = ModuleFamily {
    name: "bloom",
    commands: commands::COMMANDS,
};
