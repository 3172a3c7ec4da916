//! The regular expressions of ARGREP: POSIX's extended syntax over bytes, with the usual escapes such
//! as `\d` and `\b`, lazy repeats, and flags such as `(?i)`.
//!
//! A pattern is rewritten into the syntax of the `regex` crate, which matches in linear time. The two
//! differ mostly in what is literal: a backslash in brackets is, and so is a `)` that closes nothing.

use std::fmt::Write;

use regex::bytes::{Regex, RegexBuilder};

/// The most memory that a compiled pattern may take, and likewise its cache.
const MAX_COMPILED_BYTES: usize = 1 << 20;
const MAX_REPEATS: u32 = 255;
const CLASSES: &str = "alnum alpha blank cntrl digit graph lower print punct space upper xdigit";

/// Why a pattern is refused, in Redis's words.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadRegex {
    #[error("regular expression is empty")]
    Empty,
    #[error("regular expression backreferences are not supported")]
    Backreference,
    #[error("invalid regular expression: {0}")]
    Invalid(&'static str),
}

use BadRegex::Invalid;

pub fn compile_regex(pattern: &[u8], ignores_case: bool) -> Result<Regex, BadRegex> {
    if pattern.is_empty() {
        return Err(BadRegex::Empty);
    }
    let mut rewriter = Rewriter {
        rest: pattern,
        out: String::new(),
        open_groups: Vec::new(),
    };
    rewriter.pattern()?;
    RegexBuilder::new(&rewriter.out)
        .unicode(false)
        .dot_matches_new_line(true)
        .case_insensitive(ignores_case)
        .size_limit(MAX_COMPILED_BYTES)
        .dfa_size_limit(MAX_COMPILED_BYTES)
        .build()
        .map_err(|_| Invalid("Too big, or nested too deeply"))
}

struct Rewriter<'a> {
    rest: &'a [u8],
    out: String,
    open_groups: Vec<Group>,
}

#[derive(PartialEq, Eq)]
enum Group {
    Written,
    /// Flags such as `(?i)` make a group of all that follows them, alternatives included, up to the
    /// end of the group that they stand in.
    Implied,
}

impl<'a> Rewriter<'a> {
    fn next(&mut self) -> Option<u8> {
        self.rest.split_off_first().copied()
    }

    fn eat(&mut self, prefix: &str) -> bool {
        let rest = self.rest.strip_prefix(prefix.as_bytes());
        self.rest = rest.unwrap_or(self.rest);
        rest.is_some()
    }

    /// Takes the bytes before `end`, and `end` itself. If it is missing, this takes nothing.
    fn until(&mut self, end: &str) -> Option<&'a [u8]> {
        let len = memchr::memmem::find(self.rest, end.as_bytes())?;
        let taken = &self.rest[..len];
        self.rest = &self.rest[len + end.len()..];
        Some(taken)
    }

    /// Takes up to `most` digits, and gives their value if there are any.
    fn number(&mut self, radix: u32, most: usize) -> Option<u32> {
        let digits = self
            .rest
            .iter()
            .take(most)
            .map_while(|&byte| char::from(byte).to_digit(radix));
        let mut number = None::<u32>;
        for digit in digits {
            number = Some(
                number
                    .unwrap_or(0)
                    .saturating_mul(radix)
                    .saturating_add(digit),
            );
            self.next();
        }
        number
    }

    fn literal(&mut self, byte: u8) {
        _ = write!(self.out, r"\x{byte:02x}");
    }

    fn pattern(&mut self) -> Result<(), BadRegex> {
        let mut has_operand = false;
        while let Some(byte) = self.next() {
            has_operand = match byte {
                b'*' | b'+' | b'?' | b'{' => {
                    if !has_operand {
                        self.out.push_str("(?:)");
                    }
                    self.repeat(byte)?;
                    true
                }
                b'(' => {
                    self.group()?;
                    false
                }
                b'|' => {
                    self.out.push('|');
                    false
                }
                _ => {
                    let len_before = self.out.len();
                    self.atom(byte)?;
                    has_operand || self.out.len() > len_before
                }
            };
        }
        if self.open_groups.contains(&Group::Written) {
            return Err(Invalid("Missing ')'"));
        }
        self.close_group();
        Ok(())
    }

    /// Closes the innermost written group, if there is one, and the implied groups within it.
    fn close_group(&mut self) {
        while let Some(group) = self.open_groups.pop() {
            self.out.push(')');
            if group == Group::Written {
                break;
            }
        }
    }

    fn atom(&mut self, byte: u8) -> Result<(), BadRegex> {
        match byte {
            b')' if self.open_groups.contains(&Group::Written) => self.close_group(),
            b'.' | b'^' | b'$' => self.out.push(byte.into()),
            b'[' => self.brackets()?,
            b'\\' => self.escape()?,
            _ => self.literal(byte),
        }
        Ok(())
    }

    fn repeat(&mut self, operator: u8) -> Result<(), BadRegex> {
        match operator {
            b'{' => self.bounds()?,
            _ => self.out.push(operator.into()),
        }
        // Only the fact of a match is wanted, so a lazy repeat can be left greedy.
        if !self.eat("?") && matches!(self.rest, [b'*' | b'+', ..]) {
            return Err(Invalid("Invalid use of repetition operators"));
        }
        // A further `?` is a repeat of its own, and must not be read as making this one lazy.
        if self.eat("?") {
            self.out.push_str("{0,1}");
        }
        Ok(())
    }

    /// Rewrites what follows a `{`.
    fn bounds(&mut self) -> Result<(), BadRegex> {
        const MALFORMED: BadRegex = Invalid("Invalid contents of {}");
        if self.rest.is_empty() {
            return Err(Invalid("Missing '}'"));
        }
        let least = self.number(10, usize::MAX);
        let has_comma = self.eat(",");
        let most = if has_comma {
            self.number(10, usize::MAX)
        } else {
            least
        };
        if most.is_some() && most < least {
            return Err(MALFORMED);
        }
        if least.max(most) > Some(MAX_REPEATS) {
            return Err(Invalid("Maximum repetition in {} larger than 255"));
        }
        if least.is_none() && !has_comma || !self.eat("}") {
            return Err(MALFORMED);
        }
        let most = most.map_or(String::new(), |most| most.to_string());
        _ = write!(self.out, "{{{},{most}}}", least.unwrap_or(0));
        Ok(())
    }

    /// Rewrites what follows a `(`: a plain group, a comment, or flags with or without a group.
    fn group(&mut self) -> Result<(), BadRegex> {
        const MALFORMED: BadRegex = Invalid("Invalid regexp");
        if self.eat("?#") {
            return self.until(")").map(drop).ok_or(MALFORMED);
        }
        let mut flags = String::new();
        let mut is_group = !self.eat("?");
        let mut turns_on = true;
        while !is_group {
            match (self.next().ok_or(MALFORMED)?, turns_on) {
                (b'-', _) => turns_on = false,
                (b'i', true) => flags.push_str("(?i)"),
                (b'i', false) => flags.push_str("(?-i)"),
                // `n` makes a newline end a line, for `.`, `^` and `$`.
                (b'n', true) => flags.push_str("(?m-s)"),
                (b'n', false) => flags.push_str("(?s-m)"),
                // These choose among several matches, which does not matter here.
                (b'r' | b'U', _) => {}
                (b':', _) => is_group = true,
                (b')', _) => break,
                _ => return Err(MALFORMED),
            }
        }
        self.open_groups.push(if is_group {
            Group::Written
        } else {
            Group::Implied
        });
        self.out.push_str("(?:");
        self.out.push_str(&flags);
        Ok(())
    }

    /// Rewrites what follows a backslash.
    fn escape(&mut self) -> Result<(), BadRegex> {
        let byte = self.next().ok_or(Invalid("Trailing backslash"))?;
        match byte {
            b'd' | b'D' | b's' | b'S' | b'w' | b'W' | b'b' | b'B' | b'<' | b'>' | b'a' | b'f'
            | b'n' | b'r' | b't' => {
                _ = write!(self.out, r"(?:\{})", char::from(byte));
            }
            b'e' => self.literal(0x1b),
            b'0'..=b'9' => return Err(BadRegex::Backreference),
            b'Q' => {
                let quoted = self
                    .until(r"\E")
                    .unwrap_or_else(|| std::mem::take(&mut self.rest));
                for &byte in quoted {
                    self.literal(byte);
                }
            }
            b'x' => {
                let has_braces = self.eat("{");
                let code = self.number(16, if has_braces { usize::MAX } else { 2 });
                if has_braces && !self.eat("}") {
                    return Err(Invalid("Missing '}'"));
                }
                match u8::try_from(code.unwrap_or(0)) {
                    Ok(byte) => self.literal(byte),
                    // No byte has such a code.
                    Err(_) => self.out.push_str(r"[^\x00-\xff]"),
                }
            }
            _ => self.literal(byte),
        }
        Ok(())
    }

    /// Rewrites what follows a `[`.
    fn brackets(&mut self) -> Result<(), BadRegex> {
        const BAD_RANGE: BadRegex = Invalid("Invalid character range");
        let opening = if self.eat("^") { "[^" } else { "[" };
        self.out.push_str(opening);
        let mut is_first = true;
        while is_first || !self.eat("]") {
            match *self.rest {
                [] => return Err(Invalid("Missing ']'")),
                [low, b'-', high, ..] if high != b']' => {
                    if low > high {
                        return Err(BAD_RANGE);
                    }
                    self.literal(low);
                    self.out.push('-');
                    self.literal(high);
                    self.rest = &self.rest[3..];
                }
                [b'[', b'.' | b'=', ..] => return Err(Invalid("Unknown collating element")),
                [b'[', b':', ..] => self.class()?,
                [b'-', next, ..] if next != b']' && !is_first => return Err(BAD_RANGE),
                [byte, ..] => {
                    self.literal(byte);
                    self.next();
                }
            }
            is_first = false;
        }
        self.out.push(']');
        Ok(())
    }

    /// Rewrites a class such as `[:alpha:]`.
    fn class(&mut self) -> Result<(), BadRegex> {
        self.eat("[:");
        let name = self.until(":]");
        let known = CLASSES
            .split(' ')
            .find(|class| Some(class.as_bytes()) == name);
        let class = known.ok_or(Invalid("Unknown character class name"))?;
        _ = write!(self.out, "[:{class}:]");
        Ok(())
    }
}

#[test]
fn patterns_that_would_take_much_memory_are_refused() {
    let nested = format!("{}a{}", "(".repeat(1000), ")".repeat(1000));
    for pattern in ["((a{255}){255}){255}", &nested] {
        let refusal = compile_regex(pattern.as_bytes(), false).err();
        assert_eq!(refusal, Some(Invalid("Too big, or nested too deeply")));
    }
}
