//! Hash templates: field names that are kept once for all the hashes of one shape.
//!
//! A million sessions or rows usually have the same fields. A *templated* hash holds only its values
//! and a counted reference to a [`Template`], which has the names. There are two ways to become one:
//!
//! - HIMPORT *declares* a template. As in Redis, its names are sorted, and OBJECT ENCODING and
//!   RDB 15 show it.
//! - A small hash that is created whole, or loaded, gets a template once its shape has been seen a
//!   few times. The names keep their order, so nothing but the memory shows this.
//!
//! Entries may be freed on another thread, so they never tell the registry. It finds the templates
//! that only it still holds when it is [swept](Templates::sweep).

use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use ref_cast::RefCast;

use super::values::{Form, Hash};
use super::{Edit, Entry};
use crate::collections::packed::{Element, Packed};
use crate::config::Encodings;

/// The most templates of each of the two kinds. It bounds the time of a sweep.
const MAX_TEMPLATES: usize = 4096;
/// How many shapes are being counted at once, on their way to a template.
const CANDIDATES: usize = 1024;
/// How often a shape must be seen to get a template, which then pays for itself.
const SIGHTINGS: u8 = 8;
/// Shorter names save too little to pay for the reference that replaces them.
const MIN_NAME_BYTES: usize = 16;

/// The field names of a shape of hash, in the order of the values.
#[derive(Clone)]
pub struct Template {
    names: Box<[u8]>,
    is_declared: bool,
}

impl Template {
    /// Makes a declared template. Returns `None` unless there are names, and each is greater than
    /// the one before by [`sort_key`](Self::sort_key).
    pub fn declared(names: Packed<&[u8]>) -> Option<Arc<Self>> {
        let texts = || names.iter().map(Element::text);
        let is_sorted = (texts().zip(texts().skip(1)))
            .all(|(name, next)| Self::sort_key(&name) < Self::sort_key(&next));
        let template = Self {
            names: names.as_bytes().into(),
            is_declared: true,
        };
        (is_sorted && !names.is_empty()).then(|| Arc::new(template))
    }

    /// The order of a declared template's names, which RDB files must keep: shorter ones first.
    pub fn sort_key(name: &[u8]) -> (usize, &[u8]) {
        (name.len(), name)
    }

    #[inline]
    pub fn names(&self) -> Packed<&[u8]> {
        Packed::new(&self.names)
    }

    pub fn is_declared(&self) -> bool {
        self.is_declared
    }
}

/// A shape that has no template yet.
#[derive(Clone, Copy, Default)]
struct Candidate {
    hash: u32,
    sightings: u8,
}

/// The templates that hashes share, by their packed names.
#[derive(Default)]
pub struct Templates {
    declared: HashMap<Box<[u8]>, Arc<Template>>,
    observed: HashMap<Box<[u8]>, Arc<Template>>,
    /// A shape's hash picks its place here, and a newcomer takes the place over.
    candidates: Vec<Candidate>,
    /// The names that are being looked up. The buffer is kept to be reused.
    sought: Vec<u8>,
}

impl Templates {
    fn all(&self) -> impl Iterator<Item = &Arc<Template>> {
        self.declared.values().chain(self.observed.values())
    }

    /// How many templates there are.
    pub fn count(&self) -> usize {
        self.declared.len() + self.observed.len()
    }

    /// How many hashes share these templates.
    pub fn key_count(&self) -> usize {
        self.all().map(|it| Arc::strong_count(it) - 1).sum()
    }

    /// The memory of the templates, whose names are also the keys of the maps.
    pub fn heap_bytes(&self) -> usize {
        let bytes = |template: &Arc<Template>| size_of::<Template>() + 2 * template.names.len();
        self.all().map(bytes).sum()
    }

    /// Frees the templates that no hash uses any more.
    pub fn sweep(&mut self) {
        for templates in [&mut self.declared, &mut self.observed] {
            templates.retain(|_, template| Arc::strong_count(template) > 1);
            templates.shrink_to(2 * templates.len());
        }
    }

    /// Gives an entry the form that it would have in a database with these templates.
    pub fn admit_entry(&mut self, entry: &mut Entry) {
        if let Some(hash) = entry.as_shareable_hash() {
            self.admit(hash);
        }
    }

    /// Lets a hash that is about to be stored share its names, if it can.
    pub(super) fn admit(&mut self, hash: &mut Hash) {
        match hash.template() {
            Some(template) if template.is_declared => {
                if let Some(shared) = self.intern(template) {
                    hash.set_template(shared);
                }
            }
            Some(_) => {}
            None => self.observe_plain(hash),
        }
    }

    /// The registered template that equals a declared one. A hash keeps its own if there is no room.
    fn intern(&mut self, template: &Template) -> Option<Arc<Template>> {
        if let Some(known) = self.declared.get(&template.names) {
            return Some(Arc::clone(known));
        }
        if self.declared.len() == MAX_TEMPLATES {
            return None;
        }
        let shared = Arc::new(template.clone());
        (self.declared).insert(template.names.clone(), Arc::clone(&shared));
        Some(shared)
    }

    fn observe_plain(&mut self, hash: &mut Hash) {
        let Some(pairs) = hash.packed_pairs() else {
            return;
        };
        if let Some(template) = self.observe(pairs.iter().step_by(2)) {
            hash.move_names_to(template);
        }
    }

    /// Counts a sighting of a shape, and returns its template if it has or now gets one.
    fn observe<'n>(&mut self, names: impl Iterator<Item = Element<'n>>) -> Option<Arc<Template>> {
        self.sought.clear();
        Packed::new(&mut self.sought).extend(names);
        if self.sought.len() < MIN_NAME_BYTES {
            return None;
        }
        if let Some(known) = self.observed.get(&self.sought[..]) {
            return Some(Arc::clone(known));
        }
        if !self.count_sighting() || self.observed.len() == MAX_TEMPLATES {
            return None;
        }
        // HSET may name a field twice, which no template may.
        let names = Packed::new(&self.sought[..]);
        if names.iter().collect::<HashSet<_>>().len() != names.len() {
            return None;
        }
        let template = Arc::new(Template {
            names: self.sought[..].into(),
            is_declared: false,
        });
        (self.observed).insert(template.names.clone(), Arc::clone(&template));
        Some(template)
    }

    /// Counts the sought shape, and returns whether it has now been seen often enough.
    fn count_sighting(&mut self) -> bool {
        self.candidates.resize(CANDIDATES, Candidate::default());
        let hash = self.observed.hasher().hash_one(&self.sought[..]);
        let candidate = &mut self.candidates[hash as usize % CANDIDATES];
        let hash = (hash >> u32::BITS) as u32;
        if candidate.hash != hash || candidate.sightings == SIGHTINGS {
            *candidate = Candidate { hash, sightings: 0 };
        }
        candidate.sightings += 1;
        candidate.sightings == SIGHTINGS
    }
}

impl Edit<'_, Hash> {
    /// Fills an empty hash with `pairs` of names and values, if their shape has a template. Returns
    /// whether it did.
    pub fn fill_from_template(&mut self, pairs: &[&[u8]], limits: &Encodings) -> bool {
        let is_short = |word: &&[u8]| word.len() <= limits.hash_max_listpack_value;
        let is_small = pairs.len() / 2 <= limits.hash_max_listpack_entries
            && pairs.iter().all(is_short)
            && pairs.iter().map(|word| word.len()).sum::<usize>() <= Hash::MAX_TEMPLATED_BYTES;
        if !is_small {
            return false;
        }
        let elements = |first| pairs[first..].iter().step_by(2).map(|it| Element::new(it));
        let (hash, templates) = self.with_templates();
        let Some(template) = templates.observe(elements(0)) else {
            return false;
        };
        hash.fill(template, elements(1));
        true
    }

    /// Gives a hash whose fields have changed the template of its new shape, if that has one.
    pub fn reshape(&mut self) {
        let (hash, templates) = self.with_templates();
        templates.observe_plain(hash);
    }
}

impl Entry {
    /// The entry as a hash, if it is one that has a template or could get one.
    #[inline]
    pub(super) fn as_shareable_hash(&mut self) -> Option<&mut Hash> {
        let is_shareable = self.form() == Form::PackedHash || self.form().has_template();
        is_shareable.then(|| Hash::ref_cast_mut(self))
    }
}
