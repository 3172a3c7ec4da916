//! Links between this server and others, as the code that speaks on them sees them.
//!
//! Nothing here blocks or calls back: the owner of a wire asks for its input once in each turn of the
//! loop. The clock comes with the wires, so that a simulated network can bring its own.

#[cfg(any(test, feature = "internals"))]
pub mod simulated;

use std::io;
use std::os::fd::RawFd;
use std::time::Duration;

use crate::config::Config;
use crate::os::net::Endpoints;

/// It stays its owner's until closed, even once it has failed. Then the number may be used again.
pub type Wire = usize;

#[derive(Clone, Copy)]
pub struct Route<'a> {
    /// A name or an address.
    pub host: &'a str,
    pub port: u16,
    pub is_encrypted: bool,
}

pub trait Wires {
    /// Time since some start. It never goes back, and no setting or command moves it.
    fn now(&self) -> Duration;

    /// A failure shows when input is next asked for. Giving up on a slow one is the owner's business.
    fn dial(&mut self, route: Route, config: &Config) -> Wire;

    /// The next link that another server has made to `port`. Of a real server's ports, only the cluster bus's has any.
    fn accept(&mut self, port: u16) -> Option<Wire>;

    /// The wires that may have input or have ended, for an owner with too many to ask each. It must ask these.
    fn stirring(&mut self) -> Vec<Wire>;

    /// `None` until it is connected.
    fn ends(&self, wire: Wire) -> Option<(Endpoints, RawFd)>;

    /// Appends a turn's share of what has arrived. Fails once the wire has ended and all its input is taken.
    /// A wire that is not asked keeps its input, and holds its sender back.
    fn receive(&mut self, wire: Wire, input: &mut Vec<u8>) -> io::Result<()>;

    /// Queues bytes, even ahead of connecting. They leave at the end of the turn.
    fn send(&mut self, wire: Wire, bytes: &[u8]);

    /// The queue has no bound of its own, so its owner must keep an eye on this.
    fn unsent_bytes(&self, wire: Wire) -> usize;

    fn close(&mut self, wire: Wire);
}
