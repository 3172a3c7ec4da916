//! An index's documents: their keys, their numbers, and what is known of each as a whole.

use std::ops::Range;

use super::column::Column;
use super::interner::Interner;
use super::text::Lengths;
use crate::collections::tree::Tree;
use crate::keyspace::Millis;
use crate::modules::search::DocId;

/// Removing a document takes two steps, since many may go at once. *Retiring* it is quick, and
/// hides it from queries. It is *purged* from the fields later, which frees its number.
#[derive(Default)]
pub struct Documents {
    keys: Interner<()>,
    /// The documents that are not retired.
    live: Column<Document>,
    retired: Column<()>,
    /// No retired document has a lower number than this, which is a multiple of 64.
    first_retired: DocId,
    payloads: Column<Box<[u8]>>,
    /// When the key, or a field of it, is next due to expire.
    deadlines: Column<Millis>,
    timeline: Tree<(Millis, DocId)>,
    last_serial: u64,
    total_words: u64,
}

#[derive(Clone, Copy, Default)]
pub struct Document {
    /// Counts the writes to the index. Results that are otherwise equal come in this order, and a
    /// cursor notices by it that a number has been reused.
    pub serial: u64,
    pub score: f32,
    pub lengths: Lengths,
    /// How many VECTOR fields it has. RediSearch's TFIDF adds that to the highest frequency.
    pub vectors: u32,
}

impl Documents {
    pub fn len(&self) -> usize {
        self.live.len()
    }

    pub fn retired_count(&self) -> usize {
        self.retired.len()
    }

    pub fn last_serial(&self) -> u64 {
        self.last_serial
    }

    pub fn mean_words(&self) -> f64 {
        self.total_words as f64 / self.len().max(1) as f64
    }

    pub fn key_bytes(&self) -> usize {
        self.keys.heap_bytes()
    }

    pub fn table_bytes(&self) -> usize {
        let deadlines = self.deadlines.heap_bytes() + self.timeline.heap_bytes();
        self.live.heap_bytes() + self.payloads.heap_bytes() + deadlines
    }

    /// A number above that of every live document.
    pub fn limit(&self) -> DocId {
        self.live.limit()
    }

    /// The live documents within a window whose ends are multiples of 64.
    pub fn within(&self, window: Range<DocId>) -> impl Iterator<Item = DocId> {
        self.live.ids_in(window)
    }

    pub fn all(&self) -> impl Iterator<Item = DocId> {
        self.within(0..self.limit())
    }

    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<DocId> {
        self.keys.find(key)
    }

    /// Gives `None` for a document that is retired or gone.
    #[inline]
    pub fn get(&self, doc: DocId) -> Option<&Document> {
        self.live.get(doc)
    }

    /// The key of a live document.
    #[inline]
    pub fn key(&self, doc: DocId) -> &[u8] {
        self.keys.name(doc)
    }

    pub fn payload(&self, doc: DocId) -> Option<&[u8]> {
        self.payloads.get(doc).map(|it| &**it)
    }

    /// Numbers a key that has no live document. [`update`](Self::update) must follow.
    pub fn add(&mut self, key: &[u8]) -> DocId {
        self.keys.add(key, ())
    }

    /// Records a write, and gives the document its next serial number.
    pub fn update(&mut self, doc: DocId, mut document: Document, payload: Option<&[u8]>) {
        self.last_serial += 1;
        document.serial = self.last_serial;
        self.total_words += u64::from(document.lengths.words);
        let old = self.live.insert(doc, document).unwrap_or_default();
        self.total_words -= u64::from(old.lengths.words);
        self.payloads.set(doc, payload.map(Box::from));
    }

    pub fn set_deadline(&mut self, doc: DocId, deadline: Option<Millis>) {
        if let Some(old) = self.deadlines.set(doc, deadline) {
            self.timeline.remove(|it| it.cmp(&(old, doc)));
        }
        if let Some(new) = deadline {
            self.timeline.insert((new, doc), |it| it.cmp(&(new, doc)));
        }
    }

    /// A document whose key, or a field of it, has expired since it was read.
    pub fn first_expired(&self, now: Millis) -> Option<DocId> {
        let &(deadline, doc) = self.timeline.first()?;
        (deadline < now).then_some(doc)
    }

    pub fn retire(&mut self, doc: DocId) {
        let document = self.live.remove(doc).expect("the document is live");
        self.total_words -= u64::from(document.lengths.words);
        self.keys.unlist(doc);
        self.payloads.remove(doc);
        self.set_deadline(doc, None);
        self.retired.insert(doc, ());
        self.first_retired = self.first_retired.min(doc / 64 * 64);
    }

    /// Frees the number of a retired document, which the caller must purge from the fields. Going by
    /// number keeps the blocks of postings that one purge touches in the cache for the next.
    pub fn take_retired(&mut self) -> Option<DocId> {
        let doc = self
            .retired
            .ids_in(self.first_retired..self.retired.limit())
            .next()?;
        self.first_retired = doc / 64 * 64;
        self.retired.remove(doc);
        self.keys.remove(doc);
        Some(doc)
    }
}
