//! Sets. A small one is stored in its entry, as an intset or a packed sequence. A big one is a
//! table.

use rand::{Rng, RngExt};
use ref_cast::RefCast;

use super::{Form, Kind, Large, MAX_PACKED_BYTES, Value, sampled_bytes};
use crate::collections::intset::IntSet;
use crate::collections::packed::{Element, Packed};
use crate::collections::record::Record;
use crate::collections::table::Table;
use crate::config::Encodings;
use crate::keyspace::Entry;

/// The size of a collection, in the terms that decide whether it may be packed.
#[derive(Clone, Copy, Default)]
pub(super) struct Extent {
    members: usize,
    longest: usize,
    bytes: usize,
}

impl Extent {
    /// The extent of a collection that is packed already. Its members passed the limit on length
    /// when they were added, so they are not measured again.
    pub(super) fn packed(members: usize, bytes: usize) -> Self {
        Self {
            members,
            longest: 0,
            bytes,
        }
    }

    pub(super) fn of<'a>(members: impl Iterator<Item = Element<'a>>) -> Self {
        let mut extent = Self::default();
        for member in members {
            extent = extent.with(&member.text());
        }
        extent
    }

    /// The extent after adding `member`.
    pub(super) fn with(self, member: &[u8]) -> Self {
        // Enough for the framing of a member, and a score beside it.
        const OVERHEAD_BYTES: usize = 48;
        let bytes = self.bytes + member.len() + OVERHEAD_BYTES;
        Self {
            members: self.members + 1,
            longest: self.longest.max(member.len()),
            bytes,
        }
    }

    pub(super) fn is_within(self, max_members: usize, max_len: usize) -> bool {
        self.members <= max_members && self.longest <= max_len && self.bytes <= MAX_PACKED_BYTES
    }
}

fn fits_packed(extent: Extent, limits: &Encodings) -> bool {
    extent.is_within(
        limits.set_max_listpack_entries,
        limits.set_max_listpack_value,
    )
}

fn fits_ints(members: usize, limits: &Encodings) -> bool {
    const MAX_INTS: usize = MAX_PACKED_BYTES / size_of::<i64>() - 1;
    members <= limits.set_max_intset_entries.min(MAX_INTS)
}

/// A set's members, in whichever encoding it has.
#[derive(Clone, Copy)]
pub enum Storage<'a> {
    Ints(IntSet<&'a [u8]>),
    Packed(Packed<&'a [u8]>),
    Table(&'a Table<Record>),
}

/// An entry that holds a set.
#[derive(RefCast)]
#[repr(transparent)]
pub struct Set(Entry);

impl Set {
    /// Makes a set of distinct `members`, in the most compact encoding that `limits` allow.
    pub fn from_members(key: &[u8], members: &[Element], limits: &Encodings) -> Self {
        let mut set = Self::empty(key);
        if fits_ints(members.len(), limits)
            && let Some(numbers) = sorted_integers(members)
        {
            let mut ints = IntSet::new(set.0.payload_mut());
            for number in numbers {
                ints.insert(number);
            }
        } else if fits_packed(Extent::of(members.iter().copied()), limits) {
            set.0.set_form(Form::PackedSet);
            Packed::new(set.0.payload_mut()).push(members);
        } else {
            set.0.set_large(table_of(members.iter().copied()));
        }
        set
    }

    #[inline]
    pub fn storage(&self) -> Storage<'_> {
        match self.0.large() {
            Some(Large::Set(table)) => Storage::Table(table),
            _ if self.0.form() == Form::IntSet => Storage::Ints(IntSet::new(self.0.payload())),
            _ => Storage::Packed(Packed::new(self.0.payload())),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self.storage() {
            Storage::Ints(ints) => ints.len(),
            Storage::Packed(packed) => packed.len(),
            Storage::Table(table) => table.len(),
        }
    }

    #[inline]
    pub fn contains(&self, member: &[u8]) -> bool {
        match self.storage() {
            Storage::Table(table) => table.get(member).is_some(),
            _ => self.contains_element(Element::new(member)),
        }
    }

    #[inline]
    pub fn contains_element(&self, member: Element) -> bool {
        match self.storage() {
            Storage::Ints(ints) => matches!(member, Element::Int(number) if ints.contains(number)),
            Storage::Packed(packed) => packed.find(member, 1).is_some(),
            Storage::Table(table) => table.get(&member.text()).is_some(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Element<'_>> {
        // The three encodings' iterators differ in type, so they are chained, with two of them
        // empty.
        let mut numbers = None;
        let mut elements = None;
        let mut records = None;
        match self.storage() {
            Storage::Ints(ints) => numbers = Some(ints.iter().map(Element::Int)),
            Storage::Packed(packed) => elements = Some(packed.iter()),
            Storage::Table(table) => {
                records = Some(table.iter().map(|record| Element::new(record.key())))
            }
        }
        numbers
            .into_iter()
            .flatten()
            .chain(elements.into_iter().flatten())
            .chain(records.into_iter().flatten())
    }

    pub fn random(&self, rng: &mut impl Rng) -> Option<Element<'_>> {
        let mut index = || rng.random_range(0..self.len().max(1));
        match self.storage() {
            Storage::Ints(ints) => ints.get(index()).map(Element::Int),
            Storage::Packed(packed) => packed.get(packed.position(index())),
            Storage::Table(table) => table.sample(rng).map(|at| Element::new(table.at(at).key())),
        }
    }

    /// Chooses the encoding ahead of adding `count` members that start with `first`, so that the
    /// set need not be converted halfway through.
    #[inline]
    pub fn expect(&mut self, count: usize, first: &[u8], limits: &Encodings) {
        if self.0.large().is_some() {
            return;
        }
        if self.len() == 0
            && !(fits_ints(count, limits) && matches!(Element::new(first), Element::Int(_)))
        {
            self.0.set_payload(Form::PackedSet, &[]);
        }
        let fits = match self.0.form() {
            Form::IntSet => fits_ints(count, limits),
            _ => count <= limits.set_max_listpack_entries,
        };
        if !fits {
            self.unpack();
        }
    }

    /// Returns whether `member` is new.
    #[inline]
    pub fn insert(&mut self, member: &[u8], limits: &Encodings) -> bool {
        let Some(Large::Set(table)) = self.0.large_mut() else {
            return self.insert_small(member, limits);
        };
        let hash = table.hash(member);
        let is_new = table.find(hash, member).is_none();
        if is_new {
            table.insert(hash, Record::new(member, []));
        }
        is_new
    }

    fn insert_small(&mut self, member: &[u8], limits: &Encodings) -> bool {
        let element = Element::new(member);
        if let (Form::IntSet, Element::Int(number)) = (self.0.form(), element) {
            let is_new = IntSet::new(self.0.payload_mut()).insert(number);
            if is_new && !fits_ints(self.len(), limits) {
                self.unpack();
            }
            return is_new;
        }
        if self.contains_element(element) {
            return false;
        }
        let extent = match self.0.form() {
            Form::IntSet => Extent::of(self.iter()),
            _ => Extent::packed(self.len(), self.0.payload().len()),
        };
        if !fits_packed(extent.with(member), limits) {
            self.unpack();
            return self.insert(member, limits);
        }
        if self.0.form() == Form::IntSet {
            self.pack();
        }
        Packed::new(self.0.payload_mut()).push(&[element]);
        true
    }

    /// Returns whether `member` was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        if let Some(Large::Set(table)) = self.0.large_mut() {
            let Some(at) = table.find(table.hash(member), member) else {
                return false;
            };
            table.remove_at(at);
            return true;
        }
        match (self.0.form(), Element::new(member)) {
            (Form::IntSet, Element::Int(number)) => {
                IntSet::new(self.0.payload_mut()).remove(number)
            }
            (Form::IntSet, _) => false,
            (_, element) => {
                let mut packed = Packed::new(self.0.payload_mut());
                let Some(at) = packed.find(element, 1) else {
                    return false;
                };
                packed.remove(at, 1);
                true
            }
        }
    }

    /// Removes a random member, and calls `take` on it. An empty set is left as it is.
    pub fn pop(&mut self, rng: &mut impl Rng, take: impl FnOnce(Element)) {
        if let Some(Large::Set(table)) = self.0.large_mut() {
            if let Some(at) = table.sample(rng) {
                take(Element::new(table.remove_at(at).key()));
            }
        } else if let Storage::Packed(packed) = self.storage() {
            let at = packed.position(rng.random_range(0..packed.len().max(1)));
            if let Some(member) = packed.get(at) {
                take(member);
            }
            Packed::new(self.0.payload_mut()).remove(at, 1);
        } else if let Some(member @ Element::Int(number)) = self.random(rng) {
            take(member);
            IntSet::new(self.0.payload_mut()).remove(number);
        }
    }

    pub fn clear(&mut self) {
        self.0.set_payload(Form::IntSet, &[]);
    }

    /// Converts a table back to a packed set, if it has become small enough.
    pub fn compact(&mut self, limits: &Encodings) {
        let is_short = self.0.large().is_some() && self.len() <= limits.set_max_listpack_entries;
        if is_short && fits_packed(Extent::of(self.iter()), limits) {
            self.pack();
        }
    }

    fn pack(&mut self) {
        let mut packed = Packed::new(Vec::new());
        for member in self.iter() {
            packed.push(&[member]);
        }
        self.0.set_payload(Form::PackedSet, packed.as_bytes());
    }

    #[cold]
    fn unpack(&mut self) {
        self.0.set_large(table_of(self.iter()));
    }
}

/// The members as sorted integers, or `None` if any is not an integer.
fn sorted_integers(members: &[Element]) -> Option<Vec<i64>> {
    let number = |member: &Element| {
        if let Element::Int(number) = *member {
            Some(number)
        } else {
            None
        }
    };
    let mut numbers: Vec<_> = members.iter().map(number).collect::<Option<_>>()?;
    numbers.sort_unstable();
    Some(numbers)
}

fn table_of<'a>(members: impl Iterator<Item = Element<'a>>) -> Large {
    let mut table = Table::default();
    for member in members {
        let member = member.text();
        table.insert(table.hash(&member), Record::new(&member, []));
    }
    Large::Set(table)
}

impl Value for Set {
    const KIND: Kind = Kind::Set;

    fn empty(key: &[u8]) -> Self {
        Self(Entry::new(key, Form::IntSet, &[], None))
    }

    fn into_entry(self) -> Entry {
        self.0
    }

    fn encoding(&self) -> &'static str {
        match self.storage() {
            Storage::Ints(_) => "intset",
            Storage::Packed(_) => "listpack",
            Storage::Table(_) => "hashtable",
        }
    }

    fn outside_bytes(&self, samples: usize) -> usize {
        self.members()
            .map_or(0, |table| sampled_bytes(table, samples))
    }

    fn allocations(&self) -> usize {
        self.members().map_or(1, Table::len)
    }

    #[inline]
    fn members(&self) -> Option<&Table<Record>> {
        if let Storage::Table(table) = self.storage() {
            Some(table)
        } else {
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn behaves_like_a_set_in_every_form(
            (max_ints, max_packed) in (0..12usize, 0..12usize),
            steps in prop::collection::vec((0..8u8, "[0-9]|[0-9]|-?[1-3]{1,6}|[ab]{0,4}"), 0..40),
        ) {
            let limits = Encodings {
                set_max_intset_entries: max_ints,
                set_max_listpack_entries: max_packed,
                set_max_listpack_value: 5,
                ..Encodings::default()
            };
            let mut set = Set::empty(b"key");
            let mut model = BTreeSet::new();
            for (action, member) in steps {
                let member = member.into_bytes();
                prop_assert_eq!(set.contains(&member), model.contains(&member));
                match action {
                    0 => prop_assert_eq!(set.remove(&member), model.remove(&member)),
                    1 => set.pop(&mut rand::rng(), |popped| assert!(model.remove(&*popped.text()))),
                    2 => set.compact(&limits),
                    3 => set = Set::from_members(b"key", &set.iter().collect::<Vec<_>>(), &limits),
                    _ => prop_assert_eq!(set.insert(&member, &limits), model.insert(member)),
                }
                prop_assert_eq!(set.len(), model.len());
                prop_assert_eq!(&set.iter().map(|member| member.text().to_vec()).collect::<BTreeSet<_>>(), &model);
            }
        }
    }
}
