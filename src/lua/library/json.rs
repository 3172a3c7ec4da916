//! The `cjson` library: its table of functions and its settings.

mod decode;
mod encode;

use std::ffi::CStr;

use crate::lua::MAX_DEPTH;
use crate::lua::stack::{Kind, Lua, Native, UPVALUE, native};

/// The address of the light userdata that is `cjson.null`.
const NULL: usize = 0;

/// A table whose metatable has this field is encoded as an array, even when it is empty.
const ARRAY_MARK: &str = "__is_cjson_array";

/// The settings of one `cjson` table. Its functions share an array of values as their upvalue, and
/// a setting's discriminant is its index in that array.
#[derive(Clone, Copy)]
enum Setting {
    SparseConvert = 1,
    SparseRatio,
    SparseSafe,
    EncodeDepth,
    DecodeDepth,
    Precision,
    KeepBuffer,
    EncodeInvalid,
    DecodeInvalid,
    MarkArrays,
}
use Setting::*;

/// The default of each [`Setting`], in order.
const DEFAULTS: [i32; 10] = [0, 2, 10, 1000, 1000, 14, 1, 0, 1, 0];
const SWITCH: [&str; 3] = ["off", "on", "null"];

impl Setting {
    fn get(self, lua: Lua) -> usize {
        lua.get_item(UPVALUE, self as i32);
        let value = lua.number(-1) as usize;
        lua.pop(1);
        value
    }

    /// A depth setting, capped so that recursion cannot overflow the thread's stack.
    fn depth(self, lua: Lua) -> usize {
        self.get(lua).min(MAX_DEPTH)
    }

    /// Sets this setting from an argument, unless the argument is nil, and pushes the resulting
    /// value.
    fn configure(self, lua: Lua, argument: i32) {
        let (low, high, is_switch) = match self {
            SparseConvert | KeepBuffer | DecodeInvalid | MarkArrays => (0, 1, true),
            EncodeInvalid => (0, 2, true),
            SparseRatio | SparseSafe => (0, i32::MAX.into(), false),
            EncodeDepth | DecodeDepth => (1, i32::MAX.into(), false),
            Precision => (1, 14, false),
        };
        let value = match lua.kind(argument) {
            Kind::Nil => self.get(lua) as i64,
            Kind::Boolean if is_switch => lua.is_true(argument).into(),
            _ if is_switch => {
                // SAFETY: the argument stays on the stack until this function returns.
                let word = unsafe { lua.check_bytes(argument) };
                let found = (low..=high).find(|&nth| SWITCH[nth as usize].as_bytes() == word);
                found.unwrap_or_else(|| {
                    lua.bad_argument(1, format_args!("invalid option '{}'", word.escape_ascii()))
                })
            }
            _ => lua.check_integer(argument),
        };
        if !(low..=high).contains(&value) {
            lua.bad_argument(1, format_args!("expected integer between {low} and {high}"));
        }
        lua.push_number(value as f64);
        lua.set_item(UPVALUE, self as i32);
        match value {
            0 | 1 if is_switch => lua.push_bool(value == 1),
            _ if is_switch => lua.push_bytes(SWITCH[value as usize].as_bytes()),
            _ => lua.push_number(value as f64),
        }
    }
}

fn configure(lua: Lua, settings: &[Setting]) -> i32 {
    let count = settings.len() as i32;
    if lua.top() > count {
        lua.bad_argument(count + 1, "found too many arguments");
    }
    lua.set_top(count);
    for (setting, argument) in settings.iter().zip(1..) {
        setting.configure(lua, argument);
    }
    count
}

pub fn fill(lua: Lua) {
    let natives: [(&CStr, Native); 11] = [
        (c"encode", native!(encode::encode)),
        (c"decode", native!(decode::decode)),
        (
            c"encode_sparse_array",
            native!(|lua| configure(lua, &[SparseConvert, SparseRatio, SparseSafe])),
        ),
        (
            c"encode_max_depth",
            native!(|lua| configure(lua, &[EncodeDepth])),
        ),
        (
            c"decode_max_depth",
            native!(|lua| configure(lua, &[DecodeDepth])),
        ),
        (
            c"encode_number_precision",
            native!(|lua| configure(lua, &[Precision])),
        ),
        (
            c"encode_keep_buffer",
            native!(|lua| configure(lua, &[KeepBuffer])),
        ),
        (
            c"encode_invalid_numbers",
            native!(|lua| configure(lua, &[EncodeInvalid])),
        ),
        (
            c"decode_invalid_numbers",
            native!(|lua| configure(lua, &[DecodeInvalid])),
        ),
        (
            c"decode_array_with_array_mt",
            native!(|lua| configure(lua, &[MarkArrays])),
        ),
        (c"new", native!(new)),
    ];
    lua.push_table(DEFAULTS.len(), 0);
    for (value, nth) in DEFAULTS.into_iter().zip(1..) {
        lua.push_number(value.into());
        lua.set_item(-2, nth);
    }
    for (name, function) in natives {
        lua.copy(-1);
        lua.push_native(function, 1);
        lua.set_field(-3, name);
    }
    lua.pop(1);
    lua.push_pointer(NULL);
    lua.set_field(-2, c"null");
    lua.set_text(c"_NAME", "cjson");
    lua.set_text(c"_VERSION", "2.1.0");
}

fn new(lua: Lua) -> i32 {
    lua.push_table(0, 0);
    fill(lua);
    1
}

fn expect_one_argument(lua: Lua) {
    if lua.top() != 1 {
        lua.bad_argument(1, "expected 1 argument");
    }
}
