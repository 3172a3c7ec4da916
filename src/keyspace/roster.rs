//! Which databases are in use, so that expiry and eviction cost the same however many are configured.

use std::collections::BTreeSet;

use super::Millis;
use super::database::Database;

/// The roster may overstate: a database stays listed after its keys or its earliest deadline have
/// gone, until expiry or eviction finds that out. That spares every deletion a look at it.
#[derive(Default)]
pub(super) struct Roster {
    /// The indexes of the databases that may hold keys.
    pub occupied: BTreeSet<usize>,
    /// The databases that may have deadlines, each under a time that none of those comes before.
    by_due: BTreeSet<(Millis, usize)>,
}

impl Roster {
    /// Called when a key or a field in `database` gets the deadline `due`.
    #[inline]
    pub fn note_deadline(&mut self, index: usize, database: &mut Database, due: Millis) {
        if database.listed_due.is_none_or(|listed| due < listed) {
            self.list(index, database, Some(due));
        }
    }

    #[inline(never)]
    fn list(&mut self, index: usize, database: &mut Database, due: Option<Millis>) {
        if let Some(listed) = database.listed_due {
            self.by_due.remove(&(listed, index));
        }
        if let Some(due) = due {
            self.by_due.insert((due, index));
        }
        database.listed_due = due;
    }

    /// Lists `database` as it is now.
    pub fn add(&mut self, index: usize, database: &mut Database) {
        if database.table.is_empty() {
            self.occupied.remove(&index);
        } else {
            self.occupied.insert(index);
        }
        self.list(index, database, database.deadlines.earliest().due());
    }

    pub fn remove(&mut self, index: usize, database: &mut Database) {
        self.occupied.remove(&index);
        self.list(index, database, None);
    }

    /// A time that no deadline comes before.
    #[inline]
    pub fn earliest_due(&self) -> Option<Millis> {
        self.by_due.first().map(|&(due, _)| due)
    }

    /// The index of the database with the earliest deadline. Listings that turn out to be too early
    /// are corrected on the way.
    pub fn first_to_expire(&mut self, databases: &mut [Database]) -> Option<usize> {
        loop {
            let &(listed, index) = self.by_due.first()?;
            let database = &mut databases[index];
            let due = database.deadlines.earliest().due();
            if due == Some(listed) {
                return Some(index);
            }
            // The listing may be that of a staged database, which `list` does not know of.
            self.by_due.pop_first();
            self.list(index, database, due);
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use crate::config::{Config, EvictionPolicy};
    use crate::keyspace::{Event, Evictor, Freeing, Keyspace, NewDeadline};

    /// A keyspace of a hundred databases after random writes, deletions, flushes and swaps.
    fn churned(seed: u64, config: &mut Config) -> Keyspace {
        config.general.databases = 100;
        let mut keyspace = Keyspace::new(config);
        let mut rng = SmallRng::seed_from_u64(seed);
        for _ in 0..1000 {
            let db = rng.random_range(0..100);
            let key = [rng.random_range(0..3)];
            match rng.random_range(0..10) {
                0 => keyspace.flush(db, Freeing::Now),
                1 => keyspace.swap(db, rng.random_range(0..100)),
                2..5 => _ = keyspace.db(db).delete(&key),
                _ => {
                    let deadline = NewDeadline::At(rng.random_range(1..50));
                    let mut db = keyspace.db(db);
                    db.put_string(&key, b"v".as_slice().into(), deadline)
                        .changed(Event::Set);
                }
            }
        }
        keyspace
    }

    #[test]
    fn expiry_reaches_every_database_on_time() {
        for seed in 0..10 {
            let mut keyspace = churned(seed, &mut Config::default());
            for now in [10, 30, 50] {
                keyspace.set_time(now);
                while keyspace.next_expiry().is_some_and(|at| at <= now) {
                    keyspace.expire_due(2);
                }
                let mut left = (0..100).flat_map(|db| keyspace.stored_entries(db));
                assert!(left.all(|entry| entry.deadline() >= Some(now)));
            }
            assert_eq!(keyspace.next_expiry(), None);
        }
    }

    #[test]
    fn eviction_reaches_every_database() {
        for policy in [EvictionPolicy::AllKeysRandom, EvictionPolicy::VolatileTtl] {
            let mut config = Config::default();
            config.memory.maxmemory_policy = policy;
            let mut keyspace = churned(1, &mut config);
            let mut evictor = Evictor::default();
            while evictor.evict(&mut keyspace, &config.memory).is_some() {}
            assert!(keyspace.summaries().all(|db| db.keys == 0));
            assert!(keyspace.shared.roster.occupied.is_empty());
        }
    }
}
