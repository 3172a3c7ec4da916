//! Lending a stream's groups the entries that they have yet to read below their last IDs.
//!
//! A stream's own encodings have no place for those, so the ledger keeps them between commands.

use std::mem;

use crate::keyspace::Db;
use crate::keyspace::values::Stream;
use crate::sites::values::Unread;

pub fn lend(unread: Unread, db: &mut Db, key: &[u8]) {
    if let Ok(Some(mut stream)) = db.edit::<Stream>(key) {
        for (name, ids) in unread {
            if let Some(group) = stream.groups.get_mut(&name) {
                group.unread = ids;
            }
        }
    }
}

pub fn reclaim(db: &mut Db, key: &[u8]) -> Unread {
    let Ok(Some(mut stream)) = db.edit::<Stream>(key) else {
        return Unread::new();
    };
    let stream = &mut **stream;
    let mut unread = Unread::new();
    for (name, group) in &mut stream.groups {
        let mut ids = mem::take(&mut group.unread);
        ids.retain(|&id| stream.entries.get(id).is_some());
        if !ids.is_empty() {
            unread.insert(name.clone(), ids);
        }
    }
    unread
}
