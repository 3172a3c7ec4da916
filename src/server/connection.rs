//! One client's socket: reading its requests and writing its replies.
//!
//! Ordinary requests are read into a buffer that all connections share. A request longer than
//! [`TURN_BYTES`] is read into a buffer of its own, sized so that a string value can keep that
//! buffer instead of copying it. What arrives while the client is blocked waits in a [`Backlog`].

mod backlog;

use std::io::{self, IoSlice};
use std::mem;

use bytes::Bytes;
use smallvec::SmallVec;

use self::backlog::Backlog;
use super::Timer;
use super::transport::{Moved, Transport};
use crate::clients::{ClientHandle, State};
use crate::config::CertificateUser;
use crate::engine::{Engine, Host, Input};
use crate::event_loop::EventLoop;
use crate::tls::user_names;

/// The most that a connection reads in one turn.
const TURN_BYTES: usize = 64 * 1024;
/// The same limit in the middle of a long request.
const LONG_TURN_BYTES: usize = 4 << 20;
const SLICES_PER_WRITE: usize = 128;

/// The state of a connection's input after a read.
#[derive(PartialEq, Eq)]
pub enum Received {
    /// The socket is drained.
    All,
    /// There may be more input, and no event will announce it.
    More,
    End,
    Failure,
}

/// The state of a connection's output after a write.
#[derive(PartialEq, Eq)]
pub enum Sent {
    All,
    /// The socket is full, so the rest must wait for a writable event.
    SocketFull,
    /// Output remains, and the socket may have room for it in the next turn.
    More,
    /// The connection has failed or sent its last reply, and is to be closed.
    Last,
}

pub struct Connection {
    pub transport: Transport,
    /// Input that has been read but not run, usually the start of a request. Between requests it is
    /// empty and holds no memory.
    unfinished: Vec<u8>,
    /// Input that comes after `unfinished`, and before what is still in the socket.
    backlog: Backlog,
    /// Whether the connection is in the network's queue of those to read.
    pub readable: bool,
    pub peer_closed: bool,
    /// Whether the socket is being watched for writability.
    awaits_room: bool,
}

impl Connection {
    /// `unfinished` is input that was taken from the transport and not used.
    pub fn new(transport: Transport, unfinished: Vec<u8>) -> Self {
        Self {
            transport,
            unfinished,
            backlog: Backlog::default(),
            readable: false,
            peer_closed: false,
            awaits_room: false,
        }
    }

    /// The transport, and the input that was taken from it and not used.
    pub fn into_parts(mut self) -> (Transport, Vec<u8>) {
        while !self.backlog.is_empty() {
            self.backlog.pop_into(&mut self.unfinished, TURN_BYTES);
        }
        (self.transport, self.unfinished)
    }

    /// Reads once, and has the engine run the requests that are then complete.
    pub fn receive(
        &mut self,
        handle: ClientHandle,
        shared: &mut Vec<u8>,
        engine: &mut Engine,
        host: &mut dyn Host,
    ) -> Received {
        // The client is absent while a command of its own, resumed after a pause, is pumping the
        // loop. `More` keeps the connection queued, so that the event is not lost.
        let Some(client) = engine.clients().get(handle) else {
            return Received::More;
        };
        // Its input is left in the socket, which slows a writer down instead of filling a buffer.
        if client.awaits_disk {
            return Received::All;
        }
        let is_open = client.is_open();
        let needed = client.progress.needed_bytes;
        let has_unrun_input = mem::take(&mut client.has_unrun_input);
        if client.state == State::Blocked && !has_unrun_input {
            return self.receive_blocked(handle, shared, engine, host);
        }
        let uses_own_buffer = has_unrun_input || needed.max(self.unfinished.len()) > TURN_BYTES;
        let (buffer, limit) = if has_unrun_input {
            (&mut self.unfinished, 0)
        } else if uses_own_buffer {
            let limit = self.make_room(needed);
            (&mut self.unfinished, limit)
        } else {
            shared.clear();
            shared.reserve(2 * TURN_BYTES);
            shared.extend_from_slice(&self.unfinished);
            (&mut *shared, TURN_BYTES)
        };
        let must_wait = if has_unrun_input {
            false
        } else if !self.backlog.is_empty() {
            client.activity.backlog_bytes -= self.backlog.pop_into(buffer, limit);
            false
        } else {
            match self.transport.receive(buffer, limit) {
                Ok(Some(Moved {
                    bytes: 0,
                    must_wait,
                })) => return self.input_state(must_wait),
                Ok(Some(Moved { must_wait, .. })) => must_wait,
                Ok(None) => return Received::End,
                Err(error) => return self.fail(&error, engine),
            }
        };
        if let Some(certificate) = self.transport.take_peer_certificate()
            && let field = engine.config().tls.tls_auth_clients_user
            && field != CertificateUser::Off
        {
            engine.log_in_by_certificate(handle, &user_names(certificate, field));
        }
        if !is_open {
            // A closing client's input is still read, and discarded. Otherwise a client that
            // finishes writing before it reads would never get its last replies.
            self.unfinished = Vec::new();
        } else if uses_own_buffer {
            self.feed_own_buffer(handle, engine, host);
        } else {
            let input = Input {
                bytes: shared,
                owner: None,
            };
            let consumed = engine.feed(handle, input, host);
            self.keep(&shared[consumed..], handle, engine);
        }
        self.input_state(must_wait)
    }

    /// Reads once from a blocked client, into its backlog.
    fn receive_blocked(
        &mut self,
        handle: ClientHandle,
        shared: &mut Vec<u8>,
        engine: &mut Engine,
        host: &mut dyn Host,
    ) -> Received {
        shared.clear();
        shared.reserve(TURN_BYTES);
        let read = match self.transport.receive(shared, TURN_BYTES) {
            Ok(Some(read)) => read,
            Ok(None) => return Received::End,
            Err(error) => return self.fail(&error, engine),
        };
        if read.bytes > 0
            && let Some(client) = engine.clients().get(handle)
        {
            self.backlog.push(shared);
            client.activity.backlog_bytes += read.bytes;
            // Nothing runs, but the engine counts the input and applies its limits.
            let input = Input {
                bytes: &self.unfinished,
                owner: None,
            };
            let consumed = engine.feed(handle, input, host);
            debug_assert_eq!(consumed, 0);
        }
        self.input_state(read.must_wait)
    }

    /// Saves the unused end of the shared buffer. If it begins a long request, room for more is
    /// reserved now, so that these bytes are not copied again.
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

    /// Whether to read again. After a close event that is needed even if the socket seemed drained,
    /// because the end of input is yet to be read.
    #[inline]
    fn input_state(&self, is_drained: bool) -> Received {
        if is_drained && !self.peer_closed {
            Received::All
        } else {
            Received::More
        }
    }

    #[cold]
    fn fail(&self, error: &io::Error, engine: &Engine) -> Received {
        // Only TLS protocol errors are warnings. A health check that connects and leaves is not
        // one.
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

    /// Grows the connection's own buffer for a request of at least `needed` bytes, and returns how
    /// many to read.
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

    /// Runs the requests in the connection's own buffer. If at most a sixteenth of the buffer is
    /// spare, a command may keep a slice of it as a value without copying.
    fn feed_own_buffer(&mut self, handle: ClientHandle, engine: &mut Engine, host: &mut dyn Host) {
        let capacity = self.unfinished.capacity();
        let is_snug = self.unfinished.len() >= capacity - capacity / 16;
        let bytes = Bytes::from(mem::take(&mut self.unfinished));
        let input = Input {
            bytes: &bytes,
            owner: is_snug.then_some(&bytes),
        };
        self.unfinished = match engine.feed(handle, input, host) {
            0 => bytes.into(),
            consumed => bytes[consumed..].to_vec(),
        };
    }

    /// Makes one vectored write of the client's pending replies.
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
        let outcome = self.transport.send(&slices);
        drop(slices);
        let sent = match outcome {
            Ok(sent) => sent,
            Err(error) => {
                // An error of the socket is the client's own doing. One of TLS is not.
                if error.get_ref().is_some() {
                    engine
                        .log()
                        .warning(format_args!("Closing a client: {error}"));
                }
                return Sent::Last;
            }
        };
        engine.sent(handle, sent.bytes);
        match (sent.must_wait, sent.bytes == waiting, is_open) {
            (true, ..) => Sent::SocketFull,
            (false, false, _) => Sent::More,
            (false, true, true) => Sent::All,
            (false, true, false) => Sent::Last,
        }
    }

    /// Starts or stops watching for writability. It is wanted only after a short write, so most
    /// requests need no system call for it.
    pub fn watch_writable(
        &mut self,
        wanted: bool,
        handle: ClientHandle,
        events: &EventLoop<Timer>,
    ) -> io::Result<()> {
        if self.awaits_room == wanted {
            return Ok(());
        }
        self.awaits_room = wanted;
        events.watch_writable(&self.transport, handle, wanted)
    }
}

/// How many more bytes to read, when `len` have arrived of a request that is at least `needed`
/// long.
fn wanted(len: usize, needed: usize) -> usize {
    const TRAILING_OPTIONS_BYTES: usize = 256;
    if needed > len {
        needed - len + TRAILING_OPTIONS_BYTES
    } else {
        TURN_BYTES
    }
}

/// How much capacity to add to a buffer that holds `len` bytes of a request of at least `needed`.
///
/// The buffer grows to at most about 32 times what has arrived, so a client cannot reserve memory
/// just by announcing a long argument. Its final size is close to the request's, so that a string
/// can keep it.
fn growth(len: usize, needed: usize) -> usize {
    const FACTOR: usize = 32;
    let wanted = wanted(len, needed);
    // The sizes are found by dividing down from the final one. That makes the last step the
    // biggest, and keeps the bytes moved by reallocation few.
    let mut goal = len + wanted;
    while goal > FACTOR * len.max(TURN_BYTES / FACTOR) {
        goal /= FACTOR;
    }
    goal.saturating_sub(len)
        .max(wanted.min(TURN_BYTES))
        .max(len / 2)
}
