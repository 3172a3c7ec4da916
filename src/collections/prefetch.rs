//! Hints that ask the CPU to start loading memory that is about to be read.

const CACHE_LINE_BYTES: usize = 64;

/// Starts loading the cache line that holds `address`, which need not be valid.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    cfg_select! {
        target_arch = "x86_64" => {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            // SAFETY: every x86-64 CPU has SSE, and a prefetch never faults, whatever the address.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) }
        }
        target_arch = "aarch64" => {
            // SAFETY: a prefetch never faults, whatever the address, and changes no register.
            unsafe {
                std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
            }
        }
        _ => {
            let _ = address;
        }
    }
}

/// Starts loading all of `items`, so that its cache misses overlap instead of following one another.
#[inline(always)]
pub fn prefetch_slice<T>(items: &[T]) {
    let start = items.as_ptr().cast::<u8>();
    let end = start.addr() + size_of_val(items);
    let mut line = start.map_addr(|address| address & !(CACHE_LINE_BYTES - 1));
    while line.addr() < end {
        prefetch(line);
        line = line.wrapping_add(CACHE_LINE_BYTES);
    }
}
