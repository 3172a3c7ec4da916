//! The entry of a templated hash. Its payload is the address of a [`Template`], for which the entry
//! holds one count of an `Arc`, and then the packed values.

use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use super::{Entry, FORM_BITS, Payload};
use crate::collections::buffer::Buffer;
use crate::keyspace::Template;
use crate::keyspace::values::Form;

const ADDRESS_BYTES: usize = size_of::<usize>();

fn address_of(template: Arc<Template>) -> [u8; ADDRESS_BYTES] {
    Arc::into_raw(template).expose_provenance().to_ne_bytes()
}

impl Entry {
    /// An entry with the key and the deadline of this one, and with `template` but no values yet.
    pub(in crate::keyspace) fn templated_like(&self, template: Arc<Template>) -> Self {
        let address = address_of(template);
        // SAFETY: the payload is a counted reference that nothing else owns.
        unsafe { Self::assemble(self.key(), Form::TemplatedHash, &address, self.deadline()) }
    }

    #[inline]
    pub(super) fn template_pointer(&self) -> Option<NonNull<Template>> {
        let payload = self.form().has_template().then(|| self.payload())?;
        let address = usize::from_ne_bytes(*payload.first_chunk()?);
        NonNull::new(ptr::with_exposed_provenance_mut(address))
    }

    /// The template and the packed values, if this is a templated hash.
    #[inline]
    pub(in crate::keyspace) fn templated(&self) -> Option<(&Template, &[u8])> {
        // SAFETY: the entry's count keeps the template alive for as long as the entry is borrowed.
        let template = unsafe { self.template_pointer()?.as_ref() };
        Some((template, &self.payload()[ADDRESS_BYTES..]))
    }

    #[inline]
    pub(in crate::keyspace) fn templated_values_mut(&mut self) -> TemplatedValues<'_> {
        assert!(self.form().has_template());
        TemplatedValues(self)
    }

    /// Swaps a templated hash's template for another.
    pub(in crate::keyspace) fn set_template(&mut self, template: Arc<Template>) {
        let old = self.template_pointer().expect("the hash has a template");
        // SAFETY: the new count takes the place of the old one, which is then given up.
        unsafe {
            self.write(self.shape().payload_at(), address_of(template));
            Arc::decrement_strong_count(old.as_ptr());
        }
    }

    /// Marks a templated hash as one with long values.
    pub(in crate::keyspace) fn set_long_templated(&mut self) {
        assert!(self.form().has_template());
        let tag = self.head() as u8 & !FORM_BITS | Form::LongTemplatedHash as u8;
        // SAFETY: the tag keeps its flags, and both forms have the same payload.
        unsafe { self.write(0, tag) }
    }

    pub(super) fn clone_templated(&self) -> Self {
        let template = self.template_pointer().expect("the hash has a template");
        // SAFETY: this entry keeps the template alive, and the copy gets a count of its own.
        unsafe {
            Arc::increment_strong_count(template.as_ptr());
            Self::assemble(self.key(), self.form(), self.payload(), self.deadline())
        }
    }
}

/// Write access to a templated hash's values, which cannot reach the address before them.
pub struct TemplatedValues<'a>(&'a mut Entry);

impl AsRef<[u8]> for TemplatedValues<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        &self.0.payload()[ADDRESS_BYTES..]
    }
}

impl Buffer for TemplatedValues<'_> {
    #[inline]
    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut Payload(self.0).into_bytes()[ADDRESS_BYTES..]
    }

    #[inline]
    fn splice(&mut self, range: Range<usize>, new_len: usize) -> &mut [u8] {
        let shifted = |offset: usize| offset.strict_add(ADDRESS_BYTES);
        Payload(self.0).into_spliced(shifted(range.start)..shifted(range.end), new_len)
    }
}
