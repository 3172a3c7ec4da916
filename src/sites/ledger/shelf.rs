//! The records of one space, in two tables, so that a sweep need not pass over those that last.

use std::slice;

use smallvec::SmallVec;

use super::record::Record;
use crate::collections::prefetch::prefetch_slice;
use crate::collections::table::{Keyed, Table};
use crate::sites::crdt::Part;

/// Most keys fit, and so cost no allocation and no cache miss of their own.
pub type Key = SmallVec<[u8; 32]>;

struct Filed {
    key: Key,
    record: Record,
}

impl Keyed for Box<Filed> {
    fn key(&self) -> &[u8] {
        &self.key
    }

    fn prefetch(&self) {
        prefetch_slice(slice::from_ref(&**self));
    }
}

#[derive(Default)]
pub struct Shelf {
    unsettled: Table<Box<Filed>>,
    /// The records of counters, lists and documents, which are needed for as long as the key is.
    lasting: Table<Box<Filed>>,
}

impl Shelf {
    /// How many records are unsettled, and how many lasting.
    pub fn counts(&self) -> [usize; 2] {
        [self.unsettled.len(), self.lasting.len()]
    }

    fn tables(&self) -> impl Iterator<Item = &Table<Box<Filed>>> {
        [&self.unsettled, &self.lasting]
            .into_iter()
            .filter(|table| !table.is_empty())
    }

    pub fn get(&self, key: &[u8]) -> Option<&Record> {
        self.tables()
            .find_map(|table| Some(&table.get(key)?.record))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &Record)> {
        (self.tables().flat_map(Table::iter)).map(|filed| (filed.key(), &filed.record))
    }

    /// Loads what writes to these keys will touch, overlapping their cache misses.
    pub fn prefetch<'k>(&self, keys: impl Iterator<Item = &'k [u8]> + Clone) {
        for table in self.tables() {
            table.prefetch(keys.clone());
        }
        // A counter's increments lie behind a further pointer, and most counters have lasting records.
        let keys = keys.filter(|_| !self.lasting.is_empty());
        for cell in keys.filter_map(|key| self.get(key)?.cells.get(&Part::Text)) {
            cell.prefetch();
        }
    }

    /// Changes a key's record, which is made if there is none, and dropped if it is left empty.
    pub fn edit<R>(
        &mut self,
        key: &[u8],
        key_exists: bool,
        change: impl FnOnce(&mut Record) -> R,
    ) -> R {
        let Self { unsettled, lasting } = self;
        if !lasting.is_empty()
            && let Some(position) = lasting.find(lasting.hash(key), key)
        {
            let record = &mut lasting.at_mut(position).record;
            let result = change(record);
            // An increment leaves nothing to settle, so a counter stays where it is.
            if record.is_empty() {
                lasting.remove_at(position);
            } else if !record.is_settled() || record.has_hidden {
                unsettled.insert(unsettled.hash(key), lasting.remove_at(position));
            }
            return result;
        }
        let hash = unsettled.hash(key);
        let position = unsettled.find(hash, key).unwrap_or_else(|| {
            let (key, record) = (Key::from_slice(key), Record::new(key_exists));
            unsettled.insert(hash, Box::new(Filed { key, record }))
        });
        let record = &mut unsettled.at_mut(position).record;
        let result = change(record);
        if record.is_empty() {
            unsettled.remove_at(position);
        }
        result
    }

    /// Visits a few unsettled records, and returns the next cursor, which is 0 after the last.
    pub fn scan(&self, cursor: u32, mut visit: impl FnMut(&Key, &Record)) -> u32 {
        (self.unsettled).scan(cursor, |filed| visit(&filed.key, &filed.record))
    }

    /// Puts a record that has settled where sweeps pass it by.
    pub fn put_away(&mut self, key: &[u8]) {
        if let Some(position) = self.unsettled.find(self.unsettled.hash(key), key) {
            let filed = self.unsettled.remove_at(position);
            self.lasting.insert(self.lasting.hash(key), filed);
        }
    }
}
