//! Which clients have read which keys, for client-side caching.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, RandomState};

use super::ClientId;

/// The keys are ordered by a seeded hash. A B-tree grows and shrinks in small steps, and in this
/// order a random place in it is a random key, whatever the keys look like.
#[derive(Default)]
pub struct Readers {
    by_key: BTreeMap<(u64, Vec<u8>), BTreeSet<ClientId>>,
    hasher: RandomState,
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

    pub fn clear(&mut self) {
        self.by_key.clear();
        self.pair_count = 0;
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
        let place = (self.hasher.hash_one(key), key.to_vec());
        let readers = self.by_key.entry(place).or_default();
        self.pair_count -= readers.len();
        if readers.insert(reader) && readers.len() > limit {
            readers.retain(is_tracking);
        }
        self.pair_count += readers.len();
    }

    /// Forgets a key, and returns its readers. For a key that has none, this allocates nothing.
    pub fn remove(&mut self, key: &[u8]) -> Option<BTreeSet<ClientId>> {
        if self.by_key.is_empty() {
            return None;
        }
        let hash = self.hasher.hash_one(key);
        let same_hash = (hash, Vec::new())..;
        let ((next_hash, _), _) = self.by_key.range(same_hash).next()?;
        if *next_hash != hash {
            return None;
        }
        self.remove_at(&(hash, key.to_vec()))
    }

    /// Forgets a key that is chosen at random, and returns it with its readers.
    pub fn remove_any(&mut self) -> Option<(Vec<u8>, BTreeSet<ClientId>)> {
        let mut onward = self.by_key.range((rand::random(), Vec::new())..);
        let (place, _) = onward.next().or(self.by_key.first_key_value())?;
        let place = place.clone();
        let readers = self.remove_at(&place)?;
        Some((place.1, readers))
    }

    fn remove_at(&mut self, place: &(u64, Vec<u8>)) -> Option<BTreeSet<ClientId>> {
        let readers = self.by_key.remove(place)?;
        self.pair_count -= readers.len();
        Some(readers)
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
            lost += usize::from(gone.as_slice() >= b"key:5000".as_slice());
        }
    }
    assert!(lost < 40, "{lost}");
    assert_eq!([readers.key_count(), readers.pair_count()], [5000, 5000]);
}
