//! An index from a key to the clients that have an interest in it.

use std::collections::BTreeMap;

use crate::collections::name_map::NameMap;

/// For each database and key, an ordered map from `K` to `V`. A key whose map is empty is removed.
pub struct KeyMap<K, V> {
    databases: BTreeMap<usize, NameMap<BTreeMap<K, V>>>,
    key_count: usize,
}

impl<K, V> Default for KeyMap<K, V> {
    fn default() -> Self {
        Self {
            databases: BTreeMap::new(),
            key_count: 0,
        }
    }
}

impl<K: Ord, V> KeyMap<K, V> {
    pub fn key_count(&self) -> usize {
        self.key_count
    }

    pub fn get(&self, db: usize, key: &[u8]) -> Option<&BTreeMap<K, V>> {
        self.databases.get(&db)?.get(key)
    }

    pub fn in_db(&self, db: usize) -> impl Iterator<Item = (&[u8], &BTreeMap<K, V>)> {
        self.databases.get(&db).into_iter().flat_map(NameMap::iter)
    }

    /// Adds `item` under a key, and returns true. If the key has that item already, nothing changes.
    pub fn insert(&mut self, db: usize, key: &[u8], item: K, value: V) -> bool {
        let keys = self.databases.entry(db).or_default();
        let items = keys.get_or_insert_with(key, BTreeMap::new);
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
        let keys = self.databases.entry(db).or_default();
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
