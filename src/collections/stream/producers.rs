//! What a stream remembers in order to add each message only once: for each producer, the
//! *idempotent IDs* of its latest messages, and the entries that they became.
//!
//! An ID's age is counted from the time in its entry's ID, so it is the same on every replica and
//! after a restart.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::{MAX_COUNT, StreamId, estimate_sum};

type Name = Arc<[u8]>;

/// How long a stream remembers an idempotent ID, and how many it remembers of each producer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Window {
    pub seconds: u32,
    pub max_ids: u32,
}

impl Window {
    pub const SECONDS: RangeInclusive<u32> = 1..=86_400;
    pub const MAX_IDS: RangeInclusive<u32> = 1..=10_000;

    /// The last moment at which the ID of `entry` is remembered.
    fn deadline(self, entry: StreamId) -> i64 {
        let added_at = i64::try_from(entry.ms).unwrap_or(i64::MAX);
        added_at.saturating_add(i64::from(self.seconds) * 1000)
    }
}

#[derive(Clone, Default)]
struct Producer {
    entries: BTreeMap<Name, StreamId>,
    /// The idempotent IDs, in the order in which they came.
    queue: VecDeque<Name>,
}

impl Producer {
    fn oldest(&self) -> Option<StreamId> {
        self.queue.front().map(|id| self.entries[id])
    }

    fn forget_oldest(&mut self) {
        if let Some(id) = self.queue.pop_front() {
            self.entries.remove(&id);
        }
    }

    fn heap_bytes(&self) -> usize {
        const BYTES_PER_ID: usize = 2 * size_of::<(Name, StreamId)>();
        let ids = self.queue.iter().map(|id| BYTES_PER_ID + id.len());
        size_of::<Self>() + self.queue.capacity() * size_of::<Name>() + estimate_sum(ids, 5)
    }
}

#[derive(Clone, Default)]
pub struct Producers {
    window: Window,
    /// The window was chosen for this stream, rather than taken from the server's settings.
    has_own_window: bool,
    /// No producer here is without an ID.
    by_name: BTreeMap<Name, Producer>,
    /// Each producer's name, after the entry of its oldest ID.
    by_age: BTreeSet<(StreamId, Name)>,
    id_count: usize,
    /// How many IDs were ever recorded.
    pub added: u64,
    /// How many messages were ever turned away as duplicates.
    pub duplicates: u64,
}

impl Producers {
    /// Remembers nothing yet, under the window of the server's settings.
    pub fn new(window: Window) -> Self {
        Self {
            window,
            ..Self::default()
        }
    }

    pub fn window(&self) -> Window {
        self.window
    }

    /// Gives the stream another window, which forgets every ID. Returns false, and does nothing, if
    /// that is its window already.
    pub fn set_window(&mut self, window: Window) -> bool {
        if window == self.window {
            return false;
        }
        *self = Self {
            has_own_window: true,
            added: self.added,
            duplicates: self.duplicates,
            ..Self::new(window)
        };
        true
    }

    /// Whether there is anything here that decides the fate of a later message.
    pub fn has_state(&self) -> bool {
        self.has_own_window || self.id_count > 0
    }

    /// Whether the stream has ever had an idempotent message, or a window of its own.
    pub fn is_used(&self) -> bool {
        self.has_state() || self.added > 0
    }

    pub fn id_count(&self) -> usize {
        self.id_count
    }

    /// Each producer's name, with its IDs and their entries from the oldest on.
    pub fn iter(
        &self,
    ) -> impl ExactSizeIterator<Item = (&[u8], impl ExactSizeIterator<Item = (&[u8], StreamId)>)>
    {
        self.by_name.iter().map(|(name, producer)| {
            let ids = producer.queue.iter();
            (&**name, ids.map(|id| (&**id, producer.entries[id])))
        })
    }

    /// The entry that a producer's message became, unless its ID has expired by `now`.
    pub fn find(&self, producer: &[u8], id: &[u8], now: i64) -> Option<StreamId> {
        let entry = *self.by_name.get(producer)?.entries.get(id)?;
        (self.window.deadline(entry) >= now).then_some(entry)
    }

    pub fn count_duplicate(&mut self) {
        self.duplicates = MAX_COUNT.min(self.duplicates + 1);
    }

    /// Remembers that a producer's message became `entry`, in place of any earlier one with that ID.
    pub fn record(&mut self, producer: &[u8], id: &[u8], entry: StreamId) {
        let max_ids = self.window.max_ids as usize;
        let id = Name::from(id);
        self.edit(producer, |producer| {
            if producer.entries.insert(id.clone(), entry).is_some() {
                let place = producer.queue.iter().position(|other| *other == id);
                producer
                    .queue
                    .remove(place.expect("every ID is in the queue"));
            }
            producer.queue.push_back(id);
            if producer.queue.len() > max_ids {
                producer.forget_oldest();
            }
        });
        self.added = MAX_COUNT.min(self.added + 1);
    }

    /// The moment after which [`forget_expired`](Self::forget_expired) has something to do.
    #[inline]
    pub fn first_deadline(&self) -> Option<i64> {
        let &(oldest, _) = self.by_age.first()?;
        Some(self.window.deadline(oldest))
    }

    /// Forgets up to `limit` of the IDs that have expired by `now`.
    pub fn forget_expired(&mut self, now: i64, limit: usize) {
        for _ in 0..limit {
            match self.by_age.first() {
                Some((oldest, name)) if self.window.deadline(*oldest) < now => {
                    self.edit(&name.clone(), Producer::forget_oldest)
                }
                _ => break,
            }
        }
    }

    /// Changes one producer, which is created and removed as needed, and keeps the rest in step.
    fn edit(&mut self, name: &[u8], change: impl FnOnce(&mut Producer)) {
        let known = self.by_name.get_key_value(name);
        let name = known.map_or_else(|| name.into(), |(name, _)| name.clone());
        let producer = self.by_name.entry(name.clone()).or_default();
        let was_oldest = producer.oldest();
        self.id_count -= producer.queue.len();
        change(producer);
        self.id_count += producer.queue.len();
        let oldest = producer.oldest();
        if oldest == was_oldest {
            return;
        }
        if let Some(was_oldest) = was_oldest {
            self.by_age.remove(&(was_oldest, name.clone()));
        }
        match oldest {
            Some(oldest) => _ = self.by_age.insert((oldest, name)),
            None => _ = self.by_name.remove(&name),
        }
    }

    pub(super) fn heap_bytes(&self, samples: usize) -> usize {
        let producers = self.by_name.iter();
        let sizes = producers.map(|(name, producer)| name.len() + producer.heap_bytes());
        estimate_sum(sizes, samples) + self.by_age.len() * size_of::<(StreamId, Name)>()
    }
}
