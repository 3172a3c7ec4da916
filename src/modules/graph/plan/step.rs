//! The steps that read, and the updates between them.

use super::{Expr, Slot, Symbol};
use crate::modules::graph::functions::Aggregator;
use crate::modules::graph::index::Class;
use crate::modules::graph::procedures::Procedure;
use crate::modules::graph::store::{Direction, Entity};
use crate::modules::graph::syntax::{Length, Name, Shortest};
use crate::text::Comparison;

/// A query or a subquery without UNION. It starts from one row.
#[derive(Default)]
pub struct Body {
    pub stages: Vec<Stage>,
    /// Those after the last update.
    pub steps: Vec<Step>,
}

pub struct Stage {
    pub steps: Vec<Step>,
    /// The slots that are kept of the rows that go into the update.
    pub inputs: Vec<Slot>,
    pub update: Update,
    /// Those that are kept of the rows that come out.
    pub outputs: Vec<Slot>,
}

pub enum Step {
    Scan(Box<Scan>),
    Expand(Box<Expand>),
    Ends(Ends),
    Filter(Expr),
    Project(Vec<(Slot, Expr)>),
    Unwind(Expr, Slot),
    /// If the steps give no row, one is given with nulls in these slots.
    Optional(Vec<Step>, Vec<Slot>),
    Subquery(Subquery),
    Procedure(ProcedureCall),
    LoadCsv(LoadCsv),
    Distinct(Vec<Slot>),
    Aggregate(Aggregation),
    Sort(Sort),
    Skip(Expr),
    Limit(Expr),
}

/// Finds nodes or edges without following any link.
pub struct Scan {
    pub entity: Entity,
    pub slot: Slot,
    pub label: Option<Symbol>,
    pub access: Access,
    /// The conditions that the access stands for. It may find too much, so each is checked.
    pub check: Option<Expr>,
    /// Whether other nodes of the same MATCH were found before, without a link to this one.
    pub is_product: bool,
}

pub enum Access {
    All,
    /// The ID must pass all of these.
    Ids(Vec<Test>),
    Index(Probe),
    /// A property that has no index is to equal a value. If that is asked for many rows, the query
    /// builds an index of its own.
    Lookup(Symbol, Expr),
}

pub enum Probe {
    Key(Symbol, Test),
    All(Vec<Probe>),
    Any(Vec<Probe>),
}

/// What a property or an ID must satisfy.
pub enum Test {
    Compare(Comparison, Expr),
    In(Expr),
    StartsWith(Expr),
    HasItem(Expr),
    Near { centre: Expr, metres: Expr },
}

/// Follows edges from a node that is known.
pub struct Expand {
    pub from: Slot,
    pub edge: Slot,
    pub to: Slot,
    /// Whether `to` is known as well.
    pub is_into: bool,
    pub direction: Direction,
    /// With none, any type will do.
    pub types: Vec<Symbol>,
    /// The labels that `to` must have.
    pub labels: Vec<Symbol>,
    /// The other edges of the MATCH that are known, and could be the same as this one.
    pub rivals: Vec<Slot>,
    /// Whether parallel edges match only once.
    pub is_once: bool,
    pub walk: Option<Walk>,
}

/// The part of an [`Expand`] over any number of edges.
pub struct Walk {
    pub length: Length,
    pub shortest: Option<Shortest>,
    /// Each edge is put in this slot for the filter, and the one before it in the next slot.
    pub hop: Slot,
    pub filter: Option<Expr>,
    /// Whether anything needs the list of the edges.
    pub is_listed: bool,
    /// Whether the walk goes from the pattern's right to its left.
    pub is_reversed: bool,
}

/// Matches a pattern against an edge that is known.
pub struct Ends {
    pub edge: Slot,
    pub types: Vec<Symbol>,
    /// The source and the target, each with whether it is known already.
    pub nodes: [(Slot, bool); 2],
    pub is_directed: bool,
    pub rivals: Vec<Slot>,
}

pub struct Subquery {
    pub branches: Vec<Body>,
    /// For a UNION without ALL, the slots in which no two rows may agree.
    pub distinct: Option<Vec<Slot>>,
    /// If not, each row is passed on once, whatever the branches give.
    pub returns: bool,
}

pub struct ProcedureCall {
    pub procedure: &'static Procedure,
    pub arguments: Vec<Expr>,
    /// Each output by its place among the procedure's.
    pub outputs: Vec<(usize, Slot)>,
}

pub struct LoadCsv {
    pub uri: Expr,
    pub slot: Slot,
    pub has_headers: bool,
    pub delimiter: u8,
}

pub struct Aggregation {
    pub keys: Vec<(Slot, Expr)>,
    pub aggregates: Vec<Aggregate>,
}

pub struct Aggregate {
    pub aggregator: &'static Aggregator,
    pub arguments: Vec<Expr>,
    pub is_distinct: bool,
    pub slot: Slot,
}

pub struct Sort {
    /// Each with whether it is descending.
    pub keys: Vec<(Expr, bool)>,
    pub kept: Vec<Slot>,
    /// The SKIP and the LIMIT that follow. Their sum is how many rows are needed.
    pub needed: Option<Vec<Expr>>,
}

pub enum Update {
    Create(Vec<Creation>),
    Merge(Box<Merge>),
    Set(Vec<Assignment>),
    Delete(Vec<Expr>),
    Foreach(Expr, Slot, Body),
    Subquery(Subquery),
    Procedure(ProcedureCall),
    Index(IndexChange),
}

pub enum Creation {
    Node {
        slot: Slot,
        labels: Vec<Symbol>,
        properties: Properties,
    },
    Edge {
        slot: Slot,
        edge_type: Symbol,
        source: Slot,
        target: Slot,
        properties: Properties,
    },
    Path(Slot, Expr),
}

pub enum Properties {
    Listed(Vec<(Symbol, Expr)>),
    Map(Expr),
}

pub struct Merge {
    pub steps: Vec<Step>,
    pub creations: Vec<Creation>,
    /// The slots of the new variables, which the creations fill.
    pub slots: Vec<Slot>,
    /// Where the steps leave those variables, in the same order.
    pub found: Vec<Slot>,
    pub on_create: Vec<Assignment>,
    pub on_match: Vec<Assignment>,
}

pub struct Assignment {
    pub target: Expr,
    pub change: Change,
}

pub enum Change {
    Property(Symbol, Expr),
    Properties { map: Expr, replaces: bool },
    Labels { labels: Vec<Symbol>, adds: bool },
}

pub struct IndexChange {
    pub creates: bool,
    pub class: Class,
    pub entity: Entity,
    pub label: Name,
    pub keys: Vec<Name>,
    pub options: Expr,
}
