//! The definition of a VECTOR field.

use crate::collections::vectors::{Element, Format, Metric};

/// With more, a sum over two vectors of bytes could overflow.
pub const MAX_DIMENSIONS: usize = 32_768;
pub const MAX_M: usize = 4096;

/// The names of the types and the metrics, in the order of their numbers in an RDB file.
pub const ELEMENTS: [(&str, Element); 6] = [
    ("FLOAT32", Element::Float32),
    ("FLOAT64", Element::Float64),
    ("BFLOAT16", Element::BFloat16),
    ("FLOAT16", Element::Float16),
    ("INT8", Element::Int8),
    ("UINT8", Element::Uint8),
];
pub const METRICS: [(&str, Metric); 3] = [
    ("L2", Metric::L2),
    ("IP", Metric::InnerProduct),
    ("COSINE", Metric::Cosine),
];

/// SVS-VAMANA's kinds of compression, with their numbers in an RDB file.
pub const COMPRESSIONS: [(&str, u64); 8] = [
    ("NO_COMPRESSION", 0),
    ("GlobalSQ8", 1),
    ("LVQ4", 0x4),
    ("LVQ8", 0x8),
    ("LVQ4x4", 0x404),
    ("LVQ4x8", 0x804),
    ("LeanVec4x8", 0x1_0804),
    ("LeanVec8x8", 0x1_0808),
];

#[derive(Clone, Debug, PartialEq)]
pub struct VectorSpec {
    pub(super) format: Format,
    pub(super) algorithm: Algorithm,
    pub(super) is_multi_valued: bool,
    pub(super) tuning: Tuning,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Algorithm {
    Flat,
    Hnsw,
    /// Served by the same graph as HNSW.
    Vamana,
}

/// The optional attributes. Each algorithm has only some, and leaves the rest at their defaults.
#[derive(Clone, Debug, PartialEq)]
pub struct Tuning {
    /// M, or GRAPH_MAX_DEGREE.
    pub degree: usize,
    /// EF_CONSTRUCTION, or CONSTRUCTION_WINDOW_SIZE.
    pub ef_construction: usize,
    /// EF_RUNTIME, or SEARCH_WINDOW_SIZE.
    pub ef_runtime: usize,
    /// A range query looks this much beyond its radius, as a share of it.
    pub epsilon: f64,
    /// These three of SVS-VAMANA are only reported and saved. Zero means that none was given.
    pub compression: u64,
    pub training_threshold: usize,
    pub reduced_dimensions: usize,
}

pub enum InfoValue {
    Text(&'static str),
    Integer(usize),
}

impl Algorithm {
    pub const ALL: [(&str, Self); 3] = [
        ("FLAT", Self::Flat),
        ("HNSW", Self::Hnsw),
        ("SVS-VAMANA", Self::Vamana),
    ];

    pub fn name(self) -> &'static str {
        name_of(&Self::ALL, self)
    }
}

impl Tuning {
    pub fn of(algorithm: Algorithm) -> Self {
        Self {
            degree: if algorithm == Algorithm::Vamana {
                32
            } else {
                16
            },
            ef_construction: 200,
            ef_runtime: 10,
            epsilon: 0.01,
            compression: 0,
            training_threshold: 0,
            reduced_dimensions: 0,
        }
    }

    pub fn is_lean_vec(&self) -> bool {
        name_of(&COMPRESSIONS, self.compression).starts_with("LeanVec")
    }
}

impl VectorSpec {
    pub fn dimensions(&self) -> usize {
        self.format.dimensions
    }

    /// How many bytes a vector has.
    pub fn blob_len(&self) -> usize {
        self.format.row_bytes()
    }

    /// Turns a distance into a score that rises with likeness, and is 1 for the same vector.
    pub fn similarity(&self, distance: f64) -> f64 {
        match self.format.metric {
            Metric::L2 => 1.0 / (1.0 + distance),
            Metric::InnerProduct | Metric::Cosine => 1.0 - distance / 2.0,
        }
    }

    pub fn is_flat(&self) -> bool {
        self.algorithm == Algorithm::Flat
    }

    pub fn set_multi_valued(&mut self, is_multi_valued: bool) {
        self.is_multi_valued = is_multi_valued;
    }

    /// Whether RediSearch 2.10 has this algorithm and type.
    pub fn is_loadable_by_stack(&self) -> bool {
        self.algorithm != Algorithm::Vamana && self.format.element.is_float()
    }

    /// What FT.INFO says of the field, after its type.
    pub fn info(&self) -> Vec<(&'static str, InfoValue)> {
        use InfoValue::{Integer, Text};
        let (format, tuning) = (self.format, &self.tuning);
        let mut info = vec![
            ("algorithm", Text(self.algorithm.name())),
            ("data_type", Text(name_of(&ELEMENTS, format.element))),
            ("dim", Integer(format.dimensions)),
            ("distance_metric", Text(name_of(&METRICS, format.metric))),
        ];
        match self.algorithm {
            Algorithm::Flat => {}
            Algorithm::Hnsw => info.extend([
                ("M", Integer(tuning.degree)),
                ("ef_construction", Integer(tuning.ef_construction)),
            ]),
            Algorithm::Vamana => info.extend([
                ("graph_max_degree", Integer(tuning.degree)),
                ("construction_window_size", Integer(tuning.ef_construction)),
                (
                    "compression",
                    Text(name_of(&COMPRESSIONS, tuning.compression)),
                ),
            ]),
        }
        if tuning.compression != 0 {
            info.push(("training_threshold", Integer(tuning.training_threshold)));
        }
        if tuning.is_lean_vec() {
            info.push(("reduced_dim", Integer(tuning.reduced_dimensions)));
        }
        info
    }

    /// The graph's `m`, or `None` if there is to be no graph.
    pub(super) fn m(&self) -> Option<usize> {
        match self.algorithm {
            Algorithm::Flat => None,
            Algorithm::Hnsw => Some(self.tuning.degree.max(2)),
            Algorithm::Vamana => Some((self.tuning.degree / 2).max(2)),
        }
    }
}

pub fn position_of<T: PartialEq>(table: &[(&str, T)], item: T) -> usize {
    let position = table.iter().position(|(_, it)| *it == item);
    position.expect("the table is complete")
}

fn name_of<T: PartialEq>(table: &[(&'static str, T)], item: T) -> &'static str {
    table[position_of(table, item)].0
}
