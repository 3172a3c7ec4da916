//! Removing keys and fields whose deadlines have passed, when they are met and when they are due.

use smallvec::SmallVec;

use super::values::{Hash, Kind};
use super::{Db, Edit, Entry, Event};
use crate::collections::table::{KeyHash, PREFETCH_WINDOW, Position, Probes};
use crate::collections::timeline::Due;

impl Db<'_> {
    #[inline]
    pub fn has_expired(&self, entry: &Entry) -> bool {
        entry
            .deadline()
            .is_some_and(|deadline| deadline < self.now() && !self.is_replaying())
    }

    /// Whether what has expired stays where it is, unless a write needs its place. Readers must then pass it over.
    #[inline]
    pub fn hides_expired(&self) -> bool {
        self.shared.hides_expired
    }

    /// Removes `key` if it has expired, unless such keys are only hidden.
    pub fn reap(&mut self, key: &[u8]) {
        self.locate_live(key);
    }

    /// Removes whatever of `key` has expired, hidden or not. Says whether any deadline is left.
    pub fn expire_regardless(&mut self, key: &[u8]) -> bool {
        self.reap_all_fields(key);
        self.locate(key).1.is_some_and(|position| {
            self.database
                .table
                .at(position)
                .outline()
                .timing
                .due()
                .is_some()
        })
    }

    /// What [`reap_fields`](Self::reap_fields) is to a write.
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

    pub fn reap_all_fields(&mut self, key: &[u8]) {
        let now = self.now();
        self.reap_from_hash(key, |hash| hash.pop_expired(now));
    }

    #[inline]
    fn reap_from_hash(&mut self, key: &[u8], pop: impl FnMut(&mut Hash) -> Option<Vec<u8>>) {
        if self.database.deadlines.keys_with_fields() > 0
            && !self.is_replaying()
            && let (hash, Some(position)) = self.locate(key)
            && self.database.table.at(position).kind() == Kind::Hash
        {
            self.expire_fields(hash, position, pop);
        }
    }

    /// Removes about `limit` keys or fields that are due.
    pub(super) fn expire_due(&mut self, limit: usize) {
        let now = self.now();
        let passed: SmallVec<[Due; PREFETCH_WINDOW]> = self
            .database
            .deadlines
            .timeline()
            .passed(now)
            .take(limit)
            .collect();
        let mut probes = Probes::default();
        passed
            .iter()
            .for_each(|due| probes.add_hash(&self.database.table, due.hash()));
        probes.finish();
        let fields_each = limit / passed.len().max(1);
        for due in passed {
            let position = due.locate(&self.database.table, |entry| entry.outline().timing.due());
            if self.has_expired(self.database.table.at(position)) {
                self.expire(due.hash(), position);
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

    /// `pop` removes one expired field at each call, and names it.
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
