//! Search: the `FT.*` commands, with the query language and the encodings of RediSearch.

mod expression;
mod shapes;
mod suggestions;
mod vector;

use crate::command::{Module, ModuleFamily};
use crate::keyspace::values::ModuleType;

const NAME: &str = "search";

/// A document's number in one index. Numbers are dense, since that of a removed document is reused.
type DocId = u32;

pub const MODULE: Module = Module {
    families: &[ModuleFamily {
        name: "search",
        commands: suggestions::COMMANDS,
    }],
    types: &[ModuleType::of::<suggestions::Suggestions>()],
    ..Module::new(NAME, 80400)
};
