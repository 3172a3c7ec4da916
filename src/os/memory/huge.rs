//! Collapses small pages of the heap into huge pages, with `MADV_COLLAPSE`. That needs Linux 6.1.
//!
//! A look-up in a big keyspace misses the TLB as well as the cache, and huge pages avoid most of
//! those misses. Asking for huge pages up front would round memory use up, and would stall the
//! event loop while the kernel finds one. Collapsing later can run on another thread, and only on
//! ranges whose pages are all in use. A write after a fork splits such a page again, and copies
//! only 4 KB.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

const SMALL_BYTES: usize = 4 << 10;
const HUGE_BYTES: usize = 2 << 20;
/// In a page's entry of `/proc/self/pagemap`: it is in memory, and no other process has it.
const PRESENT_AND_OWN: u64 = 1 << 63 | 1 << 56;

/// Whether the system has huge pages of the usual size, and its administrator allows them.
pub fn is_offered() -> bool {
    let read = |name| fs::read_to_string(format!("/sys/kernel/mm/transparent_hugepage/{name}"));
    read("enabled").is_ok_and(|mode| !mode.contains("[never]"))
        && read("hpage_pmd_size").is_ok_and(|size| size.trim().parse() == Ok(HUGE_BYTES))
}

/// The start of an aligned 2 MB range of the heap.
pub struct Span(usize);

/// The spans whose small pages are all resident and unshared, so that merging them takes no more
/// memory. Each span is checked only when the iterator reaches it.
pub fn full_spans() -> io::Result<impl Iterator<Item = Span>> {
    let mappings: Vec<_> = fs::read_to_string("/proc/self/maps")?
        .lines()
        .filter_map(heap_mapping)
        .collect();
    let pagemap = File::open("/proc/self/pagemap")?;
    let is_full = move |&start: &usize| {
        let mut entries = [[0; 8]; HUGE_BYTES / SMALL_BYTES];
        pagemap
            .read_exact_at(entries.as_flattened_mut(), (start / SMALL_BYTES * 8) as u64)
            .is_ok()
            && entries
                .iter()
                .all(|&entry| u64::from_ne_bytes(entry) & PRESENT_AND_OWN == PRESENT_AND_OWN)
    };
    let starts =
        |mapping: Range<usize>| mapping.start.div_ceil(HUGE_BYTES)..mapping.end / HUGE_BYTES;
    Ok(mappings
        .into_iter()
        .flat_map(starts)
        .map(|nth| nth * HUGE_BYTES)
        .filter(is_full)
        .map(Span))
}

/// The address range of a line of `/proc/self/maps`, if the mapping is private, writable and
/// anonymous.
fn heap_mapping(line: &str) -> Option<Range<usize>> {
    let [range, "rw-p", _, _, "0"] = line.split_whitespace().collect::<Vec<_>>()[..] else {
        return None;
    };
    let (start, end) = range.split_once('-')?;
    Some(usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?)
}

impl Span {
    /// Collapses the span into a huge page. This is cheap if it is one already.
    pub fn merge(self) -> io::Result<()> {
        const MADV_COLLAPSE: libc::c_int = 25;
        // SAFETY: the advice changes no byte, and fails on what is no longer mapped.
        match unsafe {
            libc::madvise(
                std::ptr::without_provenance_mut(self.0),
                HUGE_BYTES,
                MADV_COLLAPSE,
            )
        } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

#[test]
#[cfg(target_os = "linux")]
fn only_spans_with_every_page_in_use_are_full() {
    let mut bytes = vec![0u8; 40 * HUGE_BYTES];
    let skipped = bytes.as_ptr().align_offset(HUGE_BYTES);
    let start = bytes.as_ptr().addr() + skipped;
    // Another test's fork would share the pages for a moment.
    let is_found = (0..100).any(|_| {
        bytes[skipped..][..2 * HUGE_BYTES].fill(1);
        let nearby = full_spans()
            .unwrap()
            .filter(|span| (start..start + 39 * HUGE_BYTES).contains(&span.0));
        nearby.map(|span| span.0).eq([start, start + HUGE_BYTES])
    });
    assert!(is_found && std::hint::black_box(bytes)[skipped] == 1);
}
