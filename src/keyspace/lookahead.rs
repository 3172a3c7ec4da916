//! Prefetching the entries that a batch of commands will touch, so that their cache misses overlap.
//! It affects only speed, never results.

use std::{mem, ptr};

use smallvec::SmallVec;

use super::{Entry, Keyspace};
use crate::collections::prefetch::prefetch;
use crate::collections::table::{KeyHash, PREFETCH_WINDOW, Probes, Table};

/// How many keys' prefetches are started together. A prefetch that misses the TLB stalls the
/// instructions after it. Prefetches that start back to back walk the page tables in parallel,
/// which they cannot do with a request's parsing between them.
const BURST_KEYS: usize = 8;

/// Collects the keys of a batch while it is parsed, and prefetches them in bursts.
pub struct Lookahead<'a> {
    table: &'a Table<Entry>,
    probes: Probes<'a, Entry>,
    burst: [KeyHash; BURST_KEYS],
    burst_len: usize,
}

impl Keyspace {
    #[inline]
    pub fn lookahead(&self, db: usize) -> Lookahead<'_> {
        Lookahead {
            table: &self.databases[db].table,
            probes: Probes::default(),
            burst: [0; _],
            burst_len: 0,
        }
    }
}

impl Lookahead<'_> {
    #[inline(always)]
    pub fn key(&mut self, key: &[u8]) {
        self.burst[self.burst_len] = self.table.hash(key);
        self.burst_len += 1;
        if self.burst_len == BURST_KEYS {
            self.start_burst();
        }
    }

    /// Prefetches the first few keys of a request that has many. The command prefetches the rest
    /// itself, since they would leave the CPU's cache again before it reached them.
    #[inline(never)]
    pub fn keys<'k>(&mut self, keys: impl Iterator<Item = &'k [u8]>) {
        keys.take(PREFETCH_WINDOW).for_each(|key| self.key(key));
    }

    #[inline(never)]
    fn start_burst(&mut self) {
        for &hash in &self.burst[..mem::take(&mut self.burst_len)] {
            self.probes.add_hash(self.table, hash);
        }
    }

    /// Completes the prefetches for all the keys that were given.
    #[inline]
    pub fn finish_keys(&mut self) {
        self.start_burst();
        self.probes.finish();
    }

    /// Prefetches members of large collections and of modules' values. Each item of `wanted` is a key, which should have
    /// been prefetched already, and a member of the collection at that key.
    #[inline(never)]
    pub fn members<'k>(&self, wanted: impl IntoIterator<Item = (&'k [u8], &'k [u8])>) {
        let mut probes = Probes::default();
        let mut in_modules = SmallVec::<[_; 32]>::new();
        let mut last = None;
        for (key, member) in wanted {
            // A pipeline often stays on one key.
            if last.is_none_or(|(last_key, _)| last_key != key) {
                let entry = self.table.get(key);
                let table = entry.and_then(Entry::members);
                last = Some((key, (table, entry.and_then(Entry::module_value))));
            }
            match last {
                Some((_, (Some(table), _))) => probes.add(table, member),
                Some((_, (_, Some(value)))) => {
                    prefetch(ptr::from_ref(value).cast::<u8>());
                    in_modules.push((value, member));
                }
                _ => {}
            }
        }
        probes.finish();
        // By now the boxes are on their way, so their misses overlap too.
        for (value, member) in in_modules {
            value.prefetch(member);
        }
    }
}
