//! Cuts an expression into tokens.

use super::operator::Operator;

#[derive(Clone, Copy, PartialEq)]
pub enum Token<'a> {
    /// A number without its sign.
    Number(f64),
    /// A string without its quotes, and with its escapes still in it.
    String(&'a [u8]),
    Property(&'a [u8]),
    Symbol(&'a [u8]),
    Operator(Operator),
    Not,
    Open,
    Close,
    Comma,
    End,
}

pub struct Lexer<'a> {
    text: &'a [u8],
    next: usize,
    /// Where the latest token starts.
    pub offset: usize,
    /// The latest number, string or name, which a syntax error quotes.
    pub near: &'a [u8],
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a [u8]) -> Self {
        Self {
            text,
            next: 0,
            offset: 0,
            near: b"",
        }
    }

    /// As in RediSearch, a byte that starts no token is skipped like a space.
    pub fn next_token(&mut self) -> Token<'a> {
        while self.next < self.text.len() {
            let rest = &self.text[self.next..];
            let Some((token, len)) = first_token(rest) else {
                self.next += 1;
                continue;
            };
            match token {
                Token::Property(name) => self.near = name,
                Token::Number(_) | Token::String(_) | Token::Symbol(_) => self.near = &rest[..len],
                _ => {}
            }
            self.offset = self.next;
            self.next += len;
            return token;
        }
        Token::End
    }
}

/// The token that `text` starts with, and its length.
fn first_token(text: &[u8]) -> Option<(Token<'_>, usize)> {
    if let Some((spelling, operator)) = Operator::starting(text) {
        return Some((Token::Operator(operator), spelling.len()));
    }
    match text {
        [b'!', ..] => Some((Token::Not, 1)),
        [b'(', ..] => Some((Token::Open, 1)),
        [b')', ..] => Some((Token::Close, 1)),
        [b',', ..] => Some((Token::Comma, 1)),
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => {
            let len = number_len(text);
            let number = str::from_utf8(&text[..len]).ok()?.parse().ok()?;
            Some((Token::Number(number), len))
        }
        [quote @ (b'"' | b'\''), rest @ ..] => {
            let len = string_len(rest, *quote)?;
            Some((Token::String(&rest[..len]), len + 2))
        }
        [b'@', rest @ ..] => {
            let len = name_len(rest);
            (len > 0).then(|| (Token::Property(&rest[..len]), len + 1))
        }
        [first, ..] if first.is_ascii_alphabetic() => {
            let len = text.iter().take_while(|&&byte| is_word(byte)).count();
            Some((Token::Symbol(&text[..len]), len))
        }
        _ => None,
    }
}

fn is_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_'
}

/// Whether a backslash before `byte` is an escape. Before anything else it stands for itself.
fn is_escapable(byte: u8) -> bool {
    byte.is_ascii_punctuation() || byte.is_ascii_whitespace()
}

fn number_len(text: &[u8]) -> usize {
    let digits_from = |at: usize| {
        at + text[at..]
            .iter()
            .take_while(|it| it.is_ascii_digit())
            .count()
    };
    let mut end = digits_from(0);
    if text.get(end) == Some(&b'.') {
        end = digits_from(end + 1);
    }
    match text[end..] {
        [b'e' | b'E', b'0'..=b'9', ..] | [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => {
            digits_from(end + 2)
        }
        _ => end,
    }
}

fn name_len(text: &[u8]) -> usize {
    let mut len = 0;
    loop {
        len += match text[len..] {
            [b'\\', escaped, ..] if is_escapable(escaped) => 2,
            [byte, ..] if is_word(byte) || !byte.is_ascii() => 1,
            _ => return len,
        };
    }
}

/// The length of a string up to its closing quote. If every quote on the line is escaped, the last
/// one closes it, so that `"\"` is a backslash.
fn string_len(text: &[u8], quote: u8) -> Option<usize> {
    let mut last_escaped = None;
    let mut len = 0;
    loop {
        len += match text[len..] {
            [] | [b'\n', ..] => return last_escaped,
            [b'\\', escaped, ..] => {
                if escaped == quote {
                    last_escaped = Some(len + 1);
                }
                2
            }
            [byte, ..] if byte == quote => return Some(len),
            _ => 1,
        };
    }
}

pub fn unescape(mut text: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(text.len());
    loop {
        let (byte, rest) = match text {
            [] => return bytes,
            [b'\\', escaped, rest @ ..] if is_escapable(*escaped) => (escaped, rest),
            [byte, rest @ ..] => (byte, rest),
        };
        bytes.push(*byte);
        text = rest;
    }
}
