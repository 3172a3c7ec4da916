//! Hands a client's connection to the Lua debugger, which runs either in this process or in a
//! forked child.

use std::io::{self, ErrorKind, IoSlice};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use super::Network;
use crate::clients::{ClientHandle, DebugMode};
use crate::engine::{Engine, NoServer, debugger};
use crate::log::Log;
use crate::lua::Console;
use crate::os::fork::fork;
use crate::server::connection::Connection;
use crate::server::transport::Transport;

const MAX_CHILDREN: usize = 16;
const READ_BYTES: usize = 16 * 1024;
/// The longest that the debugger blocks on its socket before the other clients get attention.
const WAIT: Duration = Duration::from_millis(5);
/// A client that accepts no output for this long is treated as gone.
const SEND_TIME: Duration = Duration::from_secs(5);

/// Why a debugging session could not start.
#[derive(Debug, thiserror::Error)]
enum NotStarted {
    #[error("the server is busy")]
    Busy,
    #[error("{MAX_CHILDREN} scripts are being debugged already")]
    TooMany,
    #[error("fork: {0}")]
    Fork(io::Error),
}

impl Network {
    /// Runs a debugging session, after which the connection is closed. If the session cannot start,
    /// the client gets an error and the connection is returned.
    #[cold]
    pub(super) fn debug(
        &mut self,
        handle: ClientHandle,
        mode: DebugMode,
        connection: Connection,
        engine: &mut Engine,
    ) -> Option<Connection> {
        let mut lent = Some(connection);
        let started = match mode {
            _ if !debugger::prepare(engine) => Err(NotStarted::Busy),
            DebugMode::Sync => Ok(()),
            DebugMode::Forked => self.fork_debugger(handle, &mut lent, engine),
        };
        if let Err(cause) = started {
            debugger::refuse(engine, handle, &cause);
            return lent;
        }
        let connection = lent?;
        self.events.forget(&connection.transport);
        if mode == DebugMode::Sync {
            engine
                .log()
                .notice("Redis synchronous debugging eval session started");
            debugger::run(engine, handle, Terminal::new(connection), self);
            engine
                .log()
                .notice("Redis synchronous debugging eval session ended");
        } else {
            engine.log().notice("Redis forked for debugging eval");
            connection.transport.leave_to_child();
        }
        engine.close_client(handle);
        None
    }

    /// Forks a child to run the session. `connection` is taken only in the child's copy of memory.
    fn fork_debugger(
        &mut self,
        handle: ClientHandle,
        connection: &mut Option<Connection>,
        engine: &mut Engine,
    ) -> Result<(), NotStarted> {
        self.collect_debuggers(engine.log());
        if self.debuggers.len() == MAX_CHILDREN {
            return Err(NotStarted::TooMany);
        }
        let mut kept = engine.descriptors_of_data();
        kept.extend(connection.iter().map(|it| it.transport.as_raw_fd()));
        let child = fork(&kept, &mut || {
            debugger::isolate(engine);
            if let Some(connection) = connection.take() {
                debugger::run(engine, handle, Terminal::new(connection), &mut NoServer);
            }
            Ok(())
        });
        self.debuggers.push(child.map_err(NotStarted::Fork)?);
        Ok(())
    }

    pub(super) fn collect_debuggers(&mut self, log: &Log) {
        self.debuggers.retain_mut(|child| {
            let Some(outcome) = child.poll() else {
                return true;
            };
            if let Err(cause) = outcome {
                log.warning(format_args!("The script debugger failed: {cause}"));
            }
            false
        });
    }
}

/// The debugger's connection. It has left the event loop, so it polls its own socket.
struct Terminal {
    transport: Transport,
    /// Input that was pipelined after the EVAL.
    unread: Vec<u8>,
}

impl Terminal {
    fn new(connection: Connection) -> Box<Self> {
        let (transport, unread) = connection.into_parts();
        Box::new(Self { transport, unread })
    }
}

impl Console for Terminal {
    fn send(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        let mut moved_at = Instant::now();
        while moved_at.elapsed() < SEND_TIME {
            let sent = self.transport.send(&[IoSlice::new(bytes)])?;
            bytes = &bytes[sent.bytes..];
            if sent.bytes > 0 {
                moved_at = Instant::now();
            }
            if sent.must_wait {
                self.transport.stream().wait(true, WAIT);
            } else if bytes.is_empty() {
                return Ok(());
            }
        }
        Err(ErrorKind::TimedOut.into())
    }

    fn receive(&mut self, input: &mut Vec<u8>) -> io::Result<()> {
        if !self.unread.is_empty() {
            input.append(&mut self.unread);
            return Ok(());
        }
        input.reserve(READ_BYTES);
        let read = self
            .transport
            .receive(input, READ_BYTES)?
            .ok_or(ErrorKind::UnexpectedEof)?;
        if read.bytes == 0 && read.must_wait {
            self.transport.stream().wait(false, WAIT);
        }
        Ok(())
    }
}
