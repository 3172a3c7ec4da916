//! Compiles a path.
//!
//! ```text
//! path     = "$" segment*
//! segment  = ("." | "..") (name | "*" | bracket) | bracket
//! bracket  = "[" ("*" | string ("," string)* | integer ("," integer)* | slice | "?" filter) "]"
//! slice    = integer? ":" integer? (":" step?)?
//! ```
//!
//! `parse_filter.rs` reads filters. Spaces may come between any two tokens. The errors have RedisJSON's words.

use smallvec::SmallVec;

use super::filter::Expression;
use super::{Path, Selector};
use crate::modules::json::text::{Text, escape};

/// How deeply filters, parentheses, calls and signs may nest.
pub const MAX_NESTING: usize = 64;

/// The bytes that a name may have without quotes.
const IS_IN_NAMES: [bool; 256] = {
    let mut table = [false; 256];
    let mut byte = 0_u8;
    while byte.is_ascii() {
        table[byte as usize] = byte.is_ascii_alphanumeric()
            || matches!(
                byte,
                b'_' | b'-' | b'$' | b':' | b'/' | b'#' | b'~' | b'+' | b'%' | b'^' | b'`'
            );
        byte += 1;
    }
    table
};

/// What each kind of error says was expected.
pub mod expected {
    pub const END: &str = "EOI, '..'";
    pub const NAME: &str = "<string>, '*'";
    pub const SELECTOR: &str = "'<string>[,<string>,...]', '<number>', ['start:end:steps'], '*'";
    pub const NO_WILDCARD: &str = "'<string>[,<string>,...]', '<number>', ['start:end:steps']";
    pub const INDEX: &str = "'<number>'";
    pub const SLICE: &str = "['start:end:steps']";
    pub const STEP: &str = "pos_number";
    pub const TEST: &str = "single_filter";
    pub const OPERAND: &str = "decimal, from_current, from_root, boolean_true, boolean_false, null";
    pub const FIRST_SEGMENT: &str = "EOI, root";
    pub const NO_NAME: &str = "'<number>', ['start:end:steps']";
    pub const CONNECTIVE: &str = "and, or";
    /// After a value, after a bare `@` or `$`, and after a longer path.
    pub const AFTER_LEFT: [&str; 3] = [
        "ge, gt, le, lt, eq, ne, re, and, or",
        "ge, gt, le, lt, eq, ne, re, and, or, root",
        "ge, gt, le, lt, eq, ne, re, and, or, '..'",
    ];
    pub const AFTER_RIGHT: [&str; 3] = [CONNECTIVE, "and, or, root", "and, or, '..'"];
}

/// The whole text of the error.
#[derive(Debug)]
pub struct BadPath(pub String);

pub enum Fault {
    Expected(usize, &'static str),
    TooDeep,
}

/// `text` must start with `$`.
pub fn path(text: &str) -> Result<Path, BadPath> {
    let mut parser = Parser::new(text);
    parser.at = "$".len();
    let fault = match parser.segments(SmallVec::new()) {
        Ok(path) if parser.peek().is_none() => return Ok(path),
        Ok(_) => parser.expected(expected::END),
        Err(fault) => fault,
    };
    let Fault::Expected(at, expected) = fault else {
        return Err(BadPath(format!(
            "ERR the path's filters are nested more than {MAX_NESTING} deep"
        )));
    };
    let marked = match text.split_at(at) {
        (read, "") => format!("{read} <<<<----"),
        (read, rest) => format!("{read} ---->>>> {rest}"),
    };
    Err(BadPath(format!(
        "Error occurred on position {at}, \"{marked}\", expected one of the following: {expected}."
    )))
}

/// Compiles an expression that stands in place of a path, if `text` is one.
pub fn projection(text: &str) -> Option<Box<Expression>> {
    let mut parser = Parser::new(text);
    let expression = parser.nested(|it| it.sum(None, expected::OPERAND)).ok()?;
    let is_whole = parser.peek().is_none();
    // Anything else is more likely a mistyped path, and gets the error for that.
    let is_computed = text.contains('$')
        && (text.contains([' ', '(']) || text.starts_with('-'))
        && !matches!(expression, Expression::Literal(_) | Expression::Relative(_));
    (is_whole && is_computed).then(|| Box::new(expression))
}

pub struct Parser<'a> {
    pub text: &'a str,
    pub at: usize,
    pub nesting: usize,
    /// What could have come after the last test, for the error if its filter is not closed.
    pub continuation: &'static str,
}

impl<'a> Parser<'a> {
    fn new(text: &'a str) -> Self {
        Self {
            text,
            at: 0,
            nesting: 0,
            continuation: expected::CONNECTIVE,
        }
    }

    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        &self.text.as_bytes()[self.at..]
    }

    /// Skips spaces, and returns the byte after them.
    #[inline(always)]
    pub fn peek(&mut self) -> Option<u8> {
        loop {
            match self.text.as_bytes().get(self.at) {
                Some(b' ') => self.at += 1,
                next => return next.copied(),
            }
        }
    }

    pub fn take_while(&mut self, accepts: impl Fn(u8) -> bool) -> &'a [u8] {
        let rest = self.rest();
        let len = rest.iter().take_while(|&&byte| accepts(byte)).count();
        self.at += len;
        &rest[..len]
    }

    #[inline]
    pub fn eat(&mut self, token: &str) -> bool {
        self.peek();
        let is_next = self.rest().starts_with(token.as_bytes());
        if is_next {
            self.at += token.len();
        }
        is_next
    }

    pub fn expected(&mut self, what: &'static str) -> Fault {
        self.peek();
        Fault::Expected(self.at, what)
    }

    /// Reads as many segments as there are, and adds them to `selectors`.
    pub fn segments(&mut self, mut selectors: SmallVec<[Selector; 4]>) -> Result<Path, Fault> {
        loop {
            if self.nesting > 0 && self.is_at_method() {
                return Ok(Path { selectors });
            }
            let instead = if self.eat("..") {
                selectors.push(Selector::Descendants);
                expected::NAME
            } else if self.eat(".") {
                expected::NAME
            } else if self.peek() != Some(b'[') {
                return Ok(Path { selectors });
            } else if selectors.is_empty() {
                expected::FIRST_SEGMENT
            } else {
                expected::END
            };
            selectors.push(match self.name() {
                Some(name) => name,
                None if self.eat("*") => Selector::Wildcard,
                None if self.eat("[") => self.bracket(instead)?,
                None => return Err(self.expected(expected::NAME)),
            });
        }
    }

    pub fn name(&mut self) -> Option<Selector> {
        self.peek();
        let name = self.take_while(|it| IS_IN_NAMES[usize::from(it)]);
        (!name.is_empty()).then(|| Selector::Name(Text::new(name)))
    }

    /// Reads what follows a `[`, up to and including the `]`.
    /// `instead` is what else could have stood in the bracket's place.
    fn bracket(&mut self, instead: &'static str) -> Result<Selector, Fault> {
        let opening = self.at - 1;
        self.peek();
        let start = self.at;
        let at_start = |what| Fault::Expected(start, what);
        let (selector, unclosed) = if self.eat("?") {
            let filter = Selector::Filter(Box::new(self.filter()?));
            (filter, self.expected(self.continuation))
        } else if self.eat("*") {
            (Selector::Wildcard, at_start(expected::NO_WILDCARD))
        } else if let Some(first) = self.quoted_name() {
            let names = self.union(first, Self::quoted_name);
            (
                names.ok_or(at_start(expected::NO_NAME))?,
                at_start(expected::NO_NAME),
            )
        } else {
            let first = self.integer();
            if self.eat(":") {
                let no_end = self.expected(expected::INDEX);
                match self.integer() {
                    None => (self.slice(first, None)?, no_end),
                    end => (self.slice(first, end)?, Fault::Expected(opening, instead)),
                }
            } else {
                let first = Selector::Index(first.ok_or(at_start(expected::SELECTOR))?);
                let indexes = self.union(first, |parser| parser.integer().map(Selector::Index));
                (
                    indexes.ok_or_else(|| self.expected(expected::INDEX))?,
                    at_start(expected::SLICE),
                )
            }
        };
        if self.eat("]") {
            Ok(selector)
        } else {
            Err(unclosed)
        }
    }

    /// Reads any further choices after the `first`.
    fn union(
        &mut self,
        first: Selector,
        choice: fn(&mut Self) -> Option<Selector>,
    ) -> Option<Selector> {
        if self.peek() != Some(b',') {
            return Some(first);
        }
        let mut choices = vec![first];
        while self.eat(",") {
            choices.push(choice(self)?);
        }
        Some(Selector::Union(choices))
    }

    /// Reads a slice's step, if it has one.
    fn slice(&mut self, start: Option<i64>, end: Option<i64>) -> Result<Selector, Fault> {
        let mut step = 1;
        if self.eat(":") && self.peek() != Some(b']') {
            let fault = self.expected(expected::STEP);
            step = self.integer().filter(|&it| it > 0).ok_or(fault)?;
        }
        Ok(Selector::Slice {
            start: start.unwrap_or(0),
            end: end.unwrap_or(i64::MAX),
            step: step as usize,
        })
    }

    /// Reads an integer. One that is out of range becomes the nearest that is not.
    pub fn integer(&mut self) -> Option<i64> {
        let sign = if self.peek() == Some(b'-') { -1 } else { 1 };
        let first = self.at + usize::from(sign < 0);
        let digit = self
            .text
            .as_bytes()
            .get(first)
            .filter(|it| it.is_ascii_digit())?;
        if *digit == b'0' {
            self.at = first + 1;
            return Some(0);
        }
        self.at = first;
        let mut integer: i64 = 0;
        for digit in self.take_while(|it| it.is_ascii_digit()) {
            integer = integer
                .saturating_mul(10)
                .saturating_add(sign * i64::from(digit - b'0'));
        }
        Some(integer)
    }

    fn quoted_name(&mut self) -> Option<Selector> {
        let mut name = Vec::new();
        escape(&self.string()?, &mut name);
        Some(Selector::Name(Text::new(&name)))
    }

    /// Reads a string in either kind of quotes. Only a quote or a backslash can be escaped.
    pub fn string(&mut self) -> Option<Vec<u8>> {
        let mark = self.peek().filter(|it| matches!(it, b'"' | b'\''))?;
        let mut string = Vec::new();
        let mut rest = self.rest()[1..].iter();
        loop {
            match *rest.next()? {
                b'\\' => string.push(*rest.next().filter(|it| b"\\\"'".contains(it))?),
                byte if byte != mark => string.push(byte),
                _ => break,
            }
        }
        self.at = self.text.len() - rest.len();
        Some(string)
    }
}
