//! The properties of one node or edge, packed into one string of bytes.
//!
//! Each property is its key's number and a packed value's length, both as varints, and then that
//! value: a tag and the bytes below. Effects have records in this form too, so it may only be added to.
//!
//! | Tag | Bytes, all little-endian |
//! |---|---|
//! | Integer, date, time, datetime, duration | The number or timestamp, zigzag-encoded, without its high zero bytes |
//! | Float, point, vector | One double, or any number of singles |
//! | String | UTF-8 |
//! | List | Each item's length as a varint, and the item |

use smallvec::SmallVec;

use super::{NameId, Names};
use crate::collections::{IsSparse, relocate_vec, varint};
use crate::modules::graph::IndexMap;
use crate::modules::graph::error::{Error, Result};
use crate::modules::graph::value::{Duration, MAX_NESTING, Moment, MomentKind, Point, Value};

mod tag {
    /// Only in a patch, where it removes the property.
    pub const NULL: u8 = 0;
    pub const FALSE: u8 = 1;
    pub const TRUE: u8 = 2;
    pub const INTEGER: u8 = 3;
    pub const FLOAT: u8 = 4;
    pub const STRING: u8 = 5;
    pub const LIST: u8 = 6;
    pub const POINT: u8 = 7;
    pub const VECTOR: u8 = 8;
    pub const DATE: u8 = 9;
    pub const TIME: u8 = 10;
    pub const DATETIME: u8 = 11;
    pub const DURATION: u8 = 12;
}

/// A few short properties lie in the column itself, which spares an allocation and a cache miss.
const INLINE_BYTES: usize = 24;

#[derive(Clone, Default)]
pub struct Record(SmallVec<[u8; INLINE_BYTES]>);

/// What a patch has done. A value that was replaced counts as both removed and set.
#[derive(Default)]
pub struct Patched {
    pub record: Record,
    pub set: usize,
    pub removed: usize,
}

impl Record {
    /// Reads bytes that are not to be trusted, and packs them anew. Only a patch may have nulls.
    pub fn checked(mut bytes: &[u8], keys: &Names, is_patch: bool) -> Option<Self> {
        let mut builder = RecordBuilder::default();
        while !bytes.is_empty() {
            let key = keys.checked(varint::read(&mut bytes).try_into().ok()?)?;
            let value = match take_packed(&mut bytes)? {
                null if is_patch && null.is_null() => Value::Null,
                packed => packed.try_unpack(MAX_NESTING)?,
            };
            builder.push(key, &value).ok()?;
        }
        Some(builder.finish())
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    #[inline]
    pub fn entries(&self) -> impl Iterator<Item = (NameId, Packed<'_>)> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            rest.first()?;
            Some((varint::read(&mut rest) as NameId, take_packed(&mut rest)?))
        })
    }

    #[inline]
    pub fn get(&self, key: NameId) -> Option<Packed<'_>> {
        self.entries()
            .find(|entry| entry.0 == key)
            .map(|entry| entry.1)
    }

    /// This record with the values of `patch`, in which the last value of a key counts.
    pub fn patched(&self, patch: &Self) -> Patched {
        let mut changes =
            IndexMap::from_iter(patch.entries().map(|(key, value)| (key, Some(value))));
        let mut patched = Patched::default();
        let mut builder = RecordBuilder(Vec::with_capacity(self.0.len() + patch.0.len()));
        for (key, old) in self.entries() {
            let new = changes.get_mut(&key).and_then(Option::take).unwrap_or(old);
            patched.removed += usize::from(new != old);
            if !new.is_null() {
                patched.set += usize::from(new != old);
                builder.push_packed(key, new);
            }
        }
        for (key, new) in changes {
            if let Some(new) = new.filter(|it| !it.is_null()) {
                patched.set += 1;
                builder.push_packed(key, new);
            }
        }
        patched.record = builder.finish();
        patched
    }

    pub(super) fn relocate(&mut self, is_sparse: IsSparse) {
        if self.0.spilled() {
            let mut bytes = std::mem::take(&mut self.0).into_vec();
            relocate_vec(&mut bytes, is_sparse);
            self.0 = bytes.into();
        }
    }

    pub fn heap_bytes(&self) -> usize {
        if self.0.spilled() {
            self.0.capacity()
        } else {
            0
        }
    }
}

#[inline]
fn take_packed<'a>(bytes: &mut &'a [u8]) -> Option<Packed<'a>> {
    let len = varint::read(bytes) as usize;
    bytes.split_off(..len).map(Packed)
}

/// One value in a record. Two are equal only if they are of the same type.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Packed<'a>(&'a [u8]);

impl<'a> Packed<'a> {
    #[inline]
    pub fn unpack(self) -> Value {
        self.try_unpack(MAX_NESTING).expect("a record is whole")
    }

    fn is_null(self) -> bool {
        self.0 == [tag::NULL]
    }

    #[inline]
    pub fn string_bytes(self) -> Option<&'a [u8]> {
        self.0.strip_prefix(&[tag::STRING])
    }

    pub fn as_str(self) -> Option<&'a str> {
        str::from_utf8(self.string_bytes()?).ok()
    }

    /// Lists may be nested `depth` deep.
    #[inline]
    fn try_unpack(self, depth: usize) -> Option<Value> {
        let (&tag, bytes) = self.0.split_first()?;
        let moment = |kind| Moment::from_timestamp(kind, read_integer(bytes));
        Some(match tag {
            tag::FALSE => Value::Bool(false),
            tag::TRUE => Value::Bool(true),
            tag::INTEGER => Value::Int(read_integer(bytes)),
            tag::FLOAT => Value::Float(f64::from_le_bytes(bytes.try_into().ok()?)),
            tag::STRING => self.as_str()?.into(),
            tag::LIST => read_list(bytes, depth.checked_sub(1)?)?,
            tag::POINT => {
                let mut singles = read_singles(bytes);
                Value::Point(Point {
                    latitude: singles.next()?,
                    longitude: singles.next()?,
                })
            }
            tag::VECTOR => Value::Vector(read_singles(bytes).collect()),
            tag::DATE => moment(MomentKind::Date)?.into(),
            tag::TIME => moment(MomentKind::Time)?.into(),
            tag::DATETIME => moment(MomentKind::DateTime)?.into(),
            tag::DURATION => Duration::from_timestamp(read_integer(bytes))?.into(),
            _ => return None,
        })
    }
}

#[inline]
fn read_integer(bytes: &[u8]) -> i64 {
    let zigzag = bytes
        .iter()
        .rev()
        .fold(0, |high: u64, &byte| high << 8 | u64::from(byte));
    (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64)
}

fn read_singles(bytes: &[u8]) -> impl Iterator<Item = f32> {
    bytes
        .as_chunks()
        .0
        .iter()
        .map(|&single| f32::from_le_bytes(single))
}

fn read_list(mut bytes: &[u8], depth: usize) -> Option<Value> {
    let mut items = Vec::new();
    while !bytes.is_empty() {
        items.push(take_packed(&mut bytes)?.try_unpack(depth)?);
    }
    Some(Value::list(items))
}

#[derive(Default)]
pub struct RecordBuilder(Vec<u8>);

impl RecordBuilder {
    /// A null makes the record a patch.
    pub fn push(&mut self, key: NameId, value: &Value) -> Result {
        varint::write(key, &mut self.0);
        if value.is_null() {
            self.0.extend([1, tag::NULL]);
            return Ok(());
        }
        self.push_value(value)
    }

    fn push_packed(&mut self, key: NameId, Packed(bytes): Packed) {
        varint::write(key, &mut self.0);
        varint::write(bytes.len() as u64, &mut self.0);
        self.0.extend_from_slice(bytes);
    }

    fn push_value(&mut self, value: &Value) -> Result {
        let start = self.0.len();
        match value {
            Value::Bool(truth) => self.0.push(if *truth { tag::TRUE } else { tag::FALSE }),
            Value::Int(number) => self.push_integer(tag::INTEGER, *number),
            Value::Float(number) => self.push_bytes(tag::FLOAT, &number.to_le_bytes()),
            Value::String(text) => self.push_bytes(tag::STRING, text.as_bytes()),
            Value::List(list) => {
                self.0.push(tag::LIST);
                list.iter().try_for_each(|item| self.push_value(item))?;
            }
            Value::Point(point) => {
                self.push_singles(tag::POINT, &[point.latitude, point.longitude])
            }
            Value::Vector(vector) => self.push_singles(tag::VECTOR, vector),
            Value::Moment(moment) => {
                let tag = match moment.kind() {
                    MomentKind::Date => tag::DATE,
                    MomentKind::Time => tag::TIME,
                    MomentKind::DateTime => tag::DATETIME,
                };
                self.push_integer(tag, moment.timestamp());
            }
            Value::Duration(duration) => self.push_integer(tag::DURATION, duration.timestamp()),
            Value::Null | Value::Map(_) | Value::Node(_) | Value::Edge(_) | Value::Path(_) => {
                return Err(Error::NotStorable);
            }
        }
        // The length is known only now, and goes before the value.
        let len = self.0.len() - start;
        varint::write(len as u64, &mut self.0);
        self.0[start..].rotate_left(len);
        Ok(())
    }

    fn push_bytes(&mut self, tag: u8, bytes: &[u8]) {
        self.0.push(tag);
        self.0.extend_from_slice(bytes);
    }

    fn push_integer(&mut self, tag: u8, number: i64) {
        let zigzag = (number << 1 ^ number >> 63) as u64;
        let len = size_of::<u64>() - zigzag.leading_zeros() as usize / 8;
        self.push_bytes(tag, &zigzag.to_le_bytes()[..len]);
    }

    fn push_singles(&mut self, tag: u8, singles: &[f32]) {
        self.0.push(tag);
        self.0
            .extend(singles.iter().flat_map(|single| single.to_le_bytes()));
    }

    /// Leaves the builder empty, for the next record.
    pub fn finish(&mut self) -> Record {
        let record = Record(SmallVec::from_slice(&self.0));
        self.0.clear();
        record
    }
}
