//! One element of a listpack. A string that is the canonical spelling of an integer is stored as
//! that integer.

use std::ops::Deref;

use crate::text::parse_i64;

/// The length of `i64::MIN` in decimal.
const MAX_DIGITS: usize = 20;

/// A string in its one canonical form, so that equal strings are equal elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Element<'a> {
    /// A string that is not the canonical spelling of an integer. [`Element::new`] ensures that.
    Bytes(&'a [u8]),
    Int(i64),
}

impl<'a> Element<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        parse_i64(bytes).map_or(Self::Bytes(bytes), Self::Int)
    }

    /// The string that this element stands for.
    #[inline]
    pub fn text(self) -> Text<'a> {
        match self {
            Self::Bytes(bytes) => Text::Borrowed(bytes),
            Self::Int(value) => {
                let mut formatter = itoa::Buffer::new();
                let decimal = formatter.format(value).as_bytes();
                let mut digits = [0; MAX_DIGITS];
                digits[..decimal.len()].copy_from_slice(decimal);
                Text::Decimal {
                    digits,
                    len: decimal.len() as u8,
                }
            }
        }
    }
}

/// An element's bytes, with no allocation.
#[derive(Clone, Copy, Debug)]
pub enum Text<'a> {
    Borrowed(&'a [u8]),
    Decimal { digits: [u8; MAX_DIGITS], len: u8 },
}

impl Deref for Text<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Borrowed(bytes) => bytes,
            Self::Decimal { digits, len } => &digits[..usize::from(*len)],
        }
    }
}

impl AsRef<[u8]> for Text<'_> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}
