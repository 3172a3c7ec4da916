//! Programs that this one starts, and that must not outlive it.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};

/// The child does not get the terminal's Ctrl-C. On Linux it gets SIGTERM when this thread ends, in whatever way.
pub fn spawn_dependent(command: &mut Command) -> io::Result<Child> {
    #[cfg(target_os = "linux")]
    // SAFETY: the closure makes one system call, which takes no pointers and no locks.
    unsafe {
        command.pre_exec(|| {
            match libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGTERM as libc::c_ulong) {
                0 => Ok(()),
                _ => Err(io::Error::last_os_error()),
            }
        });
    }
    command.process_group(0).spawn()
}

/// Sends SIGTERM, unless the child has ended.
pub fn terminate(child: &mut Child) {
    if let Ok(None) = child.try_wait() {
        // SAFETY: the call takes no pointers, and the ID is the child's until it has been waited for.
        unsafe { libc::kill(child.id() as libc::pid_t, libc::SIGTERM) };
    }
}
