//! The record of what a command did to the keyspace.

use super::Event;
use crate::config::KeyspaceEvents as Classes;

pub struct Change<'a> {
    pub db: usize,
    pub key: &'a [u8],
    pub event: Event,
    /// For `Expired`, the hash field that did, if it was not the whole key.
    pub field: Option<&'a [u8]>,
}

/// Changes are always counted, but written down only for the classes of event that something
/// follows. With no follower, a write pays one addition and one branch.
pub struct Changes {
    total: u64,
    followed: Classes,
    records: Vec<Record>,
    /// The records' keys and fields, end to end.
    names: Vec<u8>,
}

struct Record {
    db: usize,
    event: Event,
    key_len: usize,
    field_len: Option<usize>,
}

impl Default for Changes {
    fn default() -> Self {
        Self {
            total: 0,
            followed: Classes::empty(),
            records: Vec::new(),
            names: Vec::new(),
        }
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
            self.push(db, key, event, None);
        }
    }

    pub(super) fn record_expired_field(&mut self, db: usize, key: &[u8], field: &[u8]) {
        if self.follows(Event::Expired) {
            self.push(db, key, Event::Expired, Some(field));
        }
    }

    #[inline(never)]
    fn push(&mut self, db: usize, key: &[u8], event: Event, field: Option<&[u8]>) {
        self.names.extend_from_slice(key);
        self.names.extend_from_slice(field.unwrap_or_default());
        self.records.push(Record {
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

    /// Hands over the records in order, and forgets them.
    pub fn drain(&mut self, mut take: impl FnMut(Change)) {
        const KEPT_CAPACITY: usize = 4096;
        let mut names = &self.names[..];
        let mut next_name = |len| {
            names
                .split_off(..len)
                .expect("each record's names were stored")
        };
        for Record {
            db,
            event,
            key_len,
            field_len,
        } in self.records.drain(..)
        {
            take(Change {
                db,
                event,
                key: next_name(key_len),
                field: field_len.map(&mut next_name),
            });
        }
        self.names.clear();
        self.names.shrink_to(KEPT_CAPACITY);
        self.records.shrink_to(KEPT_CAPACITY);
    }
}
