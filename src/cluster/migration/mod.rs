//! Atomic slot migration, in Redis's protocol, so that either end may be a Redis node.
//!
//! The *destination* dials the *source* twice. One connection brings a snapshot of the slots' keys,
//! as commands, and the other brings the writes that have happened since. The source goes on serving
//! the slots. Once the destination has nearly caught up, the source pauses writes and ends the
//! stream. The destination then claims the slots under a new epoch, and the source *trims* its copies
//! of the keys.
//!
//! Until that claim, the source owns every key, and a cut only costs the destination its copies.

mod channel;
mod export;
mod import;
mod task;
mod trim;

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::time::Duration;

use self::export::Export;
use self::import::Import;
pub use self::task::{Failure, Operation, Task};
use self::task::{Progress, State};
use self::trim::Trimmer;
use super::{Cluster, Flags, Id, ME, NodeIndex};
use crate::clients::Clients;
use crate::clock::Clock;
use crate::config::Config;
use crate::keyspace::{Keyspace, Millis, SlotSet};
use crate::persistence::{Dataset, Persistence};
use crate::replication::Replication;
use crate::resp::write_command;
use crate::store::Store;
use crate::wire::Wires;

/// The user name with which AUTH takes the cluster's secret. No ACL user can have a space in its name.
pub const INTERNAL_USER: &[u8] = b"internal connection";
/// How often a quiet connection is written to, and replicas are reminded of an import.
const KEEPALIVE_PERIOD: Millis = 1000;

/// Why a migration cannot begin, or a slot cannot be changed. The texts are Redis's.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("slot migration not allowed on replica.")]
    Replica,
    #[error("all slot states must be STABLE to start a slot migration task.")]
    Unstable,
    #[error("slot has no owner: {0}")]
    Unowned(u16),
    #[error("slots belong to different source nodes")]
    SeveralOwners,
    #[error("this node is already the owner of the slot range")]
    AlreadyOwner,
    #[error("This node is not the owner of the slots")]
    NotOwner,
    #[error("overlapping import exists for slot range: {0}-{1}")]
    Overlap(u16, u16),
    #[error("another ASM task is already in progress")]
    Busy,
    #[error("Destination node is not a master")]
    BadDestination,
    #[error("No slot migration task in progress")]
    NoTask,
    #[error(
        "Slot {0} is currently in an active atomic slot migration. CLUSTER SETSLOT cannot be used \
         at this time. To perform a legacy slot migration instead, first cancel the ongoing task \
         with CLUSTER MIGRATION CANCEL"
    )]
    Migrating(u16),
    #[error("There is a pending trim job for slot {0}. Please retry once it is completed.")]
    Trimming(u16),
}

/// This node's end of a migration.
enum End {
    Import(Import),
    Export(Export),
}

/// A node's migrations. At most one is active.
#[derive(Default)]
pub struct Migrations {
    active: Option<Box<(Task, End)>>,
    /// The tasks that have ended, the latest first.
    archive: VecDeque<Task>,
    /// Descriptions of tasks that the replicas have yet to be sent.
    news: Vec<String>,
    reminded_at: Millis,
    trimmer: Trimmer,
    pub peak_input_bytes: usize,
}

/// What a migration is lent.
pub struct Side<'a> {
    pub cluster: &'a mut Cluster,
    pub store: &'a mut Store,
    pub clients: &'a mut Clients,
    pub persistence: &'a mut Persistence,
    pub replication: &'a mut Replication,
    pub config: &'a Config,
    pub clock: &'a Clock,
    pub wires: &'a mut dyn Wires,
    /// Writes are paused, or the AOF cannot take them, so the data must stand still.
    pub is_held: bool,
}

impl Side<'_> {
    fn now(&self) -> Millis {
        self.cluster.now()
    }

    /// Whether the other end has been silent since `heard_at` for longer than `repl-timeout`.
    fn has_timed_out(&self, heard_at: Millis) -> bool {
        (self.now() - heard_at) as u64 / 1000 >= self.config.replication.repl_timeout
    }

    fn with_persistence<R>(&mut self, work: impl FnOnce(&mut Persistence, Dataset) -> R) -> R {
        let Store {
            keyspace,
            libraries,
            ..
        } = &*self.store;
        let data = Dataset::new(
            keyspace,
            libraries,
            self.config,
            &self.cluster.log,
            self.clock,
        );
        work(self.persistence, data)
    }
}

impl Migrations {
    /// Whether a turn would have nothing to do.
    #[inline]
    pub fn is_idle(&self, keyspace: &Keyspace) -> bool {
        self.active.is_none() && self.news.is_empty() && !keyspace.hides_any_slot()
    }

    /// Whether this node is handing slots over, and so must take no writes.
    #[inline]
    pub fn holds_writes(&self) -> bool {
        matches!(self.active.as_deref(), Some((task, End::Export(_))) if task.state == State::StreamEof)
    }

    /// The slots whose keys are arriving, if any are. Only the source may expire those keys.
    #[inline]
    pub fn arriving_slots(&self) -> Option<&SlotSet> {
        match self.active.as_deref()? {
            (task, End::Import(import)) if import.is_connected() => Some(&task.slots),
            _ => None,
        }
    }

    pub fn active_task(&self) -> Option<&Task> {
        self.active.as_deref().map(|(task, _)| task)
    }

    /// The active task, and then those that have ended, the latest first.
    pub fn tasks(&self) -> impl Iterator<Item = &Task> {
        self.active_task().into_iter().chain(&self.archive)
    }

    /// The bytes that have come from the source and have yet to be run.
    pub fn input_bytes(&self) -> usize {
        match self.active.as_deref() {
            Some((_, End::Import(import))) => import.buffered_bytes(),
            _ => 0,
        }
    }

    /// The bytes that wait to be sent to the destination.
    pub fn output_bytes(&self, clients: &Clients) -> usize {
        match self.active.as_deref() {
            Some((_, End::Export(export))) => export.unsent_bytes(clients),
            _ => 0,
        }
    }

    /// The lines that CLUSTER INFO has about migrations.
    pub fn info(&self) -> String {
        let active = usize::from(self.active.is_some());
        format!("cluster_slot_migration_active_tasks:{active}\r\n") + &self.trimmer.info()
    }

    /// Refuses to let a slot be changed by hand while it migrates, or while its keys await trimming.
    pub fn check_at_rest(&self, slot: u16, keyspace: &Keyspace) -> Result<(), Refusal> {
        if (self.active_task()).is_some_and(|task| task.slots.contains(slot)) {
            Err(Refusal::Migrating(slot))
        } else if keyspace.hidden_slots().contains(slot) {
            Err(Refusal::Trimming(slot))
        } else {
            Ok(())
        }
    }

    /// CLUSTER MIGRATION IMPORT. Returns the ID of the new task.
    pub fn start_import(&mut self, slots: SlotSet, cluster: &mut Cluster) -> Result<Id, Refusal> {
        let source = cluster.source_of(&slots)?;
        if source == ME {
            return Err(Refusal::AlreadyOwner);
        }
        if let Some(task) = self.active_task() {
            let is_import = task.operation == Operation::Import;
            let overlaps = |run: &RangeInclusive<u16>| {
                is_import && run.clone().any(|slot| task.slots.contains(slot))
            };
            return Err(match slots.runs().find(overlaps) {
                Some(run) => Refusal::Overlap(*run.start(), *run.end()),
                None => Refusal::Busy,
            });
        }
        let id = Id::random(&mut cluster.rng);
        let task = Task::new(id, slots, source, ME, cluster);
        self.begin(task, End::Import(Import::default()), cluster);
        Ok(id)
    }

    fn begin(&mut self, task: Task, end: End, cluster: &Cluster) {
        cluster.log.notice(format_args!(
            "{task} created: src={}, dest={}, slots={}",
            task.source,
            task.destination,
            task.slots.describe(" ")
        ));
        self.news.push(task.describe_for_replicas());
        self.active = Some(Box::new((task, end)));
    }

    /// CLUSTER MIGRATION CANCEL, for the task `id` or for any. Returns whether one was cancelled. A
    /// source that has ended its stream cannot cancel, since the destination may own the slots by now.
    pub fn cancel(&mut self, id: Option<&[u8]>, side: &mut Side) -> bool {
        let is_meant = |task: &Task| id.is_none_or(|id| id == task.id.0);
        let cancels = self.active_task().is_some_and(is_meant) && !self.holds_writes();
        if cancels {
            self.fail(Failure::Cancelled("user request"), side);
        }
        cancels
    }

    /// Takes in what the source has sent. Returns the whole commands that the caller must now run,
    /// before it calls [`advance`](Self::advance), or [`fail`](Self::fail) if it could not.
    pub fn receive(&mut self, side: &mut Side) -> Vec<u8> {
        let Some((task, End::Import(import))) = self.active.as_deref_mut() else {
            return Vec::new();
        };
        let received = import.receive(task, side);
        self.peak_input_bytes = self.peak_input_bytes.max(import.buffered_bytes());
        received.unwrap_or_else(|failure| {
            self.fail(failure, side);
            Vec::new()
        })
    }

    /// Takes a turn, after the journal has been written. Returns the time until the next is due, if
    /// that is sooner than the cluster's own tick.
    pub fn advance(&mut self, side: &mut Side) -> Option<Duration> {
        let progress = match self.active.as_deref_mut() {
            Some((task, End::Import(import))) => import.advance(task, side),
            Some((task, End::Export(export))) => export.advance(task, side),
            None => Ok(Progress::Waiting),
        };
        let mut until_due = None;
        match progress {
            Ok(Progress::Waiting) => {}
            Ok(Progress::Due(time)) => until_due = Some(time),
            Ok(Progress::Completed) => {
                self.finish(State::Completed, side);
                // The writes that were held can now be answered.
                until_due = Some(Duration::ZERO);
            }
            Err(failure) => {
                self.fail(failure, side);
                until_due = Some(Duration::ZERO);
            }
        }
        if side.is_held {
            return until_due;
        }
        self.tell_replicas(side);
        let arriving = self.arriving_slots().cloned();
        match self.trimmer.take_turn(arriving, side) {
            true => Some(Duration::ZERO),
            false => until_due,
        }
    }

    /// Ends the active task's attempt. Unless it was cancelled, an import is tried again.
    pub fn fail(&mut self, failure: Failure, side: &mut Side) {
        let Some((task, end)) = self.active.as_deref_mut() else {
            return;
        };
        let state = task.state.name();
        (side.cluster.log).warning(format_args!("{task} stopped in state {state}: {failure}"));
        task.last_error = failure.to_string();
        match (failure, end) {
            (Failure::Cancelled(_), _) => self.finish(State::Cancelled, side),
            (_, End::Export(_)) => self.finish(State::Failed, side),
            (_, End::Import(import)) => {
                import.retry_later(task, side);
                self.news.push(task.describe_for_replicas());
            }
        }
    }

    fn finish(&mut self, state: State, side: &mut Side) {
        let Some((mut task, end)) = self.active.take().map(|active| *active) else {
            return;
        };
        match end {
            End::Import(mut import) => import.disconnect(side),
            End::Export(export) => export.disconnect(&mut task, side),
        }
        task.state = state;
        task.ended_at = Some(side.now());
        if state == State::Completed {
            side.cluster.log.notice(format_args!("{task} completed"));
        }
        self.news.push(task.describe_for_replicas());
        self.archive.push_front(task);
        let settings = &side.config.cluster;
        (self.archive).truncate(settings.cluster_slot_migration_max_archived_tasks);
    }

    /// Replicas must know which keys are only copies, in case one is promoted. An import is repeated
    /// for the sake of those that have synced since it began.
    fn tell_replicas(&mut self, side: &mut Side) {
        if self.arriving_slots().is_some() && side.now() - self.reminded_at >= KEEPALIVE_PERIOD {
            self.reminded_at = side.now();
            (self.news).extend(self.active.iter().map(|it| it.0.describe_for_replicas()));
        }
        for task in self.news.drain(..) {
            let words = [
                b"CLUSTER",
                &b"SYNCSLOTS"[..],
                b"CONF",
                b"ASM-TASK",
                task.as_bytes(),
            ];
            side.store.journal.replicas.add_alone(&words);
        }
    }
}

/// CLUSTER SYNCSLOTS with these arguments, as a request.
fn syncslots(arguments: &[&str]) -> Vec<u8> {
    let words = ["CLUSTER", "SYNCSLOTS"].iter().chain(arguments);
    let words: Vec<_> = words.map(|word| word.as_bytes()).collect();
    let mut request = Vec::new();
    write_command(&mut request, &words);
    request
}

impl Cluster {
    /// The one master that owns all of `slots`, if this node is fit to take part in moving them.
    fn source_of(&self, slots: &SlotSet) -> Result<NodeIndex, Refusal> {
        if self.me().is(Flags::REPLICA) {
            return Err(Refusal::Replica);
        }
        if !self.slots.migrations.is_empty() {
            return Err(Refusal::Unstable);
        }
        let mut source = None;
        for slot in slots.iter() {
            let owner = self.slots.owner(slot).ok_or(Refusal::Unowned(slot))?;
            if *source.get_or_insert(owner) != owner {
                return Err(Refusal::SeveralOwners);
            }
        }
        source.ok_or(Refusal::NotOwner)
    }

    /// Whether the node `id` is known to own all of `slots`.
    fn is_owner_of(&self, id: Id, slots: &SlotSet) -> bool {
        (self.nodes.find(id)).is_some_and(|member| slots.is_subset_of(self.slots.of(member)))
    }
}
