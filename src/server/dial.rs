//! Connecting to another server without holding up the loop: look up its name, try each of its
//! addresses, and shake hands.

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

/// A lookup cannot be called off, so those that hang must not pile up.
const MAX_LOOKUPS_EACH: usize = 8;

/// Starts dials. Dropping it waits for the lookups that are running.
#[derive(Default)]
pub struct Dialer {
    /// Several, so that one slow name does not hold up the others.
    resolvers: [Resolver; 4],
}

struct Resolver {
    worker: Worker,
    /// Each lookup that is running or queued holds a clone.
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

/// A connection in the making. Its owner calls [`advance`](Self::advance) at each event for its token, and
/// [`abandon`](Self::abandon) when it has taken too long.
pub struct Dial {
    stage: Stage,
    plan: Plan,
}

pub enum Dialled {
    NotYet(Box<Dial>),
    /// It is no longer watched, and may already hold input: receive before waiting for an event.
    Connected(Transport, Endpoints),
}

enum Stage {
    /// The helper thread rings the bell once it has answered.
    LookingUp {
        bell: UnixStream,
        answer: Receiver<io::Result<vec::IntoIter<SocketAddr>>>,
        /// A lookup that is given up while it is queued is not made.
        _wanted: Arc<()>,
    },
    Connecting(Stream),
    Handshaking(Transport, Endpoints),
}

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
        let (bell, mut rope) = UnixStream::pair()?;
        let (sender, answer) = mpsc::channel();
        events.watch(&bell, token)?;
        let counted = Arc::clone(&resolver.lookups);
        let wanted = Arc::new(());
        let still_wanted = Arc::downgrade(&wanted);
        resolver.worker.run(move || {
            if still_wanted.strong_count() > 0 && sender.send(name.to_socket_addrs()).is_ok() {
                _ = rope.write(b"!");
            }
            drop(counted);
        });
        Ok(Stage::LookingUp {
            bell,
            answer,
            _wanted: wanted,
        })
    }
}

fn source_address(config: &Config) -> io::Result<Option<IpAddr>> {
    let written = String::from_utf8_lossy(&config.network.bind_source_addr);
    let parsed = (!written.is_empty()).then(|| written.parse()).transpose();
    parsed
        .map_err(|_| io::Error::other(format!("bind-source-addr '{written}' is not an IP address")))
}

impl Plan {
    /// Fails with the latest fault once no address is left.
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
    /// Goes as far as it can. A call without an event does no harm.
    pub fn advance(mut self: Box<Self>, events: &EventLoop<Timer>) -> io::Result<Dialled> {
        self.stage = match self.stage {
            Stage::LookingUp {
                ref bell,
                ref answer,
                ..
            } => {
                let Ok(addresses) = answer.try_recv() else {
                    return Ok(Dialled::NotYet(self));
                };
                events.forget(bell);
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
            Stage::LookingUp { bell, .. } => events.forget(bell),
            Stage::Connecting(stream) => events.forget(stream),
            Stage::Handshaking(transport, _) => events.forget(transport),
        }
    }
}

/// Says whether the handshake is over. It reads until the socket is dry, so that a close is not missed.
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
