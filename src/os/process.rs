//! The process's resource limits and usage, its IDs, and the name of the system that it runs on.

use std::ffi::{CStr, CString};
use std::sync::LazyLock;
use std::time::Duration;
use std::{io, mem, ptr};

#[derive(Clone, Copy)]
pub struct CpuTime {
    pub user: Duration,
    pub system: Duration,
}

impl CpuTime {
    pub fn of_process() -> Self {
        Self::of(libc::RUSAGE_SELF)
    }

    pub fn of_children() -> Self {
        Self::of(libc::RUSAGE_CHILDREN)
    }

    /// The calling thread's CPU time, or `None` on a system that does not report it.
    pub fn of_thread() -> Option<Self> {
        #[cfg(target_os = "linux")]
        return Some(Self::of(libc::RUSAGE_THREAD));
        #[cfg(not(target_os = "linux"))]
        return None;
    }

    fn of(who: libc::c_int) -> Self {
        let usage = usage_of(who);
        let duration =
            |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
        Self {
            user: duration(usage.ru_utime),
            system: duration(usage.ru_stime),
        }
    }
}

fn usage_of(who: libc::c_int) -> libc::rusage {
    // SAFETY: all zeroes are a valid `rusage`, and the call writes only through that pointer.
    unsafe {
        let mut usage: libc::rusage = mem::zeroed();
        libc::getrusage(who, &mut usage);
        usage
    }
}

/// The number of minor page faults that the process has had.
pub fn page_faults() -> u64 {
    usage_of(libc::RUSAGE_SELF).ru_minflt as u64
}

/// An ID that differs between any two live threads on the machine. On Linux, a main thread's ID is
/// its process ID.
pub fn thread_id() -> u64 {
    #[cfg(target_os = "linux")]
    // SAFETY: the call takes no arguments and cannot fail.
    return unsafe { libc::syscall(libc::SYS_gettid) } as u64;
    #[cfg(not(target_os = "linux"))]
    // SAFETY: the call takes no arguments and cannot fail.
    return u64::from(std::process::id()) << 40 ^ unsafe { libc::pthread_self() } as u64;
}

/// What follows the process ID in the name of a temporary file.
///
/// Each container counts its processes from 1, so two that share a volume give their servers the
/// same low ID. So a server that is process 1, or an early child of it, gets a random tag. Any other
/// gets none, and so has Redis's file names.
pub fn container_tag() -> &'static str {
    static TAG: LazyLock<String> =
        LazyLock::new(
            || match (std::process::id(), std::os::unix::process::parent_id()) {
                (1, _) | (..1000, 1) => format!("-{:016x}", rand::random::<u64>()),
                _ => String::new(),
            },
        );
    &TAG
}

/// The ID of the group of users that has this name.
pub fn group_id(name: &[u8]) -> io::Result<u32> {
    // The entry lists every member of the group.
    const ENTRY_BYTES: usize = 1 << 20;
    let name = CString::new(name)?;
    let mut room = vec![0; ENTRY_BYTES];
    let mut found = ptr::null_mut();
    // SAFETY: all zeroes are a valid `group`. The call writes only to it, to `found` and within `room`.
    let (status, group) = unsafe {
        let mut group: libc::group = mem::zeroed();
        let status = libc::getgrnam_r(
            name.as_ptr(),
            &mut group,
            room.as_mut_ptr(),
            room.len(),
            &mut found,
        );
        (status, group)
    };
    match status {
        0 if found.is_null() => Err(io::Error::other(format!("there is no group {name:?}"))),
        0 => Ok(group.gr_gid),
        code => Err(io::Error::from_raw_os_error(code)),
    }
}

/// Whether a process or a thread has this positive id.
pub fn is_alive(id: i32) -> bool {
    // SAFETY: the call takes no pointers, and signal 0 is never delivered.
    unsafe {
        libc::kill(id, 0) == 0 || io::Error::last_os_error().raw_os_error() != Some(libc::ESRCH)
    }
}

/// The system's name, release and architecture, such as `Linux 6.1.0 x86_64`.
pub fn system_name() -> String {
    // SAFETY: all zeroes are a valid `utsname`, and `uname` leaves each field NUL-terminated.
    unsafe {
        let mut names: libc::utsname = mem::zeroed();
        libc::uname(&mut names);
        [&names.sysname, &names.release, &names.machine]
            .map(|name| CStr::from_ptr(name.as_ptr()).to_string_lossy())
            .join(" ")
    }
}

/// Raises the limit on open descriptors towards `wanted`, and returns the limit then in force.
pub fn raise_descriptor_limit(wanted: usize) -> usize {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: the call writes only through the pointer, which is to a live `rlimit`.
    unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) };
    let raised = libc::rlimit {
        rlim_cur: limit.rlim_max.min(wanted as libc::rlim_t),
        ..limit
    };
    if raised.rlim_cur > limit.rlim_cur {
        // SAFETY: the call only reads through the pointer, which is to a live `rlimit`.
        let status = unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &raised) };
        if status == 0 {
            limit = raised;
        }
    }
    limit.rlim_cur.try_into().unwrap_or(usize::MAX)
}

/// Makes the kernel grow the descriptor table now. Once the process has threads, each doubling of
/// that table stalls for milliseconds.
pub fn reserve_descriptors(count: usize) {
    let last = count.min(1 << 16).saturating_sub(1) as libc::c_int;
    // SAFETY: the calls take no pointers, and what is closed is a copy that nothing else knows of.
    unsafe {
        if let copy @ 0.. = libc::fcntl(libc::STDERR_FILENO, libc::F_DUPFD_CLOEXEC, last) {
            libc::close(copy);
        }
    }
}
