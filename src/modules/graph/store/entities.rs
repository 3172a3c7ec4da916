//! All the nodes of a graph, or all its edges, with the indexes that follow them.

use std::cell::{Cell, OnceCell};
use std::mem;
use std::sync::LazyLock;

use roaring::RoaringBitmap;
use smallvec::SmallVec;

use super::{Column, Constraint, Id, NameId, Record};
use crate::collections::IsSparse;
use crate::collections::prefetch::prefetch;
use crate::modules::graph::IndexSet;
use crate::modules::graph::budget::Budget;
use crate::modules::graph::error::Result;
use crate::modules::graph::index::{Definition, EVERY_LABEL, Index, RangeIndex};
use crate::modules::graph::value::Value;

/// The scan for a property's value at which an index is built instead. Building costs about as much
/// as the scans before it, so a query never takes more than twice as long as with the better choice.
const SCANS_BEFORE_INDEXING: u32 = 5;

#[derive(Default)]
pub struct Entities {
    live: RoaringBitmap,
    /// One more than the highest number in use.
    limit: Id,
    /// The unused numbers below the limit. One that is neither live nor free is *retired*: its entity
    /// was deleted by the running query, which may still read it.
    free: RoaringBitmap,
    /// The live entities of each label.
    members: Vec<RoaringBitmap>,
    /// Each entity's place in `label_sets`.
    labels: Column<u32>,
    /// Every combination of labels so far, each sorted.
    label_sets: IndexSet<Box<[NameId]>>,
    records: Column<Record>,
    record_bytes: usize,
    indexes: Vec<Index>,
    /// How often the list of indexes has changed.
    index_changes: u64,
    scratch: [Scratch; 4],
    pub constraints: Vec<Constraint>,
}

/// An index that lasts for one query, which would otherwise scan a label again for each of its rows.
#[derive(Default)]
struct Scratch {
    /// The label and the key.
    wanted: OnceCell<(NameId, NameId)>,
    scans: Cell<u32>,
    index: OnceCell<Box<Index>>,
}

impl Clone for Entities {
    fn clone(&self) -> Self {
        Self {
            live: self.live.clone(),
            limit: self.limit,
            free: self.free.clone(),
            members: self.members.clone(),
            labels: self.labels.clone(),
            label_sets: self.label_sets.clone(),
            records: self.records.clone(),
            record_bytes: self.record_bytes,
            indexes: self.indexes.iter().map(|index| index.copy(self)).collect(),
            index_changes: 0,
            scratch: Default::default(),
            constraints: self.constraints.clone(),
        }
    }
}

impl Entities {
    pub fn len(&self) -> usize {
        self.live.len() as usize
    }

    pub fn limit(&self) -> Id {
        self.limit
    }

    pub fn free(&self) -> &RoaringBitmap {
        &self.free
    }

    #[inline]
    pub fn is_live(&self, id: Id) -> bool {
        self.live.contains(id)
    }

    /// The live entities with a label, which may be [`EVERY_LABEL`].
    pub fn members(&self, label: NameId) -> &RoaringBitmap {
        static NONE: LazyLock<RoaringBitmap> = LazyLock::new(RoaringBitmap::new);
        match label {
            EVERY_LABEL => &self.live,
            _ => self.members.get(label as usize).unwrap_or_else(|| &NONE),
        }
    }

    pub fn all(&self) -> &RoaringBitmap {
        &self.live
    }

    #[inline]
    pub fn labels(&self, id: Id) -> &[NameId] {
        &self.label_sets[*self.labels.get(id).expect("the entity exists") as usize]
    }

    #[inline]
    pub fn record(&self, id: Id) -> &Record {
        self.records.record(id)
    }

    #[inline]
    pub fn property(&self, id: Id, key: NameId) -> Value {
        let packed = self.records.get(id).and_then(|record| record.get(key));
        packed.map_or(Value::Null, |it| it.unpack())
    }

    /// Starts loading some entities' properties, so that their cache misses overlap.
    #[inline]
    pub fn prefetch(&self, ids: impl Iterator<Item = Id> + Clone) {
        self.records
            .prefetch(ids, |record| prefetch(record.bytes().as_ptr()));
    }

    pub fn records(&self) -> &Column<Record> {
        &self.records
    }

    /// The lowest unused number. It follows from the graph's contents, so a replica finds the same.
    pub fn next_id(&self) -> Id {
        self.free.min().unwrap_or(self.limit)
    }

    /// Adds an entity whose number is unused. Its `labels` are sorted.
    pub fn insert(&mut self, id: Id, labels: &[NameId], record: Record) {
        if id < self.limit {
            assert!(self.free.remove(id), "the number is unused");
        } else {
            self.free.insert_range(self.limit..id);
            self.limit = id + 1;
        }
        *self.labels.entry(id) = self.label_set(labels);
        self.swap_record(id, record);
        self.revive(id);
    }

    fn label_set(&mut self, labels: &[NameId]) -> u32 {
        let known = self.label_sets.get_index_of(labels);
        known.unwrap_or_else(|| self.label_sets.insert_full(labels.into()).0) as u32
    }

    fn swap_record(&mut self, id: Id, record: Record) -> Record {
        self.record_bytes += record.heap_bytes();
        let old = match record.bytes() {
            [] => self.records.get_mut(id).map(mem::take).unwrap_or_default(),
            _ => mem::replace(self.records.entry(id), record),
        };
        self.record_bytes -= old.heap_bytes();
        old
    }

    pub(super) fn revive(&mut self, id: Id) {
        self.live.insert(id);
        self.join(id, EVERY_LABEL);
        for label in Labels::from_slice(self.labels(id)) {
            self.join(id, label);
        }
    }

    pub(super) fn retire(&mut self, id: Id) {
        self.live.remove(id);
        self.leave(id, EVERY_LABEL);
        for label in Labels::from_slice(self.labels(id)) {
            self.leave(id, label);
        }
    }

    /// Makes a retired entity's number free.
    pub(super) fn release(&mut self, id: Id) {
        self.swap_record(id, Record::default());
        self.free.insert(id);
    }

    /// Lowers the limit as far as the live entities allow, and returns it. None may be retired.
    pub(super) fn trim(&mut self) -> Id {
        self.limit = self.live.max().map_or(0, |id| id + 1);
        self.free.remove_range(self.limit..);
        self.labels.truncate(self.limit);
        self.records.truncate(self.limit);
        self.limit
    }

    fn join(&mut self, id: Id, label: NameId) {
        if label != EVERY_LABEL {
            if label as usize >= self.members.len() {
                self.members
                    .resize_with(label as usize + 1, RoaringBitmap::new);
            }
            self.members[label as usize].insert(id);
        }
        self.for_each_index(|index, records| {
            if index.label == label {
                index.insert(id, records);
            }
        });
    }

    fn leave(&mut self, id: Id, label: NameId) {
        if let Some(members) = self.members.get_mut(label as usize) {
            members.remove(id);
        }
        self.for_each_index(|index, records| {
            if index.label == label {
                index.remove(id, records);
            }
        });
    }

    #[inline]
    fn for_each_index(&mut self, mut visit: impl FnMut(&mut Index, &Column<Record>)) {
        let scratch = self.scratch.iter_mut().filter_map(|it| it.index.get_mut());
        for index in self.indexes.iter_mut().chain(scratch.map(Box::as_mut)) {
            visit(index, &self.records);
        }
    }

    /// Gives a live entity other labels, which are sorted. Returns those that it had.
    pub(super) fn relabel(&mut self, id: Id, labels: &[NameId]) -> Labels {
        let old = Labels::from_slice(self.labels(id));
        for &label in old.iter().filter(|it| labels.binary_search(it).is_err()) {
            self.leave(id, label);
        }
        for &label in labels.iter().filter(|it| old.binary_search(it).is_err()) {
            self.join(id, label);
        }
        *self.labels.entry(id) = self.label_set(labels);
        old
    }

    /// Gives a live entity other properties. Returns those that it had.
    pub(super) fn replace_record(&mut self, id: Id, record: Record) -> Record {
        let labels = Labels::from_slice(self.labels(id));
        let is_affected = |index: &Index, old: &Record, new: &Record| {
            (index.label == EVERY_LABEL || labels.contains(&index.label))
                && index
                    .definition
                    .keys()
                    .any(|key| old.get(key) != new.get(key))
        };
        self.for_each_index(|index, records| {
            if is_affected(index, records.record(id), &record) {
                index.remove(id, records);
            }
        });
        let old = self.swap_record(id, record);
        self.for_each_index(|index, records| {
            if is_affected(index, &old, records.record(id)) {
                index.insert(id, records);
            }
        });
        old
    }

    pub fn indexes(&self) -> &[Index] {
        &self.indexes
    }

    pub fn index_changes(&self) -> u64 {
        self.index_changes
    }

    pub fn indexes_of(&self, label: NameId) -> impl Iterator<Item = &Index> {
        self.indexes
            .iter()
            .filter(move |index| index.label == label)
    }

    pub fn definitions(&self, label: NameId) -> Vec<Definition> {
        self.indexes_of(label)
            .map(|index| index.definition.clone())
            .collect()
    }

    pub fn range_index(&self, label: NameId, key: NameId) -> Option<&RangeIndex> {
        self.indexes_of(label)
            .filter_map(Index::as_range)
            .find(|index| index.key == key)
    }

    /// Makes a label's indexes those of `definitions`, and builds only the new ones. If that fails,
    /// nothing has changed.
    pub fn define_indexes(
        &mut self,
        label: NameId,
        definitions: &[Definition],
        budget: &Budget,
    ) -> Result {
        let mut built = Vec::new();
        for definition in definitions {
            if self
                .indexes_of(label)
                .all(|index| index.definition != *definition)
            {
                built.push(Index::build(label, definition.clone(), self, budget)?);
            }
        }
        built.extend(self.indexes.extract_if(.., |index| index.label == label));
        let place = |index: &Index| definitions.iter().position(|it| *it == index.definition);
        built.retain(|index| place(index).is_some());
        built.sort_by_key(place);
        self.indexes.append(&mut built);
        self.index_changes += 1;
        Ok(())
    }

    /// Counts a scan of `label` for one value of `key`. Returns an index to use instead, once the
    /// running query has scanned often enough.
    pub fn scratch_index(
        &self,
        label: NameId,
        key: NameId,
        budget: &Budget,
    ) -> Result<Option<&RangeIndex>> {
        let is_for_this = |it: &&Scratch| *it.wanted.get_or_init(|| (label, key)) == (label, key);
        let Some(scratch) = self.scratch.iter().find(is_for_this) else {
            return Ok(None);
        };
        scratch.scans.update(|scans| scans.saturating_add(1));
        if scratch.scans.get() == SCANS_BEFORE_INDEXING {
            let index = Index::build(label, Definition::Range(key), self, budget)?;
            scratch.index.get_or_init(|| Box::new(index));
        }
        Ok(scratch.index.get().and_then(|index| index.as_range()))
    }

    pub(super) fn drop_scratch(&mut self) {
        if self.scratch[0].wanted.get().is_some() {
            self.scratch = Default::default();
        }
    }

    pub fn label_bytes(&self) -> usize {
        let members: usize = self
            .members
            .iter()
            .map(RoaringBitmap::serialized_size)
            .sum();
        members + self.live.serialized_size() + self.labels.heap_bytes()
    }

    pub fn index_bytes(&self) -> usize {
        self.indexes.iter().map(Index::heap_bytes).sum()
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.label_bytes() + self.records.heap_bytes() + self.record_bytes + self.index_bytes()
    }

    /// Defragments a page of the columns, with its records. Returns whether there was such a page.
    pub(super) fn relocate(&mut self, page: usize, is_sparse: IsSparse) -> bool {
        for record in self.records.relocate(page, is_sparse).unwrap_or_default() {
            record.relocate(is_sparse);
        }
        self.labels.relocate(page, is_sparse).is_some()
    }
}

pub type Labels = SmallVec<[NameId; 4]>;

impl Column<Record> {
    #[inline]
    pub fn record(&self, id: Id) -> &Record {
        static EMPTY: LazyLock<Record> = LazyLock::new(Record::default);
        self.get(id).unwrap_or_else(|| &EMPTY)
    }
}
