//! Active defragmentation: a pass over all the data, in small steps, that moves allocations out of
//! sparsely used pages.
//!
//! Nothing points to an entry but its table, so moving one is a copy and a store.

use super::Keyspace;
use super::values::DefragCursor;
use crate::collections::IsSparse;

/// The position of a defragmentation pass. It holds no pointers, so commands may run between steps.
#[derive(Default)]
pub struct Defragmenter {
    db: usize,
    bucket: usize,
    /// Large collections in the last bucket whose members are still to be visited.
    collections: Vec<PendingCollection>,
}

struct PendingCollection {
    db: usize,
    key: Vec<u8>,
    cursor: DefragCursor,
}

impl Defragmenter {
    /// Visits one bucket of keys, or a few members of a collection, and tells `count_key` whether
    /// each key moved. Returns `false` when the pass is complete; the next call starts a new one.
    pub fn step(
        &mut self,
        keyspace: &mut Keyspace,
        is_sparse: IsSparse,
        mut count_key: impl FnMut(bool),
    ) -> bool {
        if let Some(PendingCollection { db, key, cursor }) = self.collections.last_mut() {
            let table = &mut keyspace.databases[*db].table;
            *cursor = match table.find(table.hash(key), key) {
                Some(position) => table.at_mut(position).relocate_members(*cursor, is_sparse),
                None => DefragCursor::default(),
            };
            if *cursor == DefragCursor::default() {
                self.collections.pop();
            }
            return true;
        }
        let Some(database) = keyspace.databases.get_mut(self.db) else {
            self.db = 0;
            return false;
        };
        self.bucket = database
            .table
            .relocate(self.bucket, is_sparse, |entry, is_sparse| {
                count_key(entry.relocate(is_sparse));
                if entry.large().is_some() || entry.module_value().is_some() {
                    entry.relocate_box(is_sparse);
                    self.collections.push(PendingCollection {
                        db: self.db,
                        key: entry.key().to_vec(),
                        cursor: DefragCursor::default(),
                    });
                }
            });
        if self.bucket == 0 {
            self.db += 1;
        }
        true
    }
}
