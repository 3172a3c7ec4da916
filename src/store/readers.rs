//! Which clients have read which keys, for client-side caching.

use std::collections::BTreeSet;

use super::ClientId;
use crate::collections::name_map::NameMap;

#[derive(Default)]
pub struct Readers {
    by_key: NameMap<BTreeSet<ClientId>>,
    /// How many pairs of a key and a reader there are.
    pair_count: usize,
}

impl Readers {
    pub fn key_count(&self) -> usize {
        self.by_key.len()
    }

    pub fn pair_count(&self) -> usize {
        self.pair_count
    }

    /// Adds a reader of `key`. If the key then has more than `limit`, only those that `is_tracking`
    /// stay, since a key that never changes would otherwise collect every client that ever read it.
    pub fn add(
        &mut self,
        key: &[u8],
        reader: ClientId,
        limit: usize,
        is_tracking: impl Fn(&ClientId) -> bool,
    ) {
        let readers = self.by_key.get_or_insert_with(key, BTreeSet::new);
        self.pair_count -= readers.len();
        if readers.insert(reader) && readers.len() > limit {
            readers.retain(is_tracking);
        }
        self.pair_count += readers.len();
    }

    /// Forgets a key, and returns its readers.
    pub fn remove(&mut self, key: &[u8]) -> Option<BTreeSet<ClientId>> {
        let readers = self.by_key.remove(key)?;
        self.pair_count -= readers.len();
        Some(readers)
    }

    /// Forgets a key that is chosen at random, and returns it with its readers.
    pub fn remove_any(&mut self) -> Option<(Box<[u8]>, BTreeSet<ClientId>)> {
        let (key, readers) = self.by_key.remove_random(&mut rand::rng())?;
        self.pair_count -= readers.len();
        Some((key, readers))
    }
}

#[test]
fn new_keys_are_seldom_the_ones_to_go() {
    let mut readers = Readers::default();
    let mut lost = 0;
    for number in 0..5200 {
        let key = format!("key:{number:04}");
        readers.add(key.as_bytes(), 1, 2, |_| true);
        if number >= 5000 {
            let (gone, _) = readers.remove_any().unwrap();
            lost += usize::from(&*gone >= b"key:5000".as_slice());
        }
    }
    assert!(lost < 40, "{lost}");
    assert_eq!([readers.key_count(), readers.pair_count()], [5000, 5000]);
}
