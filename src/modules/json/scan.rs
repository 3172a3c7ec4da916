//! Finds where a value ends in canonical text, many bytes at a time.
//!
//! Each function compares a block of bytes with the few that matter, which gives a mask with one bit
//! for each byte. The rest is arithmetic on masks.

use wide::{u8x16, u8x32};

/// The first `N` bytes. If there are fewer, `filler` makes up the rest.
#[inline(always)]
fn block<const N: usize>(bytes: &[u8], filler: u8) -> [u8; N] {
    bytes.first_chunk().copied().unwrap_or_else(|| {
        let mut block = [filler; N];
        block[..bytes.len()].copy_from_slice(bytes);
        block
    })
}

/// Marks the quotes, backslashes and control characters.
#[inline(always)]
pub fn special_bytes(block: [u8; 16]) -> u32 {
    let block = u8x16::from_array(block);
    let is_control = block.min(u8x16::splat(0x1f)).simd_eq(block);
    (block.simd_eq(b'"') | block.simd_eq(b'\\') | is_control).to_bitmask()
}

/// How many bytes come before the first quote, backslash or control character.
#[inline(always)]
pub fn plain_len(bytes: &[u8]) -> usize {
    let mut len = 0;
    while let Some(&block) = bytes[len..].first_chunk() {
        match special_bytes(block) {
            0 => len += block.len(),
            found => return len + found.trailing_zeros() as usize,
        }
    }
    let is_plain = |byte: &&u8| !matches!(**byte, b'"' | b'\\' | ..0x20);
    len + bytes[len..].iter().take_while(is_plain).count()
}

/// The length of the string that `text` starts with, with its quotes.
#[inline(always)]
pub fn string_len(text: &[u8]) -> usize {
    let mut len = 1;
    loop {
        len += plain_len(&text[len..]);
        if text[len] == b'"' {
            return len + 1;
        }
        len += r"\n".len();
    }
}

/// The length of the first of some values that are separated by commas.
#[inline(always)]
pub fn value_len(text: &[u8]) -> usize {
    match text[0] {
        b'"' => string_len(text),
        b'[' | b'{' => container_len(text),
        _ => text.iter().take_while(|&&byte| byte != b',').count(),
    }
}

fn container_len(text: &[u8]) -> usize {
    let mut depth = 0;
    // What the last block leaves to this one: all ones if it ended within a string, and 1 if it ended
    // with a backslash that escapes the next byte.
    let mut in_string_before = 0;
    let mut escapes_first = 0;
    for start in (0..text.len()).step_by(32) {
        let block = u8x32::from_array(block(&text[start..], b' '));
        let mut quotes = block.simd_eq(b'"').to_bitmask();
        let backslashes = block.simd_eq(b'\\').to_bitmask();
        if backslashes | escapes_first != 0 {
            let escaped = escaped_bytes(backslashes, escapes_first);
            quotes &= !(escaped as u32);
            escapes_first = (escaped >> 32) as u32;
        }
        let in_string = running_parity(quotes) ^ in_string_before;
        in_string_before = (in_string.cast_signed() >> 31).cast_unsigned();

        // A square bracket differs from a curly one only in this bit.
        let curly = block | u8x32::splat(0x20);
        let openings = curly.simd_eq(b'{').to_bitmask();
        let mut brackets = (openings | curly.simd_eq(b'}').to_bitmask()) & !in_string;
        while brackets != 0 {
            let at = brackets.trailing_zeros();
            depth += if openings >> at & 1 == 1 { 1 } else { -1 };
            if depth == 0 {
                return start + at as usize + 1;
            }
            brackets &= brackets - 1;
        }
    }
    unreachable!("canonical text closes every bracket")
}

/// Marks the bytes that a backslash escapes. Bit 32 is the first byte of the next block.
fn escaped_bytes(backslashes: u32, escapes_first: u32) -> u64 {
    let mut escaped = u64::from(escapes_first);
    let mut left = u64::from(backslashes) & !escaped;
    while left != 0 {
        let at = left.trailing_zeros();
        escaped |= 0b10 << at;
        left &= !(0b11 << at);
    }
    escaped
}

/// Sets each bit at which an odd number of `bits` has been seen. For quotes, those are the strings.
#[inline(always)]
fn running_parity(mut bits: u32) -> u32 {
    for shift in [1, 2, 4, 8, 16] {
        bits ^= bits << shift;
    }
    bits
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::modules::json::text::quote;

    fn values() -> impl Strategy<Value = Vec<u8>> {
        let strings = r#"[\\"\[\]{},a\n]{0,40}"#.prop_map(|string| {
            let mut text = Vec::new();
            quote(string.as_bytes(), &mut text);
            text
        });
        prop_oneof![strings, Just(b"12.5".to_vec())].prop_recursive(4, 30, 4, |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..4).prop_map(|all| [
                    b"[",
                    &all.join(&b',')[..],
                    b"]"
                ]
                .concat()),
                inner.prop_map(|member| [b"{\"a\":", &member[..], b"}"].concat()),
            ]
        })
    }

    proptest! {
        #[test]
        fn a_value_ends_where_it_did_before_others_were_put_after_it(first in values(), next in values()) {
            prop_assert_eq!(value_len(&first), first.len());
            prop_assert_eq!(value_len(&[&first[..], b",", &next].concat()), first.len());
        }
    }
}
