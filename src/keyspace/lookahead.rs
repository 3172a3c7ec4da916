//! Loading what a batch of commands will touch, so that their cache misses overlap. It is only a hint.

use super::{Entry, Keyspace};
use crate::collections::table::{Probes, Table};

pub struct Lookahead<'a> {
    table: &'a Table<Entry>,
    probes: Probes<'a, Entry>,
}

impl Keyspace {
    #[inline]
    pub fn lookahead(&self, db: usize) -> Lookahead<'_> {
        Lookahead { table: &self.databases[db].table, probes: Probes::default() }
    }
}

impl Lookahead<'_> {
    #[inline(always)]
    pub fn key(&mut self, key: &[u8]) {
        self.probes.add(self.table, key);
    }

    #[inline]
    pub fn finish_keys(&mut self) {
        self.probes.finish();
    }

    /// One level deeper, for pairs of a key that is already loaded and a member of its collection.
    #[inline(never)]
    pub fn members<'k>(&self, wanted: impl IntoIterator<Item = (&'k [u8], &'k [u8])>) {
        let (mut probes, mut last) = (Probes::default(), None);
        for (key, member) in wanted {
            // A pipeline often stays on one key.
            if last.is_none_or(|(last_key, _)| last_key != key) {
                last = Some((key, self.table.get(key).and_then(Entry::members)));
            }
            if let Some((_, Some(table))) = last {
                probes.add(table, member);
            }
        }
        probes.finish();
    }
}
