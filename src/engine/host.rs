//! What the engine needs of the server that runs it.

use std::io;
use std::os::fd::RawFd;
use std::time::Duration;

use super::Engine;
use crate::config::{Config, SetError};
use crate::os::net::Endpoints;
use crate::wire::{Route, Wire, Wires};

/// What a command may ask of the server that runs the engine.
pub trait Host {
    /// Puts the server's side of a change of settings into effect, or fails and changes nothing.
    fn apply(&mut self, old: &Config, new: &Config) -> Result<(), SetError>;

    /// Serves the other clients once, without waiting, from within something that takes long.
    fn pump(&mut self, engine: &mut Engine);

    fn links(&mut self) -> &mut dyn Links;

    fn link_count(&self) -> usize;

    fn wires(&mut self) -> &mut dyn Wires;

    /// Has the loop take a turn whenever this becomes readable, until it is closed.
    fn wake_on(&mut self, descriptor: RawFd);

    /// What another thread calls to have the loop take a turn. `None` where there is no loop.
    fn waker(&self) -> Option<Box<dyn FnOnce() + Send>> {
        None
    }
}

/// A host and a port.
pub type Target<'a> = (&'a str, &'a str);

/// Connections to other servers, for `count` requests whose replies are one line each. Every call blocks.
pub trait Links {
    /// Connects if need be. The requests may be sent twice.
    fn greet(
        &mut self,
        target: Target,
        timeout: Duration,
        requests: &[u8],
        count: usize,
    ) -> io::Result<Vec<Vec<u8>>>;

    /// Goes on after a greeting. The replies that came before a failure are kept.
    fn exchange(
        &mut self,
        target: Target,
        requests: &[u8],
        count: usize,
        replies: &mut Vec<Vec<u8>>,
    ) -> io::Result<()>;
}

/// For an engine that runs without sockets.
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
