//! Canonical text: valid JSON with no white space, no repeated names, and one spelling for each
//! string and number.
//!
//! Only the parser makes such text from a client's input, so nothing here checks it again. Names and
//! strings are compared in their escaped form, since equal ones are spelt alike.

use std::borrow::{Borrow, Cow};
use std::hash::{Hash, Hasher};
use std::ops::{Deref, Range};

use super::scan::{plain_len, string_len, value_len};

const INLINE_BYTES: usize = 22;

/// Owned bytes, which need no allocation if they are few.
#[derive(Clone)]
pub enum Text {
    Inline(u8, [u8; INLINE_BYTES]),
    Heap(Box<[u8]>),
}

impl Text {
    pub fn new(bytes: &[u8]) -> Self {
        if bytes.len() > INLINE_BYTES {
            return Self::Heap(bytes.into());
        }
        let mut inline = [0; INLINE_BYTES];
        inline[..bytes.len()].copy_from_slice(bytes);
        Self::Inline(bytes.len() as u8, inline)
    }

    /// Replaces the bytes in `range`, within the same allocation if the allocator can.
    pub fn splice(&mut self, range: Range<usize>, with: &[u8]) {
        let Self::Heap(bytes) = self else {
            *self = Self::new(&[&self[..range.start], with, &self[range.end..]].concat());
            return;
        };
        if range.len() == with.len() {
            return bytes[range].copy_from_slice(with);
        }
        let mut edited = std::mem::take(bytes).into_vec();
        edited.reserve_exact(with.len().saturating_sub(range.len()));
        edited.splice(range, with.iter().copied());
        *bytes = edited.into_boxed_slice();
    }

    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Inline(..) => 0,
            Self::Heap(bytes) => bytes.len(),
        }
    }
}

impl Deref for Text {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Inline(len, bytes) => &bytes[..usize::from(*len)],
            Self::Heap(bytes) => bytes,
        }
    }
}

impl Borrow<[u8]> for Text {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl PartialEq for Text {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Text {}

impl Hash for Text {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

/// A string without its quotes, or an array or an object without its brackets.
#[inline]
pub fn inside(text: &[u8]) -> &[u8] {
    &text[1..text.len() - 1]
}

/// The values in the [`inside`] of an array.
#[derive(Clone, Default)]
pub struct Items<'a>(pub &'a [u8]);

impl<'a> Iterator for Items<'a> {
    type Item = &'a [u8];

    #[inline(always)]
    fn next(&mut self) -> Option<&'a [u8]> {
        if self.0.is_empty() {
            return None;
        }
        let (value, rest) = self.0.split_at(value_len(self.0));
        self.0 = rest.get(1..).unwrap_or_default();
        Some(value)
    }
}

/// The names and values in the [`inside`] of an object. A name comes without its quotes.
pub struct Pairs<'a>(Items<'a>);

impl<'a> Pairs<'a> {
    pub fn new(members: &'a [u8]) -> Self {
        Self(Items(members))
    }
}

impl<'a> Iterator for Pairs<'a> {
    type Item = (&'a [u8], &'a [u8]);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let members = &mut self.0.0;
        if members.is_empty() {
            return None;
        }
        let (name, rest) = members.split_at(string_len(members));
        *members = &rest[":".len()..];
        Some((inside(name), self.0.next()?))
    }
}

/// The value that has this escaped `name`, in the [`inside`] of an object.
pub fn find_member<'a>(members: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    // Most names differ in their length or their first byte, which spares a call of `memcmp`.
    let is_wanted = |it: &[u8]| it.first() == name.first() && it == name;
    let found = Pairs::new(members).find(|(it, _)| is_wanted(it));
    found.map(|(_, value)| value)
}

/// Appends the canonical spelling of a string's bytes, without quotes.
pub fn escape(mut bytes: &[u8], out: &mut Vec<u8>) {
    const HEX: &[u8; 16] = b"0123456789abcdef";
    loop {
        let (plain, rest) = bytes.split_at(plain_len(bytes));
        out.extend_from_slice(plain);
        let Some((&byte, rest)) = rest.split_first() else {
            return;
        };
        out.push(b'\\');
        match byte {
            b'"' | b'\\' => out.push(byte),
            0x08 => out.push(b'b'),
            0x0c => out.push(b'f'),
            b'\n' => out.push(b'n'),
            b'\r' => out.push(b'r'),
            b'\t' => out.push(b't'),
            _ => out.extend([
                b'u',
                b'0',
                b'0',
                HEX[usize::from(byte >> 4)],
                HEX[usize::from(byte & 15)],
            ]),
        }
        bytes = rest;
    }
}

/// Appends a string, with its quotes.
pub fn quote(bytes: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    escape(bytes, out);
    out.push(b'"');
}

/// The byte that a backslash and `letter` stand for.
pub fn escaped_byte(letter: u8) -> Option<u8> {
    Some(match letter {
        b'"' | b'\\' | b'/' => letter,
        b'b' => 0x08,
        b'f' => 0x0c,
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        _ => return None,
    })
}

/// Undoes [`escape`].
pub fn unescape(mut text: &[u8]) -> Cow<'_, [u8]> {
    let mut out = Vec::new();
    while let Some(at) = memchr::memchr(b'\\', text) {
        out.extend_from_slice(&text[..at]);
        if let Some(byte) = escaped_byte(text[at + 1]) {
            out.push(byte);
            text = &text[at + 2..];
        } else {
            let digit = |byte: u8| char::from(byte).to_digit(16).unwrap_or_default() as u8;
            out.push(digit(text[at + 4]) << 4 | digit(text[at + 5]));
            text = &text[at + 6..];
        }
    }
    if out.is_empty() {
        return text.into();
    }
    out.extend_from_slice(text);
    out.into()
}

/// The white space that JSON.GET is asked to put in.
#[derive(Default, PartialEq)]
pub struct Layout<'a> {
    pub indent: &'a [u8],
    pub newline: &'a [u8],
    pub space: &'a [u8],
}

impl Layout<'_> {
    /// Lays `text` out. Returns `None` if that takes more than `max_len` bytes.
    pub fn apply(&self, text: &[u8], max_len: usize) -> Option<Vec<u8>> {
        let mut out = Vec::with_capacity(text.len() * 2);
        let mut depth = 0;
        let mut rest = text;
        while !rest.is_empty() {
            let len = match rest {
                [b'"', ..] => string_len(rest),
                [b'[', b']', ..] | [b'{', b'}', ..] => 2,
                _ => 1,
            };
            let token = rest.split_off(..len)?;
            if let b"]" | b"}" = token {
                depth -= 1;
                self.break_line(depth, &mut out, max_len)?;
            }
            out.extend_from_slice(token);
            match token {
                b"[" | b"{" => {
                    depth += 1;
                    self.break_line(depth, &mut out, max_len)?;
                }
                b"," => self.break_line(depth, &mut out, max_len)?,
                b":" => out.extend_from_slice(self.space),
                _ => {}
            }
        }
        Some(out)
    }

    fn break_line(&self, depth: usize, out: &mut Vec<u8>, max_len: usize) -> Option<()> {
        if out.len() + self.newline.len() + depth * self.indent.len() > max_len {
            return None;
        }
        out.extend_from_slice(self.newline);
        for _ in 0..depth {
            out.extend_from_slice(self.indent);
        }
        Some(())
    }
}
