//! A vector as a set keeps it: its direction, perhaps quantised, and its length.

use crate::collections::vectors::{Element, Format, Metric};

pub const MAX_DIMENSIONS: usize = 65_536;

/// The numbers are those of the RDB encoding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quantization {
    None = 0,
    Int8 = 1,
    Binary = 2,
}

impl Quantization {
    pub const ALL: [Self; 3] = [Self::None, Self::Int8, Self::Binary];

    pub fn name(self) -> &'static str {
        match self {
            Self::None => "f32",
            Self::Int8 => "int8",
            Self::Binary => "bin",
        }
    }

    pub fn format(self, dimensions: usize) -> Format {
        let element = match self {
            Self::None => Element::Float32,
            Self::Int8 => Element::Quantized,
            Self::Binary => Element::Sign,
        };
        Format {
            element,
            dimensions,
            metric: Metric::Cosine,
        }
    }
}

pub struct Embedding {
    /// The vector, scaled to length 1.
    pub row: Vec<u8>,
    pub length: f32,
}

impl Embedding {
    /// A vector of zeros has no direction, and nor has one whose length overflows. Both get a row of
    /// zeros, which is equally far from all others.
    pub fn new(vector: &[f32], format: Format) -> Self {
        let length = vector.iter().map(|it| it * it).sum::<f32>().sqrt();
        let length = if length == 0.0 { 1.0 } else { length };
        let scaled = |it: &f32| {
            if length.is_finite() {
                f64::from(it / length)
            } else {
                0.0
            }
        };
        let direction: Vec<_> = vector.iter().map(scaled).collect();
        Self {
            row: format.encode(&direction),
            length,
        }
    }
}
