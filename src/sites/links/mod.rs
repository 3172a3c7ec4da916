//! A site's dealings with its peers, as a state machine on [`Wires`].
//!
//! A site pulls: it dials each address in `site-peers`, and is sent every effect that it lacks, whichever
//! site made it. So only the servers that it was told of can change its data.

mod feed;
mod link;
mod members;
mod progress;
mod protocol;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use self::feed::Feed;
pub use self::link::Link;
use self::link::News;
use self::members::Reports;
use self::progress::Checkpoint;
pub use self::progress::Durability;
use self::protocol::{Hello, LinkError};
use super::codec::Codec;
use super::crdt::{SiteId, Vector, Writer};
use super::ledger::{Data, Ledger};
use crate::clients::{ClientHandle, Clients, State, Written};
use crate::config::Config;
use crate::keyspace::{Keyspace, Millis};
use crate::log::Log;
use crate::wire::Wires;

/// How often a site reports, and works out what has settled.
const TICK: Duration = Duration::from_millis(250);
/// A peer that has been silent for this long may have been replaced by another server of its site.
const LIVELY: Duration = Duration::from_secs(2);
/// How soon a feed whose connection was full is tried again.
const FULL_FEED_PERIOD: Duration = Duration::from_millis(1);
const SWEEP_STEPS_PER_TURN: usize = 64;

/// What the links are lent for one call.
pub struct Side<'a> {
    pub ledger: &'a mut Ledger,
    pub keyspace: &'a mut Keyspace,
    pub clients: &'a mut Clients,
    pub wires: &'a mut dyn Wires,
    pub config: &'a Config,
    pub log: &'a Log,
    /// The time, for stamps.
    pub micros: u64,
}

impl Side<'_> {
    fn data(&mut self) -> (&mut Ledger, Data<'_>) {
        let data = Data {
            keyspace: self.keyspace,
            config: self.config,
        };
        (self.ledger, data)
    }

    fn hello(&self) -> Hello {
        hello(Some(self.ledger), self.keyspace, self.config)
    }
}

fn hello(ledger: Option<&Ledger>, keyspace: &Keyspace, config: &Config) -> Hello {
    let writer = ledger.and_then(Ledger::writer);
    let site = config.sites.site_id;
    let types = keyspace.module_types().iter();
    Hello {
        writer: writer.unwrap_or(Writer { site, run: 0 }),
        is_replica: writer.is_none(),
        databases: keyspace.database_count(),
        types: types.map(|it| it.name.as_str().as_bytes().into()).collect(),
        knows: ledger
            .map(|it| it.status().knows.clone())
            .unwrap_or_default(),
    }
}

pub struct Sites {
    rng: SmallRng,
    pub merges_sent: u64,
    pub merges_received: u64,
    /// The clients in SITE WAIT, each with the effects that it waits for.
    waits: BTreeMap<ClientHandle, Vector>,
    tenure: Tenure,
}

/// All that holds only while this server is one and the same writer.
#[derive(Default)]
struct Tenure {
    writer: Option<Writer>,
    started: Duration,
    /// The time of the last call.
    now: Duration,
    links: Vec<Link>,
    feeds: BTreeMap<ClientHandle, Feed>,
    reports: Reports,
    durable: Vector,
    becoming_durable: Option<Checkpoint<Written>>,
    /// The effects that are to settle next, with the time and the backlog's total when they began to wait.
    settling: Option<Checkpoint<(Duration, u64)>>,
    /// For each site that lacks effects, the oldest checkpoint that it has not reached.
    lagging: BTreeMap<SiteId, Checkpoint<Duration>>,
    next_tick: Duration,
    is_report_due: bool,
    expiry_time: Millis,
}

impl Sites {
    pub fn new(seed: u64) -> Self {
        Self {
            rng: SmallRng::seed_from_u64(seed),
            merges_sent: 0,
            merges_received: 0,
            waits: BTreeMap::new(),
            tenure: Tenure::default(),
        }
    }

    pub fn new_writer(&mut self, site: SiteId) -> Writer {
        let run = self.rng.random::<u64>() >> 16;
        Writer { site, run }
    }

    pub fn links(&self) -> &[Link] {
        &self.tenure.links
    }

    /// Keys whose deadlines are before this may be deleted. Until then, expired keys are only hidden.
    pub fn expiry_time(&self) -> Millis {
        self.tenure.expiry_time
    }

    /// Ends every connection, and forgets what was learned over them.
    pub fn disconnect(&mut self, clients: &mut Clients, wires: &mut dyn Wires) {
        for link in &mut self.tenure.links {
            link.close(wires);
        }
        for &handle in self.tenure.feeds.keys() {
            clients.end(handle, State::Dropped);
        }
        self.tenure = Tenure::default();
    }

    pub fn forget_client(&mut self, handle: ClientHandle) {
        self.tenure.feeds.remove(&handle);
        self.waits.remove(&handle);
    }

    /// Starts afresh if the ledger has a new writer, since its data may have gone back.
    fn follow_writer(&mut self, side: &mut Side) {
        if self.tenure.writer != side.ledger.writer() {
            self.disconnect(side.clients, side.wires);
            self.tenure.writer = side.ledger.writer();
            self.tenure.started = side.wires.now();
        }
        self.tenure.now = side.wires.now();
    }

    /// The answer of a replica to SITE SYNC, which only tells the peer whose address this is.
    pub fn replica_hello(keyspace: &Keyspace, config: &Config) -> Vec<u8> {
        hello(None, keyspace, config).to_frame()
    }

    /// Takes on a peer that has sent SITE SYNC, and returns the answer.
    pub fn accept(
        &mut self,
        handle: ClientHandle,
        frame: &[u8],
        side: &mut Side,
    ) -> Result<Vec<u8>, LinkError> {
        self.follow_writer(side);
        let (own, peer) = (side.hello(), Hello::from_frame(frame)?);
        match own.check(&peer, &side.ledger.status().retired) {
            Err(LinkError::Myself) => return Ok(own.to_frame()),
            verdict => verdict?,
        }
        let (site, now) = (peer.writer.site, side.wires.now());
        let is_twin = |feed: &Feed| feed.peer.site == site && feed.peer != peer.writer;
        if (self.tenure.feeds.values()).any(|feed| is_twin(feed) && feed.is_lively(now)) {
            return Err(LinkError::Twin(site));
        }
        self.tenure.feeds.insert(handle, Feed::new(peer, now));
        self.tenure.next_tick = now;
        Ok(own.to_frame())
    }

    /// Takes a peer's SITE ACK. `None` if the client is no peer, or the vector is malformed.
    pub fn note_ack(&mut self, handle: ClientHandle, vector: &[u8], now: Duration) -> Option<()> {
        let feed = self.tenure.feeds.get_mut(&handle)?;
        feed.note_applied(&Vector::decode(vector).ok()?);
        feed.heard_at = now;
        Some(())
    }

    /// The half of a turn that may change the data: applies what peers have sent, and drops what has
    /// settled. Returns whether it has more to do at once.
    pub fn receive(&mut self, side: &mut Side) -> bool {
        self.follow_writer(side);
        self.follow_settings(side);
        let now = side.wires.now();
        for index in 0..self.tenure.links.len() {
            let links = &mut self.tenure.links;
            let rivals = || links.iter().filter_map(|it| it.lively_peer(now)).collect();
            let rivals = if links[index].is_up() {
                Vec::new()
            } else {
                rivals()
            };
            for news in links[index].receive(&rivals, side) {
                self.take_news(news, side);
            }
        }
        if now >= self.tenure.next_tick {
            self.tenure.next_tick = now + TICK;
            self.tick(side);
        }
        (side.ledger).sweep(SWEEP_STEPS_PER_TURN, side.micros, side.keyspace)
    }

    fn follow_settings(&mut self, side: &mut Side) {
        let wanted = &side.config.sites.site_peers;
        let links = &mut self.tenure.links;
        if links.iter().map(|link| &link.address).eq(wanted) {
            return;
        }
        let mut old = std::mem::take(links);
        for address in wanted {
            let kept = old.extract_if(.., |link| link.address == *address).next();
            links.push(kept.unwrap_or_else(|| Link::new(address.clone())));
        }
        for link in &mut old {
            link.close(side.wires);
        }
    }

    fn take_news(&mut self, news: News, side: &mut Side) {
        match news {
            News::Greeted(site) => side.ledger.enrol(&[site].into(), &BTreeSet::new()),
            News::Gossip(gossip) => {
                side.ledger.enrol(&gossip.members, &gossip.retired);
                (self.tenure.reports).hear(gossip.reports, side.ledger.status(), side.wires.now());
            }
            // The effects that came with a snapshot are in no backlog, but its sender needs none back.
            News::Merged(writer, applied) => {
                self.merges_received += 1;
                for feed in self
                    .tenure
                    .feeds
                    .values_mut()
                    .filter(|it| it.peer == writer)
                {
                    feed.note_applied(&applied);
                }
            }
        }
    }

    fn tick(&mut self, side: &mut Side) {
        let tenure = &mut self.tenure;
        let fed = tenure.feeds.values().map(|feed| feed.peer.site).collect();
        side.ledger.enrol(&fed, &BTreeSet::new());
        side.ledger.repair(side.micros);
        if let Some(confirmed) = tenure.reports.confirmed(side.ledger.status()) {
            side.ledger.settle(&confirmed);
        }
        self.watch_for_stall(side);

        let tenure = &mut self.tenure;
        let (status, settings) = (side.ledger.status(), &side.config.sites);
        let now = side.wires.now();
        let grace = Duration::from_secs(settings.site_expiry_grace);
        let times = [tenure.started, now];
        tenure.expiry_time =
            (tenure.reports).expiry_time(status, side.keyspace.now(), times, grace);
        let is_retired = |site| status.retired.contains(&site);
        for (&handle, feed) in &tenure.feeds {
            let is_silent = now > feed.heard_at + Duration::from_secs(settings.site_timeout);
            if is_silent || is_retired(feed.peer.site) {
                side.clients.end(handle, State::Dropped);
            }
        }
        for link in &mut tenure.links {
            if link.is_up() && link.site.is_some_and(is_retired) {
                link.close(side.wires);
            }
        }
        tenure.is_report_due = true;
    }

    /// The half of a turn that follows the AOF's write: sends peers what they lack. Returns the time until
    /// the next turn is due.
    pub fn send(&mut self, durability: Durability, side: &mut Side) -> Duration {
        self.follow_writer(side);
        if std::mem::take(&mut self.tenure.is_report_due) {
            self.report(durability, side);
        }
        // A tick that is overdue is held up by a pause, which the cron outlasts.
        let until_tick = self.tenure.next_tick.checked_sub(side.wires.now());
        let mut until_due = until_tick.unwrap_or(TICK);
        for link in &mut self.tenure.links {
            until_due = until_due.min(link.acknowledge(side).unwrap_or(TICK));
        }
        for (&handle, feed) in &mut self.tenure.feeds {
            let progress = feed.send(handle, side);
            self.merges_sent += u64::from(progress.has_sent_snapshot);
            if progress.has_more {
                until_due = until_due.min(FULL_FEED_PERIOD);
            }
        }
        (side.ledger).limit_backlog(side.config.sites.site_backlog_size);
        until_due
    }
}
