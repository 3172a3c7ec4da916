//! Doubles to a number of significant digits, as C's `%g` prints them.

use std::fmt::{self, Display, Formatter};
use std::ops::Deref;

use smallvec::SmallVec;

/// A number in the form of `%.Ng`: rounded, without trailing zeros, and with an exponent if it is below 0.0001
/// or has more whole digits than are shown.
pub struct Significant(SmallVec<[u8; 24]>);

impl Significant {
    /// `count` is from 1 to 17.
    pub fn new(number: f64, count: i32) -> Self {
        let mut text = Self(SmallVec::new());
        if number.is_sign_negative() {
            text.push("-");
        }
        let magnitude = number.abs();
        if magnitude.fract() == 0.0 && magnitude < 10_u64.pow(count as u32) as f64 {
            text.push(itoa::Buffer::new().format(magnitude as u64));
        } else if magnitude.is_finite() {
            text.push_rounded(magnitude, count);
        } else {
            text.push(if magnitude.is_nan() { "nan" } else { "inf" });
        }
        text
    }

    fn push(&mut self, text: &str) {
        self.0.extend_from_slice(text.as_bytes());
    }

    fn push_rounded(&mut self, magnitude: f64, count: i32) {
        let (digits, exponent) = round(magnitude, count);
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(digits);
        let is_plain = (-4..count).contains(&exponent);
        if is_plain && exponent < 0 {
            self.push(&"0.000"[..(1 - exponent) as usize]);
            self.push(digits.trim_end_matches('0'));
            return;
        }
        let (whole, fraction) = digits.split_at(if is_plain { exponent as usize + 1 } else { 1 });
        let fraction = fraction.trim_end_matches('0');
        self.push(whole);
        self.push(if fraction.is_empty() { "" } else { "." });
        self.push(fraction);
        if !is_plain {
            self.push(&format!("e{exponent:+03}"));
        }
    }
}

impl Deref for Significant {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Display for Significant {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        out.write_str(str::from_utf8(self).expect("it is ASCII"))
    }
}

/// The first `count` digits of a positive number, and the power of ten of the first.
fn round(magnitude: f64, count: i32) -> (u64, i32) {
    round_quickly(magnitude, count).unwrap_or_else(|| round_exactly(magnitude, count))
}

/// Scales the number by an exact power of ten. With up to twelve digits, the product errs by less than a
/// thousandth, which can change its rounding only next to a half.
fn round_quickly(magnitude: f64, count: i32) -> Option<(u64, i32)> {
    let exponent = magnitude.log10().floor() as i32;
    let shift = u32::try_from(count - 1 - exponent)
        .ok()
        .filter(|_| count <= 12)?;
    let scaled = magnitude * 10_u64.checked_pow(shift)? as f64;
    let whole = scaled as u64;
    let fraction = scaled - whole as f64;
    let least = 10_u64.pow(count as u32 - 1);
    let is_sure = (least..10 * least - 1).contains(&whole) && (fraction - 0.5).abs() > 1e-3;
    is_sure.then_some((whole + u64::from(fraction > 0.5), exponent))
}

fn round_exactly(magnitude: f64, count: i32) -> (u64, i32) {
    let text = format!("{magnitude:.*e}", count as usize - 1).replace('.', "");
    let parts = text.split_once('e');
    parts
        .and_then(|(digits, exponent)| digits.parse().ok().zip(exponent.parse().ok()))
        .expect("a finite number has digits and an exponent")
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn numbers_print_as_in_c() {
        for (number, count, text) in [
            (0.1 + 0.2, 15, "0.3"),
            (0.1 + 0.2, 17, "0.30000000000000004"),
            (-0.0, 15, "-0"),
            (1.0 / 3.0, 15, "0.333333333333333"),
            (1e15, 15, "1e+15"),
            (1e16, 17, "10000000000000000"),
            (999_999_999_999_999.9, 15, "1e+15"),
            (99_999.96, 6, "100000"),
            (-1.5e-7, 15, "-1.5e-07"),
            (0.0001, 6, "0.0001"),
            (5e-324, 6, "4.94066e-324"),
            (f64::NEG_INFINITY, 12, "-inf"),
        ] {
            assert_eq!(Significant::new(number, count).to_string(), text);
        }
    }

    #[test]
    fn quick_rounding_agrees_with_exact_rounding() {
        let mut rng = StdRng::seed_from_u64(1);
        for count in [6, 12].repeat(10_000) {
            let digits = rng.random_range(1..10_u64.pow(count as u32 + 1)) as f64;
            let number = digits / 10_f64.powi(rng.random_range(0..20));
            assert_eq!(
                round(number, count),
                round_exactly(number, count),
                "{number}"
            );
        }
    }
}
