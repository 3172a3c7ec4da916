//! A Lua state, with its memory limit and the hook that lets the server interrupt a script.
//!
//! Lua reports errors with `longjmp`, and ends the process if there is no protected call to jump
//! to. So once a state is built, everything that may allocate or raise runs through
//! [`Vm::protect`].
//!
//! A script is *aborted* when SCRIPT KILL, a timeout or the debugger ends it. The abort travels as
//! an ordinary Lua error, but its reason stays set in [`Shared`], and every function that catches
//! errors raises it again. So no script can swallow it.

use std::alloc::{self, Layout};
use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_int, c_void};
use std::ptr::{self, NonNull};
use std::time::Instant;

use mlua_sys as ffi;

use super::debugger::{self, DebuggedCaller, Debugger};
use super::functions::Function;
use super::library::Random;
use super::stack::{GLOBALS, Kind, Lua, REGISTRY, native};
use super::{Caller, Refusal, refusal, replies, sandbox};
use crate::config::Config;
use crate::log::Log;
use crate::resp::Protocol;

/// The most memory that one state may hold, and the longest reply that one script may return.
pub const MAX_BYTES: usize = 1 << 30;
/// The longest source that is compiled. It is far below the size at which the counters of Lua's
/// lexer overflow.
pub const MAX_SOURCE_BYTES: usize = MAX_BYTES / 16;
/// How many Lua instructions, or steps of a long library call, run between two checks for an abort.
const CHECK_PERIOD: usize = 2000;
/// When one script doubles the state's memory and adds this much more, its garbage is collected at
/// once. That walks the whole state, which is then mostly the script's own doing. Less is left to
/// [`Vm::collect_some`].
const MUCH_GARBAGE_BYTES: usize = 8 << 20;
/// Less garbage than this is not worth a cycle of the collector.
const LITTLE_GARBAGE_BYTES: usize = 1 << 20;
/// A cycle that is under way may have marked what has since become garbage, so it takes one more.
const CYCLES_TO_FREE_ALL: u8 = 2;

// These two functions are always at the bottom of the main thread's stack, so that a protected call
// needs no allocation to start.
const ERROR_HANDLER: c_int = 1;
const ENTRY: c_int = 2;

const NO_CALLER: &str = "ERR This can only be called inside a script invocation";

/// The settings and the logger that a new state is made with.
#[derive(Clone, Copy)]
pub struct Setup<'a> {
    pub config: &'a Config,
    pub log: &'a Log,
}

/// EVAL and FCALL each have a state of their own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Scripts,
    Functions,
}

/// A reference to a compiled function, in the registry of its state.
#[derive(Clone, Copy)]
pub struct Handle(pub(super) c_int);

/// A script or function to run, with its keys and arguments.
pub struct Invocation<'a> {
    pub handle: Handle,
    /// The script's digest or the function's name, for errors.
    pub name: &'a [u8],
    pub keys: &'a [&'a [u8]],
    pub arguments: &'a [&'a [u8]],
}

/// The error that a script ended with.
#[derive(Default)]
pub struct Failure {
    pub text: Refusal,
    /// Whether the error came from a command, in which case the error statistics have counted it
    /// already.
    pub is_counted: bool,
    /// The chunk name and line at which the error was raised.
    position: Option<Vec<u8>>,
}

impl Failure {
    pub(super) fn new(text: &[u8], is_counted: bool) -> Self {
        let text = text
            .iter()
            .map(|&byte| {
                if matches!(byte, b'\r' | b'\n') {
                    b' '
                } else {
                    byte
                }
            })
            .collect();
        Self {
            text,
            is_counted,
            position: None,
        }
    }
}

type Work<'a> = dyn FnMut(Lua) + 'a;

/// The Rust side of a state. It is the user data of the state's allocator, which is how native
/// functions and hooks reach it.
#[derive(Default)]
pub struct Shared {
    used_bytes: Cell<usize>,
    /// The closure that `Vm::protect` is about to run.
    work: Cell<Option<NonNull<Work<'static>>>>,
    /// The server, while `Vm::run` runs a script.
    caller: Cell<Option<NonNull<dyn Caller>>>,
    /// The steps of library calls since the last check for an abort.
    steps: Cell<usize>,
    /// If set, the running script is being aborted with this error.
    abort_reason: Cell<Option<&'static str>>,
    pub failure: RefCell<Option<Failure>>,
    /// While a function library loads, the time by which it must finish. Otherwise `None`.
    pub deadline: Cell<Option<Instant>>,
    /// The functions that the loading library has registered so far.
    pub registered: RefCell<Vec<Function>>,
    pub log: RefCell<Option<Log>>,
    pub protocol: Cell<Protocol>,
    pub random: Random,
    /// Set when a script has tuned the collector or seeded the random generator, so that both are
    /// reset before the next script.
    pub needs_reset: Cell<bool>,
}

pub struct Vm {
    state: *mut ffi::lua_State,
    shared: NonNull<Shared>,
    purpose: Purpose,
    /// A registry reference to the real table of globals.
    globals: c_int,
    /// A registry reference to the read-only view of the globals that scripts see.
    view: c_int,
    /// The memory use above which the end of a script triggers a full collection.
    collect_at_bytes: usize,
    /// The memory use when garbage was last collected.
    live_bytes: usize,
    /// How many cycles of the collector [`Self::collect_some`] has yet to finish.
    cycles_due: u8,
}

// SAFETY: a Lua state is not tied to a thread. Every handle into it borrows the `Vm`, the pointers in
// `Shared` are set only during a call, and the rest of `Shared` is `Send`.
unsafe impl Send for Vm {}

impl Vm {
    fn new(purpose: Purpose, setup: Setup) -> Self {
        let shared = NonNull::from(Box::leak(Box::<Shared>::default()));
        // SAFETY: `shared` outlives the state, which is far too small yet to be refused memory.
        let state = unsafe { ffi::lua_newstate(allocate, shared.as_ptr().cast()) };
        assert!(!state.is_null(), "no memory for a Lua state");
        let mut vm = Self {
            state,
            shared,
            purpose,
            globals: 0,
            view: 0,
            collect_at_bytes: MUCH_GARBAGE_BYTES,
            live_bytes: 0,
            cycles_due: 0,
        };
        vm.set_hook(ffi::LUA_MASKCOUNT);
        let lua = vm.lua();
        lua.push_native(native!(note_failure), 0);
        lua.push_native(native!(do_work), 0);
        let has_deprecated_api = setup.config.scripting.lua_enable_deprecated_api;
        let globals = sandbox::build(lua, purpose, has_deprecated_api);
        lua.copy(GLOBALS);
        vm.view = lua.make_ref();
        vm.globals = globals;
        vm.set_log(setup.log);
        vm.reset();
        vm
    }

    fn lua(&self) -> Lua<'_> {
        // SAFETY: the state was made with a `Shared`, and lives as long as `self`.
        unsafe { Lua::new(self.state) }
    }

    fn set_hook(&mut self, events: c_int) {
        // SAFETY: the state lives as long as `self`.
        unsafe { ffi::lua_sethook(self.state, Some(on_hook), events, CHECK_PERIOD as c_int) };
    }

    pub(super) fn shared(&self) -> &Shared {
        // SAFETY: it is freed only when `self` is dropped.
        unsafe { self.shared.as_ref() }
    }

    fn set_log(&mut self, log: &Log) {
        self.shared().log.replace(Some(log.clone()));
    }

    /// Runs `work` in a protected call. Lua errors leave `work` by `longjmp`, so it must own
    /// nothing that needs dropping while it may raise one.
    #[inline]
    pub(super) fn protect(&mut self, work: &mut Work) -> Result<(), Failure> {
        let lua = self.lua();
        // SAFETY: only the lifetime changes, and `do_work` takes the pointer out within this call.
        let work =
            unsafe { std::mem::transmute::<NonNull<Work>, NonNull<Work<'static>>>(work.into()) };
        self.shared().work.set(Some(work));
        lua.copy(ENTRY);
        match lua.try_call(0, 0, ERROR_HANDLER) {
            ffi::LUA_OK => Ok(()),
            status => Err(self.recover(status)),
        }
    }

    #[cold]
    fn recover(&mut self, status: c_int) -> Failure {
        self.lua().set_top(ENTRY);
        self.shared().abort_reason.set(None);
        match (status, self.shared().failure.take()) {
            (ffi::LUA_ERRRUN, Some(failure)) => failure,
            (ffi::LUA_ERRMEM, _) => {
                self.collect_at_bytes = 0;
                Failure::new(
                    b"ERR not enough memory: the script reached Lua's limit",
                    false,
                )
            }
            _ => Failure::new(b"ERR error in error handling", false),
        }
    }

    /// Compiles a chunk and keeps it in the registry. The error is the compiler's message.
    pub(super) fn compile(&mut self, source: &[u8], name: &CStr) -> Result<Handle, Vec<u8>> {
        let mut handle = Handle(0);
        let outcome = self.protect(&mut |lua| {
            if !sandbox::compile(lua, source, name) {
                lua.raise();
            }
            handle = Handle(lua.make_ref());
        });
        self.reset_if_needed();
        outcome
            .map(|()| handle)
            .map_err(|failure| failure.text["ERR ".len()..].to_vec())
    }

    pub(super) fn release(&mut self, handle: Handle) {
        _ = self.protect(&mut |lua| lua.release(handle.0));
        self.cycles_due = CYCLES_TO_FREE_ALL;
    }

    /// Undoes what `setfenv` or loading a library does to the globals. It allocates nothing, so it cannot fail.
    pub(super) fn restore_globals(&mut self) {
        let lua = self.lua();
        lua.get_item(REGISTRY, self.view);
        lua.replace(GLOBALS);
        lua.push_metatable(GLOBALS);
        lua.get_item(REGISTRY, self.globals);
        lua.set_field(-2, c"__index");
        lua.pop(1);
    }

    /// Runs a script or function, and writes its result to the caller's reply. After a failure, the
    /// reply may hold part of a result, which the caller must take back.
    pub fn run(&mut self, invocation: &Invocation, caller: &mut dyn Caller) -> Result<(), Failure> {
        // SAFETY: only the lifetime changes, and the pointer is taken out again below.
        let caller = unsafe {
            std::mem::transmute::<NonNull<dyn Caller + '_>, NonNull<dyn Caller>>(caller.into())
        };
        self.shared().caller.set(Some(caller));
        self.shared().protocol.set(Protocol::Resp2);
        let purpose = self.purpose;
        let globals = self.globals;
        let outcome = self.protect(&mut |lua| {
            if purpose == Purpose::Scripts {
                lua.get_item(REGISTRY, globals);
                push_words(lua, invocation.keys);
                lua.set_field(1, c"KEYS");
                push_words(lua, invocation.arguments);
                lua.set_field(1, c"ARGV");
                lua.get_item(REGISTRY, invocation.handle.0);
                lua.call(0, 1);
            } else {
                lua.get_item(REGISTRY, invocation.handle.0);
                push_words(lua, invocation.keys);
                push_words(lua, invocation.arguments);
                lua.call(2, 1);
            }
            replies::write_result(lua);
        });
        self.shared().caller.set(None);
        // A script that returns an error reply, instead of raising it, has failed too.
        let outcome = outcome.and_then(|()| match self.shared().failure.take() {
            Some(failure) => Err(failure),
            None => Ok(()),
        });
        self.reset_if_needed();
        outcome.map_err(|mut failure| {
            if let Some(position) = failure.position.take() {
                let text = refusal(&[
                    &failure.text,
                    b" script: ",
                    invocation.name,
                    b", on ",
                    &position,
                    b".",
                ]);
                failure = Failure::new(&text, failure.is_counted);
            }
            failure
        })
    }

    /// Like [`Self::run`], but stops wherever the debugger's user asks.
    pub fn debug(
        &mut self,
        invocation: &Invocation,
        caller: &mut dyn Caller,
        debugger: &mut Debugger,
    ) -> Result<(), Failure> {
        self.set_hook(ffi::LUA_MASKCOUNT | ffi::LUA_MASKLINE);
        let outcome = self.run(invocation, &mut DebuggedCaller { caller, debugger });
        self.set_hook(ffi::LUA_MASKCOUNT);
        outcome
    }

    #[inline]
    pub(super) fn reset_if_needed(&mut self) {
        if self.shared().needs_reset.get() || self.shared().used_bytes.get() > self.collect_at_bytes
        {
            self.reset();
        }
        // Lua does not collect when it is refused memory, so garbage may take only half of the room left.
        let doubled = 2 * self.shared().used_bytes.get() + MUCH_GARBAGE_BYTES;
        self.collect_at_bytes = doubled.min(self.live_bytes.midpoint(MAX_BYTES));
    }

    /// Resets what one script must not pass on to the next, and collects garbage if there is much.
    #[cold]
    fn reset(&mut self) {
        const DEFAULT_PERCENT: c_int = 200;
        self.shared().needs_reset.set(false);
        self.shared().random.seed(rand::random());
        let collects = self.shared().used_bytes.get() > self.collect_at_bytes;
        _ = self.protect(&mut |lua| {
            lua.collector(ffi::LUA_GCSETPAUSE, DEFAULT_PERCENT);
            lua.collector(ffi::LUA_GCSETSTEPMUL, DEFAULT_PERCENT);
            lua.collector(ffi::LUA_GCRESTART, 0);
        });
        self.forget_arguments();
        if collects {
            // Lua keeps a buffer as large as its longest concatenation, and each cycle only halves
            // it. So cycles repeat until one frees little.
            let mut before = usize::MAX;
            while self.shared().used_bytes.get() + LITTLE_GARBAGE_BYTES < before {
                before = self.shared().used_bytes.get();
                _ = self.protect(&mut |lua| lua.collector(ffi::LUA_GCCOLLECT, 0));
            }
            self.live_bytes = self.shared().used_bytes.get();
        }
    }

    /// Lets the last script's keys and arguments be collected.
    fn forget_arguments(&mut self) {
        let globals = self.globals;
        _ = self.protect(&mut |lua| {
            lua.get_item(REGISTRY, globals);
            for name in [c"KEYS", c"ARGV"] {
                lua.push_nil();
                lua.set_field(1, name);
            }
        });
    }

    /// Takes one short step of the collector, if the state may hold much garbage. By itself Lua
    /// collects only while it allocates, and no other script may come.
    fn collect_some(&mut self) {
        const STEP_KILOBYTES: c_int = 128;
        let used = self.shared().used_bytes.get();
        if self.cycles_due == 0 {
            if used <= self.live_bytes + self.live_bytes / 8 + LITTLE_GARBAGE_BYTES {
                return;
            }
            self.cycles_due = CYCLES_TO_FREE_ALL;
        }
        self.forget_arguments();
        let mut has_ended_cycle = false;
        _ = self.protect(&mut |lua| has_ended_cycle = lua.collect_step(STEP_KILOBYTES));
        if has_ended_cycle {
            let left = self.shared().used_bytes.get();
            // While cycles free much, Lua is still halving its buffer and its table of strings.
            if self.live_bytes.abs_diff(left) < LITTLE_GARBAGE_BYTES {
                self.cycles_due -= 1;
            }
            self.live_bytes = left;
        }
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        // SAFETY: nothing runs in the state, and closing it runs no script, as there are no finalizers.
        unsafe {
            ffi::lua_close(self.state);
            drop(Box::from_raw(self.shared.as_ptr()));
        }
    }
}

/// Holds a [`Vm`] that is created when it is first needed. While a script runs, the `Vm` is lent
/// out of the cell, so that the script's commands can borrow the engine that owns the cell.
#[derive(Default)]
pub struct VmCell {
    vm: Option<Vm>,
    /// While the `Vm` is lent out, the memory that it held when it left.
    lent_bytes: Option<usize>,
}

impl VmCell {
    pub(super) fn get(&mut self, purpose: Purpose, setup: Setup) -> &mut Vm {
        self.vm.get_or_insert_with(|| Vm::new(purpose, setup))
    }

    pub(super) fn release(&mut self, handle: Handle) {
        if let Some(vm) = &mut self.vm {
            vm.release(handle);
        }
    }

    /// Called regularly, this frees the garbage that scripts have left, a little at a time.
    pub fn collect_some(&mut self) {
        if let Some(vm) = &mut self.vm {
            vm.collect_some();
        }
    }

    #[inline]
    pub fn lend(&mut self) -> Option<Vm> {
        self.lent_bytes = Some(self.used_bytes());
        self.vm.take()
    }

    /// Returns a lent `Vm` to its cell. If the cell was replaced meanwhile, the `Vm` is dropped.
    #[inline]
    pub fn take_back(&mut self, vm: Vm) {
        if self.lent_bytes.take().is_some() {
            self.vm = Some(vm);
        }
    }

    pub fn set_log(&mut self, log: &Log) {
        if let Some(vm) = &mut self.vm {
            vm.set_log(log);
        }
    }

    #[inline]
    pub fn used_bytes(&self) -> usize {
        match &self.vm {
            Some(vm) => vm.shared().used_bytes.get(),
            None => self.lent_bytes.unwrap_or(0),
        }
    }
}

impl<'vm> Lua<'vm> {
    /// Lends the server to `work`, or raises an error if no script is running. The server is taken out
    /// of the state meanwhile, so a nested call cannot alias it. `work` must not raise a Lua error,
    /// which would leave the script without its server.
    #[inline]
    pub fn with_caller<R>(self, work: impl FnOnce(&mut dyn Caller) -> R) -> R {
        let place = &self.shared().caller;
        let Some(mut caller) = place.take() else {
            self.raise_reply(NO_CALLER)
        };
        // SAFETY: the pointer is set only while `Vm::run` holds the borrow that it was made from, and
        // this is its only copy until it is put back.
        let result = work(unsafe { caller.as_mut() });
        place.set(Some(caller));
        result
    }

    /// Returns the server, for code that must hold on to it while it may raise a Lua error.
    ///
    /// # Safety
    /// The borrow must end before the server is next used: by this function, by
    /// [`Self::with_caller`], by [`Self::count_steps`], or by Lua code, whose hook uses it.
    #[inline]
    pub unsafe fn caller(self) -> &'vm mut dyn Caller {
        match self.shared().caller.get() {
            // SAFETY: the pointer is set only while `Vm::run` holds the borrow that it was made from,
            // and this function's contract rules out aliases.
            Some(mut caller) => unsafe { caller.as_mut() },
            None => self.raise_reply(NO_CALLER),
        }
    }

    /// Counts work that a native function does, and checks for an abort when enough has added up.
    /// Lua's hook counts only instructions, so it never fires inside a long library call.
    #[inline]
    pub fn count_steps(self, steps: usize) {
        let spent = &self.shared().steps;
        spent.set(spent.get() + steps);
        if spent.get() >= CHECK_PERIOD {
            self.check_in();
        }
    }

    /// Gives the server a turn, and raises an error if the script must be aborted.
    #[inline(never)]
    pub fn check_in(self) {
        let shared = self.shared();
        shared.steps.set(0);
        self.rethrow_abort();
        let abort_reason = match shared.deadline.get() {
            Some(deadline) => (Instant::now() > deadline).then_some("ERR FUNCTION LOAD timeout"),
            None if shared.caller.get().is_some() => {
                self.with_caller(|caller| caller.check_in().err())
            }
            None => None,
        };
        shared.abort_reason.set(abort_reason);
        self.rethrow_abort();
    }

    /// Aborts the script with an error that it cannot catch.
    pub fn abort(self, text: &'static str) -> ! {
        self.shared().abort_reason.set(Some(text));
        self.raise_reply(text)
    }

    pub fn is_aborting(self) -> bool {
        self.shared().abort_reason.get().is_some()
    }

    /// Raises the abort again, if there is one. Every function that catches errors calls this
    /// afterwards.
    #[inline]
    pub fn rethrow_abort(self) {
        if let Some(text) = self.shared().abort_reason.get() {
            self.raise_reply(text);
        }
    }
}

#[inline]
fn push_words(lua: Lua, words: &[&[u8]]) {
    lua.push_table(words.len(), 0);
    for (word, nth) in words.iter().zip(1..) {
        lua.push_bytes(word);
        lua.set_item(-2, nth);
    }
}

fn do_work(lua: Lua) -> i32 {
    if let Some(mut work) = lua.shared().work.take() {
        // SAFETY: `Vm::protect` set it, and holds its borrow until this returns.
        (unsafe { work.as_mut() })(lua);
    }
    0
}

/// The error handler of every protected call. It runs before the stack unwinds, which is the last
/// moment at which the error's line is known.
fn note_failure(lua: Lua) -> i32 {
    let mut failure = describe_error(lua);
    // SAFETY: the calls that led to the error are unwound only after this handler returns.
    let frame = unsafe {
        lua.frame(1)
            .filter(|frame| !frame.is_native)
            .or_else(|| lua.frame(2))
    };
    if let Some(frame) = frame {
        let line = format!(":{}", frame.line);
        failure.position = Some([frame.source.to_bytes(), line.as_bytes()].concat());
    }
    lua.shared().failure.replace(Some(failure));
    0
}

/// Turns the raised value, which is the first argument, into the text of an error reply.
fn describe_error(lua: Lua) -> Failure {
    let message: &[u8] = match lua.kind(1) {
        // SAFETY: the table stays on the stack, unchanged, until its text has been copied.
        Kind::Table => match unsafe { replies::error_in(lua, 1) } {
            Some((text, is_counted)) => return Failure::new(text, is_counted),
            None => b"unknown error",
        },
        Kind::Boolean if lua.is_true(1) => b"true",
        Kind::Boolean => b"false",
        // SAFETY: the argument stays on the stack until this function returns.
        _ => unsafe { lua.bytes(1) }.unwrap_or(lua.type_name(1).as_bytes()),
    };
    Failure::new(&[b"ERR ", message].concat(), false)
}

unsafe extern "C-unwind" fn on_hook(state: *mut ffi::lua_State, call: *mut ffi::lua_Debug) {
    // SAFETY: only a `Vm` sets this hook, and its threads inherit it. Lua lends a record of the event.
    let (lua, event) = unsafe { (Lua::new(state), (*call).event) };
    if event == ffi::LUA_HOOKLINE {
        debugger::on_line(lua)
    } else {
        lua.check_in()
    }
}

/// Lua's allocator. It uses the global allocator, and refuses to let the state grow past
/// [`MAX_BYTES`].
unsafe extern "C" fn allocate(
    shared: *mut c_void,
    block: *mut c_void,
    old: usize,
    new: usize,
) -> *mut c_void {
    // SAFETY: Lua passes back the `Shared` that it was given, and a block with the size that it was made with.
    // Sizes are within `MAX_BYTES`.
    unsafe {
        let used = &(*shared.cast::<Shared>()).used_bytes;
        let layout = |size| Layout::from_size_align_unchecked(size, align_of::<f64>());
        let others = used.get() - old;
        let moved = if new == 0 {
            if old != 0 {
                alloc::dealloc(block.cast(), layout(old));
            }
            ptr::null_mut()
        } else if new > MAX_BYTES - others {
            ptr::null_mut()
        } else if old == 0 {
            alloc::alloc(layout(new))
        } else {
            alloc::realloc(block.cast(), layout(old), new)
        };
        if new == 0 || !moved.is_null() {
            used.set(others + new);
        }
        moved.cast()
    }
}
