//! Our own answer to COMMAND DOCS, from an engine that has no socket and opens no file.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::reply::Reply;
use crate::config::{Config, SetError};
use crate::engine::{Engine, Host, Input, Links, Target};
use crate::os::disk::RealDisk;
use crate::os::net::Endpoints;

pub fn own_docs() -> Option<Reply> {
    let mut engine = Engine::new(Config::default(), None, Arc::new(RealDisk)).ok()?;
    let slot = engine.open_session(-1, Endpoints::Unix("console".into()));
    engine.feed(slot, Input { bytes: b"COMMAND DOCS\r\n", owner: None }, &mut NoServer);
    Reply::read(&mut engine.sessions().get(slot)?.reply.contiguous()).ok()
}

struct NoServer;

impl Host for NoServer {
    fn apply(&mut self, _: &Config, _: &Config) -> Result<(), SetError> {
        Ok(())
    }

    fn pump(&mut self, _: &mut Engine) {}

    fn links(&mut self) -> &mut dyn Links {
        self
    }

    fn link_count(&self) -> usize {
        0
    }
}

impl Links for NoServer {
    fn greet(&mut self, _: Target, _: Duration, _: &[u8], _: usize) -> io::Result<Vec<Vec<u8>>> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn exchange(&mut self, _: Target, _: &[u8], _: usize, _: &mut Vec<Vec<u8>>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
