//! How a replica takes its master's place: by the masters' votes, after a failure or on request.

use rand::RngExt;

use super::Cluster;
use super::node::{Flags, Id, ME, Member};
use super::packet::{Beat, Body, Header, Marks};
use crate::keyspace::Millis;

/// A replica waits for the news of the failure to spread, then by chance, then for each that has more data.
const NEWS_DELAY: Millis = 500;
const RANDOM_DELAY: Millis = 500;
const RANK_DELAY: Millis = 1000;
const HANDOVER_TIME: Millis = 5000;

pub struct Election {
    starts_at: Millis,
    /// How many of the other replicas have more of the stream.
    rank: Millis,
    /// `None` until votes are asked for.
    epoch: Option<u64>,
    votes: Vec<Id>,
}

/// A failover that was asked for.
pub struct Handover {
    ends_at: Millis,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// This node is the master, and holds its writes for this replica.
    Yielding(Member),
    /// This node is the replica. It waits for the master's last offset, then to reach that, then for votes.
    Asking,
    CatchingUp(u64),
    Standing,
}

impl Handover {
    pub(super) fn involves(&self, member: Member) -> bool {
        self.stage == Stage::Yielding(member)
    }
}

impl Cluster {
    fn stage(&self) -> Option<Stage> {
        self.handover.as_ref().map(|handover| handover.stage)
    }

    fn begin_handover(&mut self, stage: Stage) {
        self.handover = Some(Handover {
            ends_at: self.now() + HANDOVER_TIME,
            stage,
        });
    }

    fn advance_handover(&mut self, stage: Stage) {
        self.handover
            .iter_mut()
            .for_each(|handover| handover.stage = stage);
    }

    /// The replica that this master is handing over to.
    pub(super) fn successor(&self) -> Option<Member> {
        if let Some(Stage::Yielding(replica)) = self.stage() {
            Some(replica)
        } else {
            None
        }
    }

    /// While it is so, the server must let nothing into its replication stream.
    pub fn holds_writes(&self) -> bool {
        self.successor().is_some()
    }

    pub(super) fn ask_for_handover(&mut self, master: Member, is_forced: bool) {
        self.election = None;
        self.begin_handover(if is_forced {
            Stage::Standing
        } else {
            Stage::Asking
        });
        if !is_forced {
            self.send(&[master], &Body::PauseRequest);
        }
    }

    pub(super) fn yield_to(&mut self, replica: Member) {
        if self.nodes[replica].master == Some(ME)
            && self.me().is(Flags::MASTER)
            && !self.situation.is_occupied
        {
            self.log.notice(format_args!(
                "Manual failover requested by replica {}.",
                self.nodes[replica]
            ));
            self.begin_handover(Stage::Yielding(replica));
            self.beat(replica, Beat::Ping);
        }
    }

    pub(super) fn note_paused_master(&mut self, sender: Member, header: &Header) {
        if self.stage() == Some(Stage::Asking)
            && self.me().master == Some(sender)
            && header.marks.contains(Marks::PAUSED)
        {
            self.log.notice(format_args!(
                "Received replication offset for paused master manual failover: {}",
                header.offset
            ));
            self.advance_handover(Stage::CatchingUp(header.offset));
        }
    }

    pub(super) fn expire_handover(&mut self) {
        if self
            .handover
            .take_if(|handover| handover.ends_at < self.situation.now)
            .is_some()
        {
            self.log.warning("Manual failover timed out.");
            // The master takes writes again, so votes that come late must not count.
            self.election = None;
        }
    }

    /// Whether this replica's data is recent enough for it to take over unasked.
    fn is_fresh(&self) -> bool {
        let timeout = self.timeout();
        let factor = Millis::from(self.settings.cluster_replica_validity_factor);
        let allowed = timeout
            .saturating_mul(factor + 1)
            .saturating_add(1000 * self.stream_ping_period);
        factor == 0
            || self
                .situation
                .synced_at
                .is_some_and(|at| self.now() - at <= allowed)
    }

    fn rank(&self, master: Member) -> Millis {
        let rivals = self
            .nodes
            .replicas_of(master)
            .filter(|(_, node)| !node.is(Flags::MYSELF | Flags::NO_FAILOVER));
        rivals
            .filter(|(_, node)| node.offset > self.situation.offset)
            .count() as Millis
    }

    pub(super) fn stand_for_election(&mut self) {
        let Some(master) = self.me().master.filter(|_| !self.situation.is_occupied) else {
            return;
        };
        if let Some(Stage::CatchingUp(offset)) = self.stage()
            && self.situation.offset >= offset
            && self.situation.synced_at.is_some()
        {
            self.log
                .notice("All master replication stream processed, manual failover can start.");
            self.advance_handover(Stage::Standing);
            self.election = None;
        }
        let is_manual = self.stage() == Some(Stage::Standing);
        let is_needed = self.nodes[master].is(Flags::FAILED)
            && !self.me().is(Flags::NO_FAILOVER)
            && self.is_fresh();
        if !(is_manual || is_needed) || self.slots.count_of(master) == 0 {
            return;
        }
        // Votes count for one term, and the next try comes a term later, when the masters may vote again.
        let now = self.now();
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

    fn plan_election(&mut self, master: Member, rank: Millis, is_manual: bool) -> Election {
        let delay = if is_manual {
            0
        } else {
            NEWS_DELAY + self.rng.random_range(0..RANDOM_DELAY) + rank * RANK_DELAY
        };
        self.log.notice(format_args!(
            "Start of election delayed for {delay} milliseconds (rank #{rank}, offset {}).",
            self.situation.offset
        ));
        // The other replicas need this one's offset to find their own rank.
        self.nodes
            .peers(|node| node.master == Some(master))
            .into_iter()
            .for_each(|rival| self.beat(rival, Beat::Pong));
        Election {
            starts_at: self.now() + delay,
            rank,
            epoch: None,
            votes: Vec::new(),
        }
    }

    fn ask_for_votes(&mut self) -> u64 {
        self.current_epoch = self.next_epoch();
        self.news.is_unsaved = true;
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

    pub(super) fn count_vote(&mut self, voter: Member, header: &Header) {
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

    pub(super) fn consider_vote(&mut self, candidate: Member, header: &Header) {
        if !self.is_voter(ME) {
            return;
        }
        match self.master_to_replace(candidate, header) {
            Ok(master) => {
                self.voted_epoch = self.current_epoch;
                self.news.is_unsaved = true;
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

    /// Fails with the reason to deny the vote.
    fn master_to_replace(
        &self,
        candidate: Member,
        header: &Header,
    ) -> Result<Member, &'static str> {
        let master = self.nodes[candidate]
            .master
            .ok_or("it is no replica of a known master")?;
        let node = &self.nodes[master];
        let is_forced = header.marks.contains(Marks::FORCED);
        if header.current_epoch < self.current_epoch {
            Err("its epoch is past")
        } else if self.voted_epoch == self.current_epoch {
            Err("already voted for this epoch")
        } else if !is_forced && !node.is(Flags::FAILED) {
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
