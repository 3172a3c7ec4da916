//! What the engine needs of the server that runs it.

use std::io;
use std::os::fd::RawFd;
use std::time::Duration;

use super::Engine;
use crate::config::{Config, SetError};
use crate::os::net::Endpoints;
use crate::tier::Waker;
use crate::wire::{Route, Wire, Wires};

/// What a command may ask of the server that runs the engine.
pub trait Host {
    /// Applies the part of a change of settings that belongs to the server, such as the ports that
    /// it listens on. On an error, nothing has changed.
    fn apply(&mut self, old: &Config, new: &Config) -> Result<(), SetError>;

    /// Serves the other clients once, without waiting. A load or a busy script calls this now and
    /// then, so that they get `-LOADING` or `-BUSY` instead of silence.
    fn pump(&mut self, engine: &mut Engine);

    /// The blocking connections that MIGRATE uses.
    fn links(&mut self) -> &mut dyn Links;

    /// How many of MIGRATE's connections are cached, for INFO.
    fn link_count(&self) -> usize;

    /// The non-blocking connections of replication, the cluster bus and Sentinel.
    fn wires(&mut self) -> &mut dyn Wires;

    /// Has the loop take a turn whenever this becomes readable, until it is closed.
    fn wake_on(&mut self, descriptor: RawFd);

    /// What another thread calls to have the loop take a turn. `None` where there is no loop.
    fn waker(&self) -> Option<Waker> {
        None
    }
}

/// A host and a port.
pub type Target<'a> = (&'a str, &'a str);

/// MIGRATE's cached connections to other servers. Each call sends `count` encoded requests, and
/// blocks until it has read a one-line reply to each.
pub trait Links {
    /// Connects if need be, and sends AUTH and SELECT. A cached connection may turn out to be dead,
    /// and the requests are then sent again on a new one, so they must be safe to repeat.
    fn greet(
        &mut self,
        target: Target,
        timeout: Duration,
        requests: &[u8],
        count: usize,
    ) -> io::Result<Vec<Vec<u8>>>;

    /// Sends requests on the connection that [`greet`](Self::greet) has prepared. After a failure,
    /// `replies` has those that arrived before it.
    fn exchange(
        &mut self,
        target: Target,
        requests: &[u8],
        count: usize,
        replies: &mut Vec<Vec<u8>>,
    ) -> io::Result<()>;
}

/// The host of an engine that has no server around it, and so no sockets.
pub struct NoServer;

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

    fn wires(&mut self) -> &mut dyn Wires {
        self
    }

    fn wake_on(&mut self, _: RawFd) {}
}

/// Every dial fails.
impl Wires for NoServer {
    fn now(&self) -> Duration {
        Duration::ZERO
    }

    fn dial(&mut self, _: Route, _: &Config) -> Wire {
        0
    }

    fn accept(&mut self, _: u16) -> Option<Wire> {
        None
    }

    fn stirring(&mut self) -> Vec<Wire> {
        Vec::new()
    }

    fn ends(&self, _: Wire) -> Option<(Endpoints, RawFd)> {
        None
    }

    fn receive(&mut self, _: Wire, _: &mut Vec<u8>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn send(&mut self, _: Wire, _: &[u8]) {}

    fn unsent_bytes(&self, _: Wire) -> usize {
        0
    }

    fn close(&mut self, _: Wire) {}
}

impl Links for NoServer {
    fn greet(&mut self, _: Target, _: Duration, _: &[u8], _: usize) -> io::Result<Vec<Vec<u8>>> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn exchange(&mut self, _: Target, _: &[u8], _: usize, _: &mut Vec<Vec<u8>>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
