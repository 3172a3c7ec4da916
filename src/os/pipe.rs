//! A pipe from a forked child to the event loop.

use std::io::{self, ErrorKind, PipeReader, PipeWriter, Read};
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

/// Reads up to `room` bytes without blocking. Also returns whether the child's output has ended.
pub fn read_available(reader: &PipeReader, room: usize) -> (Vec<u8>, bool) {
    let mut bytes = Vec::with_capacity(room);
    let has_ended = match reader.take(room as u64).read_to_end(&mut bytes) {
        Ok(len) => len < room,
        Err(error) => error.kind() != ErrorKind::WouldBlock,
    };
    (bytes, has_ended)
}
