//! Expiry on a writable replica.
//!
//! A replica leaves expiry to its master. But the master does not know the keys that the replica's
//! own clients have given a deadline, so the replica remembers those and expires them itself.

use std::collections::BTreeSet;
use std::mem;

use crate::keyspace::Keyspace;

const KEYS_PER_CRON: usize = 2000;

/// The keys, each after the number of its database. They are visited in rounds.
#[derive(Default)]
pub struct LocalKeys {
    unvisited: BTreeSet<(usize, Vec<u8>)>,
    visited: BTreeSet<(usize, Vec<u8>)>,
}

impl LocalKeys {
    pub fn len(&self) -> usize {
        self.unvisited.len() + self.visited.len()
    }

    /// Called after a client's write to `key`, and remembers the key if it now has any deadline.
    pub fn note_write(&mut self, db: usize, key: &[u8], keyspace: &mut Keyspace) {
        if keyspace.db(db).expire_regardless(key) {
            let key = (db, key.to_vec());
            if !self.unvisited.contains(&key) {
                self.visited.insert(key);
            }
        }
    }

    /// Visits the next keys of the round. It expires those that are due, and forgets those that have
    /// no deadline left.
    pub fn expire_some(&mut self, keyspace: &mut Keyspace) {
        if self.unvisited.is_empty() {
            mem::swap(&mut self.unvisited, &mut self.visited);
        }
        for _ in 0..KEYS_PER_CRON {
            let Some((db, key)) = self.unvisited.pop_first() else {
                break;
            };
            if keyspace.db(db).expire_regardless(&key) {
                self.visited.insert((db, key));
            }
        }
    }
}
