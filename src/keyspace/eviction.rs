//! Choosing and removing the key that will be missed least.
//!
//! Each eviction looks at a few more keys, and the coldest of all that were seen wait in a pool. The
//! table is swept rather than sampled: its order is random already, no key is seen twice in a round,
//! and the next few can be prefetched.

use rand::RngExt;

use super::database::Database;
use super::{Entry, Event, Freeing, Keyspace, Millis, Shared};
use crate::collections::table::{KeyHash, Position};
use crate::config::{EvictionPolicy as Policy, Memory};

const POOL_LEN: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
struct Candidate {
    coldness: u64,
    db: usize,
    hash: KeyHash,
}

#[derive(Default)]
pub struct Evictor {
    /// The coldest last.
    pool: Vec<Candidate>,
    /// Where the sweep is, in any database. It only grows, and each table takes it by its own size.
    bucket: usize,
}

impl Evictor {
    /// Removes a key, and says about how many bytes that frees: none if it has yet to find one, and
    /// `None` if the policy leaves nothing to take.
    pub fn evict(&mut self, keyspace: &mut Keyspace, settings: &Memory) -> Option<usize> {
        let Keyspace { databases, shared } = &*keyspace;
        let policy = settings.maxmemory_policy;
        let takeable = |database: &Database| match policy {
            Policy::NoEviction => 0,
            _ if policy.is_volatile() => database.deadlines.keys(),
            _ => database.table.len(),
        };
        let total =
            Some(databases.iter().map(takeable).sum::<usize>()).filter(|&total| total > 0)?;
        let mut buckets = 0;
        for (db, database) in databases.iter().enumerate() {
            // Each database is looked at in proportion, as if they were one.
            let share = (takeable(database) * settings.maxmemory_samples).div_ceil(total);
            if share > 0 {
                buckets = buckets.max(self.look_at(db, database, shared, policy, share));
            }
        }
        self.bucket += buckets;
        let Some((Candidate { db, hash, .. }, position)) = self.take_coldest(keyspace, policy)
        else {
            return Some(0);
        };
        let entry = keyspace.db(db).detach(hash, position, Event::Evicted);
        let bytes = entry.memory_bytes(Entry::USUAL_SAMPLES) + size_of::<Entry>();
        keyspace.shared.stats.evicted_keys += 1;
        keyspace.shared.reclaimer.discard_entry(
            entry,
            Freeing::background_if(settings.lazyfree_lazy_eviction),
        );
        Some(bytes)
    }

    /// Offers the pool at least `count` keys. Returns how many buckets it swept.
    fn look_at(
        &mut self,
        db: usize,
        database: &Database,
        shared: &Shared,
        policy: Policy,
        count: usize,
    ) -> usize {
        let Database {
            table, deadlines, ..
        } = database;
        let start = self.bucket;
        let rng = &mut rand::rng();
        let mut offer = |entry: &Entry| {
            let Some(coldness) = coldness(entry, shared, policy) else {
                return;
            };
            if self.pool.len() < POOL_LEN || coldness > self.pool[0].coldness {
                self.admit(Candidate {
                    coldness,
                    db,
                    hash: table.hash(entry.key()),
                });
            }
        };
        if !policy.is_volatile() {
            let mut seen = 0;
            let mut buckets = 0;
            while seen < count {
                table.sweep(start + buckets, |entry| {
                    seen += 1;
                    offer(entry);
                });
                buckets += 1;
            }
            return buckets;
        }
        // The timeline's first is the nearest deadline, unless that is only a hash field's.
        let timeline = deadlines.timeline();
        for nth in 0..=count {
            let rank = if nth == 0 && policy == Policy::VolatileTtl {
                0
            } else {
                rng.random_range(0..timeline.len())
            };
            timeline.get(rank).inspect(|due| {
                offer(table.at(due.locate(table, |entry| entry.outline().timing.due())))
            });
        }
        0
    }

    fn admit(&mut self, candidate: Candidate) {
        if !self.pool.contains(&candidate) {
            self.pool.insert(
                self.pool
                    .partition_point(|other| other.coldness < candidate.coldness),
                candidate,
            );
            self.pool.drain(..self.pool.len().saturating_sub(POOL_LEN));
        }
    }

    /// Passes over those that have gone, or were used, since they were seen.
    fn take_coldest(
        &mut self,
        keyspace: &Keyspace,
        policy: Policy,
    ) -> Option<(Candidate, Position)> {
        std::iter::from_fn(|| self.pool.pop()).find_map(|candidate| {
            let table = &keyspace.databases[candidate.db].table;
            let is_it = |entry: &Entry| {
                table.hash(entry.key()) == candidate.hash
                    && coldness(entry, &keyspace.shared, policy)
                        .is_some_and(|now| now >= candidate.coldness || is_random(policy))
            };
            Some((candidate, table.find_where(candidate.hash, is_it)?))
        })
    }
}

fn is_random(policy: Policy) -> bool {
    matches!(policy, Policy::AllKeysRandom | Policy::VolatileRandom)
}

/// `None` for a key that the policy spares.
#[inline]
fn coldness(entry: &Entry, shared: &Shared, policy: Policy) -> Option<u64> {
    match (policy, entry.deadline()) {
        (_, None) if policy.is_volatile() => None,
        (Policy::VolatileTtl, Some(deadline)) => Some(Millis::MAX.abs_diff(deadline)),
        _ if is_random(policy) => Some(rand::random()),
        _ => Some(shared.stamper.coldness(entry)),
    }
}
