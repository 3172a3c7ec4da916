//! The payload of a cold entry.
//!
//! ```text
//! | locator | size bin | the name of a module's type |
//!   10        2 or 8     0 or 9
//! ```
//!
//! The short sizes are those of the core types.

use smallvec::SmallVec;

use crate::keyspace::Entry;
use crate::keyspace::sizes::SizeBin;
use crate::keyspace::values::{Form, Kind};
use crate::tier::Locator;

/// What memory still knows of a cold value.
#[derive(Clone, Copy)]
pub struct Stub<'a>(&'a [u8]);

impl<'a> Stub<'a> {
    #[inline]
    pub fn locator(self) -> Locator {
        Locator::from_bytes(*self.0.first_chunk().expect("a stub starts with a locator"))
    }

    pub(in crate::keyspace) fn size(self) -> SizeBin {
        SizeBin::from_bits(match self.0[Locator::BYTES..] {
            [low, high] => u16::from_ne_bytes([low, high]).into(),
            ref long => u64::from_ne_bytes(*long.first_chunk().expect("a stub has a size")),
        })
    }

    #[cold]
    pub(in crate::keyspace) fn kind(self) -> Kind {
        self.size().kind()
    }

    /// The name of the value's type, which must be a module's.
    pub(in crate::keyspace) fn module_type_name(self) -> &'a str {
        str::from_utf8(&self.0[Locator::BYTES + size_of::<u64>()..]).expect("a name is ASCII")
    }
}

impl Entry {
    #[inline]
    pub fn is_cold(&self) -> bool {
        self.form() == Form::Cold
    }

    #[inline]
    pub fn stub(&self) -> Option<Stub<'_>> {
        self.is_cold().then(|| Stub(self.payload()))
    }

    /// A stub for this entry, whose value is in the record at `locator`.
    pub(super) fn to_stub(&self, locator: Locator) -> Self {
        let mut payload = SmallVec::<[u8; 32]>::from_slice(&locator.to_bytes());
        let size = self.outline().size.bits();
        match u16::try_from(size) {
            Ok(size) => payload.extend_from_slice(&size.to_ne_bytes()),
            Err(_) => {
                payload.extend_from_slice(&size.to_ne_bytes());
                payload.extend_from_slice(self.type_name().as_bytes());
            }
        }
        let mut stub = Self::new(self.key(), Form::Cold, &payload, self.deadline());
        stub.set_access_stamp(self.access_stamp());
        stub
    }

    /// Points a stub at a copy of its record.
    pub(super) fn set_locator(&mut self, locator: Locator) {
        debug_assert!(self.is_cold());
        self.payload_mut().into_bytes()[..Locator::BYTES].copy_from_slice(&locator.to_bytes());
    }
}
