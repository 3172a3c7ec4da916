//! Cutting text into words, and giving each its one spelling.

use std::borrow::Cow;
use std::ops::Range;

const SEPARATORS: [bool; 256] = {
    let listed = b" \t,./(){}[]:;~!@#$%^&*-=+|'`\"<>?";
    let mut table = [false; 256];
    let mut at = 0;
    while at < listed.len() {
        table[listed[at] as usize] = true;
        at += 1;
    }
    table
};

#[inline]
pub fn is_separator(byte: u8) -> bool {
    SEPARATORS[usize::from(byte)]
}

/// Where the words of `text` lie. A backslash makes the byte after it a part of the word.
#[inline]
pub fn words(text: &[u8]) -> impl Iterator<Item = Range<usize>> {
    let mut at = 0;
    std::iter::from_fn(move || {
        let start = at + text.get(at..)?.iter().position(|&it| !is_separator(it))?;
        at = start;
        while let Some(&byte) = text.get(at).filter(|&&it| !is_separator(it)) {
            at += if byte == b'\\' { 2 } else { 1 };
        }
        Some(start..at.min(text.len()))
    })
}

/// A word in lower case, without its backslashes and control characters.
#[inline]
pub fn normalized<'a>(word: &'a [u8], buffer: &'a mut Vec<u8>) -> &'a [u8] {
    if word
        .iter()
        .all(|it| it.is_ascii_lowercase() | it.is_ascii_digit())
    {
        return word;
    }
    buffer.clear();
    let mut bytes = word.iter().copied();
    while let Some(byte) = bytes.next() {
        let byte = if byte == b'\\' {
            bytes.next()
        } else {
            Some(byte)
        };
        buffer.extend(byte.filter(|it| !it.is_ascii_control()));
    }
    if buffer.is_ascii() {
        buffer.make_ascii_lowercase();
    } else {
        *buffer = lower_case(buffer).into_owned();
    }
    buffer
}

/// Lowers each character by itself, so that a word's prefix becomes a prefix of the lowered word.
/// Bytes that are not UTF-8 stay as they are.
pub fn lower_case(text: &[u8]) -> Cow<'_, [u8]> {
    if text
        .iter()
        .all(|it| it.is_ascii() && !it.is_ascii_uppercase())
    {
        return text.into();
    }
    let mut lowered = Vec::with_capacity(text.len());
    for chunk in text.utf8_chunks() {
        for letter in chunk.valid().chars().flat_map(char::to_lowercase) {
            lowered.extend_from_slice(letter.encode_utf8(&mut [0; 4]).as_bytes());
        }
        lowered.extend_from_slice(chunk.invalid());
    }
    lowered.into()
}

/// Takes out the backslashes that a query puts before punctuation and spaces.
pub fn unescaped(text: &[u8]) -> Vec<u8> {
    let mut plain = Vec::with_capacity(text.len());
    let mut bytes = text.iter().copied().peekable();
    while let Some(byte) = bytes.next() {
        let is_escaped =
            |it: &u8| byte == b'\\' && (it.is_ascii_punctuation() || crate::text::is_space(*it));
        plain.push(bytes.next_if(is_escaped).unwrap_or(byte));
    }
    plain
}
