//! Strings. A short one is stored in its entry. A long one is shared with the replies that send it.
//!
//! Integers are kept as their digits. That costs a few bytes, and spares every read a conversion.

use std::mem;
use std::ops::Range;

use bytes::{Bytes, BytesMut};
use ref_cast::RefCast;

use super::{Form, Kind, Large, Value};
use crate::collections::buffer::Buffer;
use crate::keyspace::{Entry, Millis};
use crate::text::parse_i64;

/// From this length, sharing a value costs less than copying it into a reply.
const LONG_BYTES: usize = 16 * 1024;

/// A string that is stored outside its entry.
#[derive(Clone)]
pub enum LongString {
    /// Reference-counted, so that a reply can hold it without a copy.
    Frozen(Bytes),
    /// Edited in place, as by APPEND or SETRANGE. It is likely to be edited again, so replies copy
    /// it.
    Editable(Vec<u8>),
}

/// The bytes of a string that is to be stored.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub bytes: &'a [u8],
    /// The request's buffer, which a long string may keep instead of copying `bytes` out of it.
    pub owner: Option<&'a Bytes>,
}

impl<'a> From<&'a [u8]> for Source<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Self { bytes, owner: None }
    }
}

impl Source<'_> {
    /// Shares the owner's buffer, if the bytes lie in it and fill at least 15/16 of it. A smaller
    /// part would keep too much memory alive.
    fn adopt(self) -> Option<Bytes> {
        let owner = self
            .owner
            .filter(|owner| self.bytes.len() >= owner.len() - owner.len() / 16)?;
        owner
            .as_ptr_range()
            .contains(&self.bytes.as_ptr())
            .then(|| owner.slice_ref(self.bytes))
    }

    fn freeze(self) -> Bytes {
        // Splitting sets up the reference count now, so that no later read or overwrite allocates.
        self.adopt()
            .unwrap_or_else(|| BytesMut::from(self.bytes).split().freeze())
    }
}

/// An entry that holds a string.
#[derive(RefCast)]
#[repr(transparent)]
pub struct Str(Entry);

impl Str {
    #[inline]
    pub fn entry(key: &[u8], value: Source, deadline: Option<Millis>) -> Entry {
        if value.bytes.len() < LONG_BYTES {
            Entry::new(key, Form::String, value.bytes, deadline)
        } else {
            Entry::new_large(
                key,
                Large::String(LongString::Frozen(value.freeze())),
                deadline,
            )
        }
    }

    /// Writes `value` over the string in `entry`, reusing its memory. Returns `false`, with nothing
    /// changed, if the caller should make a new entry instead.
    #[inline(always)]
    pub(in crate::keyspace) fn overwrite(
        entry: &mut Entry,
        value: Source,
        deadline: Option<Millis>,
    ) -> bool {
        let len = value.bytes.len();
        if entry.deadline().is_some() != deadline.is_some() {
            return false;
        }
        if entry.form().is_string() && len < LONG_BYTES {
            let old_len = entry.payload().len();
            entry
                .payload_mut()
                .into_spliced(0..old_len, len)
                .copy_from_slice(value.bytes);
            entry.set_form(Form::String);
        } else if !Self::overwrite_long(entry, value) {
            return false;
        }
        entry.set_deadline(deadline);
        true
    }

    /// Overwrites a long string of the same length, unless a reply is still holding it.
    fn overwrite_long(entry: &mut Entry, value: Source) -> bool {
        let Some(Large::String(LongString::Frozen(old))) = entry.large_mut() else {
            return false;
        };
        if old.len() != value.bytes.len() || !old.is_unique() {
            return false;
        }
        *old = value.adopt().unwrap_or_else(|| {
            let mut bytes = BytesMut::from(mem::take(old));
            bytes.copy_from_slice(value.bytes);
            bytes.freeze()
        });
        true
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        match self.0.large() {
            Some(Large::String(LongString::Frozen(bytes))) => bytes,
            Some(Large::String(LongString::Editable(bytes))) => bytes,
            _ => self.0.payload(),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes().len()
    }

    /// The bytes, if a reply can hold on to them instead of copying.
    #[inline]
    pub fn shared(&self) -> Option<&Bytes> {
        match self.0.large() {
            Some(Large::String(LongString::Frozen(bytes))) => Some(bytes),
            _ => None,
        }
    }

    /// Replaces the whole string, keeping its deadline.
    #[inline]
    pub fn set(&mut self, bytes: &[u8]) {
        let deadline = self.0.deadline();
        if !Self::overwrite(&mut self.0, bytes.into(), deadline) {
            self.0
                .become_entry(Self::entry(self.0.key(), bytes.into(), deadline));
        }
    }

    /// As [`set`](Self::set), for the result of INCRBYFLOAT, which OBJECT ENCODING never calls
    /// `int`.
    pub fn set_decimal(&mut self, digits: &[u8]) {
        self.set(digits);
        if self.0.large().is_none() {
            self.0.set_form(Form::DecimalString);
        }
    }

    /// Pads the string with zeroes to at least `len` bytes, and returns all of it for editing.
    pub fn padded_to(&mut self, len: usize) -> &mut [u8] {
        let end = self.len();
        if len > end {
            self.splice(end..end, len - end).fill(0);
        }
        self.bytes_mut()
    }

    /// Converts the string to [`LongString::Editable`], and returns its bytes.
    fn editable(&mut self) -> &mut Vec<u8> {
        if self.0.large().is_none() {
            self.0.set_large(Large::String(LongString::Editable(
                self.0.payload().to_vec(),
            )));
        }
        let Some(Large::String(long)) = self.0.large_mut() else {
            unreachable!("a string's entry")
        };
        if let LongString::Frozen(bytes) = long {
            *long = LongString::Editable(mem::take(bytes).into());
        }
        let LongString::Editable(bytes) = long else {
            unreachable!("it was just thawed")
        };
        bytes
    }
}

impl AsRef<[u8]> for Str {
    fn as_ref(&self) -> &[u8] {
        self.bytes()
    }
}

impl Buffer for Str {
    fn bytes_mut(&mut self) -> &mut [u8] {
        self.splice(0..self.len(), self.len())
    }

    fn splice(&mut self, range: Range<usize>, new_len: usize) -> &mut [u8] {
        let len = self.len() - range.len() + new_len;
        if len < LONG_BYTES && self.0.large().is_none() {
            self.0.set_form(Form::EditedString);
            return self.0.payload_mut().into_spliced(range, new_len);
        }
        let bytes = self.editable();
        if len > bytes.capacity() {
            // Doubling would waste too much on a string of hundreds of megabytes.
            bytes.reserve_exact(len.max(bytes.len() + bytes.len() / 4) - bytes.len());
        }
        Buffer::splice(bytes, range, new_len)
    }
}

impl Value for Str {
    const KIND: Kind = Kind::String;

    fn empty(key: &[u8]) -> Self {
        Self(Entry::new(key, Form::String, &[], None))
    }

    fn into_entry(self) -> Entry {
        self.0
    }

    fn encoding(&self) -> &'static str {
        // What Redis 8.2 can fit in a cache line beside its own header.
        const EMBEDDED_BYTES: usize = 41;
        let embedded_bytes =
            self.0.key().len() + self.len() + self.0.deadline().map_or(0, |_| size_of::<Millis>());
        match self.0.form() {
            Form::String if parse_i64(self.bytes()).is_some() => "int",
            Form::String | Form::DecimalString if embedded_bytes <= EMBEDDED_BYTES => "embstr",
            _ => "raw",
        }
    }

    fn outside_bytes(&self, _samples: usize) -> usize {
        match self.0.large() {
            Some(Large::String(LongString::Editable(bytes))) => bytes.capacity(),
            _ => self.shared().map_or(0, Bytes::len),
        }
    }

    fn allocations(&self) -> usize {
        1
    }
}
