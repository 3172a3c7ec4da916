//! How big a sketch may be. A request of a few bytes can ask for any size at all.

use crate::command::Call;
use crate::os::memory::system_bytes;
use crate::resp::MAX_BULK_BYTES;

/// The sketch would have more bytes than can be held and saved.
#[derive(Debug, PartialEq, Eq)]
pub struct TooBig;

/// The most bytes that a new sketch may have.
#[derive(Clone, Copy)]
pub struct Allowance(pub u64);

impl Allowance {
    pub const UNLIMITED: Self = Self(u64::MAX);

    /// A client may have what the server could ever hold. A replay gets what was granted when the
    /// command first ran.
    pub fn of(call: &Call) -> Self {
        match call.config.memory.maxmemory {
            _ if call.origin.is_replay() => Self::UNLIMITED,
            0 => system_bytes().map_or(Self::UNLIMITED, |bytes| Self(bytes as u64)),
            maxmemory => Self(maxmemory as u64),
        }
    }

    /// Takes `bytes` out of what is left.
    pub fn spend(&mut self, bytes: u64) -> Result<(), TooBig> {
        self.0 = self.0.checked_sub(bytes).ok_or(TooBig)?;
        Ok(())
    }

    /// Allocates an array of zeros, whose pages take no memory until they are written.
    pub fn zeros(&mut self, bytes: u64) -> Result<Box<[u8]>, TooBig> {
        // An array is saved as one string, which must be short enough to load again.
        if bytes > MAX_BULK_BYTES as u64 {
            return Err(TooBig);
        }
        self.spend(bytes)?;
        Ok(vec![0; bytes as usize].into())
    }
}

/// What freeing arrays of this many bytes costs, in allocations. A big array costs by its pages, so
/// each megabyte counts as one.
pub fn cost_of_freeing(bytes: usize) -> usize {
    bytes >> 20
}
