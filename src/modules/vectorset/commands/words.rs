//! The arguments and errors that several commands share.

use std::ops::RangeInclusive;

use crate::command::prelude::*;
use crate::modules::vectorset::embedding::MAX_DIMENSIONS;
use crate::text::{parse_f64, parse_i64};

pub const BAD_VECTOR: Error = Error::Other("invalid vector specification");

/// Reads `FP32 blob` or `VALUES count value...`.
pub fn parse_vector(args: &mut Args) -> Outcome<Vec<f32>> {
    let vector = match args.next_keyword().as_deref() {
        Some(b"FP32") => args.optional().and_then(from_blob),
        Some(b"VALUES") => from_values(args),
        _ => None,
    };
    let vector = vector.ok_or(BAD_VECTOR)?;
    if vector.len() > MAX_DIMENSIONS {
        return Err(Error::failed(format_args!(
            "invalid vector specification: it has more than {MAX_DIMENSIONS} dimensions"
        )));
    }
    Ok(vector)
}

fn from_blob(blob: &[u8]) -> Option<Vec<f32>> {
    let (components, []) = blob.as_chunks() else {
        return None;
    };
    // One component too many is enough for the caller to refuse it.
    let components = components.iter().copied().take(MAX_DIMENSIONS + 1);
    (!blob.is_empty()).then(|| components.map(f32::from_le_bytes).collect())
}

fn from_values(args: &mut Args) -> Option<Vec<f32>> {
    let count = number_in(args.optional()?, 1..=usize::MAX)?;
    let words = args.take(count).ok()?.iter();
    words.map(|word| Some(parse_f64(word)? as f32)).collect()
}

pub fn number_in(word: &[u8], range: RangeInclusive<usize>) -> Option<usize> {
    usize::try_from(parse_i64(word)?)
        .ok()
        .filter(|it| range.contains(it))
}

/// Reads the operand of EF.
pub fn parse_breadth(word: &[u8]) -> Outcome<usize> {
    number_in(word, 1..=1_000_000).ok_or(Error::Other("invalid EF"))
}

pub fn dimension_mismatch(given: usize, stored: usize) -> Error {
    Error::failed(format_args!(
        "Vector dimension mismatch - got {given} but set has {stored}"
    ))
}

pub fn input_mismatch(given: usize, inputs: usize) -> Error {
    Error::failed(format_args!(
        "Input dimension mismatch for projection - got {given} but projection expects {inputs}"
    ))
}
