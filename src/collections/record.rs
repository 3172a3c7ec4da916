//! A member of a big hash, set or sorted set: a key and a value in one allocation, behind one thin
//! pointer.
//!
//! Two length bytes come first. If either length is 127 or more, a 127 and two 32-bit lengths do.
//! The first byte's top bit is a mark, whose meaning is up to the record's owner.

use std::mem::ManuallyDrop;
use std::ptr;
use std::slice;

use super::IsSparse;
use super::address::Address;
use super::prefetch::prefetch;
use super::table::Keyed;
use crate::os::memory::{Allocation, cells};

const MARK: u8 = 0x80;
const WIDE: u8 = 0x7f;
const NARROW_HEADER: usize = 2;
const WIDE_HEADER: usize = 9;

/// An owned key and value. The allocation never moves and the key never changes, so an [`Alias`]
/// stays valid for as long as the record lives.
pub struct Record(Address);

const _: () = {
    // A table's bucket fits a cache line only if its items are as small as an address.
    assert!(size_of::<Option<Record>>() == size_of::<Address>());
    assert!(
        WIDE == !MARK,
        "the narrow lengths use every bit but the mark"
    );
    assert!(WIDE_HEADER == 1 + size_of::<[u32; 2]>());
};

impl Record {
    /// Creates a record whose value is the concatenation of the parts of `value`.
    #[inline]
    pub fn new<const N: usize>(key: &[u8], value: [&[u8]; N]) -> Self {
        let value_len: usize = value.iter().map(|part| part.len()).sum();
        let narrow = [key.len() as u8, value_len as u8];
        let mut wide = [WIDE; WIDE_HEADER];
        let header = if key.len().max(value_len) < WIDE.into() {
            &narrow[..]
        } else {
            let lengths = [key.len(), value_len]
                .map(|len| u32::try_from(len).expect("requests bound lengths"));
            wide[1..].copy_from_slice(lengths.map(u32::to_ne_bytes).as_flattened());
            &wide[..]
        };
        let start = cells::allocate(header.len() + key.len() + value_len);
        // SAFETY: there is room for all the parts, which are copied end to end.
        unsafe {
            let mut end = start.as_ptr();
            for part in [header, key].into_iter().chain(value) {
                ptr::copy_nonoverlapping(part.as_ptr(), end, part.len());
                end = end.add(part.len());
            }
            Self(Address::new(start))
        }
    }

    pub fn marked(self) -> Self {
        // SAFETY: every record has a first byte, and no length uses its top bit.
        unsafe { *self.0.get().as_ptr() |= MARK };
        self
    }

    #[inline]
    pub fn is_marked(&self) -> bool {
        // SAFETY: every record has a first byte.
        unsafe { self.0.get().read() & MARK != 0 }
    }

    /// The lengths of the header, the key and the value.
    #[inline]
    fn lengths(&self) -> [usize; 3] {
        // SAFETY: every record has two bytes of header, and the first says whether it has nine.
        unsafe {
            match self
                .0
                .get()
                .cast::<[u8; 2]>()
                .read()
                .map(|byte| byte & !MARK)
            {
                [WIDE, _] => {
                    let [key, value] = self.0.get().add(1).cast::<[u32; 2]>().read_unaligned();
                    [WIDE_HEADER, key as usize, value as usize]
                }
                [key, value] => [NARROW_HEADER, key.into(), value.into()],
            }
        }
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        let [header, key, _] = self.lengths();
        // SAFETY: the key follows the header.
        unsafe { slice::from_raw_parts(self.0.get().add(header).as_ptr(), key) }
    }

    #[inline]
    pub fn value(&self) -> &[u8] {
        let [header, key, value] = self.lengths();
        // SAFETY: the value follows the key.
        unsafe { slice::from_raw_parts(self.0.get().add(header + key).as_ptr(), value) }
    }

    #[inline]
    pub fn value_mut(&mut self) -> &mut [u8] {
        let [header, key, value] = self.lengths();
        // SAFETY: the value follows the key, and the record is borrowed exclusively.
        unsafe { slice::from_raw_parts_mut(self.0.get().add(header + key).as_ptr(), value) }
    }

    pub(super) fn allocation(&self) -> Allocation<'_> {
        // SAFETY: the record owns the allocation, and is borrowed.
        unsafe { Allocation::starting_at(self.0.get()) }
    }

    pub fn relocate(&mut self, is_sparse: IsSparse) {
        if is_sparse(self.allocation()) {
            *self = self.clone();
        }
    }

    pub fn allocated_bytes(&self) -> usize {
        cells::capacity(self.lengths().iter().sum())
    }

    #[inline]
    pub(super) fn alias(&self) -> Alias {
        Alias(self.0)
    }
}

/// A non-owning pointer to a record, for a second index beside the table that owns the record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Alias(Address);

impl Alias {
    #[inline]
    fn record(self) -> ManuallyDrop<Record> {
        ManuallyDrop::new(Record(self.0))
    }

    /// The record's key and value.
    ///
    /// # Safety
    /// The record is neither dropped nor changed during `'a`.
    #[inline]
    pub(super) unsafe fn parts<'a>(self) -> (&'a [u8], &'a [u8]) {
        let record = self.record();
        // SAFETY: both lie in the allocation, which outlives `'a`.
        unsafe {
            (
                &*ptr::from_ref(record.key()),
                &*ptr::from_ref(record.value()),
            )
        }
    }

    #[inline]
    pub(super) fn prefetch(self) {
        self.record().prefetch();
    }
}

impl Keyed for Record {
    #[inline]
    fn key(&self) -> &[u8] {
        self.key()
    }

    #[inline]
    fn prefetch(&self) {
        prefetch(self.0.get().as_ptr());
        prefetch(self.0.get().as_ptr().wrapping_add(47));
    }
}

impl Clone for Record {
    fn clone(&self) -> Self {
        let copy = Self::new(self.key(), [self.value()]);
        if self.is_marked() {
            copy.marked()
        } else {
            copy
        }
    }
}

impl Drop for Record {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the record owns the allocation, which was made with this size.
        unsafe { cells::free(self.0.get(), self.lengths().iter().sum()) }
    }
}

#[test]
fn lengths_on_both_sides_of_the_wide_header_read_back() {
    for key_len in [0, 1, 126, 127, 256, 70_000] {
        for value_len in [1, 126, 127, 70_000] {
            let key = vec![1; key_len];
            let mut value = vec![2; value_len];
            let mut record = Record::new(&key, [&value[..1], &value[1..]])
                .marked()
                .clone();
            assert!(record.is_marked());
            (record.value_mut()[0], value[0]) = (3, 3);
            assert_eq!((record.key(), record.value()), (&key[..], &value[..]));
        }
    }
}
