//! Putting a snapshot's items into the keyspace.

use super::Engine;
use crate::collections::table::PREFETCH_WINDOW;
use crate::keyspace::{Entry, Usage};
use crate::rdb::Item;
use crate::replication::Position;
use crate::text::quote;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Duplicates {
    Refuse,
    Replace,
}

pub struct Intake {
    duplicates: Duplicates,
    db: usize,
    /// Keys are inserted several at a time, so that their cache misses overlap.
    batch: Vec<(Entry, Option<Usage>)>,
    libraries: Vec<Vec<u8>>,
    position_fields: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Intake {
    pub fn new(duplicates: Duplicates) -> Self {
        Self {
            duplicates,
            db: 0,
            batch: Vec::new(),
            libraries: Vec::new(),
            position_fields: Vec::new(),
        }
    }
}

impl Engine {
    #[inline]
    pub(super) fn take_item(&mut self, intake: &mut Intake, item: Item) -> Result<(), String> {
        self.config.persistence.pause_after_loading_key();
        if intake.batch.len() == PREFETCH_WINDOW || !matches!(item, Item::Entry(..)) {
            self.insert_batch(intake)?;
        }
        match item {
            Item::Entry(entry, _) if entry.is_empty_collection() => {}
            Item::Entry(entry, usage) => {
                // On a replica, that is for the master to say. A master's replicas must be told, so it expires them anew.
                let has_expired =
                    self.keyspace.db(intake.db).has_expired(&entry) && !self.is_replica();
                self.loading.keys_expired += u64::from(has_expired);
                if !has_expired || !intake.position_fields.is_empty() {
                    intake.batch.push((entry, usage));
                }
            }
            Item::Select(index) if index < self.keyspace.database_count() => intake.db = index,
            Item::Select(index) => {
                return Err(format!("It has a database {index}. Raise 'databases'"));
            }
            Item::Keys(count) => self.keyspace.db(intake.db).reserve(count),
            Item::Library(source) => intake.libraries.push(source),
            Item::Aux(name, value) if Position::is_field(&name) => {
                intake.position_fields.push((name, value))
            }
            Item::Aux(..) => {}
        }
        Ok(())
    }

    pub(super) fn insert_batch(&mut self, intake: &mut Intake) -> Result<(), String> {
        let mut db = self.keyspace.db(intake.db);
        db.prefetch(intake.batch.iter().map(|(entry, _)| entry.key()));
        self.loading.keys_loaded += intake.batch.len() as u64;
        for (entry, usage) in intake.batch.drain(..) {
            let mut entry = db.put(entry);
            if !entry.is_new() && intake.duplicates == Duplicates::Refuse {
                return Err(format!(
                    "Duplicate key {} found in RDB file",
                    quote(entry.key())
                ));
            }
            entry.keep(usage);
        }
        Ok(())
    }

    /// Returns the place in a replication stream that the snapshot records, if it does.
    pub(super) fn finish_intake(&mut self, mut intake: Intake) -> Result<Option<Position>, String> {
        self.insert_batch(&mut intake)?;
        if !intake.libraries.is_empty() {
            self.adopt_libraries(intake.libraries);
        }
        let loaded = self.loading.keys_loaded;
        let expired = self.loading.keys_expired;
        self.log.notice(format_args!(
            "Done loading RDB, keys loaded: {loaded}, keys expired: {expired}."
        ));
        Ok(Position::from_fields(&intake.position_fields)
            .filter(|position| position.db < self.keyspace.database_count()))
    }
}
