//! `cjson.decode`: parses JSON into Lua values.

use super::Setting::*;
use super::{ARRAY_MARK, NULL, expect_one_argument};
use crate::lua::buffer::Buffer;
use crate::lua::stack::Lua;

pub fn decode(lua: Lua) -> i32 {
    expect_one_argument(lua);
    // SAFETY: the argument stays on the stack until this function returns.
    let text = unsafe { lua.check_bytes(1) };
    if matches!(text, [0, _, ..] | [_, 0, ..]) {
        lua.fail("JSON parser does not support UTF-16 or UTF-32");
    }
    let max_depth = DecodeDepth.depth(lua);
    let is_strict = DecodeInvalid.get(lua) == 0;
    let array_metatable = (MarkArrays.get(lua) == 1).then(|| {
        lua.push_table(0, 1);
        lua.push_bytes(ARRAY_MARK.as_bytes());
        lua.push_bool(true);
        lua.raw_set(-3);
        lua.top()
    });
    let mut decoder = Decoder {
        lua,
        text,
        at: 0,
        token_at: 0,
        max_depth,
        is_strict,
        array_metatable,
    };
    let first = decoder.token();
    decoder.value(first, 0);
    decoder.expect(Token::End, "the end");
    1
}

/// When the lexer returns `String` or `Scalar`, it has already pushed the value on the Lua stack.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Token {
    Mark(u8),
    String,
    Scalar(&'static str),
    End,
    Invalid(&'static str),
}

struct Decoder<'a> {
    lua: Lua<'a>,
    /// A whole Lua string, which is therefore followed by a NUL byte. `strtod` relies on that.
    text: &'a [u8],
    at: usize,
    token_at: usize,
    max_depth: usize,
    /// Whether numbers must follow JSON's grammar. Otherwise C's forms are accepted too, such as
    /// hexadecimal, `inf` and `nan`.
    is_strict: bool,
    /// Where on the stack the metatable for arrays is, if they get one. Each call makes its own, so
    /// that no script can change another's.
    array_metatable: Option<i32>,
}

impl Decoder<'_> {
    fn unexpected(&self, found: Token, wanted: &str) -> ! {
        let found = match found {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::String => "T_STRING",
            Token::End => "T_END",
            Token::Scalar(name) | Token::Invalid(name) => name,
        };
        self.lua.fail(format_args!(
            "Expected {wanted} but found {found} at character {}",
            self.token_at + 1
        ))
    }

    fn expect(&mut self, token: Token, wanted: &str) {
        let found = self.token();
        if found != token {
            self.unexpected(found, wanted);
        }
    }

    /// Pushes the value that starts with `first`.
    fn value(&mut self, first: Token, depth: usize) {
        let lua = self.lua;
        lua.count_steps(1);
        let (closer, after_item) = match first {
            Token::String | Token::Scalar(_) => return,
            Token::Mark(b'[') => (Token::Mark(b']'), "comma or array end"),
            Token::Mark(b'{') => (Token::Mark(b'}'), "comma or object end"),
            _ => self.unexpected(first, "value"),
        };
        if depth >= self.max_depth || !lua.has_room(8) {
            lua.fail(format_args!(
                "Found too many nested data structures ({}) at character {}",
                depth + 1,
                self.at
            ));
        }
        lua.push_table(0, 0);
        if let (Token::Mark(b'['), Some(metatable)) = (first, self.array_metatable) {
            lua.copy(metatable);
            lua.set_metatable(-2);
        }
        let mut token = self.token();
        if token == closer {
            return;
        }
        for nth in 1.. {
            if first == Token::Mark(b'[') {
                self.value(token, depth + 1);
                lua.set_item(-2, nth);
            } else {
                if token != Token::String {
                    self.unexpected(token, "object key string");
                }
                self.expect(Token::Mark(b':'), "colon");
                token = self.token();
                self.value(token, depth + 1);
                lua.raw_set(-3);
            }
            token = match self.token() {
                Token::Mark(b',') => self.token(),
                other if other == closer => return,
                other => self.unexpected(other, after_item),
            };
        }
    }

    fn peek(&self, ahead: usize) -> u8 {
        self.text.get(self.at + ahead).copied().unwrap_or(0)
    }

    fn eat(&mut self, word: &[u8]) -> bool {
        let is_there = self.text[self.at..].starts_with(word);
        if is_there {
            self.at += word.len();
        }
        is_there
    }

    fn token(&mut self) -> Token {
        while matches!(self.peek(0), b' ' | b'\t' | b'\n' | b'\r') {
            self.at += 1;
        }
        self.token_at = self.at;
        let is_special = |word: &[u8]| {
            self.text[self.at..]
                .get(..3)
                .is_some_and(|start| start.eq_ignore_ascii_case(word))
        };
        match self.peek(0) {
            0 => Token::End,
            mark @ (b'{' | b'}' | b'[' | b']' | b':' | b',') => {
                self.at += 1;
                Token::Mark(mark)
            }
            b'"' => self.string(),
            b'-' | b'0'..=b'9' => self.number(),
            byte if !self.is_strict
                && (byte == b'+' || is_special(b"inf") || is_special(b"nan")) =>
            {
                self.number()
            }
            byte if self.eat(b"true") || self.eat(b"false") => {
                self.lua.push_bool(byte == b't');
                Token::Scalar("T_BOOLEAN")
            }
            _ if self.eat(b"null") => {
                self.lua.push_pointer(NULL);
                Token::Scalar("T_NULL")
            }
            _ => Token::Invalid("invalid token"),
        }
    }

    fn number(&mut self) -> Token {
        let sign = if self.peek(0) == b'-' { 1 } else { 0 };
        let is_json = match (self.peek(sign), self.peek(sign + 1)) {
            (b'0', b'x' | b'X' | b'0'..=b'9') => false,
            (first, _) => !first.is_ascii_alphabetic(),
        };
        let start = self.text[self.at..].as_ptr();
        let mut end = std::ptr::null_mut();
        // SAFETY: a Lua string is followed by a zero, at which `strtod` stops.
        let number = unsafe { libc::strtod(start.cast(), &mut end) };
        if end.addr() == start.addr() || self.is_strict && !is_json {
            return Token::Invalid("invalid number");
        }
        self.at += end.addr() - start.addr();
        self.lua.push_number(number);
        Token::Scalar("T_NUMBER")
    }

    fn plain_run(&mut self) -> &[u8] {
        let rest = &self.text[self.at..];
        let len = memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or(rest.len());
        self.at += len;
        &rest[..len]
    }

    #[inline(never)]
    fn string(&mut self) -> Token {
        self.at += 1;
        let mut out = Buffer::new(self.lua);
        loop {
            out.add(self.plain_run());
            let fault = match (self.peek(0), self.peek(1)) {
                (b'"', _) => break,
                (0, _) => "unexpected end of string",
                (_, b'u') => match self.unicode_escape() {
                    Some(letter) => {
                        out.add(letter.encode_utf8(&mut [0; 4]).as_bytes());
                        continue;
                    }
                    None => "invalid unicode escape code",
                },
                (_, letter) => match b"\"\\/bfnrt".iter().position(|&known| known == letter) {
                    Some(nth) => {
                        out.push(b"\"\\/\x08\x0c\n\r\t"[nth]);
                        self.at += 2;
                        continue;
                    }
                    None => "invalid escape code",
                },
            };
            self.token_at = self.at;
            return Token::Invalid(fault);
        }
        self.at += 1;
        out.finish();
        Token::String
    }

    fn unicode_escape(&mut self) -> Option<char> {
        let unit = |at: usize| {
            let digits = self.text.get(at..at + 6)?.strip_prefix(b"\\u")?;
            digits.iter().try_fold(0, |unit, &digit| {
                Some(unit << 4 | char::from(digit).to_digit(16)? as u16)
            })
        };
        let letter = char::decode_utf16([unit(self.at)?, unit(self.at + 6).unwrap_or(0)])
            .next()?
            .ok()?;
        self.at += 6 * letter.len_utf16();
        Some(letter)
    }
}
