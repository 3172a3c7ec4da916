//! WATCH: which sessions' transactions a change to a key calls off.

use std::collections::HashMap;

use super::key_map::KeyMap;
use crate::engine::Slot;

#[derive(Default)]
pub struct Watcher {
    /// Each with its database.
    pub keys: Vec<(usize, Vec<u8>)>,
    pub key_bytes: usize,
    pub saw_change: bool,
}

#[derive(Default)]
pub struct Watches {
    by_key: KeyMap<Slot>,
    by_slot: HashMap<Slot, Watcher>,
}

impl Watches {
    pub fn key_count(&self) -> usize {
        self.by_key.key_count()
    }

    pub fn client_count(&self) -> usize {
        self.by_slot.len()
    }

    pub fn of(&self, slot: Slot) -> Option<&Watcher> {
        self.by_slot.get(&slot)
    }

    pub fn keys_in(&self, db: usize) -> impl Iterator<Item = &Vec<u8>> {
        self.by_key.in_db(db).map(|(key, _)| key)
    }

    pub fn add(&mut self, slot: Slot, db: usize, key: &[u8]) {
        if self.by_key.insert(db, key, slot) {
            let watcher = self.by_slot.entry(slot).or_default();
            watcher.keys.push((db, key.to_vec()));
            watcher.key_bytes += key.len();
        }
    }

    /// Says whether any of its keys had changed.
    pub fn remove(&mut self, slot: Slot) -> bool {
        let Some(watcher) = self.by_slot.remove(&slot) else {
            return false;
        };
        watcher
            .keys
            .iter()
            .for_each(|(db, key)| self.by_key.remove(*db, key, &slot));
        watcher.saw_change
    }

    pub fn touch(&mut self, db: usize, key: &[u8]) {
        mark(
            &mut self.by_slot,
            self.by_key.get(db, key).into_iter().flatten(),
        );
    }

    pub fn touch_where(&mut self, db: usize, mut is_changed: impl FnMut(&[u8]) -> bool) {
        mark(
            &mut self.by_slot,
            self.by_key
                .in_db(db)
                .filter(|(key, _)| is_changed(key))
                .flat_map(|(_, slots)| slots),
        );
    }
}

fn mark<'a>(watchers: &mut HashMap<Slot, Watcher>, slots: impl Iterator<Item = &'a Slot>) {
    slots.for_each(|slot| {
        _ = watchers
            .entry(*slot)
            .and_modify(|watcher| watcher.saw_change = true)
    });
}
