//! A failover, as its leader runs it: be elected, choose a replica, promote it, and repoint the rest.

use std::cmp::Reverse;

use super::address::Address;
use super::common::{Common, Failures, Level};
use super::group::{Group, Who};
use super::link::Ask;
use super::node::Node;
use super::report::Role;
use super::{Epoch, Millis};

/// A replica that lost its master this many times `down-after-milliseconds` before we did is too stale.
const MAX_STALENESS_IN_DOWN_PERIODS: Millis = 10;

pub(super) struct Failover {
    pub epoch: Epoch,
    /// An operator ordered it, so it needs no election.
    pub is_forced: bool,
    stage: Stage,
    started_at: Millis,
    stage_since: Millis,
}

/// The later ones hold the index of the chosen replica.
#[derive(Clone, Copy)]
enum Stage {
    Electing,
    Choosing,
    Promoting(usize),
    AwaitingPromotion(usize),
    Repointing(usize),
}

/// How far a replica is on its way to the new master.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Repointing {
    ToldAt(Millis),
    Syncing,
    Done,
}

impl Failover {
    pub fn chosen(&self) -> Option<usize> {
        match self.stage {
            Stage::Electing | Stage::Choosing => None,
            Stage::Promoting(index)
            | Stage::AwaitingPromotion(index)
            | Stage::Repointing(index) => Some(index),
        }
    }

    pub fn promoted(&self) -> Option<usize> {
        self.chosen()
            .filter(|_| matches!(self.stage, Stage::Repointing(_)))
    }

    pub fn stage_name(&self) -> &'static str {
        match self.stage {
            Stage::Electing => "wait_start",
            Stage::Choosing => "select_slave",
            Stage::Promoting(_) => "send_slaveof_noone",
            Stage::AwaitingPromotion(_) => "wait_promotion",
            Stage::Repointing(_) => "reconf_slaves",
        }
    }
}

impl Group {
    pub fn begin_failover(&mut self, is_forced: bool, common: &mut Common) {
        let epoch = common.epoch.saturating_add(1);
        let now = common.now;
        common.reach_epoch(epoch);
        self.failover = Some(Failover {
            epoch,
            is_forced,
            stage: Stage::Electing,
            started_at: now,
            stage_since: now,
        });
        self.tell(common, Level::Warning, "+try-failover", Who::Master);
        self.consider(&common.id.clone(), epoch, common);
        self.peers
            .iter_mut()
            .for_each(|peer| peer.sent.question = None);
        self.replicas.iter_mut().for_each(Node::hurry_report);
        common.hurry();
    }

    pub fn abort_failover(&mut self, channel: &'static str, common: &mut Common) {
        self.tell(common, Level::Warning, channel, Who::Master);
        self.failover = None;
    }

    pub fn advance_failover(&mut self, common: &mut Common) {
        let Some(Failover {
            epoch,
            is_forced,
            stage,
            started_at,
            stage_since,
        }) = self.failover
        else {
            if self.agreed_down_since.is_some() && self.may_stand_at <= common.now {
                self.begin_failover(false, common);
            }
            return;
        };
        let is_late = common.since(stage_since) > self.policy.failover_timeout;
        match stage {
            Stage::Electing
                if self.has_won(epoch, common)
                    || is_forced && self.is_standing_in(epoch, common) =>
            {
                self.tell(common, Level::Warning, "+elected-leader", Who::Master);
                if !common.crash_if_asked(Failures::AFTER_ELECTION) {
                    self.enter(Stage::Choosing, common);
                }
            }
            Stage::Electing
                if is_late || common.since(stage_since) > common.periods.election_timeout =>
            {
                self.abort_failover("-failover-abort-not-elected", common)
            }
            Stage::Electing => {}
            Stage::Choosing => self.choose(started_at, stage_since, common),
            Stage::AwaitingPromotion(index) if self.has_taken_over(index, stage_since) => {
                self.note_promotion(index, epoch, common)
            }
            Stage::Promoting(_) | Stage::AwaitingPromotion(_) if is_late => {
                self.abort_failover("-failover-abort-slave-timeout", common)
            }
            Stage::Promoting(index) => {
                if self.point(Who::Replica(index), None, common) {
                    self.enter(Stage::AwaitingPromotion(index), common);
                }
            }
            Stage::AwaitingPromotion(_) => {}
            Stage::Repointing(index) => self.repoint_the_rest(index, is_late, common),
        }
    }

    fn enter(&mut self, stage: Stage, common: &mut Common) {
        let (level, channel, who) = match stage {
            Stage::Electing | Stage::Choosing => {
                (Level::Warning, "+failover-state-select-slave", Who::Master)
            }
            Stage::Promoting(index) => (
                Level::Notice,
                "+failover-state-send-slaveof-noone",
                Who::Replica(index),
            ),
            Stage::AwaitingPromotion(index) => (
                Level::Notice,
                "+failover-state-wait-promotion",
                Who::Replica(index),
            ),
            Stage::Repointing(_) => (Level::Warning, "+failover-state-reconf-slaves", Who::Master),
        };
        self.tell(common, level, channel, who);
        if let Some(failover) = &mut self.failover {
            failover.stage = stage;
            failover.stage_since = common.now;
        }
        common.hurry();
    }

    fn choose(&mut self, started_at: Millis, stage_since: Millis, common: &mut Common) {
        // Offsets from before the master fell could pick a replica that lacks writes which another has.
        let is_awaited = |node: &Node| {
            node.commands.is_up()
                && !node.is_down()
                && node.reported_at().is_none_or(|at| at <= started_at)
        };
        if self.replicas.iter().any(is_awaited) && common.since(stage_since) < common.periods.ping {
            return;
        }
        let Some(index) = self.best_replica(common) else {
            return self.abort_failover("-failover-abort-no-good-slave", common);
        };
        self.tell(
            common,
            Level::Warning,
            "+selected-slave",
            Who::Replica(index),
        );
        self.enter(Stage::Promoting(index), common);
    }

    /// By the lowest priority, then the highest offset, then the lowest run id.
    pub fn best_replica(&self, common: &Common) -> Option<usize> {
        let down_since = self.master.pulse.down_since;
        let periods = &common.periods;
        let max_report_age = if down_since.is_some() {
            5 * periods.ping
        } else {
            3 * periods.info
        };
        let max_link_down = down_since.map_or(0, |since| common.since(since))
            + MAX_STALENESS_IN_DOWN_PERIODS * self.policy.down_after;
        let is_fit = |node: &Node| {
            !node.is_down()
                && node.commands.is_up()
                && node.report.priority != 0
                && node.report.link_down_for <= max_link_down
                && common.since(node.pulse.answered_well_at) <= 5 * periods.ping
                && !common.is_due(node.reported_at(), max_report_age)
        };
        (0..self.replicas.len())
            .filter(|&index| is_fit(&self.replicas[index]))
            .min_by_key(|&index| {
                let Node { report, id, .. } = &self.replicas[index];
                (report.priority, Reverse(report.offset), id.is_empty(), id)
            })
    }

    fn has_taken_over(&self, index: usize, told_at: Millis) -> bool {
        let node = &self.replicas[index];
        node.report.role == Role::Master && node.reported_at() >= Some(told_at)
    }

    /// From here on the failover cannot be undone, only overruled by a later one.
    fn note_promotion(&mut self, index: usize, epoch: Epoch, common: &mut Common) {
        self.config_epoch = epoch;
        common.is_unsaved = true;
        self.tell(
            common,
            Level::Warning,
            "+promoted-slave",
            Who::Replica(index),
        );
        self.enter(Stage::Repointing(index), common);
        if !common.crash_if_asked(Failures::AFTER_PROMOTION) {
            self.reconfigure_clients("leader", &self.replicas[index].address, common);
            self.nodes().for_each(|node| node.sent.hello = None);
        }
    }

    fn repoint_the_rest(&mut self, promoted: usize, is_late: bool, common: &mut Common) {
        let master = self.replicas[promoted].address.clone();
        let rest: Vec<_> = (0..self.replicas.len())
            .filter(|&index| index != promoted)
            .map(Who::Replica)
            .collect();
        rest.iter()
            .for_each(|&who| self.note_progress(who, &master, common));
        let is_busy = |node: &&Node| {
            !node.is_down() && node.repointing.is_some_and(|at| at != Repointing::Done)
        };
        for &who in &rest {
            let has_turn = is_late
                || self.replicas.iter().filter(is_busy).count() < self.policy.parallel_syncs;
            if has_turn && self[who].repointing.is_none() && self.point(who, Some(&master), common)
            {
                self[who].repointing = Some(Repointing::ToldAt(common.now));
                let channel = if is_late {
                    "+slave-reconf-sent-be"
                } else {
                    "+slave-reconf-sent"
                };
                self.tell(common, Level::Notice, channel, who);
                // One a tick. The links are replaced when the failover ends, and the order must leave first.
                return;
            }
        }
        if !rest
            .iter()
            .all(|&who| self[who].is_down() || self[who].repointing == Some(Repointing::Done))
        {
            if !is_late {
                return;
            }
            self.tell(
                common,
                Level::Warning,
                "+failover-end-for-timeout",
                Who::Master,
            );
        }
        self.tell(common, Level::Warning, "+failover-end", Who::Master);
        self.switch_master(master, common);
    }

    fn note_progress(&mut self, who: Who, master: &Address, common: &mut Common) {
        let follows = self.follows(who, master, common);
        let (next, channel) = match self[who].repointing {
            Some(Repointing::ToldAt(_)) if follows => (Repointing::Syncing, "+slave-reconf-inprog"),
            Some(Repointing::ToldAt(at))
                if common.since(at) > common.periods.replica_reconf_timeout =>
            {
                (Repointing::Done, "-slave-reconf-sent-timeout")
            }
            Some(Repointing::Syncing) if self[who].report.is_link_up => {
                (Repointing::Done, "+slave-reconf-done")
            }
            _ => return,
        };
        self[who].repointing = Some(next);
        self.tell(common, Level::Notice, channel, who);
    }

    /// Makes a server a replica of `master`, or for `None`, a master. Its clients are dropped, so that they
    /// ask again where the master is. Says whether the order could be sent.
    pub fn point(&mut self, who: Who, master: Option<&Address>, common: &Common) -> bool {
        if !self[who].commands.has_room() {
            return false;
        }
        let (host, port) = master.map_or(("NO".into(), "ONE".into()), |to| {
            (common.host_of(to), to.port.to_string())
        });
        let transaction: [(_, &[&[u8]]); 6] = [
            ("MULTI", &[b"MULTI"]),
            ("SLAVEOF", &[b"SLAVEOF", host.as_bytes(), port.as_bytes()]),
            ("CONFIG REWRITE", &[b"CONFIG", b"REWRITE"]),
            ("CLIENT KILL", &[b"CLIENT", b"KILL", b"TYPE", b"normal"]),
            ("CLIENT KILL", &[b"CLIENT", b"KILL", b"TYPE", b"pubsub"]),
            ("EXEC", &[b"EXEC"]),
        ];
        transaction
            .into_iter()
            .for_each(|(name, words)| self.send(who, Ask::Order(name), words));
        self[who].unsettled_at = common.now;
        self[who].hurry_report();
        true
    }
}
