//! What a data command may need to know of the client that sent it.

use super::Scope;
use crate::store::Wait;

/// The client behind a [`Call`](super::Call). Few handlers need it, so only those whose rows are
/// made by [`Command::for_caller`](super::Command::for_caller) pay for gathering it.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    /// Whether the client's user may read a key. The dispatcher checks the keys among the arguments,
    /// and a command that finds others, as through an index, must check those itself.
    pub may_read: &'a dyn Fn(&[u8]) -> bool,
    /// Whether [`may_read`](Self::may_read) holds for every key, so that it need not be asked.
    pub may_read_all: bool,
    pub may_write: &'a dyn Fn(&[u8]) -> bool,
    /// The name of the client's user, which is empty in a replay.
    pub user: &'a [u8],
    /// False in a transaction, a script or a replay.
    pub may_block: bool,
    /// What the client has been waiting for, if the command has blocked and is now running again.
    /// Its `retry_at` is cleared once that moment has come.
    pub wait: Option<&'a Wait>,
    /// This is always the whole, unless the row is [scattered](super::Command::scattered).
    pub scope: Scope<'a>,
}
