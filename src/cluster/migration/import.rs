//! The destination's end of a migration.

use std::time::Duration;

use super::channel::Channel;
use super::{Failure, Progress, Side, State, Task};
use crate::cluster::{Flags, ME};
use crate::keyspace::Millis;

/// How often the source is told how far this node has come.
const ACK_PERIOD: Millis = 100;
/// The wait after the first failure. It doubles with each, since each costs the source a fork.
const RETRY_DELAY: Millis = 1000;
const MAX_RETRY_DELAY: Millis = 30_000;

#[derive(Default)]
pub struct Import {
    attempt: Option<Box<Attempt>>,
    retry_at: Millis,
}

/// One try at an import, from dialling the source until the takeover or a failure.
struct Attempt {
    /// The connection that brings the writes.
    stream: Channel,
    snapshot: Option<Channel>,
    /// How many bytes of the stream have been run.
    offset: u64,
    /// The replication offset that this node had when the snapshot had been loaded. The source is
    /// not asked to hand over until the replicas have come as far, so that a failover here can lose
    /// only recent writes, as ever, and not keys that the source has held for long.
    loaded_at_offset: Option<u64>,
    acked_at: Option<Millis>,
}

impl Import {
    pub fn is_connected(&self) -> bool {
        self.attempt.is_some()
    }

    pub fn buffered_bytes(&self) -> usize {
        let channels = (self.attempt.iter()).flat_map(|it| it.snapshot.iter().chain([&it.stream]));
        channels.map(Channel::buffered_bytes).sum()
    }

    pub fn disconnect(&mut self, side: &mut Side) {
        if let Some(attempt) = self.attempt.take() {
            for channel in attempt.snapshot.into_iter().chain([attempt.stream]) {
                channel.close(side);
            }
        }
    }

    pub fn retry_later(&mut self, task: &mut Task, side: &mut Side) {
        self.disconnect(side);
        task.state = State::Failed;
        self.retry_at = side.now() + (RETRY_DELAY << task.retries.min(8)).min(MAX_RETRY_DELAY);
    }

    /// Returns the commands that have arrived and are to run now.
    pub fn receive(&mut self, task: &mut Task, side: &mut Side) -> Result<Vec<u8>, Failure> {
        if side.cluster.me().is(Flags::REPLICA) {
            return Err(Failure::Cancelled("switching to replica"));
        }
        let Some(attempt) = &mut self.attempt else {
            return Ok(Vec::new());
        };
        if !side.cluster.is_owner_of(task.source, &task.slots) {
            return Err(Failure::OwnerChanged);
        }
        if side.store.keyspace.changes().replacements() != task.replacements {
            return Err(Failure::DataReplaced);
        }
        attempt.check_silence(side)?;
        if side.is_held {
            return Ok(Vec::new());
        }
        attempt.receive(task, side)
    }

    /// Goes on once the commands from [`receive`](Self::receive) have run and are in the journal.
    pub fn advance(&mut self, task: &mut Task, side: &mut Side) -> Result<Progress, Failure> {
        if side.is_held && task.state != State::TakingOver {
            return Ok(Progress::Waiting);
        }
        let Some(attempt) = &mut self.attempt else {
            if side.now() >= self.retry_at {
                self.attempt = Attempt::begin(task, side)?.map(Box::new);
            }
            return Ok(Progress::Waiting);
        };
        match task.state {
            State::CatchingUp | State::AwaitingStreamEof => attempt.acknowledge(task, side),
            State::TakingOver => return take_over(task, side),
            _ => return Ok(Progress::Waiting),
        }
        Ok(match attempt.stream.is_behind() {
            true => Progress::Due(Duration::ZERO),
            false => Progress::Waiting,
        })
    }
}

impl Attempt {
    /// Asks the slots' present owner for them. Returns `None` while keys that an earlier migration
    /// has left in those slots are still being trimmed.
    fn begin(task: &mut Task, side: &mut Side) -> Result<Option<Self>, Failure> {
        let source = (side.cluster.source_of(&task.slots).ok())
            .filter(|&source| source != ME)
            .ok_or(Failure::Cancelled("slots configuration updated"))?;
        let keyspace = &mut side.store.keyspace;
        side.cluster.dispose_of(&task.slots, keyspace);
        if keyspace.db(0).count_in_slots(&task.slots) > 0 {
            return Ok(None);
        }
        task.replacements = keyspace.changes().replacements();
        task.source = side.cluster.nodes[source].id;
        task.retries += u32::from(task.started_at.is_some());
        task.started_at = Some(side.now());
        task.state = State::Connecting;

        let introduction = ["CONF", "NODE-ID", task.destination.as_str()];
        let ranges = task.slots.describe(" ");
        let mut sync = vec!["SYNC", task.id.as_str()];
        sync.extend(ranges.split([' ', '-']));
        let steps = [(&introduction[..], "+OK"), (&sync, "+RDBCHANNELSYNCSLOTS")];
        Ok(Some(Self {
            stream: Channel::open(task.source, &steps, side)?,
            snapshot: None,
            offset: 0,
            loaded_at_offset: None,
            acked_at: None,
        }))
    }

    fn check_silence(&self, side: &Side) -> Result<(), Failure> {
        let heard_at = self.snapshot.as_ref().unwrap_or(&self.stream).heard_at;
        // After an acknowledgement, the source either sends writes or ends the stream. If that end
        // comes late, the source may have stopped waiting and have taken writes again.
        let pause = side
            .config
            .cluster
            .cluster_slot_migration_write_pause_timeout;
        if self.acked_at.is_some() && side.now() - heard_at > pause / 2 {
            Err(Failure::Timeout("the end of the stream"))
        } else if side.has_timed_out(heard_at) {
            Err(Failure::Timeout("the source"))
        } else {
            Ok(())
        }
    }

    fn receive(&mut self, task: &mut Task, side: &mut Side) -> Result<Vec<u8>, Failure> {
        // The writes wait here rather than at the source, which has clients to spend its memory on.
        let limit = match side
            .config
            .network
            .client_output_buffer_limit
            .replica
            .hard_bytes
        {
            0 => usize::MAX,
            limit => limit,
        };
        self.stream.receive(limit, side)?;
        if task.state == State::Connecting {
            if !self.stream.shake_hands(side)? {
                return Ok(Vec::new());
            }
            let steps = [(&["RDBCHANNEL", task.id.as_str()][..], "+SLOTSSNAPSHOT")];
            self.snapshot = Some(Channel::open(task.source, &steps, side)?);
            task.state = State::RequestingSnapshot;
        }
        let Some(snapshot) = &mut self.snapshot else {
            let (commands, has_ended) = self.stream.take_commands("STREAM-EOF")?;
            self.offset += commands.len() as u64;
            if has_ended {
                task.state = State::TakingOver;
            }
            return Ok(commands);
        };
        snapshot.receive(0, side)?;
        if task.state == State::RequestingSnapshot {
            if !snapshot.shake_hands(side)? {
                return Ok(Vec::new());
            }
            task.state = State::LoadingSnapshot;
        }
        let (commands, has_ended) = snapshot.take_commands("SNAPSHOT-EOF")?;
        if let Some(snapshot) = self.snapshot.take_if(|_| has_ended) {
            snapshot.close(side);
            self.stream.heard_at = side.now();
            task.state = State::CatchingUp;
        }
        Ok(commands)
    }

    /// Tells the source how much of the stream has run. It hands over when that is nearly all.
    fn acknowledge(&mut self, task: &mut Task, side: &mut Side) {
        let now = side.now();
        let journal = &mut side.store.journal;
        let loaded_at_offset = *self.loaded_at_offset.get_or_insert_with(|| {
            let offset = side.replication.offset(journal);
            side.replication.ask_for_acks(journal);
            offset
        });
        if self.acked_at.is_none() {
            if side.replication.has_replicas_behind(loaded_at_offset) {
                return;
            }
            self.stream.heard_at = now;
        }
        let has_caught_up = task.state == State::CatchingUp && !self.stream.is_behind();
        if has_caught_up {
            task.state = State::AwaitingStreamEof;
        }
        if has_caught_up || self.acked_at.is_none_or(|at| now - at >= ACK_PERIOD) {
            self.acked_at = Some(now);
            let offset = self.offset.to_string();
            (self.stream).request(&["ACK", task.state.name(), &offset], side);
        }
    }
}

/// Claims the slots. The keys are made durable first, since the source deletes its own on the claim.
fn take_over(task: &Task, side: &mut Side) -> Result<Progress, Failure> {
    if !side.with_persistence(|it, data| !it.aof.is_on() || it.aof.flush_and_fsync(data)) {
        return Err(Failure::Aof);
    }
    side.cluster.take_imported_slots(&task.slots);
    side.cluster.keep(&task.slots, &mut side.store.keyspace);
    Ok(Progress::Completed)
}
