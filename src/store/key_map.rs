//! An index from a key to the clients that have an interest in it.

use std::collections::{BTreeMap, HashMap};

/// For each database and key, an ordered map from `K` to `V`. A key whose map is empty is removed.
pub struct KeyMap<K, V> {
    databases: Vec<HashMap<Vec<u8>, BTreeMap<K, V>>>,
    key_count: usize,
}

impl<K, V> Default for KeyMap<K, V> {
    fn default() -> Self {
        Self {
            databases: Vec::new(),
            key_count: 0,
        }
    }
}

impl<K: Ord, V> KeyMap<K, V> {
    pub fn key_count(&self) -> usize {
        self.key_count
    }

    pub fn get(&self, db: usize, key: &[u8]) -> Option<&BTreeMap<K, V>> {
        self.databases.get(db)?.get(key)
    }

    pub fn in_db(&self, db: usize) -> impl Iterator<Item = (&Vec<u8>, &BTreeMap<K, V>)> {
        self.databases.get(db).into_iter().flatten()
    }

    /// Adds `item` under a key, and returns true. If the key has that item already, nothing changes.
    pub fn insert(&mut self, db: usize, key: &[u8], item: K, value: V) -> bool {
        if db >= self.databases.len() {
            self.databases.resize_with(db + 1, HashMap::new);
        }
        let items = self.databases[db].entry(key.to_vec()).or_default();
        if items.contains_key(&item) {
            return false;
        }
        if items.is_empty() {
            self.key_count += 1;
        }
        items.insert(item, value);
        true
    }

    pub fn remove(&mut self, db: usize, key: &[u8], item: &K) {
        let keys = &mut self.databases[db];
        let Some(items) = keys.get_mut(key) else {
            return;
        };
        items.remove(item);
        if items.is_empty() {
            keys.remove(key);
            self.key_count -= 1;
        }
    }
}
