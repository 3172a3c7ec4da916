//! Compaction: moving the live records out of the tier's victims, so that those can be deleted.
//!
//! A record does not name its key, which is why RENAME, MOVE and SWAPDB never touch the disk. So the
//! records are found from the other side, by one pass over all the keys, which serves many victims.

use std::mem;
use std::time::{Duration, Instant};

use super::spilling::Sweep;
use super::{Hand, Sighting};
use crate::keyspace::{Entry, Keyspace};
use crate::tier::Locator;

/// How many reads compaction has under way, which leaves most of the disk to the clients.
const READS_AHEAD: usize = 16;
const BUCKETS_PER_STEP: usize = 32;

#[derive(Default)]
pub struct Compactor {
    /// `None` once the pass has been through all the keys.
    hand: Option<Hand>,
    /// The records that have been met and not yet copied.
    pending: Vec<(Sighting, Locator)>,
}

impl Sweep<'_> {
    /// Compacts for a `slice` of time. Returns whether it could go on at once. If not, it is done, or
    /// waits for the disk.
    pub(super) fn compact(&mut self, slice: Duration) -> bool {
        let cold = self.shared.cold();
        if !cold.tier.is_compacting() {
            if !cold.tier.start_compaction() {
                return false;
            }
            cold.compactor.hand = Some(Hand::default());
        }
        let started = Instant::now();
        while started.elapsed() < slice {
            let tier = &mut self.shared.cold().tier;
            tier.collect();
            if tier.write_failure().is_some() || tier.is_writer_behind() {
                return false;
            }
            self.gather();
            self.copy_fetched();
            let cold = self.shared.cold();
            match (cold.compactor.hand, cold.compactor.pending.len()) {
                (None, 0) => {
                    cold.tier.finish_compaction();
                    break;
                }
                (None, _) | (_, READS_AHEAD..) => return false,
                _ => {}
            }
        }
        true
    }

    fn gather(&mut self) {
        let cold = self.shared.cold();
        let Compactor { hand, pending } = &mut cold.compactor;
        for _ in 0..BUCKETS_PER_STEP {
            let Some(moving) = hand.as_mut().filter(|_| pending.len() < READS_AHEAD) else {
                return;
            };
            let db = moving.db;
            moving.sweep(self.databases, |entry, database| {
                if let Some(stub) = entry.stub()
                    && cold.tier.is_in_victim(stub.locator())
                {
                    let hash = database.table.hash(entry.key());
                    pending.push((Sighting { db, hash }, stub.locator()));
                }
            });
            hand.take_if(|hand| *hand == Hand::default());
        }
    }

    /// Copies the pending records that are at hand, and starts reading the others.
    fn copy_fetched(&mut self) {
        let cold = self.shared.cold();
        let mut pending = mem::take(&mut cold.compactor.pending);
        pending.retain(|&(sighting, old)| {
            // The key may have been written or deleted since the sweep met it.
            let has_record = |entry: &Entry| entry.stub().is_some_and(|it| it.locator() == old);
            let Some(position) = sighting.find(self.databases, has_record) else {
                return false;
            };
            if !cold.tier.fetch(old) {
                return true;
            }
            if let Some(new) = cold.tier.copy(old) {
                let database = &mut self.databases[sighting.db];
                cold.tier.release(old, &mut database.holdings);
                cold.tier.retain(new, &mut database.holdings);
                database.table.at_mut(position).set_locator(new);
            }
            false
        });
        cold.compactor.pending = pending;
    }
}

impl Keyspace {
    /// Compacts the tier for a `slice` of time, if that is due. Returns whether there is more to do
    /// at once.
    pub fn compact_tier(&mut self, slice: Duration) -> bool {
        self.sweep(None).compact(slice)
    }
}
