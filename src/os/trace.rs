//! Captures a thread's stack and current request without allocating, so that a signal handler can
//! do it.

use std::ffi::c_void;

use smallvec::SmallVec;

use super::running;

const MAX_FRAMES: usize = 96;
const MAX_WORDS: usize = 16;
const MAX_WORD_BYTES: usize = 128;

/// A thread's stack and request at one moment. The lists never outgrow their inline capacity, so
/// filling them allocates nothing.
pub struct Trace {
    frames: SmallVec<[usize; MAX_FRAMES]>,
    /// The first words of the request, each truncated.
    pub words: SmallVec<[SmallVec<[u8; MAX_WORD_BYTES]>; MAX_WORDS]>,
    pub word_count: usize,
}

impl Trace {
    #[inline(never)]
    pub fn of_this_thread() -> Self {
        let mut trace = Self {
            frames: SmallVec::new(),
            words: SmallVec::new(),
            word_count: 0,
        };
        running::inspect(|words| {
            trace.word_count = words.len();
            for word in words.iter().take(MAX_WORDS) {
                trace
                    .words
                    .push(word[..word.len().min(MAX_WORD_BYTES)].into());
            }
        });
        // SAFETY: the lock that this call skips is needed only on Windows.
        unsafe {
            backtrace::trace_unsynchronized(|frame| {
                trace.frames.push(frame.ip() as usize);
                trace.frames.len() < MAX_FRAMES
            });
        }
        trace
    }

    /// Resolves the stack to one line for each call, including inlined calls, innermost first. This
    /// allocates, and reads the executable's symbols.
    pub fn calls(&self) -> Vec<String> {
        let mut calls = Vec::new();
        for &address in &self.frames {
            let known = calls.len();
            backtrace::resolve(address as *mut c_void, |symbol| {
                let Some(name) = symbol.name() else { return };
                calls.push(match symbol.filename().zip(symbol.lineno()) {
                    Some((file, line)) => format!("{name:#} at {}:{line}", file.display()),
                    None => format!("{name:#}"),
                });
            });
            if calls.len() == known && address != 0 {
                calls.push(format!("{address:#x}"));
            }
        }
        backtrace::clear_symbol_cache();
        calls
    }
}
