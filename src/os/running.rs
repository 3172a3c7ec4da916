//! Records which request a thread is running, so that a signal handler on that thread can put it in
//! a crash report.

use std::cell::Cell;
use std::ptr;
use std::sync::atomic::{Ordering, compiler_fence};

type Words<'a> = &'a [&'a [u8]];

thread_local! {
    /// A thin pointer to the request's words, so that a signal never finds it half written.
    static RUNNING: Cell<*const Words<'static>> = const { Cell::new(ptr::null()) };
}

/// On drop, restores the enclosing request, such as the EXEC around a queued command.
struct Restore(*const Words<'static>);

impl Drop for Restore {
    #[inline(always)]
    fn drop(&mut self) {
        RUNNING.set(self.0);
        compiler_fence(Ordering::SeqCst);
    }
}

/// Runs `work` with `words` recorded as the current request. This costs a load and a few stores,
/// and copies nothing.
#[inline(always)]
pub fn running<R>(words: Words, work: impl FnOnce() -> R) -> R {
    let pointer = ptr::from_ref(&words).cast();
    compiler_fence(Ordering::SeqCst);
    let _outer = Restore(RUNNING.replace(pointer));
    work()
}

/// Passes the words of this thread's current request to `look`. Between requests there are none.
pub(super) fn inspect<R>(look: impl FnOnce(Words) -> R) -> R {
    // SAFETY: a pointer is there only while `running`, further up this stack, borrows what it points to.
    look(
        unsafe { RUNNING.get().as_ref() }
            .copied()
            .unwrap_or_default(),
    )
}

#[test]
fn the_innermost_request_is_the_one_seen() {
    let seen = || inspect(|words| words.concat());
    running(&[b"EXEC"], || {
        assert_eq!(running(&[b"GET", b"a"], seen), b"GETa");
        assert_eq!(seen(), b"EXEC");
    });
    assert_eq!(seen(), b"");
}
