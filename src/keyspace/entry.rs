//! A key and its value in one allocation, behind one thin pointer.
//!
//! ```text
//! | tag | access stamp | key length | payload length | deadline | key | payload |
//!   1     3              1 or 4       1 or 4           0, 6 or 8
//! ```
//!
//! The tag holds the payload's [`Form`] and says which of the sizes apply. The payload is a short
//! string, a packed collection, a pointer to a [`Large`] value or a module's, or a pointer to a hash's template
//! and then its values. A cold value leaves only a stub. The allocation is always the size class of those bytes, so its capacity
//! need not be stored.

mod module;
mod templated;
#[cfg(test)]
mod tests;

use std::marker::PhantomData;
use std::mem::{self, ManuallyDrop};
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::slice;
use std::sync::Arc;

use super::Millis;
use super::values::{Form, Large};
use crate::collections::IsSparse;
use crate::collections::address::Address;
use crate::collections::buffer::Buffer;
use crate::collections::prefetch::{prefetch, prefetch_slice};
use crate::collections::table::Keyed;
use crate::os::memory::{Allocation, cells};

const FORM_BITS: u8 = 0x0f;
const WIDE_LENGTHS: u8 = 0x10;
const HAS_DEADLINE: u8 = 0x20;
/// Six bytes reach the year 10889. A deadline beyond them takes eight.
const FAR_DEADLINE: u8 = 0x40;

const LENGTHS_AT: usize = 4;

/// Owns a key, its value and its deadline. The module's documentation gives the layout.
pub struct Entry(Address, PhantomData<Box<Large>>);

const _: () = {
    // A table's bucket fits a cache line only if its items are as small as an address.
    assert!(size_of::<Option<Entry>>() == size_of::<Address>());
    // The tag is one byte: a `Form`, which `form` transmutes back, and three flags above it.
    assert!(size_of::<Form>() == 1 && Form::Cold as u8 <= FORM_BITS);
    assert!(FORM_BITS & (WIDE_LENGTHS | HAS_DEADLINE | FAR_DEADLINE) == 0);
    assert!((WIDE_LENGTHS | HAS_DEADLINE | FAR_DEADLINE).count_ones() == 3);
    // The tag and the access stamp are read together as a `u32`.
    assert!(LENGTHS_AT == size_of::<u32>());
    // A far deadline and the address of a `Large` each take eight bytes.
    assert!(size_of::<Millis>() == 8 && size_of::<Box<Large>>() == 8);
};

/// The flags and lengths from which the offset of each part of an entry follows.
#[derive(Clone, Copy)]
struct Shape {
    flags: u8,
    key_len: usize,
    payload_len: usize,
}

impl Shape {
    #[inline]
    fn new(key_len: usize, payload_len: usize, deadline: Option<Millis>) -> Self {
        assert!(
            key_len | payload_len <= u32::MAX as usize,
            "limits on requests and packing keep lengths in range"
        );
        let wide = if key_len | payload_len > u8::MAX as usize {
            WIDE_LENGTHS
        } else {
            0
        };
        let timed = match deadline {
            None => 0,
            Some(0..0x1_0000_0000_0000) => HAS_DEADLINE,
            Some(_) => HAS_DEADLINE | FAR_DEADLINE,
        };
        Self {
            flags: wide | timed,
            key_len,
            payload_len,
        }
    }

    #[inline]
    fn deadline_at(self) -> usize {
        LENGTHS_AT + if self.flags & WIDE_LENGTHS == 0 { 2 } else { 8 }
    }

    #[inline]
    fn key_at(self) -> usize {
        self.deadline_at()
            + 6 * usize::from(self.flags & HAS_DEADLINE != 0)
            + 2 * usize::from(self.flags & FAR_DEADLINE != 0)
    }

    #[inline]
    fn payload_at(self) -> usize {
        self.key_at() + self.key_len
    }

    #[inline]
    fn bytes(self) -> usize {
        self.payload_at() + self.payload_len
    }
}

impl Entry {
    /// An entry whose value is the bytes of `payload`.
    #[inline]
    pub(super) fn new(key: &[u8], form: Form, payload: &[u8], deadline: Option<Millis>) -> Self {
        assert!(!form.has_address());
        // SAFETY: the payload has no address.
        unsafe { Self::assemble(key, form, payload, deadline) }
    }

    pub(super) fn new_large(key: &[u8], large: Large, deadline: Option<Millis>) -> Self {
        let address = Box::into_raw(Box::new(large)).expose_provenance();
        // SAFETY: the payload is the address of a box that nothing else owns.
        unsafe { Self::assemble(key, Form::Large, &address.to_ne_bytes(), deadline) }
    }

    /// # Safety
    /// If `form` is `Large`, `payload` is the address of a boxed `Large` that the entry may own.
    /// If it is `Module`, the same goes for the pointer of a boxed `AnyValue`.
    /// If it has a template, `payload` starts with a counted reference that the entry may own.
    #[inline]
    unsafe fn assemble(key: &[u8], form: Form, payload: &[u8], deadline: Option<Millis>) -> Self {
        let shape = Shape::new(key.len(), payload.len(), deadline);
        let start = cells::allocate(shape.bytes());
        // SAFETY: there is room for every part at its offset in `shape`.
        unsafe {
            let mut entry = Self(Address::new(start), PhantomData);
            entry.write(0, [form as u8 | shape.flags, 0, 0, 0]);
            entry.write_lengths(shape);
            if let Some(deadline) = deadline {
                entry.write_deadline(shape, deadline);
            }
            ptr::copy_nonoverlapping(key.as_ptr(), entry.at(shape.key_at()), key.len());
            ptr::copy_nonoverlapping(
                payload.as_ptr(),
                entry.at(shape.payload_at()),
                payload.len(),
            );
            entry
        }
    }

    #[inline]
    fn at(&self, offset: usize) -> *mut u8 {
        self.0.get().as_ptr().wrapping_add(offset)
    }

    /// # Safety
    /// The entry has an initialised `T` at `offset`.
    #[inline]
    unsafe fn read<T>(&self, offset: usize) -> T {
        // SAFETY: as the caller promised.
        unsafe { self.at(offset).cast::<T>().read_unaligned() }
    }

    /// # Safety
    /// The allocation has room for a `T` at `offset`, and the caller leaves the entry consistent.
    #[inline]
    unsafe fn write<T>(&mut self, offset: usize, value: T) {
        // SAFETY: as the caller promised.
        unsafe { self.at(offset).cast::<T>().write_unaligned(value) }
    }

    /// # Safety
    /// `shape` has the entry's flags and fits its allocation.
    #[inline]
    unsafe fn write_lengths(&mut self, shape: Shape) {
        // SAFETY: the flags say which of the two the header has room for.
        unsafe {
            match shape.flags & WIDE_LENGTHS {
                0 => self.write(LENGTHS_AT, [shape.key_len as u8, shape.payload_len as u8]),
                _ => self.write(LENGTHS_AT, [shape.key_len as u32, shape.payload_len as u32]),
            }
        }
    }

    /// # Safety
    /// `shape` is the entry's, and its flags are those that this deadline needs.
    #[inline]
    unsafe fn write_deadline(&mut self, shape: Shape, deadline: Millis) {
        let whole @ [near @ .., _, _] = deadline.to_le_bytes();
        // SAFETY: the flags say which of the two there is room for.
        unsafe {
            match shape.flags & FAR_DEADLINE {
                0 => self.write(shape.deadline_at(), near),
                _ => self.write(shape.deadline_at(), whole),
            }
        }
    }

    /// The tag in the low byte, and the access stamp above it.
    #[inline]
    fn head(&self) -> u32 {
        // SAFETY: every entry starts with these four bytes.
        u32::from_le_bytes(unsafe { self.read(0) })
    }

    #[inline]
    fn shape(&self) -> Shape {
        let flags = self.head() as u8 & (WIDE_LENGTHS | HAS_DEADLINE | FAR_DEADLINE);
        // SAFETY: the flags say which of the two the header holds.
        let [key_len, payload_len] = unsafe {
            match flags & WIDE_LENGTHS {
                0 => self.read::<[u8; 2]>(LENGTHS_AT).map(usize::from),
                _ => self.read::<[u32; 2]>(LENGTHS_AT).map(|len| len as usize),
            }
        };
        Shape {
            flags,
            key_len,
            payload_len,
        }
    }

    #[inline]
    pub(super) fn form(&self) -> Form {
        // SAFETY: these bits are only ever written from a `Form`, and all of those fit in them.
        unsafe { mem::transmute(self.head() as u8 & FORM_BITS) }
    }

    /// Changes how the payload's bytes are to be read.
    #[inline]
    pub(super) fn set_form(&mut self, form: Form) {
        assert!(!self.form().has_address() && !form.has_address());
        // SAFETY: the tag keeps its flags, and the payload is plain bytes before and after.
        unsafe { self.write(0, self.head() as u8 & !FORM_BITS | form as u8) }
    }

    /// The 24 bits of LRU time or LFU counter that eviction uses. `usage.rs` describes them.
    #[inline]
    pub fn access_stamp(&self) -> u32 {
        self.head() >> 8
    }

    #[inline]
    pub(super) fn set_access_stamp(&mut self, stamp: u32) {
        // SAFETY: every entry starts with these four bytes, and the tag stays as it is.
        unsafe { self.write(0, (stamp << 8 | self.head() & 0xff).to_le_bytes()) }
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        let shape = self.shape();
        // SAFETY: the key is initialised, and lives as long as the entry is not changed.
        unsafe { slice::from_raw_parts(self.at(shape.key_at()), shape.key_len) }
    }

    #[inline]
    pub fn deadline(&self) -> Option<Millis> {
        let shape = self.shape();
        // SAFETY: the flags say whether there is a deadline at that offset, and how long it is.
        (shape.flags & HAS_DEADLINE != 0).then(|| unsafe {
            let mut bytes = [0; 8];
            match shape.flags & FAR_DEADLINE {
                0 => bytes[..6].copy_from_slice(&self.read::<[u8; 6]>(shape.deadline_at())),
                _ => bytes = self.read(shape.deadline_at()),
            }
            Millis::from_le_bytes(bytes)
        })
    }

    #[inline]
    pub fn set_deadline(&mut self, deadline: Option<Millis>) {
        let shape = self.shape();
        if Shape::new(shape.key_len, shape.payload_len, deadline).flags != shape.flags {
            self.reassemble(None, deadline);
        } else if let Some(deadline) = deadline {
            // SAFETY: the new deadline gives the shape that the entry has.
            unsafe { self.write_deadline(shape, deadline) }
        }
    }

    /// Renames the entry. It must not be in a table, which would hold it under the old key's hash.
    pub fn set_key(&mut self, key: &[u8]) {
        self.reassemble(Some(key), self.deadline());
    }

    /// Moves the entry's own allocation if its page is sparsely used. Returns whether it moved.
    pub(super) fn relocate(&mut self, is_sparse: IsSparse) -> bool {
        // SAFETY: the entry owns the allocation, and stays where it is until the answer has come.
        let moves = is_sparse(unsafe { Allocation::starting_at(self.0.get()) });
        if moves {
            self.reassemble(None, self.deadline());
        }
        moves
    }

    /// Moves the payload to a new allocation that has `deadline` and, if one is given, a new `key`.
    fn reassemble(&mut self, key: Option<&[u8]>, deadline: Option<Millis>) {
        let key = key.unwrap_or(self.key());
        // SAFETY: the payload passes to the new entry, with whatever it points to.
        let new = unsafe { Self::assemble(key, self.form(), self.payload(), deadline) };
        self.move_to(new);
    }

    /// Replaces the entry with `new`, which has taken over what its payload points to.
    fn move_to(&mut self, mut new: Self) {
        new.set_access_stamp(self.access_stamp());
        let old = ManuallyDrop::new(mem::replace(self, new));
        // SAFETY: the old allocation is no longer reachable, and its size follows from its shape.
        unsafe { cells::free(old.0.get(), old.shape().bytes()) }
    }

    #[inline]
    pub(super) fn payload(&self) -> &[u8] {
        let shape = self.shape();
        // SAFETY: the payload is initialised, and lives as long as the entry is not changed.
        unsafe { slice::from_raw_parts(self.at(shape.payload_at()), shape.payload_len) }
    }

    /// The payload as editable bytes. It must have no address.
    #[inline]
    pub(super) fn payload_mut(&mut self) -> Payload<'_> {
        assert!(!self.form().has_address());
        Payload(self)
    }

    #[inline]
    fn large_pointer(&self) -> Option<NonNull<Large>> {
        let address = (self.form() == Form::Large)
            .then(|| self.payload())?
            .first_chunk()?;
        NonNull::new(ptr::with_exposed_provenance_mut(usize::from_ne_bytes(
            *address,
        )))
    }

    #[inline]
    pub(super) fn large(&self) -> Option<&Large> {
        // SAFETY: the entry owns the box, so borrowing the entry borrows it.
        self.large_pointer().map(|large| unsafe { large.as_ref() })
    }

    #[inline]
    pub(super) fn large_mut(&mut self) -> Option<&mut Large> {
        // SAFETY: the entry owns the box, so borrowing the entry borrows it.
        self.large_pointer()
            .map(|mut large| unsafe { large.as_mut() })
    }

    pub(super) fn large_allocation(&self) -> Option<Allocation<'_>> {
        // SAFETY: the entry owns the box, so it is not freed while the entry is borrowed.
        (self.large_pointer()).map(|large| unsafe { Allocation::starting_at(large.cast()) })
    }

    /// Replaces the value with `payload`, which is stored inside the entry.
    pub(super) fn set_payload(&mut self, form: Form, payload: &[u8]) {
        self.become_entry(Self::new(self.key(), form, payload, self.deadline()));
    }

    pub(super) fn set_large(&mut self, large: Large) {
        self.become_entry(Self::new_large(self.key(), large, self.deadline()));
    }

    /// Replaces the entry with `new`, keeping the access stamp.
    pub(super) fn become_entry(&mut self, mut new: Self) {
        new.set_access_stamp(self.access_stamp());
        *self = new;
    }

    /// The size of the entry's own allocation.
    pub(super) fn allocated_bytes(&self) -> usize {
        cells::capacity(self.shape().bytes())
    }
}

impl Keyed for Entry {
    #[inline]
    fn key(&self) -> &[u8] {
        self.key()
    }

    #[inline]
    fn prefetch(&self) {
        // A small entry usually straddles two cache lines.
        prefetch(self.at(0));
        prefetch(self.at(63));
    }

    #[inline]
    fn prefetch_rest(&self) -> bool {
        const MAX_BYTES: usize = 512;
        if let Some(large) = self.large() {
            prefetch_slice(slice::from_ref(large));
            return true;
        }
        let payload = self.payload();
        let is_long = self.key().len() + payload.len() > 96;
        if is_long {
            prefetch_slice(&payload[..payload.len().min(MAX_BYTES)]);
        }
        is_long
    }
}

impl Clone for Entry {
    fn clone(&self) -> Self {
        if self.form().has_template() {
            return self.clone_templated();
        }
        if let Some(value) = self.module_value() {
            return Self::new_module(self.key(), value.clone_box(), self.deadline());
        }
        match self.large() {
            Some(large) => Self::new_large(self.key(), large.clone(), self.deadline()),
            None => Self::new(self.key(), self.form(), self.payload(), self.deadline()),
        }
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the entry owns what its payload points to, and the allocation, whose size follows
        // from its shape.
        unsafe {
            if let Some(large) = self.large_pointer() {
                drop(Box::from_raw(large.as_ptr()));
            } else if let Some(value) = self.module_pointer() {
                drop(Box::from_raw(value.as_ptr()));
            } else if let Some(template) = self.template_pointer() {
                Arc::decrement_strong_count(template.as_ptr());
            }
            cells::free(self.0.get(), self.shape().bytes());
        }
    }
}

/// Write access to a value that is stored inside its entry. The entry is reallocated whenever an
/// edit changes its size class.
pub struct Payload<'a>(&'a mut Entry);

impl<'a> Payload<'a> {
    #[inline]
    pub(super) fn into_bytes(self) -> &'a mut [u8] {
        let shape = self.0.shape();
        // SAFETY: the payload is initialised bytes. If it has an address, `TemplatedValues` guards it.
        unsafe { slice::from_raw_parts_mut(self.0.at(shape.payload_at()), shape.payload_len) }
    }

    /// Replaces `range` with `new_len` bytes for the caller to fill.
    #[inline]
    pub(super) fn into_spliced(mut self, range: Range<usize>, new_len: usize) -> &'a mut [u8] {
        if range.len() != new_len {
            self.resize(range.clone(), new_len);
        }
        &mut self.into_bytes()[range.start..][..new_len]
    }

    /// Replaces `range` with `new_len` zeroes, and shifts the bytes that follow it.
    fn resize(&mut self, range: Range<usize>, new_len: usize) {
        let entry = &mut *self.0;
        let old = entry.shape();
        let head = &entry.payload()[..range.start];
        let tail = &entry.payload()[range.start..][range.len()..];
        let tail_len = tail.len();
        let new = Shape::new(
            old.key_len,
            head.len() + new_len + tail_len,
            entry.deadline(),
        );
        if new.flags != old.flags {
            let payload = [head, &vec![0; new_len], tail].concat();
            // SAFETY: an address is never within `range`, so it passes to the new entry.
            let new =
                unsafe { Entry::assemble(entry.key(), entry.form(), &payload, entry.deadline()) };
            return entry.move_to(new);
        }
        let gap_at = old.payload_at() + range.start;
        let old_room = cells::capacity(old.bytes());
        let new_room = cells::capacity(new.bytes());
        let reallocate = |entry: &mut Entry| {
            // SAFETY: the entry owns the allocation, which has `old_room`.
            entry.0 = Address::new(unsafe { cells::resize(entry.0.get(), old_room, new_room) })
        };
        if new_room > old_room {
            reallocate(entry);
        }
        // SAFETY: the allocation now has the larger of the two sizes, so the tail fits both where
        // it is and where it goes. The gap is zeroed, which leaves the whole payload initialised.
        unsafe {
            ptr::copy(
                entry.at(gap_at + range.len()),
                entry.at(gap_at + new_len),
                tail_len,
            );
            entry.at(gap_at).write_bytes(0, new_len);
            entry.write_lengths(new);
        }
        if new_room < old_room {
            reallocate(entry);
        }
    }
}

impl AsRef<[u8]> for Payload<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self.0.payload()
    }
}

impl Buffer for Payload<'_> {
    #[inline]
    fn bytes_mut(&mut self) -> &mut [u8] {
        Payload(self.0).into_bytes()
    }

    #[inline]
    fn splice(&mut self, range: Range<usize>, new_len: usize) -> &mut [u8] {
        Payload(self.0).into_spliced(range, new_len)
    }
}
