//! A master's view of its replicas: where each is in its sync, and what it has confirmed.

use std::time::Duration;

use super::History;
use crate::clients::ClientHandle;
use crate::config::{Primary, Replication as Settings};
use crate::persistence::SnapshotKind;

/// What a replica has said of itself ahead of asking for a sync.
#[derive(Clone, Default)]
pub struct Greeting {
    pub address: String,
    pub port: u16,
    /// It can take a snapshot that ends with a mark, and a new id when it resumes.
    pub takes_marks: bool,
    pub takes_ids: bool,
    /// It is a tool that wants the snapshot and no stream, and perhaps only part of that.
    pub wants_only_snapshot: bool,
    pub omits_keys: bool,
    pub omits_libraries: bool,
    /// It sent SYNC, and so knows nothing of offsets.
    pub is_legacy: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    AwaitingFork,
    /// A child is writing its snapshot: to a file, or through a pipe and on to the replica.
    AwaitingFile,
    Piping,
    SendingFile,
    /// It could not tell the stream from the snapshot's mark, so that waits until it has confirmed the snapshot.
    AwaitingAck,
    Streaming,
}

pub struct Replica {
    pub handle: ClientHandle,
    pub greeting: Greeting,
    pub phase: Phase,
    /// How much of the stream it has, counting what its snapshot holds and what is on its way.
    pub sent_offset: u64,
    /// Where that began on this connection.
    pub first_offset: u64,
    /// How much it has applied, and how much is safe in its log.
    pub acked_offset: Option<u64>,
    pub synced_offset: Option<u64>,
    /// When it asked, last took some of its snapshot, or once it has that, was last heard.
    pub active_at: Duration,
    /// Lines of the protocol that go ahead of anything else.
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

    /// Where it listens.
    pub fn address(&self) -> Primary {
        Primary {
            host: self.greeting.address.clone(),
            port: self.greeting.port,
        }
    }

    pub fn name(&self) -> String {
        format!("{}:{}", self.greeting.address, self.greeting.port)
    }

    /// As INFO gives it.
    pub fn state(&self) -> &'static str {
        match self.phase {
            Phase::AwaitingFork | Phase::AwaitingFile | Phase::Piping => "wait_bgsave",
            Phase::SendingFile => "send_bulk",
            Phase::AwaitingAck | Phase::Streaming => "online",
        }
    }

    /// The offset after which it has yet to be sent the stream, once that is settled.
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

    /// Which part of its sync it has stalled in, if it has.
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
        // Part of the data must never take the snapshot file's place.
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

/// In the order that they came.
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

    /// `history` must have agreed to `offset`.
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

    /// Says whether it can share a file that is already being written for others.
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
        shared
            .inspect(|&offset| replica.begin(Phase::AwaitingFile, history, offset, now))
            .is_some()
    }

    /// The snapshot to make next, once it has waited long enough for more replicas to share it.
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

    /// A child has begun this snapshot, at the history's present offset. Returns how many replicas get it.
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
        takers
            .map(|replica| replica.begin(phase, history, history.offset(), now))
            .count()
    }

    /// How many have applied the stream up to `offset`, and how many have it safe in their logs.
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

    /// How many count for `min-replicas-to-write`.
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
