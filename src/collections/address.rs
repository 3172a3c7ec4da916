//! A pointer in six bytes, so that a table's cache line holds eight.

use std::num::NonZeroU32;
use std::ptr::{self, NonNull};

/// No entry or record has this bit in its address. Setting it leaves zero to stand for `None`.
const SPARE_BIT: u64 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C, packed(2))]
pub struct Address {
    low: NonZeroU32,
    high: u16,
}

const _: () = assert!(size_of::<Option<Address>>() == 6);

impl Address {
    #[inline]
    pub fn new(start: NonNull<u8>) -> Self {
        let address = start.expose_provenance().get() as u64;
        // A process is given higher addresses only if it asks for them.
        assert!(address & (u64::MAX << 48 | SPARE_BIT) == 0);
        let low = NonZeroU32::new((address | SPARE_BIT) as u32).expect("a bit is set");
        Self {
            low,
            high: (address >> 32) as u16,
        }
    }

    #[inline(always)]
    pub fn get(self) -> NonNull<u8> {
        let address = (u64::from(self.high) << 32 | u64::from(self.low.get())) - SPARE_BIT;
        // SAFETY: it is the address of a `NonNull`.
        unsafe { NonNull::new_unchecked(ptr::with_exposed_provenance_mut(address as usize)) }
    }
}
