//! Sets the process title that `ps` shows. Linux reads the title from the memory that held the
//! program's arguments, so that memory is overwritten.

use std::ops::Range;
use std::sync::OnceLock;
use std::{env, fs, ptr};

/// The addresses of the arguments, and of the environment that follows them.
static ROOM: OnceLock<Range<usize>> = OnceLock::new();

/// Makes room for titles by moving the environment. Afterwards the arguments can no longer be read.
/// It does nothing if there is a second thread, or if the system is not Linux.
pub fn claim() {
    let Ok(status) = fs::read_to_string("/proc/self/stat") else {
        return;
    };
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
        return;
    };
    // Under an emulator, that memory is the emulator's and lies far from our stack.
    if arguments_end != environment || start.abs_diff(ptr::from_ref(&status).addr()) > 8 << 20 {
        return;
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
    ROOM.get_or_init(|| start..end);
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
