//! How far each site has got: this site's reports, the others' lag, and SITE WAIT.

use std::time::Duration;

use bytes::Bytes;

use super::feed::Feed;
use super::protocol::tag;
use super::{Side, Sites};
use crate::clients::{ClientHandle, Written};
use crate::sites::codec::Codec;
use crate::sites::crdt::{SiteId, Vector};
use crate::sites::ledger::Ledger;

/// Settling has stalled once an effect has waited for this long, while this many bytes of others followed it.
const STALL_TIME: Duration = Duration::from_secs(10);
const STALL_BYTES: u64 = 1 << 20;

/// Where the journal ends, and whether an earlier end of it would survive a crash or a failover.
pub struct Durability<'a> {
    pub written: Written,
    pub is_durable: &'a dyn Fn(Written) -> bool,
}

/// Some effects that have been applied, and since when or up to where in the journal.
pub(super) struct Checkpoint<At> {
    applied: Vector,
    at: At,
}

impl Sites {
    /// Hands the feeds new gossip, with this site's own report in it.
    pub(super) fn report(&mut self, durability: Durability, side: &mut Side) {
        let (status, now) = (side.ledger.status(), side.wires.now());
        let may_confirm = self.may_confirm(side.ledger);
        let tenure = &mut self.tenure;
        let applied = &status.knows.applied;
        if may_confirm && tenure.becoming_durable.is_none() {
            tenure.becoming_durable = Some(Checkpoint {
                applied: applied.clone(),
                at: durability.written,
            });
        }
        if let Some(done) = (tenure.becoming_durable).take_if(|it| (durability.is_durable)(it.at)) {
            tenure.durable = done.applied;
        }

        let gossip =
            (tenure.reports).gossip(status, tenure.durable.clone(), side.keyspace.now(), now);
        let mut frame = vec![tag::GOSSIP];
        gossip.put(&mut frame);
        let frame = Bytes::from(frame);
        for feed in tenure.feeds.values_mut() {
            feed.gossip = Some(frame.clone());
        }

        let mut lagging = std::mem::take(&mut tenure.lagging);
        lagging.retain(|&site, oldest| !self.has_confirmed(site, &oldest.applied));
        for site in others(side.ledger).filter(|&site| !self.has_confirmed(site, applied)) {
            let applied = applied.clone();
            lagging
                .entry(site)
                .or_insert(Checkpoint { applied, at: now });
        }
        self.tenure.lagging = lagging;
    }

    pub(super) fn watch_for_stall(&mut self, side: &mut Side) {
        let (knows, now) = (&side.ledger.status().knows, side.wires.now());
        let bytes = side.ledger.backlog().total_bytes();
        let settling = &mut self.tenure.settling;
        settling.take_if(|it| knows.settled.includes(&it.applied));
        let oldest = settling.get_or_insert_with(|| Checkpoint {
            applied: knows.applied.clone(),
            at: (now, bytes),
        });
        let (since, bytes_then) = oldest.at;
        let is_stalled = now > since + STALL_TIME && bytes > bytes_then + STALL_BYTES;
        side.ledger.set_stalled(is_stalled);
    }

    /// Whether this site may report further effects as durable, which lets them settle.
    fn may_confirm(&self, ledger: &Ledger) -> bool {
        let status = ledger.status();
        // Two groups that had each settled effects of their own could never be joined.
        let has_peers = status.members.len() > 1 || !status.retired.is_empty();
        let is_whole = !status.knows.settled.is_empty() || self.knows_all_peers(ledger);
        // If the write that called for a repair lost its stamp, a merge would take it for the one that it
        // replaced.
        let has_repair = |site| {
            let report = self.tenure.reports.of(site);
            report.is_some_and(|report| report.applied.covers(status.last_repair))
        };
        let is_repaired = status.last_repair.is_settled() || others(ledger).all(has_repair);
        has_peers && is_whole && !status.needs_repair && is_repaired
    }

    /// Whether every site in `site-peers` must have been heard from, along with the members that it knows.
    /// An address that has never answered may be that of a site which was heard through another.
    fn knows_all_peers(&self, ledger: &Ledger) -> bool {
        let status = ledger.status();
        let is_heard = |&site: &SiteId| self.tenure.reports.of(site).is_some();
        let is_known = |site| is_heard(&site) || status.retired.contains(&site);
        let links = || {
            self.links()
                .iter()
                .filter(|link| link.site != Some(status.site))
        };
        links().all(|link| link.site.is_some_and(is_known))
            || others(ledger).filter(is_heard).count() + status.retired.len() >= links().count()
    }

    /// Whether a site is known to have these effects. Its own word counts ahead of gossip, which may be
    /// from before it lost its data.
    fn has_confirmed(&self, site: SiteId, effects: &Vector) -> bool {
        let is_its_own = |feed: &&Feed| feed.peer.site == site && feed.is_lively(self.tenure.now);
        let feeds = self.tenure.feeds.values().filter(is_its_own);
        let feed = feeds.max_by_key(|feed| feed.heard_at);
        let report = || self.tenure.reports.of(site).map(|report| &report.applied);
        (feed.map(|feed| &feed.acked).or_else(report)).is_some_and(|has| has.includes(effects))
    }

    /// Each other site, with the time for which it has lacked an effect that this one has.
    pub fn lags<'a>(&'a self, ledger: &'a Ledger) -> impl Iterator<Item = (SiteId, Duration)> {
        let now = self.tenure.now;
        others(ledger).map(move |site| {
            let since = self.tenure.lagging.get(&site).map_or(now, |it| it.at);
            (site, now.saturating_sub(since))
        })
    }

    /// How many other sites have these effects, and whether that is all of them.
    fn confirmations(&self, effects: &Vector, ledger: &Ledger) -> (usize, bool) {
        let confirming = others(ledger).filter(|&site| self.has_confirmed(site, effects));
        let count = confirming.count();
        (
            count,
            count == others(ledger).count() && self.knows_all_peers(ledger),
        )
    }

    /// Starts a client's wait for all that the ledger has.
    pub fn begin_wait(&mut self, handle: ClientHandle, side: &mut Side) {
        self.follow_writer(side);
        self.follow_settings(side);
        self.waits.insert(handle, side.ledger.applied().clone());
    }

    /// The clients whose effects every other site has.
    pub fn ended_waits(&self, ledger: &Ledger) -> Vec<ClientHandle> {
        let waits = self.waits.iter();
        let ended = waits.filter(|(_, effects)| self.confirmations(effects, ledger).1);
        ended.map(|(&handle, _)| handle).collect()
    }

    /// Ends a client's wait, if it has one, and returns how many sites have its effects.
    pub fn end_wait(&mut self, handle: ClientHandle, ledger: Option<&Ledger>) -> Option<usize> {
        let effects = self.waits.remove(&handle)?;
        Some(ledger.map_or(0, |it| self.confirmations(&effects, it).0))
    }
}

fn others(ledger: &Ledger) -> impl Iterator<Item = SiteId> {
    let status = ledger.status();
    (status.members.iter().copied()).filter(|&site| site != status.site)
}
