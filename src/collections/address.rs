//! A pointer packed into six bytes, so that a hash table's bucket holds eight in one cache line.

use std::num::NonZeroU32;
use std::ptr::{self, NonNull};

use crate::os::memory::cells;

/// A bit that is clear in the address of every entry and record. It is stored set, so the low half
/// is never zero, and `Option<Address>` can use zero for `None`.
const SPARE_BIT: u64 = 2;

/// The address of an allocation from [`cells::allocate`]. It does not own the allocation.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C, packed(2))]
pub struct Address {
    low: NonZeroU32,
    high: u16,
}

const ADDRESS_BITS: u32 = 48;

const _: () = {
    assert!(
        usize::BITS == 64,
        "reddle packs pointers, and needs a 64-bit target"
    );
    assert!(size_of::<Address>() * 8 == ADDRESS_BITS as usize);
    // `None` takes no room of its own, since the low half is never zero.
    assert!(size_of::<Option<Address>>() == size_of::<Address>());
    // The spare bit is clear in both kinds of address that `cells::allocate` returns.
    assert!(SPARE_BIT.is_power_of_two() && SPARE_BIT < cells::STEP_BYTES as u64);
    assert!(SPARE_BIT & cells::CELL_TAG as u64 == 0);
};

impl Address {
    #[inline]
    pub fn new(start: NonNull<u8>) -> Self {
        let address = start.expose_provenance().get() as u64;
        // The kernel gives a process addresses above 48 bits only if it asks for them.
        assert!(address & (u64::MAX << ADDRESS_BITS | SPARE_BIT) == 0);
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
