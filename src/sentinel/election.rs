//! Agreeing that a master is objectively down, and electing the Sentinel that leads its failover.
//!
//! Both use SENTINEL IS-MASTER-DOWN-BY-ADDR. For each group, a Sentinel has one vote in each epoch,
//! and gives it to the first candidate that asks. A leader needs the votes of a majority of all the
//! known Sentinels, reachable or not, so an epoch has at most one leader.

use rand::RngExt;

use super::address::{parse_host, parse_port};
use super::common::{Common, Level};
use super::group::{Group, InstanceId};
use super::hello::parse_id;
use super::link::RequestKind;
use super::{Epoch, Millis, Sentinel};
use crate::resp::Value;

/// A candidate first waits a random time up to this, so that two seldom start together and split
/// the vote.
const MAX_DESYNC: Millis = 500;
/// A peer's report that the master is down expires after this many `ask` periods.
const OPINION_LIFE_IN_PERIODS: Millis = 5;

/// Our own latest vote.
#[derive(Default)]
pub(super) struct Vote {
    pub epoch: Epoch,
    /// Whom we voted for. The config file stores only the epoch, so this is `None` after a restart.
    leader: Option<String>,
    pub is_saved: bool,
}

impl Vote {
    /// A vote that rules out voting in `epoch` or any earlier one.
    pub fn spent_up_to(epoch: Epoch) -> Self {
        Self {
            epoch,
            ..Self::default()
        }
    }

    fn leader_once_saved(&self) -> Option<&str> {
        self.leader.as_deref().filter(|_| self.is_saved)
    }
}

/// Another Sentinel's answers about the master: whether it is down, and whom that Sentinel voted
/// for.
#[derive(Default)]
pub(super) struct Opinion {
    said_down_at: Option<Millis>,
    pub vote: Option<(String, Epoch)>,
}

impl Opinion {
    /// Records a reply to SENTINEL IS-MASTER-DOWN-BY-ADDR. Returns `None` if the reply is
    /// malformed.
    pub fn update(&mut self, reply: &Value, now: Millis) -> Option<()> {
        let Value::Aggregate(_, items) = reply else {
            return None;
        };
        let [
            Value::Integer(is_down @ 0..=1),
            Value::Bulk(leader),
            Value::Integer(epoch @ 0..),
        ] = &items[..]
        else {
            return None;
        };
        if leader != b"*" {
            self.vote = Some((parse_id(leader)?.into(), *epoch));
        }
        self.said_down_at = (*is_down == 1).then_some(now);
        Some(())
    }

    pub fn says_down(&self, common: &Common) -> bool {
        !common.is_due(
            self.said_down_at,
            OPINION_LIFE_IN_PERIODS * common.periods.ask,
        )
    }
}

impl Group {
    pub fn majority(&self) -> usize {
        let voters = self.peers.len() + 1;
        voters / 2 + 1
    }

    /// Updates the master's ODOWN state: it is down if we and enough others to make the quorum say
    /// so.
    pub fn update_odown(&mut self, common: &mut Common) {
        let count = 1 + self
            .peers
            .iter()
            .filter(|peer| peer.opinion.says_down(common))
            .count();
        let is_odown = self.master.is_down() && count >= self.policy.quorum;
        match (is_odown, self.odown_since) {
            (true, None) => {
                self.warn(
                    common,
                    "+odown",
                    format_args!("#quorum {count}/{}", self.policy.quorum),
                );
                self.odown_since = Some(common.now);
                self.delay_failover(0, common);
            }
            (false, Some(_)) => {
                self.emit(common, Level::Warning, "-odown", InstanceId::Master);
                self.odown_since = None;
            }
            _ => {}
        }
    }

    /// Keeps this Sentinel from starting a failover for `wait`, plus a random delay.
    fn delay_failover(&mut self, wait: Millis, common: &mut Common) {
        let until = common.now + wait + common.rng.random_range(0..MAX_DESYNC);
        self.next_failover_at = self.next_failover_at.max(until);
    }

    /// Votes for `candidate`, unless `epoch` is out of date or we have already voted in it.
    pub fn vote_for(&mut self, candidate: &str, epoch: Epoch, common: &mut Common) {
        common.reach_epoch(epoch);
        if epoch == common.epoch && epoch > self.vote.epoch {
            self.vote = Vote {
                epoch,
                leader: Some(candidate.into()),
                is_saved: false,
            };
            common.is_unsaved = true;
            self.announce(
                common,
                Level::Warning,
                "+vote-for-leader",
                format!("{candidate} {epoch}"),
            );
            // The candidate gets the time for a whole failover before we try one.
            self.delay_failover(2 * self.policy.failover_timeout, common);
        }
    }

    /// Whether we have voted for ourselves in `epoch`, and that vote is saved.
    pub fn is_candidate_in(&self, epoch: Epoch, common: &Common) -> bool {
        self.vote.epoch == epoch && self.vote.leader_once_saved() == Some(&common.id)
    }

    pub fn has_won(&self, epoch: Epoch, common: &Common) -> bool {
        let ours = Some((common.id.clone(), epoch));
        let votes = 1 + self
            .peers
            .iter()
            .filter(|peer| peer.opinion.vote == ours)
            .count();
        self.is_candidate_in(epoch, common) && votes >= self.majority().max(self.policy.quorum)
    }

    /// While the master is SDOWN, asks the other Sentinels whether they agree. If we are a
    /// candidate, the same request asks for their votes.
    pub fn ask_peers(&mut self, common: &Common) {
        if !self.master.is_down() {
            return;
        }
        let (epoch, candidate) = match &self.failover {
            Some(failover) if self.is_candidate_in(failover.epoch, common) => {
                (failover.epoch, &common.id[..])
            }
            Some(_) if !self.vote.is_saved => return,
            _ => (common.epoch, "*"),
        };
        let address = &self.master.address;
        let host = common.host_of(address);
        let port = address.port.to_string();
        let epoch = epoch.to_string();
        let words = [
            "SENTINEL",
            "is-master-down-by-addr",
            &host,
            &port,
            &epoch,
            candidate,
        ];
        for peer in &mut self.peers {
            if peer.commands.has_room() && common.is_due(peer.sent.question, common.periods.ask) {
                peer.sent.question = Some(common.now);
                peer.commands
                    .send(RequestKind::Opinion, &words.map(str::as_bytes));
            }
        }
    }
}

impl Sentinel {
    /// The name of the group whose master is at this address.
    pub fn group_at(&self, host: &[u8], port: &[u8]) -> Option<String> {
        let address = self
            .common
            .names
            .cached_address(parse_host(host)?, parse_port(port)?);
        self.groups
            .values()
            .find(|group| group.master.address.is_same(&address))
            .map(|group| group.name.clone())
    }

    /// Whether to tell other Sentinels that the group's master is down. In TILT mode we never do.
    pub fn holds_down(&self, group: &str) -> bool {
        !self.common.tilt.is_on()
            && self
                .groups
                .get(group)
                .is_some_and(|group| group.master.is_down())
    }

    /// Handles another Sentinel's request for our vote.
    pub fn consider_candidate(&mut self, group: &str, candidate: &[u8], epoch: Epoch) {
        // A request names only an address. We may monitor that master under several names, and must
        // not vote once for each.
        let master = self.groups.get(group).map(|group| &group.master.address);
        let is_spent = |other: &Group| {
            other.vote.epoch >= epoch && master.is_some_and(|it| it.is_same(&other.master.address))
        };
        if self.groups.values().any(is_spent) {
            return;
        }
        match (self.groups.get_mut(group), parse_id(candidate)) {
            (Some(group), Some(candidate)) => group.vote_for(candidate, epoch, &mut self.common),
            _ => self
                .common
                .complain("Ignoring a request for a vote that names no Sentinel.".into()),
        }
    }

    /// Our latest vote as the leader's id and the epoch. The id is `*` if it is unknown, and a vote
    /// that is not yet saved is reported as none.
    pub fn vote_in(&self, group: &str) -> (&str, Epoch) {
        let vote = self
            .groups
            .get(group)
            .map(|group| &group.vote)
            .filter(|vote| vote.is_saved);
        vote.map_or(("*", 0), |vote| {
            (vote.leader_once_saved().unwrap_or("*"), vote.epoch)
        })
    }
}
