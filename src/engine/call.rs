//! What a handler is given.

use super::args::Args;
use super::journal::Rewrite;
use super::session::Session;
use super::{Engine, Host};
use crate::config::Config;
use crate::keyspace::Db;
use crate::resp::Reply;

/// A data command's whole world: its arguments, one database and its reply.
///
/// If the handler returns an error, whatever it wrote to the reply is taken back.
pub struct Call<'a> {
    pub args: Args<'a>,
    pub db: Db<'a>,
    pub reply: &'a mut Reply,
    pub config: &'a Config,
    /// For a write that would not do the same again if it were replayed as it came.
    pub rewrite: &'a mut Rewrite,
    pub is_in_script: bool,
}

/// For the commands that are about the connection or the server, or span databases.
pub struct Context<'a> {
    pub args: Args<'a>,
    pub session: &'a mut Session,
    pub engine: &'a mut Engine,
    pub host: &'a mut dyn Host,
}
