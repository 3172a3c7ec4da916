//! Reading the words of a request in the way that the real module does.

use super::super::sample::{Span, Timestamp};
use crate::command::prelude::*;
use crate::config::syntax::Choice;
use crate::text::{parse_f64, parse_i64};

pub type Words<'a> = &'a [&'a [u8]];

pub fn is(word: &[u8], keyword: &str) -> bool {
    word.eq_ignore_ascii_case(keyword.as_bytes())
}

/// Where an option is. The real module does not parse its options from left to right. It seeks each
/// keyword's first occurrence, and passes over words that it does not know.
pub fn position(words: Words, keyword: &str) -> Option<usize> {
    words.iter().position(|word| is(word, keyword))
}

pub fn has(words: Words, keyword: &str) -> bool {
    position(words, keyword).is_some()
}

/// All the words after an option's keyword.
pub fn after<'a>(words: Words<'a>, keyword: &str) -> Option<Words<'a>> {
    Some(&words[position(words, keyword)? + 1..])
}

pub fn integer_at(words: Words, index: usize) -> Option<i64> {
    parse_i64(words.get(index)?)
}

pub fn float_at(words: Words, index: usize) -> Option<f64> {
    parse_f64(words.get(index)?)
}

pub fn choice<T: Choice>(word: &[u8]) -> Option<T> {
    let (_, choice) = T::WORDS.iter().find(|(name, _)| is(word, name))?;
    Some(*choice)
}

pub fn timestamp(word: &[u8]) -> Option<Timestamp> {
    parse_i64(word).filter(|&timestamp| timestamp >= 0)
}

/// Takes `fromTimestamp toTimestamp`.
pub fn next_span(args: &mut Args) -> Outcome<Span> {
    let from = match args.next_bytes()? {
        b"-" => Span::ALL.from,
        word => timestamp(word).ok_or(Error::Other("TSDB: wrong fromTimestamp"))?,
    };
    let to = match args.next_bytes()? {
        b"+" => Span::ALL.to,
        word => timestamp(word).ok_or(Error::Other("TSDB: wrong toTimestamp"))?,
    };
    Ok(Span::new(from, to))
}

fn is_nan(word: &[u8]) -> bool {
    matches!(word, [b'+' | b'-', rest @ ..] | rest if is(rest, "nan"))
}

/// A sample's value, which is NaN or a finite number in JSON's notation.
#[inline]
pub fn value(word: &[u8]) -> Option<f64> {
    short_decimal(word).or_else(|| any_value(word))
}

/// The usual kind of value, in one pass: up to 15 digits, perhaps with a point among them. Both the
/// digits and their power of ten are exact in a double, so one division rounds correctly.
#[inline]
fn short_decimal(word: &[u8]) -> Option<f64> {
    let ([b'1'..=b'9', ..] | [b'0', b'.', ..]) = word else {
        return None;
    };
    if word.len() > 15 {
        return None;
    }
    let mut units = 0;
    // This stays zero until the point.
    let mut scale = 0;
    for &byte in word {
        match byte {
            b'0'..=b'9' => {
                units = units * 10 + i64::from(byte - b'0');
                scale *= 10;
            }
            b'.' if scale == 0 => scale = 1_i64,
            _ => return None,
        }
    }
    let ends_in_point = scale == 1;
    (!ends_in_point).then(|| units as f64 / scale.max(1) as f64)
}

#[inline(never)]
fn any_value(word: &[u8]) -> Option<f64> {
    if !may_be_json(word) {
        return is_nan(word).then_some(f64::NAN);
    }
    // The fallback is for a number that is too small for a double, which becomes zero.
    let value = parse_f64(word).or_else(|| str::from_utf8(word).ok()?.parse().ok())?;
    value.is_finite().then_some(value)
}

/// The value that a word starts with. RedisTimeSeries 1.12 drops any text after a number, but leaves it
/// in what it sends to replicas and to the AOF.
#[cold]
pub fn leading_value(word: &[u8]) -> Option<f64> {
    let is_of_number = |byte: &u8| byte.is_ascii_digit() || b"+-.eE".contains(byte);
    value(word.split(|byte| !is_of_number(byte)).next()?)
}

/// False for the numbers that C can parse and JSON cannot, such as `+1`, `01`, `0x1`, `.5` and `5.`.
#[inline]
fn may_be_json(word: &[u8]) -> bool {
    let point = word.iter().position(|&byte| byte == b'.');
    match word.strip_prefix(b"-").unwrap_or(word) {
        [b'0', b'0'..=b'9' | b'x' | b'X', ..] => false,
        [b'0'..=b'9', ..] => {
            point.is_none_or(|at| word.get(at + 1).is_some_and(u8::is_ascii_digit))
        }
        _ => false,
    }
}

#[test]
fn a_value_is_a_json_number_or_nan() {
    let taken =
        "0 -0 7 0.5 -0.5 41.3 1e5 1E+5 1e-400 999999999999999 1234567.1234567 0.30000000000000004";
    for word in taken.split(' ') {
        let wanted = word.parse().ok().map(f64::to_bits);
        assert_eq!(value(word.as_bytes()).map(f64::to_bits), wanted, "{word}");
    }
    for word in " - +1 01 -01 0x1 .5 5. 0. 5.e1 1.2.3 1e 1e400 inf 1,5 nano".split(' ') {
        assert_eq!(value(word.as_bytes()), None, "{word}");
    }
    assert!(value(b"-NaN").is_some_and(f64::is_nan));
}
