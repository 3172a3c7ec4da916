//! A typed pointer to a live allocation, so that defragmentation can safely ask the allocator about
//! it.

use std::marker::PhantomData;
use std::ptr::NonNull;

use super::cells;

/// One allocation, which is live for `'a`.
#[derive(Clone, Copy)]
pub struct Allocation<'a>(Origin, PhantomData<&'a [u8]>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    /// An empty box or vector has only a dangling pointer.
    Nowhere,
    Cell(NonNull<u8>),
    Global(NonNull<u8>),
}

impl Allocation<'_> {
    /// # Safety
    /// `start` came from [`cells::allocate`] or the global allocator, and is not freed while the
    /// result lives.
    pub unsafe fn starting_at(start: NonNull<u8>) -> Self {
        Self(
            if cells::is_cell(start.as_ptr()) {
                Origin::Cell(start)
            } else {
                Origin::Global(start)
            },
            PhantomData,
        )
    }

    fn global(start: *const u8, bytes: usize) -> Self {
        let start = NonNull::new(start.cast_mut()).filter(|_| bytes > 0);
        Self(start.map_or(Origin::Nowhere, Origin::Global), PhantomData)
    }

    pub(super) fn origin(self) -> Origin {
        self.0
    }
}

impl<'a, T: ?Sized> From<&'a Box<T>> for Allocation<'a> {
    fn from(boxed: &'a Box<T>) -> Self {
        Self::global((&raw const **boxed).cast(), size_of_val::<T>(boxed))
    }
}

impl<'a, T> From<&'a Vec<T>> for Allocation<'a> {
    fn from(items: &'a Vec<T>) -> Self {
        Self::global(items.as_ptr().cast(), items.capacity() * size_of::<T>())
    }
}

#[test]
fn only_what_holds_memory_can_be_looked_up() {
    assert_eq!(
        Allocation::from(&Vec::<u8>::new()).origin(),
        Origin::Nowhere
    );
    assert_eq!(
        Allocation::from(&Box::<[u64]>::default()).origin(),
        Origin::Nowhere
    );
    assert!(matches!(
        Allocation::from(&Vec::<u8>::with_capacity(1)).origin(),
        Origin::Global(_)
    ));
    assert!(matches!(
        Allocation::from(&Box::new(0u8)).origin(),
        Origin::Global(_)
    ));
}
