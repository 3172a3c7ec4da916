//! A link that this site has dialled, over which it gets a peer's effects.

use std::mem;
use std::time::Duration;

use super::protocol::{Frame, Gossip, Hello, LinkError, next_frame, tag};
use super::protocol::{MAX_HELLO_BYTES, MAX_SNAPSHOT_BYTES};
use super::{LIVELY, Side};
use crate::config::Primary;
use crate::resp::write_command;
use crate::sites::codec::{Codec, Malformed};
use crate::sites::crdt::{SiteId, Vector, Writer};
use crate::wire::{Route, Wire, Wires};

const GREETING_TIME: Duration = Duration::from_secs(3);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LAST_RETRY: Duration = Duration::from_secs(2);
/// Acknowledgements are at least this far apart, so that they do not double the packets of a busy link.
const ACK_GAP: Duration = Duration::from_millis(5);
/// They are also the link's heartbeat.
const ACK_PERIOD: Duration = Duration::from_millis(500);

/// What the other links and the feeds must hear of.
pub enum News {
    Greeted(SiteId),
    Gossip(Gossip),
    /// A snapshot was merged, whose writer had these effects.
    Merged(Writer, Vector),
}

struct Connection {
    wire: Wire,
    input: Vec<u8>,
    /// `None` until the peer has greeted.
    peer: Option<Writer>,
    heard_at: Duration,
    acked: Vector,
    acked_at: Duration,
}

pub struct Link {
    pub address: Primary,
    /// The site that last answered there, even if the link was refused.
    pub site: Option<SiteId>,
    last_peer: Option<Writer>,
    /// Why the last connection ended.
    failure: Option<LinkError>,
    connection: Option<Connection>,
    retry_at: Duration,
    retry_delay: Duration,
}

impl Link {
    pub fn new(address: Primary) -> Self {
        Self {
            address,
            site: None,
            last_peer: None,
            failure: None,
            connection: None,
            retry_at: Duration::ZERO,
            retry_delay: FIRST_RETRY,
        }
    }

    pub fn is_up(&self) -> bool {
        self.connection.as_ref().is_some_and(|it| it.peer.is_some())
    }

    /// The writer at the other end, if it has just been heard from.
    pub fn lively_peer(&self, now: Duration) -> Option<Writer> {
        let connection = self.connection.as_ref()?;
        connection
            .peer
            .filter(|_| now < connection.heard_at + LIVELY)
    }

    /// One word for INFO, and what has gone wrong if anything has.
    pub fn state(&self) -> (&'static str, Option<&LinkError>) {
        match &self.failure {
            _ if self.is_up() => ("up", None),
            None => ("connecting", None),
            Some(LinkError::Myself) => ("self", None),
            Some(LinkError::Replica(_)) => ("replica", None),
            Some(cause @ (LinkError::Io(_) | LinkError::Silent)) => ("down", Some(cause)),
            Some(cause) => ("refused", Some(cause)),
        }
    }

    pub fn close(&mut self, wires: &mut dyn Wires) {
        if let Some(connection) = self.connection.take() {
            wires.close(connection.wire);
        }
    }

    /// Dials if that is due, and applies what has arrived. `rivals` are the writers on the other links.
    pub fn receive(&mut self, rivals: &[Writer], side: &mut Side) -> Vec<News> {
        let now = side.wires.now();
        if self.connection.is_none() && now >= self.retry_at {
            self.connection = Some(self.dial(side));
        }
        let mut news = Vec::new();
        if let Err(cause) = self.read(rivals, &mut news, side) {
            // A peer that stays away, or keeps refusing, is logged once.
            let text = cause.to_string();
            if self
                .failure
                .as_ref()
                .is_none_or(|it| it.to_string() != text)
            {
                let Primary { host, port } = &self.address;
                (side.log).warning(format_args!("No link to the site at {host}:{port}: {text}"));
            }
            self.close(side.wires);
            self.failure = Some(cause);
            self.retry_at = now + self.retry_delay;
            self.retry_delay = LAST_RETRY.min(2 * self.retry_delay);
        }
        news
    }

    fn dial(&self, side: &mut Side) -> Connection {
        let settings = &side.config.sites;
        let route = Route {
            host: &self.address.host,
            port: self.address.port,
            is_encrypted: settings.site_tls,
        };
        let wire = side.wires.dial(route, side.config);
        let mut requests = Vec::new();
        match (&settings.site_user[..], &settings.site_password[..]) {
            (_, []) => {}
            ([], password) => write_command(&mut requests, &[b"AUTH", password]),
            (user, password) => write_command(&mut requests, &[b"AUTH", user, password]),
        }
        write_command(&mut requests, &[b"SITE", b"SYNC", &side.hello().to_frame()]);
        side.wires.send(wire, &requests);
        Connection {
            wire,
            input: Vec::new(),
            peer: None,
            heard_at: side.wires.now(),
            acked: side.ledger.applied().clone(),
            acked_at: side.wires.now(),
        }
    }

    fn read(
        &mut self,
        rivals: &[Writer],
        news: &mut Vec<News>,
        side: &mut Side,
    ) -> Result<(), LinkError> {
        const KEPT_BYTES: usize = 128 << 10;
        let Some(connection) = &mut self.connection else {
            return Ok(());
        };
        let len_before = connection.input.len();
        side.wires.receive(connection.wire, &mut connection.input)?;
        if connection.input.len() == len_before {
            let patience = match connection.peer {
                Some(_) => Duration::from_secs(side.config.sites.site_timeout),
                None => GREETING_TIME,
            };
            let is_silent = side.wires.now() > connection.heard_at + patience;
            return if is_silent {
                Err(LinkError::Silent)
            } else {
                Ok(())
            };
        }

        let mut input = mem::take(&mut connection.input);
        let mut rest = &input[..];
        loop {
            let limit = connection
                .peer
                .map_or(MAX_HELLO_BYTES, |_| MAX_SNAPSHOT_BYTES);
            match (next_frame(&mut rest, limit)?, connection.peer) {
                (None, _) => break,
                (Some(Frame::Status), _) => {}
                (Some(Frame::Bulk(frame)), Some(peer)) => {
                    news.extend(apply(frame, peer, side)?);
                    // Only a link that gets as far as gossip has worked.
                    if frame.first() == Some(&tag::GOSSIP) {
                        self.retry_delay = FIRST_RETRY;
                        self.failure = None;
                    }
                }
                (Some(Frame::Bulk(frame)), None) => {
                    let hello = Hello::from_frame(frame)?;
                    let site = hello.writer.site;
                    self.site = Some(site);
                    side.hello().check(&hello, &side.ledger.status().retired)?;
                    if rivals
                        .iter()
                        .any(|it| it.site == site && *it != hello.writer)
                    {
                        return Err(LinkError::Twin(site));
                    }
                    connection.peer = Some(hello.writer);
                    if self.last_peer.replace(hello.writer) != Some(hello.writer) {
                        side.ledger.inherit(&hello.knows.applied);
                    }
                    news.push(News::Greeted(site));
                    let Primary { host, port } = &self.address;
                    (side.log).notice(format_args!("Linked to site {site} at {host}:{port}"));
                }
            }
        }
        let used = input.len() - rest.len();
        if used > 0 {
            input.drain(..used);
            input.shrink_to(KEPT_BYTES);
        }
        connection.input = input;
        connection.heard_at = side.wires.now();
        Ok(())
    }

    /// Tells the peer what has been applied here. Returns the time until news that must wait can go.
    pub fn acknowledge(&mut self, side: &mut Side) -> Option<Duration> {
        let connection = self.connection.as_mut().filter(|it| it.peer.is_some())?;
        let applied = side.ledger.applied();
        // The peer takes it for granted that this writer has its own effects.
        let own = side.ledger.writer();
        let is_news = |stamp| !connection.acked.covers(stamp);
        let has_news = (applied.iter().filter(|it| Some(it.writer) != own)).any(is_news);
        let waited = side.wires.now().saturating_sub(connection.acked_at);
        if waited < if has_news { ACK_GAP } else { ACK_PERIOD } {
            return has_news.then(|| ACK_GAP - waited);
        }
        let mut request = Vec::new();
        write_command(&mut request, &[b"SITE", b"ACK", &applied.encode()]);
        side.wires.send(connection.wire, &request);
        connection.acked.clone_from(applied);
        connection.acked_at = side.wires.now();
        None
    }
}

fn apply(frame: &[u8], peer: Writer, side: &mut Side) -> Result<Option<News>, LinkError> {
    let (ledger, mut data) = side.data();
    Ok(match frame.split_first() {
        Some((&tag::EFFECT, _)) => ledger.receive(frame, &mut data).map(|()| None)?,
        Some((&tag::GOSSIP, body)) => Some(News::Gossip(Gossip::decode(body)?)),
        Some((&tag::SNAPSHOT, body)) => {
            let theirs = ledger.merge(body, &mut data)?;
            let (bytes, site) = (body.len(), peer.site);
            (side.log).notice(format_args!("Merged {bytes} bytes from site {site}"));
            Some(News::Merged(peer, theirs.applied))
        }
        _ => return Err(Malformed("it has an unknown tag").into()),
    })
}
