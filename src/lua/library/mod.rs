//! The libraries that scripts get in addition to Lua's own, and replacements for some standard
//! functions.

mod bit;
mod json;
mod math;
mod msgpack;
mod packing;
mod pattern;
mod redis;
mod string;

use std::ffi::CStr;

pub use self::math::{Random, amend as amend_math};
pub use self::redis::{PCALL as REDIS_PCALL, fill as fill_redis, fill_basics as fill_redis_basics};
pub use self::string::amend as amend_string;
use super::stack::{Lua, native};
use crate::os::process::CpuTime;

/// Adds a library's functions to the table on top of the stack.
type Fill = fn(Lua);

pub const TABLES: [(&CStr, Fill); 5] = [
    (c"bit", bit::fill),
    (c"cjson", json::fill),
    (c"cmsgpack", msgpack::fill),
    (c"struct", packing::fill),
    (c"os", fill_os),
];

fn fill_os(lua: Lua) {
    let clock = native!(|lua| {
        let CpuTime { user, system } = CpuTime::of_process();
        lua.push_number((user + system).as_secs_f64());
        1
    });
    lua.set_natives(&[(c"clock", clock)]);
}

/// The key of the pair being traversed, at stack index -2, if it is a positive integer.
fn array_index(lua: Lua) -> Option<usize> {
    let number = (lua.kind(-2) == super::stack::Kind::Number).then(|| lua.number(-2))?;
    (number >= 1.0 && number.fract() == 0.0).then_some(number as usize)
}

/// If all of a table's keys are positive integers, returns their count and the highest of them.
fn array_extent(lua: Lua, table: i32) -> Option<(usize, usize)> {
    let mut count = 0;
    let mut highest = 0;
    lua.push_nil();
    while lua.next(table) {
        let Some(index) = array_index(lua) else {
            lua.pop(2);
            return None;
        };
        count += 1;
        highest = highest.max(index);
        lua.pop(1);
    }
    Some((count, highest))
}
