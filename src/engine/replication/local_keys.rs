//! Keys that clients have given a deadline on a writable replica. No master will ever say that they have expired.

use std::collections::BTreeSet;

use crate::engine::Engine;
use crate::engine::table::Command;

const KEYS_PER_CRON: usize = 2000;

/// Each with its database. They are looked at in turn, moving from one set to the other.
#[derive(Default)]
pub struct LocalKeys {
    unseen: BTreeSet<(usize, Vec<u8>)>,
    seen: BTreeSet<(usize, Vec<u8>)>,
}

impl LocalKeys {
    pub fn len(&self) -> usize {
        self.unseen.len() + self.seen.len()
    }
}

impl Engine {
    pub(in crate::engine) fn note_local_write(
        &mut self,
        db: usize,
        command: &Command,
        words: &[&[u8]],
    ) {
        for (index, _) in command.find_keys(words).into_iter().flatten() {
            let key = (db, words[index].to_vec());
            if self.keyspace.db(db).expire_regardless(&key.1)
                && !self.replication.local_keys.unseen.contains(&key)
            {
                self.replication.local_keys.seen.insert(key);
            }
        }
    }

    pub(in crate::engine) fn expire_local_keys(&mut self) {
        let keys = &mut self.replication.local_keys;
        if keys.unseen.is_empty() {
            std::mem::swap(&mut keys.unseen, &mut keys.seen);
        }
        let due = std::iter::from_fn(|| keys.unseen.pop_first()).take(if self.pause.is_on() {
            0
        } else {
            KEYS_PER_CRON
        });
        keys.seen
            .extend(due.filter(|(db, key)| self.keyspace.db(*db).expire_regardless(key)));
        self.publish_changes(None);
        self.journal.end_independent();
    }
}
