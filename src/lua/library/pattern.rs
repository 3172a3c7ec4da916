//! A matcher for Lua's patterns.
//!
//! It replaces the stock matcher, which recurses without bound and cannot be interrupted. This one
//! backtracks in the same order, but limits its depth and counts its steps, so that SCRIPT KILL
//! reaches a slow match.

use crate::lua::stack::Lua;

const MAX_CAPTURES: usize = 32;
/// The limit on recursion. Each capture and each repeated item is a point that the matcher may
/// backtrack to, and takes one level.
const MAX_CHOICES: usize = 200;

#[derive(Clone, Copy)]
enum Capture {
    Open(usize),
    Closed(usize, usize),
    Position(usize),
}

pub struct Matcher<'a> {
    lua: Lua<'a>,
    pub text: &'a [u8],
    captures: [Capture; MAX_CAPTURES],
    count: usize,
}

impl<'a> Matcher<'a> {
    pub fn new(lua: Lua<'a>, text: &'a [u8]) -> Self {
        Self {
            lua,
            text,
            captures: [Capture::Open(0); _],
            count: 0,
        }
    }

    /// Matches `pattern` at exactly `start`, and returns where the match ends.
    pub fn match_at(&mut self, start: usize, pattern: &[u8]) -> Option<usize> {
        self.count = 0;
        self.rest(start, pattern, 0)
    }

    /// Returns the start and end of the first match at or after `from`.
    pub fn search(&mut self, from: usize, pattern: &[u8]) -> Option<(usize, usize)> {
        (from..=self.text.len()).find_map(|start| Some((start, self.match_at(start, pattern)?)))
    }

    /// Pushes the `nth` capture of the last match. For a pattern without captures, the whole match
    /// counts as the first.
    pub fn push_capture(&self, nth: usize, (start, end): (usize, usize)) {
        match self.captures[..self.count].get(nth) {
            Some(&Capture::Closed(start, end)) => self.lua.push_bytes(&self.text[start..end]),
            Some(&Capture::Position(at)) => self.lua.push_number(at as f64 + 1.0),
            Some(Capture::Open(_)) => self.lua.fail("unfinished capture"),
            None if nth == 0 => self.lua.push_bytes(&self.text[start..end]),
            None => self.lua.fail("invalid capture index"),
        }
    }

    /// Pushes all captures, but no fewer than `at_least`, and returns how many it pushed.
    pub fn push_captures(&self, whole: (usize, usize), at_least: usize) -> i32 {
        let count = self.count.max(at_least);
        self.lua.reserve(count as i32 + 4);
        for nth in 0..count {
            self.push_capture(nth, whole);
        }
        count as i32
    }

    /// Matches the rest of a pattern at `at`, and returns where the match ends.
    fn rest(&mut self, mut at: usize, mut pattern: &[u8], depth: usize) -> Option<usize> {
        if depth > MAX_CHOICES {
            self.lua.fail("pattern too complex");
        }
        loop {
            self.lua.count_steps(1);
            (at, pattern) = match pattern {
                [] => return Some(at),
                [b'$'] => return (at == self.text.len()).then_some(at),
                [b'(', b')', rest @ ..] => {
                    return self.open(Capture::Position(at), at, rest, depth);
                }
                [b'(', rest @ ..] => return self.open(Capture::Open(at), at, rest, depth),
                [b')', rest @ ..] => return self.close(at, rest, depth),
                [b'%', b'b', opener, closer, rest @ ..] => {
                    (self.balanced(at, *opener, *closer)?, rest)
                }
                [b'%', b'b', ..] => self.lua.fail("unbalanced pattern"),
                [b'%', b'f', rest @ ..] => (at, self.frontier(at, rest)?),
                [b'%', digit @ b'0'..=b'9', rest @ ..] => {
                    (self.repetition(at, digit - b'0')?, rest)
                }
                _ => {
                    let (class, rest) = self.split_class(pattern);
                    match rest {
                        [b'?', rest @ ..] => return self.longest(at, class, 0..=1, rest, depth),
                        [b'*', rest @ ..] => {
                            return self.longest(at, class, 0..=usize::MAX, rest, depth);
                        }
                        [b'+', rest @ ..] => {
                            return self.longest(at, class, 1..=usize::MAX, rest, depth);
                        }
                        [b'-', rest @ ..] => return self.shortest(at, class, rest, depth),
                        _ => (self.has(at, class).then_some(at + 1)?, rest),
                    }
                }
            };
        }
    }

    fn has(&self, at: usize, class: &[u8]) -> bool {
        self.lua.count_steps(class.len());
        self.text
            .get(at)
            .is_some_and(|&byte| is_in_class(byte, class))
    }

    /// Matches `?`, `*` or `+`: takes as many characters as it can, and gives them back one by one.
    fn longest(
        &mut self,
        at: usize,
        class: &[u8],
        counts: std::ops::RangeInclusive<usize>,
        rest: &[u8],
        depth: usize,
    ) -> Option<usize> {
        let most = (at..)
            .take(*counts.end())
            .take_while(|&at| self.has(at, class))
            .count();
        (*counts.start()..=most)
            .rev()
            .find_map(|count| self.rest(at + count, rest, depth + 1))
    }

    /// Matches `-`: takes as few characters as let the rest match.
    fn shortest(
        &mut self,
        mut at: usize,
        class: &[u8],
        rest: &[u8],
        depth: usize,
    ) -> Option<usize> {
        loop {
            if let Some(end) = self.rest(at, rest, depth + 1) {
                return Some(end);
            }
            at = self.has(at, class).then_some(at + 1)?;
        }
    }

    fn open(&mut self, capture: Capture, at: usize, rest: &[u8], depth: usize) -> Option<usize> {
        if self.count == MAX_CAPTURES {
            self.lua.fail("too many captures");
        }
        self.captures[self.count] = capture;
        self.count += 1;
        let end = self.rest(at, rest, depth + 1);
        if end.is_none() {
            self.count -= 1;
        }
        end
    }

    fn close(&mut self, at: usize, rest: &[u8], depth: usize) -> Option<usize> {
        let innermost = (0..self.count)
            .rev()
            .find_map(|nth| match self.captures[nth] {
                Capture::Open(start) => Some((nth, start)),
                _ => None,
            });
        let Some((nth, start)) = innermost else {
            self.lua.fail("invalid pattern capture")
        };
        self.captures[nth] = Capture::Closed(start, at);
        let end = self.rest(at, rest, depth + 1);
        if end.is_none() {
            self.captures[nth] = Capture::Open(start);
        }
        end
    }

    /// Matches `%bxy`.
    fn balanced(&self, at: usize, opener: u8, closer: u8) -> Option<usize> {
        let inside = self.text[at..].strip_prefix(&[opener])?;
        let mut open = 1_i64;
        let len = inside.iter().position(|&byte| {
            if byte == closer {
                open -= 1;
            } else if byte == opener {
                open += 1;
            }
            open == 0
        });
        self.lua.count_steps(len.unwrap_or(inside.len()));
        Some(at + len? + 2)
    }

    /// Matches `%f[set]`, and returns the pattern that follows it.
    fn frontier<'p>(&self, at: usize, pattern: &'p [u8]) -> Option<&'p [u8]> {
        if !pattern.starts_with(b"[") {
            self.lua.fail("missing '[' after '%f' in pattern");
        }
        let (set, rest) = self.split_class(pattern);
        self.lua.count_steps(set.len());
        let is_in = |at: usize| is_in_class(self.text.get(at).copied().unwrap_or(0), set);
        (!is_in(at.wrapping_sub(1)) && is_in(at)).then_some(rest)
    }

    /// Matches a back-reference such as `%1`.
    fn repetition(&self, at: usize, number: u8) -> Option<usize> {
        match self.captures[..self.count].get(usize::from(number).wrapping_sub(1)) {
            Some(&Capture::Closed(start, end)) => {
                self.lua.count_steps((end - start) / 16);
                self.text[at..]
                    .starts_with(&self.text[start..end])
                    .then_some(at + end - start)
            }
            Some(Capture::Position(_)) => None,
            _ => self.lua.fail("invalid capture index"),
        }
    }

    /// Splits off the first item of a pattern that matches one character: a literal, `.`, `%x` or a
    /// set.
    fn split_class<'p>(&self, pattern: &'p [u8]) -> (&'p [u8], &'p [u8]) {
        pattern.split_at(match pattern {
            [b'%'] => self.lua.fail("malformed pattern (ends with '%')"),
            [b'%', ..] => 2,
            [b'[', rest @ ..] => {
                // The first member may be a `]`.
                let mut at = if rest.starts_with(b"^") { 2 } else { 1 };
                loop {
                    at += if pattern.get(at) == Some(&b'%') { 2 } else { 1 };
                    match pattern.get(at) {
                        Some(b']') => break at + 1,
                        Some(_) => {}
                        None => self.lua.fail("malformed pattern (missing ']')"),
                    }
                }
            }
            _ => 1,
        })
    }
}

fn is_in_class(byte: u8, class: &[u8]) -> bool {
    match class {
        [b'.'] => true,
        [b'%', letter] => is_named(byte, *letter),
        [b'[', b'^', members @ .., _] => !is_member(byte, members),
        [b'[', members @ .., _] => is_member(byte, members),
        _ => class == [byte],
    }
}

fn is_member(byte: u8, mut members: &[u8]) -> bool {
    loop {
        let (is_found, rest) = match members {
            [] => return false,
            [b'%', letter, rest @ ..] => (is_named(byte, *letter), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [member, rest @ ..] => (*member == byte, rest),
        };
        if is_found {
            return true;
        }
        members = rest;
    }
}

/// Whether `byte` matches `%` followed by `letter`. A lower-case letter names a class, an
/// upper-case one its complement, and any other character stands for itself.
fn is_named(byte: u8, letter: u8) -> bool {
    let is_in = match letter.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b' ' | b'\t'..=b'\r'),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return byte == letter,
    };
    is_in == letter.is_ascii_lowercase()
}
