//! The elements of a vector set, by slot and by name.

use std::ops::Bound;

use xxhash_rust::xxh3::xxh3_64;

use super::embedding::{Embedding, Quantization};
use super::projection::Projection;
use crate::collections::IsSparse;
use crate::collections::record::Record;
use crate::collections::tree::Tree;
use crate::collections::vectors::{Graph, Index, Insertion, Paged, Quantized, Slot};

pub const M_RANGE: std::ops::RangeInclusive<usize> = 4..=4096;
pub const DEFAULT_M: usize = 16;

#[derive(Clone)]
pub struct VectorSet {
    pub quantization: Quantization,
    pub projection: Option<Projection>,
    pub vectors: Index,
    /// By slot. A record's key is the element's name. Its value is the vector's length, and then the
    /// attributes.
    records: Paged<Record>,
    /// The slots in the order of their names.
    names: Tree<Slot>,
    record_bytes: usize,
    with_attributes: usize,
    /// How many vectors were ever added. Redis numbers its nodes by this.
    pub additions: u64,
    /// Tells the set from the others of its database.
    pub uid: u64,
}

impl VectorSet {
    pub fn new(
        quantization: Quantization,
        dimensions: usize,
        m: usize,
        projection: Option<Projection>,
    ) -> Self {
        Self {
            quantization,
            projection,
            vectors: Index::new(quantization.format(dimensions), Some(Graph::new(m))),
            records: Paged::new(1),
            names: Tree::new(),
            record_bytes: 0,
            with_attributes: 0,
            additions: 0,
            uid: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.records.len()
    }

    pub fn slots(&self) -> std::ops::Range<Slot> {
        0..self.len() as Slot
    }

    pub fn slots_by_name(&self) -> impl Iterator<Item = Slot> {
        self.names.iter().copied()
    }

    /// Those of the stored vectors, which is after any projection.
    pub fn dimensions(&self) -> usize {
        self.vectors.format().dimensions
    }

    pub fn graph(&self) -> &Graph {
        self.vectors.graph().expect("a vector set has a graph")
    }

    /// How many elements have attributes.
    pub fn with_attributes(&self) -> usize {
        self.with_attributes
    }

    pub fn find(&self, name: &[u8]) -> Option<Slot> {
        self.names.find(|&it| self.name(it).cmp(name)).copied()
    }

    pub fn name(&self, slot: Slot) -> &[u8] {
        self.records[slot].key()
    }

    /// The names between two bounds, in order.
    pub fn range(
        &self,
        start: Bound<&[u8]>,
        end: Bound<&[u8]>,
    ) -> impl ExactSizeIterator<Item = &[u8]> {
        let below = |name| self.names.partition_point(|&it| self.name(it) < name);
        let up_to = |name| self.names.partition_point(|&it| self.name(it) <= name);
        let start = match start {
            Bound::Included(name) => below(name),
            Bound::Excluded(name) => up_to(name),
            Bound::Unbounded => 0,
        };
        let end = match end {
            Bound::Included(name) => up_to(name),
            Bound::Excluded(name) => below(name),
            Bound::Unbounded => self.len(),
        };
        self.names
            .range(start..end.max(start))
            .map(|&it| self.name(it))
    }

    pub fn attributes(&self, slot: Slot) -> Option<&[u8]> {
        Some(&self.records[slot].value()[size_of::<f32>()..]).filter(|it| !it.is_empty())
    }

    /// The length that the element's vector had.
    pub fn length(&self, slot: Slot) -> f32 {
        let bytes = self.records[slot].value().first_chunk();
        f32::from_le_bytes(*bytes.expect("a record starts with the length"))
    }

    /// The element's vector, as nearly as it is known. One of bits stays at 1 and -1.
    pub fn vector(&self, slot: Slot) -> Vec<f32> {
        let length = match self.quantization {
            Quantization::Binary => 1.0,
            _ => self.length(slot),
        };
        let direction = self.vectors.format().decode(self.vectors.row(slot));
        direction.iter().map(|&it| it as f32 * length).collect()
    }

    /// The bytes of the element's direction, and the range that they span if they are 8-bit codes.
    pub fn raw(&self, slot: Slot) -> (&[u8], Option<f32>) {
        let row = self.vectors.row(slot);
        match self.quantization {
            Quantization::Int8 => (Quantized::of(row).codes, Some(Quantized::of(row).range)),
            _ => (row, None),
        }
    }

    /// Adds an element or replaces its vector, and returns whether it is new. Without `attributes`, it
    /// keeps those that it has.
    pub fn add(
        &mut self,
        name: &[u8],
        vector: &[f32],
        attributes: Option<&[u8]>,
        breadth: usize,
    ) -> bool {
        let Embedding { row, length } = Embedding::new(vector, self.vectors.format());
        let old = self.find(name);
        let attributes = attributes.or_else(|| self.attributes(old?));
        let record = record(name, length, attributes.unwrap_or_default());
        self.additions += 1;
        match old {
            Some(slot) if self.vectors.row(slot) == row => self.replace_record(slot, record),
            _ => {
                if let Some(slot) = old {
                    self.remove(slot);
                }
                let entropy = xxh3_64(&self.additions.to_le_bytes());
                self.vectors.push(&row, Insertion { breadth, entropy });
                self.push_record(record);
            }
        }
        old.is_none()
    }

    /// Adds an element as it is loaded, which leaves it out of the graph.
    pub fn push_unlinked(&mut self, name: &[u8], embedding: &Embedding, attributes: &[u8]) {
        self.vectors.push_unlinked(&embedding.row);
        self.push_record(record(name, embedding.length, attributes));
    }

    /// Empty attributes are none.
    pub fn set_attributes(&mut self, slot: Slot, attributes: &[u8]) {
        self.replace_record(slot, record(self.name(slot), self.length(slot), attributes));
    }

    /// Removes an element, and moves the last one to its slot.
    pub fn remove(&mut self, slot: Slot) {
        let last = self.len() as Slot - 1;
        self.discount(slot);
        self.unlist(slot);
        if slot != last {
            self.unlist(last);
        }
        self.records.swap_remove(slot);
        self.vectors.swap_remove(slot);
        if slot != last {
            self.list(slot);
        }
    }

    pub fn heap_bytes(&self) -> usize {
        let matrix = self.projection.as_ref().map_or(0, |it| it.matrix().len());
        let elements = self.records.heap_bytes() + self.record_bytes + self.names.heap_bytes();
        self.vectors.heap_bytes() + elements + matrix
    }

    /// Relocates some records from the slot `cursor` on, and returns the next, or 0 after the last.
    pub fn relocate(&mut self, cursor: usize, is_sparse: IsSparse) -> usize {
        const STEP: usize = 64;
        if cursor == 0 {
            self.vectors.relocate(is_sparse);
            self.records.relocate(is_sparse);
        }
        for slot in self.slots().skip(cursor).take(STEP) {
            self.records[slot].relocate(is_sparse);
        }
        if cursor + STEP < self.len() {
            cursor + STEP
        } else {
            0
        }
    }

    fn push_record(&mut self, record: Record) {
        let slot = self.len() as Slot;
        self.records.push(record);
        self.count(slot);
        self.list(slot);
    }

    fn replace_record(&mut self, slot: Slot, record: Record) {
        self.discount(slot);
        self.records[slot] = record;
        self.count(slot);
    }

    fn count(&mut self, slot: Slot) {
        self.record_bytes += self.records[slot].allocated_bytes();
        self.with_attributes += usize::from(self.attributes(slot).is_some());
    }

    fn discount(&mut self, slot: Slot) {
        self.record_bytes -= self.records[slot].allocated_bytes();
        self.with_attributes -= usize::from(self.attributes(slot).is_some());
    }

    fn list(&mut self, slot: Slot) {
        let (records, name) = (&self.records, self.records[slot].key());
        self.names.insert(slot, |&it| records[it].key().cmp(name));
    }

    fn unlist(&mut self, slot: Slot) {
        let (records, name) = (&self.records, self.records[slot].key());
        self.names.remove(|&it| records[it].key().cmp(name));
    }
}

fn record(name: &[u8], length: f32, attributes: &[u8]) -> Record {
    Record::new(name, [&length.to_le_bytes(), attributes])
}
