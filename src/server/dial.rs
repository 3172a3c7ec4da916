//! Connecting to another server without blocking the event loop: resolving its name on a helper
//! thread, trying each of its addresses in turn, and completing the TLS handshake.

#[cfg(test)]
mod tests;

use std::io::{self, ErrorKind, Write};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;
use std::vec;

use super::Timer;
use super::transport::Transport;
use crate::config::Config;
use crate::event_loop::EventLoop;
use crate::os::net::{Endpoints, Stream};
use crate::os::worker::Worker;
use crate::tls;

/// Bounds each resolver thread's queue. A running lookup cannot be cancelled, so others could pile
/// up behind one that hangs.
const MAX_LOOKUPS_EACH: usize = 8;

/// Starts connections. Dropping it waits for any lookup that is running.
#[derive(Default)]
pub struct Dialer {
    /// There are several, so that one slow name does not delay all the others.
    resolvers: [Resolver; 4],
}

struct Resolver {
    worker: Worker,
    /// Each queued or running lookup holds a clone, so the reference count gives the load.
    lookups: Arc<()>,
}

impl Default for Resolver {
    fn default() -> Self {
        Self {
            worker: Worker::new("resolver"),
            lookups: Arc::default(),
        }
    }
}

impl Resolver {
    fn load(&self) -> usize {
        Arc::strong_count(&self.lookups) - 1
    }
}

/// Where to connect to, and how.
pub struct Route<'a> {
    /// A name or an address.
    pub host: &'a str,
    pub port: u16,
    pub tls: Option<&'a tls::Context>,
}

/// A connection attempt. Its owner calls [`advance`](Self::advance) at each event for its token,
/// and [`abandon`](Self::abandon) if it takes too long.
pub struct Dial {
    stage: Stage,
    plan: Plan,
}

pub enum Dialled {
    NotYet(Box<Dial>),
    /// The transport is no longer registered with the event loop. It may already hold input, so
    /// receive from it before waiting for an event.
    Connected(Transport, Endpoints),
}

enum Stage {
    /// The resolver thread sends to `answer`, then writes a byte that makes `wakeup` readable,
    /// which wakes the event loop.
    LookingUp {
        wakeup: UnixStream,
        answer: Receiver<io::Result<vec::IntoIter<SocketAddr>>>,
        /// The queued lookup holds this weakly, and is skipped if the dial was abandoned first.
        _wanted: Arc<()>,
    },
    Connecting(Stream),
    Handshaking(Transport, Endpoints),
}

/// What a dial needs in all its stages.
struct Plan {
    token: usize,
    untried: vec::IntoIter<SocketAddr>,
    source: Option<IpAddr>,
    keepalive: Duration,
    session: Option<rustls::ClientConnection>,
}

impl Dialer {
    pub fn dial(
        &mut self,
        Route { host, port, tls }: Route,
        config: &Config,
        token: usize,
        events: &EventLoop<Timer>,
    ) -> io::Result<Box<Dial>> {
        let mut plan = Plan {
            token,
            untried: Vec::new().into_iter(),
            source: source_address(config)?,
            keepalive: Duration::from_secs(config.network.tcp_keepalive.into()),
            session: tls
                .map(|tls| tls.connect(host))
                .transpose()
                .map_err(io::Error::other)?,
        };
        let stage = match host.parse() {
            Ok(address) => {
                plan.untried = vec![SocketAddr::new(address, port)].into_iter();
                plan.try_next(ErrorKind::NotFound.into(), events)?
            }
            Err(_) => self.look_up((host.into(), port), token, events)?,
        };
        Ok(Box::new(Dial { stage, plan }))
    }

    fn look_up(
        &mut self,
        name: (String, u16),
        token: usize,
        events: &EventLoop<Timer>,
    ) -> io::Result<Stage> {
        let least_busy = self
            .resolvers
            .iter_mut()
            .min_by_key(|resolver| resolver.load());
        let Some(resolver) = least_busy.filter(|resolver| resolver.load() < MAX_LOOKUPS_EACH)
        else {
            return Err(io::Error::other("too many host names are being looked up"));
        };
        let (wakeup, mut waker) = UnixStream::pair()?;
        let (sender, answer) = mpsc::channel();
        events.watch(&wakeup, token)?;
        let counted = Arc::clone(&resolver.lookups);
        let wanted = Arc::new(());
        let still_wanted = Arc::downgrade(&wanted);
        resolver.worker.run(move || {
            if still_wanted.strong_count() > 0 && sender.send(name.to_socket_addrs()).is_ok() {
                _ = waker.write(b"!");
            }
            drop(counted);
        });
        Ok(Stage::LookingUp {
            wakeup,
            answer,
            _wanted: wanted,
        })
    }
}

fn source_address(config: &Config) -> io::Result<Option<IpAddr>> {
    let written = String::from_utf8_lossy(&config.network.bind_source_addr);
    if written.is_empty() {
        return Ok(None);
    }
    match written.parse() {
        Ok(address) => Ok(Some(address)),
        Err(_) => Err(io::Error::other(format!(
            "bind-source-addr '{written}' is not an IP address"
        ))),
    }
}

impl Plan {
    /// Starts connecting to the next address. If none is left, fails with the last attempt's error,
    /// or with `fault` if this call made no attempt.
    fn try_next(&mut self, mut fault: io::Error, events: &EventLoop<Timer>) -> io::Result<Stage> {
        for address in &mut self.untried {
            match Stream::connect(address, self.source, self.keepalive) {
                Ok(stream) => {
                    events.watch(&stream, self.token)?;
                    events.watch_writable(&stream, self.token, true)?;
                    return Ok(Stage::Connecting(stream));
                }
                Err(error) => fault = error,
            }
        }
        Err(fault)
    }
}

impl Dial {
    /// Makes as much progress as is possible without blocking. A spurious call does no harm.
    pub fn advance(mut self: Box<Self>, events: &EventLoop<Timer>) -> io::Result<Dialled> {
        self.stage = match self.stage {
            Stage::LookingUp {
                ref wakeup,
                ref answer,
                ..
            } => {
                let Ok(addresses) = answer.try_recv() else {
                    return Ok(Dialled::NotYet(self));
                };
                events.forget(wakeup);
                self.plan.untried = addresses?;
                self.plan
                    .try_next(io::Error::other("the name has no address"), events)?
            }
            Stage::Connecting(stream) => match stream.endpoints() {
                Ok(None) => Stage::Connecting(stream),
                Ok(Some(endpoints)) => {
                    let transport = match self.plan.session.take() {
                        Some(session) => Transport::encrypted(stream, session),
                        None => Transport::plain(stream),
                    };
                    self.stage = Stage::Handshaking(transport, endpoints);
                    return self.advance(events);
                }
                Err(fault) => {
                    events.forget(&stream);
                    self.plan.try_next(fault, events)?
                }
            },
            Stage::Handshaking(mut transport, endpoints) => match shake_hands(&mut transport) {
                Ok(false) => Stage::Handshaking(transport, endpoints),
                outcome => {
                    events.forget(&transport);
                    return outcome.map(|_| Dialled::Connected(transport, endpoints));
                }
            },
        };
        Ok(Dialled::NotYet(self))
    }

    pub fn abandon(self, events: &EventLoop<Timer>) {
        match &self.stage {
            Stage::LookingUp { wakeup, .. } => events.forget(wakeup),
            Stage::Connecting(stream) => events.forget(stream),
            Stage::Handshaking(transport, _) => events.forget(transport),
        }
    }
}

/// Advances the TLS handshake, and returns whether it is complete. One short read can hide a close
/// that no further event will announce, so it gives up only after two in a row.
fn shake_hands(transport: &mut Transport) -> io::Result<bool> {
    let mut dry_reads = 0;
    loop {
        let is_flushed = !transport.send(&[])?.must_wait;
        if transport.handshaking_since().is_none() {
            return Ok(is_flushed);
        }
        if dry_reads == 2 {
            return Ok(false);
        }
        let read = transport
            .receive(&mut Vec::new(), 0)?
            .ok_or(ErrorKind::UnexpectedEof)?;
        dry_reads = if read.must_wait { dry_reads + 1 } else { 0 };
    }
}
