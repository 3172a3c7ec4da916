//! The vectors of one field, by document.

use foldhash::{HashSet, HashSetExt};
use xxhash_rust::xxh3::xxh3_64;

use super::options::Policy;
use super::owners::Owners;
use super::{QueryOptions, VectorSpec};
use crate::collections::vectors::{
    Deadline, Element, Filter, Graph, Index, Insertion, Neighbour, Query, Slot,
};
use crate::modules::search::DocId;

/// How many nodes a range query keeps on its first search of the graph.
const FIRST_RANGE_BREADTH: usize = 64;
/// How many times broader a search is made, after one that found too few.
const BROADENING: usize = 4;

pub struct VectorIndex {
    spec: VectorSpec,
    vectors: Index,
    owners: Owners,
    /// How many vectors were ever added. Its hash picks the layers of the next.
    additions: u64,
}

/// The documents that a search may return.
#[derive(Clone, Copy)]
pub enum Among<'a> {
    All,
    /// All except those for which the function is true, which should be few.
    AllBut(&'a dyn Fn(DocId) -> bool),
    /// In ascending order. They need not all have a vector.
    Only(&'a [DocId]),
}

impl Among<'_> {
    fn includes(self, doc: DocId) -> bool {
        match self {
            Self::All => true,
            Self::AllBut(is_excluded) => !is_excluded(doc),
            Self::Only(docs) => docs.binary_search(&doc).is_ok(),
        }
    }
}

impl VectorIndex {
    pub fn new(spec: &VectorSpec) -> Self {
        Self {
            spec: spec.clone(),
            vectors: Index::new(spec.format, spec.m().map(Graph::new)),
            owners: Owners::new(),
            additions: 0,
        }
    }

    /// How many documents have a vector.
    pub fn len(&self) -> usize {
        self.owners.docs()
    }

    #[cfg(test)]
    pub fn contains(&self, doc: DocId) -> bool {
        self.owners.first_slot(doc).is_some()
    }

    pub fn heap_bytes(&self) -> usize {
        self.vectors.heap_bytes() + self.owners.heap_bytes()
    }

    /// Replaces a document's vectors. That costs little if they are those that it has.
    pub fn set(&mut self, doc: DocId, blobs: &[&[u8]]) {
        let rows: Vec<_> = blobs.iter().map(|blob| self.spec.row(blob)).collect();
        let current = self.owners.slots(doc).map(|slot| self.vectors.row(slot));
        if current.eq(rows.iter().rev().map(|row| &**row)) {
            return;
        }
        self.remove(doc);
        for row in rows {
            self.additions += 1;
            let insertion = Insertion {
                breadth: self.spec.tuning.ef_construction,
                entropy: xxh3_64(&self.additions.to_le_bytes()),
            };
            self.vectors.push(&row, insertion);
            self.owners.push(doc);
        }
    }

    pub fn remove(&mut self, doc: DocId) {
        while let Some(slot) = self.owners.swap_remove_one(doc) {
            self.vectors.swap_remove(slot);
        }
    }

    /// The `k` nearest documents, each with the distance of its nearest vector, and nearest first.
    /// There are fewer only if fewer are eligible, or if `is_late` says so.
    pub fn nearest(
        &self,
        blob: &[u8],
        k: usize,
        options: &QueryOptions,
        among: Among,
        is_late: &mut dyn FnMut() -> bool,
    ) -> Vec<(DocId, f64)> {
        let k = k.min(self.len());
        if k == 0 {
            return Vec::new();
        }
        let deadline = &mut Deadline::new(is_late);
        let mut query = Query {
            row: &self.spec.row(blob),
            count: k.saturating_mul(self.vectors_per_doc()),
            breadth: options.ef_runtime.unwrap_or(self.spec.tuning.ef_runtime),
        };
        loop {
            let found = self.nearest_vectors(query, options.policy, among, deadline);
            let mut docs = self.documents(&found);
            if docs.len() >= k || found.len() < query.count || deadline.has_passed() {
                docs.truncate(k);
                return docs;
            }
            query.count = query.count.saturating_mul(BROADENING);
        }
    }

    /// The documents that have a vector within `radius`, nearest first.
    pub fn within(
        &self,
        blob: &[u8],
        radius: f64,
        options: &QueryOptions,
        is_late: &mut dyn FnMut() -> bool,
    ) -> Vec<(DocId, f64)> {
        let deadline = &mut Deadline::new(is_late);
        let row = &*self.spec.row(blob);
        let radius = match self.spec.format.element {
            Element::Float64 => radius,
            _ => f64::from(radius as f32),
        };
        let horizon = radius * (1.0 + options.epsilon.unwrap_or(self.spec.tuning.epsilon));
        let breadth = options.ef_runtime.unwrap_or(self.spec.tuning.ef_runtime);
        let count = breadth.max(FIRST_RANGE_BREADTH);
        let mut query = Query {
            row,
            count,
            breadth,
        };
        while !self.vectors.prefers_scan(query, self.vectors.len()) {
            let mut found = self.vectors.walk(query, None, deadline);
            // The far end of what a walk finds is its least complete part, so the range must end well
            // before it.
            let middle = found.get(query.count / 2);
            if middle.is_some_and(|it| it.distance > horizon) || deadline.has_passed() {
                found.retain(|it| it.distance <= radius);
                return self.documents(&found);
            }
            query.count *= BROADENING;
        }
        let all = 0..self.vectors.len() as Slot;
        self.documents(
            &self
                .vectors
                .scan_exactly(row, all, usize::MAX, radius, deadline),
        )
    }

    fn vectors_per_doc(&self) -> usize {
        self.vectors.len().div_ceil(self.len())
    }

    fn nearest_vectors(
        &self,
        query: Query,
        policy: Option<Policy>,
        among: Among,
        deadline: &mut Deadline,
    ) -> Vec<Neighbour> {
        let accepts = |slot| among.includes(self.owners.doc(slot));
        let eligible = match among {
            Among::Only(docs) => docs.len().min(self.len()) * self.vectors_per_doc(),
            Among::All | Among::AllBut(_) => self.vectors.len(),
        };
        let walks = match policy {
            Some(policy) => policy == Policy::Walk,
            None => !self.vectors.prefers_scan(query, eligible),
        };
        if walks {
            let filter = Filter {
                accepts: &accepts,
                max_steps: usize::MAX,
            };
            let filter = Some(filter).filter(|_| !matches!(among, Among::All));
            let found = self.vectors.walk(query, filter, deadline);
            if found.len() == query.count || deadline.has_passed() {
                return found;
            }
        }
        let all = 0..self.vectors.len() as Slot;
        match among {
            Among::All => self.scan(query, policy, all, deadline),
            Among::AllBut(_) => self.scan(query, policy, all.filter(|&it| accepts(it)), deadline),
            Among::Only(docs) => {
                let slots = docs.iter().flat_map(|&doc| self.owners.slots(doc));
                self.scan(query, policy, slots, deadline)
            }
        }
    }

    /// A scan that the query asked for is exact.
    fn scan(
        &self,
        query: Query,
        policy: Option<Policy>,
        slots: impl Iterator<Item = Slot> + Clone,
        deadline: &mut Deadline,
    ) -> Vec<Neighbour> {
        let Query { row, count, .. } = query;
        match policy {
            Some(Policy::Scan) => {
                self.vectors
                    .scan_exactly(row, slots, count, f64::INFINITY, deadline)
            }
            _ => self.vectors.scan(query, slots, deadline),
        }
    }

    /// Keeps each document's first vector in `found`, which is nearest first. Documents at the same
    /// distance come in ascending order.
    fn documents(&self, found: &[Neighbour]) -> Vec<(DocId, f64)> {
        let owned = |it: &Neighbour| (self.owners.doc(it.slot), it.distance);
        let mut docs: Vec<_> = found.iter().map(owned).collect();
        if self.vectors.len() > self.len() {
            let mut seen = HashSet::new();
            docs.retain(|&(doc, _)| seen.insert(doc));
        }
        docs.sort_unstable_by(|a, b| a.1.total_cmp(&b.1).then(a.0.cmp(&b.0)));
        docs
    }
}
