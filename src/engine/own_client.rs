//! A client inside the server, for the commands of a seed file and of an embedding program.

use super::{Engine, Host};
use crate::acl::Login;
use crate::clients::{Client, ClientHandle, ReplyMode, State};
use crate::os::net::Endpoints;
use crate::resp::Value;

/// Why a command did not succeed.
#[derive(Debug, thiserror::Error)]
pub enum CommandError {
    /// The text of an error reply.
    #[error("{}", String::from_utf8_lossy(.0))]
    Reply(Vec<u8>),
    #[error("the command would have to wait")]
    Blocked,
}

/// A client with no socket and no need to log in. Its commands are otherwise admitted, journalled
/// and observed like any client's. It is closed when it is dropped.
pub struct OwnClient<'a> {
    pub(super) engine: &'a mut Engine,
    handle: ClientHandle,
}

impl<'a> OwnClient<'a> {
    pub fn open(engine: &'a mut Engine) -> Self {
        let now = engine.clock.real_now();
        let client = engine.clients.open(-1, Endpoints::Unix("".into()), now);
        client.login = Login::EXEMPT;
        client.cannot_wait = true;
        let handle = client.handle;
        Self { engine, handle }
    }

    /// Runs a command, and discards its reply unless that holds an error.
    pub fn run(&mut self, words: &[&[u8]], host: &mut dyn Host) -> Result<(), CommandError> {
        let outcome = self.engine.with_client(self.handle, |engine, client| {
            // CLIENT REPLY must not hide the errors of later commands.
            client.reply_mode = ReplyMode::On;
            engine.read_clock();
            engine.serve_alone(client, engine.registry.find(words), words, host);
            take_outcome(client)
        });
        outcome.expect("the client is open, and is not having a turn")
    }

    /// Whether a MULTI still waits for its EXEC.
    pub fn is_in_transaction(&self) -> bool {
        let client = self.engine.clients.peek(self.handle);
        client.is_some_and(|client| client.transaction.is_some())
    }
}

impl Drop for OwnClient<'_> {
    fn drop(&mut self) {
        self.engine.close_client(self.handle);
    }
}

fn take_outcome(client: &mut Client) -> Result<(), CommandError> {
    if client.state == State::Blocked {
        return Err(CommandError::Blocked);
    }
    let reply = Value::read(&mut client.reply.contiguous());
    client.reply.clear();
    match reply.ok().and_then(first_error) {
        Some(text) => Err(CommandError::Reply(text)),
        None => Ok(()),
    }
}

/// An error may lie within an array, as that of a queued command does in the reply to EXEC.
fn first_error(reply: Value) -> Option<Vec<u8>> {
    match reply {
        Value::Error(text) => Some(text),
        Value::Aggregate(_, items) => items.into_iter().find_map(first_error),
        _ => None,
    }
}
