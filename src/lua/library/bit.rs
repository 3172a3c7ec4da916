//! `bit`: operations on 32-bit integers.

use crate::lua::stack::{Lua, native};

pub fn fill(lua: Lua) {
    lua.set_natives(&[
        (c"tobit", native!(|lua| give(lua, bits(lua, 1)))),
        (c"bnot", native!(|lua| give(lua, !bits(lua, 1)))),
        (
            c"bswap",
            native!(|lua| give(lua, bits(lua, 1).swap_bytes())),
        ),
        (c"band", native!(|lua| fold(lua, |a, b| a & b))),
        (c"bor", native!(|lua| fold(lua, |a, b| a | b))),
        (c"bxor", native!(|lua| fold(lua, |a, b| a ^ b))),
        (c"lshift", native!(|lua| shift(lua, u32::wrapping_shl))),
        (c"rshift", native!(|lua| shift(lua, u32::wrapping_shr))),
        (
            c"arshift",
            native!(|lua| shift(lua, |bits, by| (bits as i32).wrapping_shr(by) as u32)),
        ),
        (c"rol", native!(|lua| shift(lua, u32::rotate_left))),
        (c"ror", native!(|lua| shift(lua, u32::rotate_right))),
        (c"tohex", native!(tohex)),
    ]);
}

/// Adding 1.5 × 2^52 to a double leaves its integer value, rounded to even, in the low bits of the
/// sum's representation. That wraps large and negative numbers modulo 2^32.
const ROUNDER: f64 = (3_u64 << 51) as f64;

fn bits(lua: Lua, argument: i32) -> u32 {
    (lua.check_number(argument) + ROUNDER).to_bits() as u32
}

fn give(lua: Lua, bits: u32) -> i32 {
    lua.push_number((bits as i32).into());
    1
}

fn fold(lua: Lua, combine: fn(u32, u32) -> u32) -> i32 {
    let mut result = bits(lua, 1);
    for argument in 2..=lua.top() {
        result = combine(result, bits(lua, argument));
    }
    give(lua, result)
}

fn shift(lua: Lua, shift: fn(u32, u32) -> u32) -> i32 {
    give(lua, shift(bits(lua, 1), bits(lua, 2)))
}

/// `bit.tohex`. A negative width asks for upper-case digits.
fn tohex(lua: Lua) -> i32 {
    let value = bits(lua, 1);
    let width = if lua.top() < 2 {
        8
    } else {
        bits(lua, 2) as i32
    };
    let alphabet = if width < 0 {
        b"0123456789ABCDEF"
    } else {
        b"0123456789abcdef"
    };
    let digits: [u8; 8] =
        std::array::from_fn(|nth| alphabet[(value >> (28 - 4 * nth) & 15) as usize]);
    lua.push_bytes(&digits[8 - width.unsigned_abs().min(8) as usize..]);
    1
}
