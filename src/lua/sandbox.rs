//! What a script can reach, and the guards that keep it from changing any of that.
//!
//! Stock Lua has no read-only tables. So every shared table is hidden behind an empty view, whose
//! metatable reads through and refuses writes, and the functions that bypass metatables are wrapped.

use std::ffi::CStr;

use mlua_sys as ffi;

use super::buffer::Buffer;
use super::functions::build_loading_globals;
use super::library;
use super::stack::{GLOBALS, Kind, Lua, Native, UPVALUE, native};
use super::vm::{MAX_SOURCE_BYTES, Purpose};

const READ_ONLY: &str = "Attempt to modify a readonly table";

/// Lua creates these strings outside any protected call, where running out of memory would end the
/// process. Lua interns strings, so creating them in advance means that it never has to allocate
/// them there.
const UNPROTECTED_ERRORS: [&str; 3] = [
    "C stack overflow",
    "error in error handling",
    "cannot resume non-suspended coroutine",
];

/// A view's metatable has a light userdata with this address as its first item. No script can
/// create such a value, so none can forge a view.
const VIEW_MARK: usize = 1;

/// Sets up the globals of a new state. Returns a registry reference to the real table of globals,
/// which scripts see only through a view.
pub fn build(lua: Lua, purpose: Purpose, has_deprecated_api: bool) -> i32 {
    for library in [
        ffi::luaopen_base,
        ffi::luaopen_table,
        ffi::luaopen_string,
        ffi::luaopen_math,
    ] {
        lua.open(library);
    }
    for text in UNPROTECTED_ERRORS {
        lua.push_bytes(text.as_bytes());
        lua.make_ref();
    }
    lua.copy(GLOBALS);
    let globals = lua.top();
    let remove = |name| {
        lua.push_nil();
        lua.set_field(globals, name);
    };
    // Without `newproxy` there are no finalizers, which would run where nothing can interrupt them.
    for name in [c"dofile", c"loadfile", c"print", c"newproxy"] {
        remove(name);
    }
    if !has_deprecated_api {
        remove(c"getfenv");
        remove(c"setfenv");
    }
    guard_basics(lua);
    amend(lua, "table", |lua| {
        wrap(
            lua,
            &[
                (c"insert", native!(writing)),
                (c"foreach", native!(reading)),
            ],
        );
    });
    amend(lua, "coroutine", |lua| {
        wrap(
            lua,
            &[
                (c"create", native!(watched)),
                (c"wrap", native!(watched)),
                (c"resume", native!(watched)),
            ],
        );
    });
    amend(lua, "math", library::amend_math);
    amend(lua, "string", |lua| {
        library::amend_string(lua);
        hide_string_metatable(lua);
    });
    for (name, fill) in library::TABLES {
        lua.push_table(0, 0);
        fill(lua);
        freeze(lua);
        lua.set_field(globals, name);
    }
    lua.push_table(0, 0);
    library::fill_redis(lua, purpose);
    set_api(lua);

    if purpose == Purpose::Functions {
        build_loading_globals(lua);
    }
    forbid_missing(lua);
    lua.copy(globals);
    freeze(lua);
    lua.copy(-1);
    lua.set_field(globals, c"_G");
    lua.replace(GLOBALS);
    lua.make_ref()
}

/// Pops the API table, and stores a read-only view of it as `redis` and `server` in the table
/// below.
pub fn set_api(lua: Lua) {
    freeze(lua);
    lua.copy(-1);
    lua.set_field(-3, c"redis");
    lua.set_field(-2, c"server");
}

/// Applies `change` to a standard library, and replaces the library with a read-only view.
fn amend(lua: Lua, name: &str, change: fn(Lua)) {
    lua.push_bytes(name.as_bytes());
    lua.push_field(GLOBALS, name);
    change(lua);
    freeze(lua);
    lua.raw_set(GLOBALS);
}

/// Replaces functions of the table on top with ones that have the original as their upvalue.
fn wrap(lua: Lua, wrappers: &[(&CStr, Native)]) {
    for &(name, wrapper) in wrappers {
        lua.push_bytes(name.to_bytes());
        lua.raw_get(-2);
        lua.push_native(wrapper, 1);
        lua.set_field(-2, name);
    }
}

fn guard_basics(lua: Lua) {
    let globals = lua.top();
    lua.push_field(globals, "next");
    wrap_pairs(lua, globals);
    wrap(
        lua,
        &[
            (c"next", native!(reading)),
            (c"rawget", native!(reading)),
            (c"rawset", native!(writing)),
            (c"setmetatable", native!(writing)),
            (c"collectgarbage", native!(collect_garbage)),
        ],
    );
    lua.set_natives(&[
        (c"pcall", native!(pcall)),
        (c"xpcall", native!(xpcall)),
        (c"unpack", native!(unpack)),
        (c"load", native!(load)),
        (c"loadstring", native!(loadstring)),
    ]);
}

/// Installs a `pairs` that sees through views. Pops the stock `next`, which `pairs` still returns
/// for ordinary tables, so that they lose no speed.
fn wrap_pairs(lua: Lua, globals: i32) {
    let pairs = native!(|lua| {
        lua.check_table(1);
        lua.copy(UPVALUE);
        if is_view(lua, 1) {
            lua.push_native(native!(reading), 1);
        }
        lua.copy(1);
        lua.push_nil();
        3
    });
    lua.push_native(pairs, 1);
    lua.set_field(globals, c"pairs");
}

/// Protects the metatable of strings. Method calls still find the real `string` table, which is on
/// top of the stack, but `getmetatable` returns a read-only view.
fn hide_string_metatable(lua: Lua) {
    let methods = lua.top();
    lua.push_bytes(b"");
    lua.push_metatable(-1);
    lua.copy(methods);
    freeze(lua);
    lua.wrap_in(c"__index");
    freeze(lua);
    lua.set_field(-2, c"__metatable");
    lua.set_top(methods);
}

/// Replaces the table on top with a read-only view of it.
pub fn freeze(lua: Lua) {
    lua.wrap_in(c"__index");
    lua.push_pointer(VIEW_MARK);
    lua.set_item(-2, 1);
    lua.set_natives(&[(c"__newindex", native!(|lua| lua.fail(READ_ONLY)))]);
    lua.push_table(0, 0);
    // `getmetatable` on a view returns the view itself, so the real metatable stays out of reach.
    lua.copy(-1);
    lua.set_field(-3, c"__metatable");
    lua.insert(-2);
    lua.set_metatable(-2);
}

/// Makes it an error to read a missing field of the table on top of the stack.
pub fn forbid_missing(lua: Lua) {
    let missing = native!(|lua| {
        if !lua.is_string_or_number(2) {
            lua.fail("Second argument to luaProtectedTableError must be a string or number");
        }
        lua.push_position();
        lua.push_bytes(b"Script attempted to access nonexistent global variable '");
        lua.copy(2);
        lua.push_bytes(b"'");
        lua.concat(4);
        lua.raise()
    });
    lua.push_native(missing, 0);
    lua.wrap_in(c"__index");
    lua.set_metatable(-2);
}

#[inline]
fn is_view(lua: Lua, index: i32) -> bool {
    if !lua.push_metatable(index) {
        return false;
    }
    lua.get_item(-1, 1);
    let is_marked = lua.address(-1).addr() == VIEW_MARK;
    lua.pop(2);
    is_marked
}

/// Wraps a function that reads a table raw: replaces a view in the first argument with the table
/// behind it.
fn reading(lua: Lua) -> i32 {
    if is_view(lua, 1) {
        let top = lua.top();
        lua.push_metatable(1);
        lua.push_field(top + 1, "__index");
        lua.replace(1);
        lua.set_top(top);
    }
    lua.call_wrapped()
}

/// Wraps a function that writes a table raw: refuses a view as the first argument.
fn writing(lua: Lua) -> i32 {
    if is_view(lua, 1) {
        lua.push_bytes(READ_ONLY.as_bytes());
        lua.raise();
    }
    lua.call_wrapped()
}

/// Wraps the functions that create or resume coroutines. Each coroutine counts its instructions
/// from zero, so a script that ran many short ones would otherwise never reach the hook.
fn watched(lua: Lua) -> i32 {
    lua.check_in();
    let results = lua.call_wrapped();
    lua.reserve(3);
    lua.rethrow_abort();
    results
}

fn collect_garbage(lua: Lua) -> i32 {
    if !lua.is_string_where(1, |option| option == b"count") {
        lua.shared().needs_reset.set(true);
        lua.check_in();
    }
    lua.call_wrapped()
}

/// `pcall`, except that an error reply is caught as its text, and an abort is not caught at all.
fn pcall(lua: Lua) -> i32 {
    lua.check_any(1);
    let is_ok = lua.try_call(lua.top() - 1, ffi::LUA_MULTRET, 0) == ffi::LUA_OK;
    if !is_ok && lua.kind(1) == Kind::Table {
        if lua.push_field(1, "err") == Kind::String {
            lua.replace(1)
        } else {
            lua.pop(1)
        }
    }
    lua.reserve(3);
    lua.rethrow_abort();
    lua.push_bool(is_ok);
    lua.insert(1);
    lua.top()
}

fn xpcall(lua: Lua) -> i32 {
    // An abort may be raised inside a hook, where hooks are off. The script's handler is skipped
    // for it, since nothing could interrupt a handler that looped.
    let handler = native!(|lua| {
        if !lua.is_aborting() {
            lua.copy(UPVALUE);
            lua.insert(1);
            lua.call(1, 1);
        }
        1
    });
    lua.check_any(2);
    lua.set_top(2);
    lua.push_native(handler, 1);
    lua.insert(1);
    let is_ok = lua.try_call(0, ffi::LUA_MULTRET, 1) == ffi::LUA_OK;
    lua.reserve(3);
    lua.rethrow_abort();
    lua.push_bool(is_ok);
    lua.replace(1);
    lua.top()
}

/// `unpack`. The stock version counts its results in 32 bits, which can overflow.
fn unpack(lua: Lua) -> i32 {
    lua.check_table(1);
    let first = lua.integer_or(2, 1) as i32;
    let last = lua.integer_or(3, lua.len(1) as i64) as i32;
    let count = (i64::from(last) - i64::from(first) + 1).clamp(0, 1 << 20) as i32;
    if !lua.has_room(count) {
        lua.fail("too many results to unpack");
    }
    for nth in first..=last {
        if nth > 0 {
            lua.get_item(1, nth);
        } else {
            lua.push_number(nth.into());
            lua.raw_get(1);
        }
    }
    count
}

/// Compiles source text, never bytecode. Pushes the function and returns true, or pushes the error
/// message and returns false.
pub fn compile(lua: Lua, source: &[u8], name: &CStr) -> bool {
    if source.len() > MAX_SOURCE_BYTES {
        lua.push_text(format_args!(
            "the source is longer than {MAX_SOURCE_BYTES} bytes"
        ));
        return false;
    }
    // A space in front hides the signature of bytecode, which is then a syntax error.
    let is_bytecode = source.first() == ffi::LUA_SIGNATURE.first();
    // Lua's parser does not anchor every object that it creates. So the collector is stopped while
    // it runs, and then takes a step in proportion to the source.
    lua.collector(ffi::LUA_GCSTOP, 0);
    let is_compiled = lua.load(if is_bytecode { b" \x1b" } else { source }, name);
    lua.collector(ffi::LUA_GCSTEP, (source.len() >> 8) as i32 + 1);
    is_compiled
}

fn loadstring(lua: Lua) -> i32 {
    // SAFETY: the argument stays on the stack until this function returns.
    let source = unsafe { lua.check_bytes(1) };
    let name_at = if lua.kind(2) == Kind::Nil { 1 } else { 2 };
    lua.set_top(2);
    lua.check_string(name_at);
    lua.copy(name_at);
    lua.push_bytes(b"\0");
    lua.concat(2);
    // SAFETY: the name stays on the stack until this function returns.
    let name = CStr::from_bytes_until_nul(unsafe { lua.check_bytes(3) }).unwrap_or_default();
    lua.count_steps(source.len());
    if compile(lua, source, name) {
        return 1;
    }
    lua.push_nil();
    lua.insert(-2);
    2
}

/// `load`. It collects all the pieces before it compiles them, so that no script runs in the middle
/// of the parser.
fn load(lua: Lua) -> i32 {
    lua.check_function(1);
    lua.set_top(2);
    if lua.kind(2) == Kind::Nil {
        lua.push_bytes(b"=(load)");
        lua.replace(2);
    }
    let mut source = Buffer::new(lua);
    while source.len() <= MAX_SOURCE_BYTES {
        lua.count_steps(1);
        lua.copy(1);
        if lua.try_call(0, 1, 0) != ffi::LUA_OK {
            lua.rethrow_abort();
        } else if lua.is_string_or_number(-1) && !lua.is_string_where(-1, <[u8]>::is_empty) {
            source.add_value(-1);
            lua.pop(1);
            continue;
        } else if matches!(lua.kind(-1), Kind::Nil | Kind::String) {
            break;
        } else {
            lua.push_bytes(b"reader function must return a string");
        }
        lua.push_nil();
        lua.insert(-2);
        return 2;
    }
    source.finish();
    lua.replace(1);
    loadstring(lua)
}
