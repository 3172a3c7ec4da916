//! Checks JSON, and rewrites it as canonical text in the same pass.
//!
//! The errors have the words and the positions that RedisJSON gives.

use std::hash::{BuildHasher, Hasher};
use std::ops::Range;

use foldhash::fast::{FixedState, RandomState};
use indexmap::IndexMap;

use super::MAX_DEPTH;
use super::number::Number;
use super::precision::Precision;
use super::scan::{plain_len, special_bytes};
use super::text::{Items, Pairs, escape, escaped_byte};
use super::value::Value;

#[derive(Clone, Copy)]
pub struct Rules {
    pub max_depth: usize,
    /// Whether anything may follow the value, as it may in RedisJSON 2.
    pub ignores_rest: bool,
    /// What arrays of floats are rounded to.
    pub precision: Option<Precision>,
}

impl Rules {
    /// For a value in a client's request.
    pub const REQUEST: Self = Self {
        max_depth: 127,
        ignores_rest: false,
        precision: None,
    };
    /// For a whole document, which edits may have made deeper than any one request could.
    pub const DOCUMENT: Self = Self {
        max_depth: MAX_DEPTH,
        ..Self::REQUEST
    };
}

pub struct Parsed {
    pub text: Vec<u8>,
    /// How deeply its arrays and objects nest. A scalar has a depth of 0.
    pub depth: usize,
    /// How many bytes of the input were read.
    pub input_len: usize,
}

impl Parsed {
    pub fn value(&self) -> Value<'_> {
        Value::Text(&self.text)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum BadJson {
    #[error("{cause} at line {line} column {column}")]
    Syntax {
        cause: &'static str,
        line: usize,
        column: usize,
    },
    #[error("ERR value out of range for {}", .0.name())]
    TooWide(Precision),
}

pub fn parse(input: &str, rules: Rules) -> Result<Parsed, BadJson> {
    let mut parser = Parser {
        input: input.as_bytes(),
        at: 0,
        out: Vec::with_capacity(input.len() + SHORT_BYTES),
        rules,
        deepest: 0,
    };
    let mut outcome = parser.value(0);
    if outcome.is_ok() && !rules.ignores_rest && parser.peek_token().is_some() {
        outcome = Err(Fault::Syntax("trailing characters"));
    }
    match outcome {
        Ok(()) => Ok(Parsed {
            text: parser.out,
            depth: parser.deepest,
            input_len: parser.at,
        }),
        Err(Fault::TooWide(precision)) => Err(BadJson::TooWide(precision)),
        Err(Fault::Syntax(cause)) => {
            let read = &parser.input[..input.len().min(parser.at + 1)];
            Err(BadJson::Syntax {
                cause,
                line: 1 + memchr::memchr_iter(b'\n', read).count(),
                column: read.iter().rev().take_while(|&&it| it != b'\n').count(),
            })
        }
    }
}

/// A [`BadJson`] without its position, which is that of the parser.
enum Fault {
    Syntax(&'static str),
    TooWide(Precision),
}

const NO_VALUE: Fault = Fault::Syntax("EOF while parsing a value");
const OPEN_STRING: Fault = Fault::Syntax("EOF while parsing a string");
const OPEN_ARRAY: Fault = Fault::Syntax("EOF while parsing a list");
const OPEN_OBJECT: Fault = Fault::Syntax("EOF while parsing an object");
const TRAILING_COMMA: Fault = Fault::Syntax("trailing comma");
const BAD_NUMBER: Fault = Fault::Syntax("invalid number");
const BAD_ESCAPE: Fault = Fault::Syntax("invalid escape");
const LONE_SURROGATE: Fault = Fault::Syntax("lone leading surrogate in hex escape");

/// Up to this many names are checked for repeats pair by pair, and more of them in a table.
const FEW_NAMES: usize = 16;

/// A token up to this long is copied as one block of this size, which needs no call of `memcpy`.
const SHORT_BYTES: usize = 16;

struct Parser<'a> {
    input: &'a [u8],
    /// The next byte to read. After a fault, the byte that caused it.
    at: usize,
    out: Vec<u8>,
    rules: Rules,
    deepest: usize,
}

impl Parser<'_> {
    #[inline]
    fn peek(&self) -> Option<u8> {
        self.input.get(self.at).copied()
    }

    /// Skips white space, and returns the byte after it.
    #[inline(always)]
    fn peek_token(&mut self) -> Option<u8> {
        loop {
            match self.peek()? {
                byte @ b'!'.. => return Some(byte),
                b' ' | b'\t' | b'\n' | b'\r' => self.at += 1,
                control => return Some(control),
            }
        }
    }

    /// Passes on `byte`, which has been peeked.
    #[inline]
    fn keep(&mut self, byte: u8) {
        self.out.push(byte);
        self.at += 1;
    }

    /// Passes on the input from `start` up to where the parser is.
    #[inline(always)]
    fn keep_since(&mut self, start: usize) {
        let end = self.out.len() + self.at - start;
        match self.input[start..].first_chunk::<SHORT_BYTES>() {
            Some(block) if self.at - start <= SHORT_BYTES => {
                self.out.extend_from_slice(block);
                self.out.truncate(end);
            }
            _ => self.out.extend_from_slice(&self.input[start..self.at]),
        }
    }

    /// Reads a value that lies within `depth` arrays and objects.
    #[inline(always)]
    fn value(&mut self, depth: usize) -> Result<(), Fault> {
        match self.peek_token().ok_or(NO_VALUE)? {
            b'"' => self.string(),
            b'-' | b'0'..=b'9' => self.number(),
            b'[' | b'{' if depth == self.rules.max_depth => {
                Err(Fault::Syntax("recursion limit exceeded"))
            }
            b'[' => self.array(depth + 1),
            b'{' => self.object(depth + 1),
            b't' => self.word(b"true"),
            b'f' => self.word(b"false"),
            b'n' => self.word(b"null"),
            _ => Err(Fault::Syntax("expected value")),
        }
    }

    fn word(&mut self, word: &[u8]) -> Result<(), Fault> {
        for &byte in word {
            if self.peek().ok_or(NO_VALUE)? != byte {
                return Err(Fault::Syntax("expected ident"));
            }
            self.keep(byte);
        }
        Ok(())
    }

    #[inline(never)]
    fn array(&mut self, depth: usize) -> Result<(), Fault> {
        self.deepest = self.deepest.max(depth);
        self.keep(b'[');
        let start = self.out.len();
        let mut has_more = self.peek_token().ok_or(OPEN_ARRAY)? != b']';
        while has_more {
            self.value(depth)?;
            has_more = match self.peek_token().ok_or(OPEN_ARRAY)? {
                b']' => false,
                b',' => self.comma_before(b']')?,
                _ => return Err(Fault::Syntax("expected `,` or `]`")),
            };
        }
        if let Some(precision) = self.rules.precision {
            self.round_floats(start, precision)?;
        }
        self.keep(b']');
        Ok(())
    }

    #[inline]
    fn comma_before(&mut self, closing: u8) -> Result<bool, Fault> {
        self.keep(b',');
        if self.peek_token().ok_or(NO_VALUE)? == closing {
            return Err(TRAILING_COMMA);
        }
        Ok(true)
    }

    /// Rounds the elements written since `start`, if all are numbers and some are floats.
    fn round_floats(&mut self, start: usize, precision: Precision) -> Result<(), Fault> {
        let numbers = Items(&self.out[start..]).map(|it| Value::Text(it).number());
        let numbers = numbers.collect::<Option<Vec<_>>>().unwrap_or_default();
        if !numbers.iter().any(|it| matches!(it, Number::Float(_))) {
            return Ok(());
        }
        self.out.truncate(start);
        for number in numbers {
            let rounded = precision.shorten(number.as_f64());
            let rounded = Number::Float(rounded.ok_or(Fault::TooWide(precision))?);
            self.out.extend_from_slice(&rounded.text());
            self.out.push(b',');
        }
        self.out.pop();
        Ok(())
    }

    #[inline(never)]
    fn object(&mut self, depth: usize) -> Result<(), Fault> {
        self.deepest = self.deepest.max(depth);
        self.keep(b'{');
        let start = self.out.len();
        let mut name_hashes = [0; FEW_NAMES];
        let mut count = 0;
        let mut may_repeat = false;
        let mut has_more = self.peek_token().ok_or(OPEN_OBJECT)? != b'}';
        while has_more {
            if self.peek() != Some(b'"') {
                return Err(Fault::Syntax("key must be a string"));
            }
            let name_start = self.out.len();
            self.string()?;
            if !may_repeat {
                let mut hasher = FixedState::default().build_hasher();
                hasher.write(&self.out[name_start..]);
                let hash = hasher.finish() as u32;
                name_hashes[count] = hash;
                may_repeat = name_hashes[..count].contains(&hash);
                count += 1;
                may_repeat |= count == FEW_NAMES;
            }
            if self.peek_token().ok_or(OPEN_OBJECT)? != b':' {
                return Err(Fault::Syntax("expected `:`"));
            }
            self.keep(b':');
            self.value(depth)?;
            has_more = match self.peek_token().ok_or(OPEN_OBJECT)? {
                b'}' => false,
                b',' => self.comma_before(b'}')?,
                _ => return Err(Fault::Syntax("expected `,` or `}`")),
            };
        }
        if may_repeat {
            self.merge_repeats(start);
        }
        self.keep(b'}');
        Ok(())
    }

    /// Gives each name written since `start` its first place and its last value.
    fn merge_repeats(&mut self, start: usize) {
        let members = self.out.split_off(start);
        let distinct: IndexMap<_, _, RandomState> = Pairs::new(&members).collect();
        for (name, value) in distinct {
            for part in [b"\"", name, b"\":", value, b","] {
                self.out.extend_from_slice(part);
            }
        }
        self.out.pop();
    }

    #[inline(always)]
    fn string(&mut self) -> Result<(), Fault> {
        let start = self.at;
        if let Some(&block) = self.input[start..].first_chunk::<SHORT_BYTES>() {
            let end = (special_bytes(block) & !1).trailing_zeros() as usize;
            if end < SHORT_BYTES && self.input[start + end] == b'"' {
                self.at += end + 1;
                self.keep_since(start);
                return Ok(());
            }
        }
        self.long_string()
    }

    fn long_string(&mut self) -> Result<(), Fault> {
        self.keep(b'"');
        loop {
            let rest = &self.input[self.at..];
            let len = plain_len(rest);
            self.out.extend_from_slice(&rest[..len]);
            self.at += len;
            match self.peek().ok_or(OPEN_STRING)? {
                b'"' => {
                    self.keep(b'"');
                    return Ok(());
                }
                b'\\' => self.escape_sequence()?,
                _ => {
                    return Err(Fault::Syntax(
                        "control character (\\u0000-\\u001F) found while parsing a string",
                    ));
                }
            }
        }
    }

    fn escape_sequence(&mut self) -> Result<(), Fault> {
        let character = match self.advance()? {
            b'u' => self.code_point()?,
            letter => escaped_byte(letter).ok_or(BAD_ESCAPE)?.into(),
        };
        self.at += 1;
        escape(character.encode_utf8(&mut [0; 4]).as_bytes(), &mut self.out);
        Ok(())
    }

    /// Moves on to the next byte of an escape sequence, and returns it.
    fn advance(&mut self) -> Result<u8, Fault> {
        self.at += 1;
        self.peek().ok_or(OPEN_STRING)
    }

    fn code_point(&mut self) -> Result<char, Fault> {
        let first = self.code_unit()?;
        if !(0xd800..0xdc00).contains(&first) {
            return char::from_u32(first.into()).ok_or(LONE_SURROGATE);
        }
        if self.advance()? != b'\\' || self.advance()? != b'u' {
            return Err(Fault::Syntax("unexpected end of hex escape"));
        }
        let decoded = char::decode_utf16([first, self.code_unit()?]).next();
        decoded.and_then(Result::ok).ok_or(LONE_SURROGATE)
    }

    fn code_unit(&mut self) -> Result<u16, Fault> {
        if self.at + 4 >= self.input.len() {
            self.at = self.input.len();
            return Err(OPEN_STRING);
        }
        let mut unit = 0;
        for _ in 0..4 {
            let digit = char::from(self.advance()?).to_digit(16).ok_or(BAD_ESCAPE)?;
            unit = unit << 4 | digit as u16;
        }
        Ok(unit)
    }

    #[inline(always)]
    fn number(&mut self) -> Result<(), Fault> {
        let start = self.at;
        self.at += usize::from(self.peek() == Some(b'-'));
        let whole = self.digits()?;
        if whole.len() > 1 && self.input[whole.start] == b'0' {
            self.at = whole.start + 1;
            return Err(BAD_NUMBER);
        }
        let mut fraction = self.at..self.at;
        if self.peek() == Some(b'.') {
            self.at += 1;
            fraction = self.digits()?;
        }
        let has_exponent = matches!(self.peek(), Some(b'e' | b'E'));
        if has_exponent {
            self.at += 1;
            self.at += usize::from(matches!(self.peek(), Some(b'+' | b'-')));
            self.digits()?;
        }
        let literal = &self.input[start..self.at];
        // A float holds any 15 digits exactly, so most numbers are canonical as they are written.
        let is_canonical = !has_exponent
            && whole.len() + fraction.len() <= f64::DIGITS as usize
            && match &self.input[fraction] {
                [] => literal != b"-0",
                [b'0', b'0', b'0', b'0', ..] | [_, .., b'0'] => false,
                _ => true,
            };
        if is_canonical {
            self.keep_since(start);
        } else if let Some(number) = Number::parse(literal) {
            self.out.extend_from_slice(&number.text());
        } else {
            self.at -= 1;
            return Err(Fault::Syntax("number out of range"));
        }
        Ok(())
    }

    /// Reads one digit or more, and returns where they are.
    #[inline(always)]
    fn digits(&mut self) -> Result<Range<usize>, Fault> {
        let start = self.at;
        if !self.peek().ok_or(NO_VALUE)?.is_ascii_digit() {
            return Err(BAD_NUMBER);
        }
        let digits = self.input[start..].iter();
        self.at += digits.take_while(|it| it.is_ascii_digit()).count();
        Ok(start..self.at)
    }
}
