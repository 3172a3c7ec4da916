//! Search: the `FT.*` commands, with the query language and the encodings of RediSearch.
//!
//! An index belongs to a database, and follows the hashes or JSON documents under its prefixes. A
//! write only marks its key. The marked keys are indexed at the end of the turn, or before the next
//! `FT.*` command if that comes sooner, so a query sees every write before it.
//!
//! | Folder or file | Job |
//! |---|---|
//! | `catalog` | A database's indexes, and their work between commands |
//! | `schema`, `source` | What an index covers, and reading that from a key |
//! | `analysis` | Turn text into terms |
//! | `index`, `vector`, `shapes` | The structures that answer queries |
//! | `query`, `execution`, `deadline` | Parse a query, and find and score its matches in time |
//! | `results` | FT.SEARCH |
//! | `aggregate`, `hybrid` | FT.AGGREGATE with its cursors, and FT.HYBRID |
//! | `expression` | The expressions of APPLY and FILTER |
//! | `suggestions` | Dictionaries for auto-completion, which are keys of their own |
//! | `standalone` | A text index of things that are not keys, for graphs |
//! | `commands`, `arguments`, `settings` | The other commands |

mod aggregate;
mod analysis;
mod arguments;
mod catalog;
mod commands;
mod execution;
mod expression;
mod hybrid;
mod index;
mod query;
mod results;
mod schema;
mod settings;
mod shapes;
mod source;
#[cfg(feature = "graph")]
pub mod standalone;
mod suggestions;
mod vector;

use crate::command::{Module, ModuleFamily};
use crate::keyspace::values::ModuleType;

const NAME: &str = "search";

/// A document's number in one index. Numbers are dense, since that of a removed document is reused.
type DocId = u32;

pub const MODULE: Module = Module {
    families: &[
        ModuleFamily {
            name: "search",
            commands: commands::COMMANDS,
        },
        ModuleFamily {
            name: "search",
            commands: suggestions::COMMANDS,
        },
    ],
    types: &[ModuleType::of::<suggestions::Suggestions>()],
    aux_types: &[catalog::INDEXES, catalog::DICTIONARIES],
    settings: Some(&settings::GROUP),
    info: Some(commands::server_info),
    ..Module::new(NAME, 80400)
};
