//! Planning: checking a query's tree, and choosing the steps that answer it.
//!
//! Every variable of a query has a *slot* in one row, which all its steps share. A step takes each row
//! that the one before it gives, fills in its own slots, and hands the row on any number of times. So
//! rows are not copied, and under a LIMIT nothing is read that is not needed.
//!
//! A clause that writes ends a *stage*: it runs only once all the rows before it have been gathered.
//! Nothing that reads can therefore meet a change that it has caused itself.
//!
//! | File | Job |
//! |---|---|
//! | `step`, `expr` | The types of a plan |
//! | `planner` | Variables and their scopes, and the order of clauses |
//! | `binding` | Expressions |
//! | `pattern`, `matching`, `access` | MATCH: what it asks for, the order in which to find it, and where to start |
//! | `projection` | WITH and RETURN |
//! | `calls`, `updates` | Subqueries and procedures, and the clauses that write |
//! | `explain` | Print a plan |

mod access;
mod binding;
mod calls;
mod explain;
mod expr;
mod matching;
mod pattern;
mod planner;
mod projection;
mod step;
mod updates;

pub use self::explain::explain;
pub use self::expr::*;
pub use self::planner::plan;
pub use self::step::*;
use super::store::Namespace;
use super::syntax::Name;
use super::value::Types;

/// A place in the row.
pub type Slot = usize;

/// A label, type or key by its place in [`Plan::symbols`]. The graph may not have the name yet.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Symbol(pub usize);

pub struct Plan {
    pub body: Body,
    /// `None` if the query returns nothing.
    pub columns: Option<Vec<Column>>,
    pub slots: Vec<Variable>,
    pub symbols: Vec<(Namespace, Name)>,
    pub parameters: Vec<Name>,
    pub writes: bool,
}

pub type Column = (Name, Slot);

/// What is known of a slot.
pub struct Variable {
    /// Empty if the query gives it none.
    pub name: Name,
    /// All that the slot may hold.
    pub types: Types,
    /// For a node, the labels that patterns have given it.
    pub labels: Vec<Symbol>,
    /// Whether a step reads its properties, which are then worth prefetching.
    pub has_properties_read: bool,
    /// The same for its edges.
    pub is_expanded: bool,
}
