//! The `redis` table, also called `server`.

use smallvec::SmallVec;

use crate::lua::buffer::Buffer;
use crate::lua::replies::{push_error, push_reply};
use crate::lua::stack::{Kind, Lua, Native, native};
use crate::lua::vm::Purpose;
use crate::lua::{Propagation, Sha, debugger};
use crate::resp::{Protocol, REDIS_VERSION};
use crate::text::DoubleText;

pub const PCALL: Native = native!(|lua| call(lua, false));

/// Adds the part of the `redis` table that is also available while a function library loads.
pub fn fill_basics(lua: Lua) {
    let version = REDIS_VERSION
        .split('.')
        .fold(0, |number, part| number << 8 | part.parse().unwrap_or(0));
    lua.set_natives(&[(c"log", native!(log))]);
    lua.set_text(c"REDIS_VERSION", REDIS_VERSION);
    for (name, number) in [
        (c"LOG_DEBUG", 0),
        (c"LOG_VERBOSE", 1),
        (c"LOG_NOTICE", 2),
        (c"LOG_WARNING", 3),
        (c"REDIS_VERSION_NUM", version),
    ] {
        lua.push_number(f64::from(number));
        lua.set_field(-2, name);
    }
}

pub fn fill(lua: Lua, purpose: Purpose) {
    fill_basics(lua);
    lua.set_natives(&[
        (c"call", native!(|lua| call(lua, true))),
        (c"pcall", PCALL),
        (c"error_reply", native!(|lua| one_line_reply(lua, true))),
        (c"status_reply", native!(|lua| one_line_reply(lua, false))),
        (c"sha1hex", native!(sha1hex)),
        (c"setresp", native!(setresp)),
        (c"set_repl", native!(set_repl)),
        (c"acl_check_cmd", native!(acl_check_cmd)),
    ]);
    for (name, targets) in [
        (c"REPL_NONE", Propagation::empty()),
        (c"REPL_AOF", Propagation::AOF),
        (c"REPL_SLAVE", Propagation::REPLICAS),
        (c"REPL_REPLICA", Propagation::REPLICAS),
        (c"REPL_ALL", Propagation::all()),
    ] {
        lua.push_number(targets.bits().into());
        lua.set_field(-2, name);
    }
    if purpose == Purpose::Scripts {
        lua.set_natives(&[
            // Scripts are always replicated by their effects, so there is nothing to switch on.
            (c"replicate_commands", native!(|lua| answer(lua, true))),
            (c"breakpoint", native!(debugger::breakpoint)),
            (c"debug", native!(debugger::debug)),
        ]);
    }
}

fn answer(lua: Lua, value: bool) -> i32 {
    lua.push_bool(value);
    1
}

/// Passes the function's arguments to `work` as the words of a command. `work` must not raise a Lua
/// error, which could leak the list of words.
#[inline]
fn with_words<R>(lua: Lua, work: impl FnOnce(&[&[u8]]) -> R) -> Result<R, &'static str> {
    let count = lua.top();
    if count == 0 {
        return Err("ERR Please specify at least one argument for this redis lib call");
    }
    for index in 1..=count {
        match lua.kind(index) {
            Kind::String => {}
            // Lua's own conversion keeps only 14 digits. Adding zero turns -0 into 0.
            Kind::Number => {
                lua.push_bytes(DoubleText::new(lua.number(index) + 0.0).as_bytes());
                lua.replace(index);
            }
            _ => return Err("ERR Lua redis lib command arguments must be strings or integers"),
        }
    }
    let mut words = SmallVec::<[&[u8]; 16]>::new();
    for index in 1..=count {
        // SAFETY: the arguments stay on the stack, and `work` cannot keep the words.
        words.push(unsafe { lua.bytes(index) }.unwrap_or_default());
    }
    Ok(work(&words))
}

#[inline]
fn call(lua: Lua, raises: bool) -> i32 {
    // A command may take far longer than a Lua instruction, so it counts as many.
    lua.count_steps(50);
    // SAFETY: the borrow ends with `push_reply`, which runs no Lua code and does not use the server.
    let caller = unsafe { lua.caller() };
    let protocol = lua.shared().protocol.get();
    let has_failed = match with_words(lua, move |words| { caller }.call(words, protocol)) {
        Ok(mut reply) => {
            let is_error = reply.starts_with(b"-");
            push_reply(lua, &mut reply);
            is_error
        }
        Err(text) => {
            push_error(lua, text.as_bytes());
            true
        }
    };
    if has_failed && raises {
        lua.raise();
    }
    1
}

fn acl_check_cmd(lua: Lua) -> i32 {
    // SAFETY: the borrow ends with `with_words`, which runs no Lua code.
    let caller = unsafe { lua.caller() };
    match with_words(lua, |words| caller.is_permitted(words)) {
        Ok(Some(is_permitted)) => answer(lua, is_permitted),
        Ok(None) => lua.raise_reply("ERR Invalid command passed to redis.acl_check_cmd()"),
        Err(text) => lua.raise_reply(text),
    }
}

fn one_line_reply(lua: Lua, is_error: bool) -> i32 {
    // SAFETY: the argument stays on the stack until this function returns.
    let text = unsafe { lua.string(1) };
    match text.filter(|_| lua.top() == 1) {
        Some(text) if is_error => push_error(lua, text.strip_prefix(b"-").unwrap_or(text)),
        Some(_) => lua.wrap_in(c"ok"),
        None => push_error(lua, b"ERR wrong number or type of arguments"),
    }
    1
}

fn sha1hex(lua: Lua) -> i32 {
    if lua.top() != 1 {
        lua.raise_reply("ERR wrong number of arguments");
    }
    // SAFETY: the argument stays on the stack until this function returns.
    let bytes = unsafe { lua.bytes(1) }.unwrap_or_default();
    lua.count_steps(bytes.len() / 8);
    lua.push_bytes(&Sha::of(bytes).0);
    1
}

fn setresp(lua: Lua) -> i32 {
    if lua.top() != 1 {
        lua.raise_reply("ERR redis.setresp() requires one argument.");
    }
    let protocol = match lua.number(1) as i64 {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => lua.raise_reply("ERR RESP version must be 2 or 3."),
    };
    lua.shared().protocol.set(protocol);
    0
}

fn set_repl(lua: Lua) -> i32 {
    if lua.top() != 1 {
        lua.raise_reply("ERR redis.set_repl() requires one argument.");
    }
    let bits = u8::try_from(lua.number(1) as i64).ok();
    match bits.and_then(Propagation::from_bits) {
        Some(targets) => lua.with_caller(|caller| caller.propagate_to(targets)),
        None => lua.raise_reply(
            "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
        ),
    }
    0
}

fn log(lua: Lua) -> i32 {
    let count = lua.top();
    if count < 2 {
        lua.raise_reply("ERR redis.log() requires two arguments or more.");
    }
    if !lua.is_numeric(1) {
        lua.raise_reply("ERR First argument must be a number (log level).");
    }
    let level @ 0..=3 = lua.number(1) as i64 else {
        lua.raise_reply("ERR Invalid log level.")
    };
    let mut line = Buffer::new(lua);
    for index in 2..=count {
        if lua.is_string_or_number(index) {
            if index > 2 {
                line.push(b' ');
            }
            line.add_value(index);
        }
    }
    if let Some(log) = &*lua.shared().log.borrow() {
        let line = String::from_utf8_lossy(line.bytes());
        match level {
            0 | 1 => log.verbose(line),
            2 => log.notice(line),
            _ => log.warning(line),
        }
    }
    0
}
