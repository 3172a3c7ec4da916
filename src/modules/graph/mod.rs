//! Property graphs: the `GRAPH.*` commands, with the replies and the encoding of FalkorDB.
//!
//! A graph is one key. A query is parsed, planned and then run to its end inside a transaction, which
//! undoes it if it fails, and otherwise gives the journal its effects.
//!
//! | Folder or file | Job |
//! |---|---|
//! | `syntax` | From Cypher's text to a tree |
//! | `plan` | Check the tree, and choose the steps that answer it |
//! | `execution` | Run a plan |
//! | `value`, `functions`, `procedures` | What expressions compute with, and what they can call |
//! | `store`, `index` | Nodes, edges and their indexes, and changing them atomically |
//! | `budget`, `environment`, `error` | A query's limits, what it may read, and how it fails |
//! | `stored`, `cache`, `slow_log` | All that a key holds |
//! | `encoding` | Save and load |
//! | `commands`, `settings` | The commands, and their replies |

mod budget;
mod cache;
mod commands;
mod encoding;
mod environment;
mod error;
mod execution;
mod functions;
mod index;
mod plan;
mod procedures;
mod settings;
mod slow_log;
mod store;
mod stored;
mod syntax;
mod value;

use self::stored::Stored;
use crate::command::{Module, ModuleFamily};
use crate::keyspace::values::ModuleType;

const NAME: &str = "graph";

type Hasher = foldhash::fast::RandomState;
type IndexMap<K, V> = indexmap::IndexMap<K, V, Hasher>;
type IndexSet<T> = indexmap::IndexSet<T, Hasher>;

pub const MODULE: Module = Module {
    families: &[ModuleFamily {
        name: "graph",
        commands: commands::COMMANDS,
    }],
    types: &[
        ModuleType::of::<Stored>(),
        ModuleType::of::<encoding::Fragment>(),
    ],
    aux_types: &[encoding::ASSEMBLY],
    settings: Some(&settings::GROUP),
    info: Some(|keyspace| vec![("graphs", keyspace.count_of::<Stored>().to_string())]),
    ..Module::new(NAME, 42201)
};
