//! Memory statistics, from jemalloc and from the kernel.
//!
//! `used_memory` is read for every command under `maxmemory`, so it comes from jemalloc's
//! per-thread counters and not from its global statistics. That also keeps the figures of several
//! servers in one process apart.

mod allocation;
pub mod cells;
pub mod huge;
mod occupancy;
mod slabs;

use std::ffi::{CStr, c_char, c_void};
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use tikv_jemalloc_ctl::thread::{ThreadLocal, allocatedp, deallocatedp};
use tikv_jemalloc_ctl::{epoch, stats};

pub use self::allocation::Allocation;
pub use self::slabs::Slabs;

/// jemalloc's running totals of the bytes that one thread has allocated and freed. Reading one is a
/// single load.
struct Meter {
    allocated: ThreadLocal<u64>,
    freed: ThreadLocal<u64>,
    /// The net bytes that this thread's helper threads have allocated. It is negative if they
    /// mostly free.
    by_helpers: Arc<AtomicI64>,
}

thread_local! {
    /// `None` in a program that embeds the server and has an allocator other than jemalloc.
    static METER: Option<Meter> = Meter::new();
}

impl Meter {
    fn new() -> Option<Self> {
        let allocated = allocatedp::read().ok()?;
        let freed = deallocatedp::read().ok()?;
        let mut meter = Self {
            allocated,
            freed,
            by_helpers: Arc::default(),
        };
        let before = meter.net_bytes();
        let probe = std::hint::black_box(Arc::default());
        let is_counted = meter.net_bytes() != before;
        meter.by_helpers = probe;
        is_counted.then_some(meter)
    }

    #[inline]
    fn net_bytes(&self) -> i64 {
        // SAFETY: the counters are this thread's own, so they are alive and nothing else writes them.
        let net = unsafe { self.allocated.get().wrapping_sub(self.freed.get()) };
        net as i64 + cells::correction_bytes() as i64
    }
}

/// The bytes that this thread and its helper threads have allocated and not freed, rounded to the
/// allocator's size classes. `None` if jemalloc is not the global allocator.
#[inline]
pub fn used_bytes() -> Option<usize> {
    METER.with(|meter| {
        meter
            .as_ref()
            .map(|meter| (meter.net_bytes() + meter.by_helpers.load(Relaxed)).max(0) as usize)
    })
}

/// Charges a helper thread's allocations and frees to the thread that it works for. Without this, a
/// value that is freed in the background would count as used for ever.
pub struct Account {
    total: Option<Arc<AtomicI64>>,
    settled_bytes: i64,
}

impl Account {
    pub fn of_this_thread() -> Self {
        Self {
            total: METER.with(|meter| Some(Arc::clone(&meter.as_ref()?.by_helpers))),
            settled_bytes: 0,
        }
    }

    /// Transfers what the helper has allocated and freed since the last call. It must be called on
    /// the helper thread.
    pub fn settle(&mut self) {
        let net_bytes = METER.with(|meter| meter.as_ref().map(Meter::net_bytes));
        if let Some(total) = &self.total
            && let Some(net_bytes) = net_bytes
        {
            total.fetch_add(net_bytes - self.settled_bytes, Relaxed);
            self.settled_bytes = net_bytes;
        }
    }
}

/// jemalloc's statistics for the whole process.
#[derive(Clone, Copy)]
pub struct AllocatorUsage {
    pub allocated_bytes: usize,
    /// Allocated bytes, plus the free space in pages that hold some.
    pub active_bytes: usize,
    pub resident_bytes: usize,
    /// Pages that hold nothing, and are not yet given back to the system.
    pub unused_bytes: usize,
}

pub fn allocator_usage() -> Option<AllocatorUsage> {
    used_bytes()?;
    epoch::advance().ok()?;
    Some(AllocatorUsage {
        allocated_bytes: stats::allocated::read()
            .ok()?
            .saturating_sub(cells::spare_bytes()),
        active_bytes: stats::active::read().ok()?,
        resident_bytes: stats::resident::read().ok()?,
        unused_bytes: read::<usize>("stats.arenas.4096.pdirty")? * read::<usize>("arenas.page")?,
    })
}

/// Gives back the unused pages that have waited long enough. jemalloc does so by itself only while it is busy.
pub fn release_idle_pages() {
    run_control(c"arena.4096.decay");
}

pub fn release_unused_pages() {
    run_control(c"arena.4096.purge");
}

/// Reads one of jemalloc's `mallctl` values. jemalloc checks that `T` has the right size. In a
/// name, arena 4096 stands for all arenas.
fn read<T: Default + Copy + TryInto<u64>>(name: &str) -> Option<T> {
    let name = std::ffi::CString::new(name).ok()?;
    let mut value = T::default();
    let mut len = size_of::<T>();
    // SAFETY: at most `len` bytes are written, to an unsigned integer, for which any are valid.
    let status = unsafe {
        tikv_jemalloc_sys::mallctl(
            name.as_ptr(),
            (&raw mut value).cast(),
            &mut len,
            ptr::null_mut(),
            0,
        )
    };
    (status == 0).then_some(value)
}

/// Triggers a `mallctl` action that has no value.
fn run_control(name: &CStr) {
    // SAFETY: nothing is read or written but the name.
    unsafe {
        tikv_jemalloc_sys::mallctl(
            name.as_ptr(),
            ptr::null_mut(),
            ptr::null_mut(),
            ptr::null_mut(),
            0,
        )
    };
}

/// jemalloc's statistics as text, for MEMORY MALLOC-STATS.
pub fn allocator_report() -> Vec<u8> {
    unsafe extern "C" fn append(report: *mut c_void, text: *const c_char) {
        // SAFETY: jemalloc passes back the vector that it was given, and a string that ends in a zero.
        unsafe { (*report.cast::<Vec<u8>>()).extend(CStr::from_ptr(text).to_bytes()) }
    }
    let mut report = Vec::new();
    // SAFETY: the vector outlives the call, which alone uses it.
    unsafe {
        tikv_jemalloc_sys::malloc_stats_print(Some(append), (&raw mut report).cast(), ptr::null())
    };
    report
}

/// The process's resident set size, or `None` on a system without `/proc`.
pub fn resident_bytes() -> Option<usize> {
    let pages: usize = std::fs::read_to_string("/proc/self/statm")
        .ok()?
        .split(' ')
        .nth(1)?
        .parse()
        .ok()?;
    Some(pages * system_value(libc::_SC_PAGESIZE)?)
}

/// Has the kernel back the whole pages of `bytes` with memory now. One call costs far less than a
/// fault for each page, and a page that is read before it is written would fault twice. This is only a
/// hint, and does nothing before Linux 5.14.
pub fn populate(bytes: &mut [u8]) {
    #[cfg(target_os = "linux")]
    if let Some(page) = system_value(libc::_SC_PAGESIZE)
        && let Some(aligned) = bytes.get_mut(bytes.as_ptr().align_offset(page)..)
    {
        const MADV_POPULATE_WRITE: libc::c_int = 23;
        let len = aligned.len() / page * page;
        // SAFETY: the pages lie within `bytes`, and the advice changes none of their contents.
        unsafe { libc::madvise(aligned.as_mut_ptr().cast(), len, MADV_POPULATE_WRITE) };
    }
    #[cfg(not(target_os = "linux"))]
    let _ = bytes;
}

pub fn system_bytes() -> Option<usize> {
    Some(system_value(libc::_SC_PHYS_PAGES)? * system_value(libc::_SC_PAGESIZE)?)
}

fn system_value(name: libc::c_int) -> Option<usize> {
    // SAFETY: `sysconf` takes no pointers, and answers an unknown name with -1.
    unsafe { libc::sysconf(name) }.try_into().ok()
}
