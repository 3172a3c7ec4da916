//! What the allocator and the kernel know of this process's memory.

use tikv_jemalloc_ctl::{epoch, stats, thread};

#[derive(Clone, Copy)]
pub struct AllocatorUsage {
    pub allocated_bytes: usize,
    /// Allocated bytes, plus the free space in pages that hold some.
    pub active_bytes: usize,
    pub resident_bytes: usize,
}

/// `None` in a program that embeds the server and has an allocator other than jemalloc.
pub fn allocator_usage() -> Option<AllocatorUsage> {
    let counter = thread::allocatedp::read().ok()?;
    // SAFETY: the counter is this thread's own, so it is alive and nothing else writes it.
    let allocated_here = || unsafe { counter.get() };
    let before = allocated_here();
    drop(std::hint::black_box(Box::new(0u8)));
    if allocated_here() == before {
        return None;
    }
    epoch::advance().ok()?;
    Some(AllocatorUsage {
        allocated_bytes: stats::allocated::read().ok()?,
        active_bytes: stats::active::read().ok()?,
        resident_bytes: stats::resident::read().ok()?,
    })
}

/// The size that the allocator gives for a request: steps of 16, then four steps per doubling.
#[inline]
pub fn size_class(bytes: usize) -> usize {
    let step = 1 << ((bytes.saturating_sub(1) | 64).ilog2() - 2);
    (bytes + step - 1) & !(step - 1)
}

/// `None` where there is no `/proc`.
pub fn resident_bytes() -> Option<usize> {
    let pages: usize = std::fs::read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse().ok()?;
    Some(pages * system_value(libc::_SC_PAGESIZE)?)
}

pub fn system_bytes() -> Option<usize> {
    Some(system_value(libc::_SC_PHYS_PAGES)? * system_value(libc::_SC_PAGESIZE)?)
}

fn system_value(name: libc::c_int) -> Option<usize> {
    // SAFETY: `sysconf` takes no pointers, and answers an unknown name with -1.
    unsafe { libc::sysconf(name) }.try_into().ok()
}

#[test]
fn size_classes_are_jemallocs() {
    let sizes = [1, 16, 17, 64, 65, 128, 129, 256, 257, 4097];
    assert_eq!(sizes.map(size_class), [16, 16, 32, 64, 80, 128, 160, 256, 320, 5120]);
}
