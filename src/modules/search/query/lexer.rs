//! Cuts a query into tokens. Punctuation that means nothing only parts words.

use super::Affix;
use crate::text::is_space;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Symbol {
    Word,
    Number,
    /// `@name`
    Field,
    /// `$name`
    Parameter,
    Affix(Affix, Core),
    /// What stands between quotes, from dialect 2 on.
    Quoted,
    /// `w'pattern'`
    Pattern,
    /// `=>`
    Arrow,
    /// One of `== != < <= > >=` after a field, by its text.
    Comparison,
    /// One of `"|(){}[]:;-~*%`.
    Mark(u8),
    End,
}

/// What stands beside the stars of an affix.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Core {
    Text,
    Parameter,
}

#[derive(Clone, Copy)]
pub struct Token<'a> {
    pub symbol: Symbol,
    pub offset: usize,
    /// Without its sigil, stars or quotes. A mark has the text of the last token that had any, since
    /// that is what a syntax error is said to be near.
    pub text: &'a [u8],
}

#[derive(Clone, Copy)]
pub struct Lexer<'a> {
    text: &'a [u8],
    at: usize,
    is_first_dialect: bool,
    last: Token<'a>,
}

/// A token's symbol, its text if it has any, and its whole length.
type Lexeme<'a> = (Symbol, Option<&'a [u8]>, usize);

impl<'a> Lexer<'a> {
    pub fn new(text: &'a [u8], dialect: u8) -> Self {
        Self {
            text,
            at: 0,
            is_first_dialect: dialect == 1,
            last: Token {
                symbol: Symbol::End,
                offset: 0,
                text: b"",
            },
        }
    }

    /// At the end, this gives [`Symbol::End`] at the place of the last token.
    pub fn next(&mut self) -> Token<'a> {
        while self.at < self.text.len() {
            let Some((symbol, text, len)) = self.lexeme(&self.text[self.at..]) else {
                self.at += 1;
                continue;
            };
            self.last = Token {
                symbol,
                offset: self.at,
                text: text.unwrap_or(self.last.text),
            };
            self.at += len;
            return self.last;
        }
        self.last.symbol = Symbol::End;
        self.last
    }

    fn lexeme(&self, rest: &'a [u8]) -> Option<Lexeme<'a>> {
        if let Some(lexeme) = self.later_lexeme(rest).or_else(|| self.starred(rest)) {
            return Some(lexeme);
        }
        match rest {
            [b'@', name @ ..] if word_len(name) > 0 => {
                let name = &name[..word_len(name)];
                Some((Symbol::Field, Some(name), 1 + name.len()))
            }
            [b'=', b'>', ..] => Some((Symbol::Arrow, Some(&rest[1..rest.len().min(3)]), 2)),
            [mark, ..] if b"\"|(){}[]:;-~*%".contains(mark) => Some((Symbol::Mark(*mark), None, 1)),
            _ => None,
        }
    }

    /// The tokens that only the dialects after the first have, apart from quoted ones.
    fn later_lexeme(&self, rest: &'a [u8]) -> Option<Lexeme<'a>> {
        if self.is_first_dialect {
            return None;
        }
        if let [b'w', quoted @ ..] = rest
            && quoted.starts_with(b"'")
            && let Some(pattern) = between_quotes(quoted).filter(|it| !it.is_empty())
        {
            return Some((Symbol::Pattern, Some(pattern), pattern.len() + 3));
        }
        if self.last.symbol != Symbol::Field {
            return None;
        }
        let mut operators = [&b"=="[..], b"!=", b"<=", b">=", b"<", b">"].into_iter();
        let operator = operators.find(|it| rest.starts_with(it))?;
        let operand = rest[operator.len()..].trim_ascii_start();
        let is_numeric =
            self.number_len(operand) > 0 || matches!(operand, [b'$', ..] | [b'+' | b'-', b'$', ..]);
        is_numeric.then_some((Symbol::Comparison, Some(operator), operator.len()))
    }

    /// A word, a number, a parameter or a quotation, perhaps with a star on either side.
    fn starred(&self, rest: &'a [u8]) -> Option<Lexeme<'a>> {
        let is_suffix = rest.starts_with(b"*");
        let (symbol, text, len) = self.core(&rest[is_suffix.into()..])?;
        let len = usize::from(is_suffix) + len;
        let is_prefix = rest.get(len) == Some(&b'*');
        let core = if symbol == Symbol::Parameter {
            Core::Parameter
        } else {
            Core::Text
        };
        let symbol = match (is_suffix, is_prefix) {
            (false, false) => symbol,
            (false, true) => Symbol::Affix(Affix::Prefix, core),
            (true, false) => Symbol::Affix(Affix::Suffix, core),
            (true, true) => Symbol::Affix(Affix::Infix, core),
        };
        Some((symbol, text, len + usize::from(is_prefix)))
    }

    fn core(&self, rest: &'a [u8]) -> Option<Lexeme<'a>> {
        match rest {
            [b'$', name @ ..] if word_len(name) > 0 => {
                let name = &name[..word_len(name)];
                return Some((Symbol::Parameter, Some(name), 1 + name.len()));
            }
            [b'"' | b'\'', ..] if !self.is_first_dialect => {
                let text = between_quotes(rest)?;
                let symbol = if text.is_empty() {
                    Symbol::Word
                } else {
                    Symbol::Quoted
                };
                return Some((symbol, Some(text), text.len() + 2));
            }
            _ => {}
        }
        let (symbol, len) = match (self.number_len(rest), word_len(rest)) {
            (0, 0) => return None,
            (number, word) if number >= word => (Symbol::Number, number),
            (_, word) => (Symbol::Word, word),
        };
        Some((symbol, Some(&rest[..len]), len))
    }

    /// The length of the decimal number or the infinity that `text` starts with, or 0.
    fn number_len(&self, text: &[u8]) -> usize {
        let digits = |from: usize| {
            text.iter()
                .skip(from)
                .take_while(|it| it.is_ascii_digit())
                .count()
        };
        let sign = |at: usize| match text.get(at) {
            Some(b'-') => 1,
            Some(b'+') => usize::from(!self.is_first_dialect),
            _ => 0,
        };
        let name_at = usize::from(matches!(text, [b'+' | b'-', ..]));
        let name = &text[name_at..];
        if name
            .get(..3)
            .is_some_and(|it| it.eq_ignore_ascii_case(b"inf"))
            && word_len(name) == 3
        {
            return name_at + 3;
        }
        let mut len = match digits(sign(0)) {
            0 => return 0,
            whole => sign(0) + whole,
        };
        if text.get(len) == Some(&b'.') && digits(len + 1) > 0 {
            len += 1 + digits(len + 1);
        }
        let exponent_at = len + 1 + sign(len + 1);
        if matches!(text.get(len), Some(b'e' | b'E')) && digits(exponent_at) > 0 {
            len = exponent_at + digits(exponent_at);
        }
        len
    }
}

/// The length of the word that `text` starts with, backslashes included.
fn word_len(text: &[u8]) -> usize {
    let mut len = 0;
    loop {
        len += match text[len..] {
            [b'\\', next, ..] if next.is_ascii_punctuation() || is_space(next) => 2,
            [byte, ..] if byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii() => 1,
            _ => return len,
        };
    }
}

/// What stands between the quote that `text` starts with and the next one that is not escaped.
fn between_quotes(text: &[u8]) -> Option<&[u8]> {
    let mut at = 1;
    loop {
        at += match *text.get(at)? {
            b'\\' => 2,
            byte if byte == text[0] => return Some(&text[1..at]),
            _ => 1,
        };
    }
}
