//! The data, together with everything that must keep in step with it.
//!
//! A command only changes the [`Keyspace`], which keeps a record of the change. The store then
//! publishes that record to its *observers*: the journal, WATCH, blocked clients, client-side
//! caches and keyspace notifications. [`Store::publish_changes`] is the one road from a change to
//! its side effects, whether the change was a command's, an expiry, a flush, a swap or a load.
//!
//! The store knows a client only by its handle or its ID, and reaches it through [`Mailboxes`].

mod journal;
mod key_map;
mod mailboxes;
mod messages;
mod pubsub;
mod readers;
mod replacement;
mod tracking;
mod waiters;
mod watches;

pub use self::journal::{Expiry, Journal, Names, Rewrite, SlotStream};
pub use self::mailboxes::{Address, ClientHandle, ClientId, Mailboxes, Push};
pub use self::pubsub::{PubSub, Topic};
use self::tracking::Tracking;
pub use self::tracking::{Tracker, TrackingMode};
use self::waiters::Waiters;
pub use self::waiters::{Awaited, Wait};
use self::watches::Watches;
use crate::collections::release_spare_room;
use crate::collections::table::PREFETCH_WINDOW;
use crate::config::{Config, KeyspaceEvents as Classes};
use crate::keyspace::values::ModuleTypes;
use crate::keyspace::{Change, Event, Freeing, Keyspace};
use crate::lua::Libraries;

/// Anyone may read the observers, or remove a client from one. Adding a client goes through a
/// method of the store, which then has the keyspace record what the new observer needs.
pub struct Store {
    pub keyspace: Keyspace,
    /// Function libraries are data too: they are saved and replicated with the keys.
    pub libraries: Libraries,
    pub journal: Journal,
    pub watches: Watches,
    pub waiters: Waiters,
    pub tracking: Tracking,
    pub pubsub: PubSub,
    /// The setting `notify-keyspace-events`.
    notified: Classes,
    is_observed: bool,
}

impl Store {
    pub fn new(config: &Config, module_types: ModuleTypes) -> Self {
        let mut store = Self {
            keyspace: Keyspace::new(config),
            libraries: Libraries::default(),
            journal: Journal::default(),
            watches: Watches::default(),
            waiters: Waiters::default(),
            tracking: Tracking::default(),
            pubsub: PubSub::default(),
            notified: Classes::empty(),
            is_observed: false,
        };
        store.keyspace.set_module_types(module_types);
        store.configure(config);
        store
    }

    pub fn configure(&mut self, config: &Config) {
        self.keyspace.configure(config);
        self.journal.configure(&config.memory);
        self.notified = config.notifications.notify_keyspace_events;
        self.observers_changed();
    }

    /// Whether there is any observer. With none, a command has no side effects to publish.
    ///
    /// This turns false only in [`end_turn`](Self::end_turn), so that the request which removes the
    /// last observer still has its side effects published.
    #[inline]
    pub fn is_observed(&self) -> bool {
        self.is_observed
    }

    /// Works out which classes of event the keyspace must record for the present observers.
    fn observers_changed(&mut self) {
        let has_subscribers = self.pubsub.subscriber_count() > 0;
        let mut classes = Classes::empty();
        if has_subscribers {
            classes |= self.notified;
        }
        if self.watches.key_count() + self.waiters.key_count() + self.tracking.client_count() > 0 {
            classes |= Classes::COMMON;
        }
        if self.journal.is_on() {
            classes |= Classes::EXPIRED | Classes::EVICTED;
        }
        self.is_observed |= has_subscribers || !classes.is_empty();
        // A site publishes its expiries by itself, so that its reads need not count as observed.
        if self.journal.is_for_site {
            classes |= Classes::EXPIRED;
        }
        self.keyspace.changes().observe(classes);
    }

    /// Says whether the server is a site's master. [`switch_journal`](Self::switch_journal) must follow.
    #[inline]
    pub fn set_site_master(&mut self, is_site_master: bool) {
        if self.journal.is_for_site != is_site_master {
            self.journal.is_for_site = is_site_master;
            self.observers_changed();
        }
    }

    /// Switches the journal's streams for the AOF and for replicas on or off.
    pub fn switch_journal(&mut self, for_aof: bool, for_replicas: bool) {
        let was_on = self.journal.is_on();
        self.journal.switch(for_aof, for_replicas);
        if self.journal.is_on() != was_on {
            self.observers_changed();
        }
    }

    pub fn watch(&mut self, client: ClientHandle, db: usize, key: &[u8]) {
        let exists = self.keyspace.db(db).peek(key).is_some();
        self.watches.add(client, db, key, exists);
        self.observers_changed();
    }

    pub fn block(&mut self, client: ClientHandle, db: usize, wait: Wait) {
        self.waiters.add(client, db, wait);
        self.observers_changed();
    }

    pub fn track(&mut self, client: ClientId, tracker: Tracker) {
        self.tracking.add(client, tracker);
        self.observers_changed();
    }

    pub fn subscribe(&mut self, client: ClientHandle, topic: Topic, name: &[u8]) {
        self.pubsub.subscribe(client, topic, name);
        self.observers_changed();
    }

    /// Ends a client's watches, its wait for keys, its tracking and its subscriptions.
    pub fn forget_client(&mut self, handle: ClientHandle, id: ClientId) {
        self.watches.remove(handle);
        self.waiters.remove(handle);
        self.tracking.remove(id);
        self.pubsub.remove(handle);
    }

    /// Does as [`forget_client`](Self::forget_client), but ends only a batch of the client's watches,
    /// prefixes and subscriptions. Returns whether that was all of them.
    pub fn forget_client_gradually(&mut self, handle: ClientHandle, id: ClientId) -> bool {
        const BATCH: usize = 500;
        self.waiters.remove(handle);
        let is_last = self.watches.remove_some(handle, BATCH)
            && self.tracking.remove_some_prefixes(id, BATCH)
            && self.pubsub.remove_some(handle, BATCH);
        if is_last {
            self.forget_client(handle, id);
        }
        is_last
    }

    /// Gives back the room that was needed for far more clients than there are now.
    pub fn release_spare_room(&mut self) {
        release_spare_room(&mut self.watches.by_client);
        release_spare_room(&mut self.waiters.by_client);
        release_spare_room(&mut self.tracking.trackers);
        release_spare_room(&mut self.pubsub.by_client);
    }

    /// The memory that is held for a client's watched keys, subscriptions and tracked prefixes.
    pub fn bytes_held_for(&self, handle: ClientHandle, id: ClientId) -> usize {
        // Each name is held twice: under the client, and as the key of its own entry.
        const OVERHEAD_PER_NAME: usize = 128;
        let cost = |names: usize, name_bytes: usize| names * OVERHEAD_PER_NAME + 2 * name_bytes;
        let mut bytes = 0;
        if let Some(watcher) = self.watches.of(handle) {
            bytes += cost(watcher.keys.len(), watcher.key_bytes);
        }
        if let Some(tracker) = self.tracking.of(id) {
            bytes += cost(tracker.prefixes.len(), tracker.prefix_bytes);
        }
        if let Some((names, name_bytes)) = self.pubsub.size_of(handle) {
            bytes += cost(names, name_bytes);
        }
        bytes
    }

    /// Tells every observer of the changes that the keyspace has recorded.
    ///
    /// `author` is the client whose command made them, for the sake of `CLIENT TRACKING NOLOOP`.
    #[inline]
    pub fn publish_changes(&mut self, author: Option<ClientId>, clients: &mut impl Mailboxes) {
        if self.keyspace.changes().has_records() {
            self.publish_records(author, clients);
        }
    }

    fn publish_records(&mut self, author: Option<ClientId>, clients: &mut impl Mailboxes) {
        let mut replaced = Vec::new();
        let mut fields = Vec::new();
        self.keyspace.changes().drain(|change| {
            let change = match change {
                Change::Key(change) => change,
                Change::Replaced { db } => return replaced.push(db),
            };
            self.journal.add_expiry(&change);
            // Fields are gathered for the notification of the change to their hash, which comes next.
            if let Some(field) = change.field {
                if self.notified.intersects(Classes::SUBKEY_CHANNELS) {
                    fields.push(field.to_vec());
                }
                return;
            }
            if change.event == Event::Claimable {
                return self.waiters.signal(change.db, change.key);
            }
            let class = change.event.class();
            if Classes::COMMON.contains(class) {
                let author = author.filter(|_| !change.event.is_expiry());
                self.watches.touch(&change);
                self.waiters.signal(change.db, change.key);
                self.tracking.invalidate(change.key, author, clients);
            }
            if self.notified.contains(class) && change.event.is_announced() {
                self.pubsub.notify(&change, self.notified, clients);
                if class == Classes::HASH && !fields.is_empty() {
                    (self.pubsub).notify_of_fields(&change, &fields, self.notified, clients);
                    fields.clear();
                }
            }
        });
        for &db in &replaced {
            self.watches.touch_replaced(db, &self.keyspace.db(db));
            self.waiters.signal_all(db);
        }
        if !replaced.is_empty() {
            self.tracking.invalidate_all(clients);
        }
    }

    /// Publishes changes that belong to no request, such as active expiry and eviction. The journal
    /// does not wrap them in a transaction.
    pub fn publish_background_changes(&mut self, clients: &mut impl Mailboxes) {
        self.publish_changes(None, clients);
        self.journal.end_unwrapped();
    }

    /// Removes one batch of the keys and hash fields whose deadlines have passed.
    pub fn expire_batch(&mut self, clients: &mut impl Mailboxes) {
        self.keyspace.expire_due(PREFETCH_WINDOW);
        self.publish_background_changes(clients);
    }

    /// Lets the modules that follow keys read the changed ones, and do a slice of their background work.
    pub fn tend_followers(&mut self, config: &Config, clients: &mut impl Mailboxes) {
        let mut commands = Vec::new();
        (self.keyspace).tend(config, |db, words| commands.push((db, words)));
        self.publish_changes(None, clients);
        for (db, words) in commands {
            let words: Vec<&[u8]> = words.iter().map(Vec::as_slice).collect();
            self.journal.add_command(db, &words, true);
        }
        self.journal.end_unwrapped();
    }

    /// Deletes a key although no command asked for that, and journals the deletion.
    pub fn delete_in_background(&mut self, db: usize, key: &[u8], clients: &mut impl Mailboxes) {
        let existed = self.keyspace.db(db).delete(key);
        self.publish_changes(None, clients);
        self.journal.add_command(db, &[b"DEL", key], existed);
        self.journal.end_unwrapped();
    }

    /// Deletes up to `limit` of a slot's keys as [`delete_in_background`](Self::delete_in_background)
    /// does, and returns how many that was.
    pub fn trim_slot(&mut self, slot: u16, limit: usize, clients: &mut impl Mailboxes) -> usize {
        let keys = self.keyspace.db(0).copy_keys_in_slot(slot, limit);
        for key in &keys {
            self.delete_in_background(0, key, clients);
        }
        keys.len()
    }

    /// Removes all keys and function libraries, ahead of a load that replaces them.
    pub fn clear(&mut self, freeing: Freeing) {
        for db in 0..self.keyspace.database_count() {
            self.keyspace.flush(db, freeing);
        }
        self.libraries = Libraries::default();
    }

    pub fn is_empty(&self) -> bool {
        self.keyspace.summaries().all(|db| db.keys == 0) && self.libraries.iter().len() == 0
    }

    /// Sends the invalidations that are gathered over a turn of the loop, and stops recording for
    /// the observers that have left.
    pub fn end_turn(&mut self, clients: &mut impl Mailboxes) {
        if self.is_observed {
            self.publish_changes(None, clients);
            self.tracking.broadcast(clients);
            for readers in self.tracking.take_retired() {
                let is_big = readers.key_count() > Freeing::BACKGROUND_ALLOCATIONS;
                let freeing = Freeing::background_if(is_big);
                self.keyspace
                    .reclaimer_mut()
                    .discard(readers, 0, 0, freeing);
            }
            self.is_observed = false;
            self.observers_changed();
        }
    }
}
