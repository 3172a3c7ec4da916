//! The steps that XREADGROUP, XCLAIM and XAUTOCLAIM take on behalf of one consumer of a group.
//!
//! What those commands do depends on the clock, so they cannot be replayed as they came. Each step
//! journals the state that it arrived at instead: a pending entry as an XCLAIM with FORCE, the
//! group's position as XGROUP SETID, and a new consumer as XGROUP CREATECONSUMER.

use crate::collections::stream::{ConsumerId, Entries, Group, Pending, StreamData, StreamId};
use crate::command::prelude::*;
use crate::keyspace::Millis;
use crate::keyspace::values::Stream;
use crate::store::Rewrite;

/// The stream's key, and the names of the group and the consumer.
#[derive(Clone, Copy)]
pub struct Names<'a> {
    pub key: &'a [u8],
    pub group: &'a [u8],
    pub consumer: &'a [u8],
}

/// The consumer that a command acts for, with its group and the stream's entries.
pub struct ActiveConsumer<'a> {
    pub entries: &'a Entries,
    pub group: &'a mut Group,
    pub consumer: ConsumerId,
    pub now: Millis,
    /// What the command is to count as changes, apart from a new consumer.
    pub changes: usize,
    /// An entry may now be claimed sooner than a blocked XREADGROUP CLAIM expects.
    pub wakes_claimers: bool,
    names: Names<'a>,
    rewrite: &'a mut Rewrite,
    /// The consumer is new, and nothing in the journal creates it yet.
    is_unrecorded: bool,
}

/// Runs `work` for a consumer, which is created if it is new. The caller has checked that the group
/// exists.
pub fn with_consumer<R>(
    call: &mut Call,
    names: Names,
    work: impl FnOnce(&mut ActiveConsumer, &mut Reply) -> R,
) -> Outcome<R> {
    let now = call.db.now();
    let mut stream = call.db.edit::<Stream>(names.key)?.ok_or(Error::NoSuchKey)?;
    let StreamData {
        entries, groups, ..
    } = &mut **stream;
    let group = groups.get_mut(names.group).ok_or(Error::NoSuchKey)?;
    let (consumer, is_new) = group.enrol(names.consumer, now);
    group.consumer_mut(consumer).seen_at = now;

    let mut active = ActiveConsumer {
        entries,
        group,
        consumer,
        now,
        changes: 0,
        wakes_claimers: false,
        names,
        rewrite: call.rewrite,
        is_unrecorded: is_new,
    };
    let result = work(&mut active, call.reply);
    active.record_consumer();
    let changes = active.changes;
    if active.wakes_claimers {
        stream.announce(Event::Claimable);
    }
    stream.changed_quietly(changes);
    stream.changed_by(is_new.into(), Event::XGroupCreateConsumer);
    Ok(result)
}

impl ActiveConsumer<'_> {
    /// Makes an entry pending for this consumer, whoever had it before.
    pub fn assign(&mut self, id: StreamId, delivered_at: Millis, deliveries: u64) {
        let pending = Pending {
            id,
            owner: Some(self.consumer),
            delivered_at,
            deliveries,
        };
        self.group.assign(pending);
        self.group.consumer_mut(self.consumer).active_at = Some(self.now);
        self.record_claim(pending);
        self.is_unrecorded = false;
    }

    /// Removes the ID of a deleted entry from the pending entries list, if it is there.
    pub fn forget(&mut self, id: StreamId) {
        if let Some(pending) = self.group.acknowledge(id) {
            if pending.owner.is_some() {
                self.record_claim(pending);
            } else {
                // An XCLAIM would have to name a consumer.
                let command = self.rewrite.command("XACK");
                command.args([self.names.key, self.names.group]).arg(id);
            }
            self.changes += 1;
        }
    }

    /// Tells the journal how far the group has read, and counts that as a change.
    pub fn record_progress(&mut self) {
        self.record_consumer();
        let entries_read = self.group.entries_read.map_or(-1, |read| read as i64);
        let command = self
            .rewrite
            .command("XGROUP")
            .arg("SETID")
            .args([self.names.key, self.names.group]);
        command
            .arg(self.group.last_id)
            .arg("ENTRIESREAD")
            .arg(entries_read);
        self.changes += 1;
    }

    /// Journals the state of a pending entry. On a replay, this removes one whose entry is deleted.
    fn record_claim(&mut self, pending: Pending) {
        let Pending {
            id,
            delivered_at,
            deliveries,
            ..
        } = pending;
        if self.rewrite.is_wanted() {
            let names = [
                self.names.key,
                self.names.group,
                self.group.owner_name(pending),
            ];
            let command = self.rewrite.command("XCLAIM").args(names).arg("0").arg(id);
            command
                .arg("TIME")
                .arg(delivered_at)
                .arg("RETRYCOUNT")
                .arg(deliveries);
            command
                .args(["FORCE", "JUSTID", "LASTID"])
                .arg(self.group.last_id);
        }
    }

    /// Journals the creation of a new consumer, unless a journalled XCLAIM creates it already.
    fn record_consumer(&mut self) {
        if std::mem::take(&mut self.is_unrecorded) {
            let Names {
                key,
                group,
                consumer,
            } = self.names;
            self.rewrite
                .command("XGROUP")
                .arg("CREATECONSUMER")
                .args([key, group, consumer]);
        }
    }
}
