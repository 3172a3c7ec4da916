//! The records of all keys, and the sweep that drops what has settled.

use std::collections::BTreeMap;
use std::mem;

use super::record::Record;
use super::shelf::{Key, Shelf};
use super::{DEFINITIONS, Ledger, Space};
use crate::keyspace::Keyspace;
use crate::sites::crdt::{Part, Vector};
use crate::sites::definitions::Definitions;

/// A step of a sweep covers enough keys for the cache misses of their values to overlap.
const BUCKETS_PER_STEP: usize = 4;

#[derive(Default)]
pub struct Records {
    shelves: BTreeMap<Space, Shelf>,
    /// The space and the cursor at which the running sweep goes on.
    sweep: Option<(Space, u32)>,
    /// More has settled since the running sweep began.
    is_sweep_due: bool,
}

impl Records {
    pub fn counts(&self) -> [usize; 2] {
        [0, 1].map(|nth| self.shelves.values().map(|shelf| shelf.counts()[nth]).sum())
    }

    pub fn get(&self, space: Space, key: &[u8]) -> Option<&Record> {
        self.shelves.get(&space)?.get(key)
    }

    /// Changes a key's record, which is made if there is none, and dropped if it is left empty.
    pub fn edit<R>(
        &mut self,
        space: Space,
        key: &[u8],
        key_exists: bool,
        change: impl FnOnce(&mut Record) -> R,
    ) -> R {
        (self.shelves.entry(space).or_default()).edit(key, key_exists, change)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Space, &[u8], &Record)> {
        self.shelves.keys().flat_map(|&space| self.in_space(space))
    }

    fn in_space(&self, space: Space) -> impl Iterator<Item = (Space, &[u8], &Record)> {
        (self.shelves.get(&space).into_iter())
            .flat_map(Shelf::iter)
            .map(move |(key, record)| (space, key, record))
    }

    pub fn definitions(&self) -> Definitions {
        (self.in_space(DEFINITIONS))
            .filter_map(|(_, key, record)| Some((key.into(), record.cells.value(&Part::Text)?)))
            .collect()
    }

    pub fn schedule_sweep(&mut self) {
        self.is_sweep_due = true;
    }

    /// The next few keys of the running sweep, which may be none. `None` if no sweep is due.
    fn next_to_sweep(&mut self, settled: &Vector) -> Option<(Space, Vec<Key>)> {
        if self.sweep.is_none() && mem::take(&mut self.is_sweep_due) {
            self.sweep = Some((0, 0));
        }
        let (from, mut cursor) = self.sweep.take()?;
        let mut keys = Vec::new();
        let Some((&space, shelf)) = self.shelves.range(from..).next() else {
            return Some((from, keys));
        };
        for _ in 0..BUCKETS_PER_STEP {
            cursor = shelf.scan(cursor, |key, record| {
                if !record.is_too_recent(settled) {
                    keys.push(key.clone());
                }
            });
            if cursor == 0 {
                break;
            }
        }
        self.sweep = Some((space + usize::from(cursor == 0), cursor));
        Some((space, keys))
    }
}

impl Ledger {
    /// Loads what writes to these keys will touch.
    pub fn prefetch<'k>(&self, space: Space, keys: impl Iterator<Item = &'k [u8]> + Clone) {
        if let Some(shelf) = self.records.shelves.get(&space) {
            shelf.prefetch(keys);
        }
    }

    /// Takes up to `steps` steps of dropping what has settled, and returns whether there is more to do.
    /// A master also removes the hidden parts that have settled, by an effect.
    pub fn sweep(&mut self, steps: usize, micros: u64, keyspace: &mut Keyspace) -> bool {
        for _ in 0..steps {
            let Some((space, keys)) = self.records.next_to_sweep(&self.status.knows.settled) else {
                return false;
            };
            if space < keyspace.database_count() {
                keyspace.db(space).prefetch(keys.iter().map(|key| &key[..]));
            }
            for key in keys {
                self.sweep_key(space, &key, micros, keyspace);
            }
        }
        true
    }

    fn sweep_key(&mut self, space: Space, key: &[u8], micros: u64, keyspace: &mut Keyspace) {
        let settled = &self.status.knows.settled;
        let db = (space < keyspace.database_count()).then(|| keyspace.db(space));
        let entry = db.as_ref().and_then(|db| db.stored(key));
        let (is_settled, has_hidden) = self.records.edit(space, key, true, |record| {
            match db {
                Some(_) => record.settle(settled, entry),
                None => record.cells.settle(settled),
            }
            (record.is_settled(), record.has_hidden)
        });
        if is_settled && !has_hidden {
            self.records.shelves.entry(space).or_default().put_away(key);
        } else if is_settled && self.writer.is_some() {
            self.remove_hidden(space, key, entry, micros);
        }
    }
}
