//! The aggregations of one database that wait for FT.CURSOR READ.

use std::collections::BTreeMap;

use super::aggregation::Aggregation;
use super::plan::Name;
use crate::keyspace::Millis;

pub type CursorId = i64;

/// IDs stay exact in a double, for clients that have no other numbers.
const MAX_ID: CursorId = 1 << 53;

pub struct Cursor {
    pub user: Name,
    pub index: Name,
    /// `None` once the index has been dropped.
    pub aggregation: Option<Box<Aggregation>>,
    pub page_rows: usize,
    /// The milliseconds that each read may take.
    pub timeout: u64,
    pub max_idle: Millis,
    pub read_at: Millis,
}

impl Cursor {
    fn expiry(&self) -> Millis {
        self.read_at.saturating_add(self.max_idle)
    }
}

#[derive(Default)]
pub struct Cursors(BTreeMap<CursorId, Cursor>);

impl Cursors {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn count_of(&self, index: &[u8]) -> usize {
        let is_of_index = |it: &&Cursor| *it.index == *index && it.aggregation.is_some();
        self.0.values().filter(is_of_index).count()
    }

    /// An ID is random, so that one from before a restart or a flush names no other cursor.
    pub fn unused_id(&self) -> CursorId {
        loop {
            let id = rand::random_range(1..MAX_ID);
            if !self.0.contains_key(&id) {
                return id;
            }
        }
    }

    pub fn put(&mut self, id: CursorId, cursor: Cursor) {
        self.0.insert(id, cursor);
    }

    /// To any other user, a cursor does not exist.
    pub fn take(&mut self, id: CursorId, user: &[u8], now: Millis) -> Option<Cursor> {
        self.0.get(&id).filter(|it| *it.user == *user)?;
        self.0.remove(&id).filter(|it| it.expiry() > now)
    }

    /// Frees the rows of an index's cursors. They remain only to say what has happened.
    pub fn drop_index(&mut self, index: &[u8]) {
        for cursor in self.0.values_mut().filter(|it| *it.index == *index) {
            cursor.aggregation = None;
        }
    }

    /// Removes the cursors that have been idle too long, and counts them.
    pub fn expire(&mut self, now: Millis) -> usize {
        self.0.extract_if(.., |_, it| it.expiry() <= now).count()
    }

    pub fn next_expiry(&self) -> Option<Millis> {
        self.0.values().map(Cursor::expiry).min()
    }
}
