//! Failover: how a replica replaces its master.
//!
//! A replica whose master is marked FAIL waits a short while, raises the current epoch and asks
//! every node for a vote. Each master with slots votes at most once in an epoch, so at most one
//! replica gathers a majority. The winner takes that epoch as its config epoch, which makes its
//! claim to the slots beat the old master's.
//!
//! A manual failover (CLUSTER FAILOVER) ends in the same election. Before it, the master pauses
//! writes and the replica catches up, so that no acknowledged write is lost.

use rand::RngExt;

use super::Cluster;
use super::node::{Flags, Id, ME, NodeIndex};
use super::packet::{Body, Header, Heartbeat, MessageFlags};
use crate::keyspace::Millis;

/// The fixed part of the wait before an election, which lets FAIL reach the voters.
const FAIL_SPREAD_DELAY: Millis = 500;
/// The bound of the random part, which keeps replicas from splitting the vote.
const RANDOM_DELAY: Millis = 500;
/// The wait for each replica that has more data, so that the most complete one asks first.
const RANK_DELAY: Millis = 1000;

/// This replica's attempt to be elected.
pub struct Election {
    starts_at: Millis,
    /// How many of the master's other replicas have a higher replication offset.
    rank: Millis,
    /// The epoch in which votes were requested, or `None` until they are.
    epoch: Option<u64>,
    votes: Vec<Id>,
}

/// A CLUSTER FAILOVER in progress, as either the master or the replica sees it.
pub struct ManualFailover {
    ends_at: Millis,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// This node is the master, and has paused writes for the given replica.
    Paused(NodeIndex),
    /// This node is the replica, and waits for the paused master's final offset.
    AwaitingOffset,
    /// The replica waits until it has replicated up to this offset.
    CatchingUp(u64),
    /// The replica may ask for votes.
    Electing,
}

impl ManualFailover {
    pub(super) fn involves(&self, member: NodeIndex) -> bool {
        self.stage == Stage::Paused(member)
    }
}

impl Cluster {
    fn stage(&self) -> Option<Stage> {
        self.manual_failover
            .as_ref()
            .map(|manual_failover| manual_failover.stage)
    }

    fn begin_manual_failover(&mut self, stage: Stage) {
        self.manual_failover = Some(ManualFailover {
            ends_at: self.now() + self.settings.cluster_manual_failover_timeout,
            stage,
        });
    }

    fn advance_manual_failover(&mut self, stage: Stage) {
        if let Some(manual_failover) = &mut self.manual_failover {
            manual_failover.stage = stage;
        }
    }

    /// The replica for which this master has paused writes.
    pub(super) fn successor(&self) -> Option<NodeIndex> {
        if let Some(Stage::Paused(replica)) = self.stage() {
            Some(replica)
        } else {
            None
        }
    }

    /// Whether this master is paused for a manual failover. While it is, the server must add
    /// nothing to its replication stream, not even expiries.
    pub fn holds_writes(&self) -> bool {
        self.successor().is_some()
    }

    pub(super) fn request_manual_failover(&mut self, master: NodeIndex, is_forced: bool) {
        self.election = None;
        if is_forced {
            self.begin_manual_failover(Stage::Electing);
        } else {
            self.begin_manual_failover(Stage::AwaitingOffset);
            self.send(&[master], &Body::PauseRequest);
        }
    }

    pub(super) fn pause_for(&mut self, replica: NodeIndex) {
        if self.nodes[replica].master == Some(ME)
            && self.me().is(Flags::MASTER)
            && !self.local.is_occupied
        {
            self.log.notice(format_args!(
                "Manual failover requested by replica {}.",
                self.nodes[replica]
            ));
            self.begin_manual_failover(Stage::Paused(replica));
            self.send_heartbeat(replica, Heartbeat::Ping);
        }
    }

    pub(super) fn note_paused_master(&mut self, sender: NodeIndex, header: &Header) {
        if self.stage() == Some(Stage::AwaitingOffset)
            && self.me().master == Some(sender)
            && header.message_flags.contains(MessageFlags::PAUSED)
        {
            self.log.notice(format_args!(
                "Received replication offset for paused master manual failover: {}",
                header.offset
            ));
            self.advance_manual_failover(Stage::CatchingUp(header.offset));
        }
    }

    pub(super) fn expire_manual_failover(&mut self) {
        let now = self.now();
        let expired = self
            .manual_failover
            .take_if(|manual_failover| manual_failover.ends_at < now);
        if expired.is_some() {
            self.log.warning("Manual failover timed out.");
            // The master takes writes again, so votes that come late must not count.
            self.election = None;
        }
    }

    /// Whether this replica's data is recent enough for an automatic failover, as
    /// `cluster-replica-validity-factor` defines that.
    fn is_fresh(&self) -> bool {
        let timeout = self.timeout();
        let factor = Millis::from(self.settings.cluster_replica_validity_factor);
        let allowed = timeout
            .saturating_mul(factor + 1)
            .saturating_add(1000 * self.stream_ping_period);
        factor == 0
            || self
                .local
                .synced_at
                .is_some_and(|at| self.now() - at <= allowed)
    }

    fn rank(&self, master: NodeIndex) -> Millis {
        let rivals = self
            .nodes
            .replicas_of(master)
            .filter(|(_, node)| !node.is(Flags::MYSELF | Flags::NO_FAILOVER));
        rivals
            .filter(|(_, node)| node.offset > self.local.offset)
            .count() as Millis
    }

    /// On a replica, takes the next step of a failover if one is called for: schedules the
    /// election, requests the votes, or takes over once it has a majority.
    pub(super) fn advance_election(&mut self) {
        let Some(master) = self.me().master.filter(|_| !self.local.is_occupied) else {
            return;
        };
        if let Some(Stage::CatchingUp(offset)) = self.stage()
            && self.local.offset >= offset
            && self.local.synced_at.is_some()
        {
            self.log
                .notice("All master replication stream processed, manual failover can start.");
            self.advance_manual_failover(Stage::Electing);
            self.election = None;
        }
        let is_manual = self.stage() == Some(Stage::Electing);
        let is_needed = self.nodes[master].is(Flags::FAIL)
            && !self.me().is(Flags::NO_FAILOVER)
            && self.is_fresh();
        if !(is_manual || is_needed) || self.slots.count_of(master) == 0 {
            return;
        }
        let now = self.now();
        // An election is open for one term. A retry comes a further term later, by when the masters
        // are allowed to vote for this shard again.
        let term = (2 * self.timeout()).max(2000);
        let rank = if is_manual { 0 } else { self.rank(master) };
        let mut election = match self
            .election
            .take()
            .filter(|election| now - election.starts_at <= 2 * term)
        {
            Some(election) => election,
            None => self.plan_election(master, rank, is_manual),
        };
        // While it waits, the replica may learn that others are ahead of it, and then waits longer.
        if election.epoch.is_none() {
            election.starts_at += (rank - election.rank).max(0) * RANK_DELAY;
            election.rank = election.rank.max(rank);
        }
        if (0..=term).contains(&(now - election.starts_at)) {
            match election.epoch {
                None => election.epoch = Some(self.ask_for_votes()),
                Some(epoch) if election.votes.len() >= self.quorum() => return self.win(epoch),
                Some(_) => {}
            }
        }
        self.election = Some(election);
    }

    fn plan_election(&mut self, master: NodeIndex, rank: Millis, is_manual: bool) -> Election {
        let delay = if is_manual {
            0
        } else {
            FAIL_SPREAD_DELAY + self.rng.random_range(0..RANDOM_DELAY) + rank * RANK_DELAY
        };
        self.log.notice(format_args!(
            "Start of election delayed for {delay} milliseconds (rank #{rank}, offset {}).",
            self.local.offset
        ));
        // The other replicas need this one's offset to find their own rank.
        for rival in self.nodes.peers(|node| node.master == Some(master)) {
            self.send_heartbeat(rival, Heartbeat::Pong);
        }
        Election {
            starts_at: self.now() + delay,
            rank,
            epoch: None,
            votes: Vec::new(),
        }
    }

    fn ask_for_votes(&mut self) -> u64 {
        self.current_epoch = self.next_epoch();
        self.pending.is_unsaved = true;
        self.log.notice(format_args!(
            "Starting a failover election for epoch {}.",
            self.current_epoch
        ));
        self.broadcast(&Body::VoteRequest);
        self.current_epoch
    }

    fn win(&mut self, epoch: u64) {
        self.log
            .notice("Failover election won: I'm the new master.");
        self.nodes[ME].epoch = self.me().epoch.max(epoch);
        self.log.notice(format_args!(
            "configEpoch set to {} after successful failover",
            self.me().epoch
        ));
        self.take_over();
    }

    pub(super) fn count_vote(&mut self, voter: NodeIndex, header: &Header) {
        let counts = self.is_voter(voter);
        if let Some(Election {
            epoch: Some(epoch),
            votes,
            ..
        }) = &mut self.election
            && counts
            && header.current_epoch >= *epoch
            && !votes.contains(&header.sender)
        {
            votes.push(header.sender);
        }
    }

    /// Handles a request for a vote. A refusal is only logged, since the protocol has no packet for
    /// it.
    pub(super) fn consider_vote(&mut self, candidate: NodeIndex, header: &Header) {
        if !self.is_voter(ME) {
            return;
        }
        match self.master_to_replace(candidate, header) {
            Ok(master) => {
                self.last_vote_epoch = self.current_epoch;
                self.pending.is_unsaved = true;
                self.nodes[master].voted_at = Some(self.now());
                self.send(&[candidate], &Body::Vote);
                self.log.notice(format_args!(
                    "Failover auth granted to {} for epoch {}",
                    self.nodes[candidate], self.current_epoch
                ));
            }
            Err(reason) => self.log.warning(format_args!(
                "Failover auth denied to {}: {reason}",
                self.nodes[candidate]
            )),
        }
    }

    /// Returns the master that `candidate` would replace, or the reason to deny it the vote.
    fn master_to_replace(
        &self,
        candidate: NodeIndex,
        header: &Header,
    ) -> Result<NodeIndex, &'static str> {
        let master = self.nodes[candidate]
            .master
            .ok_or("it is no replica of a known master")?;
        let node = &self.nodes[master];
        let is_forced = header.message_flags.contains(MessageFlags::FORCED);
        if header.current_epoch < self.current_epoch {
            Err("its epoch is past")
        } else if self.last_vote_epoch == self.current_epoch {
            Err("already voted for this epoch")
        } else if !is_forced && !node.is(Flags::FAIL) {
            Err("its master is up")
        } else if !is_forced
            && node
                .voted_at
                .is_some_and(|at| self.now() - at < 2 * self.timeout())
        {
            Err("a replica of the same master had a vote too recently")
        } else if self.newer_owner(header).is_some() {
            Err("one of its slots has a newer owner")
        } else {
            Ok(master)
        }
    }
}
