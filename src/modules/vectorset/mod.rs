//! Vector sets, with the `V*` commands and the encoding of Redis 8.
//!
//! A vector set is like a sorted set whose elements have a vector in place of a score. It finds the
//! elements whose vectors point most nearly in a given direction.

mod commands;
mod embedding;
mod encoding;
mod filter;
mod projection;
mod search;
mod set;
#[cfg(test)]
mod tests;

use self::set::VectorSet;
use crate::command::{Module, ModuleFamily};
use crate::keyspace::Keyspace;
use crate::keyspace::values::ModuleType;

const NAME: &str = "vectorset";

pub const MODULE: Module = Module {
    families: &[ModuleFamily {
        name: NAME,
        commands: commands::COMMANDS,
    }],
    types: &[ModuleType::of::<VectorSet>()],
    info: Some(info),
    ..Module::new(NAME, 1)
};

fn info(keys: &Keyspace) -> Vec<(&'static str, String)> {
    vec![("sets", keys.count_of::<VectorSet>().to_string())]
}
