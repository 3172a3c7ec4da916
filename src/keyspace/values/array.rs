//! Arrays, which have one encoding.

use std::ops::{Deref, DerefMut};

use ref_cast::RefCast;

use super::{Kind, Large, Value};
use crate::collections::sparse_array::SparseArray;
use crate::keyspace::Entry;
use crate::text::{DoubleText, parse_f64};

/// An entry that holds an array. It dereferences to the [`SparseArray`], which has the operations.
#[derive(RefCast)]
#[repr(transparent)]
pub struct Array(Entry);

impl Deref for Array {
    type Target = SparseArray;

    #[inline]
    fn deref(&self) -> &SparseArray {
        let Some(Large::Array(array)) = self.0.large() else {
            unreachable!("an array's entry")
        };
        array
    }
}

impl DerefMut for Array {
    #[inline]
    fn deref_mut(&mut self) -> &mut SparseArray {
        let Some(Large::Array(array)) = self.0.large_mut() else {
            unreachable!("an array's entry")
        };
        array
    }
}

impl Value for Array {
    const KIND: Kind = Kind::Array;

    fn empty(key: &[u8]) -> Self {
        Self(Entry::new_large(
            key,
            Large::Array(SparseArray::default()),
            None,
        ))
    }

    fn into_entry(self) -> Entry {
        self.0
    }

    fn encoding(&self) -> &'static str {
        "sliced-array"
    }

    fn outside_bytes(&self, samples: usize) -> usize {
        self.heap_bytes(samples)
    }

    fn allocations(&self) -> usize {
        // Long values have allocations of their own, so this is the most that there can be.
        self.count() + 2 * self.slice_counts().len()
    }
}

/// The double that Redis keeps in place of an array's value, if it does. It saves such a value as a
/// double too, and computes with that double instead of the decimal number.
///
/// The value must have a decimal point and no exponent, and be just what [`double_text`] gives back.
/// The two lowest bits of the double must be zero.
pub fn as_double(value: &[u8]) -> Option<f64> {
    let is_plain = |byte: &u8| matches!(byte, b'0'..=b'9' | b'.' | b'-');
    if value.len() > size_of::<DoubleText>()
        || !value.contains(&b'.')
        || !value.iter().all(is_plain)
    {
        return None;
    }
    parse_f64(value).filter(|&number| number.to_bits() % 4 == 0 && double_text(number) == value)
}

/// The value that a double stands for: its shortest form, in which a whole number ends with `.0`.
pub fn double_text(number: f64) -> Vec<u8> {
    let mut text = DoubleText::new(number).as_bytes().to_vec();
    if text.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'-')) {
        text.extend(b".0");
    }
    text
}
