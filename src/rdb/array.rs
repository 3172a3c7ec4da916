//! Reads and writes an array.
//!
//! The encoding is the number of values, then 0, or 1 and the index of the last insertion, and then
//! each value after its index and a tag that says how it is written.

use super::input::{Checked, Damage, Input, require};
use super::output::Output;
use crate::collections::sparse_array::{MAX_INDEX, SparseArray};
use crate::keyspace::values::array::{as_double, double_text};
use crate::keyspace::values::{Array, Value};
use crate::text::parse_i64;

const STRING: u64 = 0;
/// Eight bytes, little-endian, of an integer that fits in 62 bits.
const INTEGER: u64 = 1;
const DOUBLE: u64 = 2;
/// A string of at most [`SHORT_BYTES`].
const SHORT_STRING: u64 = 3;
const SHORT_BYTES: usize = 7;

pub fn write(out: &mut Output, array: &SparseArray) {
    out.length(array.count());
    out.length(array.cursor > 0);
    if let Some(last_inserted) = array.cursor.checked_sub(1) {
        out.length(last_inserted);
    }
    for (index, value) in array.iter() {
        out.length(index);
        if let Some(integer) =
            parse_i64(value).filter(|number| (-1 << 61..1 << 61).contains(number))
        {
            out.length(INTEGER);
            out.bytes(&integer.to_le_bytes());
        } else if let Some(double) = as_double(value) {
            out.length(DOUBLE);
            out.bytes(&double.to_le_bytes());
        } else {
            out.length(if value.len() <= SHORT_BYTES {
                SHORT_STRING
            } else {
                STRING
            });
            out.string(value);
        }
    }
}

pub fn read(input: &mut Input, key: &[u8]) -> Checked<Array> {
    let mut array = Array::empty(key);
    let count = input.count()?;
    array.cursor = match input.length()? {
        0 => 0,
        1 => index(input)? + 1,
        _ => return Err(Damage::Format("an array's cursor is malformed")),
    };
    let mut bytes = Vec::new();
    for _ in 0..count {
        let index = index(input)?;
        let is_new = match input.length()? {
            STRING | SHORT_STRING => array.set(index, input.string(&mut bytes)?),
            INTEGER => {
                let integer = i64::from_le_bytes(input.array()?);
                array.set(index, itoa::Buffer::new().format(integer).as_bytes())
            }
            DOUBLE => array.set(index, &double_text(f64::from_le_bytes(input.array()?))),
            _ => return Err(Damage::Format("an array's value has an unknown tag")),
        };
        require(is_new, "an array's index is there twice")?;
    }
    Ok(array)
}

fn index(input: &mut Input) -> Checked<u64> {
    let index = input.length()?;
    require(index <= MAX_INDEX, "an array's index is out of range")?;
    Ok(index)
}
