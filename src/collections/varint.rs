//! Numbers in seven bits to a byte, the lowest first. A byte's high bit says that more follow.

#[inline]
pub fn write(number: impl Into<u128>, out: &mut Vec<u8>) {
    let mut number = number.into();
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// Takes a number off the front of `bytes`. Bytes that `write` did not write give some number too.
#[inline]
pub fn read(bytes: &mut &[u8]) -> u128 {
    if let [byte @ 0..0x80, rest @ ..] = *bytes {
        *bytes = rest;
        return (*byte).into();
    }
    let mut number = 0;
    let mut shift = 0;
    while let Some(&byte) = bytes.split_off_first() {
        number |= u128::from(byte & 0x7f) << shift;
        if byte < 0x80 || shift + 7 >= u128::BITS {
            break;
        }
        shift += 7;
    }
    number
}

/// How many bytes [`write`] takes for a number.
#[inline]
pub fn len(number: u64) -> usize {
    (number | 1).ilog2() as usize / 7 + 1
}

/// Reads a number whose bytes were reversed, from the end of `bytes`.
#[inline]
pub fn read_backwards(bytes: &[u8]) -> Option<u64> {
    let len = bytes.iter().rev().position(|&byte| byte < 0x80)? + 1;
    let groups = bytes[bytes.len() - len..].iter();
    Some(groups.fold(0, |number, byte| number << 7 | u64::from(byte & 0x7f)))
}

/// Interleaves positive and negative numbers, so that both are short near zero.
#[inline]
pub fn zigzag(number: i64) -> u64 {
    (number << 1 ^ number >> 63) as u64
}

#[inline]
pub fn unzigzag(number: u64) -> i64 {
    (number >> 1) as i64 ^ -((number & 1) as i64)
}

/// Writes ascending numbers as the steps between them.
#[cfg(feature = "search")]
pub fn write_steps(numbers: impl IntoIterator<Item = u32>, out: &mut Vec<u8>) {
    let mut last = 0;
    for number in numbers {
        write(number - last, out);
        last = number;
    }
}

/// Reads all that [`write_steps`] wrote.
#[cfg(feature = "search")]
#[inline]
pub fn read_steps(mut bytes: &[u8]) -> impl Iterator<Item = u32> {
    let mut last = 0;
    std::iter::from_fn(move || {
        bytes.first()?;
        last += read(&mut bytes) as u32;
        Some(last)
    })
}
