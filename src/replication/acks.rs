//! WAIT and WAITAOF: clients that wait until replicas, or the AOF, have confirmed their writes.

use std::collections::BTreeMap;
use std::mem;

use super::{Replica, Replication};
use crate::clients::{ClientHandle, Written};
use crate::command::{Error, Outcome};
use crate::log::Log;
use crate::persistence::Aof;
use crate::resp::Reply;
use crate::store::Journal;

pub const NO_AOF: Error =
    Error::Other("WAITAOF cannot be used when numlocal is set but appendonly is disabled.");

/// What one WAIT or WAITAOF asks for.
#[derive(Clone, Copy)]
pub struct AckWait {
    pub written: Written,
    pub replicas: i64,
    /// `None` for WAIT. For WAITAOF, whether this server's own AOF must have synced the writes too.
    pub local: Option<bool>,
}

/// How far the writes of an [`AckWait`] have been confirmed.
pub struct Confirmations {
    wait: AckWait,
    is_synced_locally: bool,
    replicas: usize,
}

impl Confirmations {
    pub fn are_enough(&self) -> bool {
        let needs_local = self.wait.local == Some(true);
        self.replicas as i64 >= self.wait.replicas && (self.is_synced_locally || !needs_local)
    }

    pub fn write(&self, reply: &mut Reply) {
        if self.wait.local.is_some() {
            reply.array(2);
            reply.integer(self.is_synced_locally);
        }
        reply.integer(self.replicas);
    }
}

#[derive(Default)]
pub struct Acks {
    waits: BTreeMap<ClientHandle, AckWait>,
    /// Replicas are to be asked for their offsets now, rather than left to report within a second.
    must_ask: bool,
    /// On a replica, the replication offset up to which its own AOF is synced.
    synced_offset: Option<u64>,
    /// On a replica, a later offset, with the batch of the AOF whose sync will cover it.
    syncing: Option<Written>,
}

impl Acks {
    #[inline]
    pub(super) fn is_idle(&self) -> bool {
        self.waits.is_empty()
    }

    pub fn add(&mut self, client: ClientHandle, wait: AckWait) {
        self.waits.insert(client, wait);
        self.must_ask |= wait.replicas > 0;
    }

    pub fn forget(&mut self, client: ClientHandle) -> Option<AckWait> {
        self.waits.remove(&client)
    }

    pub(super) fn forget_synced(&mut self) {
        self.synced_offset = None;
        self.syncing = None;
    }

    /// The offset that a replica can report as synced, given that it has handed its AOF the stream
    /// up to `offset`. Gives `None` if it has no AOF that holds the data.
    pub(super) fn synced_offset(&mut self, aof: &Aof, offset: u64) -> Option<u64> {
        let Some(synced_batches) = aof.synced_batches() else {
            self.forget_synced();
            return None;
        };
        let batch = aof.batches();
        let latest = Written { batch, offset };
        if let Some(earlier) = self.syncing.take_if(|it| it.batch <= synced_batches) {
            self.synced_offset = Some(earlier.offset);
        }
        if latest.batch <= synced_batches {
            self.synced_offset = Some(latest.offset);
        }
        self.syncing.get_or_insert(latest);
        self.synced_offset
    }
}

impl Replication {
    pub fn confirmations(&self, wait: AckWait, journal: &Journal, aof: &Aof) -> Confirmations {
        // The write may belong to a longer history, which a full sync has since replaced.
        let offset = wait.written.offset.min(self.offset(journal));
        let [applied, synced] = self.replicas.confirming(offset);
        Confirmations {
            wait,
            is_synced_locally: aof.synced_batches() >= Some(wait.written.batch),
            replicas: if wait.local.is_some() {
                synced
            } else {
                applied
            },
        }
    }

    /// The clients whose waits are over: because they are confirmed, or because they never can be.
    pub fn ended_waits(&self, journal: &Journal, aof: &Aof) -> Vec<(ClientHandle, Outcome)> {
        let mut ended = Vec::new();
        for (&client, &wait) in &self.acks.waits {
            if wait.local == Some(true) && !aof.is_on() {
                ended.push((client, Err(NO_AOF)));
            } else if self.confirmations(wait, journal, aof).are_enough() {
                ended.push((client, Ok(())));
            }
        }
        ended
    }

    /// Asks the replicas for their offsets, if a client has begun to wait since they were last asked.
    pub fn ask_for_wanted_acks(&mut self, journal: &mut Journal) {
        if mem::take(&mut self.acks.must_ask) {
            self.ask_for_acks(journal);
        }
    }

    pub fn ask_for_acks(&mut self, journal: &mut Journal) {
        if !self.replicas.is_empty() {
            journal.replicas.add_alone(&[b"REPLCONF", b"GETACK", b"*"]);
            self.extend_history(journal);
        }
    }

    /// The replicas that acknowledge what they apply, and have not acknowledged `offset`.
    fn replicas_behind(&self, offset: u64) -> impl Iterator<Item = &Replica> {
        self.replicas.iter().filter(move |replica| {
            let acknowledges = !replica.greeting.is_legacy && !replica.greeting.wants_only_snapshot;
            acknowledges && !(replica.is_online() && replica.acked_offset >= Some(offset))
        })
    }

    pub fn has_replicas_behind(&self, offset: u64) -> bool {
        self.replicas_behind(offset).next().is_some()
    }

    pub fn has_lagging_replicas(&self, journal: &Journal) -> bool {
        self.has_replicas_behind(self.offset(journal))
    }

    pub fn has_replica_in_sync(&self, journal: &Journal) -> bool {
        self.replicas_behind(self.offset(journal)).count() < self.replicas.iter().len()
    }

    /// Logs which replicas a shutdown leaves behind.
    pub fn report_lagging_replicas(&self, journal: &Journal, log: &Log) {
        let count = self.replicas.iter().len();
        let mut in_sync = count;
        for replica in self.replicas_behind(self.offset(journal)) {
            in_sync -= 1;
            let acked = replica.acked_offset.unwrap_or(0);
            log.warning(format_args!(
                "Lagging replica {} reported offset {} behind master, state={}.",
                replica.name(),
                self.offset(journal).saturating_sub(acked),
                replica.state()
            ));
        }
        if count > 0 {
            log.notice(format_args!(
                "{in_sync} of {count} replicas are in sync when shutting down."
            ));
        }
    }
}
