//! One cuckoo filter of a fixed size, after Fan, Andersen, Kaminsky and Mitzenmacher (2014). A
//! growing filter is a stack of these.
//!
//! An item is kept as a one-byte fingerprint, in either of two buckets. Each of the two can be worked
//! out from the other and the fingerprint, so a fingerprint can be moved without knowing its item.
//!
//! Nothing here is random, and slots are tried in RedisBloom's order. So the same commands fill the
//! same slots on a master and on its replicas, whichever of the two servers each one is.

use std::mem;
use std::ops::Range;

use crate::collections::murmur::murmur64a;

/// No item has this fingerprint.
const VACANT: u8 = 0;

/// What a table knows of an item.
#[derive(Clone, Copy)]
pub struct Trace {
    fingerprint: u8,
    /// Its low bits choose a bucket.
    hash: u64,
}

impl Trace {
    #[inline]
    pub fn of(item: &[u8]) -> Self {
        let hash = murmur64a(item, 0);
        let fingerprint = (hash % 255 + 1) as u8;
        Self { fingerprint, hash }
    }

    /// The same item, bound for its other bucket. Doing this twice changes nothing.
    fn flipped(self) -> Self {
        let hash = self.hash ^ (u64::from(self.fingerprint) * 0x5bd1_e995);
        Self { hash, ..self }
    }
}

#[derive(Clone)]
pub struct Table {
    /// The buckets, end to end. Any pattern of bytes is a valid table.
    pub slots: Box<[u8]>,
    /// The number of buckets is a power of two, and this is one less.
    bucket_mask: u32,
    bucket_size: u8,
}

impl Table {
    pub fn new(slots: Box<[u8]>, bucket_size: u8) -> Self {
        let buckets = slots.len() / usize::from(bucket_size);
        assert!(buckets.is_power_of_two());
        Self {
            slots,
            bucket_mask: (buckets - 1) as u32,
            bucket_size,
        }
    }

    pub fn buckets(&self) -> u64 {
        u64::from(self.bucket_mask) + 1
    }

    pub fn bucket_size(&self) -> u8 {
        self.bucket_size
    }

    fn bucket(&self, trace: Trace) -> Range<usize> {
        let size = usize::from(self.bucket_size);
        let start = (trace.hash as u32 & self.bucket_mask) as usize * size;
        start..start + size
    }

    /// Those of the item's slots that hold `byte`. If its two buckets are the same, they come twice.
    fn slots_holding(&self, byte: u8, trace: Trace) -> impl Iterator<Item = usize> {
        let both = self.bucket(trace).chain(self.bucket(trace.flipped()));
        both.filter(move |&slot| self.slots[slot] == byte)
    }

    pub fn count(&self, trace: Trace) -> usize {
        self.slots_holding(trace.fingerprint, trace).count()
    }

    /// Returns whether either of the item's buckets had room.
    pub fn insert(&mut self, trace: Trace) -> bool {
        self.replace(trace, VACANT, trace.fingerprint)
    }

    /// Removes one copy of the item. Returns whether there was one.
    pub fn remove(&mut self, trace: Trace) -> bool {
        self.replace(trace, trace.fingerprint, VACANT)
    }

    fn replace(&mut self, trace: Trace, old: u8, new: u8) -> bool {
        let Some(slot) = self.slots_holding(old, trace).next() else {
            return false;
        };
        self.slots[slot] = new;
        true
    }

    /// Inserts an item whose buckets are full. It kicks another out, which goes to its own other
    /// bucket and may kick out a third. If `max_kicks` do not end at a vacant slot, all are undone.
    pub fn insert_by_kicking(&mut self, trace: Trace, max_kicks: u16) -> bool {
        let mut homeless = trace;
        for kick in 0..max_kicks {
            self.exchange(&mut homeless, kick);
            homeless = homeless.flipped();
            if self.insert(homeless) {
                return true;
            }
        }
        for kick in (0..max_kicks).rev() {
            homeless = homeless.flipped();
            self.exchange(&mut homeless, kick);
        }
        false
    }

    /// Swaps a fingerprint with one in its bucket. Each kick aims one slot further than the last.
    fn exchange(&mut self, trace: &mut Trace, kick: u16) {
        let slot = self.bucket(*trace).start + usize::from(kick % u16::from(self.bucket_size));
        mem::swap(&mut trace.fingerprint, &mut self.slots[slot]);
    }

    /// Moves what will fit into the `older` tables, and returns whether all did. No older table has
    /// more buckets, so a bucket's number here has all the bits of the hash that it needs.
    pub fn drain_into(&mut self, older: &mut [Self]) -> bool {
        let mut is_empty = true;
        for (hash, bucket) in (0..).zip(self.slots.chunks_mut(self.bucket_size.into())) {
            for slot in bucket.iter_mut().filter(|slot| **slot != VACANT) {
                let fingerprint = *slot;
                let trace = Trace { fingerprint, hash };
                match older.iter_mut().any(|table| table.insert(trace)) {
                    true => *slot = VACANT,
                    false => is_empty = false,
                }
            }
        }
        is_empty
    }
}
