//! The record of what a command did to the keyspace.

use super::Event;
use crate::config::KeyspaceEvents as Classes;

pub struct Change<'a> {
    pub db: usize,
    pub key: &'a [u8],
    pub event: Event,
}

/// Changes are always counted, but written down only for the classes of event that something
/// follows. With no follower, a write pays one addition and one branch.
pub struct Changes {
    total: u64,
    followed: Classes,
    /// Each change's database, event and the end of its key in `keys`.
    records: Vec<(usize, Event, usize)>,
    keys: Vec<u8>,
}

impl Default for Changes {
    fn default() -> Self {
        Self { total: 0, followed: Classes::empty(), records: Vec::new(), keys: Vec::new() }
    }
}

impl Changes {
    pub fn follow(&mut self, classes: Classes) {
        self.followed = classes;
    }

    /// Changes made by commands since the start. Expiry is not among them.
    #[inline]
    pub fn total(&self) -> u64 {
        self.total
    }

    #[inline]
    pub fn count(&mut self, changes: usize) {
        self.total += changes as u64;
    }

    #[inline]
    pub(super) fn follows(&self, event: Event) -> bool {
        self.followed.intersects(event.class())
    }

    #[inline]
    pub(super) fn record(&mut self, db: usize, key: &[u8], event: Event) {
        if self.follows(event) {
            self.push(db, key, event);
        }
    }

    #[inline(never)]
    fn push(&mut self, db: usize, key: &[u8], event: Event) {
        self.keys.extend_from_slice(key);
        self.records.push((db, event, self.keys.len()));
    }

    #[inline]
    pub fn has_records(&self) -> bool {
        !self.records.is_empty()
    }

    /// Hands over the records in order, and forgets them.
    pub fn drain(&mut self, mut take: impl FnMut(Change)) {
        const KEPT_CAPACITY: usize = 4096;
        let mut start = 0;
        for (db, event, end) in self.records.drain(..) {
            take(Change { db, key: &self.keys[start..end], event });
            start = end;
        }
        self.keys.clear();
        self.keys.shrink_to(KEPT_CAPACITY);
        self.records.shrink_to(KEPT_CAPACITY);
    }
}
