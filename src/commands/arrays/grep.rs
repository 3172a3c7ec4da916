//! ARGREP, which searches a range of an array for values that match texts, globs or regular
//! expressions.

use memchr::memmem::Finder;
use regex::bytes::Regex;

use super::{Span, index, next_limit, write_found};
use crate::command::prelude::*;
use crate::keyspace::values::Array;
use crate::text::{compile_regex, glob_match, glob_match_nocase};

pub const COMMANDS: &[Command] = &[Command::data("argrep", -6, argrep, "readonly @array")
    .key("RO access")
    .docs(
        "8.8.0",
        "key start end <EXACT string|MATCH string|GLOB pattern|RE pattern> \
         [<EXACT string|MATCH string|GLOB pattern|RE pattern> ...] [AND|OR] [LIMIT limit] \
         [WITHVALUES] [NOCASE]",
        "Finds the values in a range that match texts or patterns.",
    )];

const MAX_PREDICATES: usize = 250;
const MAX_REGEX_BYTES: usize = 2048;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Method {
    Exact,
    Substring,
    Glob,
    Regex,
}

/// A predicate that is ready to be tried on values.
enum Test<'a> {
    Exact(&'a [u8]),
    /// With NOCASE, the text to find is in lower case.
    Substring(Box<Finder<'static>>),
    Glob(&'a [u8]),
    Regex(Regex),
}

impl<'a> Test<'a> {
    fn new(method: Method, text: &'a [u8], ignores_case: bool) -> Outcome<Self> {
        let finding = |text: &[u8]| Self::Substring(Finder::new(text).into_owned().into());
        Ok(match method {
            Method::Exact => Self::Exact(text),
            Method::Substring if ignores_case => finding(&text.to_ascii_lowercase()),
            Method::Substring => finding(text),
            Method::Glob => Self::Glob(text),
            Method::Regex => Self::Regex(compile_regex(text, ignores_case).map_err(Error::failed)?),
        })
    }

    fn matches(&self, value: &[u8], ignores_case: bool) -> bool {
        match self {
            Self::Exact(text) if ignores_case => value.eq_ignore_ascii_case(text),
            Self::Exact(text) => value == *text,
            Self::Substring(text) if ignores_case => {
                text.find(&value.to_ascii_lowercase()).is_some()
            }
            Self::Substring(text) => text.find(value).is_some(),
            Self::Glob(pattern) if ignores_case => glob_match_nocase(pattern, value),
            Self::Glob(pattern) => glob_match(pattern, value),
            Self::Regex(regex) => regex.is_match(value),
        }
    }
}

#[derive(Default)]
struct Search<'a> {
    tests: Vec<Test<'a>>,
    /// AND: a value must pass every test, and not just one.
    needs_all: bool,
    ignores_case: bool,
    limit: Option<usize>,
    with_values: bool,
}

impl<'a> Search<'a> {
    fn parse(args: &mut Args<'a>) -> Outcome<Self> {
        let mut search = Self::default();
        // The tests are made last, since NOCASE may follow them.
        let mut predicates = Vec::new();
        while let Some(option) = args.next_keyword() {
            match &*option {
                b"AND" => search.needs_all = true,
                b"OR" => search.needs_all = false,
                b"NOCASE" => search.ignores_case = true,
                b"WITHVALUES" => search.with_values = true,
                b"LIMIT" => search.limit = Some(next_limit(args)?),
                name => predicates.push(next_predicate(name, args)?),
            }
            if predicates.len() > MAX_PREDICATES {
                return Err(Error::Other("too many predicates, maximum is 250"));
            }
        }
        if predicates.is_empty() {
            return Err(Error::Syntax);
        }
        for (method, text) in predicates {
            search
                .tests
                .push(Test::new(method, text, search.ignores_case)?);
        }
        Ok(search)
    }

    fn matches(&self, value: &[u8]) -> bool {
        let passes = |test: &Test| test.matches(value, self.ignores_case);
        if self.needs_all {
            self.tests.iter().all(passes)
        } else {
            self.tests.iter().any(passes)
        }
    }
}

fn next_predicate<'a>(name: &[u8], args: &mut Args<'a>) -> Outcome<(Method, &'a [u8])> {
    let method = match name {
        b"EXACT" => Method::Exact,
        b"MATCH" => Method::Substring,
        b"GLOB" => Method::Glob,
        b"RE" => Method::Regex,
        _ => return Err(Error::Syntax),
    };
    let text = args.next_bytes()?;
    if method == Method::Regex && text.len() > MAX_REGEX_BYTES {
        return Err(Error::Other(
            "regular expression is too long, maximum is 2048 bytes",
        ));
    }
    Ok((method, text))
}

/// An end of the range. `-` is index zero, and `+` gives `None` for the array's highest index.
fn bound(word: &[u8]) -> Outcome<Option<u64>> {
    match word {
        b"-" => Ok(Some(0)),
        b"+" => Ok(None),
        _ => index(word).map(Some),
    }
}

fn argrep(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let start = bound(call.args.next_bytes()?)?;
    let end = bound(call.args.next_bytes()?)?;
    let search = Search::parse(&mut call.args)?;
    let Some(array) = call.db.get::<Array>(key)? else {
        call.reply.array(0);
        return Ok(());
    };
    let last = array.len() - 1;
    let span = Span {
        start: start.unwrap_or(last),
        end: end.unwrap_or(last),
    };
    let found = span
        .values(array)
        .filter(|(_, value)| search.matches(value));
    write_found(
        call.reply,
        found.take(search.limit.unwrap_or(usize::MAX)),
        search.with_values,
    );
    Ok(())
}
