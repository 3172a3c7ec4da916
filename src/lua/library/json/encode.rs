//! `cjson.encode`: serialises Lua values as JSON.

use std::fmt::Write;

use super::Setting::*;
use super::{ARRAY_MARK, expect_one_argument};
use crate::lua::buffer::Buffer;
use crate::lua::library::array_extent;
use crate::lua::stack::{Kind, Lua};

pub fn encode(lua: Lua) -> i32 {
    expect_one_argument(lua);
    let mut encoder = Encoder {
        lua,
        max_depth: EncodeDepth.depth(lua),
        precision: Precision.get(lua),
        out: Buffer::new(lua),
    };
    encoder.value(1, 0);
    encoder.out.finish();
    1
}

struct Encoder<'vm> {
    lua: Lua<'vm>,
    max_depth: usize,
    precision: usize,
    out: Buffer<'vm>,
}

impl Encoder<'_> {
    fn refuse(&self, index: i32, cause: &str) -> ! {
        self.lua.fail(format_args!(
            "Cannot serialise {}: {cause}",
            self.lua.type_name(index)
        ))
    }

    fn value(&mut self, index: i32, depth: usize) {
        let lua = self.lua;
        lua.count_steps(1);
        match lua.kind(index) {
            Kind::Nil | Kind::Pointer => self.out.add(b"null"),
            Kind::Boolean => self.out.add(if lua.is_true(index) {
                b"true"
            } else {
                b"false"
            }),
            Kind::Number => self.number(index),
            Kind::String => self.string(index),
            Kind::Table if depth >= self.max_depth || !lua.has_room(8) => lua.fail(format_args!(
                "Cannot serialise, excessive nesting ({})",
                depth + 1
            )),
            Kind::Table if self.is_marked_as_array(index) => {
                self.array(index, lua.len(index), depth + 1)
            }
            Kind::Table => match self.array_len(index) {
                0 => self.object(index, depth + 1),
                len => self.array(index, len, depth + 1),
            },
            _ => self.refuse(index, "type not supported"),
        }
    }

    fn is_marked_as_array(&self, table: i32) -> bool {
        let lua = self.lua;
        if !lua.push_metatable(table) {
            return false;
        }
        lua.push_field(lua.top(), ARRAY_MARK);
        let is_marked = lua.is_true(-1);
        lua.pop(2);
        is_marked
    }

    /// The length of the table as a JSON array, or 0 if it is written as an object. An empty table
    /// is written as an object.
    fn array_len(&self, table: i32) -> usize {
        let lua = self.lua;
        let Some((count, highest)) = array_extent(lua, table) else {
            return 0;
        };
        // A key this large is an ID or a time in milliseconds, not an array index.
        if highest > i32::MAX as usize {
            return 0;
        }
        let is_sparse = highest > count && {
            let ratio = SparseRatio.get(lua);
            ratio > 0 && highest > count * ratio && highest > SparseSafe.get(lua)
        };
        if is_sparse && SparseConvert.get(lua) == 0 {
            self.refuse(table, "excessively sparse array");
        }
        if is_sparse { 0 } else { highest }
    }

    fn array(&mut self, table: i32, len: usize, depth: usize) {
        self.out.push(b'[');
        for nth in 1..=len {
            if nth > 1 {
                self.out.push(b',');
            }
            self.lua.get_item(table, nth as i32);
            self.value(self.lua.top(), depth);
            self.lua.pop(1);
        }
        self.out.push(b']');
    }

    fn object(&mut self, table: i32, depth: usize) {
        let lua = self.lua;
        let key = self.lua.top() + 1;
        let mut separator = &b""[..];
        self.out.push(b'{');
        lua.each_pair(table, || {
            self.out.add(std::mem::replace(&mut separator, b","));
            match lua.kind(key) {
                Kind::String => self.string(key),
                Kind::Number => {
                    self.out.push(b'"');
                    self.number(key);
                    self.out.push(b'"');
                }
                _ => self.refuse(key, "table key must be a number or string"),
            }
            self.out.push(b':');
            self.value(key + 1, depth);
        });
        self.out.push(b'}');
    }

    fn number(&mut self, index: i32) {
        let number = self.lua.number(index);
        if !number.is_finite() {
            match EncodeInvalid.get(self.lua) {
                0 => self.refuse(index, "must not be NaN or Inf"),
                1 if number.is_nan() => return self.out.add(b"nan"),
                1 => {}
                _ => return self.out.add(b"null"),
            }
        }
        let integer = number as i64;
        if (integer as f64).to_bits() == number.to_bits()
            && integer.unsigned_abs() < 10_u64.pow(self.precision as u32)
        {
            return self.out.add(itoa::Buffer::new().format(integer).as_bytes());
        }
        let mut text = [0_u8; 32];
        // SAFETY: the arguments fit the format, and no more is written than `text` holds.
        let len = unsafe {
            libc::snprintf(
                text.as_mut_ptr().cast(),
                text.len(),
                c"%.*g".as_ptr(),
                self.precision as i32,
                number,
            )
        };
        self.out.add(&text[..len as usize]);
    }

    fn string(&mut self, index: i32) {
        // SAFETY: the buffer changes no stack position but its own, so the string stays where it is.
        let mut text = unsafe { self.lua.check_bytes(index) };
        self.out.push(b'"');
        while let Some(at) = text
            .iter()
            .position(|byte| matches!(byte, ..b' ' | b'"' | b'\\' | b'/' | 0x7f))
        {
            self.out.add(&text[..at]);
            match b"\"\\/\x08\x0c\n\r\t"
                .iter()
                .position(|&special| special == text[at])
            {
                Some(nth) => self.out.add(&[b'\\', b"\"\\/bfnrt"[nth]]),
                None => _ = write!(self.out, "\\u{:04x}", text[at]),
            }
            text = &text[at + 1..];
        }
        self.out.add(text);
        self.out.push(b'"');
    }
}
