//! The hash table behind the keyspace and big hashes, sets and sorted sets.
//!
//! It grows by linear hashing: one bucket is split whenever the table gets too full, and one is
//! merged back whenever it gets too empty. So there is never a second table, a rehashing phase or
//! a large array to allocate or free, and memory per item is nearly the same at every size.
//!
//! With `n` buckets, a hash's low bits pick one of the next power of two. If that bucket does not
//! exist yet, its items are still in its parent: the index without its top bit.

mod bucket;
mod probes;
#[cfg(test)]
mod tests;

use std::hash::Hasher;
use std::mem;
use std::sync::LazyLock;

use foldhash::SharedSeed;
use foldhash::quality::FoldHasher;
use rand::{Rng, RngExt};

use self::bucket::{Bucket, Tag};
pub use self::probes::Probes;
use super::IsSparse;
use super::prefetch::prefetch;

/// An item that contains its own key. It should be the size of an `Address`, so that a bucket of
/// eight fills one cache line.
pub trait Keyed {
    fn key(&self) -> &[u8];

    /// Starts loading the memory that `key` reads.
    fn prefetch(&self);

    /// Starts loading whatever else a command will read of the item, which has been loaded itself. Returns
    /// whether there was any such thing.
    fn prefetch_rest(&self) -> bool {
        false
    }
}

/// A key's hash under one table's seed.
pub type KeyHash = u32;

/// The location of an item. It is valid until the table's next insertion or removal.
#[derive(Clone, Copy)]
pub struct Position {
    bucket: u32,
    nth: u32,
}

/// How many keys are worth prefetching at once. More would evict each other or queue for memory.
pub const PREFETCH_WINDOW: usize = 32;

const SEGMENT_BUCKETS: usize = 1024;
/// The load above which a bucket is split, in items per ten buckets. A fuller table would save
/// little memory, since overflow buckets take up the gain, and each costs a cache miss.
const SPLIT_LOAD: usize = 72;
/// The load below which a bucket is merged, in the same unit.
const MERGE_LOAD: usize = 36;

static PROCESS_SEED: LazyLock<SharedSeed> = LazyLock::new(|| SharedSeed::from_u64(rand::random()));

#[derive(Clone)]
pub struct Table<T> {
    /// The buckets, in segments of [`SEGMENT_BUCKETS`], so that growing never copies more than one
    /// segment.
    segments: Vec<Vec<Bucket<T>>>,
    buckets: usize,
    /// `buckets` rounded up to a power of two, less one.
    mask: usize,
    len: usize,
    seed: u64,
    process_seed: &'static SharedSeed,
}

/// What decides the bucket of each item. A table with another's layout, which is given the other's
/// items in their order, has the same order and the same cursors. That holds within one process.
#[derive(Clone, Copy)]
pub struct Layout {
    seed: u64,
    buckets: usize,
}

impl Layout {
    pub fn to_bytes(self) -> [u8; 16] {
        (u128::from(self.seed) << 64 | self.buckets as u128).to_ne_bytes()
    }

    pub fn from_bytes(bytes: [u8; 16]) -> Self {
        let bits = u128::from_ne_bytes(bytes);
        Self {
            seed: (bits >> 64) as u64,
            buckets: bits as u64 as usize,
        }
    }
}

impl<T: Keyed> Default for Table<T> {
    fn default() -> Self {
        Self {
            segments: vec![vec![Bucket::default()]],
            buckets: 1,
            mask: 0,
            len: 0,
            seed: rand::random(),
            process_seed: &PROCESS_SEED,
        }
    }
}

impl<T: Keyed> Table<T> {
    pub fn with_layout(Layout { seed, buckets }: Layout) -> Self {
        let mut table = Self {
            seed,
            ..Self::default()
        };
        while table.buckets < buckets {
            table.push_bucket();
        }
        table
    }

    pub fn layout(&self) -> Layout {
        Layout {
            seed: self.seed,
            buckets: self.buckets,
        }
    }

    pub fn bucket_count(&self) -> usize {
        self.buckets
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub fn hash(&self, key: &[u8]) -> KeyHash {
        let mut hasher = FoldHasher::with_seed(self.seed, self.process_seed);
        hasher.write(key);
        hasher.finish() as KeyHash
    }

    #[inline(always)]
    pub fn find(&self, hash: KeyHash, key: &[u8]) -> Option<Position> {
        self.find_where(hash, |item| is_same(item.key(), key))
    }

    #[inline(always)]
    pub fn find_item(&self, hash: KeyHash, key: &[u8]) -> Option<(Position, &T)> {
        self.search(hash, |item| is_same(item.key(), key))
    }

    /// Finds an item by its hash alone. `accept` may also be shown items with other hashes.
    #[inline(always)]
    pub fn find_where(&self, hash: KeyHash, accept: impl FnMut(&T) -> bool) -> Option<Position> {
        self.search(hash, accept).map(|(position, _)| position)
    }

    #[inline(always)]
    fn search(&self, hash: KeyHash, accept: impl FnMut(&T) -> bool) -> Option<(Position, &T)> {
        let index = self.index_of(hash);
        let (nth, item) = self.bucket(index).find(Tag::of(hash), accept)?;
        Some((
            Position {
                bucket: index as u32,
                nth: nth as u32,
            },
            item,
        ))
    }

    /// The items of the bucket that `hash` maps to, which include all items with that hash.
    pub fn near(&self, hash: KeyHash) -> impl Iterator<Item = &T> {
        self.bucket(self.index_of(hash)).items()
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&T> {
        self.find_item(self.hash(key), key).map(|(_, item)| item)
    }

    #[inline]
    pub fn at(&self, position: Position) -> &T {
        self.bucket(position.bucket as usize)
            .nth(position.nth as usize)
            .expect("a current position")
    }

    /// The item at `position`. The caller must not change its key.
    #[inline]
    pub fn at_mut(&mut self, position: Position) -> &mut T {
        self.bucket_mut(position.bucket as usize)
            .nth_mut(position.nth as usize)
    }

    /// Adds an item whose key is not in the table.
    #[inline]
    pub fn insert(&mut self, hash: KeyHash, item: T) -> Position {
        self.len += 1;
        if self.len * 10 > self.buckets * SPLIT_LOAD {
            self.split();
        }
        let index = self.index_of(hash);
        let nth = self.bucket_mut(index).push(Tag::of(hash), item);
        Position {
            bucket: index as u32,
            nth: nth as u32,
        }
    }

    pub fn remove_at(&mut self, position: Position) -> T {
        let item = self
            .bucket_mut(position.bucket as usize)
            .swap_remove(position.nth as usize);
        self.len -= 1;
        if self.is_sparse() {
            self.merge();
        }
        item
    }

    fn is_sparse(&self) -> bool {
        self.buckets > 1 && self.len * 10 < self.buckets * MERGE_LOAD
    }

    /// Grows ahead of `count` insertions. If fewer come, [`fit`](Self::fit) must follow.
    pub fn reserve(&mut self, count: usize) {
        while (self.len + count) * 10 > self.buckets * SPLIT_LOAD {
            if self.is_empty() {
                self.push_bucket()
            } else {
                self.split()
            }
        }
    }

    /// Merges buckets until the table is no longer sparse.
    pub fn fit(&mut self) {
        while self.is_sparse() {
            self.merge();
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        (0..self.buckets).flat_map(move |index| self.items_prefetching_ahead(index))
    }

    /// The items of one bucket, for a walk through the buckets in order. Items lie all over the
    /// heap, so those of later buckets are prefetched meanwhile.
    #[inline]
    fn items_prefetching_ahead(&self, index: usize) -> impl Iterator<Item = &T> {
        const AHEAD: usize = 4;
        if index + 2 * AHEAD < self.buckets {
            self.bucket(index + 2 * AHEAD).prefetch_overflow();
            self.bucket(index + AHEAD).items().for_each(T::prefetch);
        }
        self.bucket(index).items()
    }

    /// The items whose keys are in `other`, or, if `is_in_other` is false, those whose keys are
    /// not. The look-ups of a few buckets are batched, so that their cache misses overlap.
    pub fn sift<'a>(&'a self, other: &'a Self, is_in_other: bool) -> impl Iterator<Item = &'a T> {
        const STRIDE: usize = 6;
        (0..self.buckets).step_by(STRIDE).flat_map(move |first| {
            let mut window = Vec::with_capacity(2 * PREFETCH_WINDOW);
            for index in first..self.buckets.min(first + STRIDE) {
                self.items_prefetching_ahead(index).for_each(|item| {
                    let hash = other.hash(item.key());
                    prefetch(other.bucket(other.index_of(hash)));
                    window.push((hash, item));
                });
            }
            for &(hash, _) in &window {
                other
                    .bucket(other.index_of(hash))
                    .prefetch_step(Tag::of(hash), |_| {});
            }
            window.retain(|(hash, item)| other.find(*hash, item.key()).is_some() == is_in_other);
            window.into_iter().map(|(_, item)| item)
        })
    }

    /// Visits one bucket and returns the next cursor, which is 0 after the last.
    ///
    /// The cursor counts through hashes with their bits reversed. In that order every bucket is
    /// one interval, which a split halves and a merge joins. So an item that is present throughout
    /// a scan is visited, however the table changes in between.
    pub fn scan<'a>(&'a self, cursor: u32, visit: impl FnMut(&'a T)) -> u32 {
        let index = self.index_of(cursor);
        let has_split = (index | (self.mask + 1) >> 1) < self.buckets;
        let own_bits = (if has_split { self.mask } else { self.mask >> 1 }) as u32;
        let next = (cursor | !own_bits)
            .reverse_bits()
            .wrapping_add(1)
            .reverse_bits();
        prefetch(self.bucket(self.index_of(next)));
        self.bucket(index).items().for_each(T::prefetch);
        self.bucket(index).items().for_each(visit);
        next
    }

    /// Visits the items of bucket `index`, and returns the next index, which is 0 after the last.
    /// Unlike [`Self::scan`], a sweep may miss items if the table is resized meanwhile.
    pub fn sweep<'a>(&'a self, index: usize, visit: impl FnMut(&'a T)) -> usize {
        let [index, next, after] = [0, 1, 2].map(|ahead| (index + ahead) % self.buckets);
        self.bucket(after).prefetch_overflow();
        self.bucket(next).items().for_each(T::prefetch);
        self.bucket(index).items().for_each(visit);
        next
    }

    /// One step of defragmentation: moves the overflow buckets of bucket `index` if the first lies
    /// in a sparse slab, and lets `visit` move each item. Returns the next index, which is 0 after
    /// the last.
    pub fn relocate(
        &mut self,
        index: usize,
        is_sparse: IsSparse,
        mut visit: impl FnMut(&mut T, IsSparse),
    ) -> usize {
        let index = index % self.buckets;
        let bucket = self.bucket_mut(index);
        bucket.prefetch_overflow();
        if bucket.overflow_allocation().is_some_and(&mut *is_sparse) {
            mem::take(bucket).drain(|tag, item| _ = bucket.push(tag, item));
        }
        for nth in 0..bucket.len() {
            visit(bucket.nth_mut(nth), is_sparse);
        }
        (index + 1) % self.buckets
    }

    /// A random item, in a few tries at any size, since the table is never sparse.
    pub fn sample(&self, rng: &mut impl Rng) -> Option<Position> {
        // A position in the chain is drawn from this many, and the draw is repeated if it is empty.
        // So items in short chains are no more likely than others.
        const DRAWN_POSITIONS: usize = 16;
        if self.is_empty() {
            return None;
        }
        loop {
            let index = rng.random_range(0..self.buckets);
            let len = self.bucket(index).len();
            let nth = rng.random_range(0..len.max(DRAWN_POSITIONS.min(self.len)));
            if nth < len {
                return Some(Position {
                    bucket: index as u32,
                    nth: nth as u32,
                });
            }
        }
    }

    /// Loads what looking up `keys` will touch, overlapping their cache misses.
    #[inline]
    pub fn prefetch<'k>(&self, keys: impl IntoIterator<Item = &'k [u8]>) {
        let mut probes = Probes::default();
        keys.into_iter().for_each(|key| probes.add(self, key));
        probes.finish();
    }

    /// Loads the first items of several tables. It goes a level of pointers at a time, so that their
    /// cache misses overlap.
    pub fn prefetch_starts(tables: &[&Self]) {
        const BUCKETS: usize = 2;
        for table in tables {
            prefetch(table.segments.as_ptr());
        }
        let buckets = tables
            .iter()
            .flat_map(|it| it.segments[0].iter().take(BUCKETS));
        buckets.clone().for_each(|bucket| prefetch(bucket));
        buckets.flat_map(Bucket::items).for_each(T::prefetch);
    }

    /// The table's own bytes, without its items', estimating the overflow buckets from a sample.
    pub fn heap_bytes(&self) -> usize {
        let sampled = self.buckets.min(64);
        let step = self.buckets / sampled;
        let overflow: usize = (0..sampled)
            .map(|nth| self.bucket(nth * step).overflow_buckets())
            .sum();
        let buckets = self.buckets + overflow * self.buckets / sampled;
        buckets * size_of::<Bucket<T>>() + self.segments.capacity() * size_of::<Vec<T>>()
    }

    #[inline]
    fn index_of(&self, hash: KeyHash) -> usize {
        let index = hash as usize & self.mask;
        std::hint::select_unpredictable(index < self.buckets, index, index & self.mask >> 1)
    }

    #[inline]
    fn bucket(&self, index: usize) -> &Bucket<T> {
        &self.segments[index / SEGMENT_BUCKETS][index % SEGMENT_BUCKETS]
    }

    #[inline]
    fn bucket_mut(&mut self, index: usize) -> &mut Bucket<T> {
        &mut self.segments[index / SEGMENT_BUCKETS][index % SEGMENT_BUCKETS]
    }

    fn push_bucket(&mut self) {
        match self
            .segments
            .last_mut()
            .filter(|segment| segment.len() < SEGMENT_BUCKETS)
        {
            Some(segment) => {
                if segment.len() == segment.capacity() {
                    segment.reserve_exact(
                        (segment.len() / 4).clamp(1, SEGMENT_BUCKETS - segment.len()),
                    );
                }
                segment.push(Bucket::default());
            }
            None => {
                let mut segment = Vec::with_capacity(SEGMENT_BUCKETS);
                segment.push(Bucket::default());
                self.segments.push(segment);
            }
        }
        self.buckets += 1;
        self.mask = self.buckets.next_power_of_two() - 1;
    }

    #[inline(never)]
    fn split(&mut self) {
        let parent = parent_of(self.buckets);
        self.push_bucket();
        mem::take(self.bucket_mut(parent)).drain(|tag, item| {
            let index = self.index_of(self.hash(item.key()));
            self.bucket_mut(index).push(tag, item);
        });
        // A split reads every key in its bucket, so the keys of the next split are prefetched now.
        self.bucket(parent_of(self.buckets))
            .items()
            .for_each(T::prefetch);
        self.bucket(parent_of(self.buckets + 1)).prefetch_overflow();
    }

    #[inline(never)]
    fn merge(&mut self) {
        let segment = self.segments.last_mut().expect("a table has a bucket");
        let last = segment.pop().expect("a segment has a bucket");
        if segment.is_empty() {
            self.segments.pop();
        } else if self.buckets < SEGMENT_BUCKETS && segment.len() <= segment.capacity() / 2 {
            segment.shrink_to_fit();
        }
        self.buckets -= 1;
        self.mask = self.buckets.next_power_of_two() - 1;
        let parent = self.bucket_mut(parent_of(self.buckets));
        last.drain(|tag, item| _ = parent.push(tag, item));
    }
}

/// Compares two keys. Most are so short that calling `memcmp` costs more than comparing a word or
/// two from each end, which together cover the key.
#[inline(always)]
fn is_same(left: &[u8], right: &[u8]) -> bool {
    #[inline(always)]
    fn same_ends<const N: usize>(left: &[u8], right: &[u8]) -> bool {
        left.first_chunk::<N>() == right.first_chunk()
            && left.last_chunk::<N>() == right.last_chunk()
    }
    left.len() == right.len()
        && match right.len() {
            8..16 => same_ends::<8>(left, right),
            16..=32 => same_ends::<16>(left, right),
            _ => left == right,
        }
}

/// The bucket that was split to create bucket `index`.
fn parent_of(index: usize) -> usize {
    index ^ 1 << index.ilog2()
}
