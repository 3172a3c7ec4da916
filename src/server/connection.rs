//! One client's socket: reading its requests and writing its replies.

use std::io::{self, IoSlice};
use std::mem;

use bytes::Bytes;
use smallvec::SmallVec;

use super::Timer;
use super::transport::{Moved, Transport};
use crate::clients::{ClientHandle, State};
use crate::engine::{Engine, Host, Input};
use crate::event_loop::EventLoop;

/// The most that a connection reads in its turn, unless it is in the middle of one long argument.
const TURN_BYTES: usize = 64 * 1024;
const LONG_TURN_BYTES: usize = 4 << 20;
const SLICES_PER_WRITE: usize = 128;

#[derive(PartialEq, Eq)]
pub enum Received {
    All,
    /// There may be more, and no event will say so.
    More,
    End,
    Failure,
}

#[derive(PartialEq, Eq)]
pub enum Sent {
    All,
    /// The socket is full.
    Part,
    /// There is more, and the socket may have room for it in the next turn.
    Some,
    /// Nothing more will be sent.
    Last,
}

pub struct Connection {
    pub transport: Transport,
    /// The start of a request. It is empty, and holds no memory, between requests.
    unfinished: Vec<u8>,
    /// Whether it is queued for a read.
    pub readable: bool,
    pub peer_closed: bool,
    awaits_room: bool,
}

impl Connection {
    /// `unfinished` is input that was taken from the transport and not used.
    pub fn new(transport: Transport, unfinished: Vec<u8>) -> Self {
        Self {
            transport,
            unfinished,
            readable: false,
            peer_closed: false,
            awaits_room: false,
        }
    }

    /// The transport, and the input that was taken from it and not used.
    pub fn into_parts(self) -> (Transport, Vec<u8>) {
        (self.transport, self.unfinished)
    }

    /// Reads once, and has the engine run the requests that are then whole.
    pub fn receive(
        &mut self,
        handle: ClientHandle,
        shared: &mut Vec<u8>,
        engine: &mut Engine,
        host: &mut dyn Host,
    ) -> Received {
        // A request that a pause held back is running, and pumps the loop. The event must not be lost.
        let Some(client) = engine.clients().get(handle) else {
            return Received::More;
        };
        let is_open = client.is_open();
        let needed = client.progress.needed_bytes;
        let has_unrun_input = mem::take(&mut client.has_unrun_input);
        let is_long = needed.max(self.unfinished.len()) > TURN_BYTES;
        let (buffer, limit) = if is_long {
            let limit = self.make_room(needed);
            (&mut self.unfinished, limit)
        } else {
            shared.clear();
            shared.reserve(2 * TURN_BYTES);
            shared.extend_from_slice(&self.unfinished);
            (&mut *shared, TURN_BYTES)
        };
        let must_wait = match if has_unrun_input {
            None
        } else {
            Some(self.transport.receive(buffer, limit))
        } {
            None => false,
            Some(Ok(Some(Moved {
                bytes: 0,
                must_wait,
            }))) => return self.outlook(must_wait),
            Some(Ok(Some(Moved { must_wait, .. }))) => must_wait,
            Some(Ok(None)) => return Received::End,
            Some(Err(error)) => return self.fail(&error, engine),
        };
        if !is_open {
            // Input is still read, and dropped, or a client that writes before it reads would wait forever.
            self.unfinished = Vec::new();
        } else if is_long {
            self.feed_long(handle, engine, host);
        } else {
            let consumed = engine.feed(
                handle,
                Input {
                    bytes: shared,
                    owner: None,
                },
                host,
            );
            self.keep(&shared[consumed..], handle, engine);
        }
        self.outlook(must_wait)
    }

    /// The start of a long argument goes straight to where the rest will, and so is not copied again.
    #[inline]
    fn keep(&mut self, rest: &[u8], handle: ClientHandle, engine: &mut Engine) {
        self.unfinished = Vec::new();
        if !rest.is_empty() {
            let needed = engine
                .clients()
                .get(handle)
                .map_or(0, |client| client.progress.needed_bytes);
            let room = if needed > TURN_BYTES {
                growth(rest.len(), needed)
            } else {
                0
            };
            self.unfinished.reserve_exact(rest.len() + room);
            self.unfinished.extend_from_slice(rest);
        }
    }

    /// Only a close can hide behind a read that drained the socket.
    #[inline]
    fn outlook(&self, is_drained: bool) -> Received {
        if is_drained && !self.peer_closed {
            Received::All
        } else {
            Received::More
        }
    }

    #[cold]
    fn fail(&self, error: &io::Error, engine: &Engine) -> Received {
        // A health check that connects and leaves is no cause for a warning.
        match self.transport.handshaking_since().and(error.get_ref()) {
            Some(_) => engine
                .log()
                .warning(format_args!("Error accepting a client connection: {error}")),
            None => engine
                .log()
                .verbose(format_args!("Reading from client: {error}")),
        }
        Received::Failure
    }

    /// Grows the connection's own buffer for a request of at least `needed` bytes, and returns how many to read.
    fn make_room(&mut self, needed: usize) -> usize {
        let buffer = &mut self.unfinished;
        let wanted = wanted(buffer.len(), needed);
        if buffer.capacity() - buffer.len() < wanted.min(TURN_BYTES) {
            buffer.reserve_exact(growth(buffer.len(), needed));
        }
        wanted
            .min(buffer.capacity() - buffer.len())
            .min(LONG_TURN_BYTES)
    }

    fn feed_long(&mut self, handle: ClientHandle, engine: &mut Engine, host: &mut dyn Host) {
        let is_snug =
            self.unfinished.len() >= self.unfinished.capacity() - self.unfinished.capacity() / 16;
        let bytes = Bytes::from(mem::take(&mut self.unfinished));
        self.unfinished = match engine.feed(
            handle,
            Input {
                bytes: &bytes,
                owner: is_snug.then_some(&bytes),
            },
            host,
        ) {
            0 => bytes.into(),
            consumed => bytes[consumed..].to_vec(),
        };
    }

    /// Writes once.
    pub fn send(&mut self, handle: ClientHandle, engine: &mut Engine) -> Sent {
        let Some(client) = engine.clients().get(handle) else {
            return Sent::All;
        };
        if client.state == State::Dropped {
            return Sent::Last;
        }
        if client.unfinished_flushes > 0 {
            return Sent::All;
        }
        let waiting = client.reply.len();
        let is_open = client.is_open();
        let slices: SmallVec<[IoSlice; SLICES_PER_WRITE]> =
            client.reply.slices().take(SLICES_PER_WRITE).collect();
        let Ok(sent) = self.transport.send(&slices) else {
            return Sent::Last;
        };
        drop(slices);
        engine.sent(handle, sent.bytes);
        match (sent.must_wait, sent.bytes == waiting, is_open) {
            (true, ..) => Sent::Part,
            (false, false, _) => Sent::Some,
            (false, true, true) => Sent::All,
            (false, true, false) => Sent::Last,
        }
    }

    /// Room is asked for only after a write has fallen short, which spares most requests a system call.
    pub fn watch_writable(
        &mut self,
        wanted: bool,
        handle: ClientHandle,
        events: &EventLoop<Timer>,
    ) -> io::Result<()> {
        if mem::replace(&mut self.awaits_room, wanted) == wanted {
            return Ok(());
        }
        events.watch_writable(&self.transport, handle, wanted)
    }
}

/// How much more to ask for, with `len` bytes in hand of a request that has at least `needed`.
fn wanted(len: usize, needed: usize) -> usize {
    const TRAILING_OPTIONS_BYTES: usize = 256;
    if needed > len {
        needed - len + TRAILING_OPTIONS_BYTES
    } else {
        TURN_BYTES
    }
}

/// How much room to add for that. It goes by what has arrived, never by what is announced, and the buffer ends up
/// close to the request's size, so that a string can keep it.
fn growth(len: usize, needed: usize) -> usize {
    const FACTOR: usize = 32;
    let wanted = wanted(len, needed);
    // The steps are counted back from the end, so that the last is the longest and little is moved.
    let mut goal = len + wanted;
    while goal > FACTOR * len.max(TURN_BYTES / FACTOR) {
        goal /= FACTOR;
    }
    goal.saturating_sub(len)
        .max(wanted.min(TURN_BYTES))
        .max(len / 2)
}
