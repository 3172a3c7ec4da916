//! What the indexes do between commands: read the keys that have changed, scan the keys that were
//! there before, purge removed documents, and drop temporary indexes.

use std::time::{Duration, Instant};

use super::Catalog;
use crate::config::Config;
use crate::keyspace::{Chore, Db, Event, Millis, Tended};
use crate::modules::search::index::Index;
use crate::modules::search::settings::Settings;

/// How long background work may keep clients waiting.
const SLICE: Duration = Duration::from_millis(1);
/// How many documents are purged ahead of a command. Until then they count towards how common a
/// term is, so this makes scores exact unless very many keys have just gone.
const FEW_PURGES: usize = 32;
/// How long a server that may not drop a temporary index waits before it looks again.
const RETRY_MILLIS: Millis = 1000;

pub fn tend(db: &mut Db, config: &Config, chore: Chore) -> Tended {
    let settings = Settings::of(config);
    let mut catalog: Box<Catalog> = db.take_module_state();
    catalog.read_marks(db, settings);
    let mut tended = Tended::default();
    if chore == Chore::Background {
        catalog.work_for_a_slice(db, settings);
        catalog.drop_idle(db, &mut tended);
        catalog.cursors.expire(db.now());
        tended.due = tended
            .due
            .into_iter()
            .chain(catalog.cursors.next_expiry())
            .min();
        if !catalog.busy.is_empty() {
            tended.due = Some(db.now());
        }
    } else {
        for name in &catalog.busy {
            catalog.indexes.get_mut(name).map(|it| purge_a_few(it));
        }
    }
    db.put_back_module_state(catalog);
    tended
}

/// Returns whether retired documents remain.
pub fn purge_a_few(index: &mut Index) -> bool {
    (0..FEW_PURGES).all(|_| index.purge_one())
}

impl Catalog {
    pub(super) fn read_marks(&mut self, db: &mut Db, settings: &Settings) {
        let marks = db.take_marks();
        let mut names = smallvec::SmallVec::<[&[u8]; 4]>::new();
        let mut started = None;
        for (key, is_written) in marks.iter() {
            names.clear();
            names.extend(self.by_prefix.matching(key).flatten().map(|it| &**it));
            // An index may have the key under two of its prefixes.
            names.sort_unstable();
            names.dedup();
            let entry = db.stored(key);
            for &name in &names {
                let index = self.indexes.get_mut(name).expect("it is listed");
                let started = started.get_or_insert_with(Instant::now);
                // A write makes up for a deletion, so that deletions cannot pile up without end.
                if entry.is_some() {
                    index.purge_one();
                }
                index.refresh(key, entry, is_written, db, settings);
                let now = Instant::now();
                index.indexing_time += now - std::mem::replace(started, now);
                if index.documents.retired_count() > 0 && !self.busy.contains(name) {
                    self.busy.insert(name.into());
                }
            }
        }
    }

    pub(super) fn work_for_a_slice(&mut self, db: &Db, settings: &Settings) {
        let started = Instant::now();
        while let Some(name) = self.busy.first() {
            let index = self.indexes.get_mut(name).expect("it is listed");
            let began = Instant::now();
            let mut has_more = true;
            while has_more && started.elapsed() < SLICE {
                has_more = index.purge_one() || index.scan_some(db, settings);
            }
            index.indexing_time += began.elapsed();
            if has_more {
                return;
            }
            self.busy.pop_first();
        }
    }

    /// Drops the temporary indexes that have lain idle, with their keys. Those go first, a slice at a
    /// time. A replica waits for its master to do all this.
    fn drop_idle(&mut self, db: &mut Db, tended: &mut Tended) {
        let expiry = |name| Some((self.indexes.get(name)?.expiry()?, name));
        let Some((at, name)) = self.temporary.iter().filter_map(expiry).min() else {
            return;
        };
        let now = db.now();
        if at > now || db.hides_expired() {
            tended.due = Some(if at > now { at } else { now + RETRY_MILLIS });
            return;
        }
        tended.due = Some(now);
        let (name, started) = (name.clone(), Instant::now());
        let documents = &self.indexes[&name].documents;
        for doc in documents.all() {
            db.delete_as(documents.key(doc), Event::Expired);
            if started.elapsed() > SLICE {
                return;
            }
        }
        tended.journal.push(vec![
            b"FT._DROPINDEXIFX".into(),
            name.to_vec(),
            b"_FORCEKEEPDOCS".into(),
        ]);
        self.remove(&name, db);
        db.count_change();
    }
}
