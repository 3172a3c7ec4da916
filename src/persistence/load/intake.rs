//! Putting the items of a snapshot into the keyspace.

use super::Loading;
use crate::collections::table::PREFETCH_WINDOW;
use crate::config::Config;
use crate::keyspace::values::{BadEncoding, TypeName};
use crate::keyspace::{Aux, Db, Entry, Keyspace, Staged, Usage};
use crate::log::Log;
use crate::lua::{Libraries, Setup};
use crate::os::memory;
use crate::rdb::{Item, Position};
use crate::text::quote;

/// What a load is lent.
pub struct Target<'a> {
    pub keyspace: &'a mut Keyspace,
    /// Databases that take the keys in place of the keyspace's own, out of clients' sight.
    pub staged: Option<&'a mut Staged>,
    pub libraries: &'a mut Libraries,
    pub loading: &'a mut Loading,
    pub config: &'a Config,
    pub log: &'a Log,
}

impl Target<'_> {
    #[inline]
    fn db(&mut self, index: usize) -> Db<'_> {
        match &mut self.staged {
            Some(staged) => self.keyspace.staged_db(staged, index),
            None => self.keyspace.db(index),
        }
    }

    /// Brings memory back within `maxmemory`, if there is a tier.
    fn spill(&mut self) {
        let limit = self.config.memory.maxmemory;
        if self.keyspace.tier().is_none() || limit == 0 {
            return;
        }
        let used = memory::used_bytes().unwrap_or_else(|| self.keyspace.estimated_bytes());
        let being_freed = self.keyspace.reclaimer().pending_bytes();
        if let excess @ 1.. = used.saturating_sub(limit + being_freed) {
            (self.keyspace).spill_in_place(excess, self.staged.as_deref_mut());
        }
    }

    fn load_aux(&mut self, aux: &Aux) -> Result<(), Rejection> {
        let name = TypeName::unpack(aux.name);
        let mut types = self.keyspace.aux_types().iter().copied();
        let Some(aux_type) = types.find(|it| it.name.packed() == aux.name) else {
            self.log.warning(format_args!(
                "The snapshot has auxiliary data of the module type '{name}', which reddle does \
                 not have. That data is ignored, and the next save leaves it out"
            ));
            return Ok(());
        };
        if aux.db >= self.keyspace.database_count() {
            return Err(Rejection::NoSuchDb(aux.db));
        }
        if aux.version > aux_type.newest_version {
            return Err(Rejection::ModuleAux(
                name,
                "its version is newer than reddle knows",
            ));
        }
        (aux_type.load)(&mut self.db(aux.db), &mut aux.fields.iter(), aux.version)
            .map_err(|BadEncoding(cause)| Rejection::ModuleAux(name, cause))
    }
}

/// What to do with a key or a library that the server has already.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Duplicates {
    Refuse,
    Replace,
}

/// Why a well-formed snapshot cannot be loaded here.
#[derive(Debug, thiserror::Error)]
pub enum Rejection {
    #[error("It has a database {0}. Raise 'databases'")]
    NoSuchDb(usize),
    #[error("Duplicate key {} found in RDB file", quote(.0))]
    DuplicateKey(Vec<u8>),
    #[error("Duplicate library found in RDB file")]
    DuplicateLibrary,
    #[error("Its data of the module type '{0}' cannot be read: {1}")]
    ModuleAux(String, &'static str),
}

/// The state of one snapshot's load, between its items.
pub struct Intake {
    duplicates: Duplicates,
    keeps_expired: bool,
    /// Whether values go to the tier as memory fills.
    pub spills: bool,
    db: usize,
    /// Keys are inserted several at a time, so that their cache misses overlap.
    batch: Vec<(Entry, Option<Usage>)>,
    libraries: Vec<Vec<u8>>,
    position_fields: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Intake {
    /// Keys whose deadlines have passed are left out, unless `keeps_expired` is set. They must be
    /// kept where later commands may name them: on a replica, and in the base of an AOF.
    pub fn new(duplicates: Duplicates, keeps_expired: bool) -> Self {
        Self {
            duplicates,
            keeps_expired,
            spills: true,
            db: 0,
            batch: Vec::new(),
            libraries: Vec::new(),
            position_fields: Vec::new(),
        }
    }

    #[inline]
    pub fn take(&mut self, item: Item, target: &mut Target) -> Result<(), Rejection> {
        target.config.persistence.pause_after_loading_key();
        if self.batch.len() == PREFETCH_WINDOW || !matches!(item, Item::Entry(..)) {
            self.insert_batch(target)?;
        }
        match item {
            Item::Entry(entry, _) if entry.is_empty_collection() => {}
            Item::Entry(entry, usage) => self.take_entry(entry, usage, target),
            Item::Select(index) if index < target.keyspace.database_count() => self.db = index,
            Item::Select(index) => return Err(Rejection::NoSuchDb(index)),
            Item::Keys(count) => target.db(self.db).reserve(count),
            Item::Library(source) => {
                // Staged data replaces the present libraries, so their names are free.
                let is_taken = target.staged.is_none() && target.libraries.has_namesake(&source);
                if is_taken && self.duplicates == Duplicates::Refuse {
                    return Err(Rejection::DuplicateLibrary);
                }
                self.libraries.push(source);
            }
            Item::Aux(name, value) if Position::is_field(&name) => {
                self.position_fields.push((name, value));
            }
            Item::Aux(..) => {}
            Item::ModuleAux(aux) => target.load_aux(&aux)?,
        }
        Ok(())
    }

    #[inline]
    fn take_entry(&mut self, entry: Entry, usage: Option<Usage>, target: &mut Target) {
        if !self.keeps_expired && target.db(self.db).has_expired(&entry) {
            target.loading.keys_expired += 1;
            // Replicas may resume from a snapshot that has a position, and they still have the key.
            // It is loaded so that it expires again, and they are sent its DEL.
            if self.position_fields.is_empty() {
                return;
            }
        }
        self.batch.push((entry, usage));
    }

    /// Inserts the keys that have been gathered so far.
    pub fn insert_batch(&mut self, target: &mut Target) -> Result<(), Rejection> {
        target.loading.keys_loaded += self.batch.len() as u64;
        let config = target.config;
        let mut db = target.db(self.db);
        db.prefetch(self.batch.iter().map(|(entry, _)| entry.key()));
        for (entry, usage) in self.batch.drain(..) {
            let mut entry = db.put(entry);
            if !entry.is_new() && self.duplicates == Duplicates::Refuse {
                return Err(Rejection::DuplicateKey(entry.key().into()));
            }
            entry.keep(usage);
        }
        db.catch_up(config);
        if self.spills {
            target.spill();
        }
        Ok(())
    }

    /// Loads the function libraries that the snapshot had.
    pub fn adopt_libraries(self, target: &mut Target) {
        let Target { config, log, .. } = *target;
        if !self.libraries.is_empty() {
            let setup = Setup { config, log };
            target.libraries.adopt(self.libraries, setup);
        }
    }

    /// Returns the place in the replication stream that the snapshot records, if it records one.
    pub fn finish(mut self, target: &mut Target) -> Result<Option<Position>, Rejection> {
        self.insert_batch(target)?;
        let position = Position::from_fields(&self.position_fields);
        self.adopt_libraries(target);
        target.log.notice(format_args!(
            "Done loading RDB, keys loaded: {}, keys expired: {}.",
            target.loading.keys_loaded, target.loading.keys_expired
        ));
        Ok(position.filter(|position| position.db < target.keyspace.database_count()))
    }
}
