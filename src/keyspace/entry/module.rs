//! The entry of a module's value. Its payload is the wide pointer of a `Box<dyn AnyValue>`.
//!
//! Such a value is not a [`Large`](super::Large), since a box of the biggest core type around every
//! small document would cost it a sixth more memory, and one more cache miss.

use std::mem;
use std::ptr::NonNull;

use super::Entry;
use crate::collections::IsSparse;
use crate::keyspace::Millis;
use crate::keyspace::values::{AnyValue, Form};
use crate::os::memory::Allocation;

type Pointer = NonNull<dyn AnyValue>;

impl Entry {
    pub(in crate::keyspace) fn new_module(
        key: &[u8],
        value: Box<dyn AnyValue>,
        deadline: Option<Millis>,
    ) -> Self {
        let pointer = Pointer::from(Box::leak(value));
        // SAFETY: the payload has room for the pointer, and gets it before anything can read it.
        unsafe {
            let mut entry = Self::assemble(key, Form::Module, &[0; size_of::<Pointer>()], deadline);
            entry.write(entry.shape().payload_at(), pointer);
            entry
        }
    }

    #[inline]
    pub(super) fn module_pointer(&self) -> Option<Pointer> {
        // SAFETY: in this form, the payload is such a pointer.
        (self.form() == Form::Module).then(|| unsafe { self.read(self.shape().payload_at()) })
    }

    #[inline]
    pub(in crate::keyspace) fn module_value(&self) -> Option<&dyn AnyValue> {
        // SAFETY: the entry owns the box, so borrowing the entry borrows it.
        self.module_pointer().map(|value| unsafe { value.as_ref() })
    }

    #[inline]
    pub(in crate::keyspace) fn module_value_mut(&mut self) -> Option<&mut dyn AnyValue> {
        // SAFETY: the entry owns the box, so borrowing the entry borrows it.
        Some(unsafe { self.module_pointer()?.as_mut() })
    }

    /// Moves the box of a module's value, if its page is sparsely used.
    pub(in crate::keyspace) fn relocate_module_box(&mut self, is_sparse: IsSparse) {
        let Some(old) = self.module_pointer() else {
            return;
        };
        // SAFETY: the entry owns the box, which has memory unless its value has no size. It is
        // replaced as soon as it has been taken, and moving it cannot unwind.
        unsafe {
            if mem::size_of_val(old.as_ref()) > 0 && is_sparse(Allocation::starting_at(old.cast()))
            {
                let new = Box::leak(Box::from_raw(old.as_ptr()).rebox());
                self.write(self.shape().payload_at(), Pointer::from(new));
            }
        }
    }
}
