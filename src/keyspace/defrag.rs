//! A pass over all the data, in small steps, that moves what lies in sparse pages.
//!
//! Nothing points to an entry but its table, so moving one is a copy and a store.

use super::Keyspace;
use super::values::Place;
use crate::collections::IsSparse;

#[derive(Default)]
pub struct Defragmenter {
    db: usize,
    bucket: usize,
    /// Collections that the pass has come to, each with its database and how far it is done.
    collections: Vec<(usize, Vec<u8>, Place)>,
}

impl Defragmenter {
    /// Does a bucket of keys or a few members, and tells `count_key` whether each key moved. Says whether the pass goes on.
    pub fn step(
        &mut self,
        keyspace: &mut Keyspace,
        is_sparse: IsSparse,
        mut count_key: impl FnMut(bool),
    ) -> bool {
        if let Some((db, key, place)) = self.collections.last_mut() {
            let table = &mut keyspace.databases[*db].table;
            let position = table.find(table.hash(key), key);
            *place = position
                .map(|at| table.at_mut(at).relocate_members(*place, is_sparse))
                .unwrap_or_default();
            self.collections
                .pop_if(|(_, _, place)| *place == Place::default());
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
                if entry.large().is_some() {
                    self.collections
                        .push((self.db, entry.key().to_vec(), Place::default()));
                }
            });
        self.db += usize::from(self.bucket == 0);
        true
    }
}
