//! All that search keeps for one database: its indexes, their aliases, and its dictionaries.

mod encoding;
mod upkeep;

use std::collections::{BTreeMap, BTreeSet};

pub use self::encoding::{DICTIONARIES, INDEXES};
use super::aggregate::Cursors;
use super::index::{Index, Scan};
use super::settings::Settings;
use crate::collections::name_map::PrefixMap;
use crate::command::{Call, Outcome};
use crate::keyspace::Db;

pub type Name = Box<[u8]>;
pub type Dictionary = BTreeSet<Name>;

#[derive(Default)]
pub struct Catalog {
    indexes: BTreeMap<Name, Box<Index>>,
    /// The index that each alias stands for.
    pub aliases: BTreeMap<Name, Name>,
    /// Lists of words, for FT.SPELLCHECK. None is empty.
    pub dictionaries: BTreeMap<Name, Dictionary>,
    pub cursors: Cursors,
    /// The indexes under each prefix, so that a write costs nothing for those that do not cover it.
    by_prefix: PrefixMap<Vec<Name>>,
    /// The indexes that have keys to scan or documents to purge.
    busy: BTreeSet<Name>,
    temporary: BTreeSet<Name>,
}

impl Catalog {
    /// Runs a command on the database's catalog, in which every write so far is then visible.
    #[inline]
    pub fn open<R>(
        call: &mut Call,
        command: impl FnOnce(&mut Self, &mut Call) -> Outcome<R>,
    ) -> Outcome<R> {
        let mut catalog: Box<Self> = call.db.take_module_state();
        catalog.read_marks(&mut call.db, Settings::of(call.config));
        let outcome = command(&mut catalog, call);
        call.db.put_back_module_state(catalog);
        outcome
    }

    pub fn indexes(&self) -> impl ExactSizeIterator<Item = &Index> {
        self.indexes.values().map(|index| &**index)
    }

    /// The index of exactly this name, which is no alias.
    pub fn named(&self, name: &[u8]) -> Option<&Index> {
        self.indexes.get(name).map(|index| &**index)
    }

    /// The index that has this name or alias, made ready for a command. This counts as a use of it.
    pub fn find(&mut self, name: &[u8], call: &mut Call) -> Option<&mut Index> {
        let name = match self.indexes.contains_key(name) {
            true => name,
            false => self.aliases.get(name)?,
        };
        let index = self.indexes.get_mut(name)?;
        index.usage.count.update(|count| count + 1);
        index.usage.last_at.set(call.db.now());
        index.forget_expired(&call.db, Settings::of(call.config));
        if upkeep::purge_a_few(index) && self.busy.insert(name.into()) {
            call.db.wake_follower();
        }
        Some(index)
    }

    /// Adds an index whose name is free.
    pub fn add(&mut self, index: Index, db: &mut Db) {
        let name = &index.schema.name;
        for prefix in &index.schema.prefixes {
            self.by_prefix.get_or_default(prefix).push(name.clone());
            db.follow(prefix, upkeep::tend);
        }
        if index.schema.idle_limit.is_some() {
            self.temporary.insert(name.clone());
        }
        self.indexes.insert(name.clone(), Box::new(index));
    }

    /// Has an index read all the keys again. A small database is done before this returns.
    pub fn rescan(&mut self, name: &[u8], call: &mut Call) {
        if let Some(index) = self.indexes.get_mut(name) {
            index.scan = Some(Scan::default());
            self.busy.insert(name.into());
            self.work_for_a_slice(&call.db, Settings::of(call.config));
            call.db.wake_follower();
        }
    }

    /// Drops the index of this name, with its aliases.
    pub fn remove(&mut self, name: &[u8], db: &mut Db) {
        let Some(index) = self.indexes.remove(name) else {
            return;
        };
        self.aliases.retain(|_, target| **target != *name);
        self.cursors.drop_index(name);
        self.busy.remove(name);
        self.temporary.remove(name);
        for prefix in &index.schema.prefixes {
            let names = self.by_prefix.get_or_default(prefix);
            names.retain(|it| **it != *name);
            if names.is_empty() {
                self.by_prefix.remove(prefix);
                db.unfollow(prefix);
            }
        }
        let bytes = index.sizes().total();
        db.free_in_background(index, bytes);
    }
}
