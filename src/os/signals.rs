//! The signals of a crash, and the one by which a stalled thread is asked where it is.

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

/// Reading debug information takes far more than the stack that Rust gives to handlers.
const HANDLER_STACK_BYTES: usize = 2 << 20;
/// A report may wait for a lock that the crashed code holds.
const MAX_REPORT_SECONDS: u32 = 20;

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
        REPORT.get().inspect(|report| report(fault));
        // SAFETY: it takes no pointers. The signal is delivered when this handler returns.
        unsafe { libc::raise(signal) };
    }
    REPORT.get_or_init(|| report);
    widen_handler_stack();
    FATAL
        .into_iter()
        .for_each(|signal| install(signal, handle, 0));
}

/// From here on, a second crash or a report that hangs ends the process.
pub fn begin_dying() {
    // SAFETY: none of these takes a pointer.
    unsafe {
        for signal in FATAL.into_iter().chain([libc::SIGALRM]) {
            libc::signal(signal, libc::SIG_DFL);
        }
        libc::alarm(MAX_REPORT_SECONDS);
    }
}

/// Lets the calling thread report even its own stack overflow. The pages cost nothing until they are used.
pub fn widen_handler_stack() {
    thread_local!(static STACK: Option<HandlerStack> = HandlerStack::install());
    STACK.with(|_| ());
}

/// It goes when its thread ends.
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
        // SAFETY: switching it off fails while a handler is running on it, and after that none can.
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

/// A thread that others may ask where it is. It must live as long as the process.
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

    /// `None` if it does not answer within a second, as when the kernel holds it waiting for a disk.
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
