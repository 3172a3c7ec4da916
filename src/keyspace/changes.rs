//! The record of what has happened to the keyspace since the store last published its changes.
//!
//! Every change is recorded here by the code that makes it: a command's edits, expiry and eviction
//! key by key, and a flush, a swap or a load for a whole database at once. Whatever must keep in
//! step with the data reads this record and nothing else, so it cannot miss a change.

use super::Event;
use super::following::FOLLOWED;
use crate::config::KeyspaceEvents as Classes;

/// One recorded change, as [`Changes::drain`] hands it over.
pub enum Change<'a> {
    Key(KeyChange<'a>),
    /// The database was flushed, swapped with another or loaded, so any of its keys may differ.
    Replaced {
        db: usize,
    },
}

/// An event that happened to one key.
pub struct KeyChange<'a> {
    pub db: usize,
    pub key: &'a [u8],
    pub event: Event,
    /// A hash field that the event concerns. Such a change only adds detail: one without a field
    /// follows, for all the fields at once.
    pub field: Option<&'a [u8]>,
}

/// Changes are always counted, but are recorded only for the classes of event that something
/// observes. With no observer, a write pays one addition and one branch.
pub struct Changes {
    total: u64,
    replacements: u64,
    observed: Classes,
    /// The classes that are observed, and those that a module follows.
    noticed: Classes,
    is_followed: bool,
    records: Vec<Record>,
    /// The keys and fields of all the records, end to end.
    names: Vec<u8>,
}

enum Record {
    Key {
        db: usize,
        event: Event,
        key_len: usize,
        field_len: Option<usize>,
    },
    Replaced {
        db: usize,
    },
}

impl Default for Changes {
    fn default() -> Self {
        Self {
            total: 0,
            replacements: 0,
            observed: Classes::empty(),
            noticed: Classes::empty(),
            is_followed: false,
            records: Vec::new(),
            names: Vec::new(),
        }
    }
}

impl Changes {
    /// Chooses the classes of event to record from now on.
    pub fn observe(&mut self, classes: Classes) {
        self.observed = classes;
        self.follow(self.is_followed);
    }

    /// Says whether a module follows the keys of any database.
    pub(super) fn follow(&mut self, is_followed: bool) {
        self.is_followed = is_followed;
        self.noticed = match is_followed {
            true => self.observed | FOLLOWED,
            false => self.observed,
        };
    }

    /// How many changes commands have made since the start: Redis's `dirty` counter. Expiry and
    /// eviction do not count.
    #[inline]
    pub fn total(&self) -> u64 {
        self.total
    }

    /// How many times a whole database has been replaced.
    pub fn replacements(&self) -> u64 {
        self.replacements
    }

    /// Adds `changes` to the [`total`](Self::total).
    #[inline]
    pub fn count(&mut self, changes: usize) {
        self.total += changes as u64;
    }

    /// Whether an observer or a follower may want to hear of the event.
    #[inline]
    pub(super) fn is_noticed(&self, event: Event) -> bool {
        self.noticed.intersects(event.class())
    }

    #[inline]
    fn is_observed(&self, event: Event) -> bool {
        self.observed.intersects(event.class())
    }

    #[inline]
    pub(super) fn record(&mut self, db: usize, key: &[u8], event: Event) {
        if self.is_observed(event) {
            self.push(db, key, event, None);
        }
    }

    pub(super) fn record_expired_field(&mut self, db: usize, key: &[u8], field: &[u8]) {
        if self.is_observed(Event::Expired) || self.wants_fields() {
            self.push(db, key, Event::Expired, Some(field));
        }
    }

    /// Whether notifications name the fields of a hash that have changed.
    #[inline]
    pub(super) fn wants_fields(&self) -> bool {
        self.observed.intersects(Classes::SUBKEY_CHANNELS) && self.observed.contains(Classes::HASH)
    }

    pub(super) fn record_field(&mut self, db: usize, key: &[u8], event: Event, field: &[u8]) {
        self.push(db, key, event, Some(field));
    }

    pub(super) fn record_replaced(&mut self, db: usize) {
        self.replacements += 1;
        if !self.observed.is_empty() {
            self.records.push(Record::Replaced { db });
        }
    }

    #[inline(never)]
    fn push(&mut self, db: usize, key: &[u8], event: Event, field: Option<&[u8]>) {
        self.names.extend_from_slice(key);
        self.names.extend_from_slice(field.unwrap_or_default());
        self.records.push(Record::Key {
            db,
            event,
            key_len: key.len(),
            field_len: field.map(<[u8]>::len),
        });
    }

    #[inline]
    pub fn has_records(&self) -> bool {
        !self.records.is_empty()
    }

    /// Hands over the records in the order that they were made, and forgets them.
    pub fn drain(&mut self, mut take: impl FnMut(Change)) {
        const KEPT_CAPACITY: usize = 4096;
        let mut names = &self.names[..];
        let mut next_name = |len| {
            names
                .split_off(..len)
                .expect("each record's names were stored")
        };
        for record in self.records.drain(..) {
            take(match record {
                Record::Key {
                    db,
                    event,
                    key_len,
                    field_len,
                } => Change::Key(KeyChange {
                    db,
                    event,
                    key: next_name(key_len),
                    field: field_len.map(&mut next_name),
                }),
                Record::Replaced { db } => Change::Replaced { db },
            });
        }
        self.names.clear();
        self.names.shrink_to(KEPT_CAPACITY);
        self.records.shrink_to(KEPT_CAPACITY);
    }
}
