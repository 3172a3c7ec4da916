//! Connections between this server and other servers, as replication, Sentinel and Cluster see
//! them.
//!
//! Those protocols do no I/O of their own. They use the [`Wires`] trait, which the server
//! implements on sockets and tests implement in memory. Nothing here blocks or calls back: the
//! owner of a wire polls it for input once in each turn of the event loop. The trait also supplies
//! the clock, so that a simulated network can control time.

#[cfg(any(test, feature = "internals"))]
pub mod simulated;

use std::io;
use std::os::fd::RawFd;
use std::time::Duration;

use crate::config::Config;
use crate::os::net::Endpoints;

/// The ID of a connection. It stays valid until its owner closes it, even after the connection has
/// failed. After that the number may be reused.
pub type Wire = usize;

/// Where to connect.
#[derive(Clone, Copy)]
pub struct Route<'a> {
    /// A host name or an IP address.
    pub host: &'a str,
    pub port: u16,
    pub is_encrypted: bool,
}

pub trait Wires {
    /// Monotonic time since an arbitrary start. No setting or command moves it.
    fn now(&self) -> Duration;

    /// Starts connecting. A failure is reported by a later [`Self::receive`]. There is no timeout,
    /// so the owner must give up on a slow connection itself.
    fn dial(&mut self, route: Route, config: &Config) -> Wire;

    /// Takes the next connection that another server has made to `port`. On a real server, only the
    /// cluster bus port yields any.
    fn accept(&mut self, port: u16) -> Option<Wire>;

    /// The wires that may have input or may have closed, for an owner that has too many to poll
    /// each. The owner must call [`Self::receive`] on all of these.
    fn stirring(&mut self) -> Vec<Wire>;

    /// The wire's addresses and descriptor, or `None` until it is connected.
    fn ends(&self, wire: Wire) -> Option<(Endpoints, RawFd)>;

    /// Appends the input that has arrived, up to a limit for one turn. Fails once the connection
    /// has closed and all its input has been taken. A wire that is not polled keeps its input,
    /// which applies backpressure to the sender.
    fn receive(&mut self, wire: Wire, input: &mut Vec<u8>) -> io::Result<()>;

    /// Queues bytes, even before the wire is connected. They are written at the end of the turn.
    fn send(&mut self, wire: Wire, bytes: &[u8]);

    /// How many bytes are queued. The queue is unbounded, so the owner must watch this figure.
    fn unsent_bytes(&self, wire: Wire) -> usize;

    fn close(&mut self, wire: Wire);
}
