//! Signal handlers for crash reports, and for sampling the stack of a stalled main thread.

use std::ffi::{c_int, c_void};
use std::sync::{Mutex, OnceLock};
use std::time::Duration;
use std::{mem, ptr, thread};

use super::trace::Trace;

pub(super) const FATAL: [c_int; 5] = [
    libc::SIGSEGV,
    libc::SIGBUS,
    libc::SIGABRT,
    libc::SIGILL,
    libc::SIGFPE,
];

/// The size of the alternate signal stack. Reading debug information takes far more than the one
/// that Rust installs.
const HANDLER_STACK_BYTES: usize = 2 << 20;
/// A crash report is given up after this long, since it may be waiting for a lock that the crashed
/// code holds.
const MAX_REPORT_SECONDS: u32 = 20;

/// A fatal signal: either sent by a process, or caused by an instruction of this one.
pub enum Fault {
    Sent { signal: c_int, by: libc::pid_t },
    Caused { signal: c_int, address: usize },
}

static REPORT: OnceLock<fn(Fault)> = OnceLock::new();
static ANSWER: Mutex<Option<Trace>> = Mutex::new(None);

type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

fn install(signal: c_int, handler: Handler, flags: c_int) {
    // SAFETY: all zeroes are a valid `sigaction`, and the handler has the form that SA_SIGINFO calls for.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = handler as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK | flags;
        libc::sigaction(signal, &action, ptr::null_mut());
    }
}

/// Has `report` run on the thread that crashed. The process then dies of the signal, as it would have.
pub fn on_crash(report: fn(Fault)) {
    extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
        begin_dying();
        // SAFETY: the kernel passes a valid `siginfo_t`, and its code says which fields are set.
        let fault = unsafe {
            match (*info).si_code {
                1..0x10000 => Fault::Caused {
                    signal,
                    address: (*info).si_addr() as usize,
                },
                _ => Fault::Sent {
                    signal,
                    by: (*info).si_pid(),
                },
            }
        };
        if let Some(report) = REPORT.get() {
            report(fault);
        }
        exit_if_init(signal);
        // SAFETY: it takes no pointers. The signal is delivered when this handler returns.
        unsafe { libc::raise(signal) };
    }
    REPORT.get_or_init(|| report);
    widen_handler_stack();
    for signal in FATAL {
        install(signal, handle, 0);
    }
}

/// The kernel drops a signal that would kill process 1, which a container's server usually is. So
/// that process exits instead, with the status that shells give for death by `signal`.
fn exit_if_init(signal: c_int) {
    if std::process::id() == 1 {
        // SAFETY: the call takes no pointers.
        unsafe { libc::_exit(128 + signal) }
    }
}

/// Ends the process by SIGABRT, even as process 1.
pub fn abort() -> ! {
    exit_if_init(libc::SIGABRT);
    std::process::abort()
}

/// Restores the default action of fatal signals and starts an alarm, so that a second crash, or a
/// report that hangs, ends the process.
pub fn begin_dying() {
    extern "C" fn give_up(signal: c_int, _: *mut libc::siginfo_t, _: *mut c_void) {
        exit_if_init(signal);
        // SAFETY: it takes no pointers. The signal's default action is back in force.
        unsafe { libc::raise(signal) };
    }
    install(libc::SIGALRM, give_up, libc::SA_RESETHAND);
    // SAFETY: none of these takes a pointer.
    unsafe {
        for signal in FATAL {
            libc::signal(signal, libc::SIG_DFL);
        }
        libc::alarm(MAX_REPORT_SECONDS);
    }
}

/// Gives the calling thread a large alternate signal stack, so that it can report even a stack
/// overflow. The pages take no memory until they are used.
pub fn widen_handler_stack() {
    thread_local!(static STACK: Option<HandlerStack> = HandlerStack::install());
    STACK.with(|_| ());
}

/// A thread's alternate signal stack, which is unmapped when the thread ends.
struct HandlerStack(libc::stack_t);

impl HandlerStack {
    fn install() -> Option<Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let kind = libc::MAP_PRIVATE | libc::MAP_ANON;
        // SAFETY: the mapping is new, has no other use, and stays for as long as handlers may run on it.
        unsafe {
            let ss_sp = libc::mmap(ptr::null_mut(), HANDLER_STACK_BYTES, access, kind, -1, 0);
            let stack = libc::stack_t {
                ss_sp,
                ss_flags: 0,
                ss_size: HANDLER_STACK_BYTES,
            };
            (ss_sp != libc::MAP_FAILED && libc::sigaltstack(&stack, ptr::null_mut()) == 0)
                .then(|| Self(stack))
        }
    }
}

impl Drop for HandlerStack {
    fn drop(&mut self) {
        // SAFETY: disabling the stack fails while a handler is running on it. Once it is disabled
        // no handler can use it, so it may be unmapped.
        unsafe {
            if libc::sigaltstack(
                &libc::stack_t {
                    ss_flags: libc::SS_DISABLE,
                    ..self.0
                },
                ptr::null_mut(),
            ) == 0
            {
                libc::munmap(self.0.ss_sp, self.0.ss_size);
            }
        }
    }
}

/// Crashes by writing to a page that may not be written.
#[inline(never)]
pub fn segfault() -> ! {
    // SAFETY: the page is new and has no other use, so the write can only fault.
    unsafe {
        let page = libc::mmap(
            ptr::null_mut(),
            1,
            libc::PROT_READ,
            libc::MAP_PRIVATE | libc::MAP_ANON,
            -1,
            0,
        );
        page.cast::<u8>().write_volatile(1);
    }
    std::process::abort()
}

/// A thread whose stack other threads can sample, by sending it SIGALRM. The thread must live as
/// long as the process.
#[derive(Clone, Copy)]
pub struct Traceable(usize);

impl Traceable {
    pub fn main_thread() -> Self {
        extern "C" fn answer(_: c_int, _: *mut libc::siginfo_t, _: *mut c_void) {
            if let Ok(mut answer) = ANSWER.try_lock() {
                *answer = Some(Trace::of_this_thread());
            }
        }
        install(libc::SIGALRM, answer, libc::SA_RESTART);
        // SAFETY: the call takes no arguments and cannot fail.
        Self(unsafe { libc::pthread_self() } as usize)
    }

    /// Samples the thread's stack. Returns `None` if the thread does not answer within a second, as
    /// when it is blocked in the kernel on a disk.
    pub fn trace(self) -> Option<Trace> {
        let take = || ANSWER.lock().ok()?.take();
        take();
        // SAFETY: the thread is alive, as the type demands.
        unsafe { libc::pthread_kill(self.0 as libc::pthread_t, libc::SIGALRM) };
        (0..100).find_map(|_| {
            thread::sleep(Duration::from_millis(10));
            take()
        })
    }
}
