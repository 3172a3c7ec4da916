//! The server's sockets: accepting connections, reading from each client in turn, and sending the
//! engine's replies.
//!
//! Events are edge-triggered, and each connection gets one read per turn, so that a flood from one
//! client cannot starve the rest. A connection that may have more input stays in a queue, and the
//! loop does not sleep while that queue has any.
//!
//! This code is re-entrant. A load or a slow script calls [`Host::pump`], which serves the other
//! clients from inside the running command.

mod debugging;
mod reporting;
mod settings;

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::mem;
use std::os::fd::{AsRawFd, RawFd};

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::connection::{Connection, Received, Sent};
use super::embedded::Inbox;
use super::links::LinkCache;
use super::listeners::{Kind, LISTENERS, ListenError, Listeners};
use super::metrics::Metrics;
use super::port_file::PortFile;
use super::process::Process;
use super::transport::{HANDSHAKE_TIME, Transport};
use super::wires::WireTable;
use super::{Stopper, Timer};
use crate::clients::{ClientHandle, State};
use crate::config::{Config, SetError};
use crate::engine::{Engine, Host, Links};
use crate::event_loop::{EventLoop, FileEvent};
use crate::log::Log;
use crate::os::fork::Forked;
use crate::os::net::{Endpoints, Stream};
use crate::tier::Waker;
use crate::tls;
use crate::wire::Wires;

/// Descriptors that clients may not use, kept for listeners, the log file and data files.
pub const RESERVED_DESCRIPTORS: usize = 32;

/// The event token that only wakes the loop. A connection's token is its client's handle.
const WAKER: usize = usize::MAX - 1;

/// How many TLS clients beyond `maxclients` may complete a handshake, only to be told that the
/// server is full. Any more are dropped without a reply.
const MAX_REFUSED_HANDSHAKES: usize = 8;

/// What is known about the listeners' accept queues.
#[derive(Clone, Copy, PartialEq, Eq)]
enum AcceptQueue {
    Empty,
    /// Connections may be waiting, and no further event will announce them.
    Waiting,
    /// Accepting failed, perhaps for lack of descriptors. Retrying at once would spin, so the cron
    /// retries.
    Stuck,
}

pub struct Network {
    pub events: EventLoop<Timer>,
    pub stopper: Stopper,
    /// `None` unless the server is the stand-alone binary.
    pub process: Option<Process>,
    pub inbox: Option<Inbox>,
    pub port_file: Option<PortFile>,
    metrics: Metrics,
    links: LinkCache,
    /// The children in which scripts are being debugged.
    debuggers: Vec<Forked>,
    listeners: Listeners,
    pub tls: Option<tls::Context>,
    tls_renewal: Option<tls::Renewal>,
    pub wire_table: WireTable,
    /// When each recent TLS connection was accepted, oldest first.
    handshakes: VecDeque<(Instant, ClientHandle)>,
    accept_queue: AcceptQueue,
    accept_failure_logged: bool,
    /// Indexed by client handle. A connection is taken out while its requests run.
    connections: Vec<Option<Connection>>,
    /// Connections with input to read, each of which gets one read in a turn.
    readable: VecDeque<ClientHandle>,
    /// The connection whose command is running, and may be pumping the loop.
    running: Option<ClientHandle>,
    /// An event that arrived for the `running` connection meanwhile, to be applied when its command
    /// returns.
    missed: Option<FileEvent>,
    /// The read buffer that all connections share. Each keeps only its own unfinished request, so
    /// an idle connection holds no buffer.
    shared_input: Vec<u8>,
    // Lists that are refilled every turn, kept for their capacity.
    ready: Vec<FileEvent>,
    spare_handles: Vec<ClientHandle>,
}

impl Network {
    pub fn new(process: Option<Process>) -> io::Result<Self> {
        let events = EventLoop::new()?;
        Ok(Self {
            stopper: Stopper::new(events.waker(WAKER)?),
            events,
            process,
            inbox: None,
            port_file: None,
            metrics: Metrics::default(),
            links: LinkCache::default(),
            debuggers: Vec::new(),
            running: None,
            missed: None,
            listeners: Listeners::default(),
            tls: None,
            tls_renewal: None,
            wire_table: WireTable::default(),
            handshakes: VecDeque::new(),
            accept_queue: AcceptQueue::Empty,
            accept_failure_logged: false,
            connections: Vec::new(),
            readable: VecDeque::new(),
            shared_input: Vec::new(),
            ready: Vec::new(),
            spare_handles: Vec::new(),
        })
    }

    /// Opens the listeners, and returns how many of them accept clients.
    pub fn listen(&mut self, config: &mut Config) -> Result<usize, ListenError> {
        self.metrics.listen(config, &self.events)?;
        self.listeners.open_at_start(config, &self.events)?;
        Ok(Kind::ALL
            .iter()
            .map(|&kind| self.listeners.of(kind).len())
            .sum())
    }

    pub fn announce_ready(&self, log: &Log) {
        for kind in Kind::ALL
            .into_iter()
            .filter(|&kind| !self.listeners.of(kind).is_empty())
        {
            log.notice(format_args!("Ready to accept connections {}", kind.name()));
        }
        if let Some(process) = &self.process {
            process.announce_ready(log);
        }
    }

    /// Sleeps until there is something to do, for `limit` at most.
    pub fn wait(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        limit: Option<Duration>,
    ) -> io::Result<()> {
        let has_work = !self.readable.is_empty()
            || self.accept_queue == AcceptQueue::Waiting
            || !engine.clients().pending().is_empty()
            || self.wire_table.take_wants_turn()
            || engine.is_stopping();
        let timeout = if has_work {
            Some(Duration::ZERO)
        } else {
            limit
        };
        self.events.wait(now, timeout, &mut self.ready)
    }

    /// Handles the events from the last [`wait`](Self::wait): accepts connections, and gives each
    /// readable client one read.
    pub fn serve_ready(&mut self, engine: &mut Engine) {
        for event in self.ready.drain(..) {
            if event.token == LISTENERS && self.accept_queue == AcceptQueue::Empty {
                self.accept_queue = AcceptQueue::Waiting;
            }
            if self.running == Some(event.token) {
                let closed = event.closed || self.missed.is_some_and(|earlier| earlier.closed);
                self.missed = Some(FileEvent { closed, ..event });
            }
            let Some(Some(connection)) = self.connections.get_mut(event.token) else {
                self.metrics.note_event(event.token);
                self.wire_table.note(event, &self.events);
                continue;
            };
            connection.peer_closed |= event.closed;
            if event.closed {
                abandon_wait(event.token, engine);
            }
            if event.readable && !connection.readable {
                connection.readable = true;
                self.readable.push_back(event.token);
            }
            if event.writable {
                engine.clients().mark_pending(event.token);
            }
        }
        if self.accept_queue == AcceptQueue::Waiting {
            self.accept(engine);
        }
        if self.metrics.is_due() {
            self.serve_metrics(engine);
        }
        // The queue is popped in place rather than taken, so that a command which pumps the loop
        // can serve the clients queued behind it.
        for _ in 0..self.readable.len() {
            if let Some(handle) = self.readable.pop_front()
                && !engine.is_stopping()
            {
                self.read(handle, engine);
            }
        }
    }

    pub fn cron(&mut self, now: Instant, engine: &mut Engine) {
        if let Some(process) = &mut self.process {
            process.cron(engine.config());
        }
        self.reload_changed_certificates(now, engine.config());
        self.links.close_idle();
        self.collect_debuggers(engine.log());
        self.metrics.cron();
        if self.accept_queue == AcceptQueue::Stuck {
            self.accept_queue = AcceptQueue::Waiting;
        }
        while let Some((began, handle)) = self
            .handshakes
            .pop_front_if(|(began, _)| *began + HANDSHAKE_TIME <= now)
        {
            // The handle may have been reused by a later connection, so the start times are
            // compared.
            if self.connections[handle]
                .as_ref()
                .is_some_and(|it| it.transport.handshaking_since() == Some(began))
            {
                engine
                    .log()
                    .verbose("Closing a client that did not finish its TLS handshake");
                engine.clients().end(handle, State::Dropped);
            }
        }
    }

    fn accept(&mut self, engine: &mut Engine) {
        self.accept_queue = AcceptQueue::Empty;
        for kind in Kind::ALL.into_iter().chain([Kind::Bus]) {
            for index in 0..self.listeners.of(kind).len() {
                if let Err(error) = self.accept_from(kind, index, engine) {
                    if !self.accept_failure_logged {
                        self.accept_failure_logged = true;
                        engine
                            .log()
                            .warning(format_args!("Accepting client connection: {error}"));
                    }
                    self.accept_queue = AcceptQueue::Stuck;
                    return;
                }
            }
        }
    }

    /// Accepts connections from one listener, up to its limit for one turn.
    fn accept_from(&mut self, kind: Kind, index: usize, engine: &mut Engine) -> io::Result<()> {
        let config = engine.config();
        let keepalive = Duration::from_secs(config.network.tcp_keepalive.into());
        let share = match kind {
            Kind::Tls => config.tls.max_new_tls_connections_per_cycle,
            Kind::Tcp | Kind::Unix | Kind::Bus => config.network.max_new_connections_per_cycle,
        };
        for _ in 0..share {
            match self.listeners.of(kind)[index].accept(keepalive) {
                Ok((stream, endpoints)) => {
                    engine
                        .log()
                        .verbose(format_args!("Accepted {}", endpoints.remote()));
                    self.accept_failure_logged = false;
                    match kind {
                        Kind::Bus => {
                            let is_encrypted = engine.config().tls.tls_cluster;
                            let transport = if is_encrypted {
                                self.encrypt(stream, kind)?
                            } else {
                                Transport::plain(stream)
                            };
                            self.wire_table.adopt(transport, endpoints, &self.events)?
                        }
                        Kind::Tls => self.begin_handshake(stream, endpoints, engine)?,
                        Kind::Tcp | Kind::Unix => {
                            _ = self.adopt(Transport::plain(stream), endpoints, Vec::new(), engine)
                        }
                    }
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::ConnectionAborted | ErrorKind::Interrupted
                    ) => {}
                Err(error) => return Err(error),
            }
        }
        self.accept_queue = AcceptQueue::Waiting;
        Ok(())
    }

    fn encrypt(&self, stream: Stream, kind: Kind) -> io::Result<Transport> {
        let context = self.tls.as_ref().ok_or(ErrorKind::Unsupported)?;
        let session = match kind {
            Kind::Bus => context.accept_node(),
            _ => context.accept(),
        };
        let session = session.map_err(io::Error::other)?;
        Ok(Transport::encrypted(stream, session))
    }

    /// Accepts a TLS connection. It counts as a client from the start, so that `maxclients` also
    /// bounds the number of handshakes.
    fn begin_handshake(
        &mut self,
        stream: Stream,
        endpoints: Endpoints,
        engine: &mut Engine,
    ) -> io::Result<()> {
        let transport = self.encrypt(stream, Kind::Tls)?;
        let began = transport.handshaking_since();
        let handle = self.adopt(transport, endpoints, Vec::new(), engine);
        if let Some(began) = began {
            self.handshakes.push_back((began, handle));
        }
        if engine.clients().len() > engine.config().network.maxclients + MAX_REFUSED_HANDSHAKES {
            engine.clients().end(handle, State::Dropped);
        }
        Ok(())
    }

    /// Registers `transport` with the event loop and creates its client. `unread` is input that was
    /// already read from it.
    pub fn adopt(
        &mut self,
        transport: Transport,
        endpoints: Endpoints,
        unread: Vec<u8>,
        engine: &mut Engine,
    ) -> ClientHandle {
        let handle = engine.open_client(transport.as_raw_fd(), endpoints);
        if self.events.watch(&transport, handle).is_err() {
            engine.clients().end(handle, State::Dropped);
        }
        // No event will announce input that has already been read from the socket.
        let may_hold_input = !unread.is_empty()
            || transport.is_encrypted() && transport.handshaking_since().is_none();
        if may_hold_input && let Some(client) = engine.clients().get(handle) {
            client.has_unrun_input = true;
            engine.clients().mark_pending(handle);
        }
        if self.connections.len() <= handle {
            self.connections.resize_with(handle + 1, || None);
        }
        self.connections[handle] = Some(Connection::new(transport, unread));
        handle
    }

    /// Reads once from a client, and runs the requests that are then complete.
    fn read(&mut self, handle: ClientHandle, engine: &mut Engine) {
        // The connection and the buffer are moved out, so that commands can borrow the network.
        let Some(mut connection) = self.connections[handle].take() else {
            return;
        };
        let mut shared_input = mem::take(&mut self.shared_input);
        let outer = self.running;
        self.running = outer.or(Some(handle));
        let mut received = connection.receive(handle, &mut shared_input, engine, self);
        self.running = outer;
        if let Some(missed) = self.missed.take_if(|missed| missed.token == handle) {
            connection.peer_closed |= missed.closed;
            received = Received::More;
        }
        self.shared_input = shared_input;
        if let Some(mode) = engine
            .clients()
            .get(handle)
            .and_then(|client| client.awaited_debugger())
        {
            let Some(refused) = self.debug(handle, mode, connection, engine) else {
                return;
            };
            connection = refused;
        }
        // The client may have closed before its command blocked, and that event will not repeat.
        if connection.peer_closed {
            abandon_wait(handle, engine);
        }
        if connection.transport.is_encrypted() {
            engine.clients().mark_pending(handle);
        }
        connection.readable = received == Received::More;
        match received {
            Received::All => {}
            Received::More => self.readable.push_back(handle),
            Received::End => engine.clients().end(handle, State::Draining),
            Received::Failure => engine.clients().end(handle, State::Dropped),
        }
        self.connections[handle] = Some(connection);
    }

    /// Makes one write to each connection with replies waiting, and closes those that are done.
    pub fn send_replies(&mut self, engine: &mut Engine) {
        // The listeners close first, so that a client which sees its connection end cannot
        // reconnect.
        if engine.is_stopping() {
            self.listeners = Listeners::default();
        }
        let mut handles = mem::take(&mut self.spare_handles);
        engine.clients().take_pending(&mut handles);
        for handle in handles.drain(..) {
            let Some(Some(connection)) = self.connections.get_mut(handle) else {
                continue;
            };
            let has_unrun_input = engine
                .clients()
                .get(handle)
                .is_some_and(|client| client.has_unrun_input);
            if has_unrun_input && !connection.readable {
                connection.readable = true;
                self.readable.push_back(handle);
            }
            let sent = connection.send(handle, engine);
            if sent == Sent::Last
                || connection
                    .watch_writable(sent == Sent::SocketFull, handle, &self.events)
                    .is_err()
            {
                self.close(handle, engine);
            } else if sent == Sent::More {
                engine.clients().mark_pending(handle);
            }
        }
        self.spare_handles = handles;
        let handle_limit = engine.clients().handle_limit();
        if self.connections.len() > handle_limit {
            self.connections.truncate(handle_limit);
            self.connections.shrink_to_fit();
        }
        self.wire_table.flush(&self.events);
    }

    fn close(&mut self, handle: ClientHandle, engine: &mut Engine) {
        if let Some(connection) = self.connections[handle].take() {
            self.events.forget(&connection.transport);
            if connection.readable {
                self.readable.retain(|&other| other != handle);
            }
            engine.close_client(handle);
        }
    }
}

/// Ends a blocked client whose peer has closed. This happens before any other client's command
/// runs, so that an element is never popped for a client that has gone. One that waits for the disk
/// goes on, since all that it sent would have run had its values been in memory.
fn abandon_wait(handle: ClientHandle, engine: &mut Engine) {
    if engine
        .clients()
        .get(handle)
        .is_some_and(|client| client.state == State::Blocked && !client.awaits_disk)
    {
        engine.clients().end(handle, State::Draining);
    }
}

impl Host for Network {
    fn pump(&mut self, engine: &mut Engine) {
        if !engine.yield_to_clients() {
            return;
        }
        if let Some(process) = &self.process {
            process.beat();
        }
        // A new client is accepted in the first round, and its request is read in the second.
        for _ in 0..2 {
            if self
                .events
                .wait(Instant::now(), Some(Duration::ZERO), &mut self.ready)
                .is_ok()
            {
                self.serve_ready(engine);
                engine.tend_cluster(self);
                self.send_replies(engine);
            }
        }
        self.handle_thread_requests(engine);
    }

    fn links(&mut self) -> &mut dyn Links {
        &mut self.links
    }

    fn link_count(&self) -> usize {
        self.links.len()
    }

    fn wires(&mut self) -> &mut dyn Wires {
        self
    }

    /// A failure is ignored, because the descriptor is also read at each cron tick.
    fn wake_on(&mut self, descriptor: RawFd) {
        _ = self.events.watch(&descriptor, WAKER);
    }

    fn waker(&self) -> Option<Waker> {
        let stopper = self.stopper.clone();
        Some(Arc::new(move || stopper.wake()))
    }

    fn apply(&mut self, old: &Config, new: &Config) -> Result<(), SetError> {
        self.reconfigure(old, new)
    }
}
