//! Runs a job in a forked child, on a copy-on-write image of the process.

use std::cell::Cell;
use std::io::{self, PipeReader, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::panic::{AssertUnwindSafe, catch_unwind};

/// The longest error message that a child reports. A pipe takes this much without a reader, so the
/// child never blocks on it.
const MAX_CAUSE_BYTES: usize = 4096;

thread_local! {
    static IS_IN_CHILD: Cell<bool> = const { Cell::new(false) };
}

pub fn is_in_child() -> bool {
    IS_IN_CHILD.get()
}

/// A running child. Dropping it kills it.
pub struct Forked {
    id: libc::pid_t,
    cause: PipeReader,
    reaped: bool,
}

/// Runs `job` in a forked child, which exits when the job returns.
///
/// The child has only the calling thread, and a lock that another thread held at the fork stays
/// locked for ever. So `job` must take no lock but the allocator's, which is safe across a fork. In
/// particular, it must not log. The child closes every descriptor but the standard three and
/// `kept`.
pub fn fork(kept: &[RawFd], job: &mut dyn FnMut() -> Result<(), String>) -> io::Result<Forked> {
    let (cause, mut report) = io::pipe()?;
    let mut kept = [kept, &[report.as_raw_fd()]].concat();
    kept.sort_unstable();
    // SAFETY: the child runs only `job`, under the rule above, and leaves without running destructors.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        0 => {
            IS_IN_CHILD.set(true);
            detach_from_parent(&kept);
            let outcome = catch_unwind(AssertUnwindSafe(job)).unwrap_or_else(|panic| {
                let message = panic
                    .downcast_ref::<String>()
                    .map(String::as_str)
                    .or(panic.downcast_ref().copied());
                Err(format!(
                    "the child panicked: {:?}",
                    message.unwrap_or_default()
                ))
            });
            if let Err(cause) = &outcome {
                _ = report.write_all(&cause.as_bytes()[..cause.len().min(MAX_CAUSE_BYTES)]);
            }
            // SAFETY: `_exit` takes no pointers and does not return.
            unsafe { libc::_exit(outcome.is_err().into()) }
        }
        id => Ok(Forked {
            id,
            cause,
            reaped: false,
        }),
    }
}

/// Resets the parent's signal handlers, and closes its sockets and locked files. Otherwise a child
/// that outlived the server would keep a new server from starting.
fn detach_from_parent(kept: &[RawFd]) {
    debug_assert!(kept.is_sorted());
    // SAFETY: none of these takes a pointer, and the child never uses the descriptors' owners again.
    unsafe {
        for signal in [libc::SIGTERM, libc::SIGINT]
            .into_iter()
            .chain(super::signals::FATAL)
        {
            libc::signal(signal, libc::SIG_DFL);
        }
        #[cfg(target_os = "linux")]
        {
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
            let close = |first: libc::c_int, last: libc::c_int| {
                first > last || libc::syscall(libc::SYS_close_range, first, last, 0) == 0
            };
            let firsts = [3].into_iter().chain(kept.iter().map(|kept| kept + 1));
            let lasts = kept.iter().map(|kept| kept - 1).chain([libc::c_int::MAX]);
            if firsts.zip(lasts).all(|(first, last)| close(first, last)) {
                return;
            }
        }
        for descriptor in (3..libc::getdtablesize()).filter(|descriptor| !kept.contains(descriptor))
        {
            libc::close(descriptor);
        }
    }
}

impl Forked {
    pub fn id(&self) -> u32 {
        self.id as u32
    }

    /// How the job ended, or `None` while it runs.
    pub fn poll(&mut self) -> Option<Result<(), String>> {
        let mut status = 0;
        // SAFETY: the pointer is to a live integer.
        let waited = unsafe { libc::waitpid(self.id, &mut status, libc::WNOHANG) };
        if waited == 0 {
            return None;
        }
        self.reaped = true;
        Some(if waited < 0 {
            Err(format!(
                "the child could not be waited for: {}",
                io::Error::last_os_error()
            ))
        } else if libc::WIFSIGNALED(status) {
            Err(format!("terminated by signal {}", libc::WTERMSIG(status)))
        } else if libc::WEXITSTATUS(status) != 0 {
            let mut cause = [0; MAX_CAUSE_BYTES];
            let len = self.cause.read(&mut cause).unwrap_or(0);
            Err(String::from_utf8_lossy(&cause[..len]).into_owned())
        } else {
            Ok(())
        })
    }
}

impl Drop for Forked {
    fn drop(&mut self) {
        if self.reaped {
            return;
        }
        // SAFETY: the child has not been waited for, so the id is still its own.
        unsafe {
            libc::kill(self.id, libc::SIGKILL);
            while libc::waitpid(self.id, std::ptr::null_mut(), 0) < 0
                && io::Error::last_os_error().kind() == io::ErrorKind::Interrupted
            {}
        }
    }
}
