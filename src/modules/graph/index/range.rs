//! A label's entities in the order of one property.
//!
//! The tree holds no values, but a 64-bit *code* for each: its class in four bits, and then as much of
//! it as fits. Only long strings with one code are told apart by reading their records. Other values
//! may share a code, so a selection can have a few entities too many, and its user checks each.

use std::cmp::Ordering;
use std::hash::BuildHasher;
use std::ops::Range;

use foldhash::fast::FixedState;
use smallvec::{SmallVec, smallvec};

use crate::collections::tree::Tree;
use crate::modules::graph::budget::Budget;
use crate::modules::graph::error::Result;
use crate::modules::graph::store::{Column, Id, NameId, Record};
use crate::modules::graph::value::{Point, Value};

const CLASS_BITS: u32 = 4;
/// How many bytes of a string its code has. Its last four bits are the length, up to one more than this.
const CODED_BYTES: usize = 7;

#[derive(Clone, Copy)]
enum Class {
    Number,
    String,
    Bool,
    Temporal,
    /// By latitude.
    Point,
    /// Lists and vectors, by a hash.
    Other,
    /// A list has a further entry for each of its items, by a hash.
    Item,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Code(u64);

impl Code {
    fn new(class: Class, bits: u64) -> Self {
        Self((class as u64) << (u64::BITS - CLASS_BITS) | bits >> CLASS_BITS)
    }

    fn of(value: &Value) -> Self {
        match value {
            Value::Int(number) => Self::of_float(Class::Number, *number as f64),
            Value::Float(number) => Self::of_float(Class::Number, *number),
            Value::String(text) => Self::of_string(text.as_bytes()),
            Value::Bool(truth) => Self::of_float(Class::Bool, u8::from(*truth).into()),
            Value::Moment(moment) => Self::of_float(Class::Temporal, moment.timestamp() as f64),
            Value::Duration(duration) => {
                Self::of_float(Class::Temporal, duration.timestamp() as f64)
            }
            Value::Point(point) => Self::of_float(Class::Point, point.latitude.into()),
            _ => Self::of_hash(Class::Other, value),
        }
    }

    /// Flips bits so that integers sort as the floats do. Adding zero makes -0 the same as 0.
    fn of_float(class: Class, number: f64) -> Self {
        let bits = (number + 0.0).to_bits();
        Self::new(
            class,
            if bits >> 63 == 1 {
                !bits
            } else {
                bits | 1 << 63
            },
        )
    }

    fn of_string(text: &[u8]) -> Self {
        let mut bytes = [0; 8];
        let len = text.len().min(CODED_BYTES);
        bytes[..len].copy_from_slice(&text[..len]);
        bytes[CODED_BYTES] = (text.len().min(CODED_BYTES + 1) as u8) << CLASS_BITS;
        Self::new(Class::String, u64::from_be_bytes(bytes))
    }

    fn of_hash(class: Class, value: &Value) -> Self {
        Self::new(class, FixedState::default().hash_one(value))
    }

    fn class(self) -> u64 {
        self.0 >> (u64::BITS - CLASS_BITS)
    }

    fn is_of_long_string(self) -> bool {
        self.class() == Class::String as u64 && self.0 % 16 > CODED_BYTES as u64
    }
}

/// Packed, so that it takes 12 bytes.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct Entry {
    code: Code,
    id: Id,
}

impl Entry {
    fn code(self) -> Code {
        self.code
    }
}

/// Compares entries, for which it may have to read their strings.
#[derive(Clone, Copy)]
struct Order<'a> {
    key: NameId,
    records: &'a Column<Record>,
}

impl<'a> Order<'a> {
    fn text(self, id: Id) -> &'a [u8] {
        let value = self.records.record(id).get(self.key);
        value.and_then(|it| it.string_bytes()).unwrap_or_default()
    }

    /// How an entry stands to a value that has `code`, and is `text` if it is a string.
    #[inline]
    fn to_value(self, entry: Entry, code: Code, text: &[u8]) -> Ordering {
        match entry.code().cmp(&code) {
            Ordering::Equal if code.is_of_long_string() => self.text(entry.id).cmp(text),
            by_code => by_code,
        }
    }

    #[inline]
    fn between(self, a: Entry, b: Entry) -> Ordering {
        let by_value = match a.code().cmp(&b.code()) {
            Ordering::Equal if a.code().is_of_long_string() => self.text(a.id).cmp(self.text(b.id)),
            by_code => by_code,
        };
        by_value.then(a.id.cmp(&b.id))
    }

    fn entries_of(self, id: Id) -> SmallVec<[Entry; 1]> {
        let Some(packed) = self.records.record(id).get(self.key) else {
            return SmallVec::new();
        };
        let entry = |code| Entry { code, id };
        if let Some(text) = packed.string_bytes() {
            return smallvec![entry(Code::of_string(text))];
        }
        let value = packed.unpack();
        let mut entries: SmallVec<[_; 1]> = smallvec![entry(Code::of(&value))];
        if let Value::List(list) = &value {
            entries.extend(
                list.iter()
                    .map(|item| entry(Code::of_hash(Class::Item, item))),
            );
            entries.sort_unstable_by_key(|it| it.code());
            entries.dedup_by_key(|it| it.code());
        }
        entries
    }
}

#[derive(Clone)]
pub struct RangeIndex {
    pub key: NameId,
    entries: Tree<Entry>,
}

impl RangeIndex {
    pub fn build(
        key: NameId,
        ids: impl Iterator<Item = Id>,
        records: &Column<Record>,
        budget: &Budget,
    ) -> Result<Self> {
        let order = Order { key, records };
        let mut sorted = Vec::new();
        for id in ids {
            budget.spend(4)?;
            sorted.extend(order.entries_of(id));
        }
        sorted.sort_unstable_by(|&a, &b| order.between(a, b));
        let mut entries = Tree::new();
        for entry in sorted {
            entries.push_last(entry);
        }
        Ok(Self { key, entries })
    }

    fn order<'a>(&self, records: &'a Column<Record>) -> Order<'a> {
        Order {
            key: self.key,
            records,
        }
    }

    pub fn insert(&mut self, id: Id, records: &Column<Record>) {
        let order = self.order(records);
        for entry in order.entries_of(id) {
            self.entries.insert(entry, |&it| order.between(it, entry));
        }
    }

    pub fn remove(&mut self, id: Id, records: &Column<Record>) {
        let order = self.order(records);
        for entry in order.entries_of(id) {
            let removed = self.entries.remove(|&it| order.between(it, entry));
            removed.expect("the entity is in the index");
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn heap_bytes(&self) -> usize {
        self.entries.heap_bytes()
    }

    /// Estimates how many entities share a value, from a few entries that lie evenly apart.
    pub fn typical_share(&self, records: &Column<Record>) -> f64 {
        const SAMPLES: usize = 8;
        let order = self.order(records);
        let samples = (0..SAMPLES)
            .filter_map(|nth| self.entries.get((2 * nth + 1) * self.len() / (2 * SAMPLES)));
        let shares = samples.map(|&it| {
            self.select(|other| order.to_value(other, it.code, order.text(it.id)))
                .len()
        });
        shares.sum::<usize>() as f64 / SAMPLES as f64
    }

    /// The entries for which `compare` gives `Equal`.
    #[inline]
    fn select(&self, compare: impl Fn(Entry) -> Ordering) -> Selection<'_> {
        let start = self.entries.partition_point(|&it| compare(it).is_lt());
        // Most values are rare, and the next entries are at hand.
        const NEAR: usize = 2;
        let near = self.entries.range(start..start + NEAR);
        let end = match near.take_while(|&&it| compare(it).is_eq()).count() {
            NEAR => self.entries.partition_point(|&it| compare(it).is_le()),
            count => start + count,
        };
        Selection {
            index: self,
            ranks: start..end,
        }
    }

    pub fn equal_to(&self, value: &Value, records: &Column<Record>) -> Selection<'_> {
        self.around(value, Ordering::Equal, records)
    }

    /// The values that equal `value`, and those of its class on one `side` of it.
    #[inline]
    pub fn around(&self, value: &Value, side: Ordering, records: &Column<Record>) -> Selection<'_> {
        let (order, code) = (self.order(records), Code::of(value));
        let text = value.as_str().unwrap_or_default().as_bytes();
        let is_ordered = code.class() < Class::Point as u64;
        self.select(|entry| match order.to_value(entry, code, text) {
            place if side.is_eq() || entry.code().class() != code.class() => place,
            place if is_ordered && place == side.reverse() => place,
            _ => Ordering::Equal,
        })
    }

    pub fn starting_with(&self, prefix: &str, records: &Column<Record>) -> Selection<'_> {
        let (order, prefix) = (self.order(records), prefix.as_bytes());
        // No text has this byte.
        let past = [prefix, &[u8::MAX]].concat();
        self.select(|entry| {
            let to = |text| order.to_value(entry, Code::of_string(text), text);
            within(to(prefix), to(&past))
        })
    }

    pub fn with_item(&self, item: &Value) -> Selection<'_> {
        let code = Code::of_hash(Class::Item, item);
        self.select(|entry| entry.code().cmp(&code))
    }

    /// The points in the band of latitudes that a circle covers.
    pub fn near(&self, centre: Point, metres: f64) -> Selection<'_> {
        // A distance is rounded to a single.
        let reach = (metres.max(0.0) * 1.000_001 / Point::EARTH_RADIUS).to_degrees();
        let [south, north] =
            [-reach, reach].map(|it| Code::of_float(Class::Point, f64::from(centre.latitude) + it));
        self.select(|entry| within(entry.code().cmp(&south), entry.code().cmp(&north)))
    }
}

/// How something stands to an interval, given how it stands to each end.
fn within(to_start: Ordering, to_end: Ordering) -> Ordering {
    if to_start.is_lt() {
        to_start
    } else {
        to_end.max(Ordering::Equal)
    }
}

/// A stretch of an index, in which no entity comes twice.
#[derive(Clone)]
pub struct Selection<'a> {
    index: &'a RangeIndex,
    ranks: Range<usize>,
}

impl<'a> Selection<'a> {
    pub fn len(&self) -> usize {
        self.ranks.len()
    }

    pub fn ids(&self) -> impl Iterator<Item = Id> + use<'a> {
        self.index
            .entries
            .range(self.ranks.clone())
            .map(|entry| entry.id)
    }

    /// The entities that are in both, if these are of one index and neither is of the items of lists.
    pub fn intersection(&self, other: &Self) -> Option<Self> {
        let is_of_items = |it: &Self| {
            let first = it.index.entries.get(it.ranks.start);
            first.is_some_and(|entry| entry.code().class() == Class::Item as u64)
        };
        let can_meet =
            std::ptr::eq(self.index, other.index) && !is_of_items(self) && !is_of_items(other);
        let ranks = self.ranks.start.max(other.ranks.start)..self.ranks.end.min(other.ranks.end);
        can_meet.then_some(Self {
            index: self.index,
            ranks,
        })
    }
}
