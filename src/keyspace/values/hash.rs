//! Hashes. A small one is packed in its entry, as field, value, field, value. A big one is a table.
//!
//! Once any field gets a deadline, a packed hash becomes *timed*, which is Redis's `listpackex`.
//! Each field then has a third element, its deadline or 0 for none. The fields are sorted by
//! deadline, with those that have none last. RDB files use the same layout.
//!
//! A small hash of a common shape is *templated* instead, and packs only its values.
//!
//! One long value makes Redis turn any hash into a table. A hash with few fields, such as a document
//! with a text or an embedding, stays packed here, which spares it some 250 bytes and three cache
//! misses. It is called a table all the same.

mod templated;
#[cfg(test)]
mod tests;

use std::iter;

use rand::{Rng, RngExt};
use ref_cast::RefCast;

use super::{Form, Kind, Large, MAX_PACKED_BYTES, Value, sampled_bytes};
use crate::collections::field_table::{self, FieldTable};
use crate::collections::packed::{Element, Packed, Position};
use crate::collections::record::Record;
use crate::collections::table::Table;
use crate::config::Encodings;
use crate::keyspace::entry::Payload;
use crate::keyspace::{Entry, Millis, NewDeadline, Template};

/// The latest deadline that a field can have, as in Redis.
pub const LAST_FIELD_DEADLINE: Millis = (1 << 46) - 1;

/// A hash with a long value stays packed up to this many fields and this many bytes. Each write may
/// move all the bytes.
const LONG_PACKED_FIELDS: usize = 16;
const LONG_PACKED_BYTES: usize = 8 << 10;

/// One field of a hash, with its value and its deadline.
#[derive(Clone, Copy)]
pub struct Field<'a> {
    pub name: Element<'a>,
    pub value: Element<'a>,
    pub deadline: Option<Millis>,
}

impl<'a> Field<'a> {
    #[inline]
    fn of(record: &'a Record) -> Self {
        let (value, deadline) = field_table::contents(record);
        Self {
            name: Element::Bytes(record.key()),
            value: Element::Bytes(value),
            deadline,
        }
    }

    #[inline]
    pub fn has_expired(&self, now: Millis) -> bool {
        self.deadline.is_some_and(|deadline| deadline < now)
    }
}

/// An entry that holds a hash. Its methods see expired fields until the database removes them,
/// except for those with `live` in their names.
#[derive(RefCast)]
#[repr(transparent)]
pub struct Hash(Entry);

impl Hash {
    /// Makes a hash from a loaded listpack, whose fields must be distinct. Returns `None` if it
    /// `is_timed` and its deadlines are out of range or out of order.
    pub fn from_packed(
        key: &[u8],
        packed: Packed<&[u8]>,
        is_timed: bool,
        limits: &Encodings,
    ) -> Option<Self> {
        if is_timed && !has_valid_deadlines(packed) {
            return None;
        }
        let form = if is_timed {
            Form::PackedTimedHash
        } else {
            Form::PackedHash
        };
        let mut hash = Self(Entry::new(key, form, packed.as_bytes(), None));
        let max_len = limits.hash_max_listpack_value;
        let is_long = |element| matches!(element, Element::Bytes(bytes) if bytes.len() > max_len);
        if hash.len() > limits.hash_max_listpack_entries || packed.iter().any(is_long) {
            hash.unpack();
        }
        Some(hash)
    }

    #[inline]
    fn table(&self) -> Option<&FieldTable> {
        if let Some(Large::Hash(table)) = self.0.large() {
            Some(table)
        } else {
            None
        }
    }

    #[inline]
    fn table_mut(&mut self) -> Option<&mut FieldTable> {
        if let Some(Large::Hash(table)) = self.0.large_mut() {
            Some(table)
        } else {
            None
        }
    }

    /// The packed elements, which are only the values if the hash is templated. The sequence is empty
    /// if the hash is a table.
    #[inline]
    pub fn packed(&self) -> Packed<&[u8]> {
        Packed::new(match self.0.form().has_address() {
            false => self.0.payload(),
            true => self.0.templated().map_or(&[][..], |(_, values)| values),
        })
    }

    /// The names and values, if the hash is packed and neither timed nor templated.
    pub fn packed_pairs(&self) -> Option<Packed<&[u8]>> {
        (self.0.form() == Form::PackedHash).then(|| self.packed())
    }

    #[inline]
    fn packed_mut(&mut self) -> Packed<Payload<'_>> {
        Packed::new(self.0.payload_mut())
    }

    /// How many packed elements a field takes.
    #[inline]
    fn stride(&self) -> usize {
        match self.0.form() {
            Form::PackedTimedHash => 3,
            form if form.has_template() => 1,
            _ => 2,
        }
    }

    #[inline]
    fn packed_fields(&self, from: Position) -> impl Iterator<Item = Field<'_>> {
        let mut elements = self.packed().iter_from(from);
        let is_timed = self.stride() == 3;
        let mut names = self.template().map(|template| template.names().iter());
        iter::from_fn(move || {
            let name = match &mut names {
                Some(names) => names.next()?,
                None => elements.next()?,
            };
            let value = elements.next()?;
            let third = if is_timed { elements.next() } else { None };
            let deadline = match third {
                Some(Element::Int(deadline @ 1..)) => Some(deadline),
                _ => None,
            };
            Some(Field {
                name,
                value,
                deadline,
            })
        })
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.table().map_or_else(
            || self.packed().len() / self.stride(),
            |table| table.records().len(),
        )
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<Field<'_>> {
        if let Some(template) = self.template() {
            return self.get_templated(template, name);
        }
        match self.table() {
            Some(table) => table.records().get(name).map(Field::of),
            None => self
                .packed_fields(self.packed().find(Element::new(name), self.stride())?)
                .next(),
        }
    }

    #[inline]
    pub fn get_live(&self, name: &[u8], now: Millis) -> Option<Field<'_>> {
        self.get(name).filter(|field| !field.has_expired(now))
    }

    /// The number of fields that have not expired.
    #[inline]
    pub fn live_len(&self, now: Millis) -> usize {
        let expired = match self.table() {
            Some(table) => table.count_expired(now),
            None if self.0.form() != Form::PackedTimedHash => 0,
            None => self
                .packed_fields(Position::START)
                .take_while(|field| field.has_expired(now))
                .count(),
        };
        self.len() - expired
    }

    #[inline]
    pub fn live_fields(&self, now: Millis) -> impl Iterator<Item = Field<'_>> {
        self.fields().filter(move |field| !field.has_expired(now))
    }

    #[inline]
    pub fn fields(&self) -> impl Iterator<Item = Field<'_>> {
        let records = self
            .table()
            .into_iter()
            .flat_map(|table| table.records().iter());
        self.packed_fields(Position::START)
            .chain(records.map(Field::of))
    }

    /// Does one step of HSCAN, and returns the next cursor. A packed hash is visited in one step.
    pub fn scan<'a>(&'a self, cursor: u32, mut visit: impl FnMut(Field<'a>)) -> u32 {
        self.packed_fields(Position::START).for_each(&mut visit);
        self.table().map_or(0, |table| {
            table
                .records()
                .scan(cursor, |record| visit(Field::of(record)))
        })
    }

    pub fn sample(&self, rng: &mut impl Rng) -> Option<Field<'_>> {
        match self.table() {
            Some(table) => table.sample(rng).map(Field::of),
            None => self
                .packed_fields(Position::START)
                .nth(rng.random_range(0..self.len().max(1))),
        }
    }

    /// The earliest deadline of any field.
    #[inline]
    pub fn first_deadline(&self) -> Option<Millis> {
        match self.table() {
            Some(table) => table.first_deadline(),
            None if self.0.form() != Form::PackedTimedHash => None,
            None => self.packed_fields(Position::START).next()?.deadline,
        }
    }

    /// Sets a field's value and deadline. Returns whether the field is new.
    #[inline]
    pub fn insert(
        &mut self,
        name: &[u8],
        value: &[u8],
        deadline: NewDeadline,
        limits: &Encodings,
    ) -> bool {
        if self.template().is_some() {
            let has_deadline = matches!(deadline, NewDeadline::At(_));
            if !has_deadline && self.replace_templated(name, value, limits) {
                return false;
            }
            self.detach();
        }
        if self.table().is_none() {
            let is_short = name.len().max(value.len()) <= limits.hash_max_listpack_value;
            let is_long = !is_short || self.has_long_values();
            let bytes = self.0.payload().len() + name.len() + value.len();
            let is_untimed = self.stride() == 2 && !matches!(deadline, NewDeadline::At(_));
            let stays_packed = match is_long {
                true => is_untimed && bytes <= LONG_PACKED_BYTES,
                false => bytes < MAX_PACKED_BYTES,
            };
            if stays_packed {
                if is_long {
                    self.0.set_form(Form::LongPackedHash);
                }
                let is_new = self.insert_packed(name, value, deadline);
                if self.len() > limits.hash_max_listpack_entries
                    || is_long && self.len() > LONG_PACKED_FIELDS
                {
                    self.unpack();
                }
                return is_new;
            }
        }
        self.unpack()
            .insert(name, value, |old| deadline.replacing(old))
    }

    fn insert_packed(&mut self, name: &[u8], value: &[u8], deadline: NewDeadline) -> bool {
        let stride = self.stride();
        let field = Element::new(name);
        let value = Element::new(value);
        let mut packed = self.packed_mut();
        let found = packed.find(field, stride);
        match found {
            Some(at) => packed.replace(packed.skip(at, 1), value),
            None => packed.push(&[field, value, Element::Int(0)][..stride]),
        }
        match deadline {
            NewDeadline::At(deadline) => self.set_deadline(name, Some(deadline)),
            NewDeadline::None if stride == 3 => self.set_deadline(name, None),
            _ => {}
        }
        found.is_none()
    }

    /// Converts the hash to a table, unless it is one already. It is never packed again.
    #[inline]
    pub fn unpack(&mut self) -> &mut FieldTable {
        if self.table().is_none() {
            let mut table = FieldTable::default();
            for field in self.fields() {
                table.insert(&field.name.text(), &field.value.text(), |_| field.deadline);
            }
            self.0.set_large(Large::Hash(table));
        }
        self.table_mut().expect("it is a table by now")
    }

    /// Converts a packed hash to the timed layout, in which each field has room for a deadline.
    pub fn make_timed(&mut self) {
        if self.template().is_some() {
            self.detach();
        }
        if self.has_long_values() {
            self.unpack();
        } else if self.0.form() == Form::PackedHash {
            let mut timed = Packed::new(Vec::new());
            for field in self.fields() {
                timed.push(&[field.name, field.value, Element::Int(0)]);
            }
            self.0.set_payload(Form::PackedTimedHash, timed.as_bytes());
        }
    }

    /// Sets or removes the deadline of an existing field. A deadline must be between 1 and
    /// [`LAST_FIELD_DEADLINE`].
    pub fn set_deadline(&mut self, name: &[u8], deadline: Option<Millis>) {
        if self.template().is_some() && deadline.is_some() {
            self.detach();
        }
        if self.has_long_values() && deadline.is_some() {
            self.unpack();
        }
        if let Some(table) = self.table_mut() {
            return table.set_deadline(name, deadline);
        }
        let Some(field) = self.get(name) else { return };
        if field.deadline == deadline {
            return;
        }
        // A packed hash is sorted by deadline, so the field is taken out and inserted again.
        let value = field.value.text().to_vec();
        self.make_timed();
        self.remove(name);
        let is_earlier = |field: &Field| {
            deadline.is_none_or(|deadline| field.deadline.is_some_and(|other| other < deadline))
        };
        let earlier_fields = self.fields().take_while(is_earlier).count();
        let at = self.packed().position(3 * earlier_fields);
        self.packed_mut().insert(
            at,
            &[
                Element::new(name),
                Element::new(&value),
                Element::Int(deadline.unwrap_or(0)),
            ],
        );
    }

    /// Removes a field. Returns whether it existed.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        if self.template().is_some() {
            if self.get(name).is_none() {
                return false;
            }
            self.detach();
        }
        if let Some(table) = self.table_mut() {
            return table.remove(name);
        }
        let stride = self.stride();
        let mut packed = self.packed_mut();
        let Some(at) = packed.find(Element::new(name), stride) else {
            return false;
        };
        packed.remove(at, stride);
        true
    }

    /// Removes the field with the earliest deadline if it has expired by `now`, and returns its
    /// name.
    pub(in crate::keyspace) fn pop_expired(&mut self, now: Millis) -> Option<Vec<u8>> {
        if let Some(table) = self.table_mut() {
            return table.pop_expired(now).map(|record| record.key().to_vec());
        }
        let first = self.fields().next()?;
        if !first.has_expired(now) {
            return None;
        }
        let name = first.name.text().to_vec();
        self.packed_mut().remove(Position::START, 3);
        Some(name)
    }
}

/// Whether the deadlines of a timed packed hash are in range and in order.
fn has_valid_deadlines(packed: Packed<&[u8]>) -> bool {
    let mut previous = 0;
    for element in packed.iter().skip(2).step_by(3) {
        let deadline = match element {
            Element::Int(0) => Millis::MAX,
            Element::Int(deadline @ 1..=LAST_FIELD_DEADLINE) => deadline,
            _ => return false,
        };
        if deadline < previous {
            return false;
        }
        previous = deadline;
    }
    true
}

impl Value for Hash {
    const KIND: Kind = Kind::Hash;

    fn empty(key: &[u8]) -> Self {
        Self(Entry::new(key, Form::PackedHash, &[], None))
    }

    fn into_entry(self) -> Entry {
        self.0
    }

    fn encoding(&self) -> &'static str {
        match self.0.form() {
            Form::LongTemplatedHash => "template-array",
            _ if self.template().is_some_and(Template::is_declared) => "template-listpack",
            Form::PackedHash | Form::TemplatedHash => "listpack",
            Form::PackedTimedHash => "listpackex",
            _ => "hashtable",
        }
    }

    fn outside_bytes(&self, samples: usize) -> usize {
        self.table().map_or(0, |table| {
            table.index_bytes() + sampled_bytes(table.records(), samples)
        })
    }

    fn allocations(&self) -> usize {
        1 + self.members().map_or(0, Table::len)
    }

    #[inline]
    fn members(&self) -> Option<&Table<Record>> {
        self.table().map(FieldTable::records)
    }
}
