//! Sets the process title that `ps` shows. Linux reads the title from the memory that held the
//! program's arguments, so that memory is overwritten.

use std::ops::Range;
use std::sync::OnceLock;
use std::{env, fs, ptr};

/// The addresses of the arguments, and of the environment that follows them if that was moved.
static ROOM: OnceLock<Range<usize>> = OnceLock::new();

/// Makes room for titles. Afterwards the arguments can no longer be read. It does nothing if the
/// system is not Linux.
pub fn claim() {
    if let Some(room) = move_environment().or_else(find_arguments) {
        ROOM.get_or_init(|| room);
    }
}

/// Finds the arguments without `/proc`. They leave less room, but overwriting them still hides a
/// password among them.
#[cfg(target_os = "linux")]
fn find_arguments() -> Option<Range<usize>> {
    unsafe extern "C" {
        /// The C library's pointer to the first argument.
        static program_invocation_name: *const libc::c_char;
    }
    // SAFETY: the C library sets the pointer before `main`, and nothing changes it.
    let start = unsafe { program_invocation_name };
    if start.is_null() {
        return None;
    }
    let mut end = start;
    for argument in env::args_os() {
        // SAFETY: the kernel lays the arguments end to end, and at least one more string after them.
        let found = unsafe { std::ffi::CStr::from_ptr(end) };
        if found.to_bytes() != argument.as_encoded_bytes() {
            return None;
        }
        end = end.wrapping_add(found.count_bytes() + 1);
    }
    Some(start.expose_provenance()..end.addr())
}

#[cfg(not(target_os = "linux"))]
fn find_arguments() -> Option<Range<usize>> {
    None
}

/// Copies the environment to the heap, and returns the memory that it and the arguments had. That
/// takes `/proc`, and a process with only one thread.
fn move_environment() -> Option<Range<usize>> {
    let status = fs::read_to_string("/proc/self/stat").ok()?;
    // The fields are numbered from 1, and the second is a name that may hold anything.
    let after_name = status.rsplit(") ").next().unwrap_or_default();
    let field = |number: usize| {
        after_name
            .split_whitespace()
            .nth(number - 3)?
            .parse::<usize>()
            .ok()
    };
    let [
        Some(1),
        Some(start),
        Some(arguments_end),
        Some(environment),
        Some(end),
    ] = [20, 48, 49, 50, 51].map(field)
    else {
        return None;
    };
    // Under an emulator, that memory is the emulator's and lies far from our stack.
    if arguments_end != environment || start.abs_diff(ptr::from_ref(&status).addr()) > 8 << 20 {
        return None;
    }
    let variables: Vec<_> = env::vars_os()
        .filter(|(name, _)| !name.as_encoded_bytes().contains(&b'='))
        .collect();
    // SAFETY: there is no other thread to read the environment.
    unsafe {
        #[cfg(target_os = "linux")]
        libc::clearenv();
        for (name, value) in variables.iter().rev() {
            env::set_var(name, value);
        }
    }
    Some(start..end)
}

/// Cuts the title to fit. Without a [`claim`] it does nothing. A forked child may call it.
pub fn set(title: &[u8]) {
    let Some(room) = ROOM.get().filter(|room| !room.is_empty()) else {
        return;
    };
    let start = ptr::with_exposed_provenance_mut::<u8>(room.start);
    // SAFETY: the kernel gave us this memory, and nothing reads it any more but as strings, which still end.
    unsafe {
        start.write_bytes(0, room.len());
        start.copy_from_nonoverlapping(title.as_ptr(), title.len().min(room.len() - 1));
    }
}

#[cfg(target_os = "linux")]
#[test]
fn the_arguments_are_found_without_proc() {
    let shown = fs::read("/proc/self/cmdline").unwrap();
    assert_eq!(find_arguments().unwrap().len(), shown.len());
}
