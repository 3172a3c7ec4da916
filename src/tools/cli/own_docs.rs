//! Our own answer to COMMAND DOCS, from an engine that has no socket and opens no file.

use std::sync::Arc;

use crate::engine::{Engine, Input, NoServer};
use crate::modules;
use crate::os::disk::RealDisk;
use crate::os::net::Endpoints;
use crate::resp::Value;

pub fn own_docs() -> Option<Value> {
    let mut engine = Engine::new(modules::default_config(), Arc::new(RealDisk)).ok()?;
    let handle = engine.open_client(-1, Endpoints::Unix("console".into()));
    engine.feed(
        handle,
        Input {
            bytes: b"COMMAND DOCS\r\n",
            owner: None,
        },
        &mut NoServer,
    );
    Value::read(&mut engine.clients().get(handle)?.reply.contiguous()).ok()
}
