//! A command's view of one database.
//!
//! A look-up by key treats an expired key as missing, and also removes it unless
//! [`Keyspace::hide_expired`](super::Keyspace::hide_expired) is on. The look-ups differ in whether
//! they *touch* the key, which updates its LRU or LFU stamp, and in whether they count towards
//! `keyspace_hits` and `keyspace_misses`:
//!
//! | Look-up | Touches | Counts a hit or a miss |
//! |---|---|---|
//! | `get` | Yes | Yes |
//! | `find`, `edit`, `put` | Yes | No |
//! | `inspect` | No | Yes |
//! | `peek` | No | No |
//!
//! The look-ups that give a value of a type bring a [cold](super::cold) one back, and so does
//! `get_entry`. The others may give a stub.

use std::any::Any;

use smallvec::SmallVec;

use super::database::Database;
use super::values::{ModuleTypes, Outline, Source, Str, Value, View};
use super::{Edit, Entry, Event, Freeing, Millis, ModuleState, Shared, Usage};
use crate::collections::prefetch::prefetch_slice;
use crate::collections::table::{KeyHash, PREFETCH_WINDOW, Position, Table};

/// The key holds a value of another type.
#[derive(Debug)]
pub struct WrongType;

/// What becomes of a key's deadline when its value is replaced.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NewDeadline {
    Keep,
    None,
    At(Millis),
}

impl NewDeadline {
    /// The deadline that results, given the `old` one.
    #[inline]
    pub(super) fn replacing(self, old: Option<Millis>) -> Option<Millis> {
        match self {
            Self::Keep => old,
            Self::None => None,
            Self::At(deadline) => Some(deadline),
        }
    }
}

/// One database, borrowed together with the state that all databases share.
pub struct Db<'a> {
    pub(super) index: usize,
    pub(super) database: &'a mut Database,
    pub(super) shared: &'a mut Shared,
}

impl<'a> Db<'a> {
    #[inline]
    pub(super) fn new(index: usize, database: &'a mut Database, shared: &'a mut Shared) -> Self {
        Self {
            index,
            database,
            shared,
        }
    }

    #[inline]
    pub(super) fn reborrow(&mut self) -> Db<'_> {
        Db::new(self.index, self.database, self.shared)
    }

    #[inline]
    pub fn now(&self) -> Millis {
        self.shared.now
    }

    /// Whether a key that is given this deadline must be deleted at once. That is never so in a
    /// replay, since the commands that follow may still use the key.
    pub fn is_past(&self, deadline: Millis) -> bool {
        deadline <= self.shared.now && !self.is_replaying()
    }

    /// Whether the running command is a replay from the AOF or from the master.
    #[inline]
    pub fn is_replaying(&self) -> bool {
        self.shared.replaying
    }

    /// See [`Keyspace::set_stream_tag`](super::Keyspace::set_stream_tag).
    #[inline]
    pub fn stream_tag(&self) -> Option<u32> {
        self.shared.stream_tag
    }

    pub fn module_types(&self) -> &ModuleTypes {
        &self.shared.module_types
    }

    pub fn module_state(&self) -> &ModuleState {
        &self.database.module_state
    }

    /// Takes a module's state out of the database, so that the module can change both. It must
    /// [put it back](Self::put_back_module_state) before its command ends.
    pub fn take_module_state<S: Any + Send + Default>(&mut self) -> Box<S> {
        self.database.module_state.take_or_default()
    }

    pub fn put_back_module_state(&mut self, state: Box<dyn Any + Send>) {
        self.database.module_state.put_back(state);
    }

    /// Counts a change to a module's state, so that the command is journalled and saved.
    pub fn count_change(&mut self) {
        self.shared.changes.count(1);
    }

    /// Frees a part of a module's state, which takes about `bytes`, on the helper thread.
    pub fn free_in_background(&mut self, garbage: impl Send + 'static, bytes: usize) {
        (self.shared.reclaimer).discard(garbage, 0, bytes, Freeing::Background);
    }

    /// Makes room for `count` more keys.
    pub fn reserve(&mut self, count: usize) {
        self.database.table.reserve(count);
    }

    /// The number of keys, including those that have expired but are not removed yet.
    pub fn len(&self) -> usize {
        self.database.table.len()
    }

    // Reading

    /// The value at `key`, for a command that reads it. Touches the key, and counts a hit or a
    /// miss.
    #[inline]
    pub fn get<T: View>(&mut self, key: &[u8]) -> Result<Option<&T>, WrongType> {
        self.get_entry(key).map(T::view).transpose()
    }

    #[inline]
    pub fn get_entry(&mut self, key: &[u8]) -> Option<&Entry> {
        let position = self.locate_counted(key)?;
        if self.database.table.at(position).is_cold() {
            self.shared.stats.cold_hits += 1;
            return Some(self.warm_and_touch(position));
        }
        Some(self.touch(position))
    }

    /// The value at `key`, for a command that checks it before writing. Touches the key, but counts
    /// neither a hit nor a miss.
    #[inline]
    pub fn find<T: View>(&mut self, key: &[u8]) -> Result<Option<&T>, WrongType> {
        let Some(position) = self.locate_live(key).1 else {
            return Ok(None);
        };
        if self.database.table.at(position).is_cold() {
            return T::view(self.warm_and_touch(position)).map(Some);
        }
        T::view(self.touch(position)).map(Some)
    }

    #[inline]
    pub fn find_entry(&mut self, key: &[u8]) -> Option<&Entry> {
        let position = self.locate_live(key).1?;
        Some(self.touch(position))
    }

    /// The entry at `key`, for a command that only describes it. Counts a hit or a miss, but does
    /// not touch the key.
    pub fn inspect(&mut self, key: &[u8]) -> Option<&Entry> {
        self.locate_counted(key)
            .map(|position| self.database.table.at(position))
    }

    /// The entry at `key`, unless it has expired. This has no side effects, so several entries can
    /// be borrowed at once.
    pub fn peek(&self, key: &[u8]) -> Option<&Entry> {
        self.database
            .table
            .get(key)
            .filter(|entry| !self.has_expired(entry))
    }

    /// The entry at `key`, even if it has expired. This has no side effects.
    pub fn stored(&self, key: &[u8]) -> Option<&Entry> {
        self.database.table.get(key)
    }

    /// The values at `keys`, read as by [`get`](Self::get) and held together.
    pub fn get_all<T: View>(&mut self, keys: &[&[u8]]) -> Result<Vec<Option<&T>>, WrongType> {
        for key in keys {
            self.get::<T>(key)?;
        }
        keys.iter()
            .map(|key| self.peek(key).map(T::view).transpose())
            .collect()
    }

    /// The entry's idle time or, under an LFU policy, its frequency counter.
    pub fn usage(&self, entry: &Entry) -> Usage {
        self.shared.stamper.usage(entry)
    }

    /// Touches `key` even for a client in no-touch mode, as TOUCH does. Returns whether it exists.
    pub fn touch_entry(&mut self, key: &[u8]) -> bool {
        let was_no_touch = self.shared.stamper.set_no_touch(false);
        let position = self.locate_counted(key);
        let exists = position.map(|position| self.touch(position)).is_some();
        self.shared.stamper.set_no_touch(was_no_touch);
        exists
    }

    /// All the entries that have not expired and are not hidden.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.database
            .table
            .iter()
            .filter(|entry| !self.has_expired(entry) && !self.is_hidden(entry.key()))
    }

    /// Does one step of SCAN, and returns the next cursor. Expired entries are visited too, so that
    /// the caller can [`reap`](Self::reap) them.
    pub fn scan<'s>(&'s self, cursor: u32, visit: impl FnMut(&'s Entry)) -> u32 {
        self.database.table.scan(cursor, visit)
    }

    /// A random entry that has not expired. Expired entries that are drawn are removed. If they may
    /// only be hidden, drawing again might never end, so the first live entry is returned instead.
    pub fn random_entry(&mut self) -> Option<&Entry> {
        loop {
            let position = self.database.table.sample(&mut rand::rng())?;
            let entry = self.database.table.at(position);
            if self.is_hidden(entry.key()) {
                match self.visible_len() {
                    0 => return None,
                    _ => continue,
                }
            }
            if !self.has_expired(entry) {
                return Some(self.database.table.at(position));
            }
            if self.shared.hides_expired {
                return self.entries().next();
            }
            self.expire(self.database.table.hash(entry.key()), position);
        }
    }

    // Writing

    /// Opens the value at `key` for editing. Returns `None` if the key is missing.
    #[inline(always)]
    pub fn edit<T: View>(&mut self, key: &[u8]) -> Result<Option<Edit<'_, T>>, WrongType> {
        let (hash, Some(position)) = self.locate_live(key) else {
            return Ok(None);
        };
        self.edit_at(hash, position).map(Some)
    }

    /// Opens the value at `key` for editing. A missing key is given an empty value, which is
    /// removed again unless the edit reports a change.
    #[inline(always)]
    pub fn edit_or_create<T: Value>(&mut self, key: &[u8]) -> Result<Edit<'_, T>, WrongType> {
        match self.locate(key) {
            (hash, Some(position)) => self.edit_at(hash, position),
            (hash, None) => Ok(Edit::inserting(
                self.reborrow(),
                hash,
                T::empty(key).into_entry(),
            )),
        }
    }

    /// Opens a key of any type for editing, in order to change its deadline.
    pub fn edit_entry(&mut self, key: &[u8]) -> Option<Edit<'_, Entry>> {
        let (hash, Some(position)) = self.locate_live(key) else {
            return None;
        };
        let outline = self.touch_for_writing(position).outline();
        Some(Edit::existing(self.reborrow(), hash, position, outline))
    }

    /// Stores `entry` with its own deadline, replacing any entry with the same key.
    pub fn put(&mut self, mut entry: Entry) -> Edit<'_, Entry> {
        if let Some(hash) = entry.as_shareable_hash() {
            self.shared.templates.admit(hash);
        }
        self.shared.retain_record(&entry, self.database);
        let mut edit = match self.locate(entry.key()) {
            (hash, Some(position)) => {
                let outline = self.touch_for_writing(position).outline();
                let mut edit = Edit::<Entry>::existing(self.reborrow(), hash, position, outline);
                edit.replace(entry);
                edit
            }
            (hash, None) => Edit::inserting(self.reborrow(), hash, entry),
        };
        edit.tell_stored();
        edit
    }

    /// Stores a string at `key`, replacing any value there. An old string's allocation is reused if
    /// possible.
    #[inline(always)]
    pub fn put_string(
        &mut self,
        key: &[u8],
        value: Source,
        deadline: NewDeadline,
    ) -> Edit<'_, Str> {
        let (hash, position) = self.locate(key);
        let Some(position) = position else {
            return Edit::inserting(
                self.reborrow(),
                hash,
                Str::entry(key, value, deadline.replacing(None)),
            );
        };
        let entry = self.touch_for_writing(position);
        let outline = entry.outline();
        let deadline = deadline.replacing(entry.deadline());
        let is_overwritten = Str::overwrite(entry, value, deadline);
        let mut edit = Edit::<Str>::existing(self.reborrow(), hash, position, outline);
        if is_overwritten {
            edit.announce(Event::Overwritten);
        } else {
            edit.replace(Str::entry(key, value, deadline));
        }
        edit
    }

    /// Stores a command's result at its key, or deletes that key if the result is empty.
    pub fn store<T: Value>(&mut self, value: T, event: Event) {
        let entry = value.into_entry();
        if entry.is_empty_collection() {
            self.delete(entry.key());
        } else {
            self.put(entry).changed(event);
        }
    }

    /// Deletes `key` as a side effect of a command, so `lazyfree-lazy-server-del` decides how it is
    /// freed. Returns whether the key existed.
    pub fn delete(&mut self, key: &[u8]) -> bool {
        self.delete_freeing(key, self.shared.reclaimer.replaced)
    }

    /// Deletes `key`, and frees its value as `freeing` says. Returns whether the key existed.
    pub fn delete_freeing(&mut self, key: &[u8], freeing: Freeing) -> bool {
        self.discard(key, freeing, Event::Del)
    }

    /// Like [`delete`](Self::delete), for a module's command that has an event of its own.
    pub fn delete_as(&mut self, key: &[u8], event: Event) -> bool {
        self.discard(key, self.shared.reclaimer.replaced, event)
    }

    #[inline]
    fn discard(&mut self, key: &[u8], freeing: Freeing, event: Event) -> bool {
        let Some(entry) = self.take(key, event) else {
            return false;
        };
        self.shared.changes.count(1);
        self.shared.reclaimer.discard_entry(entry, freeing);
        true
    }

    /// Removes and returns the entry at `key`, to be stored under another name or in another
    /// database. This records `event` but counts no change, since storing the entry will count one.
    pub fn take(&mut self, key: &[u8], event: Event) -> Option<Entry> {
        let (hash, position) = self.locate(key);
        Some(self.detach(hash, position?, event))
    }

    // Prefetching

    #[inline]
    pub fn prefetch<'k>(&self, keys: impl IntoIterator<Item = &'k [u8]>) {
        self.database.table.prefetch(keys);
    }

    /// Prefetches the keys, and then the start of what each holds: its packed bytes, or its first members.
    pub fn prefetch_with_members<'k>(&self, keys: impl Iterator<Item = &'k [u8]> + Clone) {
        const PACKED_BYTES: usize = 768;
        let table = &self.database.table;
        table.prefetch(keys.clone());
        let mut members = SmallVec::<[_; PREFETCH_WINDOW]>::new();
        for entry in keys.filter_map(|key| table.get(key)) {
            let payload = entry.payload();
            prefetch_slice(&payload[..payload.len().min(PACKED_BYTES)]);
            members.extend(entry.members());
        }
        Table::prefetch_starts(&members);
    }

    /// Calls `visit` on each group of `width` words, having prefetched the keys that start them.
    #[inline]
    pub fn for_each_key<'k>(
        &mut self,
        words: &[&'k [u8]],
        width: usize,
        mut visit: impl FnMut(&mut Self, &[&'k [u8]]),
    ) {
        for window in words.chunks(width * PREFETCH_WINDOW) {
            if window.len() > width {
                self.prefetch(window.iter().step_by(width).copied());
            }
            for group in window.chunks_exact(width) {
                visit(self, group);
            }
        }
    }

    // Internal steps

    /// Finds `key` for a caller that may insert it. An expired entry is always removed, so that the
    /// table never holds the key twice.
    #[inline(always)]
    pub(super) fn locate(&mut self, key: &[u8]) -> (KeyHash, Option<Position>) {
        self.locate_for(key, true)
    }

    /// Finds `key` for a caller that will not insert it. An expired entry is reported as missing,
    /// and is removed unless expired keys are only hidden.
    #[inline(always)]
    pub(super) fn locate_live(&mut self, key: &[u8]) -> (KeyHash, Option<Position>) {
        self.locate_for(key, false)
    }

    #[inline(always)]
    fn locate_for(&mut self, key: &[u8], may_write: bool) -> (KeyHash, Option<Position>) {
        let table = &self.database.table;
        let hash = table.hash(key);
        match table.find_item(hash, key) {
            Some((position, entry)) if self.has_expired(entry) => {
                if may_write || !self.shared.hides_expired {
                    self.expire(hash, position);
                }
                (hash, None)
            }
            found => (hash, found.map(|(position, _)| position)),
        }
    }

    /// As [`locate_live`](Self::locate_live), and counts the hit or the miss.
    #[inline(always)]
    fn locate_counted(&mut self, key: &[u8]) -> Option<Position> {
        let position = self.locate_live(key).1;
        if position.is_some() {
            self.shared.stats.hits += 1;
        } else {
            self.shared.stats.misses += 1;
            self.shared.changes.record(self.index, key, Event::KeyMiss);
        }
        position
    }

    #[inline(always)]
    fn edit_at<T: View>(
        &mut self,
        hash: KeyHash,
        position: Position,
    ) -> Result<Edit<'_, T>, WrongType> {
        let entry = self.touch_for_writing(position);
        let outline = match T::view(entry) {
            Ok(_) => entry.outline(),
            Err(WrongType) => self.warm_as::<T>(position)?,
        };
        Ok(Edit::existing(self.reborrow(), hash, position, outline))
    }

    #[cold]
    #[inline(never)]
    fn warm_and_touch(&mut self, position: Position) -> &Entry {
        self.warm_for_reading(position);
        self.touch(position)
    }

    /// For an entry that did not seem to hold a `T`. Returns its outline if it was only cold.
    #[cold]
    fn warm_as<T: View>(&mut self, position: Position) -> Result<Outline, WrongType> {
        self.warm(position);
        let entry = self.database.table.at(position);
        T::view(entry).map(|_| entry.outline())
    }

    /// Updates the LRU or LFU stamp of the entry at `position`, and returns the entry.
    #[inline(always)]
    fn touch(&mut self, position: Position) -> &mut Entry {
        let entry = self.database.table.at_mut(position);
        self.shared.stamper.touch(entry);
        entry
    }

    #[inline(always)]
    fn touch_for_writing(&mut self, position: Position) -> &mut Entry {
        let entry = self.database.table.at_mut(position);
        self.shared.stamper.touch_for_writing(entry);
        entry
    }

    /// Removes an entry from the table and the slot index. The caller must
    /// [`reindex`](Self::reindex).
    pub(super) fn remove_at(&mut self, hash: KeyHash, position: Position) -> Entry {
        let entry = self.database.table.remove_at(position);
        entry.tell_removed(&mut self.database.module_state);
        self.shared.release_record(&entry, self.database);
        if self.shared.is_clustered {
            self.database.slots.remove(entry.key(), hash);
        }
        entry
    }

    /// Removes an entry from the table and from every index, and records `event` for its key.
    pub(super) fn detach(&mut self, hash: KeyHash, position: Position, event: Event) -> Entry {
        let entry = self.remove_at(hash, position);
        self.reindex(hash, entry.outline(), Outline::MISSING);
        self.shared.changes.record(self.index, entry.key(), event);
        let following = &mut self.database.following;
        (self.shared.followed).mark(self.index, following, entry.key(), event);
        entry
    }

    /// Updates the size counts and the deadline index for an entry whose outline has changed.
    #[inline(always)]
    pub(super) fn reindex(&mut self, hash: KeyHash, before: Outline, after: Outline) {
        self.database.sizes.update(before.size, after.size);
        if before.timing != after.timing {
            self.database
                .deadlines
                .update(hash, before.timing, after.timing);
            if let Some(due) = after.timing.due() {
                self.shared
                    .roster
                    .note_deadline(self.index, self.database, due);
            }
        }
    }
}
