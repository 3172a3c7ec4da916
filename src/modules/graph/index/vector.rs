//! A label's entities by the nearness of one vector property, in an HNSW graph.

use std::collections::HashMap;

use xxhash_rust::xxh3::xxh3_64;

use crate::collections::vectors::{
    self, Deadline, Element, Format, Insertion, Metric, Query, Slot,
};
use crate::modules::graph::Hasher;
use crate::modules::graph::budget::Budget;
use crate::modules::graph::error::{Result, fail};
use crate::modules::graph::functions::{check_dimensions, cosine_distance, euclidean_distance};
use crate::modules::graph::store::{Id, NameId, Record};
use crate::modules::graph::value::Value;

/// These have the numbers that a snapshot gives them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Similarity {
    Euclidean = 0,
    Cosine = 2,
}

impl Similarity {
    pub const BOTH: [Self; 2] = [Self::Euclidean, Self::Cosine];

    pub fn name(self) -> &'static str {
        match self {
            Self::Euclidean => "euclidean",
            Self::Cosine => "cosine",
        }
    }

    pub fn distance(self, a: &[f32], b: &[f32]) -> f64 {
        match self {
            Self::Euclidean => euclidean_distance(a, b),
            Self::Cosine => cosine_distance(a, b),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub struct VectorOptions {
    pub dimension: usize,
    pub similarity: Similarity,
    pub m: usize,
    pub ef_construction: usize,
    pub ef_runtime: usize,
}

impl VectorOptions {
    pub fn checked(self) -> Result<Self> {
        let ranges = [
            ("dimension", self.dimension, 1..=65_536),
            ("M", self.m, 2..=1024),
            ("efConstruction", self.ef_construction, 1..=1_000_000),
            ("efRuntime", self.ef_runtime, 1..=1_000_000),
        ];
        for (name, value, range) in ranges {
            if !range.contains(&value) {
                fail!(
                    "Invalid vector index configuration: {name} must be from {} to {}",
                    range.start(),
                    range.end()
                );
            }
        }
        Ok(self)
    }
}

#[derive(Clone)]
pub struct VectorIndex {
    pub key: NameId,
    pub options: VectorOptions,
    vectors: vectors::Index,
    /// The entity at each slot, and the reverse.
    ids: Vec<Id>,
    slots: HashMap<Id, Slot, Hasher>,
}

impl VectorIndex {
    pub fn new(key: NameId, options: VectorOptions) -> Self {
        let metric = match options.similarity {
            Similarity::Euclidean => Metric::L2,
            Similarity::Cosine => Metric::Cosine,
        };
        let format = Format {
            element: Element::Float32,
            dimensions: options.dimension,
            metric,
        };
        Self {
            key,
            options,
            vectors: vectors::Index::new(format, Some(vectors::Graph::new(options.m))),
            ids: Vec::new(),
            slots: HashMap::default(),
        }
    }

    pub fn len(&self) -> usize {
        self.ids.len()
    }

    /// `None` for a vector that has no distance to any other.
    fn row(&self, vector: &[f32]) -> Option<Vec<u8>> {
        let mut vector = Vec::from_iter(vector.iter().copied().map(f64::from));
        let length = vector.iter().map(|it| it * it).sum::<f64>().sqrt();
        if self.options.similarity == Similarity::Cosine && length > 0.0 {
            for component in &mut vector {
                *component /= length;
            }
        }
        length
            .is_finite()
            .then(|| self.vectors.format().encode(&vector))
    }

    /// A property that is not a vector of the index's dimension is left out.
    pub fn insert(&mut self, id: Id, record: &Record) {
        if let Some(Value::Vector(vector)) = record.get(self.key).map(|it| it.unpack())
            && vector.len() == self.options.dimension
            && let Some(row) = self.row(&vector)
        {
            let insertion = Insertion {
                breadth: self.options.ef_construction,
                entropy: xxh3_64(&id.to_le_bytes()),
            };
            self.vectors.push(&row, insertion);
            self.slots.insert(id, self.ids.len() as Slot);
            self.ids.push(id);
        }
    }

    pub fn remove(&mut self, id: Id) {
        let Some(slot) = self.slots.remove(&id) else {
            return;
        };
        self.vectors.swap_remove(slot);
        self.ids.swap_remove(slot as usize);
        if let Some(&moved) = self.ids.get(slot as usize) {
            self.slots.insert(moved, slot);
        }
    }

    /// Nearest first.
    pub fn nearest(&self, vector: &[f32], count: usize, budget: &Budget) -> Result<Vec<Id>> {
        check_dimensions(self.options.dimension, vector.len())?;
        let Some(row) = self.row(vector).filter(|_| self.len() > 0) else {
            return Ok(Vec::new());
        };
        let query = Query {
            row: &row,
            count: count.min(self.len()),
            breadth: self.options.ef_runtime,
        };
        let is_late = &mut || budget.check().is_err();
        let deadline = &mut Deadline::new(is_late);
        let found = if self.vectors.prefers_scan(query, self.len()) {
            self.vectors.scan(query, 0..self.len() as Slot, deadline)
        } else {
            self.vectors.walk(query, None, deadline)
        };
        budget.check()?;
        Ok(found.iter().map(|it| self.ids[it.slot as usize]).collect())
    }

    pub fn heap_bytes(&self) -> usize {
        self.vectors.heap_bytes()
            + self.ids.capacity() * size_of::<Id>()
            + self.slots.capacity() * size_of::<(Id, Slot)>()
    }
}
