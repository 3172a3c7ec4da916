//! A query as it was written.

use smol_str::SmolStr;

use crate::modules::graph::index::Class;
use crate::modules::graph::store::{Direction, Entity};
use crate::modules::graph::value::Value;
use crate::text::Comparison;

pub type Name = SmolStr;

#[derive(PartialEq)]
pub struct Query {
    /// Several are joined by UNION.
    pub branches: Vec<Vec<Clause>>,
    /// Whether that is a UNION without ALL.
    pub is_distinct: bool,
}

#[derive(PartialEq)]
pub enum Clause {
    Match {
        is_optional: bool,
        paths: Vec<PathPattern>,
        filter: Option<Expr>,
    },
    Unwind(Expr, Name),
    LoadCsv {
        has_headers: bool,
        uri: Expr,
        variable: Name,
        delimiter: u8,
    },
    /// With its WHERE.
    With(Projection, Option<Expr>),
    Return(Projection),
    Create(Vec<PathPattern>),
    Merge {
        path: PathPattern,
        on_create: Vec<Assignment>,
        on_match: Vec<Assignment>,
    },
    /// SET, or REMOVE.
    Set(Vec<Assignment>),
    Delete(Vec<Expr>),
    Foreach {
        variable: Name,
        list: Expr,
        clauses: Vec<Clause>,
    },
    Procedure(ProcedureCall),
    Subquery(Query),
    Index(IndexCommand),
}

#[derive(PartialEq)]
pub struct Projection {
    pub is_distinct: bool,
    pub has_star: bool,
    pub items: Vec<Item>,
    /// Each with whether it is descending.
    pub order: Vec<(Expr, bool)>,
    pub skip: Option<Expr>,
    pub limit: Option<Expr>,
}

#[derive(PartialEq)]
pub struct Item {
    pub expr: Expr,
    /// The alias, the variable or else the expression's text.
    pub name: Name,
    /// Whether that is not the text.
    pub is_named: bool,
}

#[derive(PartialEq)]
pub enum Assignment {
    /// `REMOVE n.key` is an assignment of null.
    Property(Expr, Name, Expr),
    /// `n = map`, which replaces all the properties, or `n += map`.
    Properties {
        variable: Name,
        map: Expr,
        replaces: bool,
    },
    Labels {
        variable: Name,
        labels: Vec<Name>,
        adds: bool,
    },
}

#[derive(PartialEq)]
pub struct ProcedureCall {
    pub name: String,
    pub arguments: Vec<Expr>,
    /// Each output with its alias.
    pub yields: Option<Vec<(Name, Name)>>,
    pub filter: Option<Expr>,
}

#[derive(PartialEq)]
pub struct IndexCommand {
    pub creates: bool,
    pub class: Class,
    pub entity: Entity,
    pub label: Name,
    pub keys: Vec<Name>,
    pub options: Option<Expr>,
}

#[derive(PartialEq)]
pub struct PathPattern {
    pub variable: Option<Name>,
    pub shortest: Option<Shortest>,
    pub first: NodePattern,
    pub hops: Vec<(EdgePattern, NodePattern)>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Shortest {
    One,
    All,
}

#[derive(PartialEq)]
pub struct NodePattern {
    pub variable: Option<Name>,
    pub labels: Vec<Name>,
    /// A map or a parameter.
    pub properties: Option<Expr>,
}

#[derive(PartialEq)]
pub struct EdgePattern {
    pub variable: Option<Name>,
    pub types: Vec<Name>,
    pub direction: Direction,
    /// What follows a `*`.
    pub length: Option<Length>,
    pub properties: Option<Expr>,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Length {
    pub min: usize,
    pub max: usize,
}

#[derive(PartialEq)]
pub enum Expr {
    Literal(Literal),
    Parameter(Name),
    Variable(Name),
    Property(Box<Expr>, Name),
    HasLabels(Box<Expr>, Vec<Name>),
    List(Vec<Expr>),
    Map(Vec<(Name, Expr)>),
    /// `n {.*, .key, other: 1}`. An entry without an expression is a property.
    MapProjection {
        variable: Name,
        has_all: bool,
        entries: Vec<(Name, Option<Expr>)>,
    },
    /// Operators of one precedence, from left to right. A chain is flat, and so may be of any length.
    Arithmetic(Box<Expr>, Vec<(Arithmetic, Expr)>),
    Comparison(Box<Expr>, Vec<(Comparison, Expr)>),
    Logic(Connective, Vec<Expr>),
    Operator(Operator, Vec<Expr>),
    Call {
        name: FunctionName,
        is_distinct: bool,
        arguments: Vec<Expr>,
    },
    CountAll,
    Case {
        subject: Option<Box<Expr>>,
        branches: Vec<(Expr, Expr)>,
        otherwise: Option<Box<Expr>>,
    },
    Comprehension(Box<Each>, Option<Box<Expr>>),
    Quantifier(Quantifier, Box<Each>),
    Reduce {
        total: Name,
        start: Box<Expr>,
        each: Box<Each>,
        step: Box<Expr>,
    },
    /// As a condition, whether it has a match. Elsewhere, the paths that match.
    Pattern(Box<PathPattern>),
    PatternComprehension {
        path: Box<PathPattern>,
        filter: Option<Box<Expr>>,
        map: Box<Expr>,
    },
    /// `EXISTS { ... }`
    Exists(Vec<Clause>),
}

pub struct FunctionName(pub String);

/// So `ORDER BY COUNT(n)` can refer to `RETURN count(n)`.
impl PartialEq for FunctionName {
    fn eq(&self, other: &Self) -> bool {
        self.0.eq_ignore_ascii_case(&other.0)
    }
}

pub struct Literal(pub Value);

/// Unlike the values, the literals `1` and `1.0` differ.
impl PartialEq for Literal {
    fn eq(&self, other: &Self) -> bool {
        self.0.types() == other.0.types() && self.0 == other.0
    }
}

impl Expr {
    pub fn literal(value: impl Into<Value>) -> Self {
        Self::Literal(Literal(value.into()))
    }
}

/// `variable IN list WHERE filter`
#[derive(PartialEq)]
pub struct Each {
    pub variable: Name,
    pub list: Expr,
    pub filter: Option<Expr>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    Modulo,
    Power,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Connective {
    And,
    Or,
    Xor,
}

/// The operators that work like functions.
#[derive(Clone, Copy, PartialEq)]
pub enum Operator {
    Not,
    Negate,
    IsNull,
    IsNotNull,
    In,
    StartsWith,
    EndsWith,
    Contains,
    Matches,
    Subscript,
    Slice,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Quantifier {
    All,
    Any,
    None,
    Single,
}
