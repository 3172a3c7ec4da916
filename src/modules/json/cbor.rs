//! Reads the CBOR (RFC 8949) that Redis 8.8 saves a document as.
//!
//! An array of numbers may be a typed array (RFC 8746): a tag, and a string of little-endian numbers.

use super::MAX_DEPTH;
use super::encoding::MALFORMED;
use super::number::Number;
use super::precision::{Precision, from_fp16};
use super::text::quote;
use super::value::close;
use crate::keyspace::values::BadEncoding;

mod major {
    pub const UNSIGNED: u8 = 0;
    pub const NEGATIVE: u8 = 1;
    pub const BYTES: u8 = 2;
    pub const STRING: u8 = 3;
    pub const ARRAY: u8 = 4;
    pub const MAP: u8 = 5;
    pub const TAG: u8 = 6;
    pub const SIMPLE: u8 = 7;
}

/// The result must still be parsed, which checks that its strings are UTF-8 and its names strings.
pub fn to_json(input: &[u8]) -> Result<Vec<u8>, BadEncoding> {
    let mut reader = Reader {
        input,
        out: Vec::new(),
    };
    match reader.value(0) {
        Some(()) if reader.input.is_empty() => Ok(reader.out),
        _ => Err(MALFORMED),
    }
}

/// What every item starts with.
struct Head {
    major: u8,
    /// How many bytes the argument took, after the first byte.
    width: usize,
    argument: u64,
}

struct Reader<'a> {
    input: &'a [u8],
    out: Vec<u8>,
}

impl<'a> Reader<'a> {
    fn take(&mut self, len: u64) -> Option<&'a [u8]> {
        self.input.split_off(..usize::try_from(len).ok()?)
    }

    fn head(&mut self) -> Option<Head> {
        let first = self.take(1)?[0];
        let (width, argument) = match first & 0x1f {
            small @ ..24 => (0, small.into()),
            size @ 24..28 => {
                let bytes = self.take(1 << (size - 24))?;
                (bytes.len(), from_big_endian(bytes.iter()))
            }
            _ => return None,
        };
        Some(Head {
            major: first >> 5,
            width,
            argument,
        })
    }

    fn value(&mut self, depth: usize) -> Option<()> {
        let Head {
            major,
            width,
            argument,
        } = self.head()?;
        match major {
            major::UNSIGNED => self.number(Number::Unsigned(argument)),
            major::NEGATIVE => self.number(Number::Integer(!i64::try_from(argument).ok()?)),
            major::STRING => quote(self.take(argument)?, &mut self.out),
            major::ARRAY if depth < MAX_DEPTH => {
                self.out.push(b'[');
                for _ in 0..argument {
                    self.value(depth + 1)?;
                    self.out.push(b',');
                }
                close(&mut self.out, b']');
            }
            major::MAP if depth < MAX_DEPTH => {
                self.out.push(b'{');
                for _ in 0..argument {
                    self.value(depth + 1)?;
                    self.out.push(b':');
                    self.value(depth + 1)?;
                    self.out.push(b',');
                }
                close(&mut self.out, b'}');
            }
            major::TAG => self.typed_array(argument)?,
            major::SIMPLE => match (width, argument) {
                (0, 20) => self.out.extend(b"false"),
                (0, 21) => self.out.extend(b"true"),
                (0, 22) => self.out.extend(b"null"),
                (2, bits) => self.number(Number::float(from_fp16(bits as u16))?),
                (4, bits) => self.number(Number::float(f32::from_bits(bits as u32).into())?),
                (8, bits) => self.number(Number::float(f64::from_bits(bits))?),
                _ => return None,
            },
            _ => return None,
        }
        Some(())
    }

    fn number(&mut self, number: Number) {
        self.out.extend_from_slice(&number.text());
    }

    fn typed_array(&mut self, tag: u64) -> Option<()> {
        let unsigned = |bits| Some(Number::Unsigned(bits));
        let (width, decode): (usize, fn(u64) -> Option<Number>) = match tag {
            64 => (1, unsigned),
            69 => (2, unsigned),
            70 => (4, unsigned),
            71 => (8, unsigned),
            72 => (1, |bits| Some(Number::Integer((bits as i8).into()))),
            77 => (2, |bits| Some(Number::Integer((bits as i16).into()))),
            78 => (4, |bits| Some(Number::Integer((bits as i32).into()))),
            79 => (8, |bits| Some(Number::Integer(bits as i64))),
            84 => (2, |bits| narrow(Precision::Fp16, from_fp16(bits as u16))),
            85 => (4, |bits| {
                narrow(Precision::Fp32, f32::from_bits(bits as u32).into())
            }),
            86 => (8, |bits| Number::float(f64::from_bits(bits))),
            // RedisJSON's own tag for bfloat16, which is the upper half of an `f32`.
            0x10000 => (2, |bits| {
                narrow(Precision::Bf16, f32::from_bits((bits as u32) << 16).into())
            }),
            _ => return None,
        };
        let head = self.head().filter(|it| it.major == major::BYTES)?;
        let bytes = self
            .take(head.argument)
            .filter(|it| it.len() % width == 0)?;
        self.out.push(b'[');
        for element in bytes.chunks(width) {
            self.number(decode(from_big_endian(element.iter().rev()))?);
            self.out.push(b',');
        }
        close(&mut self.out, b']');
        Some(())
    }
}

fn from_big_endian<'a>(bytes: impl Iterator<Item = &'a u8>) -> u64 {
    bytes.fold(0, |number, &byte| number << 8 | u64::from(byte))
}

fn narrow(precision: Precision, float: f64) -> Option<Number> {
    precision.shorten(float).map(Number::Float)
}
