//! The fieldsets of HIMPORT: lists of field names that a client has prepared, so that it can make
//! hashes by sending only their values.

use std::sync::Arc;

use crate::collections::name_map::NameMap;
use crate::collections::packed::{Element, Packed};
use crate::config::Encodings;
use crate::keyspace::Template;
use crate::keyspace::values::Hash;

pub struct Fieldset {
    template: Arc<Template>,
    /// For each of the template's sorted names, where the client listed it.
    places: Box<[usize]>,
}

impl Fieldset {
    /// Returns `None` if a name is repeated.
    pub fn new(names: &[&[u8]]) -> Option<Self> {
        let mut places: Box<[usize]> = (0..names.len()).collect();
        places.sort_by_key(|&place| Template::sort_key(names[place]));
        let mut sorted = Packed::new(Vec::new());
        sorted.extend(places.iter().map(|&place| Element::new(names[place])));
        let template = Template::declared(sorted.view())?;
        Some(Self { template, places })
    }

    pub fn names(&self) -> impl Iterator<Item = Element<'_>> {
        self.template.names().iter()
    }

    /// Makes a hash from values in the client's order. Returns `None` unless there is one for each name.
    pub fn hash(&self, key: &[u8], values: &[&[u8]], limits: &Encodings) -> Option<Hash> {
        if values.len() != self.places.len() {
            return None;
        }
        let sorted = self.places.iter().map(|&place| Element::new(values[place]));
        let sorted: smallvec::SmallVec<[_; 32]> = sorted.collect();
        Some(Hash::from_template(key, &self.template, &sorted, limits))
    }

    fn memory_bytes(&self) -> usize {
        let names = self.template.names();
        size_of::<Self>()
            + size_of::<Template>()
            + names.as_bytes().len()
            + size_of_val(&*self.places)
    }
}

/// One client's fieldsets, by their names.
#[derive(Default)]
pub struct Fieldsets {
    by_name: NameMap<Fieldset>,
    /// The memory that they hold, which counts towards `maxmemory-clients`.
    bytes: usize,
}

impl Fieldsets {
    pub fn len(&self) -> usize {
        self.by_name.len()
    }

    pub fn memory_bytes(&self) -> usize {
        self.bytes
    }

    pub fn get(&self, name: &[u8]) -> Option<&Fieldset> {
        self.by_name.get(name)
    }

    pub fn insert(&mut self, name: &[u8], fieldset: Fieldset) {
        self.remove(name);
        self.bytes += name.len() + fieldset.memory_bytes();
        self.by_name.get_or_insert_with(name, || fieldset);
    }

    /// Returns whether there was such a fieldset.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let removed = self.by_name.remove(name);
        let removed = removed.inspect(|it| self.bytes -= name.len() + it.memory_bytes());
        removed.is_some()
    }
}
