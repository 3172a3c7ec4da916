//! The `struct` library, which packs numbers and strings into binary layouts and unpacks them.

use crate::lua::buffer::Buffer;
use crate::lua::replies::truncate;
use crate::lua::stack::{Kind, Lua, native};

const MAX_INTEGER_BYTES: usize = 32;

pub fn fill(lua: Lua) {
    lua.set_natives(&[
        (c"pack", native!(pack)),
        (c"unpack", native!(unpack)),
        (c"size", native!(size)),
    ]);
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Shape {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// A string of a fixed size. With size 0, packing takes the whole string, and unpacking takes
    /// the size from the previous field.
    Chars,
    /// A NUL-terminated string.
    Text,
}

/// A parser of the format string, which is the first argument of every function here. It yields
/// each field's shape and size.
struct Format<'vm> {
    lua: Lua<'vm>,
    rest: &'vm [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'vm> Format<'vm> {
    /// # Safety
    /// The first argument must stay on the stack for as long as the result is used.
    unsafe fn new(lua: Lua<'vm>) -> Self {
        Self {
            lua,
            // SAFETY: as the caller promised.
            rest: unsafe { lua.check_bytes(1) },
            is_big_endian: cfg!(target_endian = "big"),
            alignment: 1,
        }
    }

    fn number_or(&mut self, default: usize) -> usize {
        let len = self
            .rest
            .iter()
            .take_while(|byte| byte.is_ascii_digit())
            .count();
        if len == 0 {
            return default;
        }
        let (digits, rest) = self.rest.split_at(len);
        self.rest = rest;
        let number = digits.iter().try_fold(0_i32, |number, digit| {
            number.checked_mul(10)?.checked_add((digit - b'0').into())
        });
        number.unwrap_or_else(|| self.lua.fail("integral size overflow")) as usize
    }

    fn next(&mut self) -> Option<(Shape, usize)> {
        loop {
            let &letter = self.rest.split_off_first().filter(|&&letter| letter != 0)?;
            let integer = if letter.is_ascii_lowercase() {
                Shape::Signed
            } else {
                Shape::Unsigned
            };
            match letter {
                b'b' | b'B' => return Some((integer, 1)),
                b'h' | b'H' => return Some((integer, 2)),
                b'l' | b'L' | b'T' => return Some((integer, 8)),
                b'i' | b'I' => match self.number_or(4) {
                    size @ ..=MAX_INTEGER_BYTES => return Some((integer, size)),
                    size => self.lua.fail(format_args!(
                        "integral size {size} is larger than limit of {MAX_INTEGER_BYTES}"
                    )),
                },
                b'f' => return Some((Shape::Float, 4)),
                b'd' => return Some((Shape::Float, 8)),
                b'x' => return Some((Shape::Padding, 1)),
                b'c' => return Some((Shape::Chars, self.number_or(1))),
                b's' => return Some((Shape::Text, 0)),
                b'>' | b'<' => self.is_big_endian = letter == b'>',
                b'!' => match self.number_or(8) {
                    alignment if alignment.is_power_of_two() => self.alignment = alignment,
                    alignment => self
                        .lua
                        .fail(format_args!("alignment {alignment} is not a power of 2")),
                },
                b' ' => {}
                _ => self.lua.bad_argument(
                    1,
                    format_args!("invalid format option '{}'", char::from(letter)),
                ),
            }
        }
    }

    /// How many bytes of padding align a field that would otherwise start at `offset`.
    fn gap(&self, offset: usize, shape: Shape, size: usize) -> usize {
        let mask = if shape == Shape::Chars {
            0
        } else {
            size.clamp(1, self.alignment) - 1
        };
        (mask + 1 - (offset & mask)) & mask
    }

    /// Turns little-endian bytes into the format's order, or back.
    fn order(&self, bytes: &mut [u8]) {
        if self.is_big_endian {
            bytes.reverse();
        }
    }
}

fn pack(lua: Lua) -> i32 {
    // SAFETY: the argument stays on the stack until this function returns.
    let mut format = unsafe { Format::new(lua) };
    let mut argument = 1;
    // Without this nil, the first missing argument would be read from the buffer's stack position.
    lua.push_nil();
    let mut out = Buffer::new(lua);
    while let Some((shape, size)) = format.next() {
        for _ in 0..format.gap(out.len(), shape, size) {
            out.push(0);
        }
        if shape != Shape::Padding {
            argument += 1;
        }
        let bits = match shape {
            Shape::Padding => 0,
            Shape::Float if size == 4 => (lua.check_number(argument) as f32).to_bits().into(),
            Shape::Float => lua.check_number(argument).to_bits(),
            Shape::Signed | Shape::Unsigned => match lua.check_number(argument) {
                number @ 0.0.. => number as u64,
                number => truncate(number) as u64,
            },
            Shape::Chars | Shape::Text => {
                // SAFETY: the argument stays on the stack until this function returns.
                let text = unsafe { lua.check_bytes(argument) };
                let part = if size == 0 {
                    Some(text)
                } else {
                    text.get(..size)
                };
                out.add(part.unwrap_or_else(|| lua.bad_argument(argument + 1, "string too short")));
                if shape == Shape::Text {
                    out.push(0);
                }
                continue;
            }
        };
        let mut bytes = [0; MAX_INTEGER_BYTES];
        bytes[..8].copy_from_slice(&u64::to_le_bytes(bits));
        format.order(&mut bytes[..size]);
        out.add(&bytes[..size]);
    }
    out.finish();
    1
}

fn unpack(lua: Lua) -> i32 {
    // SAFETY: the argument stays on the stack until this function returns.
    let mut format = unsafe { Format::new(lua) };
    // SAFETY: the argument stays on the stack until this function returns.
    let data = unsafe { lua.check_bytes(2) };
    let start @ 1.. = lua.integer_or(3, 1) else {
        lua.bad_argument(3, "offset must be 1 or greater")
    };
    let mut offset = start as usize - 1;
    lua.set_top(2);
    while let Some((shape, mut size)) = format.next() {
        lua.reserve(4);
        offset += format.gap(offset, shape, size);
        if shape == Shape::Chars && size == 0 {
            if lua.top() == 2 || lua.kind(-1) == Kind::Nil || !lua.is_numeric(-1) {
                lua.fail("format 'c0' needs a previous size");
            }
            size = truncate(lua.number(-1)) as usize;
            lua.pop(1);
        }
        let Some(field) = data.get(offset..).and_then(|rest| rest.get(..size)) else {
            lua.bad_argument(2, "data string too short")
        };
        match shape {
            Shape::Padding => {}
            Shape::Chars => lua.push_bytes(field),
            Shape::Text => {
                let len = memchr::memchr(0, &data[offset..])
                    .unwrap_or_else(|| lua.fail("unfinished string in data"));
                lua.push_bytes(&data[offset..][..len]);
                size = len + 1;
            }
            _ => lua.push_number(read_number(&format, shape, field)),
        }
        offset += size;
    }
    lua.push_number(offset as f64 + 1.0);
    lua.top() - 2
}

fn read_number(format: &Format, shape: Shape, field: &[u8]) -> f64 {
    let mut bytes = [0; MAX_INTEGER_BYTES];
    let size = field.len();
    bytes[..size].copy_from_slice(field);
    format.order(&mut bytes[..size]);
    let bits = u64::from_le_bytes(std::array::from_fn(|nth| bytes[nth]));
    let unused = 64 - 8 * size.clamp(1, 8);
    match shape {
        Shape::Float if size == 4 => f32::from_bits(bits as u32).into(),
        Shape::Float => f64::from_bits(bits),
        Shape::Signed => ((bits << unused) as i64 >> unused) as f64,
        _ => bits as f64,
    }
}

fn size(lua: Lua) -> i32 {
    // SAFETY: the argument stays on the stack until this function returns.
    let mut format = unsafe { Format::new(lua) };
    let mut total = 0;
    while let Some((shape, size)) = format.next() {
        match (shape, size) {
            (Shape::Text, _) => lua.bad_argument(1, "option 's' has no fixed size"),
            (Shape::Chars, 0) => lua.bad_argument(1, "option 'c0' has no fixed size"),
            _ => total += format.gap(total, shape, size) + size,
        }
    }
    lua.push_number(total as f64);
    1
}
