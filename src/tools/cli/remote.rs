//! A server that a tool puts its own questions to.
//!
//! Unlike the console's `Client`, this prints nothing, speaks only RESP2 and never reconnects.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::client::{Failure, Step};
use super::connection::{Connection, write_request};
use super::format::printable;
use super::target::Target;
use crate::resp::Value;

pub struct Remote {
    pub connection: Connection,
}

/// Requests that are sent in one piece.
#[derive(Default)]
pub struct Pipeline {
    bytes: Vec<u8>,
    count: usize,
}

impl Pipeline {
    pub fn push(&mut self, words: &[impl AsRef<[u8]>]) {
        write_request(&mut self.bytes, words);
        self.count += 1;
    }
}

impl Remote {
    /// Connects, logs in and selects the database.
    pub fn open(target: &Target) -> Step<Self> {
        Self::open_interruptible(target, Arc::default())
    }

    /// Like [`open`](Self::open). Once `interrupted` is set, every wait fails.
    pub fn open_interruptible(target: &Target, interrupted: Arc<AtomicBool>) -> Step<Self> {
        let connection = Connection::open(target, interrupted)
            .map_err(|error| Failure::Unreachable(target.address.to_string(), error))?;
        let mut remote = Self { connection };
        if let Some(login) = target.login() {
            let reply = remote.ask(&login)?;
            // A server that has no password refuses AUTH with a plain ERR, and serves us anyway.
            if reply.bytes().starts_with(b"WRONGPASS") {
                let error = printable(reply.bytes());
                return Err(Failure::Refused(format!("AUTH failed: {error}")));
            }
        }
        if target.db != 0 {
            remote.require(&["SELECT", &target.db.to_string()])?;
        }
        remote.connection.set_idle_timeout(Duration::ZERO);
        Ok(remote)
    }

    /// Returns the reply, which may be an error.
    pub fn ask(&mut self, words: &[impl AsRef<[u8]>]) -> Step<Value> {
        self.connection.send(words)?;
        Ok(self.connection.reply()?)
    }

    /// Like [`ask`](Self::ask), but an error reply is a failure.
    pub fn require(&mut self, words: &[impl AsRef<[u8]>]) -> Step<Value> {
        unless_error(self.ask(words)?)
    }

    /// Returns a reply for each request. Any of them may be an error.
    pub fn ask_all(&mut self, pipeline: &Pipeline) -> Step<Vec<Value>> {
        self.connection.send_bytes(&pipeline.bytes)?;
        let replies = (0..pipeline.count).map(|_| Ok(self.connection.reply()?));
        replies.collect()
    }

    /// Like [`ask_all`](Self::ask_all), but any error reply is a failure.
    pub fn require_all(&mut self, pipeline: &Pipeline) -> Step<Vec<Value>> {
        let replies = self.ask_all(pipeline)?;
        replies.into_iter().map(unless_error).collect()
    }

    /// Lets a cluster's replica answer for its master's keys. Other servers refuse, harmlessly.
    pub fn allow_replica_reads(&mut self) -> Step {
        self.ask(&["READONLY"]).map(drop)
    }
}

pub fn unless_error(reply: Value) -> Step<Value> {
    match reply {
        Value::Error(text) => Err(Failure::ErrorReply(printable(text))),
        other => Ok(other),
    }
}

/// The number in a reply that is a count, and 0 for any other reply.
pub fn count_in(reply: &Value) -> u64 {
    reply.count().unwrap_or(0) as u64
}
