//! The sockets: accepts connections, gives each its turn, and sends what the engine answered.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::mem;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::connection::{Connection, Received, Sent};
use super::links::LinkCache;
use super::listeners::{self, ListenError};
use super::{Stopper, Timer};
use crate::config::{Config, SetError};
use crate::engine::{Engine, Host, Links, Slot, State};
use crate::event_loop::{EventLoop, FileEvent};
use crate::log::Log;
use crate::os::net::Listener;
use crate::os::process::raise_descriptor_limit;

/// Descriptors kept for listeners, the log and data files.
pub const RESERVED_DESCRIPTORS: usize = 32;

// A connection's token is its session's slot.
const WAKER: usize = usize::MAX - 1;
const LISTENERS: usize = usize::MAX - 2;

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
    links: LinkCache,
    tcp: Vec<Listener>,
    unix: Option<Listener>,
    backlog: Backlog,
    accept_failure_logged: bool,
    connections: Vec<Option<Connection>>,
    /// Connections with input to read, each of which gets one read in a turn.
    readable: VecDeque<Slot>,
    /// The connection whose command is running, and what came for it while that pumped the loop.
    running: Option<Slot>,
    missed: Option<FileEvent>,
    /// Every connection reads into this, and keeps only what it could not use.
    shared_input: Vec<u8>,
    // Lists that are refilled every turn, kept for their capacity.
    ready: Vec<FileEvent>,
    spare_slots: Vec<Slot>,
}

impl Network {
    pub fn new() -> io::Result<Self> {
        let events = EventLoop::new()?;
        Ok(Self {
            stopper: Stopper(Arc::new((0.into(), events.waker(WAKER)?))),
            events,
            links: LinkCache::default(),
            running: None,
            missed: None,
            tcp: Vec::new(),
            unix: None,
            backlog: Backlog::Empty,
            accept_failure_logged: false,
            connections: Vec::new(),
            readable: VecDeque::new(),
            shared_input: Vec::new(),
            ready: Vec::new(),
            spare_slots: Vec::new(),
        })
    }

    /// Returns the number of listeners.
    pub fn listen(&mut self, config: &Config) -> Result<usize, ListenError> {
        self.listen_on_tcp(config)?;
        self.unix = listeners::open_unix(config)?;
        self.unix.iter().try_for_each(|listener| self.events.watch(listener, LISTENERS))?;
        Ok(self.tcp.len() + self.unix.iter().len())
    }

    fn listen_on_tcp(&mut self, config: &Config) -> Result<(), ListenError> {
        self.tcp.drain(..).for_each(|listener| self.events.forget(&listener));
        self.tcp = listeners::open_tcp(config)?;
        Ok(self.tcp.iter().try_for_each(|listener| self.events.watch(listener, LISTENERS))?)
    }

    pub fn announce_ready(&self, log: &Log) {
        for (kind, is_open) in [("tcp", !self.tcp.is_empty()), ("unix", self.unix.is_some())] {
            if is_open {
                log.notice(format_args!("Ready to accept connections {kind}"));
            }
        }
    }

    /// Sleeps until there is something to do, for `limit` at most.
    pub fn wait(&mut self, engine: &mut Engine, now: Instant, limit: Option<Duration>) -> io::Result<()> {
        let has_work =
            !self.readable.is_empty() || self.backlog == Backlog::Waiting || engine.sessions().has_queue();
        self.events.wait(now, if has_work { Some(Duration::ZERO) } else { limit }, &mut self.ready)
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
            let Some(Some(connection)) = self.connections.get_mut(event.token) else { continue };
            connection.peer_closed |= event.closed;
            if event.closed {
                abandon_wait(event.token, engine);
            }
            if event.readable && !mem::replace(&mut connection.readable, true) {
                self.readable.push_back(event.token);
            }
            if event.writable {
                engine.sessions().enqueue(event.token);
            }
        }
        if self.backlog == Backlog::Waiting {
            self.accept(engine);
        }
        // The queue stays in place, so that a command which pumps the loop serves those behind it.
        for _ in 0..self.readable.len() {
            if let Some(slot) = self.readable.pop_front().filter(|_| !engine.is_stopping()) {
                self.read(slot, engine);
            }
        }
    }

    pub fn cron(&mut self) {
        self.links.close_idle();
        if self.backlog == Backlog::Stuck {
            self.backlog = Backlog::Waiting;
        }
    }

    fn accept(&mut self, engine: &mut Engine) {
        let settings = &engine.config().network;
        let (per_turn, keepalive) =
            (settings.max_new_connections_per_cycle, Duration::from_secs(settings.tcp_keepalive.into()));
        self.backlog = Backlog::Empty;
        for listener in self.tcp.iter().chain(&self.unix) {
            for nth in 1..=per_turn {
                match listener.accept(keepalive) {
                    Ok((stream, endpoints)) => {
                        engine.log().verbose(format_args!("Accepted {}", endpoints.remote()));
                        let slot = engine.open_session(stream.as_raw_fd(), endpoints);
                        if self.events.watch(&stream, slot).is_err() {
                            engine.sessions().end(slot, State::Dropped);
                        }
                        self.connections.resize_with(self.connections.len().max(slot + 1), || None);
                        self.connections[slot] = Some(Connection::new(stream));
                        self.accept_failure_logged = false;
                    }
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    Err(error)
                        if matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::Interrupted) => {}
                    Err(error) => {
                        if !mem::replace(&mut self.accept_failure_logged, true) {
                            engine.log().warning(format_args!("Accepting client connection: {error}"));
                        }
                        self.backlog = Backlog::Stuck;
                        return;
                    }
                }
                if nth == per_turn {
                    self.backlog = Backlog::Waiting;
                }
            }
        }
    }

    fn read(&mut self, slot: Slot, engine: &mut Engine) {
        // Both are taken out, so that commands can be lent the network.
        let Some(mut connection) = self.connections[slot].take() else { return };
        let mut shared_input = mem::take(&mut self.shared_input);
        let outer = self.running;
        self.running = outer.or(Some(slot));
        let mut received = connection.receive(slot, &mut shared_input, engine, self);
        self.running = outer;
        if let Some(missed) = self.missed.take_if(|missed| missed.token == slot) {
            connection.peer_closed |= missed.closed;
            received = Received::More;
        }
        // The close may have come with the request, or before that began to wait.
        if connection.peer_closed {
            abandon_wait(slot, engine);
        }
        connection.readable = received == Received::More;
        match received {
            Received::All => {}
            Received::More => self.readable.push_back(slot),
            Received::End => engine.sessions().end(slot, State::Draining),
            Received::Failure => engine.sessions().end(slot, State::Dropped),
        }
        self.shared_input = shared_input;
        self.connections[slot] = Some(connection);
    }

    /// Makes one write to each connection with replies waiting, and closes those that are done.
    pub fn send_replies(&mut self, engine: &mut Engine) {
        let mut slots = mem::take(&mut self.spare_slots);
        engine.sessions().take_queue(&mut slots);
        for slot in slots.drain(..) {
            let Some(connection) = &mut self.connections[slot] else { continue };
            let has_unrun_input = engine.sessions().get(slot).is_some_and(|session| session.has_unrun_input);
            if has_unrun_input && !mem::replace(&mut connection.readable, true) {
                self.readable.push_back(slot);
            }
            let sent = connection.send(slot, engine);
            if sent == Sent::Last
                || connection.watch_writable(sent == Sent::Part, slot, &self.events).is_err()
            {
                self.close(slot, engine);
            } else if sent == Sent::Some {
                engine.sessions().enqueue(slot);
            }
        }
        self.spare_slots = slots;
    }

    fn close(&mut self, slot: Slot, engine: &mut Engine) {
        if let Some(connection) = self.connections[slot].take() {
            self.events.forget(&connection.stream);
            if connection.readable {
                self.readable.retain(|&other| other != slot);
            }
            engine.close_session(slot);
        }
    }
}

/// Comes before any other client's turn, so that nothing is handed to a waiter that has gone.
fn abandon_wait(slot: Slot, engine: &mut Engine) {
    if engine.sessions().get(slot).is_some_and(|session| session.state == State::Waiting) {
        engine.sessions().end(slot, State::Draining);
    }
}

impl Host for Network {
    fn pump(&mut self, engine: &mut Engine) {
        if !engine.yield_to_clients() {
            return;
        }
        // A client that has only just connected takes a second round to be heard.
        for _ in 0..2 {
            if self.events.wait(Instant::now(), Some(Duration::ZERO), &mut self.ready).is_ok() {
                self.serve_ready(engine);
                self.send_replies(engine);
            }
        }
        self.stopper.obey(engine);
    }

    fn links(&mut self) -> &mut dyn Links {
        &mut self.links
    }

    fn link_count(&self) -> usize {
        self.links.len()
    }

    fn apply(&mut self, old: &Config, new: &Config) -> Result<(), SetError> {
        let (was, wanted) = (&old.network, &new.network);
        if wanted.maxclients > was.maxclients {
            let room = raise_descriptor_limit(wanted.maxclients + RESERVED_DESCRIPTORS)
                .saturating_sub(RESERVED_DESCRIPTORS);
            if room < wanted.maxclients {
                let cause = format!(
                    "The operating system is not able to handle the specified number of clients, try with {room}"
                );
                return Err(SetError::not_applied("maxclients", &cause));
            }
        }
        if (was.port, &was.bind) != (wanted.port, &wanted.bind)
            && let Err(error) = self.listen_on_tcp(new)
        {
            let log = Log::new(old);
            log.warning(error);
            self.listen_on_tcp(old).unwrap_or_else(|error| log.warning(error));
            return Err(match was.port == wanted.port {
                true => SetError::not_applied("bind", "Failed to bind to specified addresses."),
                false => SetError::not_applied("port", "Unable to listen on this port. Check server logs."),
            });
        }
        Ok(())
    }
}
