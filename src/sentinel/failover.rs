//! A failover as its leader runs it: win the election, select a replica, promote it, and
//! reconfigure the other replicas to follow it. Each tick advances it by at most one [`Stage`].

use std::cmp::Reverse;

use super::address::Address;
use super::common::{Common, Failures, Level};
use super::group::{Group, InstanceId};
use super::link::RequestKind;
use super::node::Node;
use super::report::Role;
use super::{Epoch, Millis};

/// A replica is too stale to promote if it lost its master more than this many times
/// `down-after-milliseconds` before the master went down.
const MAX_STALENESS_IN_DOWN_PERIODS: Millis = 10;

pub(super) struct Failover {
    pub epoch: Epoch,
    /// SENTINEL FAILOVER started it, so it needs no votes from other Sentinels.
    pub is_forced: bool,
    stage: Stage,
    started_at: Millis,
    stage_since: Millis,
}

/// The stages in order. From `Promoting` on, each holds the index of the selected replica.
#[derive(Clone, Copy)]
enum Stage {
    Electing,
    Selecting,
    Promoting(usize),
    AwaitingPromotion(usize),
    Reconfiguring(usize),
}

/// A replica's progress in switching to the promoted master.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reconfiguring {
    /// SLAVEOF was sent at this time.
    SentAt(Millis),
    /// The replica names the new master, but its link is not up yet.
    Syncing,
    Done,
}

impl Failover {
    pub fn chosen(&self) -> Option<usize> {
        match self.stage {
            Stage::Electing | Stage::Selecting => None,
            Stage::Promoting(index)
            | Stage::AwaitingPromotion(index)
            | Stage::Reconfiguring(index) => Some(index),
        }
    }

    /// The selected replica, once it has reported being a master.
    pub fn promoted(&self) -> Option<usize> {
        self.chosen()
            .filter(|_| matches!(self.stage, Stage::Reconfiguring(_)))
    }

    pub fn stage_name(&self) -> &'static str {
        match self.stage {
            Stage::Electing => "wait_start",
            Stage::Selecting => "select_slave",
            Stage::Promoting(_) => "send_slaveof_noone",
            Stage::AwaitingPromotion(_) => "wait_promotion",
            Stage::Reconfiguring(_) => "reconf_slaves",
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
        self.emit(common, Level::Warning, "+try-failover", InstanceId::Master);
        self.vote_for(&common.id.clone(), epoch, common);
        for peer in &mut self.peers {
            peer.sent.question = None;
        }
        for replica in &mut self.replicas {
            replica.request_info_soon();
        }
        common.tick_soon();
    }

    pub fn abort_failover(&mut self, channel: &'static str, common: &mut Common) {
        self.emit(common, Level::Warning, channel, InstanceId::Master);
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
            if self.odown_since.is_some() && self.next_failover_at <= common.now {
                self.begin_failover(false, common);
            }
            return;
        };
        let is_late = common.since(stage_since) > self.policy.failover_timeout;
        match stage {
            Stage::Electing
                if self.has_won(epoch, common)
                    || is_forced && self.is_candidate_in(epoch, common) =>
            {
                self.emit(
                    common,
                    Level::Warning,
                    "+elected-leader",
                    InstanceId::Master,
                );
                if !common.crash_if_asked(Failures::AFTER_ELECTION) {
                    self.enter(Stage::Selecting, common);
                }
            }
            Stage::Electing
                if is_late || common.since(stage_since) > common.periods.election_timeout =>
            {
                self.abort_failover("-failover-abort-not-elected", common)
            }
            Stage::Electing => {}
            Stage::Selecting => self.select_replica(started_at, stage_since, common),
            Stage::AwaitingPromotion(index) if self.has_taken_over(index, stage_since) => {
                self.note_promotion(index, epoch, common)
            }
            Stage::Promoting(_) | Stage::AwaitingPromotion(_) if is_late => {
                self.abort_failover("-failover-abort-slave-timeout", common)
            }
            Stage::Promoting(index) => {
                if self.send_slaveof(InstanceId::Replica(index), None, common) {
                    self.enter(Stage::AwaitingPromotion(index), common);
                }
            }
            Stage::AwaitingPromotion(_) => {}
            Stage::Reconfiguring(index) => self.reconfigure_replicas(index, is_late, common),
        }
    }

    fn enter(&mut self, stage: Stage, common: &mut Common) {
        let (level, channel, instance) = match stage {
            Stage::Electing | Stage::Selecting => (
                Level::Warning,
                "+failover-state-select-slave",
                InstanceId::Master,
            ),
            Stage::Promoting(index) => (
                Level::Notice,
                "+failover-state-send-slaveof-noone",
                InstanceId::Replica(index),
            ),
            Stage::AwaitingPromotion(index) => (
                Level::Notice,
                "+failover-state-wait-promotion",
                InstanceId::Replica(index),
            ),
            Stage::Reconfiguring(_) => (
                Level::Warning,
                "+failover-state-reconf-slaves",
                InstanceId::Master,
            ),
        };
        self.emit(common, level, channel, instance);
        if let Some(failover) = &mut self.failover {
            failover.stage = stage;
            failover.stage_since = common.now;
        }
        common.tick_soon();
    }

    fn select_replica(&mut self, started_at: Millis, stage_since: Millis, common: &mut Common) {
        // Wait briefly for fresh INFO from every replica. Offsets from before the master failed
        // could select a replica that lacks writes which another has.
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
        self.emit(
            common,
            Level::Warning,
            "+selected-slave",
            InstanceId::Replica(index),
        );
        self.enter(Stage::Promoting(index), common);
    }

    /// Selects the replica to promote. Among those that are reachable and recent enough, the lowest
    /// priority number wins, then the highest offset, then the lowest run id. Priority 0 means
    /// never.
    pub fn best_replica(&self, common: &Common) -> Option<usize> {
        let sdown_since = self.master.pings.sdown_since;
        let periods = &common.periods;
        let max_report_age = if sdown_since.is_some() {
            5 * periods.ping
        } else {
            3 * periods.info
        };
        let max_link_down = sdown_since.map_or(0, |since| common.since(since))
            + MAX_STALENESS_IN_DOWN_PERIODS * self.policy.down_after;
        let is_fit = |node: &Node| {
            !node.is_down()
                && node.commands.is_up()
                && node.report.priority != 0
                && node.report.link_down_for <= max_link_down
                && common.since(node.pings.valid_reply_at) <= 5 * periods.ping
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

    /// Makes the failover's epoch the group's config epoch. From here on the failover cannot be
    /// aborted, only superseded by a later one.
    fn note_promotion(&mut self, index: usize, epoch: Epoch, common: &mut Common) {
        self.config_epoch = epoch;
        common.is_unsaved = true;
        self.emit(
            common,
            Level::Warning,
            "+promoted-slave",
            InstanceId::Replica(index),
        );
        self.enter(Stage::Reconfiguring(index), common);
        if !common.crash_if_asked(Failures::AFTER_PROMOTION) {
            self.reconfigure_clients("leader", &self.replicas[index].address, common);
            for node in self.nodes() {
                node.sent.hello = None;
            }
        }
    }

    /// Points the other replicas at the promoted one, `parallel-syncs` at a time, and ends the
    /// failover when all are done. After `failover-timeout` it stops waiting for their syncs.
    fn reconfigure_replicas(&mut self, promoted: usize, is_late: bool, common: &mut Common) {
        let master = self.replicas[promoted].address.clone();
        let rest: Vec<_> = (0..self.replicas.len())
            .filter(|&index| index != promoted)
            .map(InstanceId::Replica)
            .collect();
        for &instance in &rest {
            self.note_progress(instance, &master, common);
        }
        let is_busy = |node: &&Node| {
            !node.is_down()
                && node
                    .reconfiguring
                    .is_some_and(|at| at != Reconfiguring::Done)
        };
        for &instance in &rest {
            let has_turn = is_late
                || self.replicas.iter().filter(is_busy).count() < self.policy.parallel_syncs;
            if has_turn
                && self[instance].reconfiguring.is_none()
                && self.send_slaveof(instance, Some(&master), common)
            {
                self[instance].reconfiguring = Some(Reconfiguring::SentAt(common.now));
                let channel = if is_late {
                    "+slave-reconf-sent-be"
                } else {
                    "+slave-reconf-sent"
                };
                self.emit(common, Level::Notice, channel, instance);
                // Ending the failover replaces the links, so it must wait for a later tick, when
                // this SLAVEOF has been sent.
                return;
            }
        }
        let is_done =
            |node: &Node| node.is_down() || node.reconfiguring == Some(Reconfiguring::Done);
        if !rest.iter().all(|&instance| is_done(&self[instance])) {
            if !is_late {
                return;
            }
            self.emit(
                common,
                Level::Warning,
                "+failover-end-for-timeout",
                InstanceId::Master,
            );
        }
        self.emit(common, Level::Warning, "+failover-end", InstanceId::Master);
        self.switch_master(master, common);
    }

    fn note_progress(&mut self, instance: InstanceId, master: &Address, common: &mut Common) {
        let follows = self.follows(instance, master, common);
        let (next, channel) = match self[instance].reconfiguring {
            Some(Reconfiguring::SentAt(_)) if follows => {
                (Reconfiguring::Syncing, "+slave-reconf-inprog")
            }
            Some(Reconfiguring::SentAt(at))
                if common.since(at) > common.periods.replica_reconf_timeout =>
            {
                (Reconfiguring::Done, "-slave-reconf-sent-timeout")
            }
            Some(Reconfiguring::Syncing) if self[instance].report.is_link_up => {
                (Reconfiguring::Done, "+slave-reconf-done")
            }
            _ => return,
        };
        self[instance].reconfiguring = Some(next);
        self.emit(common, Level::Notice, channel, instance);
    }

    /// Makes a server a replica of `master`, or a master for `None`. The same transaction rewrites
    /// its config file and disconnects its clients, so that they ask Sentinel for the master again.
    /// Returns whether the commands could be sent.
    pub fn send_slaveof(
        &mut self,
        instance: InstanceId,
        master: Option<&Address>,
        common: &Common,
    ) -> bool {
        if !self[instance].commands.has_room() {
            return false;
        }
        let (host, port) = match master {
            Some(master) => (common.host_of(master), master.port.to_string()),
            None => ("NO".into(), "ONE".into()),
        };
        let transaction: [(_, &[&[u8]]); 6] = [
            ("MULTI", &[b"MULTI"]),
            ("SLAVEOF", &[b"SLAVEOF", host.as_bytes(), port.as_bytes()]),
            ("CONFIG REWRITE", &[b"CONFIG", b"REWRITE"]),
            ("CLIENT KILL", &[b"CLIENT", b"KILL", b"TYPE", b"normal"]),
            ("CLIENT KILL", &[b"CLIENT", b"KILL", b"TYPE", b"pubsub"]),
            ("EXEC", &[b"EXEC"]),
        ];
        for (name, words) in transaction {
            self.send(instance, RequestKind::Command(name), words);
        }
        self[instance].config_changed_at = common.now;
        self[instance].request_info_soon();
        true
    }
}
