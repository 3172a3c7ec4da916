//! A master's view of its replicas: how far each is through its sync, and which offsets it has
//! acknowledged.

use std::time::Duration;

use super::History;
use crate::clients::ClientHandle;
use crate::config::{Primary, Replication as Settings};
use crate::persistence::SnapshotKind;

/// What a replica has declared with REPLCONF before asking for a sync.
#[derive(Clone, Default)]
pub struct Greeting {
    pub address: String,
    pub port: u16,
    /// `capa eof`: it accepts a snapshot that ends with an EOF mark, as a diskless sync sends.
    pub takes_marks: bool,
    /// `capa psync2`: it accepts a new replication id with `+CONTINUE`.
    pub takes_ids: bool,
    /// `rdb-only`: it is a tool that wants the snapshot without the command stream.
    pub wants_only_snapshot: bool,
    pub omits_keys: bool,
    pub omits_libraries: bool,
    /// It sent SYNC rather than PSYNC, so it expects no `+FULLRESYNC` and sends no
    /// acknowledgements.
    pub is_legacy: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// The replica needs a snapshot, and no child has been started for it yet.
    AwaitingFork,
    /// A child is writing the replica's snapshot to disk.
    AwaitingFile,
    /// A child's snapshot is being relayed from a pipe to the replica.
    Piping,
    SendingFile,
    /// A diskless snapshot has been sent. The command stream waits for the replica's first ACK,
    /// because a Redis replica looks for the EOF mark only at the very end of what it has received.
    AwaitingAck,
    Streaming,
}

pub struct Replica {
    pub handle: ClientHandle,
    pub greeting: Greeting,
    pub phase: Phase,
    /// The offset up to which the replica has been sent the data, by snapshot or by stream.
    pub sent_offset: u64,
    /// The offset at which the stream began on this connection.
    pub first_offset: u64,
    /// The offset that the replica has reported as applied, which WAIT counts.
    pub acked_offset: Option<u64>,
    /// The offset that the replica has reported as fsynced to its AOF, which WAITAOF counts.
    pub synced_offset: Option<u64>,
    /// The replica's last sign of life: its request to sync, then each part of the snapshot that it
    /// accepted, then each acknowledgement.
    pub active_at: Duration,
    /// Protocol lines, such as `+FULLRESYNC`, to send before any more of the snapshot or stream.
    pub outbox: Vec<u8>,
}

impl Replica {
    pub fn is_online(&self) -> bool {
        matches!(self.phase, Phase::AwaitingAck | Phase::Streaming)
    }

    /// Whether the replica has acknowledged the whole of a stream that has come to `offset`.
    pub fn is_in_sync_at(&self, offset: u64) -> bool {
        self.is_online() && self.acked_offset == Some(offset)
    }

    /// The address at which the replica accepts clients.
    pub fn address(&self) -> Primary {
        Primary {
            host: self.greeting.address.clone(),
            port: self.greeting.port,
        }
    }

    pub fn name(&self) -> String {
        format!("{}:{}", self.greeting.address, self.greeting.port)
    }

    /// The replica's `state` in INFO.
    pub fn state(&self) -> &'static str {
        match self.phase {
            Phase::AwaitingFork | Phase::AwaitingFile | Phase::Piping => "wait_bgsave",
            Phase::SendingFile => "send_bulk",
            Phase::AwaitingAck | Phase::Streaming => "online",
        }
    }

    /// The offset from which the backlog must be kept for this replica. `None` before its snapshot
    /// has started, or if it wants no stream.
    pub fn needs_after(&self) -> Option<u64> {
        (self.phase != Phase::AwaitingFork && !self.greeting.wants_only_snapshot)
            .then_some(self.sent_offset)
    }

    pub fn acknowledge(&mut self, offset: u64, synced_offset: Option<u64>, now: Duration) {
        self.acked_offset = self.acked_offset.max(Some(offset));
        self.synced_offset =
            synced_offset.map(|synced| synced.max(self.synced_offset.unwrap_or(0)));
        self.active_at = now;
        if self.phase == Phase::AwaitingAck {
            self.phase = Phase::Streaming;
        }
    }

    /// If the replica has been silent for `repl-timeout`, names the stage that it stalled in.
    pub fn timed_out(&self, now: Duration, settings: &Settings) -> Option<&'static str> {
        let part = match self.phase {
            Phase::Piping | Phase::SendingFile => "full sync",
            Phase::AwaitingAck | Phase::Streaming if !self.greeting.is_legacy => "streaming sync",
            _ => return None,
        };
        (now.saturating_sub(self.active_at).as_secs() > settings.repl_timeout).then_some(part)
    }

    fn snapshot_kind(&self, settings: &Settings) -> SnapshotKind {
        let Greeting {
            takes_marks,
            omits_keys,
            omits_libraries,
            ..
        } = self.greeting;
        // A filtered snapshot is always piped, because it must never replace the RDB file.
        SnapshotKind {
            is_piped: takes_marks && settings.repl_diskless_sync || omits_keys || omits_libraries,
            omits_keys,
            omits_libraries,
        }
    }

    fn begin(&mut self, phase: Phase, history: &History, offset: u64, now: Duration) {
        self.phase = phase;
        self.first_offset = offset;
        self.sent_offset = offset;
        self.active_at = now;
        if !self.greeting.is_legacy {
            self.outbox
                .extend(format!("+FULLRESYNC {} {offset}\r\n", history.id()).bytes());
        }
    }
}

/// The connected replicas, oldest first.
#[derive(Default)]
pub struct Replicas(Vec<Replica>);

impl Replicas {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Replica> + Clone {
        self.0.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Replica> {
        self.0.iter_mut()
    }

    pub fn in_phase(&mut self, phase: Phase) -> impl Iterator<Item = &mut Replica> {
        self.iter_mut()
            .filter(move |replica| replica.phase == phase)
    }

    pub fn get(&self, handle: ClientHandle) -> Option<&Replica> {
        self.iter().find(|replica| replica.handle == handle)
    }

    pub fn get_mut(&mut self, handle: ClientHandle) -> Option<&mut Replica> {
        self.iter_mut().find(|replica| replica.handle == handle)
    }

    pub fn remove(&mut self, handle: ClientHandle) -> Option<Replica> {
        self.0
            .extract_if(.., |replica| replica.handle == handle)
            .next()
    }

    pub fn remove_in_phase(&mut self, phase: Phase) {
        self.0.retain(|replica| replica.phase != phase);
    }

    fn add(&mut self, handle: ClientHandle, greeting: Greeting, now: Duration) -> &mut Replica {
        let phase = Phase::AwaitingFork;
        let outbox = Vec::new();
        self.0.push_mut(Replica {
            handle,
            greeting,
            phase,
            sent_offset: 0,
            first_offset: 0,
            acked_offset: None,
            synced_offset: None,
            active_at: now,
            outbox,
        })
    }

    /// Adds a replica for a partial resync. [`History::check_resumption`] must have accepted
    /// `offset`.
    pub fn resume(
        &mut self,
        handle: ClientHandle,
        greeting: Greeting,
        history: &History,
        offset: u64,
        now: Duration,
    ) {
        let replica = self.add(handle, greeting, now);
        let id = if replica.greeting.takes_ids {
            format!(" {}", history.id())
        } else {
            String::new()
        };
        replica.first_offset = offset;
        replica.phase = Phase::Streaming;
        replica.sent_offset = offset;
        replica.outbox = format!("+CONTINUE{id}\r\n").into();
    }

    /// Adds a replica that needs a full resync. Returns whether it could join a snapshot that is
    /// already being written to disk for other replicas.
    pub fn sync_fully(
        &mut self,
        handle: ClientHandle,
        greeting: Greeting,
        history: &History,
        now: Duration,
    ) -> bool {
        let is_whole = !greeting.omits_keys && !greeting.omits_libraries;
        let shared = self
            .in_phase(Phase::AwaitingFile)
            .find_map(|other| other.needs_after())
            .filter(|_| is_whole);
        let replica = self.add(handle, greeting, now);
        let Some(offset) = shared else { return false };
        replica.begin(Phase::AwaitingFile, history, offset, now);
        true
    }

    /// The kind of snapshot to start now, if any. A diskless one cannot be joined later, so it
    /// waits for `repl-diskless-sync-delay` or until `repl-diskless-sync-max-replicas` are waiting.
    pub fn due_snapshot(&self, now: Duration, settings: &Settings) -> Option<SnapshotKind> {
        let waiting = self
            .iter()
            .filter(|replica| replica.phase == Phase::AwaitingFork);
        let first = waiting.clone().next()?;
        let has_waited =
            now.saturating_sub(first.active_at).as_secs() >= settings.repl_diskless_sync_delay;
        let are_enough = (1..=waiting.count()).contains(&settings.repl_diskless_sync_max_replicas);
        Some(first.snapshot_kind(settings))
            .filter(|kind| !kind.is_piped || has_waited || are_enough)
    }

    /// Attaches the waiting replicas that `kind` suits to a snapshot that has just been forked at
    /// the present offset. Returns how many there are.
    pub fn begin_snapshot(
        &mut self,
        kind: SnapshotKind,
        history: &History,
        now: Duration,
        settings: &Settings,
    ) -> usize {
        let phase = if kind.is_piped {
            Phase::Piping
        } else {
            Phase::AwaitingFile
        };
        let suits = |own: SnapshotKind| {
            own == kind || !kind.is_piped && !own.omits_keys && !own.omits_libraries
        };
        let takers = self
            .in_phase(Phase::AwaitingFork)
            .filter(|replica| suits(replica.snapshot_kind(settings)));
        let mut count = 0;
        for replica in takers {
            replica.begin(phase, history, history.offset(), now);
            count += 1;
        }
        count
    }

    /// How many replicas have applied the stream up to `offset`, and how many have fsynced it to
    /// their AOF.
    pub fn confirming(&self, offset: u64) -> [usize; 2] {
        let online = || self.iter().filter(|replica| replica.is_online());
        [
            online()
                .filter(|replica| replica.acked_offset >= Some(offset))
                .count(),
            online()
                .filter(|replica| replica.synced_offset >= Some(offset))
                .count(),
        ]
    }

    /// How many replicas count towards `min-replicas-to-write`.
    pub fn keeping_up(&self, now: Duration, settings: &Settings) -> usize {
        self.iter()
            .filter(|replica| {
                replica.is_online()
                    && now.saturating_sub(replica.active_at).as_secs()
                        <= settings.min_replicas_max_lag
            })
            .count()
    }
}
