//! The guard through which every value is changed.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use ref_cast::RefCast;

use super::values::{Kind, Outline};
use super::{Db, Entry, Event, Millis, ModuleState, Templates, Usage};
use crate::collections::table::{KeyHash, Position};

/// Write access to one key's value, as a `T`.
///
/// Call [`changed`](Self::changed) to say what was done. On drop, the guard brings the deadline
/// index up to date, and removes a collection left empty or a new key that was never changed.
pub struct Edit<'a, T> {
    db: Db<'a>,
    position: Position,
    hash: KeyHash,
    /// The entry's outline as the indexes have it, which is how it was before the edit.
    indexed: Outline,
    /// The key was created for this edit, and no event has been recorded for it yet.
    tentative: bool,
    value: PhantomData<&'a mut T>,
}

impl<'a, T> Edit<'a, T> {
    /// Opens the entry at `position`. `indexed` is its outline before any change was made to it.
    #[inline(always)]
    pub(super) fn existing(
        db: Db<'a>,
        hash: KeyHash,
        position: Position,
        indexed: Outline,
    ) -> Self {
        Self {
            db,
            position,
            hash,
            indexed,
            tentative: false,
            value: PhantomData,
        }
    }

    /// Inserts `entry`, whose key must be missing, and opens it. The key stays tentative until an
    /// event is announced.
    #[inline]
    pub(super) fn inserting(db: Db<'a>, hash: KeyHash, mut entry: Entry) -> Self {
        entry.set_access_stamp(db.shared.stamper.first_stamp());
        if db.shared.is_clustered {
            db.database.slots.insert(entry.key(), hash);
        }
        if db.database.table.is_empty() {
            db.shared.roster.occupied.insert(db.index);
        }
        let position = db.database.table.insert(hash, entry);
        Self {
            db,
            position,
            hash,
            indexed: Outline::MISSING,
            tentative: true,
            value: PhantomData,
        }
    }

    #[inline]
    pub(super) fn entry(&self) -> &Entry {
        self.db.database.table.at(self.position)
    }

    #[inline]
    pub(super) fn entry_mut(&mut self) -> &mut Entry {
        self.db.database.table.at_mut(self.position)
    }

    /// Replaces the entry with another for the same key, which inherits its LRU or LFU stamp.
    pub(super) fn replace(&mut self, mut entry: Entry) {
        let old = self.entry();
        debug_assert_eq!(entry.key(), old.key());
        let changes_type = entry.kind() != old.kind()
            || entry.kind() == Kind::Module && entry.type_name() != old.type_name();
        entry.set_access_stamp(self.entry().access_stamp());
        let old = std::mem::replace(self.entry_mut(), entry);
        old.tell_removed(&mut self.db.database.module_state);
        self.db.shared.release_record(&old, self.db.database);
        let reclaimer = &mut self.db.shared.reclaimer;
        reclaimer.discard_entry(old, reclaimer.replaced);
        self.announce(Event::Overwritten);
        if changes_type {
            self.announce(Event::TypeChanged);
        }
    }

    /// Whether the key did not exist before this edit, and has not been changed in it.
    pub fn is_new(&self) -> bool {
        self.tentative
    }

    pub fn set_deadline(&mut self, deadline: Option<Millis>) {
        self.entry_mut().set_deadline(deadline);
    }

    /// Counts one change, and records `event` for the key.
    #[inline]
    pub fn changed(&mut self, event: Event) {
        self.changed_by(1, event);
    }

    /// Records `count` changes, such as members added, as one event. Zero records nothing.
    #[inline]
    pub fn changed_by(&mut self, count: usize, event: Event) {
        if count > 0 {
            self.db.shared.changes.count(count);
            self.announce(event);
        }
    }

    /// Counts changes to an existing key that have no keyspace event, such as those of XACK.
    pub fn changed_quietly(&mut self, count: usize) {
        self.db.shared.changes.count(count);
    }

    /// Records an event that adds nothing to the count of changes.
    #[inline(always)]
    pub fn announce(&mut self, event: Event) {
        if std::mem::take(&mut self.tentative) {
            self.record(Event::New);
        }
        self.record(event);
    }

    #[inline(always)]
    fn record(&mut self, event: Event) {
        if self.db.shared.changes.is_noticed(event) {
            self.record_noticed(event);
        }
    }

    #[inline(never)]
    fn record_noticed(&mut self, event: Event) {
        self.mark(event);
        let key = self.db.database.table.at(self.position).key();
        self.db.shared.changes.record(self.db.index, key, event);
    }

    #[inline]
    fn mark(&mut self, event: Event) {
        let database = &mut *self.db.database;
        let key = database.table.at(self.position).key();
        (self.db.shared.followed).mark(self.db.index, &mut database.following, key, event);
    }

    /// Says which fields of a hash `event` concerns. The event itself must be recorded next.
    #[inline]
    pub fn name_fields(
        &mut self,
        event: Event,
        fields: impl IntoIterator<Item: Deref<Target = [u8]>>,
    ) {
        if self.db.shared.changes.wants_fields() {
            let key = self.db.database.table.at(self.position).key();
            for field in fields {
                (self.db.shared.changes).record_field(self.db.index, key, event, &field);
            }
        }
    }

    pub(super) fn field_expired(&mut self, field: &[u8]) {
        self.db.shared.stats.expired_fields += 1;
        let key = self.db.database.table.at(self.position).key();
        self.db
            .shared
            .changes
            .record_expired_field(self.db.index, key, field);
    }

    /// Removes a key that the edit left empty, or that it created and never changed.
    #[cold]
    fn remove(&mut self) {
        if !self.tentative {
            self.record(Event::Del);
        }
        self.db.remove_at(self.hash, self.position);
        self.db.reindex(self.hash, self.indexed, Outline::MISSING);
    }
}

impl<T> Drop for Edit<'_, T> {
    #[inline]
    fn drop(&mut self) {
        let outline = self.entry().outline();
        if self.tentative || outline.size.is_empty_collection() {
            return self.remove();
        }
        self.db.reindex(self.hash, self.indexed, outline);
    }
}

impl<T: RefCast<From = Entry>> Deref for Edit<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        T::ref_cast(self.entry())
    }
}

impl<T: RefCast<From = Entry>> DerefMut for Edit<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        T::ref_cast_mut(self.entry_mut())
    }
}

impl<T: RefCast<From = Entry>> Edit<'_, T> {
    pub(super) fn with_templates(&mut self) -> (&mut T, &mut Templates) {
        let entry = self.db.database.table.at_mut(self.position);
        (T::ref_cast_mut(entry), &mut self.db.shared.templates)
    }

    /// The value together with the database's module state, for an edit that changes both.
    pub fn with_module_state(&mut self) -> (&mut T, &mut ModuleState) {
        let database = &mut *self.db.database;
        let entry = database.table.at_mut(self.position);
        (T::ref_cast_mut(entry), &mut database.module_state)
    }
}

impl Edit<'_, Entry> {
    #[inline]
    pub(super) fn tell_stored(&mut self) {
        let database = &mut *self.db.database;
        let entry = database.table.at_mut(self.position);
        entry.tell_stored(&mut database.module_state);
    }

    /// Keeps a loaded or restored key without recording an event. `usage` is the idle time or the
    /// frequency that came with it, which is applied if the eviction policy tracks that kind.
    pub fn keep(&mut self, usage: Option<Usage>) {
        self.tentative = false;
        self.mark(Event::Restore);
        if let Some(stamp) = usage.and_then(|usage| self.db.shared.stamper.stamp_for(usage)) {
            self.entry_mut().set_access_stamp(stamp);
        }
    }

    /// The value, for a caller that works out its type by itself.
    pub fn untyped_mut(&mut self) -> &mut Entry {
        self.entry_mut()
    }

    pub fn key(&self) -> &[u8] {
        self.entry().key()
    }

    pub fn deadline(&self) -> Option<Millis> {
        self.entry().deadline()
    }
}
