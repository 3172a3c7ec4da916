//! Vectors as documents and queries give them: each component's bytes, in the field's type.

use std::borrow::Cow;

use super::VectorSpec;
use crate::collections::vectors::{Element, Metric};

/// Why a vector cannot be indexed or searched for.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum BadVector {
    #[error("Could not add vector with blob size {found} (expected size {expected})")]
    Size { found: usize, expected: usize },
    #[error(
        "Error parsing vector similarity query: query vector blob size ({found}) does not match \
         index's expected size ({expected})."
    )]
    QuerySize { found: usize, expected: usize },
    #[error("Empty array for vector field on JSON document")]
    Empty,
    #[error("Invalid vector length. Expected {expected}, got {found}")]
    Length { found: usize, expected: usize },
    /// The component at this index is not a finite number of the field's type.
    #[error("Invalid vector element at index {0}")]
    Component(usize),
}

impl VectorSpec {
    /// Makes a blob that [`check`](Self::check) accepts out of a JSON array. Pass NaN for an item that
    /// is not a number.
    pub fn blob_from_numbers(
        &self,
        numbers: impl Iterator<Item = f64>,
    ) -> Result<Vec<u8>, BadVector> {
        let numbers: Vec<_> = numbers.collect();
        match (numbers.len(), self.dimensions()) {
            (0, _) => return Err(BadVector::Empty),
            (found, expected) if found != expected => {
                return Err(BadVector::Length { found, expected });
            }
            _ => {}
        }
        let blob = self.format.encode(&numbers);
        let is_kept = |(kept, given): (f64, f64)| match self.format.element {
            Element::Int8 | Element::Uint8 => kept == given,
            _ => kept.is_finite(),
        };
        let mut pairs = self.format.decode(&blob).into_iter().zip(numbers);
        match pairs.position(|pair| !is_kept(pair)) {
            Some(index) => Err(BadVector::Component(index)),
            None => Ok(blob),
        }
    }

    /// Whether a document's vector can be indexed. One with NaN or infinity has no distance to others.
    pub fn check(&self, blob: &[u8]) -> Result<(), BadVector> {
        let (found, expected) = (blob.len(), self.blob_len());
        if found != expected {
            return Err(BadVector::Size { found, expected });
        }
        let unfit = self
            .format
            .decode(blob)
            .iter()
            .position(|it| !it.is_finite());
        unfit.map_or(Ok(()), |index| Err(BadVector::Component(index)))
    }

    pub fn check_query(&self, blob: &[u8]) -> Result<(), BadVector> {
        match (blob.len(), self.blob_len()) {
            (found, expected) if found != expected => Err(BadVector::QuerySize { found, expected }),
            _ => Ok(()),
        }
    }

    /// The form in which a vector is stored and compared.
    pub(super) fn row<'a>(&self, blob: &'a [u8]) -> Cow<'a, [u8]> {
        if self.format.metric != Metric::Cosine || !self.format.element.is_float() {
            return blob.into();
        }
        let mut vector = self.format.decode(blob);
        normalize(&mut vector, self.format.element);
        self.format.encode(&vector).into()
    }
}

/// Scales a vector to length 1, unless it is all zeros. As in RediSearch, the length is rounded to 32
/// bits first for all but FLOAT64, which shows in the last digits of distances.
fn normalize(vector: &mut [f64], element: Element) {
    let mut length = vector.iter().map(|it| it * it).sum::<f64>().sqrt();
    if element != Element::Float64 && (length as f32).is_normal() {
        length = (length as f32).into();
    }
    if length > 0.0 {
        for component in vector {
            *component /= length;
        }
    }
}
