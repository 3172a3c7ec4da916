//! Counters that a forked child and its parent both see.

use std::ops::Deref;
use std::sync::atomic::AtomicU64;
use std::{io, ptr};

pub struct SharedCounters<const N: usize>(*const [AtomicU64; N]);

// SAFETY: it owns its mapping, which holds only atomics.
unsafe impl<const N: usize> Send for SharedCounters<N> {}
// SAFETY: as above.
unsafe impl<const N: usize> Sync for SharedCounters<N> {}

impl<const N: usize> SharedCounters<N> {
    pub fn zeroed() -> io::Result<Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let kind = libc::MAP_SHARED | libc::MAP_ANON;
        // SAFETY: a new mapping overlaps nothing.
        match unsafe {
            libc::mmap(
                ptr::null_mut(),
                size_of::<[AtomicU64; N]>(),
                access,
                kind,
                -1,
                0,
            )
        } {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            address => Ok(Self(address.cast())),
        }
    }
}

impl<const N: usize> Deref for SharedCounters<N> {
    type Target = [AtomicU64; N];

    fn deref(&self) -> &Self::Target {
        // SAFETY: the mapping is aligned, began as zeroes, and lasts until the drop.
        unsafe { &*self.0 }
    }
}

impl<const N: usize> Drop for SharedCounters<N> {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and no reference to it is left.
        unsafe { libc::munmap(self.0.cast_mut().cast(), size_of::<[AtomicU64; N]>()) };
    }
}
