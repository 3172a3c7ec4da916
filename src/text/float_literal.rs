//! The syntax of a floating-point number, as C's `strtod` reads it, apart from any precision.

use rustc_apfloat::Float;

use super::integer::parse_digits;
use super::split_sign;

/// Exponents are clamped to this. It is beyond the range of every format that we round to, even
/// after allowing for the digits of the longest mantissa.
const MAX_EXPONENT: i64 = 20_000;

/// A finite number, split into its parts. The exponent is of ten, or of two if the digits are hexadecimal.
pub(super) struct FloatLiteral<'a> {
    negative: bool,
    hexadecimal: bool,
    whole: &'a [u8],
    fraction: &'a [u8],
    exponent: i64,
}

impl<'a> FloatLiteral<'a> {
    pub(super) fn parse(text: &'a [u8]) -> Option<Self> {
        let (negative, text) = split_sign(text);
        let (hexadecimal, text) = match text {
            [b'0', b'x' | b'X', rest @ ..] => (true, rest),
            _ => (false, text),
        };
        let radix = if hexadecimal { 16 } else { 10 };
        let (whole, text) = split_digits(text, radix);
        let (fraction, text) = split_digits(text.strip_prefix(b".").unwrap_or(text), radix);
        let exponent = match text {
            [] => 0,
            [b'e' | b'E', rest @ ..] if !hexadecimal => parse_exponent(rest)?,
            [b'p' | b'P', rest @ ..] if hexadecimal => parse_exponent(rest)?,
            _ => return None,
        };
        let has_digits = !whole.is_empty() || !fraction.is_empty();
        has_digits.then_some(Self {
            negative,
            hexadecimal,
            whole,
            fraction,
            exponent,
        })
    }

    pub(super) fn is_hexadecimal(&self) -> bool {
        self.hexadecimal
    }

    pub(super) fn is_zero(&self) -> bool {
        self.digits().next().is_none()
    }

    /// The nearest `F`, unless the number overflows it or underflows all the way to zero.
    pub(super) fn round<F: Float>(&self) -> Option<F> {
        if self.is_zero() {
            return Some(if self.negative { -F::ZERO } else { F::ZERO });
        }
        let magnitude: F = if self.hexadecimal {
            self.round_hexadecimal()
        } else {
            self.round_decimal()
        }?;
        magnitude
            .is_finite_non_zero()
            .then(|| if self.negative { -magnitude } else { magnitude })
    }

    fn round_decimal<F: Float>(&self) -> Option<F> {
        let exponent =
            (self.exponent - self.fraction.len() as i64).clamp(-MAX_EXPONENT, MAX_EXPONENT);
        self.round_short_decimal(exponent).or_else(|| {
            let digits: String = self.digits().map(char::from).collect();
            format!("{digits}e{exponent}").parse().ok()
        })
    }

    /// When the digits and the power of ten are both exact in `F`, one operation rounds correctly.
    fn round_short_decimal<F: Float>(&self, exponent: i64) -> Option<F> {
        let exactly = |integer| {
            let converted = F::from_u128(integer);
            converted.status.is_empty().then_some(converted.value)
        };
        let digits = self.digits().try_fold(0_u128, |value, digit| {
            value.checked_mul(10)?.checked_add((digit - b'0').into())
        })?;
        let digits = exactly(digits)?;
        let power = exactly(10_u128.checked_pow(exponent.unsigned_abs() as u32)?)?;
        let rounded = if exponent < 0 {
            digits / power
        } else {
            digits * power
        };
        Some(rounded.value)
    }

    fn round_hexadecimal<F: Float>(&self) -> Option<F> {
        // Beyond the widest precision, rounding depends only on whether any later digit is
        // non-zero. One sticky digit records that.
        const KEPT_DIGITS: usize = 24;
        let mut digits: String = self.digits().take(KEPT_DIGITS).map(char::from).collect();
        if self.digits().skip(KEPT_DIGITS).any(|digit| digit != b'0') {
            digits.push('1');
        }
        let dropped = (self.digits().count() - digits.len()) as i64;
        let exponent = self.exponent + 4 * (dropped - self.fraction.len() as i64);
        format!("0x{digits}p{}", exponent.clamp(-MAX_EXPONENT, MAX_EXPONENT))
            .parse()
            .ok()
    }

    /// The digits on both sides of the point, without leading zeros.
    fn digits(&self) -> impl Iterator<Item = u8> {
        self.whole
            .iter()
            .chain(self.fraction)
            .copied()
            .skip_while(|&digit| digit == b'0')
    }
}

/// Recognises `inf` and `infinity`, with any sign and in any case.
pub(super) fn parse_infinity(text: &[u8]) -> Option<f64> {
    let (negative, word) = split_sign(text);
    let infinite = word.eq_ignore_ascii_case(b"inf") || word.eq_ignore_ascii_case(b"infinity");
    infinite.then_some(if negative {
        f64::NEG_INFINITY
    } else {
        f64::INFINITY
    })
}

fn split_digits(text: &[u8], radix: u32) -> (&[u8], &[u8]) {
    text.split_at(
        text.iter()
            .take_while(|&&byte| char::from(byte).is_digit(radix))
            .count(),
    )
}

fn parse_exponent(text: &[u8]) -> Option<i64> {
    // Larger than any input is long, and small enough to add lengths to.
    const SATURATED: u64 = 1 << 60;
    let (negative, digits) = split_sign(text);
    if digits.is_empty() || !digits.iter().all(u8::is_ascii_digit) {
        return None;
    }
    let magnitude = parse_digits(digits).map_or(SATURATED, |value| value.min(SATURATED)) as i64;
    Some(if negative { -magnitude } else { magnitude })
}
