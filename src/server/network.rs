//! The sockets: accepts connections, gives each its turn, and sends what the engine answered.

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
use super::wires::Outbound;
use super::{Stopper, Timer};
use crate::clients::{ClientHandle, State};
use crate::config::{Config, SetError};
use crate::engine::{Engine, Host, Links};
use crate::event_loop::{EventLoop, FileEvent};
use crate::log::Log;
use crate::os::fork::Forked;
use crate::os::net::{Endpoints, Stream};
use crate::tls;
use crate::wire::Wires;

/// Descriptors kept for listeners, the log and data files.
pub const RESERVED_DESCRIPTORS: usize = 32;

// A connection's token is its client's handle.
const WAKER: usize = usize::MAX - 1;

/// So many clients beyond `maxclients` may be in a handshake, to be told that there is no room.
const MAX_REFUSED_HANDSHAKES: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Backlog {
    Empty,
    /// Connections may be waiting, and no event will say so again.
    Waiting,
    /// Accepting failed, as when descriptors run out. Trying again at once would spin.
    Stuck,
}

pub struct Network {
    pub events: EventLoop<Timer>,
    pub stopper: Stopper,
    /// `None` for an embedded server.
    pub process: Option<Process>,
    pub inbox: Option<Inbox>,
    pub port_file: Option<PortFile>,
    metrics: Metrics,
    links: LinkCache,
    /// The children in which scripts are being debugged.
    debuggers: Vec<Forked>,
    listeners: Listeners,
    pub tls: Option<tls::Context>,
    pub outbound: Outbound,
    /// When each recent TLS connection was accepted, oldest first.
    handshakes: VecDeque<(Instant, ClientHandle)>,
    backlog: Backlog,
    accept_failure_logged: bool,
    connections: Vec<Option<Connection>>,
    /// Connections with input to read, each of which gets one read in a turn.
    readable: VecDeque<ClientHandle>,
    /// The connection whose command is running, and what came for it while that pumped the loop.
    running: Option<ClientHandle>,
    missed: Option<FileEvent>,
    /// Every connection reads into this, and keeps only what it could not use.
    shared_input: Vec<u8>,
    // Lists that are refilled every turn, kept for their capacity.
    ready: Vec<FileEvent>,
    spare_handles: Vec<ClientHandle>,
}

impl Network {
    pub fn new(process: Option<Process>) -> io::Result<Self> {
        let events = EventLoop::new()?;
        Ok(Self {
            stopper: Stopper(Arc::new((0.into(), events.waker(WAKER)?))),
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
            outbound: Outbound::default(),
            handshakes: VecDeque::new(),
            backlog: Backlog::Empty,
            accept_failure_logged: false,
            connections: Vec::new(),
            readable: VecDeque::new(),
            shared_input: Vec::new(),
            ready: Vec::new(),
            spare_handles: Vec::new(),
        })
    }

    /// Returns the number of listeners.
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
        self.process
            .iter()
            .for_each(|process| process.announce_ready(log));
    }

    /// Sleeps until there is something to do, for `limit` at most.
    pub fn wait(
        &mut self,
        engine: &mut Engine,
        now: Instant,
        limit: Option<Duration>,
    ) -> io::Result<()> {
        let has_work = !self.readable.is_empty()
            || self.backlog == Backlog::Waiting
            || !engine.clients().pending().is_empty()
            || self.outbound.take_wish_for_turn()
            || engine.is_stopping();
        self.events.wait(
            now,
            if has_work {
                Some(Duration::ZERO)
            } else {
                limit
            },
            &mut self.ready,
        )
    }

    pub fn serve_ready(&mut self, engine: &mut Engine) {
        for event in self.ready.drain(..) {
            if event.token == LISTENERS && self.backlog == Backlog::Empty {
                self.backlog = Backlog::Waiting;
            }
            if self.running == Some(event.token) {
                let closed = event.closed || self.missed.is_some_and(|earlier| earlier.closed);
                self.missed = Some(FileEvent { closed, ..event });
            }
            let Some(Some(connection)) = self.connections.get_mut(event.token) else {
                self.metrics.note_event(event.token);
                self.outbound.note(event, &self.events);
                continue;
            };
            connection.peer_closed |= event.closed;
            if event.closed {
                abandon_wait(event.token, engine);
            }
            if event.readable && !mem::replace(&mut connection.readable, true) {
                self.readable.push_back(event.token);
            }
            if event.writable {
                engine.clients().mark_pending(event.token);
            }
        }
        if self.backlog == Backlog::Waiting {
            self.accept(engine);
        }
        if self.metrics.is_due() {
            self.serve_metrics(engine);
        }
        // The queue stays in place, so that a command which pumps the loop serves those behind it.
        for _ in 0..self.readable.len() {
            if let Some(handle) = self.readable.pop_front().filter(|_| !engine.is_stopping()) {
                self.read(handle, engine);
            }
        }
    }

    pub fn cron(&mut self, now: Instant, engine: &mut Engine) {
        self.process
            .iter_mut()
            .for_each(|process| process.cron(engine.config()));
        self.links.close_idle();
        self.collect_debuggers(engine.log());
        self.metrics.cron();
        if self.backlog == Backlog::Stuck {
            self.backlog = Backlog::Waiting;
        }
        while let Some((began, handle)) = self
            .handshakes
            .pop_front_if(|(began, _)| *began + HANDSHAKE_TIME <= now)
        {
            // The handle may have passed to a later connection.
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
        self.backlog = Backlog::Empty;
        for kind in Kind::ALL.into_iter().chain([Kind::Bus]) {
            for index in 0..self.listeners.of(kind).len() {
                if let Err(error) = self.accept_from(kind, index, engine) {
                    if !mem::replace(&mut self.accept_failure_logged, true) {
                        engine
                            .log()
                            .warning(format_args!("Accepting client connection: {error}"));
                    }
                    self.backlog = Backlog::Stuck;
                    return;
                }
            }
        }
    }

    /// Takes one listener's share of a turn.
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
                                self.encrypt(stream)?
                            } else {
                                Transport::plain(stream)
                            };
                            self.outbound.adopt(transport, endpoints, &self.events)?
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
        self.backlog = Backlog::Waiting;
        Ok(())
    }

    fn encrypt(&self, stream: Stream) -> io::Result<Transport> {
        let client = self
            .tls
            .as_ref()
            .ok_or(ErrorKind::Unsupported)?
            .accept()
            .map_err(io::Error::other)?;
        Ok(Transport::encrypted(stream, client))
    }

    /// The client has its client from the start, so `maxclients` bounds the handshakes too.
    fn begin_handshake(
        &mut self,
        stream: Stream,
        endpoints: Endpoints,
        engine: &mut Engine,
    ) -> io::Result<()> {
        let transport = self.encrypt(stream)?;
        let began = transport.handshaking_since();
        let handle = self.adopt(transport, endpoints, Vec::new(), engine);
        self.handshakes.extend(began.map(|began| (began, handle)));
        if engine.clients().len() > engine.config().network.maxclients + MAX_REFUSED_HANDSHAKES {
            engine.clients().end(handle, State::Dropped);
        }
        Ok(())
    }

    /// Makes a client of a transport that is not being watched. `unread` is input already taken from it.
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
        // No event tells of input that has already left the socket.
        let may_hold_input = !unread.is_empty()
            || transport.is_encrypted() && transport.handshaking_since().is_none();
        if let Some(client) = engine.clients().get(handle).filter(|_| may_hold_input) {
            client.has_unrun_input = true;
            engine.clients().mark_pending(handle);
        }
        self.connections
            .resize_with(self.connections.len().max(handle + 1), || None);
        self.connections[handle] = Some(Connection::new(transport, unread));
        handle
    }

    fn read(&mut self, handle: ClientHandle, engine: &mut Engine) {
        // Both are taken out, so that commands can be lent the network.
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
        // The close may have come with the request, or before that began to wait.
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
        // Whoever sees their connection close must find the port closed too.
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
            if has_unrun_input && !mem::replace(&mut connection.readable, true) {
                self.readable.push_back(handle);
            }
            let sent = connection.send(handle, engine);
            if sent == Sent::Last
                || connection
                    .watch_writable(sent == Sent::Part, handle, &self.events)
                    .is_err()
            {
                self.close(handle, engine);
            } else if sent == Sent::Some {
                engine.clients().mark_pending(handle);
            }
        }
        self.spare_handles = handles;
        self.outbound.flush(&self.events);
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

/// Comes before any other client's turn, so that nothing is handed to a waiter that has gone.
fn abandon_wait(handle: ClientHandle, engine: &mut Engine) {
    if engine
        .clients()
        .get(handle)
        .is_some_and(|client| client.state == State::Blocked)
    {
        engine.clients().end(handle, State::Draining);
    }
}

impl Host for Network {
    fn pump(&mut self, engine: &mut Engine) {
        if !engine.yield_to_clients() {
            return;
        }
        self.process.iter().for_each(Process::beat);
        // A client that has only just connected takes a second round to be heard.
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
        self.obey(engine);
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

    /// Unwatched, it is still read at each tick of the cron.
    fn wake_on(&mut self, descriptor: RawFd) {
        _ = self.events.watch(&descriptor, WAKER);
    }

    fn waker(&self) -> Option<Box<dyn FnOnce() + Send>> {
        let stopper = self.stopper.clone();
        Some(Box::new(move || stopper.wake()))
    }

    fn apply(&mut self, old: &Config, new: &Config) -> Result<(), SetError> {
        self.reconfigure(old, new)
    }
}
