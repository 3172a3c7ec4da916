//! Splitting a filter into tokens.

use super::BadFilter;
use super::value::{Operator, Value};
use crate::text::Comparison;

#[derive(Clone, Debug)]
pub enum Token<'a> {
    Constant(Value<'a>),
    Field(&'a [u8]),
    Binary(Operator),
    Not,
    Open,
    Close,
}

/// A spelling comes before those that are the start of it.
const SPELLINGS: &[(&str, Token)] = &[
    ("(", Token::Open),
    (")", Token::Close),
    ("**", Token::Binary(Operator::Power)),
    ("*", Token::Binary(Operator::Multiply)),
    ("/", Token::Binary(Operator::Divide)),
    ("%", Token::Binary(Operator::Remainder)),
    ("+", Token::Binary(Operator::Add)),
    ("-", Token::Binary(Operator::Subtract)),
    ("in", Token::Binary(Operator::In)),
    ("&&", Token::Binary(Operator::And)),
    ("and", Token::Binary(Operator::And)),
    ("||", Token::Binary(Operator::Or)),
    ("or", Token::Binary(Operator::Or)),
    ("!", Token::Not),
    ("not", Token::Not),
    ("null", Token::Constant(Value::Null)),
    ("true", Token::Constant(Value::Number(1.0))),
    ("false", Token::Constant(Value::Number(0.0))),
];

/// Every token is evaluated for every element that a search meets. A list is one token.
pub const MAX_TOKENS: usize = 10_000;

pub fn tokenize(text: &[u8]) -> Result<Vec<Token<'_>>, BadFilter> {
    let mut lexer = Lexer { rest: text };
    let mut tokens = Vec::new();
    while lexer.peek().is_some() {
        let follows_operand = matches!(
            tokens.last(),
            Some(Token::Constant(_) | Token::Field(_) | Token::Close)
        );
        match lexer.token(follows_operand) {
            Some(_) if tokens.len() == MAX_TOKENS => return Err(BadFilter::TooLong),
            Some(token) => tokens.push(token),
            // Like Redis, the error quotes what is still unread, or the whole if that is nothing.
            _ if lexer.rest.is_empty() => return Err(BadFilter::Syntax { offset: 0 }),
            _ => {
                return Err(BadFilter::Syntax {
                    offset: text.len() - lexer.rest.len(),
                });
            }
        }
    }
    Ok(tokens)
}

struct Lexer<'a> {
    rest: &'a [u8],
}

impl<'a> Lexer<'a> {
    /// Skips spaces, and gives the byte after them.
    fn peek(&mut self) -> Option<u8> {
        self.rest = self.rest.trim_ascii_start();
        self.rest.first().copied()
    }

    fn take(&mut self, len: usize) -> &'a [u8] {
        self.rest.split_off(..len).expect("the bytes are there")
    }

    fn take_while(&mut self, belongs: impl Fn(u8) -> bool) -> &'a [u8] {
        self.take(self.rest.iter().take_while(|&&it| belongs(it)).count())
    }

    fn token(&mut self, follows_operand: bool) -> Option<Token<'a>> {
        match self.rest {
            [b'0'..=b'9' | b'"' | b'\'', ..] => self.scalar().map(Token::Constant),
            [b'-', b'0'..=b'9', ..] if !follows_operand => self.scalar().map(Token::Constant),
            [b'[', ..] => self.list().map(Token::Constant),
            [b'.', ..] => {
                self.take(1);
                let name = self.take_while(|it| it.is_ascii_alphanumeric() || b"_-".contains(&it));
                Some(Token::Field(name))
            }
            _ => self.spelt(),
        }
    }

    fn spelt(&mut self) -> Option<Token<'a>> {
        if let Some((spelling, comparison)) = Comparison::starting(self.rest) {
            self.take(spelling.len());
            return Some(Token::Binary(Operator::Compare(comparison)));
        }
        let found = SPELLINGS
            .iter()
            .find(|(it, _)| self.rest.starts_with(it.as_bytes()));
        let Some((spelling, token)) = found else {
            self.take_while(|it| it.is_ascii_alphabetic() || b"+-*/%!()<>=|&".contains(&it));
            return None;
        };
        self.take(spelling.len());
        Some(token.clone())
    }

    fn scalar(&mut self) -> Option<Value<'a>> {
        match self.peek()? {
            quote @ (b'"' | b'\'') => self.text(quote),
            b'-' | b'0'..=b'9' => self.number(),
            _ => None,
        }
    }

    fn number(&mut self) -> Option<Value<'a>> {
        let continues = |pair: &&[u8]| {
            matches!(
                pair,
                [_, b'0'..=b'9' | b'.' | b'e' | b'E'] | [b'e' | b'E', b'+' | b'-']
            )
        };
        let digits = self.take(1 + self.rest.windows(2).take_while(continues).count());
        str::from_utf8(digits).ok()?.parse().ok().map(Value::Number)
    }

    /// As in Redis, a backslash keeps a quote from ending the text, and stays a part of it.
    fn text(&mut self, quote: u8) -> Option<Value<'a>> {
        self.take(1);
        let Some(len) = closing_quote(self.rest, quote) else {
            self.rest = &[];
            return None;
        };
        Some(Value::Text(self.take(len + 1)[..len].into()))
    }

    fn list(&mut self) -> Option<Value<'a>> {
        self.take(1);
        let mut items = Vec::new();
        while self.peek()? != b']' {
            items.push(self.scalar()?);
            match self.peek()? {
                b',' => _ = self.take(1),
                b']' => {}
                _ => return None,
            }
        }
        self.take(1);
        Some(Value::List(items))
    }
}

/// The position of the first `quote` that no backslash escapes.
pub fn closing_quote(text: &[u8], quote: u8) -> Option<usize> {
    let mut at = 0;
    loop {
        match *text.get(at)? {
            b'\\' => at += 2,
            byte if byte == quote => return Some(at),
            _ => at += 1,
        }
    }
}
