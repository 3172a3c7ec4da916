//! Numbers. A document keeps integers and floats apart: `1` is not `1.0`.

use std::cmp::Ordering;

use super::text::Text;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Number {
    Integer(i64),
    /// An integer above `i64::MAX`. It is kept exactly, but arithmetic takes it as a float.
    Unsigned(u64),
    /// Always finite.
    Float(f64),
}

impl Number {
    /// Reads a number that has JSON's syntax. Returns `None` if it is too big even for a float.
    #[inline]
    pub fn parse(text: &[u8]) -> Option<Self> {
        Self::parse_short(text).or_else(|| Self::parse_any(text))
    }

    /// The fast path, for a few digits with no sign or exponent. The digits as an integer and their
    /// power of ten are both exact in a double, so one division rounds correctly.
    #[inline]
    fn parse_short(text: &[u8]) -> Option<Self> {
        if text.len() > f64::DIGITS as usize {
            return None;
        }
        let mut digits = 0;
        // This stays 0 until the point has been read.
        let mut scale = 0_i64;
        for &byte in text {
            match byte {
                b'0'..=b'9' => {
                    digits = digits * 10 + i64::from(byte - b'0');
                    scale *= 10;
                }
                b'.' => scale = 1,
                _ => return None,
            }
        }
        Some(match scale {
            0 => Self::Integer(digits),
            _ => Self::Float(digits as f64 / scale as f64),
        })
    }

    fn parse_any(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok()?;
        if text != "-0" {
            if let Ok(integer) = text.parse() {
                return Some(Self::Integer(integer));
            }
            if let Ok(unsigned) = text.parse() {
                return Some(Self::Unsigned(unsigned));
            }
        }
        Self::float(text.parse().ok()?)
    }

    pub fn float(float: f64) -> Option<Self> {
        float.is_finite().then_some(Self::Float(float))
    }

    pub fn as_f64(self) -> f64 {
        match self {
            Self::Integer(integer) => integer as f64,
            Self::Unsigned(unsigned) => unsigned as f64,
            Self::Float(float) => float,
        }
    }

    /// The canonical text. That of a float is the shortest that reads back the same, and always has
    /// a point or an exponent.
    pub fn text(self) -> Text {
        match self {
            Self::Integer(integer) => Text::new(itoa::Buffer::new().format(integer).as_bytes()),
            Self::Unsigned(unsigned) => Text::new(itoa::Buffer::new().format(unsigned).as_bytes()),
            Self::Float(float) => Text::new(ryu::Buffer::new().format_finite(float).as_bytes()),
        }
    }

    /// Compares by value, so that here `1` does equal `1.0`.
    pub fn compare(self, other: Self) -> Option<Ordering> {
        match (self, other) {
            (Self::Integer(left), Self::Integer(right)) => Some(left.cmp(&right)),
            (Self::Unsigned(left), Self::Unsigned(right)) => Some(left.cmp(&right)),
            _ => self.as_f64().partial_cmp(&other.as_f64()),
        }
    }
}

#[derive(Clone, Copy)]
pub enum Arithmetic {
    Add,
    Multiply,
    Power,
}

impl Arithmetic {
    /// Returns `None` if the result is not finite. Integers wrap around, as they do in RedisJSON.
    pub fn apply(self, left: Number, right: Number) -> Option<Number> {
        if let (Number::Integer(left), Number::Integer(right)) = (left, right) {
            return Some(Number::Integer(match self {
                Self::Add => left.wrapping_add(right),
                Self::Multiply => left.wrapping_mul(right),
                Self::Power => left.wrapping_pow(right as u32),
            }));
        }
        Number::float(match self {
            Self::Add => left.as_f64() + right.as_f64(),
            Self::Multiply => left.as_f64() * right.as_f64(),
            Self::Power => left.as_f64().powf(right.as_f64()),
        })
    }
}

#[cfg(test)]
proptest::proptest! {
    #[test]
    fn the_fast_path_reads_as_the_general_one_does(text in r"(0|[1-9][0-9]{0,12})(\.[0-9]{1,12})?") {
        assert_eq!(Number::parse(text.as_bytes()), Number::parse_any(text.as_bytes()));
    }
}
