//! The binary operators.

use super::{ExpressionError, Value};
use crate::text::Comparison;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    And,
    Or,
    Compare(Comparison),
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Power,
}

impl Operator {
    const SPELLINGS: [(&str, Self); 8] = [
        ("&&", Self::And),
        ("||", Self::Or),
        ("+", Self::Add),
        ("-", Self::Subtract),
        ("*", Self::Multiply),
        ("/", Self::Divide),
        ("%", Self::Remainder),
        ("^", Self::Power),
    ];

    /// The operator that `text` starts with, and its spelling.
    pub fn starting(text: &[u8]) -> Option<(&'static str, Self)> {
        let mut others = Self::SPELLINGS.into_iter();
        Comparison::starting(text)
            .map(|(spelling, it)| (spelling, Self::Compare(it)))
            .or_else(|| others.find(|it| text.starts_with(it.0.as_bytes())))
    }

    /// A higher precedence binds tighter. As in RediSearch, `&&` ranks with `||`, and `^` with `*`.
    pub fn precedence(self) -> u8 {
        match self {
            Self::And | Self::Or => 0,
            Self::Compare(_) => 1,
            Self::Add | Self::Subtract => 2,
            Self::Multiply | Self::Divide | Self::Remainder | Self::Power => 3,
        }
    }

    /// `right` is not called if `left` alone decides the result.
    #[inline]
    pub fn apply(
        self,
        left: &Value,
        right: impl FnOnce() -> Result<Value, ExpressionError>,
    ) -> Result<Value, ExpressionError> {
        let holds = match self {
            Self::And => left.is_true() && right()?.is_true(),
            Self::Or => left.is_true() || right()?.is_true(),
            Self::Compare(Comparison::Equal) => left.loosely_equals(&right()?),
            Self::Compare(Comparison::NotEqual) => !left.loosely_equals(&right()?),
            Self::Compare(comparison) => comparison.holds(Some(left.compare(&right()?)?)),
            Self::Add => return arithmetic(left, &right()?, |a, b| a + b),
            Self::Subtract => return arithmetic(left, &right()?, |a, b| a - b),
            Self::Multiply => return arithmetic(left, &right()?, |a, b| a * b),
            Self::Divide => return arithmetic(left, &right()?, divide),
            Self::Remainder => return arithmetic(left, &right()?, remainder),
            Self::Power => return arithmetic(left, &right()?, f64::powf),
        };
        Ok(holds.into())
    }
}

fn arithmetic(
    left: &Value,
    right: &Value,
    compute: impl FnOnce(f64, f64) -> f64,
) -> Result<Value, ExpressionError> {
    match (left.to_number(), right.to_number()) {
        (Some(left), Some(right)) => Ok(compute(left, right).into()),
        _ => Err(ExpressionError::NotNumeric),
    }
}

fn divide(dividend: f64, divisor: f64) -> f64 {
    if divisor == 0.0 {
        f64::NAN
    } else {
        dividend / divisor
    }
}

/// The remainder of the operands' whole parts.
fn remainder(dividend: f64, divisor: f64) -> f64 {
    match divisor as i64 {
        0 => f64::NAN,
        divisor => (dividend as i64).wrapping_rem(divisor) as f64,
    }
}
