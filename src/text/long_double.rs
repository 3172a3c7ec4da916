//! The 80-bit floats of INCRBYFLOAT, INCREX and AROP.
//!
//! Their eleven extra bits keep rounding errors below the 17 decimals that are printed, so that
//! 0.1 + 0.2 gives `0.3`. They are emulated, and so give the same answers on every processor.

use std::ops::Neg;

use rustc_apfloat::ieee::{Double, X87DoubleExtended};
use rustc_apfloat::{Float, FloatConvert};

use super::float_literal::{FloatLiteral, parse_infinity};

/// The longest text that Redis reads as a number. It also bounds the work of rounding one.
const MAX_TEXT_BYTES: usize = 5119;
const DECIMALS: usize = 17;

/// An x87 extended-precision number that is not NaN.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    /// Takes the same spellings as [`parse_f64`](super::parse_f64), over a wider range.
    pub fn parse(text: &[u8]) -> Option<Self> {
        if text.len() > MAX_TEXT_BYTES {
            return None;
        }
        if let Some(infinity) = parse_infinity(text) {
            let magnitude = X87DoubleExtended::INFINITY;
            return Some(Self(if infinity < 0.0 {
                -magnitude
            } else {
                magnitude
            }));
        }
        FloatLiteral::parse(text)?.round().map(Self)
    }

    pub fn largest() -> Self {
        Self(X87DoubleExtended::largest())
    }

    pub fn from_i64(number: i64) -> Self {
        Self(X87DoubleExtended::from_i128(number.into()).value)
    }

    /// `number` must not be NaN.
    pub fn from_f64(number: f64) -> Self {
        let double = Double::from_bits(number.to_bits().into());
        Self(double.convert(&mut false).value)
    }

    /// The nearest double, which may be infinite.
    pub fn to_f64(self) -> f64 {
        let double: Double = self.0.convert(&mut false).value;
        f64::from_bits(double.to_bits() as u64)
    }

    pub fn to_bits(self) -> u128 {
        self.0.to_bits()
    }

    /// `None` unless the bits are those of a finite number.
    pub fn from_bits(bits: u128) -> Option<Self> {
        let number = X87DoubleExtended::from_bits(bits % (1 << X87DoubleExtended::BITS));
        (number.is_finite() && number.to_bits() == bits).then_some(Self(number))
    }

    /// The whole part, if the number is within the range of 64-bit integers.
    pub fn truncated(self) -> Option<i64> {
        let range = Self::from_i64(i64::MIN)..=Self::from_i64(i64::MAX);
        range
            .contains(&self)
            .then(|| self.0.to_i128(64).value as i64)
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum, if it is finite.
    pub fn checked_add(self, other: Self) -> Option<Self> {
        Some(Self((self.0 + other.0).value)).filter(|sum| sum.is_finite())
    }

    /// The sum, which may be infinite. Opposite infinities have none.
    pub fn add(self, other: Self) -> Option<Self> {
        Some(Self((self.0 + other.0).value)).filter(|sum| !sum.0.is_nan())
    }

    /// The magnitude of a finite number, as an integer and the power of two that scales it.
    fn parts(self) -> (u64, i32) {
        let bits = self.0.to_bits();
        // Subnormal numbers have the scale of the smallest normal ones.
        let biased = ((bits >> 64) as i32 & 0x7fff).max(1);
        (bits as u64, biased - 16383 - 63)
    }

    /// Rounds to 17 significant digits, and uses an exponent for very large and very small
    /// numbers, as C's `%.17Lg` does.
    pub fn to_general_text(self) -> String {
        let sign = if self.0.is_negative() { "-" } else { "" };
        let (mantissa, exponent) = self.parts();
        let magnitude = match exponent {
            _ if !self.is_finite() => "inf".to_owned(),
            _ if mantissa == 0 => "0".to_owned(),
            0.. => general_text(&scaled_digits(mantissa, 2, exponent.unsigned_abs()), 0),
            // Halving is multiplying by five and moving the decimal point.
            _ => general_text(
                &scaled_digits(mantissa, 5, exponent.unsigned_abs()),
                exponent,
            ),
        };
        format!("{sign}{magnitude}")
    }

    /// Plain notation, rounded to 17 decimals, without trailing zeros.
    pub fn to_text(self) -> Vec<u8> {
        let (mantissa, exponent) = self.parts();

        let mut text = match exponent {
            _ if !self.is_finite() => "inf".to_owned(),
            0.. => scaled_digits(mantissa, 2, exponent.unsigned_abs()),
            _ => fraction_text(mantissa, exponent.unsigned_abs()),
        };
        if self.0.is_negative() && text != "0" {
            text.insert(0, '-');
        }
        text.into_bytes()
    }
}

impl Neg for LongDouble {
    type Output = Self;

    fn neg(self) -> Self {
        Self(-self.0)
    }
}

/// Prints `digits × 10^scale` with at most 17 significant digits, rounding ties to even.
fn general_text(digits: &str, scale: i32) -> String {
    let (kept, dropped) = digits.split_at(digits.len().min(DECIMALS));
    let kept: u64 = kept.parse().expect("17 digits fit");
    let rounds_up = match dropped.trim_end_matches('0') {
        "5" => kept % 2 == 1,
        rest => rest > "5",
    };
    let rounded = (kept + u64::from(rounds_up)).to_string();
    let exponent = scale + (rounded.len() + dropped.len()) as i32 - 1;
    let significant = rounded.trim_end_matches('0');
    let with_point_after = |count: usize| match significant.split_at_checked(count) {
        Some((whole, fraction)) if !fraction.is_empty() => format!("{whole}.{fraction}"),
        _ => format!("{significant:0<count$}"),
    };
    match exponent {
        -4..0 => format!("0.{}{significant}", "0".repeat((-exponent - 1) as usize)),
        0..17 => with_point_after(exponent as usize + 1),
        _ => format!("{}e{exponent:+03}", with_point_after(1)),
    }
}

/// Prints `mantissa / 2^shift`, rounding ties to even.
fn fraction_text(mantissa: u64, shift: u32) -> String {
    const ONE: u128 = 10_u128.pow(DECIMALS as u32);
    // The product has at most 121 bits, so any longer shift leaves zero too.
    let scaled = u128::from(mantissa) * ONE;
    let shift = shift.min(127);
    let odd = (scaled >> shift) & 1;
    let rounded = (scaled + (1 << (shift - 1)) - 1 + odd) >> shift;

    let mut text = format!("{}.{:0DECIMALS$}", rounded / ONE, rounded % ONE);
    text.truncate(text.trim_end_matches('0').trim_end_matches('.').len());
    text
}

/// Prints `mantissa × base^power`, which can run to thousands of digits.
fn scaled_digits(mantissa: u64, base: u128, mut power: u32) -> String {
    const LIMB_DIGITS: usize = 19;
    const LIMB: u128 = 10_u128.pow(LIMB_DIGITS as u32);

    // The limbs are in base 10^19, least significant first.
    let mut limbs = vec![u128::from(mantissa) % LIMB, u128::from(mantissa) / LIMB];
    while power > 0 {
        let step = power.min(LIMB.ilog(base));
        let factor = base.pow(step);
        let mut carry = 0;
        for limb in &mut limbs {
            let product = *limb * factor + carry;
            carry = product / LIMB;
            *limb = product % LIMB;
        }
        limbs.push(carry);
        power -= step;
    }
    let padded: String = limbs
        .iter()
        .rev()
        .map(|limb| format!("{limb:0LIMB_DIGITS$}"))
        .collect();
    padded.trim_start_matches('0').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(left: &str, right: &str) -> Option<String> {
        let sum = LongDouble::parse(left.as_bytes())?
            .checked_add(LongDouble::parse(right.as_bytes())?)?;
        String::from_utf8(sum.to_text()).ok()
    }

    #[test]
    fn sums_print_with_seventeen_decimals_at_most() {
        for (left, right, expected) in [
            ("0.1", "0.2", "0.3"),
            ("5.0e3", "2.0e2", "5200"),
            ("1", "-2.5", "-1.5"),
            ("0", "1234.56789012345", "1234.56789012345000001"),
            ("0", "6e-18", "0.00000000000000001"),
            ("0", "-1e-18", "0"),
            ("0", "0x1p-18", "0.00000381469726562"),
            ("0", "0x3p-18", "0.00001144409179688"),
            ("0", "1.2345678901234567e25", "12345678901234567000096768"),
            ("0e9999999999999999999", "2e-4951", "0"),
        ] {
            assert_eq!(
                sum(left, right).as_deref(),
                Some(expected),
                "{left} + {right}"
            );
        }
    }

    #[test]
    fn the_general_form_has_seventeen_significant_digits() {
        for (text, expected) in [
            ("-0", "-0"),
            ("1200", "1200"),
            ("0.1", "0.1"),
            ("-0.00012", "-0.00012"),
            ("0.000012", "1.2e-05"),
            ("1e16", "10000000000000000"),
            ("99999999999999999.5", "1e+17"),
            ("100000000000000005", "1e+17"),
            ("100000000000000015", "1.0000000000000002e+17"),
            ("0x1p-16445", "3.6451995318824746e-4951"),
            ("-inf", "-inf"),
        ] {
            let number = LongDouble::parse(text.as_bytes()).unwrap();
            assert_eq!(number.to_general_text(), expected);
        }
    }

    #[test]
    fn integers_are_exact() {
        assert_eq!(LongDouble::ZERO.to_text(), b"0");
        for integer in [i64::MIN, i64::MAX].map(|integer| integer.to_string()) {
            assert_eq!(sum("0", &integer), Some(integer));
        }
    }

    #[test]
    fn the_largest_numbers_print_in_full() {
        let text = sum("0", "1e4932").unwrap();
        assert_eq!(
            (text.len(), &text[..28]),
            (4933, "1000000000000000000006018949")
        );
    }

    #[test]
    fn infinity_parses_but_cannot_be_a_sum() {
        assert_eq!(
            LongDouble::parse(b"-inf").map(LongDouble::to_text).unwrap(),
            b"-inf"
        );
        assert_eq!(sum("inf", "1"), None);
        assert_eq!(sum("inf", "-inf"), None);
        assert_eq!(sum("1e4932", "1e4932"), None);
    }

    #[test]
    fn out_of_range_and_overlong_numbers_are_refused() {
        let overlong = format!("1.{}", "0".repeat(MAX_TEXT_BYTES - 1));
        for text in [
            "nan",
            " 1",
            "2e4932",
            "1e-4951",
            "1e999999999999999999999",
            &overlong,
        ] {
            assert_eq!(LongDouble::parse(text.as_bytes()), None, "{text}");
        }
        assert_eq!(sum("0", &overlong[..MAX_TEXT_BYTES]).as_deref(), Some("1"));
    }
}
