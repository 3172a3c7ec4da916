//! The part of Lua's C API that the rest of this module uses, as methods of [`Lua`].
//!
//! This is a thin layer, private to `lua`. The compiler checks that no handle outlives its state,
//! and access to memory that the collector may free is `unsafe`. It does not check the rules of the
//! stack itself, which hold as they do in C and which debug builds assert: an index is in use or is
//! an argument's, a table is where one is expected, and a function that pushes over 20 values calls
//! `reserve`.

use std::ffi::{CStr, c_int, c_void};
use std::fmt::{Display, Write};
use std::marker::PhantomData;
use std::{mem, ptr, slice};

use mlua_sys as ffi;

use super::buffer::Buffer;
use super::vm::Shared;

pub const REGISTRY: c_int = ffi::LUA_REGISTRYINDEX;
pub const GLOBALS: c_int = ffi::LUA_GLOBALSINDEX;
pub const UPVALUE: c_int = ffi::lua_upvalueindex(1);

/// A function that Lua can call. It returns how many results it pushed.
pub type Native = extern "C-unwind" fn(Lua) -> c_int;

/// Makes a [`Native`] of a function or of a closure that captures nothing.
macro_rules! native {
    ($function:expr) => {{
        extern "C-unwind" fn enter(lua: $crate::lua::stack::Lua) -> std::ffi::c_int {
            let function: fn($crate::lua::stack::Lua) -> i32 = $function;
            function(lua)
        }
        enter as $crate::lua::stack::Native
    }};
}
pub(super) use native;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Nil, or an argument that was not given.
    Nil,
    Boolean,
    Pointer,
    Number,
    String,
    Table,
    Function,
    Other,
}

/// The chunk name of a script from EVAL, which appears in error messages.
pub const SCRIPT_NAME: &CStr = c"@user_script";

/// A call on Lua's call stack.
pub struct Frame<'a> {
    pub source: &'a CStr,
    pub line: c_int,
    pub is_native: bool,
}

/// A handle to a thread of the state of a `Vm`. Native functions and the closures that a `Vm` runs must
/// accept any `'vm`, so they cannot keep the handle, or anything borrowed through it, after they return.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Lua<'vm>(*mut ffi::lua_State, PhantomData<&'vm Shared>);

macro_rules! api {
    ($($(#[$doc:meta])* fn $name:ident ($($argument:ident: $kind:ty),*) $(-> $result:ty)? = |$state:ident| $body:expr;)*) => {
        impl Lua<'_> {$(
            $(#[$doc])*
            #[inline]
            pub fn $name(self, $($argument: $kind),*) $(-> $result)? {
                let $state = self.0;
                // SAFETY: the thread is live, and callers keep the rules at the head of this file.
                unsafe { $body }
            }
        )*}
    };
}

api! {
    fn top() -> c_int = |state| ffi::lua_gettop(state);
    fn set_top(index: c_int) = |state| ffi::lua_settop(state, index);
    fn pop(count: c_int) = |state| ffi::lua_pop(state, count);
    fn copy(index: c_int) = |state| ffi::lua_pushvalue(state, index);
    fn insert(index: c_int) = |state| ffi::lua_insert(state, index);
    fn replace(index: c_int) = |state| ffi::lua_replace(state, index);
    fn has_room(count: c_int) -> bool = |state| ffi::lua_checkstack(state, count) != 0;

    fn push_nil() = |state| ffi::lua_pushnil(state);
    fn push_bool(value: bool) = |state| ffi::lua_pushboolean(state, value.into());
    fn push_number(value: f64) = |state| ffi::lua_pushnumber(state, value);
    fn push_bytes(bytes: &[u8]) = |state| ffi::lua_pushlstring_(state, bytes.as_ptr().cast(), bytes.len());
    fn push_pointer(address: usize) = |state| ffi::lua_pushlightuserdata(state, ptr::without_provenance_mut(address));
    fn push_table(items: usize, fields: usize) = |state| ffi::lua_createtable(state, items as c_int, fields as c_int);
    /// Pops `upvalues` values, and pushes a closure of `function` over them.
    fn push_native(function: Native, upvalues: c_int) =
        |state| ffi::lua_pushcclosure(state, mem::transmute::<Native, ffi::lua_CFunction>(function), upvalues);
    /// Pushes a userdata of `len` bytes, which Lua counts and collects, and returns its address.
    fn push_block(len: usize) -> *mut u8 = |state| ffi::lua_newuserdata(state, len).cast();
    /// Pushes the position of the running function's caller, such as `user_script:1: `.
    fn push_position() = |state| ffi::luaL_where(state, 1);

    fn type_code(index: c_int) -> c_int = |state| ffi::lua_type(state, index);
    fn type_name(index: c_int) -> &'static str =
        |state| CStr::from_ptr(ffi::luaL_typename(state, index)).to_str().unwrap_or_default();
    fn is_true(index: c_int) -> bool = |state| ffi::lua_toboolean(state, index) != 0;
    fn is_numeric(index: c_int) -> bool = |state| ffi::lua_isnumber(state, index) != 0;
    fn is_string_or_number(index: c_int) -> bool = |state| ffi::lua_isstring(state, index) != 0;
    fn number(index: c_int) -> f64 = |state| ffi::lua_tonumber(state, index);
    fn address(index: c_int) -> *mut c_void = |state| ffi::lua_touserdata(state, index);
    /// An address that tells one table, function or coroutine from another.
    fn identity(index: c_int) -> *const c_void = |state| ffi::lua_topointer(state, index);
    fn len(index: c_int) -> usize = |state| ffi::lua_objlen(state, index);

    fn get(table: c_int) = |state| ffi::lua_gettable_(state, table);
    fn raw_get(table: c_int) = |state| ffi::lua_rawget_(state, table);
    fn raw_set(table: c_int) = |state| ffi::lua_rawset(state, table);
    fn get_item(table: c_int, nth: c_int) = |state| ffi::lua_rawgeti_(state, table, nth);
    fn set_item(table: c_int, nth: c_int) = |state| ffi::lua_rawseti_(state, table, nth);
    /// Pops a value into a table that has no `__newindex`.
    fn set_field(table: c_int, name: &CStr) = |state| ffi::lua_setfield(state, table, name.as_ptr());
    fn next(table: c_int) -> bool = |state| ffi::lua_next(state, table) != 0;
    fn push_metatable(index: c_int) -> bool = |state| ffi::lua_getmetatable(state, index) != 0;
    fn set_metatable(index: c_int) = |state| _ = ffi::lua_setmetatable(state, index);
    /// Pops a value into the registry, and returns a reference to it.
    fn make_ref() -> c_int = |state| ffi::luaL_ref(state, REGISTRY);
    fn release(number: c_int) = |state| ffi::luaL_unref(state, REGISTRY, number);

    fn call(arguments: c_int, results: c_int) = |state| ffi::lua_call(state, arguments, results);
    fn try_call(arguments: c_int, results: c_int, handler: c_int) -> c_int =
        |state| ffi::lua_pcall(state, arguments, results, handler);
    /// Runs the C function in the first upvalue as if it were the running one.
    fn call_wrapped() -> c_int = |state| ffi::lua_tocfunction(state, UPVALUE).map_or(0, |function| function(state));
    /// Compiles a chunk. Pushes the function and returns true, or pushes the error message and
    /// returns false.
    fn load(source: &[u8], name: &CStr) -> bool =
        |state| ffi::luaL_loadbuffer(state, source.as_ptr().cast(), source.len(), name.as_ptr()) == 0;
    fn open(library: ffi::lua_CFunction) = |state| {
        ffi::lua_pushcfunction(state, library);
        ffi::lua_call(state, 0, 0);
    };
    fn concat(count: c_int) = |state| ffi::lua_concat(state, count);
    fn collector(action: c_int, amount: c_int) = |state| _ = ffi::lua_gc(state, action, amount);
    /// Does the collector's work for `kilobytes` of allocation, and returns whether that ended a cycle.
    fn collect_step(kilobytes: c_int) -> bool = |state| ffi::lua_gc(state, ffi::LUA_GCSTEP, kilobytes) != 0;
    /// Raises the value on top of the stack as an error.
    fn raise() -> ! = |state| ffi::lua_error(state);

    fn check_any(argument: c_int) = |state| ffi::luaL_checkany(state, argument);
    fn check_table(argument: c_int) = |state| ffi::luaL_checktype(state, argument, ffi::LUA_TTABLE);
    fn check_function(argument: c_int) = |state| ffi::luaL_checktype(state, argument, ffi::LUA_TFUNCTION);
    fn check_string(argument: c_int) = |state| _ = ffi::luaL_checklstring(state, argument, ptr::null_mut());
    fn check_number(argument: c_int) -> f64 = |state| ffi::luaL_checknumber(state, argument);
    fn check_integer(argument: c_int) -> i64 = |state| ffi::luaL_checkinteger(state, argument);
    fn integer_or(argument: c_int, default: i64) -> i64 = |state| ffi::luaL_optinteger(state, argument, default);
    fn bad_argument(argument: c_int, cause: impl Display) -> ! = |state| {
        Lua::new(state).push_text(cause);
        ffi::luaL_argerror(state, argument, ffi::lua_tostring(state, -1));
        unreachable!("it raises")
    };

    /// The debug record of the call that is `level` calls up. `fields` says which parts are filled
    /// in, in the letters of `lua_getinfo`.
    fn activation(level: c_int, fields: &CStr) -> Option<ffi::lua_Debug> = |state| {
        let mut call: ffi::lua_Debug = mem::zeroed();
        (ffi::lua_getstack(state, level, &mut call) != 0 && ffi::lua_getinfo(state, fields.as_ptr(), &mut call) != 0)
            .then_some(call)
    };
}

/// Access to memory that Lua owns. Lua frees a string once nothing refers to it, and any call that
/// allocates may run the collector. No Rust borrow can express "until the value leaves the stack",
/// so these functions are unsafe, and each caller says what keeps its string alive.
impl<'vm> Lua<'vm> {
    /// Returns the string at `index`. A number is converted to a string in place.
    ///
    /// # Safety
    /// The string must stay reachable, from the stack or from a table that is itself reachable, for
    /// as long as the result is used.
    #[inline]
    pub unsafe fn bytes(self, index: c_int) -> Option<&'vm [u8]> {
        let mut len = 0;
        // SAFETY: the thread is live, Lua never changes a string, and the caller keeps it reachable.
        unsafe {
            let start = ffi::lua_tolstring(self.0, index, &mut len);
            (!start.is_null()).then(|| slice::from_raw_parts(start.cast(), len))
        }
    }

    /// Like [`Self::bytes`], but raises Lua's "bad argument" error for a value of another type.
    ///
    /// # Safety
    /// As for [`Self::bytes`].
    #[inline]
    pub unsafe fn check_bytes(self, argument: c_int) -> &'vm [u8] {
        let mut len = 0;
        // SAFETY: the thread is live, Lua never changes a string, and the caller keeps it reachable.
        unsafe {
            let start = ffi::luaL_checklstring(self.0, argument, &mut len);
            slice::from_raw_parts(start.cast(), len)
        }
    }

    /// Like [`Self::bytes`], but does not convert a number, so it never allocates or raises.
    ///
    /// # Safety
    /// As for [`Self::bytes`].
    #[inline]
    pub unsafe fn string(self, index: c_int) -> Option<&'vm [u8]> {
        if self.kind(index) != Kind::String {
            return None;
        }
        // SAFETY: as the caller promised.
        unsafe { self.bytes(index) }
    }

    /// Describes the call that is `level` calls above the running one.
    ///
    /// # Safety
    /// The result must not be used after that call has returned.
    pub unsafe fn frame(self, level: c_int) -> Option<Frame<'vm>> {
        let call = self.activation(level, c"Sl")?;
        // SAFETY: `S` sets both fields, to constants or to strings that the called function holds.
        let (source, what) = unsafe { (CStr::from_ptr(call.source), CStr::from_ptr(call.what)) };
        Some(Frame {
            source,
            line: call.currentline,
            is_native: what == c"C",
        })
    }

    /// Whether the call stack has a call at `level`.
    pub fn has_frame(self, level: c_int) -> bool {
        self.activation(level, c"").is_some()
    }

    /// Returns the current line of the call at `level`, if that call is in the source that EVAL was given.
    pub fn script_line(self, level: c_int) -> Option<usize> {
        // SAFETY: the frame is not used after this function.
        let frame = unsafe { self.frame(level) }?;
        (frame.source == SCRIPT_NAME).then_some(frame.line as usize)
    }

    /// Returns the name under which the function at `level` was called, if Lua can tell.
    pub fn function_name(self, level: c_int) -> Option<Vec<u8>> {
        let name = self.activation(level, c"n")?.name;
        // SAFETY: the calling function holds the name, and it is copied before Lua runs again.
        (!name.is_null()).then(|| unsafe { CStr::from_ptr(name) }.to_bytes().to_vec())
    }

    /// Pushes the `nth` local variable, counted from 1, of the call at `level`, and returns its name.
    ///
    /// # Safety
    /// The name must not be used after that call has returned.
    pub unsafe fn push_local(self, level: c_int, nth: c_int) -> Option<&'vm [u8]> {
        let call = self.activation(level, c"")?;
        // SAFETY: the record describes a current call, whose function holds the name.
        unsafe {
            let name = ffi::lua_getlocal(self.0, &call, nth);
            (!name.is_null()).then(|| CStr::from_ptr(name).to_bytes())
        }
    }
}

impl<'vm> Lua<'vm> {
    /// # Safety
    /// `state` is live for `'vm`, and so is its allocator's user data, which is a [`Shared`].
    pub unsafe fn new(state: *mut ffi::lua_State) -> Self {
        Self(state, PhantomData)
    }

    #[inline]
    pub fn shared(self) -> &'vm Shared {
        let mut shared = ptr::null_mut();
        // SAFETY: by the contract of `new`, the allocator's user data is a `Shared` that lives for `'vm`.
        unsafe {
            ffi::lua_getallocf(self.0, &mut shared);
            &*shared.cast()
        }
    }

    #[inline]
    pub fn kind(self, index: c_int) -> Kind {
        match self.type_code(index) {
            ffi::LUA_TNONE | ffi::LUA_TNIL => Kind::Nil,
            ffi::LUA_TBOOLEAN => Kind::Boolean,
            ffi::LUA_TLIGHTUSERDATA => Kind::Pointer,
            ffi::LUA_TNUMBER => Kind::Number,
            ffi::LUA_TSTRING => Kind::String,
            ffi::LUA_TTABLE => Kind::Table,
            ffi::LUA_TFUNCTION => Kind::Function,
            _ => Kind::Other,
        }
    }

    /// Whether the value at `index` is a string that `accept` holds for. `accept` is a plain function,
    /// so it cannot reach the stack while it has the bytes.
    pub fn is_string_where(self, index: c_int, accept: fn(&[u8]) -> bool) -> bool {
        // SAFETY: the stack does not change before `accept` returns.
        unsafe { self.string(index) }.is_some_and(accept)
    }

    /// Makes room for `count` more values on the stack, or raises an error.
    pub fn reserve(self, count: c_int) {
        if !self.has_room(count) {
            self.fail("stack overflow");
        }
    }

    /// Pushes a field of the table at an absolute index, without running any metamethod.
    #[inline]
    pub fn push_field(self, table: c_int, name: &str) -> Kind {
        self.push_bytes(name.as_bytes());
        self.raw_get(table);
        self.kind(-1)
    }

    /// Replaces the value on top of the stack with a table that holds it under `name`.
    pub fn wrap_in(self, name: &CStr) {
        self.push_table(0, 1);
        self.insert(-2);
        self.set_field(-2, name);
    }

    /// Calls `visit` for each entry of a table, with the key at index -2 and the value at -1.
    /// `table` must be an absolute index.
    pub fn each_pair(self, table: c_int, mut visit: impl FnMut()) {
        self.push_nil();
        while self.next(table) {
            visit();
            self.pop(1);
        }
    }

    /// Adds functions to the table on top of the stack.
    pub fn set_natives(self, natives: &[(&CStr, Native)]) {
        for &(name, function) in natives {
            self.push_native(function, 0);
            self.set_field(-2, name);
        }
    }

    pub fn set_text(self, name: &CStr, text: &str) {
        self.push_bytes(text.as_bytes());
        self.set_field(-2, name);
    }

    pub fn push_text(self, text: impl Display) {
        let mut buffer = Buffer::new(self);
        _ = write!(buffer, "{text}");
        buffer.finish();
    }

    /// Raises a message that starts with the caller's position.
    #[cold]
    pub fn fail(self, message: impl Display) -> ! {
        self.push_position();
        self.push_text(message);
        self.concat(2);
        self.raise()
    }

    /// Raises an error reply: a table whose `err` field is `text`.
    #[cold]
    pub fn raise_reply(self, text: &str) -> ! {
        self.push_bytes(text.as_bytes());
        self.wrap_in(c"err");
        self.raise()
    }
}
