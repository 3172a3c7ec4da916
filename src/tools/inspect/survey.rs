//! What is learnt from all the keys of a source.

use std::collections::BTreeMap;

use super::pattern::Separators;
use super::tree::{Node, Tree, Weight};
use crate::keyspace::{Entry, Millis};
use crate::os::time::unix_micros;
use crate::tools::ranking::Ranking;

/// A key's share of its database's hash table, which neither an entry's size nor MEMORY USAGE
/// includes. A bucket of 64 bytes holds about seven keys, and a third of the buckets overflow.
const TABLE_BYTES_PER_KEY: u64 = 12;
/// A deadline's 10 bytes in the timeline, with its share of the spare room there.
const TIMELINE_BYTES_PER_DEADLINE: u64 = 14;
/// Asks [`Entry::memory_bytes`] to measure every element.
const ALL_ELEMENTS: usize = 0;

/// One key, as a source describes it.
pub struct Key<'a> {
    pub db: usize,
    pub name: &'a [u8],
    pub type_name: &'a str,
    /// What MEMORY USAGE gives.
    pub usage: u64,
    pub has_deadline: bool,
}

pub struct BigKey {
    pub db: usize,
    pub name: Vec<u8>,
    pub type_name: String,
    pub has_deadline: bool,
}

pub struct Survey {
    pub only_db: Option<u32>,
    pub tree: Tree,
    pub biggest: Ranking<BigKey>,
    pub databases: BTreeMap<usize, Weight>,
    /// The keys of a file whose deadlines have passed by now. The other sums include them.
    pub expired: Weight,
    /// The tree knows a type by its index here.
    pub type_names: Vec<String>,
    now: Millis,
}

impl Survey {
    pub fn new(separators: Separators, top: usize, only_db: Option<u32>) -> Self {
        Self {
            only_db,
            tree: Tree::new(separators),
            biggest: Ranking::new(top),
            databases: BTreeMap::new(),
            expired: Weight::default(),
            type_names: Vec::new(),
            now: unix_micros() / 1000,
        }
    }

    /// Forgets every key.
    pub fn start_over(&mut self) {
        self.tree.root = Node::default();
        self.biggest.clear();
        self.databases.clear();
        self.expired = Weight::default();
    }

    pub fn covers(&self, db: usize) -> bool {
        self.only_db.is_none_or(|only| only as usize == db)
    }

    pub fn add_entry(&mut self, db: usize, entry: &Entry) {
        if !self.covers(db) {
            return;
        }
        let weight = self.add(&Key {
            db,
            name: entry.key(),
            type_name: entry.type_name(),
            usage: entry.memory_bytes(ALL_ELEMENTS) as u64,
            has_deadline: entry.deadline().is_some(),
        });
        if entry.deadline().is_some_and(|deadline| deadline < self.now) {
            self.expired += weight;
        }
    }

    /// Returns what the key was counted as.
    pub fn add(&mut self, key: &Key) -> Weight {
        let mut bytes = key.usage + TABLE_BYTES_PER_KEY;
        if key.has_deadline {
            bytes += TIMELINE_BYTES_PER_DEADLINE;
        }
        let weight = Weight { keys: 1, bytes };
        let type_index = self.type_index(key.type_name);
        self.tree
            .add(key.name, weight, type_index, key.has_deadline);
        *self.databases.entry(key.db).or_default() += weight;
        self.biggest.offer(bytes, || BigKey {
            db: key.db,
            name: key.name.into(),
            type_name: key.type_name.into(),
            has_deadline: key.has_deadline,
        });
        weight
    }

    fn type_index(&mut self, name: &str) -> usize {
        let known = self.type_names.iter().position(|known| known == name);
        known.unwrap_or_else(|| {
            self.type_names.push(name.into());
            self.type_names.len() - 1
        })
    }
}
