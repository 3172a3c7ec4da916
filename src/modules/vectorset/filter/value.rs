//! The values of a filter, and what the operators make of them.

use std::borrow::Cow;

use crate::text::{Comparison, parse_f64};

/// True and false are the numbers 1 and 0.
#[derive(Clone, Debug)]
pub enum Value<'a> {
    Null,
    Number(f64),
    Text(Cow<'a, [u8]>),
    List(Vec<Value<'a>>),
}

impl From<bool> for Value<'_> {
    fn from(is_true: bool) -> Self {
        Self::Number(is_true.into())
    }
}

impl Value<'_> {
    pub fn is_true(&self) -> bool {
        match self {
            Self::Null => false,
            Self::Number(number) => *number != 0.0,
            Self::Text(text) => !text.is_empty(),
            Self::List(_) => true,
        }
    }

    /// What is not a number, nor the text of one, counts as 0.
    fn number(&self) -> f64 {
        match self {
            Self::Number(number) => *number,
            Self::Text(text) => parse_f64(text.trim_ascii_start()).unwrap_or(0.0),
            Self::Null | Self::List(_) => 0.0,
        }
    }

    fn equals(&self, other: &Value) -> bool {
        match (self, other) {
            (Self::Text(a), Value::Text(b)) => a == b,
            (Self::Null, Value::Null) => true,
            (Self::Null, _) | (_, Value::Null) => false,
            _ => self.number() == other.number(),
        }
    }

    fn is_in(&self, whole: &Value) -> bool {
        match (self, whole) {
            (_, Value::List(items)) => items.iter().any(|item| self.equals(item)),
            (Self::Text(part), Value::Text(whole)) => memchr::memmem::find(whole, part).is_some(),
            _ => false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operator {
    Or,
    And,
    Compare(Comparison),
    In,
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Power,
}

impl Operator {
    /// A greater one binds more tightly.
    pub fn precedence(self) -> u8 {
        use Operator::*;
        match self {
            Or => 0,
            And => 1,
            Compare(_) | In => 2,
            Add | Subtract => 3,
            Multiply | Divide | Remainder => 4,
            Power => 5,
        }
    }

    pub fn apply(self, left: &Value, right: &Value) -> Value<'static> {
        match self {
            Self::Or => (left.is_true() || right.is_true()).into(),
            Self::And => (left.is_true() && right.is_true()).into(),
            Self::Compare(Comparison::Equal) => left.equals(right).into(),
            Self::Compare(Comparison::NotEqual) => (!left.equals(right)).into(),
            Self::Compare(it) => it.holds(left.number().partial_cmp(&right.number())).into(),
            Self::In => left.is_in(right).into(),
            Self::Add => Value::Number(left.number() + right.number()),
            Self::Subtract => Value::Number(left.number() - right.number()),
            Self::Multiply => Value::Number(left.number() * right.number()),
            Self::Divide => Value::Number(left.number() / right.number()),
            Self::Remainder => Value::Number(left.number() % right.number()),
            Self::Power => Value::Number(left.number().powf(right.number())),
        }
    }
}
