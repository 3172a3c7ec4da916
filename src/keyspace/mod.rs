//! The databases: keys, their values and their deadlines.
//!
//! Commands reach one database at a time through [`Db`], and change a value through an [`Edit`]
//! guard. Both leave a record in [`Changes`], from which the store derives every side effect.

mod changes;
mod cold;
mod database;
mod db;
mod deadlines;
mod defrag;
mod digest;
mod edit;
#[expect(unsafe_code)]
mod entry;
mod event;
mod eviction;
mod expiry;
mod following;
mod lookahead;
mod module_state;
mod reclaimer;
mod roster;
mod sizes;
mod slot_set;
mod slots;
mod templates;
mod usage;
pub mod values;

use std::mem;

pub use self::changes::{Change, Changes, KeyChange};
use self::cold::ColdValues;
pub use self::cold::{Payloads, Spilled, Unreadable};
use self::database::Database;
pub use self::database::Summary;
pub use self::db::{Db, NewDeadline, WrongType};
pub use self::defrag::Defragmenter;
pub use self::digest::Digest;
pub use self::edit::Edit;
pub use self::entry::Entry;
pub use self::event::Event;
pub use self::eviction::Evictor;
use self::following::Followed;
pub use self::following::{Chore, Tended};
pub use self::module_state::{Aux, AuxField, AuxFields, AuxMoment, AuxType, ModuleState};
pub use self::reclaimer::{Freeing, Reclaimer};
use self::roster::Roster;
pub use self::slot_set::SlotSet;
pub use self::slots::{SLOT_COUNT, hash_tag, slot_of};
pub use self::templates::{Template, Templates};
use self::usage::Stamper;
pub use self::usage::Usage;
use self::values::{ModuleTypes, ModuleValue};
use crate::config::Config;

/// Unix time in milliseconds.
pub type Millis = i64;

/// The keyspace's counters in INFO.
#[derive(Clone, Copy, Default)]
pub struct Stats {
    pub hits: u64,
    /// Those of the hits whose value was cold.
    pub cold_hits: u64,
    pub misses: u64,
    pub expired_keys: u64,
    pub expired_fields: u64,
    pub evicted_keys: u64,
}

/// What all the databases have in common.
struct Shared {
    now: Millis,
    stamper: Stamper,
    /// The running command is a replay from the AOF or the master, so no key expires under it.
    replaying: bool,
    /// A read treats an expired key as missing but leaves it in place. See [`Keyspace::hide_expired`].
    hides_expired: bool,
    /// Keys are indexed by their slot.
    is_clustered: bool,
    /// See [`Keyspace::hide_slots`]. The set is never empty.
    hidden_slots: Option<Box<SlotSet>>,
    /// See [`Keyspace::set_stream_tag`].
    stream_tag: Option<u32>,
    roster: Roster,
    followed: Followed,
    changes: Changes,
    stats: Stats,
    reclaimer: Reclaimer,
    /// The types that a value which is loaded or restored can have, besides the core ones.
    module_types: ModuleTypes,
    aux_types: Vec<&'static AuxType>,
    templates: Templates,
    cold: Option<Box<ColdValues>>,
}

/// A second set of databases, which a load fills while clients still see the old data.
pub struct Staged(Vec<Database>);

/// All the databases of a server.
pub struct Keyspace {
    databases: Vec<Database>,
    shared: Shared,
}

impl Keyspace {
    pub fn new(config: &Config) -> Self {
        let shared = Shared {
            now: 0,
            stamper: Stamper::new(config),
            replaying: false,
            hides_expired: false,
            is_clustered: config.cluster.cluster_enabled,
            hidden_slots: None,
            stream_tag: None,
            roster: Roster::default(),
            followed: Followed::default(),
            changes: Changes::default(),
            stats: Stats::default(),
            reclaimer: Reclaimer::new(config),
            module_types: ModuleTypes::default(),
            aux_types: Vec::new(),
            templates: Templates::default(),
            cold: None,
        };
        Self {
            databases: (0..config.general.databases)
                .map(|_| Database::default())
                .collect(),
            shared,
        }
    }

    pub fn set_module_types(&mut self, types: ModuleTypes) {
        self.shared.module_types = types;
    }

    pub fn module_types(&self) -> &ModuleTypes {
        &self.shared.module_types
    }

    pub fn set_aux_types(&mut self, types: Vec<&'static AuxType>) {
        self.shared.aux_types = types;
    }

    /// The kinds of data that modules save apart from any key.
    pub fn aux_types(&self) -> &[&'static AuxType] {
        &self.shared.aux_types
    }

    /// What modules keep for each database, in order.
    pub fn module_states(&self) -> impl Iterator<Item = &ModuleState> {
        self.databases.iter().map(|database| &database.module_state)
    }

    /// Whether any module has data to save apart from its keys, such as an index's definition.
    pub fn has_aux(&self) -> bool {
        self.module_states().any(|state| {
            let mut types = self.aux_types().iter();
            types.any(|aux_type| (aux_type.save)(state, &mut Vec::new()).is_some())
        })
    }

    /// How many keys hold a value of a module's type, in all the databases.
    pub fn count_of<T: ModuleValue>(&self) -> usize {
        let sizes = self.databases.iter().map(|database| &database.sizes);
        sizes.map(|sizes| sizes.count_of_module_type(T::NAME)).sum()
    }

    pub fn has_arrays(&self, index: usize) -> bool {
        self.sizes(index, values::Kind::Array).next().is_some()
    }

    /// Whether a database has a stream that has used idempotent messages or XNACK. No other stream
    /// is counted by its size.
    pub fn has_extended_streams(&self, index: usize) -> bool {
        self.sizes(index, values::Kind::Stream).next().is_some()
    }

    pub fn templates(&self) -> &Templates {
        &self.shared.templates
    }

    pub fn sweep_templates(&mut self) {
        self.shared.templates.sweep();
    }

    pub fn configure(&mut self, config: &Config) {
        self.shared.reclaimer.configure(config);
        self.shared.stamper.configure(config);
        if let Some(cold) = &mut self.shared.cold {
            cold.configure(config);
        }
    }

    pub fn now(&self) -> Millis {
        self.shared.now
    }

    /// Sets the time that deadlines are compared with. It stands still until the next call, so that
    /// no key expires in the middle of a command.
    #[inline]
    pub fn set_time(&mut self, now: Millis) {
        self.shared.now = now;
        self.shared.stamper.set_time(now);
    }

    /// Marks the commands that follow as replays, or as not. Returns the previous setting.
    #[inline]
    pub fn set_replaying(&mut self, replaying: bool) -> bool {
        mem::replace(&mut self.shared.replaying, replaying)
    }

    /// While a forked child exists, keys are not touched, since each write would copy a page. With
    /// a tier they are, or hot values would go to disk during a long save.
    pub fn set_forked(&mut self, is_forked: bool) {
        let has_tier = self.shared.cold.is_some();
        self.shared.stamper.set_forked(is_forked && !has_tier);
    }

    /// Turns no-touch mode on or off, in which look-ups leave LRU and LFU stamps alone. Returns the
    /// previous setting.
    #[inline]
    pub fn set_no_touch(&mut self, no_touch: bool) -> bool {
        self.shared.stamper.set_no_touch(no_touch)
    }

    /// The entry's idle time under an LRU policy, or its frequency under an LFU policy. RDB files
    /// record this. Other policies give `None`.
    pub fn usage_for_policy(&self, entry: &Entry) -> Option<Usage> {
        let stamper = &self.shared.stamper;
        stamper.is_lru_or_lfu().then(|| stamper.usage(entry))
    }

    /// The memory that the data holds, from a small sample of it.
    pub fn estimated_bytes(&self) -> usize {
        let occupied = self.shared.roster.occupied.iter();
        occupied
            .map(|&index| self.databases[index].estimated_bytes())
            .sum()
    }

    /// The histogram of INFO keysizes for one database and type. Each item is a bin's least length,
    /// which is zero or a power of two, and the number of values in that bin.
    pub fn sizes(&self, index: usize, kind: values::Kind) -> impl Iterator<Item = (usize, usize)> {
        self.databases[index].sizes.of(kind)
    }

    /// While this is on, reads do not remove the expired keys that they meet. The data must stand
    /// still during a pause or a load, and on a replica only the master's DEL removes a key.
    pub fn hide_expired(&mut self, hides_expired: bool) {
        self.shared.hides_expired = hides_expired;
    }

    /// Gives the low 32 bits of every stream ID that is generated from now on. Each site has its own, so
    /// that no two generate the same ID.
    pub fn set_stream_tag(&mut self, tag: Option<u32>) {
        self.shared.stream_tag = tag;
    }

    /// The entry at `key`, even if it has expired. There is none in a database that does not exist.
    pub fn stored(&self, index: usize, key: &[u8]) -> Option<&Entry> {
        self.databases.get(index)?.table.get(key)
    }

    /// Makes an empty set of databases to load into.
    pub fn stage(&self) -> Staged {
        Staged(self.databases.iter().map(|_| Database::default()).collect())
    }

    /// One of the `staged` databases, to be filled.
    pub fn staged_db<'a>(&'a mut self, staged: &'a mut Staged, index: usize) -> Db<'a> {
        Db::new(index, &mut staged.0[index], &mut self.shared)
    }

    /// Puts staged databases in the place of the present ones, which must have been flushed.
    pub fn install(&mut self, Staged(databases): Staged) {
        debug_assert!(self.summaries().all(|db| db.keys == 0));
        debug_assert!(self.databases.iter().all(|db| db.following.is_none()));
        self.databases = databases;
        self.finish_load();
    }

    /// Frees staged databases that will not be installed.
    pub fn discard(&mut self, Staged(databases): Staged, freeing: Freeing) {
        for database in databases {
            self.discard_database(database, freeing);
        }
    }

    fn discard_database(&mut self, mut database: Database, freeing: Freeing) {
        self.shared.unfollow(&mut database);
        self.shared.release_records(&mut database);
        if let keys @ 1.. = database.table.len() {
            let bytes = database.estimated_bytes();
            self.shared
                .reclaimer
                .discard(database, keys, bytes, freeing);
        }
    }

    /// Ends a load, whole or not. Loaded keys are not recorded one by one, so this records that every
    /// database was replaced. It also shrinks the tables that were sized for more keys than came.
    pub fn finish_load(&mut self) {
        self.shared.roster = Roster::default();
        for (index, database) in self.databases.iter_mut().enumerate() {
            database.table.fit();
            self.shared.roster.add(index, database);
            if database.following.is_some() {
                self.shared.followed.wake(index);
            }
            self.shared.changes.record_replaced(index);
        }
    }

    /// A database's entries, whether or not they have expired. A cold one [lacks its value](Self::with_values).
    pub fn stored_entries(&self, index: usize) -> impl Iterator<Item = &Entry> {
        self.databases[index].table.iter()
    }

    pub fn database_count(&self) -> usize {
        self.databases.len()
    }

    #[inline]
    pub fn db(&mut self, index: usize) -> Db<'_> {
        Db::new(index, &mut self.databases[index], &mut self.shared)
    }

    pub fn summaries(&self) -> impl Iterator<Item = Summary> {
        self.databases
            .iter()
            .map(|database| database.summary(self.shared.now))
    }

    pub fn flush(&mut self, index: usize, freeing: Freeing) {
        let mut database = mem::take(&mut self.databases[index]);
        self.shared.roster.remove(index, &mut database);
        self.shared.changes.count(database.table.len());
        self.shared.changes.record_replaced(index);
        self.discard_database(database, freeing);
    }

    pub fn swap(&mut self, first: usize, second: usize) {
        for index in [first, second] {
            self.shared.roster.remove(index, &mut self.databases[index]);
        }
        self.databases.swap(first, second);
        for index in [first, second] {
            self.shared.roster.add(index, &mut self.databases[index]);
            self.shared.followed.wake(index);
        }
        self.shared.changes.count(1);
        if first != second {
            self.shared.changes.record_replaced(first);
            self.shared.changes.record_replaced(second);
        }
    }

    /// The first moment at which something may have expired.
    #[inline]
    pub fn next_expiry(&self) -> Option<Millis> {
        self.shared.roster.earliest_due()?.checked_add(1)
    }

    /// Removes up to `limit` expired keys or hash fields, from the database with the earliest
    /// deadline.
    pub fn expire_due(&mut self, limit: usize) {
        if let Some(index) = self.shared.roster.first_to_expire(&mut self.databases) {
            self.db(index).expire_due(limit);
            self.shared.roster.add(index, &mut self.databases[index]);
        }
    }

    #[inline]
    pub fn changes(&mut self) -> &mut Changes {
        &mut self.shared.changes
    }

    pub fn change_count(&self) -> u64 {
        self.shared.changes.total()
    }

    pub fn stats(&self) -> &Stats {
        &self.shared.stats
    }

    pub fn reclaimer(&self) -> &Reclaimer {
        &self.shared.reclaimer
    }

    pub fn reclaimer_mut(&mut self) -> &mut Reclaimer {
        &mut self.shared.reclaimer
    }

    pub fn reset_stats(&mut self) {
        self.shared.stats = Stats::default();
        self.shared.reclaimer.reset_stats();
        if let Some(tier) = self.tier_mut() {
            tier.reset_stats();
        }
    }
}
