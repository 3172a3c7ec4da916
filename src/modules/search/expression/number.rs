//! Numbers, as expressions read and print them.

use smallvec::SmallVec;

use crate::text::parse_f64;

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
    let mut text = NumberText::new();
    if number.is_sign_negative() {
        text.push(b'-');
    }
    match number.abs() {
        f64::INFINITY => text.extend_from_slice(b"inf"),
        magnitude if magnitude.is_nan() => text.extend_from_slice(b"nan"),
        magnitude => push_rounded(magnitude, &mut text),
    }
    text
}

fn push_rounded(magnitude: f64, text: &mut NumberText) {
    let (digits, exponent) = round(magnitude);
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(digits).as_bytes();
    let is_plain = (-4..SIGNIFICANT_DIGITS).contains(&exponent);
    if is_plain && exponent < 0 {
        text.extend_from_slice(&b"0.000"[..(1 - exponent) as usize]);
        text.extend_from_slice(digits);
    } else {
        let (whole, fraction) = digits.split_at(if is_plain { exponent as usize + 1 } else { 1 });
        text.extend_from_slice(whole);
        text.push(b'.');
        text.extend_from_slice(fraction);
    }
    while text.ends_with(b"0") {
        text.pop();
    }
    if text.ends_with(b".") {
        text.pop();
    }
    if !is_plain {
        text.extend_from_slice(format!("e{exponent:+03}").as_bytes());
    }
}

/// The first twelve digits of a positive number, and the power of ten of the first.
fn round(magnitude: f64) -> (u64, i32) {
    round_quickly(magnitude).unwrap_or_else(|| round_exactly(magnitude))
}

/// Scales the number by an exact power of ten. The product errs by less than a thousandth, which
/// can change its rounding only next to a half.
fn round_quickly(magnitude: f64) -> Option<(u64, i32)> {
    let exponent = magnitude.log10().floor() as i32;
    let shift = u32::try_from(SIGNIFICANT_DIGITS - 1 - exponent).ok()?;
    let scaled = magnitude * 10_u64.checked_pow(shift)? as f64;
    let whole = scaled as u64;
    let fraction = scaled - whole as f64;
    let is_sure = (1e11..1e12 - 1.0).contains(&scaled) && (fraction - 0.5).abs() > 1e-3;
    is_sure.then_some((whole + u64::from(fraction > 0.5), exponent))
}

fn round_exactly(magnitude: f64) -> (u64, i32) {
    let text = format!("{magnitude:.11e}").replace('.', "");
    let parts = text.split_once('e');
    parts
        .and_then(|(digits, exponent)| digits.parse().ok().zip(exponent.parse().ok()))
        .expect("a finite number has digits and an exponent")
}

#[test]
fn quick_rounding_agrees_with_exact_rounding() {
    use rand::prelude::*;
    let mut rng = StdRng::seed_from_u64(1);
    for _ in 0..20_000 {
        let digits = rng.random_range(1..10_u64.pow(13)) as f64;
        let number = digits / 10_f64.powi(rng.random_range(0..20));
        assert_eq!(round(number), round_exactly(number), "{number}");
    }
}
