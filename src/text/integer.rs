//! Decimal integers.

use super::{skip_spaces, split_sign};

/// Parses the one canonical spelling of an integer: no `+`, spaces, leading zeros or `-0`.
///
/// Whatever this accepts prints back as the same bytes, so it may be stored as a number.
#[inline]
pub fn parse_i64(text: &[u8]) -> Option<i64> {
    match text {
        [b'0'] => Some(0),
        [b'1'..=b'9', ..] => parse_digits(text)?.try_into().ok(),
        [b'-', b'1'..=b'9', ..] => 0_i64.checked_sub_unsigned(parse_digits(&text[1..])?),
        _ => None,
    }
}

/// Parses a SCAN cursor or half of a stream ID. These may have leading spaces, a sign and leading zeros.
pub fn parse_u64(text: &[u8]) -> Option<u64> {
    let (negative, digits) = split_sign(skip_spaces(text));
    parse_digits(digits).filter(|&value| !digits.is_empty() && (!negative || value == 0))
}

/// The value of a run of decimal digits. An empty run counts as zero.
#[inline]
pub(super) fn parse_digits(digits: &[u8]) -> Option<u64> {
    let digit = |byte: &u8| byte.is_ascii_digit().then(|| u64::from(byte - b'0'));
    // So few digits cannot overflow, and checking for that would double their cost.
    let (head, tail) = digits.split_at(digits.len().min(u64::MAX.ilog10() as usize));
    let value = (head.iter()).try_fold(0, |value, byte| Some(value * 10 + digit(byte)?))?;
    tail.iter().try_fold(value, |value: u64, byte| {
        value.checked_mul(10)?.checked_add(digit(byte)?)
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn signed_integers_span_the_whole_range() {
        assert_eq!(parse_i64(b"0"), Some(0));
        assert_eq!(parse_i64(b"9223372036854775807"), Some(i64::MAX));
        assert_eq!(parse_i64(b"-9223372036854775808"), Some(i64::MIN));
        assert_eq!(parse_i64(b"9223372036854775808"), None);
        assert_eq!(parse_i64(b"-9223372036854775809"), None);
    }

    #[test]
    fn unsigned_integers_are_lenient_only_at_the_front() {
        for text in ["7", "+7", "007", " \t7"] {
            assert_eq!(parse_u64(text.as_bytes()), Some(7), "{text:?}");
        }
        for text in ["", "+", "7 ", "-7", "0x7", "18446744073709551616"] {
            assert_eq!(parse_u64(text.as_bytes()), None, "{text:?}");
        }
        assert_eq!(parse_u64(b"-0"), Some(0));
        assert_eq!(parse_u64(b"18446744073709551615"), Some(u64::MAX));
    }

    proptest! {
        #[test]
        fn only_canonical_spellings_parse(text in "[-+ 0]{0,2}[0-9]{0,20}[ a]?") {
            let canonical = text.parse::<i64>().ok().filter(|value| value.to_string() == text);
            prop_assert_eq!(parse_i64(text.as_bytes()), canonical);
        }
    }
}
