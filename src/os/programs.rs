//! Runs external programs, such as Sentinel's scripts. They get a list of arguments, and never go
//! through a shell.

use std::collections::HashMap;
use std::ffi::CString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};

pub fn is_executable(path: &Path) -> bool {
    let Ok(name) = CString::new(path.as_os_str().as_bytes()) else {
        return false;
    };
    // SAFETY: the call only reads the string, which is NUL-terminated and outlives it.
    path.is_file() && unsafe { libc::access(name.as_ptr(), libc::X_OK) } == 0
}

/// The running programs, by process ID. Dropping this kills them, since nothing would enforce their
/// time limits afterwards.
#[derive(Default)]
pub struct Programs(HashMap<u32, Child>);

impl Programs {
    /// Starts a program, and returns its process ID. It leads a process group, so that its own
    /// children can be killed with it.
    pub fn start(
        &mut self,
        program: &Path,
        arguments: &[String],
        folder: &Path,
    ) -> io::Result<u32> {
        let mut command = Command::new(program);
        let child = command
            .args(arguments)
            .current_dir(folder)
            .stdin(Stdio::null())
            .process_group(0)
            .spawn()?;
        let id = child.id();
        self.0.insert(id, child);
        Ok(id)
    }

    /// If the program has ended, forgets it and returns its exit status.
    pub fn poll(&mut self, id: u32) -> Option<ExitStatus> {
        // Waiting fails if the process ignores SIGCHLD, and the status is lost.
        let status = self
            .0
            .get_mut(&id)?
            .try_wait()
            .unwrap_or(Some(ExitStatus::default()))?;
        self.0.remove(&id);
        Some(status)
    }

    pub fn kill(&self, id: u32) {
        if self.0.contains_key(&id) {
            // SAFETY: the call takes no pointers. The child has not been waited for, so the group is its own.
            unsafe { libc::killpg(id as libc::pid_t, libc::SIGKILL) };
        }
    }
}

impl Drop for Programs {
    fn drop(&mut self) {
        for &id in self.0.keys() {
            self.kill(id);
        }
        for child in self.0.values_mut() {
            _ = child.wait();
        }
    }
}
