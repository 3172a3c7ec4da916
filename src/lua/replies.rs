//! Converts between RESP and Lua: a command's reply into Lua values, and a script's result into a
//! reply.

use super::MAX_DEPTH;
use super::stack::{Kind, Lua};
use super::vm::{Failure, MAX_BYTES};
use crate::resp::{Protocol, Reply};
use crate::text::{parse_f64, parse_i64};

/// Takes the first line off a reply that the engine encoded, and returns its type byte and the rest
/// of the line.
#[inline]
pub fn split_line<'a>(input: &mut &'a [u8]) -> (u8, &'a [u8]) {
    let end = input
        .iter()
        .position(|&byte| byte == b'\r')
        .expect("a whole line");
    let marker = input[0];
    let line = &input[1..end];
    *input = &input[end + 2..];
    (marker, line)
}

/// Takes a bulk string's data off `input`. `len` is the text of its header.
#[inline]
pub fn split_bulk<'a>(input: &mut &'a [u8], len: &[u8]) -> &'a [u8] {
    let (bulk, rest) = input.split_at(parse_i64(len).expect("a length") as usize);
    *input = &rest[2..];
    bulk
}

/// Pushes the first reply in `input`, which the engine encoded, and moves past it.
pub fn push_reply(lua: Lua, input: &mut &[u8]) {
    let (marker, line) = split_line(input);
    let number = || parse_i64(line).expect("a number");
    match marker {
        b':' => lua.push_number(number() as f64),
        b'$' | b'*' if line == b"-1" => lua.push_bool(false),
        b'$' => lua.push_bytes(split_bulk(input, line)),
        b'+' | b'(' => {
            lua.push_bytes(line);
            lua.wrap_in(if marker == b'+' { c"ok" } else { c"big_number" });
        }
        b'-' => {
            push_error(lua, line);
            lua.push_bool(true);
            lua.set_field(-2, c"ignore_error_stats_update");
        }
        b'#' => lua.push_bool(line == b"t"),
        b',' => {
            lua.push_number(parse_f64(line).unwrap_or(f64::NAN));
            lua.wrap_in(c"double");
        }
        b'=' => {
            let (format, text) = split_bulk(input, line).split_at("txt:".len());
            lua.push_bytes(text);
            lua.wrap_in(c"string");
            lua.push_bytes(&format[..3]);
            lua.set_field(-2, c"format");
            lua.wrap_in(c"verbatim_string");
        }
        b'*' | b'>' => {
            lua.reserve(8);
            lua.push_table(number() as usize, 0);
            for nth in 1..=number() {
                push_reply(lua, input);
                lua.set_item(-2, nth as i32);
            }
        }
        b'%' | b'~' | b'|' => {
            lua.reserve(8);
            lua.push_table(0, 0);
            for _ in 0..number() {
                push_reply(lua, input);
                if marker == b'~' {
                    lua.push_bool(true)
                } else {
                    push_reply(lua, input)
                }
                lua.raw_set(-3);
            }
            lua.wrap_in(if marker == b'~' { c"set" } else { c"map" });
            // Scripts do not see attributes.
            if marker == b'|' {
                lua.pop(1);
                push_reply(lua, input);
            }
        }
        _ => lua.push_nil(),
    }
}

/// Pushes an error reply, which is a table with an `err` field. A single word is taken to be a
/// message without a code, and gets the code `ERR`.
pub fn push_error(lua: Lua, mut text: &[u8]) {
    while let [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    lua.push_bytes(if text.contains(&b' ') { b"" } else { b"ERR " });
    lua.push_bytes(text);
    lua.concat(2);
    lua.wrap_in(c"err");
}

/// If the table is an error reply, returns its text and whether it came from a command, in which case
/// the error statistics have counted it already.
///
/// # Safety
/// As for [`string_field`].
pub unsafe fn error_in(lua: Lua<'_>, table: i32) -> Option<(&[u8], bool)> {
    // SAFETY: as the caller promised.
    let text = unsafe { string_field(lua, table, "err") }?;
    lua.push_field(table, "ignore_error_stats_update");
    let is_counted = lua.is_true(-1);
    lua.pop(1);
    Some((text, is_counted))
}

/// Returns a field of the table at an absolute index, if the field holds a string.
///
/// # Safety
/// The table must stay on the stack, and keep that field, for as long as the result is used.
unsafe fn string_field<'vm>(lua: Lua<'vm>, table: i32, name: &str) -> Option<&'vm [u8]> {
    lua.push_field(table, name);
    // SAFETY: the table keeps the string reachable. Even a weak table never drops a string.
    let text = unsafe { lua.string(-1) };
    lua.pop(1);
    text
}

/// Writes the value on top of the stack as the script's reply. If it is an error reply, it is
/// stored as the script's failure instead.
#[inline]
pub fn write_result(lua: Lua) {
    if lua.kind(-1) == Kind::Table {
        // SAFETY: the table stays on the stack, unchanged, until its text has been copied.
        let error = unsafe { error_in(lua, lua.top()) };
        if let Some((text, is_counted)) = error {
            lua.shared()
                .failure
                .replace(Some(Failure::new(text, is_counted)));
            return;
        }
    }
    let end = lua.with_caller(|caller| caller.reply().len()) + MAX_BYTES;
    Writer { lua, end }.value(lua.top(), 0);
}

/// Writes Lua values to the script's reply.
#[derive(Clone, Copy)]
struct Writer<'vm> {
    lua: Lua<'vm>,
    /// The length of the reply at which writing gives up. A table can refer to the same inner table
    /// many times, so a reply can be far larger than the memory that Lua holds.
    end: usize,
}

impl Writer<'_> {
    #[inline]
    fn write<R>(self, write: impl FnOnce(&mut Reply) -> R) -> R {
        self.lua.with_caller(|caller| write(caller.reply()))
    }

    fn value(self, index: i32, depth: usize) {
        let lua = self.lua;
        if self.write(|reply| reply.len()) > self.end {
            lua.raise_reply("ERR the script's reply is too long");
        }
        match lua.kind(index) {
            Kind::Number => self.write(|reply| reply.integer(truncate(lua.number(index)))),
            // SAFETY: the string stays on the stack while it is copied.
            Kind::String => self.write(|reply| reply.bulk_or_null(unsafe { lua.bytes(index) })),
            Kind::Boolean if lua.shared().protocol.get() == Protocol::Resp3 => {
                self.write(|reply| reply.boolean(lua.is_true(index)))
            }
            Kind::Boolean if lua.is_true(index) => self.write(|reply| reply.integer(1)),
            Kind::Table if depth == MAX_DEPTH || !lua.has_room(8) => {
                self.write(|reply| reply.error(b"ERR reached lua stack limit"))
            }
            Kind::Table => {
                lua.count_steps(10);
                let top = lua.top();
                self.table(index, depth + 1);
                lua.set_top(top);
            }
            _ => self.write(Reply::null),
        }
    }

    fn table(self, table: i32, depth: usize) {
        let lua = self.lua;
        // Leaves the field on top of the stack if it has the wanted type.
        let has = |name, kind| {
            let is_found = lua.push_field(table, name) == kind;
            if !is_found {
                lua.pop(1);
            }
            is_found
        };
        // SAFETY: this function pops no table that it reads, and no script runs that could change one.
        let string = |table, name| unsafe { string_field(lua, table, name) };
        if let Some(text) = string(table, "err") {
            self.write(|reply| reply.error(text));
        } else if let Some(text) = string(table, "ok") {
            self.write(|reply| reply.single_line(b'+', text));
        } else if has("double", Kind::Number) {
            self.write(|reply| reply.double(lua.number(-1)));
        } else if let Some(digits) = string(table, "big_number") {
            self.write(|reply| {
                let digits = String::from_utf8_lossy(digits).replace(['\r', '\n'], " ");
                reply.big_number(&digits);
            });
        } else if has("verbatim_string", Kind::Table)
            && let Some(format) = string(lua.top(), "format")
            && let Some(text) = string(lua.top(), "string")
        {
            let padded_format = std::array::from_fn(|nth| *format.get(nth).unwrap_or(&b' '));
            self.write(|reply| reply.verbatim_as(padded_format, text));
        } else if has("map", Kind::Table) {
            self.pairs(Reply::map, 2, depth);
        } else if has("set", Kind::Table) {
            self.pairs(Reply::set, 1, depth);
        } else {
            self.items(table, depth);
        }
    }

    /// Writes the table on top of the stack as a set, if `width` is 1, or as a map, if it is 2.
    fn pairs(self, header: fn(&mut Reply, usize), width: i32, depth: usize) {
        let lua = self.lua;
        let table = self.lua.top();
        let mut count = 0;
        lua.each_pair(table, || count += 1);
        self.write(|reply| header(reply, count));
        lua.each_pair(table, || {
            for nth in 1..=width {
                self.value(table + nth, depth);
            }
        });
    }

    /// Writes a table as an array, which ends before the first nil.
    fn items(self, table: i32, depth: usize) {
        let lua = self.lua;
        let is_there = |&nth: &i32| {
            lua.get_item(table, nth);
            let kind = lua.kind(-1);
            lua.pop(1);
            kind != Kind::Nil
        };
        let count = (1..).take_while(is_there).count();
        let item = lua.top() + 1;
        self.write(|reply| reply.array(count));
        for nth in 1..=count as i32 {
            lua.get_item(table, nth);
            self.value(item, depth);
            lua.pop(1);
        }
    }
}

/// Converts a number to an integer, rounding towards zero. NaN and numbers out of range become
/// `i64::MIN`, as they do in Redis on x86-64.
pub fn truncate(number: f64) -> i64 {
    if number < i64::MAX as f64 {
        number as i64
    } else {
        i64::MIN
    }
}
