//! HeavyKeeper, after Gong, Yang, Zhang and others (2018).
//!
//! An item hashes to one bucket in each row. A bucket counts for one item at a time, which it knows by
//! a fingerprint. Other items that land there wear its count down, and take it over at zero. An item's
//! estimate is the greatest count among the buckets that it holds.

use std::cmp::Reverse;
use std::hint::select_unpredictable;

use super::decay::{Contest, Decay, Dice};
use super::heap::{Heap, Leader};
use crate::collections::murmur::murmur2;
use crate::modules::bloom::grid::Grid;
use crate::modules::bloom::size::{Allowance, TooBig};

const FINGERPRINT_SEED: u32 = 1919;
const BUCKET_BYTES: usize = 8;

pub type Buckets = Grid<BUCKET_BYTES>;

/// A cell of the grid: these two numbers, little-endian.
struct Bucket {
    fingerprint: u32,
    count: u32,
}

impl Bucket {
    #[inline]
    fn read(cell: [u8; BUCKET_BYTES]) -> Self {
        let both = u64::from_le_bytes(cell);
        Self {
            fingerprint: both as u32,
            count: (both >> u32::BITS) as u32,
        }
    }

    #[inline]
    fn to_cell(&self) -> [u8; BUCKET_BYTES] {
        (u64::from(self.count) << u32::BITS | u64::from(self.fingerprint)).to_le_bytes()
    }
}

/// What a user chooses for a new sketch. No number is 0.
pub struct Shape {
    pub k: u32,
    pub width: u32,
    pub depth: u32,
    pub decay: Decay,
}

#[derive(Clone)]
pub struct TopK {
    pub buckets: Buckets,
    pub heap: Heap,
    pub decay: Decay,
    /// Counts the additions, and wraps around. It seeds the dice, so that an item which fails to wear
    /// a bucket down has another chance the next time.
    pub additions: u32,
}

impl TopK {
    pub fn new(shape: Shape, mut allowance: Allowance) -> Result<Self, TooBig> {
        allowance.spend(u64::from(shape.k) * size_of::<Leader>() as u64)?;
        Ok(Self {
            buckets: Buckets::new(shape.width.into(), shape.depth.into(), &mut allowance)?,
            heap: Heap::new(vec![Leader::default(); shape.k as usize]),
            decay: shape.decay,
            additions: 0,
        })
    }

    /// Returns the item that this one expels from the top k.
    #[inline]
    pub fn add(&mut self, item: &[u8], increment: u32) -> Option<Box<[u8]>> {
        let fingerprint = murmur2(item, FINGERPRINT_SEED);
        self.additions = self.additions.wrapping_add(1);
        let mut dice = Dice(u64::from(self.additions) << u32::BITS | u64::from(fingerprint));
        let mut estimate = 0;
        for place in self.buckets.places(item) {
            let cell = &mut self.buckets.cells_mut()[place];
            let mut bucket = Bucket::read(*cell);
            let contest = match bucket.count == 0 || bucket.fingerprint == fingerprint {
                true => Contest {
                    is_taken: true,
                    count: bucket.count.saturating_add(increment),
                },
                false => self.decay.contest(bucket.count, increment, &mut dice),
            };
            let Contest { is_taken, count } = contest;
            bucket.count = count;
            bucket.fingerprint = select_unpredictable(is_taken, fingerprint, bucket.fingerprint);
            estimate = estimate.max(select_unpredictable(is_taken, count, 0));
            *cell = bucket.to_cell();
        }
        if estimate < self.heap.threshold() {
            return None;
        }
        self.heap.promote(item, fingerprint, estimate)
    }

    pub fn is_leader(&self, item: &[u8]) -> bool {
        let fingerprint = murmur2(item, FINGERPRINT_SEED);
        self.heap.position(item, fingerprint).is_some()
    }

    /// As in RedisBloom, a leader whose buckets have all decayed below the heap's threshold has 0.
    pub fn estimate(&self, item: &[u8]) -> u32 {
        let fingerprint = murmur2(item, FINGERPRINT_SEED);
        let places = self.buckets.places(item);
        let buckets = places.map(|place| Bucket::read(self.buckets.cells()[place]));
        let held = buckets.filter(|bucket| bucket.fingerprint == fingerprint);
        let estimate = held.map(|bucket| bucket.count).fold(0, u32::max);
        match estimate < self.heap.threshold() && self.is_leader(item) {
            true => 0,
            false => estimate,
        }
    }

    /// The leaders that have a count, from the greatest down.
    pub fn ranking(&self) -> Vec<(&[u8], u32)> {
        let counted = self.heap.leaders().iter().filter(|it| it.count > 0);
        let mut ranking: Vec<_> = counted
            .filter_map(|leader| Some((leader.item.as_deref()?, leader.count)))
            .collect();
        ranking.sort_by_key(|&(_, count)| Reverse(count));
        ranking
    }
}
