//! An expression whose variables have become slots, and whose functions have been looked up.

use std::sync::Arc;

use super::{Slot, Step, Symbol};
use crate::modules::graph::functions::Function;
use crate::modules::graph::store::Entity;
use crate::modules::graph::syntax::{Arithmetic, Connective, Name, Quantifier};
use crate::modules::graph::value::Value;
use crate::text::Comparison;

#[derive(Clone)]
pub enum Expr {
    Constant(Value),
    /// By its place in the plan's parameters.
    Parameter(usize),
    Slot(Slot),
    Property(Box<Expr>, Symbol),
    /// Of a node. For an edge, the name is that of a type.
    HasLabel(Box<Expr>, Vec<Symbol>),
    List(Vec<Expr>),
    /// The entries are added to the properties of `base`, if there is one.
    Map {
        base: Option<Box<Expr>>,
        entries: Vec<(Name, Expr)>,
    },
    Arithmetic(Box<Expr>, Vec<(Arithmetic, Expr)>),
    Comparison(Box<Expr>, Vec<(Comparison, Expr)>),
    Logic(Connective, Vec<Expr>),
    Call(&'static Function, Vec<Expr>),
    Case {
        subject: Option<Box<Expr>>,
        branches: Vec<(Expr, Expr)>,
        otherwise: Box<Expr>,
    },
    Comprehension(Box<Each>, Box<Expr>),
    Quantifier(Quantifier, Box<Each>),
    Reduce {
        total: Slot,
        start: Box<Expr>,
        each: Box<Each>,
        step: Box<Expr>,
    },
    Subplan(Arc<Subplan>),
    /// From the node in the first slot, along the edges or lists of edges in the others.
    Path(Slot, Vec<Slot>),
    /// What the expression gave for the row before, which the slot keeps.
    Previous(Slot, Box<Expr>),
    /// How many nodes or edges there are, with a label if one is given.
    Count(Entity, Option<Symbol>),
}

#[derive(Clone)]
pub struct Each {
    pub slot: Slot,
    pub list: Expr,
    pub filter: Option<Expr>,
}

/// Steps that are run from the present row.
pub struct Subplan {
    pub steps: Vec<Step>,
    pub result: Gather,
}

pub enum Gather {
    /// Whether there is any row.
    Exists,
    First(Expr),
    All(Expr),
}

impl Expr {
    pub const NULL: Self = Self::Constant(Value::Null);

    /// The AND of one condition or more.
    pub fn all(mut conditions: Vec<Self>) -> Option<Self> {
        match conditions.len() {
            0 | 1 => conditions.pop(),
            _ => Some(Self::Logic(Connective::And, conditions)),
        }
    }

    pub fn comparison(left: Self, comparison: Comparison, right: Self) -> Self {
        Self::Comparison(left.into(), vec![(comparison, right)])
    }

    /// The arguments, if this is a call of the function or operator with that name.
    pub fn as_call_of(&self, name: &str) -> Option<&[Self]> {
        match self {
            Self::Call(function, arguments) if function.name == name => Some(arguments),
            _ => None,
        }
    }

    pub fn is_slot(&self, slot: Slot) -> bool {
        matches!(*self, Self::Slot(own) if own == slot)
    }
}
