//! Paths into a document: JSONPath, and the legacy paths of RedisJSON 1.
//!
//! A legacy path is one that does not start as JSONPath does. It is read as if `$` came before it, and
//! differs only in the shape of its replies: one value, rather than a list of all the matches.

mod filter;
mod functions;
mod parse;
mod parse_filter;
mod regexes;
mod select;

use std::borrow::Cow;

use smallvec::SmallVec;

pub use self::filter::Item;
use self::filter::{Expression, Filter};
pub use self::parse::BadPath;
use self::select::Search;
pub use self::select::{Budget, Location, TooMuchWork};
use super::text::Text;
use super::value::Value;

/// A path as a client wrote it.
#[derive(Clone, Copy)]
pub struct PathText<'a>(pub &'a str);

impl<'a> PathText<'a> {
    /// What a command takes when it is given no path.
    pub const DEFAULT: Self = Self(".");

    pub fn is_legacy(self) -> bool {
        !matches!(self.0.as_bytes(), [b'$'] | [b'$', b'.' | b'[', ..])
    }

    pub fn is_root(self) -> bool {
        matches!(self.0, "$" | ".")
    }

    /// The same path as JSONPath.
    pub fn modern(self) -> Cow<'a, str> {
        match self.0 {
            "." => "$".into(),
            path if !self.is_legacy() => path.into(),
            path if path.starts_with('.') => ["$", path].concat().into(),
            path => ["$.", path].concat().into(),
        }
    }

    pub fn compile(self) -> Result<Path, BadPath> {
        parse::path(&self.modern())
    }

    /// Compiles the text for a command that only gives values, and so can also give computed ones.
    pub fn compile_reading(self) -> Result<Reading, BadPath> {
        // This would also pass for a legacy path, through a member named `-$`.
        let negation = self.0.starts_with("-$.").then(|| parse::projection(self.0));
        if let Some(projection) = negation.flatten() {
            return Ok(Reading::Projection(projection));
        }
        self.compile().map(Reading::Path).or_else(|error| {
            let projection =
                parse::projection(self.0).or_else(|| parse::projection(&self.modern()));
            projection.map(Reading::Projection).ok_or(error)
        })
    }
}

pub enum Reading {
    Path(Path),
    /// An expression in place of a path, such as `$.price * 2` or `$.lines.length()`.
    Projection(Box<Expression>),
}

impl Reading {
    /// The values that match, or that are computed.
    pub fn read<'a>(
        &'a self,
        root: Value<'a>,
        budget: &mut Budget,
    ) -> Result<SmallVec<[Item<'a>; 8]>, TooMuchWork> {
        Ok(match self {
            Self::Path(path) => {
                let matches = path.select(root, budget)?;
                matches.iter().copied().map(Item::Stored).collect()
            }
            Self::Projection(expression) => {
                let computed = Search::new(root, budget).evaluate(expression, root)?;
                computed.into_items().into_iter().collect()
            }
        })
    }
}

pub struct Path {
    selectors: SmallVec<[Selector; 4]>,
}

impl Path {
    /// Whether the path is made only of single names and indexes, and so can match just one place.
    pub fn is_static(&self) -> bool {
        let is_single = |it: &Selector| matches!(it, Selector::Name(_) | Selector::Index(_));
        self.selectors.iter().all(is_single)
    }

    /// If the path ends in a name, cuts that off and returns it.
    pub fn pop_name(&mut self) -> Option<Text> {
        let Some(Selector::Name(name)) = self.selectors.last() else {
            return None;
        };
        let name = name.clone();
        self.selectors.pop();
        Some(name)
    }
}

/// One step of a path. Names are in their escaped form, and negative indexes count from the end.
enum Selector {
    Name(Text),
    Index(i64),
    /// Several names, or several indexes.
    Union(Vec<Selector>),
    Slice {
        start: i64,
        end: i64,
        step: usize,
    },
    Wildcard,
    /// `..`: the value itself and everything in it.
    Descendants,
    Filter(Box<Filter>),
}
