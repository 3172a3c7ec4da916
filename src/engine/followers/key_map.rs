//! Which sessions have an interest in which keys.

use std::collections::{BTreeSet, HashMap};

/// For each database and key, a set of `T` that is never empty.
pub struct KeyMap<T> {
    databases: Vec<HashMap<Vec<u8>, BTreeSet<T>>>,
    key_count: usize,
}

impl<T> Default for KeyMap<T> {
    fn default() -> Self {
        Self {
            databases: Vec::new(),
            key_count: 0,
        }
    }
}

impl<T: Ord> KeyMap<T> {
    pub fn key_count(&self) -> usize {
        self.key_count
    }

    pub fn get(&self, db: usize, key: &[u8]) -> Option<&BTreeSet<T>> {
        self.databases.get(db)?.get(key)
    }

    pub fn in_db(&self, db: usize) -> impl Iterator<Item = (&Vec<u8>, &BTreeSet<T>)> {
        self.databases.get(db).into_iter().flatten()
    }

    /// Says whether it is new.
    pub fn insert(&mut self, db: usize, key: &[u8], item: T) -> bool {
        self.databases
            .resize_with(self.databases.len().max(db + 1), HashMap::new);
        let items = self.databases[db].entry(key.to_vec()).or_default();
        self.key_count += usize::from(items.is_empty());
        items.insert(item)
    }

    pub fn remove(&mut self, db: usize, key: &[u8], item: &T) {
        let keys = &mut self.databases[db];
        if keys
            .get_mut(key)
            .is_some_and(|items| items.remove(item) && items.is_empty())
        {
            keys.remove(key);
            self.key_count -= 1;
        }
    }
}
