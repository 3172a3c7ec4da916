//! WAIT and WAITAOF: clients that wait for their writes to be confirmed by replicas, or by a disk.

use std::collections::BTreeMap;

use crate::engine::Engine;
use crate::engine::error::Error;
use crate::engine::session::{Session, Slot};
use crate::persistence::AppendLog;
use crate::resp::Reply;

/// Where a session's last write is: in which of the log's batches, and how far into the stream.
#[derive(Clone, Copy, Default)]
pub struct Written {
    batch: u64,
    offset: u64,
}

#[derive(Clone, Copy)]
pub struct AckWait {
    pub written: Written,
    pub replicas: i64,
    /// For WAITAOF, whether the server's own log must have it too.
    pub local: Option<bool>,
}

#[derive(Default)]
pub struct Acks {
    waits: BTreeMap<Slot, AckWait>,
    /// Replicas are to be asked, rather than left to report within the second.
    must_ask: bool,
    /// On a replica: the offset that is safe in its log, and a later one with the batch that will make it so.
    synced_offset: Option<u64>,
    syncing: Option<Written>,
}

impl Acks {
    pub fn is_idle(&self) -> bool {
        self.waits.is_empty()
    }

    pub fn add(&mut self, slot: Slot, wait: AckWait) {
        self.waits.insert(slot, wait);
        self.must_ask |= wait.replicas > 0;
    }

    pub fn forget(&mut self, slot: Slot) -> Option<AckWait> {
        self.waits.remove(&slot)
    }

    pub(super) fn forget_synced(&mut self) {
        self.synced_offset = None;
        self.syncing = None;
    }

    /// All up to `offset` has been handed to the log.
    pub(super) fn synced_offset(&mut self, log: &AppendLog, offset: u64) -> Option<u64> {
        let Some(synced) = log.synced_batches() else {
            self.forget_synced();
            return None;
        };
        let latest = Written {
            batch: log.batches(),
            offset,
        };
        for written in self
            .syncing
            .into_iter()
            .chain([latest])
            .filter(|written| written.batch <= synced)
        {
            self.synced_offset = Some(written.offset);
        }
        self.syncing = self
            .syncing
            .filter(|written| written.batch > synced)
            .or(Some(latest));
        self.synced_offset
    }
}

impl Engine {
    /// Ends a request in the journal, and notes where its session's writes now end.
    #[inline]
    pub(in crate::engine) fn end_unit(&mut self, session: &mut Session) {
        if self.journal.log.end_unit() {
            session.written.batch = self.persistence.log.batches() + 1;
        }
        if self.journal.replicas.end_unit() {
            session.written.offset = self.stream_offset();
        }
    }

    /// Whether the server's log has the writes, and how many replicas do.
    fn count_acks(&self, AckWait { written, local, .. }: AckWait) -> (bool, usize) {
        // The write may belong to a history that a full sync has since replaced.
        let counts = self
            .replication
            .replicas
            .confirming(written.offset.min(self.stream_offset()));
        (
            self.persistence.log.synced_batches() >= Some(written.batch),
            counts[usize::from(local.is_some())],
        )
    }

    pub(in crate::engine) fn is_confirmed(&self, wait: AckWait) -> bool {
        let (is_logged, replicas) = self.count_acks(wait);
        replicas as i64 >= wait.replicas && (is_logged || wait.local != Some(true))
    }

    pub(in crate::engine) fn write_acks(&self, wait: AckWait, reply: &mut Reply) {
        let (is_logged, replicas) = self.count_acks(wait);
        if wait.local.is_some() {
            reply.array(2);
            reply.integer(is_logged);
        }
        reply.integer(replicas);
    }

    pub(super) fn answer_ack_waits(&mut self) {
        for (slot, wait) in self.replication.acks.waits.clone() {
            if wait.local == Some(true) && !self.persistence.log.is_on() {
                self.end_wait(slot, Err(NO_LOG));
            } else if self.is_confirmed(wait) {
                self.end_wait(slot, Ok(()));
            }
        }
        // A pause promises that the stream stands still.
        if !self.pause.is_on() && std::mem::take(&mut self.replication.acks.must_ask) {
            self.ask_for_acks();
        }
    }

    pub(super) fn ask_for_acks(&mut self) {
        if !self.replication.replicas.is_empty() {
            self.journal
                .replicas
                .add_alone(&[b"REPLCONF", b"GETACK", b"*"]);
            self.extend_history();
        }
    }
}

pub const NO_LOG: Error =
    Error::Other("WAITAOF cannot be used when numlocal is set but appendonly is disabled.");
