//! A cursor over the words of a request, from which a handler takes its arguments in order.
//!
//! Asking for a word that is not there is a syntax error. The dispatcher has checked the arity
//! already, so only the operand of an option can be missing.

use std::ops::{Deref, RangeInclusive};

use bytes::Bytes;

use super::error::{Error, Outcome};
use crate::keyspace::values::Source;
use crate::text::{parse_f64, parse_i64};

/// The words of one request, and how many of them have been taken. It is `Copy`, so a handler can
/// look ahead on a copy.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    words: &'a [&'a [u8]],
    next: usize,
    /// The input buffer that holds the words, if a long value may share it instead of copying it.
    owner: Option<&'a Bytes>,
}

impl<'a> Args<'a> {
    /// Makes a cursor that stands just after the command's name.
    #[inline]
    pub fn new(words: &'a [&'a [u8]], owner: Option<&'a Bytes>) -> Self {
        Self {
            words,
            next: 1,
            owner,
        }
    }

    /// The whole request, name included, wherever the cursor is.
    #[inline]
    pub fn all(&self) -> &'a [&'a [u8]] {
        self.words
    }

    /// The command's name in lower case, as errors quote it.
    pub fn name(&self) -> String {
        String::from_utf8_lossy(self.words[0]).to_ascii_lowercase()
    }

    pub fn wrong_arity(&self) -> Error {
        Error::Arity(self.name())
    }

    #[inline]
    pub fn remaining(&self) -> usize {
        self.words.len() - self.next
    }

    #[inline]
    pub fn is_done(&self) -> bool {
        self.remaining() == 0
    }

    /// Fails if any word is left.
    pub fn finish(&self) -> Outcome {
        if self.is_done() {
            Ok(())
        } else {
            Err(Error::Syntax)
        }
    }

    #[inline]
    pub fn optional(&mut self) -> Option<&'a [u8]> {
        let word = self.words.get(self.next)?;
        self.next += 1;
        Some(word)
    }

    #[inline]
    pub fn next_bytes(&mut self) -> Outcome<&'a [u8]> {
        match self.optional() {
            Some(word) => Ok(word),
            None => Err(Error::Syntax),
        }
    }

    #[inline]
    pub fn next_i64(&mut self) -> Outcome<i64> {
        integer(self.next_bytes()?)
    }

    pub fn next_in(&mut self, range: RangeInclusive<i64>) -> Outcome<i64> {
        let number = self.next_i64()?;
        if range.contains(&number) {
            Ok(number)
        } else {
            Err(Error::OutOfRange(*range.start(), *range.end()))
        }
    }

    /// An integer that Redis keeps in 32 bits, and so refuses beyond them.
    pub fn next_i32(&mut self) -> Outcome<i64> {
        self.next_in(i32::MIN.into()..=i32::MAX.into())
    }

    pub fn next_f64(&mut self) -> Outcome<f64> {
        float(self.next_bytes()?)
    }

    /// The next word in upper case, to be matched against options. `None` at the end.
    #[inline]
    pub fn next_keyword(&mut self) -> Option<Keyword> {
        self.optional().map(Keyword::new)
    }

    /// Takes the next word if it is `keyword`, in any case.
    pub fn eat(&mut self, keyword: &str) -> bool {
        let found = self
            .words
            .get(self.next)
            .is_some_and(|word| word.eq_ignore_ascii_case(keyword.as_bytes()));
        if found {
            self.next += 1;
        }
        found
    }

    /// The word that was taken last, as it came.
    pub fn previous(&self) -> &'a [u8] {
        self.words[self.next - 1]
    }

    pub fn take(&mut self, count: usize) -> Outcome<&'a [&'a [u8]]> {
        let words = self.words[self.next..].get(..count).ok_or(Error::Syntax)?;
        self.next += count;
        Ok(words)
    }

    #[inline]
    pub fn rest(&mut self) -> &'a [&'a [u8]] {
        let rest = &self.words[self.next..];
        self.next = self.words.len();
        rest
    }

    /// Takes all the remaining words. Unless they come in whole groups of `width`, as MSET's pairs
    /// must, the error is one of arity.
    #[inline]
    pub fn rest_in_groups(&mut self, width: usize) -> Outcome<&'a [&'a [u8]]> {
        if self.remaining().is_multiple_of(width) {
            Ok(self.rest())
        } else {
            Err(self.wrong_arity())
        }
    }

    /// Wraps one of the request's words as a value to store. A long string can then share the input
    /// buffer instead of copying it.
    #[inline]
    pub fn source(&self, word: &'a [u8]) -> Source<'a> {
        Source {
            bytes: word,
            owner: self.owner,
        }
    }
}

#[inline]
pub fn integer(word: &[u8]) -> Outcome<i64> {
    match parse_i64(word) {
        Some(number) => Ok(number),
        None => Err(Error::NotInteger),
    }
}

pub fn float(word: &[u8]) -> Outcome<f64> {
    parse_f64(word).ok_or(Error::NotFloat)
}

/// An upper-case copy of a word, on the stack, to match against the names of options. A word that
/// is too long to be any option becomes empty, and so matches none.
pub struct Keyword {
    bytes: [u8; 31],
    len: u8,
}

impl Keyword {
    #[inline]
    pub fn new(word: &[u8]) -> Self {
        let mut keyword = Self {
            bytes: [0; _],
            len: 0,
        };
        if word.len() <= keyword.bytes.len() {
            for (upper, byte) in keyword.bytes.iter_mut().zip(word) {
                *upper = byte.to_ascii_uppercase();
            }
            keyword.len = word.len() as u8;
        }
        keyword
    }
}

impl Deref for Keyword {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }
}
