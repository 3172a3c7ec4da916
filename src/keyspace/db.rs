//! A command's view of one database. Every way in hides or removes a key that has expired.

use super::database::Database;
use super::values::{ModuleTypes, Outline, Source, Str, Value, View};
use super::{Edit, Entry, Event, Freeing, Millis, Shared, Usage};
use crate::collections::table::{KeyHash, PREFETCH_WINDOW, Position};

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
    #[inline]
    pub(super) fn replacing(self, old: Option<Millis>) -> Option<Millis> {
        match self {
            Self::Keep => old,
            Self::None => None,
            Self::At(deadline) => Some(deadline),
        }
    }
}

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

    /// Whether a key given this deadline is to be deleted on the spot.
    pub fn is_past(&self, deadline: Millis) -> bool {
        deadline <= self.shared.now && !self.is_replaying()
    }

    /// Whether the command comes from a log, having run once before.
    #[inline]
    pub fn is_replaying(&self) -> bool {
        self.shared.replaying
    }

    pub fn module_types(&self) -> &ModuleTypes {
        &self.shared.module_types
    }

    /// Makes room for `count` more keys.
    pub fn reserve(&mut self, count: usize) {
        self.database.table.reserve(count);
    }

    /// Counts keys that have expired but are not removed yet.
    pub fn len(&self) -> usize {
        self.database.table.len()
    }

    // Reading

    /// The value at `key`, for a command that reads it: counts as a use, and as a hit or a miss.
    #[inline]
    pub fn get<T: View>(&mut self, key: &[u8]) -> Result<Option<&T>, WrongType> {
        self.get_entry(key).map(T::view).transpose()
    }

    #[inline]
    pub fn get_entry(&mut self, key: &[u8]) -> Option<&Entry> {
        let position = self.locate_counted(key)?;
        Some(self.touch(position))
    }

    /// The value at `key`, for a command that checks it before writing: a use, but no hit or miss.
    #[inline]
    pub fn find<T: View>(&mut self, key: &[u8]) -> Result<Option<&T>, WrongType> {
        self.find_entry(key).map(T::view).transpose()
    }

    #[inline]
    pub fn find_entry(&mut self, key: &[u8]) -> Option<&Entry> {
        let position = self.locate_live(key).1?;
        Some(self.touch(position))
    }

    /// The entry at `key`, for a command that only describes it: a hit or a miss, but no use.
    pub fn inspect(&mut self, key: &[u8]) -> Option<&Entry> {
        self.locate_counted(key)
            .map(|position| self.database.table.at(position))
    }

    /// The entry at `key`, leaving no trace at all. Several can be held at once.
    pub fn peek(&self, key: &[u8]) -> Option<&Entry> {
        self.database
            .table
            .get(key)
            .filter(|entry| !self.has_expired(entry))
    }

    /// The same, even if it has expired.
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

    pub fn usage(&self, entry: &Entry) -> Usage {
        self.shared.stamper.usage(entry)
    }

    /// As [`get_entry`](Self::get_entry), and a use even for a client whose others go unnoticed.
    pub fn touch_entry(&mut self, key: &[u8]) -> bool {
        let was_no_touch = self.shared.stamper.set_no_touch(false);
        let exists = self.get_entry(key).is_some();
        self.shared.stamper.set_no_touch(was_no_touch);
        exists
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.database
            .table
            .iter()
            .filter(|entry| !self.has_expired(entry))
    }

    /// One step of a scan. It shows expired entries too, for the caller to [`reap`](Self::reap).
    pub fn scan<'s>(&'s self, cursor: u32, visit: impl FnMut(&'s Entry)) -> u32 {
        self.database.table.scan(cursor, visit)
    }

    pub fn random_entry(&mut self) -> Option<&Entry> {
        loop {
            let position = self.database.table.sample(&mut rand::rng())?;
            let entry = self.database.table.at(position);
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

    #[inline(always)]
    pub fn edit<T: View>(&mut self, key: &[u8]) -> Result<Option<Edit<'_, T>>, WrongType> {
        let (hash, Some(position)) = self.locate_live(key) else {
            return Ok(None);
        };
        self.edit_at(hash, position).map(Some)
    }

    /// A missing key is given an empty value, which stays only if it is then changed.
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

    /// Edits a key of any type, which can only be to change its deadline.
    pub fn edit_entry(&mut self, key: &[u8]) -> Option<Edit<'_, Entry>> {
        let (hash, Some(position)) = self.locate_live(key) else {
            return None;
        };
        let outline = self.touch(position).outline();
        Some(Edit::existing(self.reborrow(), hash, position, outline))
    }

    /// Stores `entry` with its own deadline, in place of whatever has its key.
    pub fn put(&mut self, entry: Entry) -> Edit<'_, Entry> {
        match self.locate(entry.key()) {
            (hash, Some(position)) => {
                let outline = self.touch(position).outline();
                let mut edit = Edit::<Entry>::existing(self.reborrow(), hash, position, outline);
                edit.replace(entry);
                edit
            }
            (hash, None) => Edit::inserting(self.reborrow(), hash, entry),
        }
    }

    /// Stores a string in place of whatever has its key, reusing the allocation if it fits.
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
        let entry = self.touch(position);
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

    /// Deletes `key` as a side effect of a command, and says whether it existed.
    pub fn delete(&mut self, key: &[u8]) -> bool {
        self.delete_freeing(key, self.shared.reclaimer.replaced)
    }

    pub fn delete_freeing(&mut self, key: &[u8], freeing: Freeing) -> bool {
        let Some(entry) = self.take(key, Event::Del) else {
            return false;
        };
        self.shared.changes.count(1);
        self.shared.reclaimer.discard_entry(entry, freeing);
        true
    }

    /// Takes an entry out, to be put somewhere else. That is what counts as the change.
    pub fn take(&mut self, key: &[u8], event: Event) -> Option<Entry> {
        let (hash, position) = self.locate(key);
        Some(self.detach(hash, position?, event))
    }

    // Prefetching

    #[inline]
    pub fn prefetch<'k>(&self, keys: impl IntoIterator<Item = &'k [u8]>) {
        self.database.table.prefetch(keys);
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
            window
                .chunks_exact(width)
                .for_each(|group| visit(self, group));
        }
    }

    // The steps that those are made of

    #[inline(always)]
    pub(super) fn locate(&mut self, key: &[u8]) -> (KeyHash, Option<Position>) {
        self.locate_for(key, true)
    }

    /// For a caller that will not put anything in an expired key's place, and so can leave it there.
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
        let entry = self.touch(position);
        T::view(entry)?;
        let outline = entry.outline();
        Ok(Edit::existing(self.reborrow(), hash, position, outline))
    }

    #[inline(always)]
    fn touch(&mut self, position: Position) -> &mut Entry {
        let entry = self.database.table.at_mut(position);
        self.shared.stamper.note_use(entry);
        entry
    }

    pub(super) fn remove_at(&mut self, hash: KeyHash, position: Position) -> Entry {
        let entry = self.database.table.remove_at(position);
        if self.shared.is_clustered {
            self.database.slots.remove(entry.key(), hash);
        }
        entry
    }

    pub(super) fn detach(&mut self, hash: KeyHash, position: Position, event: Event) -> Entry {
        let entry = self.remove_at(hash, position);
        self.reindex(hash, entry.outline(), Outline::MISSING);
        self.shared.changes.record(self.index, entry.key(), event);
        entry
    }

    #[inline(always)]
    pub(super) fn reindex(&mut self, hash: KeyHash, before: Outline, after: Outline) {
        self.database.sizes.update(before.size, after.size);
        if before.timing != after.timing {
            self.database
                .deadlines
                .update(hash, before.timing, after.timing);
            let due = after.timing.due().unwrap_or(Millis::MAX);
            self.shared.earliest_due = self.shared.earliest_due.min(due);
        }
    }
}
