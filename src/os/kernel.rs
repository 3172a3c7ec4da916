//! Settings of the kernel's scheduler and memory manager for this process. They exist only on
//! Linux.

use std::sync::atomic::{AtomicI32, Ordering};
use std::{fs, io};

const MAX_CPUS: usize = 1024;
const OOM_SCORE: &str = "/proc/self/oom_score_adj";
const UNTOUCHED: i32 = i32::MIN;

/// The score that the process had before we changed it.
static ORIGINAL_SCORE: AtomicI32 = AtomicI32::new(UNTOUCHED);

/// How readily the kernel kills the process when memory runs out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OomScore {
    Original,
    Relative(i32),
    Absolute(i32),
}

pub fn set_oom_score(score: OomScore) -> io::Result<()> {
    let original = match ORIGINAL_SCORE.load(Ordering::Relaxed) {
        UNTOUCHED if score == OomScore::Original => return Ok(()),
        UNTOUCHED => fs::read_to_string(OOM_SCORE)?
            .trim()
            .parse()
            .map_err(io::Error::other)?,
        original => original,
    };
    let (value, remembered) = match score {
        OomScore::Original => (original, UNTOUCHED),
        OomScore::Relative(step) => (original + step, original),
        OomScore::Absolute(value) => (value, original),
    };
    fs::write(OOM_SCORE, value.clamp(-1000, 1000).to_string())?;
    ORIGINAL_SCORE.store(remembered, Ordering::Relaxed);
    Ok(())
}

/// Disables transparent huge pages for this process if the system forces them on every allocation,
/// as `disable-thp` asks. With them, one write during a background save would copy 2 MB.
pub fn refuse_forced_huge_pages() -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        let mode = fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled");
        if mode.is_ok_and(|mode| mode.contains("[always]")) {
            // SAFETY: the call takes no pointers.
            let status =
                unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, 1usize, 0usize, 0usize, 0usize) };
            if status != 0 {
                return Err(io::Error::last_os_error());
            }
        }
    }
    Ok(())
}

/// Whether the kernel may refuse a fork for want of memory that the child would never use.
pub fn limits_overcommit() -> bool {
    fs::read_to_string("/proc/sys/vm/overcommit_memory").is_ok_and(|mode| mode.trim() != "1")
}

/// The memory that this process has written and shares with no other. In a forked child, that is
/// the copy-on-write size.
pub fn private_dirty_bytes() -> Option<u64> {
    let summary = fs::read_to_string("/proc/self/smaps_rollup").ok()?;
    let kilobytes = summary
        .split_once("Private_Dirty:")?
        .1
        .split_whitespace()
        .next()?;
    Some(kilobytes.parse::<u64>().ok()? * 1024)
}

/// Reads a list such as `0,2-3,8-15:2`, where a colon gives the step.
pub fn parse_cpus(list: &[u8]) -> io::Result<Vec<usize>> {
    let parse_range = |text: &str| {
        let (range, step) = text.split_once(':').unwrap_or((text, "1"));
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let parse = |number: &str| number.trim().parse::<usize>().ok();
        let first = parse(first)?;
        let last = parse(last)?;
        let step = parse(step)?;
        let is_valid = first <= last && last < MAX_CPUS && step > 0;
        is_valid.then(|| (first..=last).step_by(step))
    };
    let ranges: Option<Vec<_>> = String::from_utf8_lossy(list)
        .split_terminator(',')
        .map(parse_range)
        .collect();
    Ok(ranges
        .ok_or_else(|| io::Error::other("it is not a list such as 0,2-3"))?
        .into_iter()
        .flatten()
        .collect())
}

/// Sets the CPU affinity of the calling thread, which the threads that it starts inherit. An empty
/// list changes nothing.
pub fn keep_to_cpus(list: &[u8]) -> io::Result<()> {
    let cpus = parse_cpus(list)?;
    if cpus.is_empty() {
        return Ok(());
    }
    #[cfg(target_os = "linux")]
    // SAFETY: all zeroes are the empty set, each CPU is within it, and the call only reads it.
    unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        for cpu in cpus {
            libc::CPU_SET(cpu, &mut set);
        }
        if libc::sched_setaffinity(0, size_of_val(&set), &set) == 0 {
            Ok(())
        } else {
            Err(io::Error::last_os_error())
        }
    }
    #[cfg(not(target_os = "linux"))]
    Err(io::ErrorKind::Unsupported.into())
}

#[test]
fn cpu_lists_have_ranges_and_steps() {
    assert_eq!(parse_cpus(b"0,2-3,8-13:2").unwrap(), [0, 2, 3, 8, 10, 12]);
    for list in ["x", "3-1", "0-4:0", "1024", ","] {
        assert!(parse_cpus(list.as_bytes()).is_err(), "{list}");
    }
}
