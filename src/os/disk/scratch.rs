//! Files that are read and written at any offset, and that need not survive the process.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;

/// How an attempt to read without waiting went.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Attempt {
    Done,
    /// The kernel has asked the disk for the bytes, so a later read waits only for what remains.
    #[cfg_attr(not(target_os = "linux"), allow(dead_code))]
    Started,
    /// The system or the file system cannot read in this way, or the read has failed.
    Refused,
}

pub trait ScratchFile: Send + Sync {
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;

    /// Fills `buffer`, waiting for the disk if need be.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    /// Fills `buffer` if that takes no waiting, as when the page cache has the bytes.
    fn try_read_at(&self, buffer: &mut [u8], offset: u64) -> Attempt;

    /// What a forked child must keep open in order to read the file.
    fn descriptor(&self) -> Option<RawFd>;
}

impl ScratchFile for File {
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    #[cfg(target_os = "linux")]
    fn try_read_at(&self, buffer: &mut [u8], offset: u64) -> Attempt {
        let slice = libc::iovec {
            iov_base: buffer.as_mut_ptr().cast(),
            iov_len: buffer.len(),
        };
        let (slice_count, offset_high) = (1_usize, 0_usize);
        // SAFETY: the kernel writes only to the one slice, which is `buffer`. The call is made by its
        // number because glibc has had a wrapper only since 2.26.
        let count = unsafe {
            libc::syscall(
                libc::SYS_preadv2,
                self.as_raw_fd(),
                &raw const slice,
                slice_count,
                offset,
                offset_high,
                libc::RWF_NOWAIT,
            )
        };
        match usize::try_from(count) {
            Ok(count) if count == buffer.len() => Attempt::Done,
            Err(_) if io::Error::last_os_error().kind() != io::ErrorKind::WouldBlock => {
                Attempt::Refused
            }
            _ => Attempt::Started,
        }
    }

    /// Only Linux can say whether a read would wait.
    #[cfg(not(target_os = "linux"))]
    fn try_read_at(&self, _: &mut [u8], _: u64) -> Attempt {
        Attempt::Refused
    }

    fn descriptor(&self) -> Option<RawFd> {
        Some(self.as_raw_fd())
    }
}

/// The space that this process may still fill, on the file system that has `folder`.
pub(super) fn free_bytes(folder: &Path) -> io::Result<usize> {
    let path = CString::new(folder.as_os_str().as_bytes())?;
    let mut about = MaybeUninit::<libc::statvfs>::uninit();
    // SAFETY: the path ends in a NUL, and a call that succeeds has filled the struct.
    let about = unsafe {
        if libc::statvfs(path.as_ptr(), about.as_mut_ptr()) != 0 {
            return Err(io::Error::last_os_error());
        }
        about.assume_init()
    };
    Ok((about.f_bavail as usize).saturating_mul(about.f_frsize as usize))
}
