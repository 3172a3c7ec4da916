//! Cutting a query into tokens.

use smol_str::SmolStr;

use crate::modules::graph::error::{Error, Result, error};
use crate::modules::graph::value::Value;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// A keyword or a name.
    Word,
    /// A name in backticks.
    Quoted,
    String,
    Number,
    /// Punctuation of one or two characters.
    Symbol,
    End,
}

#[derive(Clone, Copy)]
pub struct Token<'a> {
    pub kind: Kind,
    /// As it was written, with any quotes.
    pub text: &'a str,
    pub offset: usize,
}

impl Token<'_> {
    /// Whether this is the symbol, or the keyword in any case.
    #[inline]
    pub fn is(self, text: &str) -> bool {
        self.text.eq_ignore_ascii_case(text)
    }

    pub fn end(self) -> usize {
        self.offset + self.text.len()
    }

    pub fn is_name(self) -> bool {
        matches!(self.kind, Kind::Word | Kind::Quoted)
    }

    pub fn name(self) -> Option<SmolStr> {
        match self.kind {
            Kind::Word => Some(self.text.into()),
            Kind::Quoted => Some(self.unquoted().replace("``", "`").into()),
            _ => None,
        }
    }

    fn unquoted(&self) -> &str {
        &self.text[1..self.text.len() - 1]
    }

    /// The value of a string, a number, `true`, `false` or `null`.
    #[inline]
    pub fn literal(self) -> Option<Result<Value>> {
        Some(Ok(match self.kind {
            Kind::Number => return Some(self.number(false)),
            Kind::String => Value::String(unescape(self.unquoted())),
            Kind::Word if self.is("true") => Value::Bool(true),
            Kind::Word if self.is("false") => Value::Bool(false),
            Kind::Word if self.is("null") => Value::Null,
            _ => return None,
        }))
    }

    /// The sign is a part of this, since the least integer has no positive counterpart.
    pub fn number(self, is_negative: bool) -> Result<Value> {
        let (text, sign) = (self.text, if is_negative { "-" } else { "" });
        let invalid = || error!("Invalid numeric value '{text}'");
        let is_whole = text.bytes().all(|it| it.is_ascii_digit());
        let (digits, radix) = match text.as_bytes() {
            [b'0', b'x' | b'X', ..] => (&text[2..], 16),
            [b'0', b'o', ..] => (&text[2..], 8),
            [b'0', _, ..] if is_whole => (text, 8),
            _ if is_whole => (text, 10),
            _ => {
                let number: f64 = text.parse().map_err(|_| invalid())?;
                let number =
                    Some(if is_negative { -number } else { number }).filter(|it| it.is_finite());
                return number
                    .map(Value::Float)
                    .ok_or_else(|| error!("Float overflow '{sign}{text}'"));
            }
        };
        if digits.is_empty() || !digits.chars().all(|it| it.is_digit(radix)) {
            return Err(invalid());
        }
        let magnitude = u64::from_str_radix(digits, radix).ok().map(i128::from);
        let number =
            magnitude.and_then(|it| i64::try_from(if is_negative { -it } else { it }).ok());
        number
            .map(Value::Int)
            .ok_or_else(|| error!("Integer overflow '{sign}{text}'"))
    }
}

/// A backslash that starts no known escape stands for itself, as regular expressions need.
fn unescape(mut text: &str) -> SmolStr {
    let mut plain = String::new();
    while let Some((before, escape)) = text.split_once('\\') {
        let (letter, len) = escaped(escape).unwrap_or(('\\', 0));
        plain.push_str(before);
        plain.push(letter);
        text = &escape[len..];
    }
    if plain.is_empty() {
        text.into()
    } else {
        (plain + text).into()
    }
}

/// What the text after a backslash stands for, and how many of its bytes do.
fn escaped(text: &str) -> Option<(char, usize)> {
    let hex = |at: usize, len: usize| {
        let digits = text
            .get(at..at + len)
            .filter(|it| it.bytes().all(|it| it.is_ascii_hexdigit()))?;
        u32::from_str_radix(digits, 16).ok()
    };
    let letter = match text.chars().next()? {
        'a' => '\x07',
        'b' => '\x08',
        'f' => '\x0c',
        'n' => '\n',
        'r' => '\r',
        't' => '\t',
        'v' => '\x0b',
        'U' => return Some((char::from_u32(hex(1, 8)?)?, 9)),
        // JSON encoders write a letter beyond the first plane as a pair of surrogates.
        'u' => {
            let low = text
                .get(5..7)
                .filter(|&it| it == "\\u")
                .and_then(|_| hex(7, 4));
            let units = [hex(1, 4)? as u16, low.unwrap_or(0) as u16];
            let letter = char::decode_utf16(units).next()?.ok()?;
            return Some((letter, 6 * letter.len_utf16() - 1));
        }
        letter @ ('\\' | '\'' | '"' | '?') => letter,
        _ => return None,
    };
    Some((letter, 1))
}

#[derive(Clone, Copy)]
pub struct Lexer<'a> {
    source: &'a str,
    offset: usize,
}

impl<'a> Lexer<'a> {
    pub fn new(source: &'a str) -> Self {
        Self { source, offset: 0 }
    }

    #[inline]
    pub fn next(&mut self) -> Result<Token<'a>> {
        self.skip_blanks()?;
        let rest = &self.source[self.offset..];
        let (kind, len) = match *rest.as_bytes() {
            [] => (Kind::End, 0),
            [b',' | b'(' | b')' | b'[' | b']' | b'{' | b'}' | b':', ..] => (Kind::Symbol, 1),
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => {
                (Kind::Number, number_len(rest.as_bytes()))
            }
            [quote @ (b'\'' | b'"'), ..] => (Kind::String, self.quoted_len(quote)?),
            [b'`', ..] => (Kind::Quoted, self.quoted_len(b'`')?),
            [b'.', b'.', ..]
            | [b'<', b'>', ..]
            | [b'=', b'~', ..]
            | [b'<' | b'>' | b'!' | b'+', b'=', ..] => (Kind::Symbol, 2),
            _ if rest.starts_with(|it: char| it.is_alphabetic() || it == '_') => {
                let is_past = |it: char| !it.is_alphanumeric() && it != '_' && it != '$';
                (Kind::Word, rest.find(is_past).unwrap_or(rest.len()))
            }
            _ => (Kind::Symbol, rest.ceil_char_boundary(1)),
        };
        let token = Token {
            kind,
            text: &rest[..len],
            offset: self.offset,
        };
        self.offset += len;
        Ok(token)
    }

    /// Skips white space and comments.
    #[inline]
    fn skip_blanks(&mut self) -> Result {
        loop {
            let rest = &self.source[self.offset..];
            self.offset += match rest.as_bytes() {
                [b' ' | b'\t'..=b'\r', ..] => 1,
                [b'/', b'/', ..] => rest.find('\n').unwrap_or(rest.len()),
                [b'/', b'*', ..] => rest[2..].find("*/").ok_or_else(|| self.unclosed("*/"))? + 4,
                // A query that was pasted from a file may have a byte order mark.
                [0x80..=0xff, ..]
                    if rest.starts_with(|it: char| it.is_whitespace() || it == '\u{feff}') =>
                {
                    rest.ceil_char_boundary(1)
                }
                _ => return Ok(()),
            };
        }
    }

    /// In a string a backslash escapes the next byte, and in a name a backtick is doubled.
    fn quoted_len(&self, quote: u8) -> Result<usize> {
        let text = &self.source.as_bytes()[self.offset..];
        let escape = if quote == b'`' { quote } else { b'\\' };
        let mut at = 1;
        while let Some(found) = text
            .get(at..)
            .and_then(|rest| memchr::memchr2(quote, escape, rest))
        {
            at += found;
            if text[at] == quote && (quote != escape || text.get(at + 1) != Some(&quote)) {
                return Ok(at + 1);
            }
            at += 2;
        }
        Err(self.unclosed(&char::from(quote).to_string()))
    }

    fn unclosed(&self, expected: &str) -> Error {
        syntax_error(self.source, self.source.len(), expected)
    }
}

/// Letters are taken in too, so that `1a` is one bad number.
#[inline]
fn number_len(text: &[u8]) -> usize {
    let mut len = 0;
    loop {
        len += match text[len..] {
            [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] if !text.starts_with(b"0x") => 2,
            [b'.', b'0'..=b'9', ..] => 1,
            [byte, ..] if byte.is_ascii_alphanumeric() => 1,
            _ => return len,
        };
    }
}

/// Says what was expected and where, in the form that FalkorDB's tools take apart.
#[cold]
pub fn syntax_error(source: &str, offset: usize, expected: &str) -> Error {
    const CONTEXT_BYTES: usize = 40;
    let (before, after) = source.split_at(offset);
    let found = after
        .chars()
        .next()
        .map_or("at end of input".into(), |it| format!("'{it}'"));
    let line = before.matches('\n').count() + 1;
    let before = before.rsplit('\n').next().unwrap_or_default();
    let after = after.lines().next().unwrap_or_default();
    let column = before.chars().count() + 1;
    let before = &before[before.ceil_char_boundary(before.len().saturating_sub(CONTEXT_BYTES))..];
    let after = &after[..after.floor_char_boundary(CONTEXT_BYTES)];
    error!(
        "errMsg: Invalid input {found}: expected {expected} line: {line}, column: {column}, offset: {offset} errCtx: {before}{after} errCtxOffset: {}",
        before.len()
    )
}
