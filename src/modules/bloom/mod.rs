//! Bloom filters: the `BF.*` commands, with the hashing and the encodings of RedisBloom.
//!
//! A filter answers whether an item was ever added. It may wrongly say yes, at a rate that the user
//! chooses, and never wrongly says no.

mod chunks;
mod commands;
mod encoding;
mod filter;
mod hash;
mod layer;
mod settings;
#[cfg(test)]
mod tests;

use self::filter::Filter;
use crate::command::{Module, ModuleFamily};
use crate::keyspace::values::ModuleType;

const NAME: &str = "bf";

pub const MODULE: Module = Module {
    families: &[ModuleFamily {
        name: "bloom",
        commands: commands::COMMANDS,
    }],
    types: &[ModuleType::of::<Filter>()],
    settings: Some(&settings::GROUP),
    info: Some(|keyspace| vec![("filters", keyspace.count_of::<Filter>().to_string())]),
    ..Module::new(NAME, 20802)
};
