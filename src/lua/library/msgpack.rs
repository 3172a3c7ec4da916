//! `cmsgpack`: MessagePack, without its binary and extension types.

use super::array_extent;
use crate::lua::MAX_DEPTH;
use crate::lua::buffer::Buffer;
use crate::lua::replies::truncate;
use crate::lua::stack::{Kind, Lua, native};

/// Tables nested deeper are packed as nil, which is also what ends a cycle.
const MAX_PACKED_DEPTH: usize = 16;

pub fn fill(lua: Lua) {
    lua.set_natives(&[
        (c"pack", native!(pack)),
        (c"unpack", native!(|lua| unpack(lua, 0, 0))),
        (
            c"unpack_one",
            native!(|lua| unpack(lua, 1, lua.integer_or(2, 0))),
        ),
        (
            c"unpack_limit",
            native!(|lua| unpack(lua, lua.check_integer(2), lua.integer_or(3, 0))),
        ),
    ]);
    lua.set_text(c"_NAME", "cmsgpack");
    lua.set_text(c"_VERSION", "lua-cmsgpack 0.4.0");
}

fn pack(lua: Lua) -> i32 {
    let count @ 1.. = lua.top() else {
        lua.bad_argument(0, "MessagePack pack needs input.")
    };
    let mut out = Buffer::new(lua);
    for index in 1..=count {
        write(lua, &mut out, index, 0);
    }
    out.finish();
    1
}

/// Writes a marker byte, followed by the low `width` bytes of `bits` in big-endian order.
fn write_marked(out: &mut Buffer, marker: u8, width: usize, bits: u64) {
    out.push(marker);
    out.add(&bits.to_be_bytes()[8 - width..]);
}

/// Writes the header of a string, an array or a map. `short` is the marker that holds a small
/// length in its low bits, and the first length that is too big for it. `long_marker` announces a
/// 16-bit length, and the next marker a 32-bit one.
fn write_len(out: &mut Buffer, len: usize, short: (u8, usize), long_marker: u8) {
    match len {
        _ if len < short.1 => out.push(short.0 | len as u8),
        ..=0xffff => write_marked(out, long_marker, 2, len as u64),
        _ => write_marked(out, long_marker + 1, 4, len as u64),
    }
}

fn write(lua: Lua, out: &mut Buffer, index: i32, depth: usize) {
    lua.count_steps(1);
    match lua.kind(index) {
        Kind::Boolean => out.push(if lua.is_true(index) { 0xc3 } else { 0xc2 }),
        Kind::Number => write_number(out, lua.number(index)),
        Kind::String => {
            // SAFETY: the buffer changes no stack position but its own, so the string stays where it is.
            let text = unsafe { lua.check_bytes(index) };
            match text.len() {
                len @ 32..=0xff => write_marked(out, 0xd9, 1, len as u64),
                len => write_len(out, len, (0xa0, 32), 0xda),
            }
            out.add(text);
        }
        Kind::Table if depth < MAX_PACKED_DEPTH => write_table(lua, out, index, depth + 1),
        _ => out.push(0xc0),
    }
}

fn write_number(out: &mut Buffer, number: f64) {
    let integer = truncate(number);
    if integer as f64 != number {
        return match number as f32 {
            single if f64::from(single) == number => {
                write_marked(out, 0xca, 4, single.to_bits().into())
            }
            _ => write_marked(out, 0xcb, 8, number.to_bits()),
        };
    }
    let (first_marker, bits) = match integer {
        -32..=127 => return out.push(integer as u8),
        128.. => (0xcc, 64 - integer.leading_zeros()),
        _ => (0xd0, 65 - integer.leading_ones()),
    };
    let width = bits.div_ceil(8).next_power_of_two();
    write_marked(
        out,
        first_marker + width.ilog2() as u8,
        width as usize,
        integer as u64,
    );
}

fn write_table(lua: Lua, out: &mut Buffer, table: i32, depth: usize) {
    lua.reserve(8);
    let top = lua.top();
    if let Some((count, _)) = array_extent(lua, table).filter(|(count, highest)| count == highest) {
        write_len(out, count, (0x90, 16), 0xdc);
        for nth in 1..=count {
            lua.get_item(table, nth as i32);
            write(lua, out, top + 1, depth);
            lua.pop(1);
        }
    } else {
        let mut count = 0;
        lua.each_pair(table, || count += 1);
        write_len(out, count, (0x80, 16), 0xde);
        lua.each_pair(table, || {
            for nth in 1..=2 {
                write(lua, out, top + nth, depth);
            }
        });
    }
}

/// Unpacks up to `limit` values from `offset`, or all values if both are zero. Unless both are
/// zero, the first result is the offset of the next value, or -1 at the end of the input.
fn unpack(lua: Lua, limit: i64, offset: i64) -> i32 {
    // SAFETY: the argument stays on the stack until this function returns.
    let input = unsafe { lua.check_bytes(1) };
    let takes_all = limit == 0 && offset == 0;
    if offset < 0 || limit < 0 {
        lua.fail(format_args!(
            "Invalid request to unpack with offset of {offset} and limit of {}.",
            input.len()
        ));
    }
    let Some(rest) = input.get(offset as usize..) else {
        lua.fail(format_args!(
            "Start offset {offset} greater than input length {}.",
            input.len()
        ))
    };
    lua.set_top(1);
    let mut reader = Reader { lua, rest };
    while !reader.rest.is_empty() && (takes_all || i64::from(lua.top()) <= limit) {
        if !lua.has_room(8) {
            lua.fail(
                "stack overflow (too many return values at once; use unpack_one or unpack_limit instead.)",
            );
        }
        reader.push_value(0);
    }
    if !takes_all {
        lua.push_number(if reader.rest.is_empty() {
            -1.0
        } else {
            (input.len() - reader.rest.len()) as f64
        });
        lua.insert(2);
    }
    lua.top() - 1
}

struct Reader<'a> {
    lua: Lua<'a>,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    fn take(&mut self, len: u64) -> &'a [u8] {
        self.rest
            .split_off(..len as usize)
            .unwrap_or_else(|| self.lua.fail("Missing bytes in input."))
    }

    fn bits(&mut self, width: u64) -> u64 {
        self.take(width)
            .iter()
            .fold(0, |bits, &byte| bits << 8 | u64::from(byte))
    }

    fn push_value(&mut self, depth: usize) {
        let lua = self.lua;
        lua.reserve(8);
        if depth > MAX_DEPTH {
            lua.fail("Too many nested data structures in input.");
        }
        let marker = self.bits(1);
        let len = match marker {
            0x80..=0x9f => marker & 15,
            0xa0..=0xbf => marker & 31,
            0xd9..=0xdb => self.bits(1 << (marker - 0xd9)),
            0xdc..=0xdf => self.bits(2 << (marker & 1)),
            _ => 0,
        };
        match marker {
            0..=0x7f | 0xe0.. => lua.push_number((marker as i8).into()),
            0xc0 => lua.push_nil(),
            0xc2 | 0xc3 => lua.push_bool(marker == 0xc3),
            0xca => lua.push_number(f32::from_bits(self.bits(4) as u32).into()),
            0xcb => lua.push_number(f64::from_bits(self.bits(8))),
            0xcc..=0xcf => lua.push_number(self.bits(1 << (marker & 3)) as i64 as f64),
            0xd0..=0xd3 => {
                let unused = 64 - (8 << (marker & 3));
                let bits = self.bits(1 << (marker & 3));
                let sign_extended = (bits << unused) as i64 >> unused;
                lua.push_number(sign_extended as f64);
            }
            0xa0..=0xbf | 0xd9..=0xdb => lua.push_bytes(self.take(len)),
            0x90..=0x9f | 0xdc | 0xdd => {
                lua.push_table(len.min(16) as usize, 0);
                for nth in 1..=len {
                    self.push_value(depth + 1);
                    lua.set_item(-2, nth as i32);
                }
            }
            0x80..=0x8f | 0xde | 0xdf => {
                lua.push_table(0, 0);
                for _ in 0..len {
                    self.push_value(depth + 1);
                    self.push_value(depth + 1);
                    lua.raw_set(-3);
                }
            }
            _ => lua.fail("Bad data format in input."),
        }
    }
}
