//! What a command is: its row in the command table, and what its handler is given and returns.
//!
//! This module knows no particular command. The handlers of the core types are in `commands`, those
//! of the built-in modules in `modules`, and those that are about the connection or the server in
//! `engine::commands`.

mod args;
mod call;
mod caller;
mod databases;
#[cfg(feature = "search")]
pub mod deadline;
mod error;
mod flags;
mod key_run;
mod keys;
mod module;
mod name;
mod registry;
mod request;
mod row;
mod scope;
pub mod syntax;

pub use self::args::{Args, Keyword, float, integer};
pub use self::call::{Call, Origin};
pub use self::caller::Caller;
pub use self::databases::Databases;
pub use self::error::{Error, OrError, Outcome};
pub use self::flags::{Categories, Flags, KeyFlags};
pub use self::keys::{Extent, FoundKey, KeyFinder, KeyPattern, Keys, Start};
pub use self::module::{Module, ModuleFamily};
pub use self::registry::{CommandId, Listing, Registry, Row};
pub use self::request::OwnedRequest;
pub use self::row::{Channels, Command, Family, Handler, ScriptBy, Spec};
pub use self::scope::{BAD_PART, Scope, write_union};

/// What nearly every file of handlers needs.
pub mod prelude {
    pub use crate::command::{Args, Call, Command, Error, Keys, OrError, Outcome, integer};
    pub use crate::keyspace::Event;
    pub use crate::resp::Reply;

    /// The command tip for a reply whose items come in any order.
    pub const UNORDERED: &str = "nondeterministic_output_order";
}
