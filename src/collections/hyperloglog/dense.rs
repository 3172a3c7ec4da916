//! The dense encoding: six bits per register, lowest first, so that every three bytes hold four.

use super::REGISTERS;
use super::estimate::Histogram;
use crate::collections::simd::vectorized;

pub const BYTES: usize = REGISTERS / 4 * 3;

#[inline(always)]
fn unpack_group([a, b, c]: [u8; 3]) -> [u8; 4] {
    [a & 0x3f, (a >> 6 | b << 2) & 0x3f, (b >> 4 | c << 4) & 0x3f, c >> 2]
}

#[inline(always)]
fn pack_group([a, b, c, d]: [u8; 4]) -> [u8; 3] {
    [a | b << 6, b >> 2 | c << 4, c >> 4 | d << 2]
}

/// Makes a register at least `value`, and returns whether it was less.
pub fn raise(body: &mut [u8], index: usize, value: u8) -> bool {
    let group = &mut body.as_chunks_mut().0[index / 4];
    let mut registers = unpack_group(*group);
    let is_less = registers[index % 4] < value;
    if is_less {
        registers[index % 4] = value;
        *group = pack_group(registers);
    }
    is_less
}

/// Raises each of `registers` to its counterpart in `body`.
pub fn merge_into(body: &[u8], registers: &mut [u8; REGISTERS]) {
    vectorized(
        #[inline(always)]
        || {
            for (highest, &group) in registers.as_chunks_mut::<4>().0.iter_mut().zip(body.as_chunks().0) {
                for (highest, value) in highest.iter_mut().zip(unpack_group(group)) {
                    *highest = value.max(*highest);
                }
            }
        },
    );
}

pub fn pack(registers: &[u8; REGISTERS], body: &mut [u8]) {
    vectorized(
        #[inline(always)]
        || {
            for (group, &values) in body.as_chunks_mut().0.iter_mut().zip(registers.as_chunks().0) {
                *group = pack_group(values);
            }
        },
    );
}

pub fn histogram(body: &[u8]) -> Histogram {
    let mut registers = [0; REGISTERS];
    merge_into(body, &mut registers);
    Histogram::of(&registers)
}
