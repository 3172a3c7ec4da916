//! The implementation of [`Wires`] on real sockets, which carries a replica's link to its master,
//! Sentinel's links and the cluster bus.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind, IoSlice};
use std::mem;
use std::os::fd::{AsRawFd, RawFd};
use std::time::{Duration, Instant};

use slab::Slab;

use super::Timer;
use super::dial::{self, Dial, Dialer, Dialled};
use super::network::Network;
use super::transport::Transport;
use crate::config::Config;
use crate::event_loop::{EventLoop, FileEvent};
use crate::os::net::Endpoints;
use crate::wire::{Route, Wire, Wires};

/// A wire's event token is this plus its number, which keeps it apart from any client's handle.
const FIRST_TOKEN: usize = usize::MAX / 2;
/// The most that is read from one wire in one turn of the loop.
const TURN_BYTES: usize = 256 * 1024;

enum Stage {
    Dialling(Box<Dial>),
    Open(Transport, Endpoints),
    /// The connection is gone. The error is kept until the wire's owner next calls `receive`.
    Ended(Option<io::Error>),
}

struct Socket {
    stage: Stage,
    unsent: Vec<u8>,
    /// Events are edge-triggered, so this stays set until a read finds the socket drained.
    may_have_input: bool,
    peer_closed: bool,
    /// The socket is being watched for writability.
    awaits_room: bool,
}

impl Socket {
    fn new(stage: Stage) -> Self {
        Self {
            stage,
            unsent: Vec::new(),
            may_have_input: true,
            peer_closed: false,
            awaits_room: false,
        }
    }

    fn end(&mut self, cause: Option<io::Error>, events: &EventLoop<Timer>) {
        match mem::replace(&mut self.stage, Stage::Ended(cause)) {
            Stage::Dialling(dial) => dial.abandon(events),
            Stage::Open(transport, _) => events.forget(&transport),
            Stage::Ended(_) => {}
        }
    }

    fn advance_dial(&mut self, token: usize, events: &EventLoop<Timer>) {
        self.stage = match mem::replace(&mut self.stage, Stage::Ended(None)) {
            Stage::Dialling(dial) => match dial.advance(events) {
                Ok(Dialled::NotYet(dial)) => Stage::Dialling(dial),
                Ok(Dialled::Connected(transport, endpoints)) => {
                    match events.watch(&transport, token) {
                        Ok(()) => Stage::Open(transport, endpoints),
                        Err(cause) => Stage::Ended(Some(cause)),
                    }
                }
                Err(cause) => Stage::Ended(Some(cause)),
            },
            other => other,
        };
    }

    /// Writes until all is sent or the socket is full.
    fn flush(&mut self, token: usize, events: &EventLoop<Timer>) -> io::Result<()> {
        let Stage::Open(transport, _) = &mut self.stage else {
            return Ok(());
        };
        let mut sent = 0;
        let mut is_full = false;
        while !is_full {
            let rest = Some(&self.unsent[sent..])
                .filter(|rest| !rest.is_empty())
                .map(IoSlice::new);
            let moved = transport.send(rest.as_slice())?;
            sent += moved.bytes;
            is_full = moved.must_wait;
            if sent == self.unsent.len() {
                break;
            }
        }
        self.unsent = self.unsent.split_off(sent);
        if self.awaits_room != is_full {
            self.awaits_room = is_full;
            events.watch_writable(transport, token, is_full)?;
        }
        Ok(())
    }
}

/// All the server's wires: those that it dialled, and those accepted on the cluster bus port.
pub struct WireTable {
    started: Instant,
    dialer: Dialer,
    sockets: Slab<Socket>,
    /// The wires that may have output to write.
    to_flush: Vec<Wire>,
    /// The wires that may have input, or may have ended.
    stirring: BTreeSet<Wire>,
    /// Connections to the bus port that the cluster has yet to collect.
    accepted: Vec<Wire>,
    /// A wire has input or an error that no event will announce, so the loop must not sleep.
    wants_turn: bool,
}

impl Default for WireTable {
    fn default() -> Self {
        Self {
            started: Instant::now(),
            dialer: Dialer::default(),
            sockets: Slab::new(),
            to_flush: Vec::new(),
            stirring: BTreeSet::new(),
            accepted: Vec::new(),
            wants_turn: false,
        }
    }
}

impl WireTable {
    fn add(&mut self, stage: Stage) -> Wire {
        let wire = self.sockets.insert(Socket::new(stage));
        self.stirring.insert(wire);
        wire
    }

    /// Makes a wire of a connection that was accepted on the cluster bus port.
    pub fn adopt(
        &mut self,
        transport: Transport,
        endpoints: Endpoints,
        events: &EventLoop<Timer>,
    ) -> io::Result<()> {
        events.watch(&transport, FIRST_TOKEN + self.sockets.vacant_key())?;
        let wire = self.add(Stage::Open(transport, endpoints));
        self.accepted.push(wire);
        Ok(())
    }

    /// Records an event on a wire's socket. An event with any other token is ignored.
    pub fn note(&mut self, event: FileEvent, events: &EventLoop<Timer>) {
        let wire = event.token.wrapping_sub(FIRST_TOKEN);
        let Some(socket) = self.sockets.get_mut(wire) else {
            return;
        };
        socket.peer_closed |= event.closed && matches!(socket.stage, Stage::Open(..));
        socket.may_have_input |= event.readable;
        socket.advance_dial(event.token, events);
        self.to_flush.push(wire);
        self.stirring.insert(wire);
    }

    #[inline]
    pub fn flush(&mut self, events: &EventLoop<Timer>) {
        for wire in self.to_flush.drain(..) {
            if let Some(socket) = self.sockets.get_mut(wire)
                && socket.flush(FIRST_TOKEN + wire, events).is_err()
            {
                // The peer may have sent data before it went. The owner reads that first, and then
                // finds the end of the connection.
                socket.unsent = Vec::new();
                socket.may_have_input = true;
                socket.peer_closed = true;
                self.wants_turn = true;
                self.stirring.insert(wire);
            }
        }
    }

    pub fn take_wants_turn(&mut self) -> bool {
        mem::take(&mut self.wants_turn)
    }
}

impl Wires for Network {
    fn now(&self) -> Duration {
        self.wire_table.started.elapsed()
    }

    fn dial(
        &mut self,
        Route {
            host,
            port,
            is_encrypted,
        }: Route,
        config: &Config,
    ) -> Wire {
        let wire_table = &mut self.wire_table;
        let tls = self.tls.as_ref().filter(|_| is_encrypted);
        let token = FIRST_TOKEN + wire_table.sockets.vacant_key();
        let dial = match tls {
            None if is_encrypted => Err(io::Error::other("TLS is not set up")),
            _ => {
                wire_table
                    .dialer
                    .dial(dial::Route { host, port, tls }, config, token, &self.events)
            }
        };
        let stage = dial.map_or_else(|cause| Stage::Ended(Some(cause)), Stage::Dialling);
        wire_table.add(stage)
    }

    fn accept(&mut self, _: u16) -> Option<Wire> {
        self.wire_table.accepted.pop()
    }

    fn stirring(&mut self) -> Vec<Wire> {
        mem::take(&mut self.wire_table.stirring)
            .into_iter()
            .collect()
    }

    fn ends(&self, wire: Wire) -> Option<(Endpoints, RawFd)> {
        let Stage::Open(transport, endpoints) = &self.wire_table.sockets[wire].stage else {
            return None;
        };
        Some((endpoints.clone(), transport.as_raw_fd()))
    }

    fn receive(&mut self, wire: Wire, input: &mut Vec<u8>) -> io::Result<()> {
        let socket = &mut self.wire_table.sockets[wire];
        let transport = match &mut socket.stage {
            Stage::Open(transport, _) if socket.may_have_input => transport,
            Stage::Ended(cause) => {
                return Err(cause.take().unwrap_or(ErrorKind::NotConnected.into()));
            }
            _ => return Ok(()),
        };
        // The buffer grows only when a read fills it, so a quiet wire uses little memory.
        input.reserve(1024);
        let limit = (input.capacity() - input.len()).min(TURN_BYTES);
        let moved = transport
            .receive(input, limit)
            .and_then(|moved| moved.ok_or(ErrorKind::UnexpectedEof.into()));
        if transport.is_encrypted() {
            self.wire_table.to_flush.push(wire);
        }
        let moved = match moved {
            Ok(moved) => moved,
            Err(error) => {
                socket.end(None, &self.events);
                return Err(error);
            }
        };
        if moved.bytes == limit {
            input.reserve((4 * limit).min(TURN_BYTES));
        }
        socket.may_have_input = !moved.must_wait || socket.peer_closed;
        if socket.may_have_input {
            self.wire_table.wants_turn = true;
            self.wire_table.stirring.insert(wire);
        }
        Ok(())
    }

    fn send(&mut self, wire: Wire, bytes: &[u8]) {
        let socket = &mut self.wire_table.sockets[wire];
        if socket.unsent.is_empty() && !bytes.is_empty() {
            self.wire_table.to_flush.push(wire);
        }
        socket.unsent.extend_from_slice(bytes);
    }

    fn unsent_bytes(&self, wire: Wire) -> usize {
        self.wire_table.sockets[wire].unsent.len()
    }

    fn close(&mut self, wire: Wire) {
        self.wire_table.stirring.remove(&wire);
        self.wire_table.sockets.remove(wire).end(None, &self.events);
    }
}
