//! Doubles, as scores are read and printed.

use rustc_apfloat::Float;
use rustc_apfloat::ieee::Double;

use super::float_literal::{FloatLiteral, parse_infinity};
use super::grisu::{Decimal, to_decimal};
use super::integer::parse_digits;
use super::parse_i64;

/// Parses a decimal or hexadecimal number, or an infinity.
///
/// Refuses NaN, surrounding spaces, and numbers that overflow or that underflow to zero.
#[inline]
pub fn parse_f64(text: &[u8]) -> Option<f64> {
    parse_i64(text)
        .map(|integer| integer as f64)
        .or_else(|| parse_short_decimal(text))
        .or_else(|| parse_any_form(text))
}

/// The fast path for up to 15 digits. Both the digits, as an integer, and their power of ten are
/// exact in a double, so a single division rounds correctly.
#[inline]
fn parse_short_decimal(text: &[u8]) -> Option<f64> {
    let point = text.iter().take(16).position(|&byte| byte == b'.');
    let (whole, fraction) = point.map_or((text, &[][..]), |at| (&text[..at], &text[at + 1..]));
    if !(1..=15).contains(&(whole.len() + fraction.len())) {
        return None;
    }
    let scale = 10_u64.pow(fraction.len() as u32);
    let digits = parse_digits(whole)? * scale + parse_digits(fraction)?;
    Some(digits as f64 / scale as f64)
}

fn parse_any_form(text: &[u8]) -> Option<f64> {
    let Some(literal) = FloatLiteral::parse(text) else {
        return parse_infinity(text);
    };
    if literal.is_hexadecimal() {
        return literal
            .round::<Double>()
            .map(|value| f64::from_bits(value.to_bits() as u64));
    }
    let value: f64 = str::from_utf8(text).ok()?.parse().ok()?;
    (value.is_finite() && (value != 0.0 || literal.is_zero())).then_some(value)
}

/// A double in the text form that Redis gives it, held on the stack.
#[derive(Clone, Copy)]
pub struct DoubleText {
    bytes: [u8; 31],
    len: u8,
}

impl DoubleText {
    /// Whole numbers up to this size print every digit, even those that a double does not need.
    const MAX_EXACT_INTEGER: f64 = (1_u64 << 62) as f64;

    pub fn new(value: f64) -> Self {
        Self::with_integers_up_to(Self::MAX_EXACT_INTEGER, value)
    }

    /// Formats without the special case for integers, so that a round one may get an exponent.
    /// DEBUG DIGEST hashes this form.
    pub fn general(value: f64) -> Self {
        Self::with_integers_up_to(0.0, value)
    }

    #[inline]
    fn with_integers_up_to(limit: f64, value: f64) -> Self {
        let mut text = Self {
            bytes: [0; _],
            len: 0,
        };
        if value.is_sign_negative() && !value.is_nan() {
            text.push("-");
        }
        let magnitude = value.abs();
        let integer = magnitude as i64;
        if magnitude <= limit && integer as f64 == magnitude {
            text.push(itoa::Buffer::new().format(integer));
        } else if magnitude.is_finite() {
            text.push_decimal(to_decimal(magnitude));
        } else {
            text.push(if magnitude.is_nan() { "nan" } else { "inf" });
        }
        text
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }

    fn push_decimal(&mut self, Decimal { digits, exponent }: Decimal) {
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(digits);
        let before_point = digits.len() as i32 + exponent;
        let scientific_exponent = before_point - 1;

        match exponent {
            0..=7 => {
                self.push(digits);
                self.push_zeros(exponent);
            }
            ..0 if exponent > -7 || scientific_exponent.abs() < 4 => {
                let (whole, fraction) = digits.split_at(before_point.max(0) as usize);
                self.push(if whole.is_empty() { "0" } else { whole });
                self.push(".");
                self.push_zeros(-before_point);
                self.push(fraction);
            }
            _ => {
                let (first, rest) = digits.split_at(1);
                self.push(first);
                self.push(if rest.is_empty() { "" } else { "." });
                self.push(rest);
                self.push(if scientific_exponent < 0 { "e-" } else { "e+" });
                self.push(itoa::Buffer::new().format(scientific_exponent.abs()));
            }
        }
    }

    fn push_zeros(&mut self, count: i32) {
        for _ in 0..count {
            self.push("0");
        }
    }

    fn push(&mut self, text: &str) {
        self.bytes[self.len.into()..][..text.len()].copy_from_slice(text.as_bytes());
        self.len += text.len() as u8;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn every_c_spelling_parses() {
        for (text, value) in [
            ("-12", -12.0),
            ("+007", 7.0),
            ("1.", 1.0),
            (".5E+1", 5.0),
            ("0e-400", 0.0),
            ("5e-324", 5e-324),
            ("-INF", f64::NEG_INFINITY),
            ("infinity", f64::INFINITY),
            ("0x1e", 30.0),
            ("-0X.8P-1", -0.25),
            ("0x1p-1074", 5e-324),
            ("0x1.00000000000008", 1.0),
            (
                "0x1.00000000000008000000000000000000000001",
                1.0 + f64::EPSILON,
            ),
        ] {
            assert_eq!(parse_f64(text.as_bytes()), Some(value), "{text}");
        }
    }

    #[test]
    fn malformed_and_out_of_range_numbers_are_refused() {
        let malformed = [
            "", " 1", "1 ", ".", "1e", "+-1", "nan", "infin", "0x", "0x1p", "1p1", "1\0",
        ];
        let out_of_range = [
            "1e309",
            "2e-324",
            "0x1p1024",
            "0x1p-1080",
            "0x1p99999999999999999999",
        ];
        for text in malformed.into_iter().chain(out_of_range) {
            assert_eq!(parse_f64(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn notation_changes_where_redis_changes_it() {
        for (value, text) in [
            (0.0, "0"),
            (-0.0, "-0"),
            (f64::NEG_INFINITY, "-inf"),
            (f64::NAN, "nan"),
            (-2.5, "-2.5"),
            (1e18, "1000000000000000000"),
            (4611686018427387904.0, "4611686018427387904"),
            (4611686018427388928.0, "4611686018427389000"),
            (5e18, "5e+18"),
            (1e23, "99999999999999990000000"),
            (1.2345678901234568e24, "1.2345678901234568e+24"),
            (0.000001, "0.000001"),
            (0.0000001, "1e-7"),
            (0.00123456789, "0.00123456789"),
            (0.000123456789, "1.23456789e-4"),
            (1234.56789012345, "1234.56789012345"),
            (12345.67890123456, "1.234567890123456e+4"),
            (5e-324, "5e-324"),
            (f64::MAX, "1.7976931348623157e+308"),
        ] {
            assert_eq!(str::from_utf8(DoubleText::new(value).as_bytes()), Ok(text));
        }
    }

    proptest! {
        #[test]
        fn short_decimals_round_as_all_others_do(text in "[0-9]{0,17}([.][0-9]{0,16})?[.e ]?") {
            prop_assert_eq!(parse_f64(text.as_bytes()), parse_any_form(text.as_bytes()));
        }

        #[test]
        fn printed_doubles_read_back_unchanged(bits: u64) {
            let value = f64::from_bits(bits);
            prop_assume!(!value.is_nan());
            prop_assert_eq!(parse_f64(DoubleText::new(value).as_bytes()).map(f64::to_bits), Some(bits));
        }
    }
}
