//! What the handler of a server command is given, and the rows that can hold such a handler.

use super::{Engine, Host};
use crate::clients::Client;
use crate::command::{self, Args, Origin, Outcome};

/// For the commands that are about the connection or the server, or that span databases.
///
/// If the handler returns an error, whatever it has written to the reply is taken back.
pub struct Context<'a> {
    pub args: Args<'a>,
    pub origin: Origin,
    /// The client is checked out, and so is not among the engine's clients.
    pub client: &'a mut Client,
    pub engine: &'a mut Engine,
    pub host: &'a mut dyn Host,
}

pub type ServerHandler = fn(&mut Context) -> Outcome;
pub type Handler = command::Handler<ServerHandler>;
pub type Command = command::Command<ServerHandler>;

impl Command {
    pub const fn server(
        name: &'static str,
        arity: i32,
        handler: ServerHandler,
        traits: &str,
    ) -> Self {
        Self::new(name, arity, Handler::Server(handler), traits)
    }
}
