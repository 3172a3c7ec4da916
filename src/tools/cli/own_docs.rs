//! Our own answer to COMMAND DOCS, from an engine that has no socket and opens no file.

use std::sync::Arc;

use crate::config::Config;
use crate::engine::{Engine, Input, NoServer};
use crate::os::disk::RealDisk;
use crate::os::net::Endpoints;
use crate::tools::reply::Reply;

pub fn own_docs() -> Option<Reply> {
    let mut engine = Engine::new(Config::default(), None, Arc::new(RealDisk)).ok()?;
    let slot = engine.open_session(-1, Endpoints::Unix("console".into()));
    engine.feed(
        slot,
        Input {
            bytes: b"COMMAND DOCS\r\n",
            owner: None,
        },
        &mut NoServer,
    );
    Reply::read(&mut engine.sessions().get(slot)?.reply.contiguous()).ok()
}
