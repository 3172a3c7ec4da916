//! Removing keys and hash fields whose deadlines have passed.
//!
//! Lazy expiry removes them when a command meets them, which the methods here call *reaping*.
//! Active expiry removes them in the order of the deadline index. Nothing expires during a replay,
//! because the AOF or the master supplies the deletions.

use smallvec::SmallVec;

use super::values::{Hash, Kind, Stream, Value};
use super::{Db, Edit, Entry, Event};
use crate::collections::table::{KeyHash, PREFETCH_WINDOW, Position, Probes};
use crate::collections::timeline::Due;

impl Db<'_> {
    /// Whether the key's deadline has passed. This is never so during a replay.
    #[inline]
    pub fn has_expired(&self, entry: &Entry) -> bool {
        entry
            .deadline()
            .is_some_and(|deadline| deadline < self.now() && !self.is_replaying())
    }

    /// Whether reads leave expired keys and fields in place, as on a replica. A command that reads
    /// a hash must then skip the expired fields itself.
    #[inline]
    pub fn hides_expired(&self) -> bool {
        self.shared.hides_expired
    }

    /// Removes `key` if it has expired, unless such keys are only hidden.
    pub fn reap(&mut self, key: &[u8]) {
        self.locate_live(key);
    }

    /// Removes `key` or its hash fields if they have expired, even while expired data is only
    /// hidden. Returns whether the key still exists with a deadline, its own or a field's.
    pub fn expire_regardless(&mut self, key: &[u8]) -> bool {
        self.reap_all_fields(key);
        let (_, Some(position)) = self.locate(key) else {
            return false;
        };
        let timing = self.database.table.at(position).outline().timing;
        timing.due().is_some()
    }

    /// As [`reap_fields`](Self::reap_fields), for a command that only reads. It removes nothing
    /// while expired data is only hidden.
    #[inline]
    pub fn reap_for_reading<'f>(&mut self, key: &[u8], fields: impl IntoIterator<Item = &'f [u8]>) {
        if !self.hides_expired() {
            self.reap_fields(key, fields);
        }
    }

    /// Removes those of `fields` that have expired, if `key` holds a hash.
    #[inline]
    pub fn reap_fields<'f>(&mut self, key: &[u8], fields: impl IntoIterator<Item = &'f [u8]>) {
        let now = self.now();
        let mut fields = fields.into_iter();
        self.reap_from_hash(key, |hash| {
            let name =
                fields.find(|name| hash.get(name).is_some_and(|field| field.has_expired(now)))?;
            hash.remove(name).then(|| name.to_vec())
        });
    }

    /// Removes every field that has expired, if `key` holds a hash.
    pub fn reap_all_fields(&mut self, key: &[u8]) {
        let now = self.now();
        self.reap_from_hash(key, |hash| hash.pop_expired(now));
    }

    #[inline]
    fn reap_from_hash(&mut self, key: &[u8], pop: impl FnMut(&mut Hash) -> Option<Vec<u8>>) {
        if self.database.deadlines.keys_with_fields() > 0
            && !self.is_replaying()
            && let (hash, Some(position)) = self.locate(key)
            && Hash::of(self.database.table.at(position)).is_ok()
        {
            self.expire_fields(hash, position, pop);
        }
    }

    /// Does one batch of active expiry, which removes up to `limit` keys or fields. It works on the
    /// timeline whose first deadline is the earlier.
    pub(super) fn expire_due(&mut self, limit: usize) {
        let now = self.now();
        let deadlines = &self.database.deadlines;
        let earliest = deadlines.earliest();
        let (timeline, time_of): (_, fn(&Entry) -> _) = if earliest.due() == earliest.key {
            (deadlines.of_keys(), Entry::deadline)
        } else {
            (deadlines.of_fields(), |entry| {
                entry.outline().timing.first_field
            })
        };
        let passed: SmallVec<[Due; PREFETCH_WINDOW]> = timeline.passed(now).take(limit).collect();
        let mut probes = Probes::default();
        for due in &passed {
            probes.add_hash(&self.database.table, due.hash());
        }
        probes.finish();
        let fields_each = limit / passed.len().max(1);
        for due in passed {
            let position = due.locate(&self.database.table, time_of);
            let entry = self.database.table.at(position);
            if self.has_expired(entry) {
                self.expire(due.hash(), position);
            } else if entry.kind() == Kind::Stream {
                // Every server forgets a stream's idempotent IDs by itself, so this is no change.
                let outline = entry.outline();
                let mut stream =
                    Edit::<Stream>::existing(self.reborrow(), due.hash(), position, outline);
                stream.producers.forget_expired(now, fields_each);
            } else {
                let mut turns = 0..fields_each;
                self.expire_fields(due.hash(), position, |hash| {
                    turns.next().and_then(|_| hash.pop_expired(now))
                });
            }
        }
    }

    #[cold]
    pub(super) fn expire(&mut self, hash: KeyHash, position: Position) {
        let entry = self.detach(hash, position, Event::Expired);
        self.shared.stats.expired_keys += 1;
        self.shared
            .reclaimer
            .discard_entry(entry, self.shared.reclaimer.expired);
    }

    /// Expires fields of the hash at `position`. Each call of `pop` removes one expired field and
    /// returns its name, until it returns `None`.
    #[inline(never)]
    fn expire_fields(
        &mut self,
        hash: KeyHash,
        position: Position,
        mut pop: impl FnMut(&mut Hash) -> Option<Vec<u8>>,
    ) {
        let outline = self.database.table.at(position).outline();
        let mut fields = Edit::<Hash>::existing(self.reborrow(), hash, position, outline);
        let mut any_expired = false;
        while let Some(name) = pop(&mut fields) {
            fields.field_expired(&name);
            any_expired = true;
        }
        if any_expired {
            fields.announce(Event::HExpired);
        }
    }
}
