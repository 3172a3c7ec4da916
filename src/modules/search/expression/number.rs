//! Numbers, as expressions read and print them.

use smallvec::SmallVec;

use crate::text::{Significant, parse_f64};

const SIGNIFICANT_DIGITS: i32 = 12;

pub type NumberText = SmallVec<[u8; 24]>;

/// Reads a string as a number. Unlike a command's argument, it may start with spaces or be `nan`,
/// and the empty string is 0.
#[inline]
pub fn parse_number(text: &[u8]) -> Option<f64> {
    parse_f64(text).or_else(|| match text.trim_ascii_start() {
        _ if text.is_empty() => Some(0.0),
        word if word.eq_ignore_ascii_case(b"nan") => Some(f64::NAN),
        word if word.eq_ignore_ascii_case(b"-nan") => Some(-f64::NAN),
        word => parse_f64(word),
    })
}

/// The number as an integer, if it is exactly one.
pub fn as_integer(number: f64) -> Option<i64> {
    let integer = number as i64;
    (integer as f64 == number && integer != i64::MAX).then_some(integer)
}

/// Prints an integer in full, and any other number as C's `%.12g` does.
pub fn print(number: f64) -> NumberText {
    if let Some(integer) = as_integer(number) {
        return itoa::Buffer::new().format(integer).as_bytes().into();
    }
    Significant::new(number, SIGNIFICANT_DIGITS)[..].into()
}
