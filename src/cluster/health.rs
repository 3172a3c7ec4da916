//! Failure detection, and the cluster's state (`ok` or `fail`).
//!
//! A node that leaves a ping unanswered for the node timeout is marked PFAIL, which is only a local
//! opinion. Opinions spread by gossip, and those of masters are kept as failure reports. When a
//! node holds reports from a majority of the masters, it marks the silent node FAIL and broadcasts
//! that. FAIL is what lets the node's replicas start an election.

use super::node::{Flags, Id, ME, Node, NodeIndex};
use super::packet::Body;
use super::{Cluster, TICK};
use crate::keyspace::{Millis, SLOT_COUNT};

/// The longest that a restarted master refuses requests while it waits to hear whether a replica
/// has replaced it.
const START_DELAY: Millis = 2000;
/// A master that leaves a minority partition waits likewise, for the node timeout clamped to these
/// bounds.
const REJOIN_DELAY: (Millis, Millis) = (500, 5000);

#[derive(Default)]
pub struct Health {
    is_up: bool,
    /// The cluster is up and this node is a master. It is cached so that routing a request tests
    /// one flag.
    pub(super) is_serving: bool,
    /// Something that `is_up` depends on may have changed.
    pub(super) is_stale: bool,
    /// This node was restored from `nodes.conf`, and has yet to hear from all its peers.
    pub(super) has_restarted: bool,
    first_turn: Millis,
    in_minority_at: Option<Millis>,
}

impl Cluster {
    #[inline]
    pub fn is_up(&self) -> bool {
        self.health.is_up
    }

    /// The masters that own slots. Only they vote, and their number is the cluster's size.
    pub(super) fn voters(&self) -> impl Iterator<Item = (NodeIndex, &Node)> {
        self.nodes
            .iter()
            .filter(|&(member, _)| self.is_voter(member))
    }

    pub(super) fn is_voter(&self, member: NodeIndex) -> bool {
        self.slots.count_of(member) > 0 && self.nodes[member].is(Flags::MASTER)
    }

    pub(super) fn quorum(&self) -> usize {
        self.voters().count() / 2 + 1
    }

    /// Marks as PFAIL each node that has been silent for the node timeout since it was pinged.
    pub(super) fn detect_timeouts(&mut self) {
        let now = self.now();
        let timeout = self.timeout();
        // A node without an address cannot be pinged, so its timeout starts as if it had been.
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
            self.nodes[member].flags |= Flags::PFAIL;
            self.fail_if_quorum_agrees(member);
        }
    }

    /// Records or withdraws the failure report of `reporter` about `member`.
    pub(super) fn note_failure_report(
        &mut self,
        reporter: NodeIndex,
        member: NodeIndex,
        is_failing: bool,
    ) {
        let reports = &mut self.nodes[member].reports;
        let earlier = reports.iter().position(|&(other, _)| other == reporter);
        let was_failing = earlier.is_some();
        if let Some(index) = earlier {
            reports.swap_remove(index);
        }
        if is_failing {
            reports.push((reporter, self.local.now));
        }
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
            self.fail_if_quorum_agrees(member);
        }
    }

    /// Counts the failure reports about `member`, after dropping those older than two node
    /// timeouts.
    pub fn count_reports(&mut self, member: NodeIndex) -> usize {
        let since = self.now() - 2 * self.timeout();
        self.nodes[member].reports.retain(|&(_, at)| at >= since);
        self.nodes[member].reports.len()
    }

    /// Promotes PFAIL to FAIL if a majority of the masters agree.
    fn fail_if_quorum_agrees(&mut self, member: NodeIndex) {
        if !self.nodes[member].is(Flags::PFAIL) {
            return;
        }
        let mut agreeing = self.count_reports(member);
        if self.me().is(Flags::MASTER) {
            agreeing += 1;
        }
        if agreeing >= self.quorum() {
            self.log.notice(format_args!(
                "Marking node {} as failing (quorum reached).",
                self.nodes[member]
            ));
            self.mark_failed(member);
            self.broadcast(&Body::Fail(self.nodes[member].id));
        }
    }

    /// Tells every node that this one has failed, as it is about to exit. Its replicas then hold an
    /// election without waiting for the node timeout, whichever kind of server they are.
    pub fn announce_own_failure(&mut self) {
        self.log
            .notice("Asking the replicas to fail over, before shutting down.");
        self.broadcast(&Body::Fail(self.me().id));
    }

    /// Handles a FAIL packet about the node `id`.
    pub(super) fn accept_fail(&mut self, sender: NodeIndex, id: Id) {
        if let Some(member) = self.nodes.find(id)
            && !self.nodes[member].is(Flags::FAIL | Flags::MYSELF)
        {
            self.log.notice(format_args!(
                "FAIL message received from {} about {}",
                self.nodes[sender], self.nodes[member]
            ));
            self.mark_failed(member);
        }
    }

    fn mark_failed(&mut self, member: NodeIndex) {
        let node = &mut self.nodes[member];
        node.flags = (node.flags - Flags::PFAIL) | Flags::FAIL;
        node.failed_at = self.local.now;
        self.changed();
    }

    /// Handles a PONG by clearing PFAIL or FAIL. A master with slots keeps FAIL until two node
    /// timeouts after it was marked, so that a failover that has begun can finish.
    pub(super) fn note_pong(&mut self, member: NodeIndex) {
        let now = self.now();
        let grace = if self.is_voter(member) {
            2 * self.timeout()
        } else {
            0
        };
        let node = &mut self.nodes[member];
        node.answered_at = now;
        node.pinged_at = None;
        if !self.health.is_up {
            self.health.is_stale = true;
        }
        if node.is(Flags::PFAIL) {
            node.flags -= Flags::PFAIL;
            self.health.is_stale = true;
        } else if node.is(Flags::FAIL) && now - node.failed_at.max(self.health.first_turn) >= grace
        {
            node.flags -= Flags::FAIL;
            self.log.notice(format_args!(
                "Clear FAIL state for node {node}: it is reachable again."
            ));
            self.changed();
        }
    }

    /// Whether `node` counts towards the majority that this node needs to keep serving.
    ///
    /// It stops counting one node timeout after it was last heard of. PFAIL comes later, a node
    /// timeout after the ping that followed. So a master that is cut off stops taking writes before
    /// the other side of the partition can have replaced it.
    fn is_reachable(&self, node: &Node) -> bool {
        let now = self.now();
        let timeout = self.timeout();
        let is_overdue = node
            .pinged_at
            .is_some_and(|at| now - at > (timeout / 2 - TICK).max(timeout / 4));
        let is_silent = now - node.heard_at.max(node.answered_at) > timeout;
        let is_lost = node.is(Flags::FAILING) || (is_overdue && is_silent);
        !is_lost
    }

    /// Recomputes the cluster's state if it is stale. The cluster is up when this node reaches a
    /// majority of the masters, all slots are served (if `cluster-require-full-coverage` demands
    /// it), and this node is not a master that may have been replaced while it was away.
    pub(super) fn update_state(&mut self) {
        if !std::mem::take(&mut self.health.is_stale) {
            return;
        }
        let now = self.now();
        if self.health.first_turn == 0 {
            self.health.first_turn = now;
        }
        let mut size = 0;
        let mut reachable = 0;
        let mut covered = 0;
        for (member, node) in self.voters() {
            size += 1;
            if self.is_reachable(node) {
                reachable += 1;
            }
            if !node.is(Flags::FAIL) {
                covered += self.slots.count_of(member);
            }
        }
        let has_majority = reachable > size / 2;
        if size > 0 && !has_majority {
            self.health.in_minority_at = Some(now);
        }
        if self.health.has_restarted {
            let is_unheard =
                |(member, node): (NodeIndex, &Node)| member != ME && node.heard_at == 0;
            self.health.has_restarted =
                now - self.health.first_turn < START_DELAY && self.nodes.iter().any(is_unheard);
        }
        let rejoin_delay = self.timeout().clamp(REJOIN_DELAY.0, REJOIN_DELAY.1);
        let has_just_rejoined = self
            .health
            .in_minority_at
            .is_some_and(|at| now - at < rejoin_delay);
        let may_be_replaced = self.me().is(Flags::MASTER)
            && !self.health.is_up
            && (self.health.has_restarted || has_just_rejoined);
        let is_covered = covered == SLOT_COUNT || !self.settings.cluster_require_full_coverage;
        let is_up = has_majority && is_covered && !may_be_replaced;
        if self.health.is_up != is_up {
            self.health.is_up = is_up;
            self.log.notice(format_args!(
                "Cluster state changed: {}",
                if is_up { "ok" } else { "fail" }
            ));
            self.pending.is_rerouted = true;
        }
        self.health.is_serving = is_up && self.me().is(Flags::MASTER);
    }
}
