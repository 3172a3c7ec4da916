//! A pipe from a forked child to the event loop.

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::AsRawFd;

/// Creates a pipe whose reading end never blocks, and whose writing end does.
pub fn from_child() -> io::Result<(PipeReader, PipeWriter)> {
    let (reader, writer) = io::pipe()?;
    // SAFETY: neither call takes a pointer. A pipe that stays small is only slower.
    let status = unsafe {
        #[cfg(target_os = "linux")]
        libc::fcntl(reader.as_raw_fd(), libc::F_SETPIPE_SZ, 1 << 20);
        libc::fcntl(reader.as_raw_fd(), libc::F_SETFL, libc::O_NONBLOCK)
    };
    if status == 0 {
        Ok((reader, writer))
    } else {
        Err(io::Error::last_os_error())
    }
}
