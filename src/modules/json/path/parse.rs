//! Compiles a path.
//!
//! ```text
//! path     = "$" segment*
//! segment  = ("." | "..") (name | "*" | bracket) | bracket
//! bracket  = "[" ("*" | string ("," string)* | integer ("," integer)* | slice | "?" filter) "]"
//! slice    = integer? ":" integer? (":" step?)?
//! filter   = all ("||" all)*
//! all      = test ("&&" test)*
//! test     = "(" filter ")" | operand (comparison operand)?
//! operand  = ("@" | "$") name? segment* | number | string | "true" | "false" | "null"
//! ```
//!
//! Spaces may come between any two tokens. The errors have RedisJSON's words.

use smallvec::SmallVec;

use super::{Comparison, Filter, Operand, Path, Selector};
use crate::modules::json::number::Number;
use crate::modules::json::text::{Text, escape, quote};

/// How deeply filters and parentheses may nest.
const MAX_NESTING: usize = 64;

/// What each kind of error says was expected.
mod expected {
    pub const END: &str = "EOI, '..'";
    pub const NAME: &str = "<string>, '*'";
    pub const SELECTOR: &str = "'<string>[,<string>,...]', '<number>', ['start:end:steps'], '*'";
    pub const NO_WILDCARD: &str = "'<string>[,<string>,...]', '<number>', ['start:end:steps']";
    pub const INDEX: &str = "'<number>'";
    pub const SLICE: &str = "['start:end:steps']";
    pub const STEP: &str = "pos_number";
    pub const TEST: &str = "single_filter";
    pub const OPERAND: &str = "decimal, from_current, from_root, boolean_true, boolean_false, null";
    pub const COMPARISON: &str = "ge, gt, le, lt, eq, ne, re, and, or";
    pub const COMPARISON_OR_PATH: &str = "ge, gt, le, lt, eq, ne, re, and, or, root";
    pub const CONNECTIVE: &str = "and, or";
}

/// The whole text of the error.
#[derive(Debug)]
pub struct BadPath(pub String);

enum Fault {
    Expected(usize, &'static str),
    TooDeep,
}

/// `text` must start with `$`.
pub fn parse(text: &str) -> Result<Path, BadPath> {
    let mut parser = Parser {
        input: text.as_bytes(),
        at: 1,
        nesting: 0,
        continuation: expected::CONNECTIVE,
    };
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

struct Parser<'a> {
    input: &'a [u8],
    at: usize,
    nesting: usize,
    /// What could have come after the last test, for the error if its filter is not closed.
    continuation: &'static str,
}

impl<'a> Parser<'a> {
    /// Skips spaces, and returns the byte after them.
    fn peek(&mut self) -> Option<u8> {
        self.take_while(|byte| byte == b' ');
        self.input.get(self.at).copied()
    }

    fn take_while(&mut self, accepts: impl Fn(u8) -> bool) -> &'a [u8] {
        let rest = &self.input[self.at..];
        let len = rest.iter().take_while(|&&byte| accepts(byte)).count();
        self.at += len;
        &rest[..len]
    }

    #[inline]
    fn eat(&mut self, token: &str) -> bool {
        self.peek();
        let is_next = self.input[self.at..].starts_with(token.as_bytes());
        if is_next {
            self.at += token.len();
        }
        is_next
    }

    fn expected(&mut self, what: &'static str) -> Fault {
        self.peek();
        Fault::Expected(self.at, what)
    }

    /// Reads as many segments as there are, and adds them to `selectors`.
    fn segments(&mut self, mut selectors: SmallVec<[Selector; 4]>) -> Result<Path, Fault> {
        loop {
            if self.eat("..") {
                selectors.push(Selector::Descendants);
            } else if !self.eat(".") && self.peek() != Some(b'[') {
                return Ok(Path { selectors });
            }
            selectors.push(match self.name() {
                Some(name) => name,
                None if self.eat("*") => Selector::Wildcard,
                None if self.eat("[") => self.bracket()?,
                None => return Err(self.expected(expected::NAME)),
            });
        }
    }

    fn name(&mut self) -> Option<Selector> {
        self.peek();
        let name = self.take_while(|it| it.is_ascii_alphanumeric() || b"_-$:/#~+%^`".contains(&it));
        (!name.is_empty()).then(|| Selector::Name(Text::new(name)))
    }

    /// Reads what follows a `[`, up to and including the `]`.
    fn bracket(&mut self) -> Result<Selector, Fault> {
        let unclosed = Fault::Expected(self.at - 1, expected::END);
        let at_start = self.expected(expected::SELECTOR);
        let start = self.at;
        let (selector, unclosed) = if self.eat("?") {
            let filter = Selector::Filter(Box::new(self.filter()?));
            (filter, self.expected(self.continuation))
        } else if self.eat("*") {
            (
                Selector::Wildcard,
                Fault::Expected(start, expected::NO_WILDCARD),
            )
        } else if let Some(first) = self.quoted_name() {
            (self.union(first, Self::quoted_name, "<string>")?, unclosed)
        } else {
            let first = self.integer();
            if self.eat(":") {
                (self.slice(first)?, unclosed)
            } else {
                let first = Selector::Index(first.ok_or(at_start)?);
                let index = |parser: &mut Self| parser.integer().map(Selector::Index);
                let indexes = self.union(first, index, expected::INDEX)?;
                (indexes, Fault::Expected(start, expected::SLICE))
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
        what: &'static str,
    ) -> Result<Selector, Fault> {
        if self.peek() != Some(b',') {
            return Ok(first);
        }
        let mut choices = vec![first];
        while self.eat(",") {
            choices.push(choice(self).ok_or_else(|| self.expected(what))?);
        }
        Ok(Selector::Union(choices))
    }

    /// Reads what follows a slice's first colon.
    fn slice(&mut self, start: Option<i64>) -> Result<Selector, Fault> {
        let end = self.integer();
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
    fn integer(&mut self) -> Option<i64> {
        let sign = if self.peek() == Some(b'-') { -1 } else { 1 };
        let first = self.at + usize::from(sign < 0);
        let digit = self.input.get(first).filter(|it| it.is_ascii_digit())?;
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
    fn string(&mut self) -> Option<Vec<u8>> {
        let mark = self.peek().filter(|it| matches!(it, b'"' | b'\''))?;
        let mut string = Vec::new();
        let mut rest = self.input[self.at + 1..].iter();
        loop {
            match *rest.next()? {
                b'\\' => string.push(*rest.next().filter(|it| b"\\\"'".contains(it))?),
                byte if byte != mark => string.push(byte),
                _ => break,
            }
        }
        self.at = self.input.len() - rest.len();
        Some(string)
    }

    fn filter(&mut self) -> Result<Filter, Fault> {
        if self.nesting == MAX_NESTING {
            return Err(Fault::TooDeep);
        }
        self.nesting += 1;
        let all = |parser: &mut Self| parser.joined("&&", Self::test, Filter::All);
        let filter = self.joined("||", all, Filter::Any);
        self.nesting -= 1;
        filter
    }

    /// Reads one part, or several with `connective` between them.
    fn joined(
        &mut self,
        connective: &str,
        part: fn(&mut Self) -> Result<Filter, Fault>,
        join: fn(Vec<Filter>) -> Filter,
    ) -> Result<Filter, Fault> {
        let first = part(self)?;
        if !self.eat(connective) {
            return Ok(first);
        }
        let mut parts = vec![first, part(self)?];
        while self.eat(connective) {
            parts.push(part(self)?);
        }
        Ok(join(parts))
    }

    fn test(&mut self) -> Result<Filter, Fault> {
        if self.eat("(") {
            let filter = self.filter()?;
            if !self.eat(")") {
                return Err(self.expected(self.continuation));
            }
            self.continuation = expected::CONNECTIVE;
            return Ok(filter);
        }
        let left = self.operand(expected::TEST)?;
        let Some(comparison) = self.comparison() else {
            self.continuation = match &left {
                Operand::Relative(path) | Operand::Absolute(path) if path.selectors.is_empty() => {
                    expected::COMPARISON_OR_PATH
                }
                _ => expected::COMPARISON,
            };
            return Ok(Filter::Exists(left));
        };
        let right = self.operand(expected::OPERAND)?;
        self.continuation = expected::CONNECTIVE;
        Ok(Filter::Compare(left, comparison, right))
    }

    fn comparison(&mut self) -> Option<Comparison> {
        const SIGNS: [(&str, Comparison); 7] = [
            ("==", Comparison::Equal),
            ("!=", Comparison::NotEqual),
            ("<=", Comparison::LessOrEqual),
            ("<", Comparison::Less),
            (">=", Comparison::GreaterOrEqual),
            (">", Comparison::Greater),
            ("=~", Comparison::Matches),
        ];
        let found = SIGNS.into_iter().find(|(sign, _)| self.eat(sign));
        found.map(|(_, comparison)| comparison)
    }

    fn operand(&mut self, what: &'static str) -> Result<Operand, Fault> {
        let origin = match self.peek() {
            Some(b'@') => Operand::Relative,
            Some(b'$') => Operand::Absolute,
            _ => {
                let fault = self.expected(what);
                return self.literal().map(Operand::Literal).ok_or(fault);
            }
        };
        self.at += 1;
        let first = self.name().into_iter().collect();
        self.segments(first).map(origin)
    }

    fn literal(&mut self) -> Option<Text> {
        let start = self.at;
        if self.integer().is_some() {
            if let [b'.', b'0'..=b'9', ..] = self.input[self.at..] {
                self.at += 1;
                self.take_while(|it| it.is_ascii_digit());
            }
            return Number::parse(&self.input[start..self.at]).map(Number::text);
        }
        if let Some(string) = self.string() {
            let mut text = Vec::new();
            quote(&string, &mut text);
            return Some(Text::new(&text));
        }
        let word = ["true", "false", "null"]
            .into_iter()
            .find(|it| self.eat(it));
        word.map(|it| Text::new(it.as_bytes()))
    }
}
