//! REDUCE: a linear map to fewer dimensions, which roughly keeps the angles between vectors.

use crate::collections::vectors::dot_of_singles;

/// A matrix of 256 MB, from a request that may be a thousandth of that.
const MAX_WEIGHTS: usize = 1 << 26;

#[derive(Clone)]
pub struct Projection {
    inputs: usize,
    /// A row of little-endian floats for each output, as in an RDB file.
    matrix: Vec<u8>,
}

impl Projection {
    /// The first rows of a Hadamard matrix, which is what Redis uses. So a replica of either make
    /// arrives at the same one by itself. `None` if it would be too big.
    pub fn new(inputs: usize, outputs: usize) -> Option<Self> {
        if inputs * outputs > MAX_WEIGHTS {
            return None;
        }
        let scale = 1.0 / (inputs as f32).sqrt();
        let mut matrix = Vec::with_capacity(inputs * outputs * size_of::<f32>());
        for output in 0..outputs {
            for input in 0..inputs {
                let is_positive = (input & output).count_ones().is_multiple_of(2);
                matrix.extend(if is_positive { scale } else { -scale }.to_le_bytes());
            }
        }
        Some(Self { inputs, matrix })
    }

    /// A saved matrix can be any: early versions of Redis drew it at random.
    pub fn from_saved(inputs: usize, outputs: usize, matrix: Vec<u8>) -> Option<Self> {
        let fits = outputs <= inputs && matrix.len() == inputs * outputs * size_of::<f32>();
        fits.then_some(Self { inputs, matrix })
    }

    pub fn inputs(&self) -> usize {
        self.inputs
    }

    pub fn matrix(&self) -> &[u8] {
        &self.matrix
    }

    pub fn apply(&self, vector: &[f32]) -> Vec<f32> {
        assert_eq!(vector.len(), self.inputs);
        let vector: Vec<_> = vector.iter().flat_map(|it| it.to_le_bytes()).collect();
        let rows = self.matrix.chunks_exact(vector.len());
        rows.map(|row| dot_of_singles(row, &vector)).collect()
    }
}
