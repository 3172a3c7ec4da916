//! Child processes that must not outlive this process.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};

/// Starts a child in its own process group, so that it does not get the terminal's Ctrl-C. On
/// Linux, the child gets SIGTERM when the calling thread ends, however that happens.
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
