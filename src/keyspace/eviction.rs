//! Eviction: choosing and removing the key that will be missed least.
//!
//! Every policy is reduced to a *coldness*, which is higher for a better victim. Each eviction
//! looks at about `maxmemory-samples` more keys, and the coldest of all that were seen wait in a
//! pool.
//!
//! The `allkeys` policies sweep the table rather than sample it: its order is random already, no
//! key is seen twice in a round, and the next few can be prefetched. The `volatile` policies sample
//! the deadline index.

use rand::RngExt;
use smallvec::SmallVec;

use super::database::Database;
use super::{Entry, Event, Freeing, Keyspace, Millis, Shared};
use crate::collections::table::{KeyHash, Position};
use crate::config::{EvictionPolicy as Policy, Memory};

const POOL_LEN: usize = 32;
/// How many databases one eviction samples. If more have keys, they take turns.
const SAMPLED_DATABASES: usize = 16;
/// After this many samples in a row with no victim, nearly all keys must be in hidden slots.
const MAX_FRUITLESS_ROUNDS: u32 = 1000;

/// A key in the eviction pool. It is known by its hash, since it may be gone when its turn comes.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Candidate {
    coldness: u64,
    db: usize,
    hash: KeyHash,
}

#[derive(Default)]
pub struct Evictor {
    /// The best candidates so far, sorted with the coldest last.
    pool: Vec<Candidate>,
    /// The position of the sweep, which all databases share. It only grows, and each table wraps it
    /// to its own number of buckets.
    bucket: usize,
    /// The index of the database whose turn is next.
    next_db: usize,
    fruitless_rounds: u32,
}

impl Evictor {
    /// Evicts one key, and returns about how many bytes that frees. `Some(0)` means that this round
    /// found no victim but another may. `None` means that the policy allows no key to be evicted.
    pub fn evict(&mut self, keyspace: &mut Keyspace, settings: &Memory) -> Option<usize> {
        let policy = settings.maxmemory_policy;
        if policy == Policy::NoEviction {
            return None;
        }
        let chosen = self.choose_databases(keyspace, policy);
        let total: usize = chosen.iter().map(|&(_, evictable)| evictable).sum();
        if total == 0 {
            return None;
        }
        let mut buckets = 0;
        for (db, evictable) in chosen {
            // Each database is sampled in proportion to its keys, as if all were one table.
            let share = (evictable * settings.maxmemory_samples).div_ceil(total);
            let swept = self.sample(db, &keyspace.databases[db], &keyspace.shared, policy, share);
            buckets = buckets.max(swept);
        }
        self.bucket += buckets;
        let Some((Candidate { db, hash, .. }, position)) = self.take_coldest(keyspace, policy)
        else {
            self.fruitless_rounds += 1;
            return (self.fruitless_rounds < MAX_FRUITLESS_ROUNDS).then_some(0);
        };
        self.fruitless_rounds = 0;
        let entry = keyspace.db(db).detach(hash, position, Event::Evicted);
        let bytes = entry.memory_bytes(Entry::USUAL_SAMPLES) + size_of::<Entry>();
        keyspace.shared.stats.evicted_keys += 1;
        let freeing = Freeing::background_if(settings.lazyfree_lazy_eviction);
        keyspace.shared.reclaimer.discard_entry(entry, freeing);
        Some(bytes)
    }

    /// The indexes of the next databases that have keys which `policy` may evict, and how many each has.
    fn choose_databases(
        &mut self,
        keyspace: &mut Keyspace,
        policy: Policy,
    ) -> SmallVec<[(usize, usize); SAMPLED_DATABASES]> {
        let occupied = &mut keyspace.shared.roster.occupied;
        let mut chosen = SmallVec::new();
        let mut emptied = Vec::new();
        for &db in occupied
            .range(self.next_db..)
            .chain(occupied.range(..self.next_db))
        {
            if chosen.len() == SAMPLED_DATABASES {
                self.next_db = db;
                break;
            }
            let Database {
                table, deadlines, ..
            } = &keyspace.databases[db];
            if table.is_empty() {
                emptied.push(db);
            } else if !policy.is_volatile() {
                chosen.push((db, table.len()));
            } else if deadlines.keys() > 0 {
                chosen.push((db, deadlines.keys()));
            }
        }
        for db in emptied {
            occupied.remove(&db);
        }
        chosen
    }

    /// Offers at least `count` of a database's keys to the pool. Returns how many buckets it swept.
    fn sample(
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
            let coldness =
                coldness(entry, shared, policy).expect("only evictable keys are sampled");
            let is_cold = self.pool.len() < POOL_LEN || coldness > self.pool[0].coldness;
            if is_cold && !shared.hides(entry.key()) {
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
        let timeline = deadlines.of_keys();
        let mut offer_rank = |rank| {
            let due = timeline.get(rank).expect("the rank is in range");
            offer(table.at(due.locate(table, Entry::deadline)));
        };
        if policy == Policy::VolatileTtl && shared.hidden_slots.is_none() {
            // No key in this database is a better victim than the first to expire.
            offer_rank(0);
        } else {
            for _ in 0..=count {
                offer_rank(rng.random_range(0..timeline.len()));
            }
        }
        0
    }

    /// Adds a candidate to the pool, and drops the warmest if the pool is then too long.
    fn admit(&mut self, candidate: Candidate) {
        if self.pool.contains(&candidate) {
            return;
        }
        let index = self
            .pool
            .partition_point(|other| other.coldness < candidate.coldness);
        self.pool.insert(index, candidate);
        if self.pool.len() > POOL_LEN {
            self.pool.remove(0);
        }
        debug_assert!(self.pool.is_sorted_by_key(|other| other.coldness));
    }

    /// Takes the coldest candidate from the pool, discarding any that has been deleted or touched
    /// since it was sampled.
    fn take_coldest(
        &mut self,
        keyspace: &Keyspace,
        policy: Policy,
    ) -> Option<(Candidate, Position)> {
        while let Some(candidate) = self.pool.pop() {
            let table = &keyspace.databases[candidate.db].table;
            let is_still_cold = |entry: &Entry| {
                table.hash(entry.key()) == candidate.hash
                    && !keyspace.shared.hides(entry.key())
                    && coldness(entry, &keyspace.shared, policy)
                        .is_some_and(|now| now >= candidate.coldness || is_random(policy))
            };
            if let Some(position) = table.find_where(candidate.hash, is_still_cold) {
                return Some((candidate, position));
            }
        }
        None
    }
}

fn is_random(policy: Policy) -> bool {
    matches!(policy, Policy::AllKeysRandom | Policy::VolatileRandom)
}

/// How good a victim `entry` is under `policy`, or `None` if the policy may not evict it.
#[inline]
fn coldness(entry: &Entry, shared: &Shared, policy: Policy) -> Option<u64> {
    match (policy, entry.deadline()) {
        (_, None) if policy.is_volatile() => None,
        (Policy::VolatileTtl, Some(deadline)) => Some(Millis::MAX.abs_diff(deadline)),
        _ if is_random(policy) => Some(rand::random()),
        _ => Some(shared.stamper.coldness(entry)),
    }
}

#[test]
fn field_deadlines_do_not_hide_a_volatile_key() {
    use super::NewDeadline;
    use super::deadlines::Timing;

    let mut config = crate::config::Config::default();
    config.memory.maxmemory_policy = Policy::VolatileLru;
    let mut keyspace = Keyspace::new(&config);
    let field = Timing {
        key: None,
        first_field: Some(5),
    };
    for hash in 0..10_000 {
        keyspace.databases[0]
            .deadlines
            .update(hash, Timing::default(), field);
    }
    let value = b"v".as_slice().into();
    keyspace
        .db(0)
        .put_string(b"key", value, NewDeadline::At(9))
        .changed(Event::Set);
    let mut evictor = Evictor::default();
    assert!(evictor.evict(&mut keyspace, &config.memory) > Some(0));
    assert_eq!(evictor.evict(&mut keyspace, &config.memory), None);
}
