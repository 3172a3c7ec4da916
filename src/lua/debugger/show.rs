//! Formats Lua values, requests and replies as single lines for the debugger. Nothing here raises a
//! Lua error, so this code may own values that need dropping.

use crate::lua::replies::{split_bulk, split_line};
use crate::lua::stack::{Kind, Lua};
use crate::text::{DoubleText, parse_i64, quote};

/// A table can refer to the same inner table many times, so its text can be far longer than the
/// memory that it takes.
const MAX_LINE_BYTES: usize = 1 << 20;
const MAX_DEPTH: i32 = 10;
const MAX_WORDS: usize = 10;

/// The room on Lua's stack that [`values`] needs.
pub const STACK_ROOM: i32 = 2 * MAX_DEPTH + 4;

/// A line that stops growing at its limit.
#[derive(Default)]
struct Line(Vec<u8>);

impl Line {
    fn room(&self) -> usize {
        MAX_LINE_BYTES - self.0.len()
    }

    fn add(&mut self, text: impl AsRef<[u8]>) {
        self.0.extend(text.as_ref().iter().take(self.room()));
    }

    fn add_quoted(&mut self, bytes: &[u8]) {
        self.add(quote(&bytes[..bytes.len().min(self.room())]));
    }

    fn finish(mut self) -> Vec<u8> {
        if self.room() == 0 {
            self.0.extend(b" ...");
        }
        self.0
    }

    fn add_value(&mut self, lua: Lua, index: i32, depth: i32) {
        match lua.kind(index) {
            Kind::Nil => self.add("nil"),
            Kind::Boolean => self.add(lua.is_true(index).to_string()),
            Kind::Number => self.add(DoubleText::new(lua.number(index)).as_bytes()),
            // SAFETY: the string stays on the stack while it is copied.
            Kind::String => self.add_quoted(unsafe { lua.string(index) }.unwrap_or_default()),
            Kind::Table if depth == MAX_DEPTH => {
                self.add("<max recursion level reached! Nested table?>")
            }
            Kind::Table => self.add_table(lua, index, depth + 1),
            Kind::Pointer | Kind::Function | Kind::Other => {
                self.add(format!(
                    "\"{}@{:p}\"",
                    lua.type_name(index),
                    lua.identity(index)
                ));
            }
        }
    }

    fn add_table(&mut self, lua: Lua, table: i32, depth: i32) {
        let key = lua.top() + 1;
        let mut count = 0.0;
        let mut is_array = true;
        lua.each_pair(table, || {
            count += 1.0;
            is_array &= lua.kind(key) == Kind::Number && lua.number(key) == count;
        });
        let mut separator = "";
        self.add("{");
        lua.push_nil();
        while self.room() > 0 && lua.next(table) {
            self.add(std::mem::replace(&mut separator, "; "));
            if !is_array {
                self.add("[");
                self.add_value(lua, key, depth);
                self.add("]=");
            }
            self.add_value(lua, key + 1, depth);
            lua.pop(1);
        }
        lua.set_top(key - 1);
        self.add("}");
    }

    /// Formats the first reply in `input`, which the engine encoded, and advances past it.
    fn add_reply(&mut self, input: &mut &[u8]) {
        let (marker, line) = split_line(input);
        match marker {
            b':' | b'(' => self.add(line),
            b'$' | b'*' if line == b"-1" => self.add("NULL"),
            b'$' | b'=' => self.add_quoted(split_bulk(input, line)),
            b'+' | b'-' => self.add_quoted(&[&[marker], line].concat()),
            b'#' => self.add(if line == b"t" { "#true" } else { "#false" }),
            b',' => self.add([b"(double) ", line].concat()),
            b'*' | b'>' | b'~' | b'%' | b'|' => {
                let (open, close, has_pairs) = match marker {
                    b'~' => ("~(", ")", false),
                    b'%' | b'|' => ("{", "}", true),
                    _ => ("[", "]", false),
                };
                self.add(open);
                for nth in 0..parse_i64(line).unwrap_or(0) {
                    self.add(if nth == 0 { "" } else { "," });
                    self.add_reply(input);
                    if has_pairs {
                        self.add(" => ");
                        self.add_reply(input);
                    }
                }
                self.add(close);
                // Attributes come ahead of the reply that they are about.
                if marker == b'|' {
                    self.add_reply(input);
                }
            }
            _ => self.add("(null)"),
        }
    }
}

/// Formats the values at these absolute stack indexes, after `label`.
pub fn values(label: &[u8], lua: Lua, indexes: impl IntoIterator<Item = i32>) -> Vec<u8> {
    let mut line = Line::default();
    line.add(label);
    for (nth, index) in indexes.into_iter().enumerate() {
        line.add(if nth == 0 { "" } else { ", " });
        line.add_value(lua, index, 0);
    }
    line.finish()
}

pub fn request(words: &[&[u8]]) -> Vec<u8> {
    let mut line = Line::default();
    line.add("<redis>");
    for word in words.iter().take(MAX_WORDS) {
        line.add(" ");
        line.add(word);
    }
    if words.len() > MAX_WORDS {
        line.add(format!(" ... ({} more)", words.len() - MAX_WORDS));
    }
    line.finish()
}

pub fn reply(mut encoded: &[u8]) -> Vec<u8> {
    let mut line = Line::default();
    line.add("<reply> ");
    line.add_reply(&mut encoded);
    line.finish()
}
