//! The records of all keys, and the sweep that drops what has settled.

use std::collections::BTreeMap;
use std::mem;

use super::record::Record;
use super::{DEFINITIONS, Ledger, Space};
use crate::collections::name_map::NameMap;
use crate::keyspace::Keyspace;
use crate::sites::codec::Name;
use crate::sites::crdt::{Part, Vector};
use crate::sites::definitions::Definitions;

/// The records of one space. A sweep walks only the first map.
#[derive(Default)]
struct Shelf {
    unsettled: NameMap<Record>,
    /// The records of counters, lists and documents, which are needed for as long as the key is.
    lasting: NameMap<Record>,
}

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
        let shelves = || self.shelves.values();
        [
            shelves().map(|shelf| shelf.unsettled.len()).sum(),
            shelves().map(|shelf| shelf.lasting.len()).sum(),
        ]
    }

    pub fn get(&self, space: Space, key: &[u8]) -> Option<&Record> {
        let shelf = self.shelves.get(&space)?;
        shelf.unsettled.get(key).or_else(|| shelf.lasting.get(key))
    }

    /// Changes a key's record, which is made if there is none, and dropped if it is left empty.
    pub fn edit<R>(
        &mut self,
        space: Space,
        key: &[u8],
        key_exists: bool,
        change: impl FnOnce(&mut Record) -> R,
    ) -> R {
        let Shelf { unsettled, lasting } = self.shelves.entry(space).or_default();
        let make = || {
            lasting
                .remove(key)
                .unwrap_or_else(|| Record::new(key_exists))
        };
        let record = unsettled.get_or_insert_with(key, make);
        let result = change(record);
        if record.is_empty() {
            unsettled.remove(key);
        }
        result
    }

    pub fn iter(&self) -> impl Iterator<Item = (Space, &[u8], &Record)> {
        self.shelves.keys().flat_map(|&space| self.in_space(space))
    }

    fn in_space(&self, space: Space) -> impl Iterator<Item = (Space, &[u8], &Record)> {
        (self.shelves.get(&space).into_iter())
            .flat_map(|shelf| shelf.unsettled.iter().chain(shelf.lasting.iter()))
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
    fn next_to_sweep(&mut self, settled: &Vector) -> Option<(Space, Vec<Name>)> {
        if self.sweep.is_none() && mem::take(&mut self.is_sweep_due) {
            self.sweep = Some((0, 0));
        }
        let (from, cursor) = self.sweep.take()?;
        let mut keys = Vec::new();
        let Some((&space, shelf)) = self.shelves.range(from..).next() else {
            return Some((from, keys));
        };
        let visit = |key: &[u8], record: &Record| {
            if !record.is_too_recent(settled) {
                keys.push(key.into());
            }
        };
        self.sweep = match shelf.unsettled.scan(cursor, visit) {
            0 => Some((space + 1, 0)),
            next => Some((space, next)),
        };
        Some((space, keys))
    }

    /// Drops a record that has settled, or puts it where sweeps pass it by.
    fn put_away(&mut self, space: Space, key: &[u8]) {
        if let Some(shelf) = self.shelves.get_mut(&space)
            && let Some(record) = shelf.unsettled.remove(key)
        {
            shelf.lasting.get_or_insert_with(key, || record);
        }
    }
}

impl Ledger {
    /// Takes up to `steps` steps of dropping what has settled, and returns whether there is more to do.
    /// A master also removes the hidden parts that have settled, by an effect.
    pub fn sweep(&mut self, steps: usize, micros: u64, keyspace: &mut Keyspace) -> bool {
        for _ in 0..steps {
            let Some((space, keys)) = self.records.next_to_sweep(&self.status.knows.settled) else {
                return false;
            };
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
            self.records.put_away(space, key);
        } else if is_settled && self.writer.is_some() {
            self.remove_hidden(space, key, entry, micros);
        }
    }
}
