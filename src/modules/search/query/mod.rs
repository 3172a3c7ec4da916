//! The query language, from a query's text to a tree.
//!
//! | File | Job |
//! |---|---|
//! | `lexer` | Cut the text into tokens |
//! | `parser` | Operators and their precedence, which differ between dialect 1 and the later ones |
//! | `terms`, `filters`, `attributes` | Words, phrases and tags; ranges and vectors; what follows `=>` |
//! | `expand` | Add the stems, sounds and synonyms of the words |
//! | `explain` | Print a tree, for FT.EXPLAIN |

mod attributes;
mod expand;
mod explain;
mod filters;
mod lexer;
mod parser;
mod terms;

pub use self::expand::Expander;
pub use self::filters::{Bounds, Circle};
pub use self::parser::{Parameters, parse};
use super::index::FieldMask;
use super::shapes::Relation;

pub const ALL_FIELDS: FieldMask = FieldMask::MAX;

pub type Text = Vec<u8>;

pub struct Node {
    pub kind: Kind,
    /// The TEXT fields that the words below this node may be in.
    pub fields: FieldMask,
    pub weight: f64,
    /// How many other words may stand between those of an intersection.
    pub slop: Option<u32>,
    /// Whether they must be in the query's order, if the query says.
    pub is_in_order: Option<bool>,
    /// Whether a word also finds those that sound alike, if the query says.
    pub is_phonetic: Option<bool>,
    depth: usize,
}

pub enum Kind {
    All,
    Word(Text, Wording),
    And(Vec<Node>),
    /// Words that follow each other.
    Phrase(Vec<Node>),
    Or(Vec<Node>),
    Not(Box<Node>),
    /// Matches everything, and adds to the scores of what its child matches.
    Optional(Box<Node>),
    Affix(Text, Affix),
    /// A word, and how many edits may part it from a term.
    Fuzzy(Text, usize),
    /// A word with `?` and `*` in it.
    Pattern(Text),
    /// A field, and the tags of which a document must have one.
    Tags(Text, Vec<Node>),
    Range(Text, Bounds),
    Circle(Text, Circle),
    /// A field, and a shape in well-known text.
    Shape(Text, Relation, Text),
    Vector(Box<VectorQuery>),
    Missing(Text),
    Keys(Vec<Text>),
}

/// Where a word has come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wording {
    Typed,
    /// It is to be found just as it is, and not by its stem.
    Verbatim,
    /// A tag that is a parameter's value, in which a backslash may be a part of the tag.
    Parameter,
    /// It is derived from a typed word.
    Expanded,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Affix {
    Prefix,
    Suffix,
    Infix,
}

pub struct VectorQuery {
    pub field: Text,
    /// The name of the parameter that holds the vector, and the vector.
    pub parameter: Text,
    pub blob: Text,
    pub reach: Reach,
    /// Pairs such as EF_RUNTIME and its value.
    pub options: Vec<(Text, Text)>,
    /// What the distance is called in the results, if the query says.
    pub alias: Option<Text>,
    pub filter: Option<Node>,
}

#[derive(Clone, Copy)]
pub enum Reach {
    Nearest(usize),
    Within(f64),
}

impl VectorQuery {
    /// What the distance is called in the results, if it is among them.
    pub fn distance_name(&self) -> Option<Text> {
        let default = || [b"__", &self.field[..], b"_score"].concat();
        let is_yielded = matches!(self.reach, Reach::Nearest(_));
        self.alias.clone().or_else(|| is_yielded.then(default))
    }
}

impl From<Kind> for Node {
    fn from(kind: Kind) -> Self {
        let mut node = Self {
            kind,
            fields: ALL_FIELDS,
            weight: 1.0,
            slop: None,
            is_in_order: None,
            is_phonetic: None,
            depth: 0,
        };
        node.depth = 1 + node.children().iter().map(|it| it.depth).max().unwrap_or(0);
        node
    }
}

impl Node {
    pub fn children(&self) -> &[Self] {
        match &self.kind {
            Kind::And(children)
            | Kind::Phrase(children)
            | Kind::Or(children)
            | Kind::Tags(_, children) => children,
            Kind::Not(child) | Kind::Optional(child) => std::slice::from_ref(child),
            Kind::Vector(query) => query.filter.as_slice(),
            _ => &[],
        }
    }

    fn children_mut(&mut self) -> &mut [Self] {
        match &mut self.kind {
            Kind::And(children)
            | Kind::Phrase(children)
            | Kind::Or(children)
            | Kind::Tags(_, children) => children,
            Kind::Not(child) | Kind::Optional(child) => std::slice::from_mut(child),
            Kind::Vector(query) => query.filter.as_mut_slice(),
            _ => &mut [],
        }
    }

    /// Visits this node and all below it.
    pub fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Self)) {
        visit(self);
        for child in self.children() {
            child.walk(visit);
        }
    }

    fn restrict_to(&mut self, fields: FieldMask) {
        self.fields &= fields;
        for child in self.children_mut() {
            child.restrict_to(fields);
        }
    }

    /// Makes the query match only what `filter` matches too. The nearest vectors are then sought
    /// among those documents.
    pub fn filtered_by(mut self, filter: Self) -> Self {
        match &mut self.kind {
            Kind::And(children) => children.insert(0, filter),
            Kind::Vector(query) if matches!(query.reach, Reach::Nearest(_)) => {
                query.filter = Some(match query.filter.take() {
                    Some(own) => own.filtered_by(filter),
                    None => filter,
                });
            }
            _ => return Kind::And(vec![filter, self]).into(),
        }
        self
    }
}
