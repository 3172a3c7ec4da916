//! The binary encoding that sites use on their links, in the AOF and in snapshots.
//!
//! Integers are LEB128, a sequence starts with its length, a struct is its fields in order, and an
//! enum starts with a byte for its variant. No input is trusted: nothing is allocated for a length
//! before the bytes that it announces have been seen.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use smallvec::SmallVec;

use crate::collections::stream::StreamId;

/// A value's bytes. Numbers and short strings need no allocation.
pub type Blob = SmallVec<[u8; 16]>;

/// The name of a key, a field, a member, a group or a consumer.
pub type Name = Box<[u8]>;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a site's data is malformed: {0}")]
pub struct Malformed(pub &'static str);

const CUT_SHORT: Malformed = Malformed("it is cut short");

pub trait Codec: Sized {
    fn put(&self, out: &mut Vec<u8>);

    /// Reads a value from the start of `input`, and steps over it.
    fn take(input: &mut &[u8]) -> Result<Self, Malformed>;

    fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.put(&mut out);
        out
    }

    /// Reads a value that fills all of `input`.
    fn decode(mut input: &[u8]) -> Result<Self, Malformed> {
        let value = Self::take(&mut input)?;
        match input {
            [] => Ok(value),
            _ => Err(Malformed("it has bytes left over")),
        }
    }
}

/// Implements [`Codec`] for a struct or an enum, given its fields or its variants with their tags.
/// Files hold these encodings, so a field's place and a variant's tag must never change.
macro_rules! codec {
    (struct $name:ident { $($field:tt),* }) => {
        impl $crate::sites::codec::Codec for $name {
            fn put(&self, out: &mut Vec<u8>) {
                $($crate::sites::codec::Codec::put(&self.$field, out);)*
            }

            fn take(input: &mut &[u8]) -> Result<Self, $crate::sites::codec::Malformed> {
                Ok(Self { $($field: $crate::sites::codec::Codec::take(input)?),* })
            }
        }
    };
    (enum $name:ident { $($tag:literal => $variant:ident $(($($field:ident),*))?,)* }) => {
        impl $crate::sites::codec::Codec for $name {
            fn put(&self, out: &mut Vec<u8>) {
                match self {
                    $(Self::$variant $(($($field),*))? => {
                        out.push($tag);
                        $($($crate::sites::codec::Codec::put($field, out);)*)?
                    })*
                }
            }

            fn take(input: &mut &[u8]) -> Result<Self, $crate::sites::codec::Malformed> {
                match input.split_off_first() {
                    $(Some($tag) => {
                        $($(let $field = $crate::sites::codec::Codec::take(input)?;)*)?
                        Ok(Self::$variant $(($($field),*))?)
                    })*
                    _ => Err($crate::sites::codec::Malformed("it has an unknown tag")),
                }
            }
        }
    };
}
pub(super) use codec;

macro_rules! unsigned {
    ($($type:ty),*) => {$(
        impl Codec for $type {
            fn put(&self, out: &mut Vec<u8>) {
                let mut rest = *self;
                while rest >= 0x80 {
                    out.push(rest as u8 | 0x80);
                    rest >>= 7;
                }
                out.push(rest as u8);
            }

            fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
                let mut number = 0;
                for shift in (0..Self::BITS).step_by(7) {
                    let byte = *input.split_off_first().ok_or(CUT_SHORT)?;
                    let bits = Self::from(byte & 0x7f);
                    if bits.leading_zeros() < shift {
                        break;
                    }
                    number |= bits << shift;
                    if byte < 0x80 {
                        return Ok(number);
                    }
                }
                Err(Malformed("a number is too big"))
            }
        }
    )*};
}
unsigned!(u16, u64, u128, usize);

/// The sign goes in the lowest bit, so that small negative numbers are short too.
macro_rules! signed {
    ($($type:ty as $unsigned:ty),*) => {$(
        impl Codec for $type {
            fn put(&self, out: &mut Vec<u8>) {
                (self << 1 ^ self >> (Self::BITS - 1)).cast_unsigned().put(out);
            }

            fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
                let folded = <$unsigned>::take(input)?;
                Ok((folded >> 1).cast_signed() ^ -(folded & 1).cast_signed())
            }
        }
    )*};
}
signed!(i64 as u64, i128 as u128);

impl Codec for bool {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(u8::from(*self));
    }

    fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
        Ok(*input.split_off_first().ok_or(CUT_SHORT)? != 0)
    }
}

pub fn put_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    bytes.len().put(out);
    out.extend_from_slice(bytes);
}

pub fn take_bytes<'a>(input: &mut &'a [u8]) -> Result<&'a [u8], Malformed> {
    let len = usize::take(input)?;
    input.split_off(..len).ok_or(CUT_SHORT)
}

impl Codec for Name {
    fn put(&self, out: &mut Vec<u8>) {
        put_bytes(self, out);
    }

    fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
        take_bytes(input).map(Self::from)
    }
}

impl Codec for Blob {
    fn put(&self, out: &mut Vec<u8>) {
        put_bytes(self, out);
    }

    fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
        take_bytes(input).map(Self::from_slice)
    }
}

impl<T: Codec> Codec for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        if let Some(value) = self {
            value.put(out);
        }
    }

    fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
        bool::take(input)?.then(|| T::take(input)).transpose()
    }
}

impl<T: Codec> Codec for Box<T> {
    fn put(&self, out: &mut Vec<u8>) {
        T::put(self, out);
    }

    fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
        T::take(input).map(Self::new)
    }
}

impl<A: Codec, B: Codec> Codec for (A, B) {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
        self.1.put(out);
    }

    fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
        Ok((A::take(input)?, B::take(input)?))
    }
}

macro_rules! sequences {
    ($($type:ty $(: $bound:path)?),*) => {$(
        impl<T: Codec $(+ $bound)?> Codec for $type {
            fn put(&self, out: &mut Vec<u8>) {
                self.len().put(out);
                for item in self {
                    item.put(out);
                }
            }

            fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
                (0..usize::take(input)?).map(|_| T::take(input)).collect()
            }
        }
    )*};
}
sequences!(Vec<T>, VecDeque<T>, SmallVec<[T; 1]>, BTreeSet<T>: Ord);

impl<K: Codec + Ord, V: Codec> Codec for BTreeMap<K, V> {
    fn put(&self, out: &mut Vec<u8>) {
        self.len().put(out);
        for (key, value) in self {
            key.put(out);
            value.put(out);
        }
    }

    fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
        (0..usize::take(input)?)
            .map(|_| <(K, V)>::take(input))
            .collect()
    }
}

codec!(struct StreamId { ms, seq });

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_come_back_and_too_big_ones_are_refused() {
        for number in [0, 1, -1, 63, -64, 64, i64::MAX, i64::MIN] {
            assert_eq!(i64::decode(&number.encode()), Ok(number));
        }
        assert_eq!(i128::decode(&i128::MIN.encode()), Ok(i128::MIN));
        assert_eq!(u16::decode(&65_535u64.encode()), Ok(u16::MAX));
        assert!(u16::decode(&65_536u64.encode()).is_err());
    }

    #[test]
    fn a_forged_length_allocates_nothing() {
        assert_eq!(Vec::<u64>::decode(&usize::MAX.encode()), Err(CUT_SHORT));
        assert_eq!(Name::decode(&usize::MAX.encode()), Err(CUT_SHORT));
    }
}
