//! Trimming: deleting the copies of keys that a migration has left on a node which does not own them.
//!
//! A slot is marked *disposable* when its import begins, and when another shard wins it. Its keys are
//! hidden from then on. A master deletes them a batch at a time, unless they are still arriving. A
//! replica only keeps the same marks, so that it can finish the work if it is promoted.

use super::{End, KEEPALIVE_PERIOD, Migrations, Operation, Side, State};
use crate::cluster::{Cluster, Flags};
use crate::keyspace::{Keyspace, Millis, SlotSet};

/// Deleting this many keys takes about as long as a turn's active expiry.
const KEYS_PER_TURN: usize = 512;
/// For how long a replica takes its master's import to be under way without a reminder.
const IMPORT_MEMORY: Millis = 5 * KEEPALIVE_PERIOD;

#[derive(Default)]
pub struct Trimmer {
    job: Option<Job>,
    started: u64,
    completed: u64,
    /// On a replica: the slots that its master is importing, and when it last said so.
    masters_import: Option<(Box<SlotSet>, Millis)>,
}

/// A run of turns that have had keys to delete.
#[derive(Default)]
struct Job {
    keys: usize,
    trimmed: usize,
}

impl Trimmer {
    pub fn info(&self) -> String {
        let Job { keys, trimmed } = self.job.as_ref().unwrap_or(&Job {
            keys: 0,
            trimmed: 0,
        });
        let running = u64::from(self.job.is_some());
        let figures = [
            ("active_trim_running", running),
            ("active_trim_current_job_keys", *keys as u64),
            ("active_trim_current_job_trimmed", *trimmed as u64),
            ("stats_active_trim_started", self.started),
            ("stats_active_trim_completed", self.completed),
            (
                "stats_active_trim_cancelled",
                self.started - self.completed - running,
            ),
        ];
        (figures.map(|(name, value)| format!("cluster_slot_migration_{name}:{value}\r\n"))).concat()
    }

    /// Deletes a batch of hidden keys outside the `arriving` slots. Returns whether more are left.
    pub fn take_turn(&mut self, arriving: Option<SlotSet>, side: &mut Side) -> bool {
        if side.cluster.me().is(Flags::REPLICA) {
            self.job = None;
            self.forget_empty_slots(side);
            return false;
        }
        let mut hidden = side.store.keyspace.hidden_slots().clone();
        let due = &hidden - &arriving.unwrap_or(SlotSet::EMPTY);
        let keys = side.store.keyspace.db(0).count_in_slots(&due);
        if keys == 0 {
            self.completed += u64::from(self.job.take().is_some());
            // The marks stay, since the keys may be in files that a restart would load.
            side.store.keyspace.hide_slots(&hidden - &due);
            return false;
        }
        self.started += u64::from(self.job.is_none());
        let mut room = KEYS_PER_TURN;
        for slot in due.iter() {
            room -= side.store.trim_slot(slot, room, side.clients);
            if room == 0 {
                break;
            }
            hidden.set(slot, false);
        }
        let job = self.job.get_or_insert_default();
        job.keys = job.trimmed + keys;
        job.trimmed += KEYS_PER_TURN - room;
        if job.trimmed == job.keys {
            self.job = None;
            self.completed += 1;
        }
        side.store.keyspace.hide_slots(hidden);
        true
    }

    /// A replica drops the marks that it no longer needs. It does not hear of a legacy migration, so
    /// a stale mark could have it delete the keys that one brings later.
    fn forget_empty_slots(&mut self, side: &mut Side) {
        let now = side.now();
        (self.masters_import).take_if(|(_, heard_at)| now - *heard_at > IMPORT_MEMORY);
        let arriving = self.masters_import.as_ref().map(|(slots, _)| &**slots);
        let keyspace = &mut side.store.keyspace;
        let due = keyspace.hidden_slots() - arriving.unwrap_or(&SlotSet::EMPTY);
        if keyspace.db(0).count_in_slots(&due) == 0 {
            side.cluster.keep(&due, keyspace);
        }
    }
}

impl Migrations {
    /// Brings the marks into line with the slots' owners. Returns the slots that this master has lost
    /// in some other way than by an export, whose keys the caller must delete at once.
    pub fn follow_owners(&self, cluster: &mut Cluster, keyspace: &mut Keyspace) -> SlotSet {
        let lost = cluster.take_lost_slots();
        let taken_by_force = match self.active.as_deref() {
            _ if cluster.me().is(Flags::REPLICA) => SlotSet::EMPTY,
            Some((task, End::Export(_))) => &lost - &task.slots,
            _ => lost.clone(),
        };
        cluster.dispose_of(&(&lost - &taken_by_force), keyspace);
        let moving: SlotSet = cluster.slots.migrations.keys().copied().collect();
        cluster.keep(&(cluster.shard_slots() | &moving), keyspace);
        taken_by_force
    }

    /// On a replica, takes in the master's description of one of its tasks. Returns `None` if that is
    /// malformed.
    pub fn note_masters_task(&mut self, description: &[u8], side: &mut Side) -> Option<()> {
        // Redis sends an empty description when it has no task.
        if description.is_empty() {
            return Some(());
        }
        let fields: Vec<_> = str::from_utf8(description).ok()?.split(':').collect();
        let [_, _, _, operation, state, slots, ..] = fields[..] else {
            return None;
        };
        let slots = SlotSet::parse(slots, ' ')?;
        if operation != Operation::Import.name() {
            return Some(());
        }
        let keyspace = &mut side.store.keyspace;
        self.trimmer.masters_import = None;
        if state == State::Completed.name() {
            side.cluster.keep(&slots, keyspace);
        } else if state != State::Failed.name() && state != State::Cancelled.name() {
            // The bus may have brought news of the takeover ahead of the replication stream.
            let foreign = &slots - side.cluster.shard_slots();
            side.cluster.dispose_of(&foreign, keyspace);
            self.trimmer.masters_import = Some((Box::new(slots), side.cluster.now()));
        }
        Some(())
    }
}

impl Cluster {
    /// Marks `slots` as disposable, and hides their keys.
    pub(super) fn dispose_of(&mut self, slots: &SlotSet, keyspace: &mut Keyspace) {
        self.set_disposable(&self.slots.disposable | slots);
        keyspace.hide_slots(keyspace.hidden_slots() | slots);
    }

    /// Undoes [`dispose_of`](Self::dispose_of).
    pub(super) fn keep(&mut self, slots: &SlotSet, keyspace: &mut Keyspace) {
        self.set_disposable(&self.slots.disposable - slots);
        keyspace.hide_slots(keyspace.hidden_slots() - slots);
    }

    fn set_disposable(&mut self, slots: SlotSet) {
        self.pending.is_unsaved |= slots != self.slots.disposable;
        self.slots.disposable = slots;
    }
}
