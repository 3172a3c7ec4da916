//! A hash whose field names are in a [`Template`], so that its entry holds only the values.
//!
//! It can be read, and its values can be replaced. Any other change first *detaches* it, which makes
//! it a plain hash.

use std::sync::Arc;

use super::{Field, Form, Hash, Value};
use crate::collections::packed::{Element, Packed};
use crate::config::Encodings;
use crate::keyspace::Template;

impl Hash {
    /// The most bytes of values that are kept together, since an edit may move them all.
    pub const MAX_TEMPLATED_BYTES: usize = 64 * 1024;

    /// Makes a hash from a declared template, and a value for each of its names.
    pub fn from_template(
        key: &[u8],
        template: &Arc<Template>,
        values: &[Element],
        limits: &Encodings,
    ) -> Self {
        debug_assert_eq!(values.len(), template.names().len());
        let mut hash = Self::empty(key);
        let lens = || values.iter().map(|value| value.text().len());
        if values.len() > limits.hash_max_listpack_entries
            || lens().sum::<usize>() > Self::MAX_TEMPLATED_BYTES
        {
            let table = hash.unpack();
            for (name, value) in template.names().iter().zip(values) {
                table.insert(&name.text(), &value.text(), |_| None);
            }
            return hash;
        }
        hash.fill(Arc::clone(template), values.iter().copied());
        if lens().any(|len| len > limits.hash_max_listpack_value) {
            hash.0.set_long_templated();
        }
        hash
    }

    #[inline]
    pub fn template(&self) -> Option<&Template> {
        Some(self.0.templated()?.0)
    }

    /// Whether the hash is packed, although it has had a value that is too long for a listpack.
    #[inline]
    pub fn has_long_values(&self) -> bool {
        matches!(
            self.0.form(),
            Form::LongTemplatedHash | Form::LongPackedHash
        )
    }

    /// Replaces the hash's contents with `template` and its `values`.
    #[inline]
    pub(in crate::keyspace) fn fill<'v>(
        &mut self,
        template: Arc<Template>,
        values: impl Iterator<Item = Element<'v>>,
    ) {
        let mut filled = self.0.templated_like(template);
        Packed::new(filled.templated_values_mut()).extend(values);
        self.0.become_entry(filled);
    }

    /// Drops the names of a plain packed hash, for a template that has them in the same order.
    pub(in crate::keyspace) fn move_names_to(&mut self, template: Arc<Template>) {
        let mut filled = self.0.templated_like(template);
        let values = self.packed().iter().skip(1).step_by(2);
        Packed::new(filled.templated_values_mut()).extend(values);
        self.0.become_entry(filled);
    }

    /// Swaps the template for an equal one.
    pub(in crate::keyspace) fn set_template(&mut self, template: Arc<Template>) {
        self.0.set_template(template);
    }

    #[inline]
    pub(super) fn get_templated<'a>(
        &'a self,
        template: &'a Template,
        name: &[u8],
    ) -> Option<Field<'a>> {
        let names = template.names();
        let index = names.index_of(Element::new(name))?;
        let values = self.packed();
        Some(Field {
            name: names.get(names.position(index))?,
            value: values.get(values.position(index))?,
            deadline: None,
        })
    }

    /// Replaces the value of a field that the template has, if the hash can hold the new value.
    /// Returns whether it did.
    pub(super) fn replace_templated(
        &mut self,
        name: &[u8],
        value: &[u8],
        limits: &Encodings,
    ) -> bool {
        let Some((template, values)) = self.0.templated() else {
            return false;
        };
        let is_long = value.len() > limits.hash_max_listpack_value;
        let fits = values.len() + value.len() <= Self::MAX_TEMPLATED_BYTES
            && template.names().len() <= limits.hash_max_listpack_entries
            && (!is_long || template.is_declared());
        let Some(index) = template
            .names()
            .index_of(Element::new(name))
            .filter(|_| fits)
        else {
            return false;
        };
        let mut values = Packed::new(self.0.templated_values_mut());
        values.replace(values.position(index), Element::new(value));
        if is_long {
            self.0.set_long_templated();
        }
        true
    }

    /// Gives a templated hash its own names.
    #[cold]
    pub(super) fn detach(&mut self) {
        if self.has_long_values() {
            self.unpack();
            return;
        }
        let mut pairs = Packed::new(Vec::new());
        pairs.extend(self.names_and_values());
        self.0.set_payload(Form::PackedHash, pairs.as_bytes());
    }

    /// Each field's name and then its value, as a listpack has them.
    pub fn names_and_values(&self) -> impl Iterator<Item = Element<'_>> {
        self.fields().flat_map(|field| [field.name, field.value])
    }
}
