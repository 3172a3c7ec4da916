//! A big hash: a table of fields and values, in which any field may have an expiry time.
//!
//! A field's expiry time is stored as eight bytes after its value, and the record's mark says that
//! they are there. So a field without a TTL costs nothing extra.

use rand::Rng;

use super::IsSparse;
use super::record::Record;
use super::table::{KeyHash, Position, Table};
use super::timeline::Timeline;

#[derive(Clone, Default)]
pub struct FieldTable {
    records: Table<Record>,
    deadlines: Timeline,
}

/// Splits a record into its value and its expiry time.
#[inline]
pub fn contents(record: &Record) -> (&[u8], Option<i64>) {
    match record.value().split_last_chunk() {
        Some((value, deadline)) if record.is_marked() => {
            (value, Some(i64::from_ne_bytes(*deadline)))
        }
        _ => (record.value(), None),
    }
}

#[inline]
fn record(field: &[u8], value: &[u8], deadline: Option<i64>) -> Record {
    match deadline {
        Some(deadline) => Record::new(field, [value, &deadline.to_ne_bytes()]).marked(),
        None => Record::new(field, [value]),
    }
}

impl FieldTable {
    /// No record may be marked.
    pub fn without_deadlines(records: Table<Record>) -> Self {
        let deadlines = Timeline::default();
        Self { records, deadlines }
    }

    pub fn records(&self) -> &Table<Record> {
        &self.records
    }

    pub fn sample(&self, rng: &mut impl Rng) -> Option<&Record> {
        self.records
            .sample(rng)
            .map(|position| self.records.at(position))
    }

    /// Sets a field's value, and returns whether the field is new. `deadline` is given the field's
    /// current expiry time, and returns the new one.
    #[inline]
    pub fn insert(
        &mut self,
        field: &[u8],
        value: &[u8],
        deadline: impl FnOnce(Option<i64>) -> Option<i64>,
    ) -> bool {
        let hash = self.records.hash(field);
        let Some(position) = self.records.find(hash, field) else {
            let deadline = deadline(None);
            self.records.insert(hash, record(field, value, deadline));
            self.deadlines.update(hash, None, deadline);
            return true;
        };
        let old = self.records.at_mut(position);
        let before = contents(old).1;
        match deadline(before) {
            None if before.is_none() && old.value().len() == value.len() => {
                old.value_mut().copy_from_slice(value)
            }
            after => {
                *old = record(field, value, after);
                self.deadlines.update(hash, before, after);
            }
        }
        false
    }

    pub fn set_deadline(&mut self, field: &[u8], deadline: Option<i64>) {
        let hash = self.records.hash(field);
        let Some(position) = self.records.find(hash, field) else {
            return;
        };
        let old = self.records.at_mut(position);
        let (value, before) = contents(old);
        match (before, deadline) {
            (Some(_), Some(deadline)) => {
                let at = value.len();
                old.value_mut()[at..].copy_from_slice(&deadline.to_ne_bytes());
            }
            _ => *old = record(field, value, deadline),
        }
        self.deadlines.update(hash, before, deadline);
    }

    pub fn remove(&mut self, field: &[u8]) -> bool {
        let hash = self.records.hash(field);
        let Some(position) = self.records.find(hash, field) else {
            return false;
        };
        self.remove_at(hash, position);
        true
    }

    fn remove_at(&mut self, hash: KeyHash, position: Position) -> Record {
        let record = self.records.remove_at(position);
        self.deadlines.update(hash, contents(&record).1, None);
        record
    }

    #[inline]
    pub fn first_deadline(&self) -> Option<i64> {
        self.deadlines.first().map(|due| due.at())
    }

    pub fn count_expired(&self, now: i64) -> usize {
        self.deadlines.count_passed(now)
    }

    /// Removes and returns the field that expires first, if it has expired by `now`.
    pub fn pop_expired(&mut self, now: i64) -> Option<Record> {
        let due = self.deadlines.first().filter(|due| due.at() < now)?;
        let position = due.locate(&self.records, |record| contents(record).1);
        Some(self.remove_at(due.hash(), position))
    }

    pub fn relocate(&mut self, cursor: usize, is_sparse: IsSparse) -> usize {
        self.records.relocate(cursor, is_sparse, Record::relocate)
    }

    pub fn index_bytes(&self) -> usize {
        self.deadlines.heap_bytes()
    }
}
