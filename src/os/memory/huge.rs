//! Collapses small pages of the heap into huge pages, with `MADV_COLLAPSE`. That needs Linux 6.1.
//!
//! A look-up in a big keyspace misses the TLB as well as the cache, and huge pages avoid most of
//! those misses. Asking for huge pages up front would round memory use up, and would stall the
//! event loop while the kernel finds one. Collapsing later can run on another thread, and only on
//! ranges whose pages are all in use. A write after a fork splits such a page again, and copies
//! only 4 KB.
//!
//! When part of a huge page is given back, the kernel unmaps that part, so RSS falls. But it keeps
//! the whole page until memory runs short, unless it is made to [split](Span::split) it.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

const SMALL_BYTES: usize = 4 << 10;
const HUGE_BYTES: usize = 2 << 20;
// The bits of a page's entry in `/proc/self/pagemap`: it is in memory, and no other process has it.
const PRESENT: u64 = 1 << 63;
const EXCLUSIVE: u64 = 1 << 56;

/// Whether the system has huge pages of the usual size, and its administrator allows them.
pub fn is_offered() -> bool {
    let read = |name| fs::read_to_string(format!("/sys/kernel/mm/transparent_hugepage/{name}"));
    read("enabled").is_ok_and(|mode| !mode.contains("[never]"))
        && read("hpage_pmd_size").is_ok_and(|size| size.trim().parse() == Ok(HUGE_BYTES))
}

/// The start of an aligned 2 MB range of the heap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(usize);

/// The state of a span's small pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Residency {
    /// All are in memory, so merging them takes no more.
    Full,
    /// Some or all are not in memory.
    Partial,
    /// A forked child has some of them too. The kernel would copy them to merge, and cannot split.
    Shared,
}

/// The kernel's record of which pages are in memory.
pub struct PageMap(File);

impl PageMap {
    pub fn open() -> io::Result<Self> {
        File::open("/proc/self/pagemap").map(Self)
    }

    pub fn residency(&self, span: Span) -> io::Result<Residency> {
        let mut entries = [[0; 8]; HUGE_BYTES / SMALL_BYTES];
        let offset = (span.0 / SMALL_BYTES * 8) as u64;
        self.0.read_exact_at(entries.as_flattened_mut(), offset)?;
        let mut residency = Residency::Full;
        for entry in entries.map(u64::from_ne_bytes) {
            if entry & PRESENT == 0 {
                residency = Residency::Partial;
            } else if entry & EXCLUSIVE == 0 {
                return Ok(Residency::Shared);
            }
        }
        Ok(residency)
    }
}

/// All the spans of the heap.
pub fn spans() -> io::Result<impl Iterator<Item = Span>> {
    let mappings: Vec<_> = fs::read_to_string("/proc/self/maps")?
        .lines()
        .filter_map(heap_mapping)
        .collect();
    let starts =
        |mapping: Range<usize>| mapping.start.div_ceil(HUGE_BYTES)..mapping.end / HUGE_BYTES;
    Ok(mappings
        .into_iter()
        .flat_map(starts)
        .map(|nth| Span(nth * HUGE_BYTES)))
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
        self.advise(MADV_COLLAPSE)
    }

    /// Splits a huge page of which only part is still mapped, which frees the rest.
    ///
    /// No advice asks for just that. `MADV_COLD` splits such a page on its way, and otherwise only
    /// makes the span's pages the first to be swapped out, until they are next used.
    pub fn split(self) -> io::Result<()> {
        const MADV_COLD: libc::c_int = 20;
        self.advise(MADV_COLD)
    }

    fn advise(self, advice: libc::c_int) -> io::Result<()> {
        let start = std::ptr::without_provenance_mut(self.0);
        // SAFETY: neither advice changes a byte, and both fail on what is no longer mapped.
        match unsafe { libc::madvise(start, HUGE_BYTES, advice) } {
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
    let pages = PageMap::open().unwrap();
    // Another test's fork would share the pages for a moment.
    let is_found = (0..100).any(|_| {
        bytes[skipped..][..2 * HUGE_BYTES].fill(1);
        let nearby = spans()
            .unwrap()
            .filter(|span| (start..start + 39 * HUGE_BYTES).contains(&span.0));
        let full = nearby.filter(|&span| pages.residency(span).unwrap() == Residency::Full);
        full.eq([Span(start), Span(start + HUGE_BYTES)])
    });
    assert!(is_found && std::hint::black_box(bytes)[skipped] == 1);
}

#[test]
#[cfg(target_os = "linux")]
fn a_huge_page_with_a_hole_is_split() {
    let splits = || {
        let counters = fs::read_to_string("/proc/vmstat").unwrap();
        let mut words = counters.split_whitespace();
        words.find(|&word| word == "thp_split_page");
        words.next().unwrap().parse::<u64>().unwrap()
    };
    let mut bytes = vec![1u8; 2 * HUGE_BYTES];
    let skipped = bytes.as_ptr().align_offset(HUGE_BYTES);
    let start = bytes[skipped..].as_mut_ptr();
    let span = Span(start.addr());
    if span.merge().is_err() {
        return eprintln!("skipped: the kernel gives no huge page");
    }
    // SAFETY: this zeroes bytes that the vector owns.
    unsafe { libc::madvise(start.cast(), HUGE_BYTES / 2, libc::MADV_DONTNEED) };
    assert_ne!(
        PageMap::open().unwrap().residency(span).unwrap(),
        Residency::Full
    );
    let before = splits();
    // Another test's fork would share the page for a moment.
    let is_split = (0..100_000).any(|_| span.split().is_ok() && splits() > before);
    assert!(is_split && bytes[skipped + HUGE_BYTES / 2] == 1);
}
