//! Running as a service: leaving the terminal, and talking to a service manager and to syslog.

use std::ffi::OsStr;
use std::fs::OpenOptions;
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;

use socket2::{Domain, SockAddr, Socket, Type};

/// A daemon whose parent is still waiting for it to start. Until [`Self::release`], its errors
/// still reach the terminal.
pub struct Starting(PipeWriter);

/// Daemonizes: forks, and returns in a child that leads a new session. The parent waits, and exits
/// with success only if the child calls [`Starting::release`]. The process must have no other
/// thread.
pub fn detach() -> io::Result<Starting> {
    let (mut news, starting) = io::pipe()?;
    // SAFETY: with one thread, the child is a whole copy. None of the calls takes a pointer.
    unsafe {
        match libc::fork() {
            -1 => Err(io::Error::last_os_error()),
            0 => {
                libc::setsid();
                Ok(Starting(starting))
            }
            child => {
                drop(starting);
                if news.read_exact(&mut [0]).is_ok() {
                    libc::_exit(0);
                }
                // The child may still be printing why it failed, so the parent waits for it.
                libc::waitpid(child, std::ptr::null_mut(), 0);
                libc::_exit(1)
            }
        }
    }
}

impl Starting {
    /// Redirects the standard descriptors to `/dev/null`, and lets the parent exit.
    pub fn release(mut self) {
        if let Ok(nowhere) = OpenOptions::new().read(true).write(true).open("/dev/null") {
            for standard in 0..=2 {
                // SAFETY: it takes no pointers, and the standard descriptors stay open.
                unsafe { libc::dup2(nowhere.as_raw_fd(), standard) };
            }
        }
        _ = self.0.write(b"!");
    }
}

/// Stops the process with SIGSTOP, which tells upstart that the job is ready. Upstart then
/// continues it.
pub fn stop_until_continued() {
    // SAFETY: the call takes no pointers.
    unsafe { libc::raise(libc::SIGSTOP) };
}

/// Sends to a local socket without waiting. A leading `@` is Linux's abstract namespace.
pub fn send_datagram(address: &OsStr, message: &[u8]) -> io::Result<()> {
    let mut address = address.as_bytes().to_vec();
    if let Some(first @ b'@') = address.first_mut() {
        *first = 0;
    }
    let socket = Socket::new(Domain::UNIX, Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    socket
        .send_to(message, &SockAddr::unix(OsStr::from_bytes(&address))?)
        .map(drop)
}

pub const SYSLOG_SOCKET: &str = if cfg!(target_os = "macos") {
    "/var/run/syslog"
} else {
    "/dev/log"
};
