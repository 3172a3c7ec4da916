//! Noticing that a node has failed, and judging whether the cluster is up.

use super::node::{Flags, Id, ME, Member, Node};
use super::packet::Body;
use super::{Cluster, TICK};
use crate::keyspace::{Millis, SLOT_COUNT};

/// How long a master that has restarted waits to hear whether it has been replaced.
const START_DELAY: Millis = 2000;
/// The bounds of the same wait after a partition.
const REJOIN_DELAY: (Millis, Millis) = (500, 5000);

#[derive(Default)]
pub struct Health {
    is_up: bool,
    /// The cluster is up and this node is a master. One test stands for both.
    pub(super) is_serving: bool,
    pub(super) is_stale: bool,
    /// It had peers at its start, and has yet to hear from them.
    pub(super) has_restarted: bool,
    first_turn: Millis,
    in_minority_at: Option<Millis>,
}

impl Cluster {
    #[inline]
    pub fn is_up(&self) -> bool {
        self.health.is_up
    }

    /// The masters that have slots. They alone vote.
    pub(super) fn voters(&self) -> impl Iterator<Item = (Member, &Node)> {
        self.nodes
            .iter()
            .filter(|&(member, _)| self.is_voter(member))
    }

    pub(super) fn is_voter(&self, member: Member) -> bool {
        self.slots.count_of(member) > 0 && self.nodes[member].is(Flags::MASTER)
    }

    pub(super) fn quorum(&self) -> usize {
        self.voters().count() / 2 + 1
    }

    pub(super) fn suspect_the_silent(&mut self) {
        let now = self.now();
        let timeout = self.timeout();
        // One that cannot be dialled is as good as pinged.
        for member in self.nodes.peers(|node| node.is(Flags::NO_ADDRESS)) {
            self.nodes[member].pinged_at.get_or_insert(now);
        }
        let is_silent = |node: &Node| {
            node.pinged_at
                .is_some_and(|at| now - at.max(node.heard_at) > timeout)
        };
        for member in self
            .nodes
            .peers(|node| !node.is(Flags::FAILING | Flags::HANDSHAKE) && is_silent(node))
        {
            self.log.verbose(format_args!(
                "*** NODE {} possibly failing",
                self.nodes[member]
            ));
            self.nodes[member].flags |= Flags::SUSPECTED;
            self.weigh_reports(member);
        }
    }

    pub(super) fn note_report(&mut self, reporter: Member, member: Member, is_failing: bool) {
        let reports = &mut self.nodes[member].reports;
        let was_failing = reports
            .iter()
            .position(|&(other, _)| other == reporter)
            .map(|at| reports.swap_remove(at))
            .is_some();
        reports.extend(is_failing.then_some((reporter, self.situation.now)));
        if is_failing != was_failing {
            let state = if is_failing {
                "as not reachable"
            } else {
                "is back online"
            };
            self.log.verbose(format_args!(
                "Node {} reported node {} {state}.",
                self.nodes[reporter], self.nodes[member]
            ));
        }
        if is_failing {
            self.weigh_reports(member);
        }
    }

    /// How many masters have lately said that it is failing.
    pub fn count_reports(&mut self, member: Member) -> usize {
        let since = self.now() - 2 * self.timeout();
        self.nodes[member].reports.retain(|&(_, at)| at >= since);
        self.nodes[member].reports.len()
    }

    fn weigh_reports(&mut self, member: Member) {
        if self.nodes[member].is(Flags::SUSPECTED)
            && self.count_reports(member) + usize::from(self.me().is(Flags::MASTER))
                >= self.quorum()
        {
            self.log.notice(format_args!(
                "Marking node {} as failing (quorum reached).",
                self.nodes[member]
            ));
            self.mark_failed(member);
            self.broadcast(&Body::Fail(self.nodes[member].id));
        }
    }

    pub(super) fn accept_verdict(&mut self, sender: Member, id: Id) {
        if let Some(member) = self
            .nodes
            .find(id)
            .filter(|&member| !self.nodes[member].is(Flags::FAILED | Flags::MYSELF))
        {
            self.log.notice(format_args!(
                "FAIL message received from {} about {}",
                self.nodes[sender], self.nodes[member]
            ));
            self.mark_failed(member);
        }
    }

    fn mark_failed(&mut self, member: Member) {
        let node = &mut self.nodes[member];
        node.flags = (node.flags - Flags::SUSPECTED) | Flags::FAILED;
        node.failed_at = self.situation.now;
        self.changed();
    }

    /// A master with slots stays failed for a while after it is back, so that a failover that has begun can end.
    pub(super) fn note_answer(&mut self, member: Member) {
        let now = self.now();
        let grace = if self.is_voter(member) {
            2 * self.timeout()
        } else {
            0
        };
        let node = &mut self.nodes[member];
        node.answered_at = now;
        node.pinged_at = None;
        self.health.is_stale |= !self.health.is_up;
        if node.is(Flags::SUSPECTED) {
            node.flags = node.flags - Flags::SUSPECTED;
            self.health.is_stale = true;
        } else if node.is(Flags::FAILED)
            && now - node.failed_at.max(self.health.first_turn) >= grace
        {
            node.flags -= Flags::FAILED;
            self.log.notice(format_args!(
                "Clear FAIL state for node {node}: it is reachable again."
            ));
            self.changed();
        }
    }

    /// Whether it counts towards this node's majority. It stops counting a node timeout after it was last heard of,
    /// which is before it is suspected, and so before the other side of a partition can have replaced this node.
    fn is_in_touch(&self, node: &Node) -> bool {
        let now = self.now();
        let timeout = self.timeout();
        let is_overdue = node
            .pinged_at
            .is_some_and(|at| now - at > (timeout / 2 - TICK).max(timeout / 4));
        !(node.is(Flags::FAILING)
            || is_overdue && now - node.heard_at.max(node.answered_at) > timeout)
    }

    pub(super) fn judge_health(&mut self) {
        if !std::mem::take(&mut self.health.is_stale) {
            return;
        }
        let now = self.now();
        if self.health.first_turn == 0 {
            self.health.first_turn = now;
        }
        let mut size = 0;
        let mut in_touch = 0;
        let mut covered = 0;
        for (member, node) in self.voters() {
            size += 1;
            in_touch += usize::from(self.is_in_touch(node));
            covered += if node.is(Flags::FAILED) {
                0
            } else {
                self.slots.count_of(member)
            };
        }
        let has_majority = in_touch > size / 2;
        if size > 0 && !has_majority {
            self.health.in_minority_at = Some(now);
        }
        self.health.has_restarted &= now - self.health.first_turn < START_DELAY
            && self
                .nodes
                .iter()
                .any(|(member, node)| member != ME && node.heard_at == 0);
        let rejoin_delay = self.timeout().clamp(REJOIN_DELAY.0, REJOIN_DELAY.1);
        let may_be_replaced = self.me().is(Flags::MASTER)
            && !self.health.is_up
            && (self.health.has_restarted
                || self
                    .health
                    .in_minority_at
                    .is_some_and(|at| now - at < rejoin_delay));
        let is_covered = covered == SLOT_COUNT || !self.settings.cluster_require_full_coverage;
        let is_up = has_majority && is_covered && !may_be_replaced;
        if std::mem::replace(&mut self.health.is_up, is_up) != is_up {
            self.log.notice(format_args!(
                "Cluster state changed: {}",
                if is_up { "ok" } else { "fail" }
            ));
            self.news.is_rerouted = true;
        }
        self.health.is_serving = is_up && self.me().is(Flags::MASTER);
    }
}
