//! Agreeing that a master is down, and on who is to replace it.
//!
//! Each Sentinel has one vote for a group in each epoch, and gives it to the first that asks. A leader needs
//! a majority of all the Sentinels ever seen, so an epoch has at most one.

use rand::RngExt;

use super::address::{parse_host, parse_port};
use super::common::{Common, Level};
use super::group::{Group, Who};
use super::hello::parse_id;
use super::link::Ask;
use super::{Epoch, Millis, Sentinel};
use crate::resp::Value;

/// A candidate first waits for up to this long, so that two seldom stand at once and split the vote.
const MAX_HESITATION: Millis = 500;
/// An opinion is forgotten after this many questions have gone unanswered.
const OPINION_LIFE_IN_PERIODS: Millis = 5;

/// Our own latest vote.
#[derive(Default)]
pub(super) struct Vote {
    pub epoch: Epoch,
    /// The file does not hold it, so it is unknown after a restart.
    leader: Option<String>,
    pub is_saved: bool,
}

impl Vote {
    /// Leaves no vote to give in `epoch` or before.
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

/// What another Sentinel has told us.
#[derive(Default)]
pub(super) struct Opinion {
    said_down_at: Option<Millis>,
    pub vote: Option<(String, Epoch)>,
}

impl Opinion {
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

    /// Decides whether a quorum holds the master to be down.
    pub fn judge_master(&mut self, common: &mut Common) {
        let count = 1 + self
            .peers
            .iter()
            .filter(|peer| peer.opinion.says_down(common))
            .count();
        match (
            self.master.is_down() && count >= self.policy.quorum,
            self.agreed_down_since,
        ) {
            (true, None) => {
                self.warn(
                    common,
                    "+odown",
                    format_args!("#quorum {count}/{}", self.policy.quorum),
                );
                self.agreed_down_since = Some(common.now);
                self.hold_back(0, common);
            }
            (false, Some(_)) => {
                self.tell(common, Level::Warning, "-odown", Who::Master);
                self.agreed_down_since = None;
            }
            _ => {}
        }
    }

    fn hold_back(&mut self, wait: Millis, common: &mut Common) {
        let until = common.now + wait + common.rng.random_range(0..MAX_HESITATION);
        self.may_stand_at = self.may_stand_at.max(until);
    }

    /// Votes for `candidate`, unless the epoch is past or its vote is given.
    pub fn consider(&mut self, candidate: &str, epoch: Epoch, common: &mut Common) {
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
            self.hold_back(2 * self.policy.failover_timeout, common);
        }
    }

    /// Whether our own vote in `epoch` is for ourselves, and safe on disk.
    pub fn is_standing_in(&self, epoch: Epoch, common: &Common) -> bool {
        self.vote.epoch == epoch && self.vote.leader_once_saved() == Some(&common.id)
    }

    pub fn has_won(&self, epoch: Epoch, common: &Common) -> bool {
        let ours = Some((common.id.clone(), epoch));
        let votes = 1 + self
            .peers
            .iter()
            .filter(|peer| peer.opinion.vote == ours)
            .count();
        self.is_standing_in(epoch, common) && votes >= self.majority().max(self.policy.quorum)
    }

    /// While the master seems down, asks the others what they think, and as a candidate, for their votes.
    pub fn ask_peers(&mut self, common: &Common) {
        if !self.master.is_down() {
            return;
        }
        let (epoch, candidate) = match &self.failover {
            Some(failover) if self.is_standing_in(failover.epoch, common) => {
                (failover.epoch, &common.id[..])
            }
            Some(_) if !self.vote.is_saved => return,
            _ => (common.epoch, "*"),
        };
        let address = &self.master.address;
        let [host, port, epoch] = [
            common.host_of(address),
            address.port.to_string(),
            epoch.to_string(),
        ];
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
                peer.commands.send(Ask::Opinion, &words.map(str::as_bytes));
            }
        }
    }
}

impl Sentinel {
    /// The name of the group whose master another Sentinel means.
    pub fn group_at(&self, host: &[u8], port: &[u8]) -> Option<String> {
        let address = self
            .common
            .names
            .guess(parse_host(host)?, parse_port(port)?);
        self.groups
            .values()
            .find(|group| group.master.address.is_same(&address))
            .map(|group| group.name.clone())
    }

    pub fn holds_down(&self, group: &str) -> bool {
        !self.common.tilt.is_on()
            && self
                .groups
                .get(group)
                .is_some_and(|group| group.master.is_down())
    }

    pub fn consider_candidate(&mut self, group: &str, candidate: &[u8], epoch: Epoch) {
        // A request names only an address, which we may watch, and have voted on, under another name too.
        let master = self.groups.get(group).map(|group| &group.master.address);
        let is_spent = |other: &Group| {
            other.vote.epoch >= epoch && master.is_some_and(|it| it.is_same(&other.master.address))
        };
        if self.groups.values().any(is_spent) {
            return;
        }
        match (self.groups.get_mut(group), parse_id(candidate)) {
            (Some(group), Some(candidate)) => group.consider(candidate, epoch, &mut self.common),
            _ => self
                .common
                .complain("Ignoring a request for a vote that names no Sentinel.".into()),
        }
    }

    /// Our latest vote, as far as it may be told: the leader or `*`, and the epoch.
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
