//! What the commands share in reading their arguments, and their errors in RedisJSON's words.

use crate::command::Origin;
use crate::command::prelude::*;
use crate::keyspace::WrongType;
use crate::modules::json::MAX_DEPTH;
use crate::modules::json::parse::{BadJson, Parsed, Rules, parse};
use crate::modules::json::path::{BadPath, Budget, Location, PathText, TooMuchWork};
use crate::text::parse_i64;

pub type Document = crate::keyspace::values::Boxed<crate::modules::json::node::Node>;

pub const NO_KEY: Error =
    Error::Other("could not perform this operation on a key that doesn't exist");

/// The most that one command may copy into a document by matching many places, or add as white space.
pub const MAX_GROWTH_BYTES: usize = 512 << 20;

impl From<BadJson> for Error {
    fn from(cause: BadJson) -> Self {
        Self::Quoting(cause.to_string().into())
    }
}

impl From<BadPath> for Error {
    fn from(BadPath(text): BadPath) -> Self {
        Self::Quoting(text.into())
    }
}

impl From<TooMuchWork> for Error {
    fn from(TooMuchWork: TooMuchWork) -> Self {
        Self::Other("the path takes too much work")
    }
}

pub fn not_json(WrongType: WrongType) -> Error {
    Error::Coded("Existing key has wrong Redis type")
}

/// `besides` is empty, or names another possible cause, as in " or not an array".
pub fn no_path(path: &str, besides: &str) -> Error {
    Error::failed(format_args!("Path '{path}' does not exist{besides}"))
}

pub fn unexpected(expected: &str, found: &[u8]) -> Error {
    let template = "WRONGTYPE wrong type of path value - expected {} but found {}";
    Error::quoting(template, &[expected.as_bytes(), found])
}

pub fn utf8(word: &[u8]) -> Outcome<&str> {
    str::from_utf8(word).or(Err(Error::Coded("Couldn't parse as UTF-8 string")))
}

/// The next word, whose absence is an error of arity.
pub fn required<'a>(args: &mut Args<'a>) -> Outcome<&'a [u8]> {
    args.optional().ok_or_else(|| args.wrong_arity())
}

/// The next word as a path, or the root if there is no word.
pub fn next_path<'a>(args: &mut Args<'a>) -> Outcome<PathText<'a>> {
    args.optional()
        .map_or(Ok(PathText::DEFAULT), |word| utf8(word).map(PathText))
}

/// The next word as an index, or 0 if there is no word.
pub fn next_index(args: &mut Args) -> Outcome<i64> {
    let index = args.optional().map_or(Some(0), parse_i64);
    index.ok_or(Error::Coded("Couldn't parse as integer"))
}

/// A replay takes all that an AOF rewrite writes, and all that an older master has accepted.
pub fn rules(origin: Origin) -> Rules {
    if origin.is_replay() {
        Rules {
            ignores_rest: true,
            ..Rules::DOCUMENT
        }
    } else {
        Rules::REQUEST
    }
}

pub fn budget(origin: Origin) -> Budget {
    if origin.is_replay() {
        Budget::UNLIMITED
    } else {
        Budget::REQUEST
    }
}

/// Parses a value that is to be stored.
pub fn json(word: &[u8], rules: Rules) -> Outcome<Parsed> {
    Ok(parse(utf8(word)?, rules)?)
}

/// Parses a value that is only computed with. Its errors, unlike those of [`json`], have a code.
pub fn operand(text: &str) -> Outcome<Parsed> {
    parse(text, Rules::REQUEST).map_err(Error::failed)
}

/// What a command adds at each place that it edits.
#[derive(Clone, Copy, Default)]
pub struct Growth {
    pub bytes: usize,
    pub depth: usize,
}

impl Growth {
    pub fn of(value: &Parsed) -> Self {
        Self {
            bytes: value.text.len(),
            depth: value.depth,
        }
    }

    /// Checks that adding this at all of `locations` keeps within the limits.
    pub fn check<'a>(self, locations: impl IntoIterator<Item = &'a Location>) -> Outcome {
        for (copies, location) in locations.into_iter().enumerate() {
            if location.len() + self.depth > MAX_DEPTH {
                return Err(Error::Other("the document would be nested too deeply"));
            }
            if copies * self.bytes > MAX_GROWTH_BYTES {
                return Err(Error::Other("the document would grow too much"));
            }
        }
        Ok(())
    }
}
