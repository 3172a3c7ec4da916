//! Gives each name, such as a key or a term, a small number.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use smallvec::SmallVec;

use super::column::Column;
use crate::collections::is_mostly_spare;
use crate::collections::prefetch::prefetch_slice;
use crate::collections::tree::Tree;

/// A hash table grows in one step, which for millions of names would stall the server. Each of this
/// many takes a small share of that time.
const SHARDS: usize = 64;

/// Names with a value each. The lowest free number is always given out next, so they stay dense.
#[derive(Default)]
pub struct Interner<V> {
    entries: Column<Named<V>>,
    /// Empty until the first name comes.
    shards: Vec<HashTable<Slot>>,
    /// The numbers below `next` that are not in use.
    free: Tree<u32>,
    next: u32,
    hasher: RandomState,
    long_name_bytes: usize,
}

#[derive(Default)]
struct Named<V> {
    name: SmallVec<[u8; 16]>,
    value: V,
}

/// Keeping the hash spares a growing table a cache miss for each name.
#[derive(Clone, Copy)]
struct Slot {
    hash: u32,
    id: u32,
}

impl Slot {
    /// The table takes its buckets from the low bits of a hash, and its tags from the high ones.
    #[inline]
    fn spread(hash: u32) -> u64 {
        u64::from(hash) << 32 | u64::from(hash)
    }

    fn rehash(&self) -> u64 {
        Self::spread(self.hash)
    }
}

impl<V: Default> Interner<V> {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// The memory of the names and the values themselves, without what the values own.
    pub fn heap_bytes(&self) -> usize {
        let tables: usize = self.shards.iter().map(HashTable::allocation_size).sum();
        self.entries.heap_bytes() + tables + self.long_name_bytes
    }

    /// The shard and the hash of a name.
    #[inline]
    fn locate(&self, name: &[u8]) -> (usize, u32) {
        let hash = self.hasher.hash_one(name);
        ((hash >> 32) as usize % SHARDS, hash as u32)
    }

    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<u32> {
        let (shard, hash) = self.locate(name);
        let is_it = |slot: &Slot| slot.hash == hash && self.name(slot.id) == name;
        Some(self.shards.get(shard)?.find(Slot::spread(hash), is_it)?.id)
    }

    /// Starts loading a name and its value, without waiting to compare the name.
    #[inline]
    pub fn prefetch(&self, name: &[u8]) {
        let (shard, hash) = self.locate(name);
        let table = self.shards.get(shard);
        let slot = table.and_then(|it| it.find(Slot::spread(hash), |slot| slot.hash == hash));
        if let Some(entry) = slot.and_then(|slot| self.entries.get(slot.id)) {
            prefetch_slice(std::slice::from_ref(entry));
        }
    }

    /// Adds a name that [`find`](Self::find) does not have.
    pub fn add(&mut self, name: &[u8], value: V) -> u32 {
        let id = self.free.first().copied().unwrap_or(self.next);
        match id == self.next {
            true => self.next += 1,
            false => _ = self.free.remove(|it| it.cmp(&id)),
        }
        let (shard, hash) = self.locate(name);
        self.shards.resize_with(SHARDS, HashTable::new);
        self.shards[shard].insert_unique(Slot::spread(hash), Slot { hash, id }, Slot::rehash);
        let name = SmallVec::from_slice(name);
        self.long_name_bytes += usize::from(name.spilled()) * name.len();
        self.entries.insert(id, Named { name, value });
        id
    }

    /// Makes a name unknown to [`find`](Self::find), while its number stays in use.
    pub fn unlist(&mut self, id: u32) {
        let (shard, hash) = self.locate(self.name(id));
        let table = &mut self.shards[shard];
        if let Ok(slot) = table.find_entry(Slot::spread(hash), |slot| slot.id == id) {
            slot.remove();
        }
        if is_mostly_spare(table.len(), table.capacity()) {
            table.shrink_to(2 * table.len(), Slot::rehash);
        }
    }

    pub fn remove(&mut self, id: u32) {
        self.unlist(id);
        let Named { name, .. } = self.entries.remove(id).expect("the number is in use");
        self.long_name_bytes -= usize::from(name.spilled()) * name.len();
        self.free.insert(id, |it| it.cmp(&id));
        self.forget_free_numbers();
    }

    /// Shortens the run of free numbers at the end. It may be millions long when the last name of many
    /// goes, so each call takes only a few, unless all can go at once.
    fn forget_free_numbers(&mut self) {
        const STEPS: usize = 64;
        if self.len() == 0 {
            (self.free, self.next) = Default::default();
        }
        for _ in 0..STEPS {
            if self.next == 0 || self.free.last() != Some(&(self.next - 1)) {
                return;
            }
            self.next -= 1;
            self.free.remove(|it| it.cmp(&self.next));
        }
    }

    #[inline]
    pub fn name(&self, id: u32) -> &[u8] {
        &self.entries.get(id).expect("the number is in use").name
    }

    #[inline]
    pub fn value(&self, id: u32) -> &V {
        &self.entries.get(id).expect("the number is in use").value
    }

    #[inline]
    pub fn value_mut(&mut self, id: u32) -> &mut V {
        &mut self
            .entries
            .get_mut(id)
            .expect("the number is in use")
            .value
    }

    /// The numbers and their names, in the order of memory.
    pub fn names(&self) -> impl Iterator<Item = (u32, &[u8])> {
        self.entries.iter().map(|(id, it)| (id, &it.name[..]))
    }
}
