//! What follows changes to keys, besides the journal: WATCH, waiting clients, clients' caches and
//! keyspace events. Each costs a command one look-up for each key that it changes, however many there are.

mod key_map;
pub mod messages;
pub mod tracking;
pub mod waiters;
pub mod watches;

use self::messages::announce;
use self::tracking::Tracking;
use self::waiters::Waiters;
use self::watches::Watches;
use super::Engine;
use super::session::{Role, Session, Slot};
use crate::config::KeyspaceEvents as Classes;
use crate::pubsub::PubSub;

#[derive(Default)]
pub struct Followers {
    pub watches: Watches,
    pub waiters: Waiters,
    pub tracking: Tracking,
    pub pubsub: PubSub,
}

/// About what following a name costs besides the name, which is held twice: by its follower and by itself.
const BYTES_PER_NAME: usize = 128;

impl Followers {
    /// The memory that is held for a session's watches, subscriptions and prefixes.
    pub fn bytes_of(&self, session: &Session) -> usize {
        let watched = self
            .watches
            .of(session.slot)
            .map(|watcher| (watcher.keys.len(), watcher.key_bytes));
        let tracked = self
            .tracking
            .of(session.id)
            .map(|tracker| (tracker.prefixes.len(), tracker.prefix_bytes));
        let all = [watched, tracked, self.pubsub.size_of(session.slot)]
            .into_iter()
            .flatten();
        all.map(|(names, bytes)| names * BYTES_PER_NAME + 2 * bytes)
            .sum()
    }
}

impl Engine {
    /// Tells the keyspace what to write down. It must follow anything that adds a follower.
    pub(super) fn refresh_followers(&mut self) {
        let Followers {
            watches,
            waiters,
            tracking,
            pubsub,
        } = &self.followers;
        let has_subscribers = pubsub.subscriber_count() > 0;
        let mut classes = if has_subscribers {
            self.config.notifications.notify_keyspace_events
        } else {
            Classes::empty()
        };
        if watches.key_count() + waiters.key_count() + tracking.client_count() > 0 {
            classes |= Classes::COMMON;
        }
        if self.journal.is_on() {
            classes |= Classes::EXPIRED | Classes::EVICTED;
        }
        // It falls only between turns, so that the request which ends the last follower is still seen through.
        let has_local_writes = self.is_replica() && !self.config.replication.replica_read_only;
        self.is_followed |= has_subscribers
            || has_local_writes
            || !self.insight.monitors.is_empty()
            || !classes.is_empty();
        self.keyspace.changes().follow(classes);
    }

    /// Turns the record of changes into their side effects. `author` is the id of the client that made them.
    pub(super) fn publish_changes(&mut self, author: Option<u64>) {
        if !self.keyspace.changes().has_records() {
            return;
        }
        let Followers {
            watches,
            waiters,
            tracking,
            pubsub,
        } = &mut self.followers;
        let sessions = &mut self.sessions;
        let wanted = self.config.notifications.notify_keyspace_events;
        self.keyspace.changes().drain(|change| {
            self.journal.expiry(&change, &self.config.memory);
            // The event for a hash's fields comes once, after the records of each.
            if change.field.is_some() {
                return;
            }
            if Classes::COMMON.contains(change.event.class()) {
                watches.touch(change.db, change.key);
                waiters.signal(change.db, change.key);
                tracking.invalidate(
                    change.key,
                    author.filter(|_| !change.event.is_expiry()),
                    sessions,
                );
            }
            if wanted.contains(change.event.class()) {
                announce(&change, wanted, pubsub, sessions);
            }
        });
    }

    /// Comes before database `db` is emptied or, if there is an `other`, swapped with that.
    pub(super) fn before_replacing(&mut self, db: usize, other: Option<usize>) {
        // A key that comes in already expired must not count as a change when it is removed.
        if let Some(other) = other {
            self.followers
                .watches
                .keys_in(db)
                .for_each(|key| self.keyspace.db(other).reap(key));
            self.publish_changes(None);
        }
        let exists = |key: &[u8]| {
            [db].into_iter()
                .chain(other)
                .any(|db| self.keyspace.db(db).peek(key).is_some())
        };
        self.followers.watches.touch_where(db, exists);
        self.followers.waiters.signal_all(db);
    }

    /// Comes before a reload, for the keys that go, and after it, for those that came.
    pub(super) fn note_reload(&mut self) {
        (0..self.keyspace.database_count()).for_each(|db| self.before_replacing(db, None));
    }

    /// Ends a session's subscriptions, watches, tracking and monitoring.
    pub(super) fn unfollow(&mut self, slot: Slot, id: u64) {
        let Followers {
            watches,
            waiters,
            tracking,
            pubsub,
        } = &mut self.followers;
        watches.remove(slot);
        waiters.remove(slot);
        tracking.remove(id);
        pubsub.remove(slot);
        if self
            .insight
            .monitors
            .extract_if(.., |monitor| *monitor == slot)
            .count()
            > 0
        {
            self.refresh_gate();
        }
        self.refresh_followers();
    }

    pub(super) fn reset_modes(&mut self, session: &mut Session) {
        self.unfollow(session.slot, session.id);
        self.sessions.drop_held(session.slot);
        session.transaction = None;
        session.is_subscribed = false;
        session.role = Role::Client;
    }
}
