//! The value of a property or of an expression.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use super::bytes::Bytes;
use super::error::{ExpressionError, lossy};
use super::number::{as_integer, parse_number, print};
use crate::resp::{self, Reply};

/// Values are equal when they would fall in one group: `1` is not `"1"`, and NaN is itself. The
/// `==` of an expression is [`Value::loosely_equals`].
#[derive(Clone, Debug, Default)]
pub enum Value {
    #[default]
    Null,
    Number(f64),
    String(Bytes),
    Array(Arc<[Value]>),
    Map(Arc<[(Value, Value)]>),
    /// What a JSON path matched, from dialect 3 on.
    Matches(Arc<Matches>),
}

#[derive(Debug)]
pub struct Matches {
    /// What expressions, sorting and grouping see.
    first: Value,
    /// What a reply shows.
    all: Value,
}

/// How numbers are written in a reply.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Format {
    #[default]
    String,
    /// As RESP3's integers and doubles.
    Expand,
}

impl Value {
    #[inline]
    pub fn string(bytes: &[u8]) -> Self {
        Self::String(Bytes::new(bytes))
    }

    pub fn matches(first: Self, all: Self) -> Self {
        Self::Matches(Arc::new(Matches { first, all }))
    }

    /// The value to compute with, which for a JSON path is its first match.
    #[inline]
    pub fn plain(&self) -> &Self {
        match self {
            Self::Matches(matches) => &matches.first,
            _ => self,
        }
    }

    pub fn is_null(&self) -> bool {
        matches!(self.plain(), Self::Null)
    }

    /// A number, or a string that reads as one.
    #[inline]
    pub fn to_number(&self) -> Option<f64> {
        match self.plain() {
            Self::Number(number) => Some(*number),
            Self::String(bytes) => parse_number(bytes),
            _ => None,
        }
    }

    #[inline]
    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self.plain() {
            Self::String(bytes) => Some(bytes),
            _ => None,
        }
    }

    /// A string as it is, a number as it is printed, and anything else as the empty string.
    pub fn to_bytes(&self) -> Bytes {
        match self.plain() {
            Self::String(bytes) => bytes.clone(),
            Self::Number(number) => Bytes::new(&print(*number)),
            _ => Bytes::new(b""),
        }
    }

    /// How an error quotes the value.
    pub(super) fn quoted(&self) -> String {
        lossy(self.as_bytes().unwrap_or(b"(null)"))
    }

    /// Whether a filter passes: for a number other than 0, or a string or array that is not empty.
    pub fn is_true(&self) -> bool {
        match self.plain() {
            Self::Number(number) => *number != 0.0,
            Self::String(bytes) => !bytes.is_empty(),
            Self::Array(items) => !items.is_empty(),
            _ => false,
        }
    }

    /// The order of `<`. Null is least, and arrays go by their first items. Beside a number, the
    /// other value must read as one. NaN is neither less nor greater than any number.
    pub fn compare(&self, other: &Self) -> Result<Ordering, ExpressionError> {
        let number = |value: &Self| {
            let error = || ExpressionError::NotComparable(value.quoted());
            value.to_number().ok_or_else(error)
        };
        Ok(match (self.plain(), other.plain()) {
            (Self::Null, _) | (_, Self::Null) => other.is_null().cmp(&self.is_null()),
            (Self::Number(_), _) | (_, Self::Number(_)) => {
                let order = number(self)?.partial_cmp(&number(other)?);
                order.unwrap_or(Ordering::Equal)
            }
            (Self::Array(left), Self::Array(right)) => match (left.first(), right.first()) {
                (Some(left), Some(right)) => left.compare(right)?,
                _ => left.len().cmp(&right.len()),
            },
            (left, right) => {
                let left = left.as_bytes().unwrap_or_default();
                left.cmp(right.as_bytes().unwrap_or_default())
            }
        })
    }

    pub fn loosely_equals(&self, other: &Self) -> bool {
        self.compare(other).is_ok_and(Ordering::is_eq)
    }

    /// The order of SORTBY. It is that of [`compare`](Self::compare) between values of one kind.
    /// Sorting needs a total order, so the kinds do not mix, and NaN comes after the other numbers.
    #[inline]
    pub fn sort_order(&self, other: &Self) -> Ordering {
        match (self.plain(), other.plain()) {
            (Self::Number(left), Self::Number(right)) => left
                .partial_cmp(right)
                .unwrap_or_else(|| left.is_nan().cmp(&right.is_nan())),
            (Self::String(left), Self::String(right)) => left[..].cmp(right),
            (Self::Array(left), Self::Array(right)) => match (left.first(), right.first()) {
                (Some(left), Some(right)) => left.sort_order(right),
                _ => left.len().cmp(&right.len()),
            },
            (left, right) => left.rank().cmp(&right.rank()),
        }
    }

    fn rank(&self) -> u8 {
        match self {
            Self::Null => 0,
            Self::Array(_) => 1,
            Self::Map(_) => 2,
            Self::Number(_) => 3,
            Self::String(_) | Self::Matches(_) => 4,
        }
    }

    /// The memory that the value refers to, counted as if it shared none.
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        let whole = |value: &Self| size_of::<Self>() + value.heap_bytes();
        match self {
            Self::Null | Self::Number(_) => 0,
            Self::String(bytes) => bytes.heap_bytes(),
            Self::Array(items) => items.iter().map(whole).sum(),
            Self::Map(pairs) => pairs.iter().map(|it| whole(&it.0) + whole(&it.1)).sum(),
            Self::Matches(matches) => whole(&matches.first) + whole(&matches.all),
        }
    }

    pub fn reply(&self, reply: &mut Reply, format: Format) {
        match self {
            Self::Null => reply.null(),
            Self::Number(number) => match (format, as_integer(*number)) {
                (Format::String, _) => reply.bulk(&print(*number)[..]),
                (Format::Expand, Some(integer)) => reply.integer(integer),
                (Format::Expand, None) => reply.double(*number),
            },
            Self::String(bytes) => reply.bulk(&bytes[..]),
            Self::Array(items) => {
                reply.array(items.len());
                for item in items.iter() {
                    item.reply(reply, format);
                }
            }
            Self::Map(pairs) => {
                reply.map(pairs.len());
                for (name, value) in pairs.iter() {
                    name.reply(reply, format);
                    value.reply(reply, format);
                }
            }
            Self::Matches(matches) => matches.all.reply(reply, format),
        }
    }

    /// Writes the value for another shard, which unlike a client must get it back exactly. A number
    /// is its bits, and what is neither that nor a string is a list that starts with its kind.
    pub fn send(&self, reply: &mut Reply) {
        let (kind, items): (_, Vec<&Self>) = match self {
            Self::Number(number) => return reply.integer(number.to_bits() as i64),
            Self::String(bytes) => return reply.bulk(&bytes[..]),
            Self::Null => ("null", Vec::new()),
            Self::Array(items) => ("array", items.iter().collect()),
            Self::Map(pairs) => ("map", pairs.iter().flat_map(|it| [&it.0, &it.1]).collect()),
            Self::Matches(matches) => ("matches", vec![&matches.first, &matches.all]),
        };
        reply.array(1 + items.len());
        reply.status(kind);
        for item in items {
            item.send(reply);
        }
    }

    /// Reads what [`send`](Self::send) has written.
    pub fn receive(sent: &resp::Value) -> Option<Self> {
        let (kind, items) = match sent {
            resp::Value::Integer(bits) => return Some(f64::from_bits(*bits as u64).into()),
            resp::Value::Bulk(bytes) => return Some(Self::string(bytes)),
            list => list.items().split_first()?,
        };
        let items: Vec<_> = items.iter().map(Self::receive).collect::<Option<_>>()?;
        Some(match (kind.bytes(), &items[..]) {
            (b"null", []) => Self::Null,
            (b"array", _) => Self::Array(items.into()),
            (b"map", _) => Self::Map(
                items
                    .as_chunks()
                    .0
                    .iter()
                    .cloned()
                    .map(Into::into)
                    .collect(),
            ),
            (b"matches", [first, all]) => Self::matches(first.clone(), all.clone()),
            _ => return None,
        })
    }
}

impl From<f64> for Value {
    fn from(number: f64) -> Self {
        Self::Number(number)
    }
}

impl From<bool> for Value {
    fn from(holds: bool) -> Self {
        Self::Number(holds.into())
    }
}

impl PartialEq for Value {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        match (self.plain(), other.plain()) {
            (Self::Null, Self::Null) => true,
            (Self::Number(left), Self::Number(right)) => left.to_bits() == right.to_bits(),
            (Self::String(left), Self::String(right)) => left[..] == right[..],
            (Self::Array(left), Self::Array(right)) => left == right,
            (Self::Map(left), Self::Map(right)) => left == right,
            _ => false,
        }
    }
}

impl Eq for Value {}

impl Hash for Value {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Self::Null => state.write_u8(0),
            Self::Number(number) => state.write_u64(number.to_bits()),
            Self::String(bytes) => state.write(bytes),
            Self::Array(items) => items.hash(state),
            Self::Map(pairs) => pairs.hash(state),
            Self::Matches(matches) => matches.first.hash(state),
        }
    }
}
