//! Choosing the values that go to disk.
//!
//! A hand sweeps round the tables and gathers the values that could go. Of each 32, the coldest
//! quarter does, by the same access stamps that eviction uses.
//!
//! The sweep also takes a *census* of those values. If a whole round finds that they take under a
//! twentieth of `maxmemory`, the keys alone have filled the memory. Spilling the rest would send every
//! command to the disk for next to no gain, so `maxmemory-policy` takes over.

use std::mem;
use std::time::{Duration, Instant};

use super::{ColdValues, Hand, Sighting};
use crate::collections::table::Position;
use crate::keyspace::database::Database;
use crate::keyspace::sizes::SizeBin;
use crate::keyspace::values::Typed;
use crate::keyspace::{Entry, Keyspace, Shared, Staged, Template};
use crate::tier::Room;

const CANDIDATES: usize = 32;
/// How many buckets are swept between two readings of the clock.
const BUCKETS_PER_STEP: usize = 128;

/// How an attempt to free memory ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Spilled {
    Enough,
    OutOfTime,
    /// The writer or compaction must catch up first.
    Stalled,
    /// The tier takes no more, or memory holds little but keys and values that have to stay.
    Stopped,
}

#[derive(Default)]
pub struct Spiller {
    hand: Hand,
    /// Values that could go, each with its coldness when it was met.
    candidates: Vec<(u64, Sighting)>,
    census: Census,
    /// The last census found too little.
    is_exhausted: bool,
    /// The last attempt left memory over its limit.
    pub is_behind: bool,
}

#[derive(Default)]
struct Census {
    /// The census starts again when this is zero.
    buckets_left: usize,
    bytes: usize,
}

impl Spiller {
    /// Called when what was counted may no longer hold.
    pub fn forget_census(&mut self) {
        self.census = Census::default();
        self.is_exhausted = false;
    }
}

impl ColdValues {
    /// The memory that spilling `entry` would free, or `None` if its value has to stay.
    #[inline]
    fn spillable_bytes(&self, entry: &Entry) -> Option<usize> {
        let can_go = match entry.typed() {
            Typed::Cold(_) => false,
            // Expiry would have to read the value, and HIMPORT's templates would be lost.
            Typed::Hash(hash) => {
                hash.first_deadline().is_none()
                    && !hash.template().is_some_and(Template::is_declared)
            }
            // Idempotent IDs expire too, and a snapshot's version depends on such streams.
            Typed::Stream(_) => entry.outline().size == SizeBin::NONE,
            Typed::Module(value) => !value.stays_in_memory(),
            _ => true,
        };
        if !can_go {
            return None;
        }
        let settings = &self.config.tier;
        let bytes = entry.value_bytes();
        let is_worth_it = bytes >= settings.tier_min_value_size || settings.tier_spill_all;
        let max_bytes = settings.tier_max_value_size.min(self.tier.max_bytes() / 10);
        (is_worth_it && bytes <= max_bytes).then_some(bytes)
    }

    fn floor_bytes(&self) -> usize {
        self.config.memory.maxmemory / 20
    }
}

/// Some databases, which may be staged ones, and what spilling their values needs.
pub(super) struct Sweep<'a> {
    pub databases: &'a mut [Database],
    pub shared: &'a mut Shared,
}

impl Sweep<'_> {
    fn spill(&mut self, mut bytes: usize, slice: Duration) -> Spilled {
        let started = Instant::now();
        self.shared.cold().tier.collect();
        loop {
            match self.shared.cold().tier.room() {
                Room::Now => {}
                Room::Soon => return Spilled::Stalled,
                Room::None => return Spilled::Stopped,
            }
            let is_choice_due = self.survey();
            if self.shared.cold().spiller.is_exhausted {
                return Spilled::Stopped;
            }
            if is_choice_due {
                bytes = bytes.saturating_sub(self.spill_coldest(bytes));
            }
            if bytes == 0 {
                return Spilled::Enough;
            }
            if started.elapsed() >= slice {
                return Spilled::OutOfTime;
            }
        }
    }

    /// Sweeps a few buckets. Returns whether the candidates are as many as they will get.
    fn survey(&mut self) -> bool {
        let cold = self.shared.cold.as_mut().expect("there is a tier");
        let mut spiller = mem::take(&mut cold.spiller);
        let Spiller {
            hand,
            candidates,
            census,
            ..
        } = &mut spiller;
        if census.buckets_left == 0 {
            let buckets = self.databases.iter().map(|it| it.table.bucket_count());
            *census = Census {
                buckets_left: buckets.sum(),
                bytes: 0,
            };
        }
        for _ in 0..BUCKETS_PER_STEP.min(census.buckets_left) {
            let db = hand.db;
            hand.sweep(self.databases, |entry, database| {
                if let Some(bytes) = cold.spillable_bytes(entry) {
                    census.bytes += bytes;
                    let hash = database.table.hash(entry.key());
                    candidates.push((self.shared.stamper.coldness(entry), Sighting { db, hash }));
                }
            });
            census.buckets_left -= 1;
            if candidates.len() >= CANDIDATES {
                break;
            }
        }
        let is_round_over = census.buckets_left == 0;
        let has_enough = census.bytes > cold.floor_bytes();
        if has_enough || is_round_over {
            spiller.is_exhausted = !has_enough;
        }
        if spiller.is_exhausted {
            spiller.candidates.clear();
        }
        let is_choice_due = is_round_over || spiller.candidates.len() >= CANDIDATES;
        cold.spiller = spiller;
        is_choice_due
    }

    /// Spills the coldest quarter of the candidates, or until `wanted` bytes are free. Returns how
    /// many are.
    fn spill_coldest(&mut self, wanted: usize) -> usize {
        let mut candidates = mem::take(&mut self.shared.cold().spiller.candidates);
        candidates.sort_unstable_by(|(left, _), (right, _)| right.cmp(left));
        candidates.truncate(candidates.len().div_ceil(4));
        let mut freed = 0;
        for (coldness, sighting) in candidates.drain(..) {
            let table = &self.databases[sighting.db].table;
            let is_still_cold = |entry: &Entry| {
                table.hash(entry.key()) == sighting.hash
                    && self.shared.stamper.coldness(entry) >= coldness
            };
            if freed < wanted
                && let Some(position) = sighting.find(self.databases, is_still_cold)
            {
                freed += self.spill_at(sighting.db, position).unwrap_or(0);
            }
        }
        self.shared.cold().spiller.candidates = candidates;
        freed
    }

    /// Spills one value if it can go, and returns the memory that this frees.
    fn spill_at(&mut self, db: usize, position: Position) -> Option<usize> {
        let cold = self.shared.cold.as_mut()?;
        let database = &mut self.databases[db];
        let place = database.table.at_mut(position);
        let bytes = cold.spillable_bytes(place)?;
        if cold.tier.room() != Room::Now {
            return None;
        }
        let stub = cold.freeze(place)?;
        let kept_bytes = stub.value_bytes();
        (cold.tier).retain(stub.stub()?.locator(), &mut database.holdings);
        let reclaimer = &mut self.shared.reclaimer;
        reclaimer.discard_entry(mem::replace(place, stub), reclaimer.replaced);
        Some(bytes.saturating_sub(kept_bytes))
    }
}

/// These need a tier.
impl Keyspace {
    pub(super) fn sweep<'a>(&'a mut self, staged: Option<&'a mut Staged>) -> Sweep<'a> {
        Sweep {
            databases: staged.map_or(&mut self.databases, |staged| &mut staged.0),
            shared: &mut self.shared,
        }
    }

    /// Frees at least `bytes` of memory, if that can be done within about one `slice` of time. It
    /// frees a little more, so that the next few commands need not.
    pub fn spill(&mut self, bytes: usize, slice: Duration) -> Spilled {
        let ahead = (self.shared.cold().config.memory.maxmemory / 256).min(64 << 10);
        let spilled = self.sweep(None).spill(bytes + ahead, slice);
        self.shared.cold().spiller.is_behind = spilled != Spilled::Enough;
        spilled
    }

    /// Notes that memory is `spare_bytes` under its limit.
    pub fn note_spare_memory(&mut self, spare_bytes: usize) {
        let cold = self.shared.cold();
        cold.spiller.is_behind = false;
        if spare_bytes > cold.floor_bytes() {
            cold.spiller.forget_census();
        }
    }

    /// Frees `bytes` of memory if it can, however long the disk takes. This is for a load and for a
    /// master's stream, which cannot be held back as a client can. A `staged` load spills its own
    /// values.
    pub fn spill_in_place(&mut self, bytes: usize, mut staged: Option<&mut Staged>) {
        while self
            .sweep(staged.as_deref_mut())
            .spill(bytes, Duration::MAX)
            == Spilled::Stalled
        {
            if !self.sweep(None).compact(Duration::from_millis(1)) {
                self.shared.cold().tier.wait_for_disk();
            }
        }
    }

    /// Whether a value could be spilled, as far as is known.
    pub fn can_spill(&self) -> bool {
        (self.shared.cold.as_ref())
            .is_some_and(|cold| !cold.spiller.is_exhausted && cold.tier.room() != Room::None)
    }

    /// While there seems to be nothing left to spill, goes on with the census for a `slice` of time.
    pub fn recount_spillable(&mut self, slice: Duration) {
        let started = Instant::now();
        while self.shared.cold().spiller.is_exhausted && started.elapsed() < slice {
            if self.sweep(None).survey() {
                break;
            }
        }
    }

    /// For `tier-spill-all`: spills the value at `key`, if it takes at most `max_bytes`.
    pub fn spill_key(&mut self, db: usize, key: &[u8], max_bytes: usize) {
        let table = &self.databases[db].table;
        if let Some((position, entry)) = table.find_item(table.hash(key), key)
            && entry.value_bytes() <= max_bytes
        {
            self.sweep(None).spill_at(db, position);
        }
    }

    /// For `tier-spill-all`: spills every value that the hand meets within a `slice` of time.
    pub fn spill_any(&mut self, slice: Duration) {
        let started = Instant::now();
        let mut hand = self.shared.cold().spiller.hand;
        let first = hand;
        let mut keys = Vec::new();
        while started.elapsed() < slice {
            let db = hand.db;
            hand.sweep(&self.databases, |entry, _| {
                keys.extend((!entry.is_cold()).then(|| entry.key().to_vec()));
            });
            for key in keys.drain(..) {
                self.spill_key(db, &key, usize::MAX);
            }
            if hand == first {
                break;
            }
        }
        self.shared.cold().spiller.hand = hand;
    }
}
