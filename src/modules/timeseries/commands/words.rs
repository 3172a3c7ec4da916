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

pub fn is_nan(word: &[u8]) -> bool {
    matches!(word, [b'+' | b'-', rest @ ..] | rest if is(rest, "nan"))
}

/// A sample's value, which is NaN or a finite number in JSON's notation.
#[inline]
pub fn value(word: &[u8]) -> Option<f64> {
    if !is_json_number(word) {
        return is_nan(word).then_some(f64::NAN);
    }
    // The fallback is for a number that is too small for a double, which becomes zero.
    let value = parse_f64(word).or_else(|| str::from_utf8(word).ok()?.parse().ok())?;
    value.is_finite().then_some(value)
}

#[inline]
fn is_json_number(word: &[u8]) -> bool {
    /// Gives what follows one or more digits.
    fn skip_digits(text: &[u8]) -> Option<&[u8]> {
        let count = text.iter().take_while(|it| it.is_ascii_digit()).count();
        (count > 0).then(|| &text[count..])
    }

    let rest = match word.strip_prefix(b"-").unwrap_or(word) {
        [b'0', rest @ ..] => Some(rest),
        whole => skip_digits(whole),
    };
    let rest = match rest {
        Some([b'.', fraction @ ..]) => skip_digits(fraction),
        _ => rest,
    };
    let rest = match rest {
        Some([b'e' | b'E', b'+' | b'-', exponent @ ..] | [b'e' | b'E', exponent @ ..]) => {
            skip_digits(exponent)
        }
        _ => rest,
    };
    rest.is_some_and(<[u8]>::is_empty)
}
