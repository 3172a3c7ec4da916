//! Lua 5.1 in a sandbox: scripts, function libraries, and what both may call.
//!
//! Lua raises errors with `longjmp`, which runs no destructor, and nearly any call into it may raise
//! one. So code that is given a [`stack::Lua`] owns nothing that must be dropped while it uses that.

mod buffer;
mod cache;
mod debugger;
mod functions;
mod hash;
mod library;
mod replies;
mod sandbox;
mod shebang;
mod stack;
mod vm;

use bitflags::bitflags;

pub use self::cache::{Cache, Sha};
pub use self::debugger::{Console, Debugger};
pub use self::functions::{Libraries, Policy};
pub use self::shebang::{ScriptFlags, declared_flags};
pub use self::vm::{Invocation, Setup, VmCell};
use crate::resp::{Protocol, Reply};

/// How deep replies, JSON and MessagePack may nest.
const MAX_DEPTH: usize = 1000;

/// The whole text of an error reply, including its code, such as `ERR`.
pub type Refusal = Vec<u8>;

fn refusal(parts: &[&[u8]]) -> Refusal {
    parts.concat()
}

bitflags! {
    /// Where a script's writes go. The bits are those of `redis.set_repl`.
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct Propagation: u8 {
        const AOF = 1;
        const REPLICAS = 2;
    }
}

/// The server, as a running script sees it. The engine implements this, so this module needs to
/// know nothing of the engine.
pub trait Caller {
    /// Runs a command, and returns its reply encoded in `protocol`.
    fn call(&mut self, words: &[&[u8]], protocol: Protocol) -> &[u8];

    /// Whether the client's user may run a command, or `None` if there is no such command.
    fn is_permitted(&mut self, words: &[&[u8]]) -> Option<bool>;

    /// Sets where the script's later writes are propagated, for `redis.set_repl`.
    fn propagate_to(&mut self, targets: Propagation);

    /// Called every few microseconds while a script runs, so that the server can notice a slow
    /// script. An error aborts the script, which cannot catch it.
    fn check_in(&mut self) -> Result<(), &'static str>;

    /// The reply that the script's result is written to.
    fn reply(&mut self) -> &mut Reply;

    fn debugger(&mut self) -> Option<&mut Debugger> {
        None
    }
}
