//! WATCH: which clients' transactions must fail because a key has changed.

use std::collections::HashMap;

use super::ClientHandle;
use super::key_map::KeyMap;
use crate::keyspace::{Db, Event, KeyChange};

/// A client that watches at least one key.
#[derive(Default)]
pub struct Watcher {
    /// The watched keys, each after the number of its database.
    pub keys: Vec<(usize, Vec<u8>)>,
    pub key_bytes: usize,
    /// One of the keys has changed, so the client's next EXEC fails.
    pub saw_change: bool,
}

#[derive(Default)]
pub struct Watches {
    /// For each key, its watchers, and whether the key existed when each began to watch.
    by_key: KeyMap<ClientHandle, bool>,
    pub(super) by_client: HashMap<ClientHandle, Watcher>,
}

impl Watches {
    pub fn key_count(&self) -> usize {
        self.by_key.key_count()
    }

    pub fn client_count(&self) -> usize {
        self.by_client.len()
    }

    pub fn of(&self, client: ClientHandle) -> Option<&Watcher> {
        self.by_client.get(&client)
    }

    pub(super) fn add(&mut self, client: ClientHandle, db: usize, key: &[u8], exists: bool) {
        if self.by_key.insert(db, key, client, exists) {
            let watcher = self.by_client.entry(client).or_default();
            watcher.keys.push((db, key.to_vec()));
            watcher.key_bytes += key.len();
        }
    }

    /// Ends all of a client's watches, and returns whether any of its keys had changed.
    pub fn remove(&mut self, client: ClientHandle) -> bool {
        let Some(watcher) = self.by_client.remove(&client) else {
            return false;
        };
        for (db, key) in &watcher.keys {
            self.by_key.remove(*db, key, &client);
        }
        watcher.saw_change
    }

    /// Ends up to `limit` of a client's watches, and returns whether none are left.
    pub(super) fn remove_some(&mut self, client: ClientHandle, limit: usize) -> bool {
        let Some(watcher) = self.by_client.get_mut(&client) else {
            return true;
        };
        let kept = watcher.keys.len().saturating_sub(limit);
        for (db, key) in watcher.keys.drain(kept..) {
            watcher.key_bytes -= key.len();
            self.by_key.remove(db, &key, &client);
        }
        kept == 0
    }

    pub(super) fn touch(&mut self, change: &KeyChange) {
        let Some(watchers) = self.by_key.get(change.db, change.key) else {
            return;
        };
        for (client, &existed) in watchers {
            // A key whose deadline had already passed was missing to the watcher all along.
            if existed || change.event != Event::Expired {
                mark_changed(&mut self.by_client, *client);
            }
        }
    }

    /// Called after a flush, a swap or a load, which has left database `index` as `db` is now. The only
    /// watched keys that are sure to be unchanged are those that were missing and still are.
    pub(super) fn touch_replaced(&mut self, index: usize, db: &Db) {
        for (key, watchers) in self.by_key.in_db(index) {
            let exists = db.peek(key).is_some();
            for (client, &existed) in watchers {
                if existed || exists {
                    mark_changed(&mut self.by_client, *client);
                }
            }
        }
    }
}

fn mark_changed(watchers: &mut HashMap<ClientHandle, Watcher>, client: ClientHandle) {
    let watcher = watchers.get_mut(&client);
    watcher.expect("both indexes hold a watcher").saw_change = true;
}
