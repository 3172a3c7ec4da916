//! JSON documents: the `JSON.*` commands, with the paths and the encodings of RedisJSON.
//!
//! A small document is kept as the text that JSON.GET would send, in one allocation. Reading it is a
//! copy, and a path finds its way by skipping over text. A big document is a tree whose leaves are
//! such texts, so that a read or an edit scans only the leaf at the end of its path.
//!
//! | File | Job |
//! |---|---|
//! | `parse`, `precision` | Check a client's JSON, and turn it into canonical text |
//! | `text`, `scan`, `number` | Read and write canonical text |
//! | `node`, `array` | Own a value, and edit it |
//! | `value` | Read a value, whether it is text or a tree |
//! | `path` | Compile a path, and find what it matches |
//! | `encoding`, `cbor` | Save and load |
//! | `defrag` | Move a document out of sparsely used pages |

mod array;
mod cbor;
mod commands;
mod defrag;
mod encoding;
mod node;
mod number;
mod parse;
mod path;
mod precision;
mod scan;
mod text;
mod value;

pub(super) use self::node::Node;
#[cfg(feature = "search")]
pub(super) use self::{
    number::Number,
    path::{Budget, Path, PathText},
    text::unescape,
    value::{Kind, Value},
};
use crate::command::{Module, ModuleFamily};
use crate::config::ModuleGroup;
use crate::keyspace::values::ModuleType;

const NAME: &str = "ReJSON";

/// How deeply arrays and objects may nest in a document. This bounds the recursion over one.
const MAX_DEPTH: usize = 512;

pub const MODULE: Module = Module {
    families: &[ModuleFamily {
        name: "json",
        commands: commands::COMMANDS,
    }],
    types: &[ModuleType::of::<Node>()],
    // There are no settings, but a `loadmodule` line finds a built-in module by its group.
    settings: Some(&ModuleGroup::of::<()>(NAME, "JSON", &[])),
    info: Some(|keyspace| vec![("documents", keyspace.count_of::<Node>().to_string())]),
    ..Module::new(NAME, 81000)
};
