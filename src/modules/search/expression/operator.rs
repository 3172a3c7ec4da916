//! The binary operators.

use super::{ExpressionError, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    And,
    Or,
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Power,
}

impl Operator {
    /// Each spelling comes before any that it begins with.
    pub const SPELLINGS: [(&str, Self); 14] = [
        ("&&", Self::And),
        ("||", Self::Or),
        ("==", Self::Equal),
        ("!=", Self::NotEqual),
        ("<=", Self::LessOrEqual),
        ("<", Self::Less),
        (">=", Self::GreaterOrEqual),
        (">", Self::Greater),
        ("+", Self::Add),
        ("-", Self::Subtract),
        ("*", Self::Multiply),
        ("/", Self::Divide),
        ("%", Self::Remainder),
        ("^", Self::Power),
    ];

    /// A higher precedence binds tighter. As in RediSearch, `&&` ranks with `||`, and `^` with `*`.
    pub fn precedence(self) -> u8 {
        match self {
            Self::And | Self::Or => 0,
            Self::Equal | Self::NotEqual => 1,
            Self::Less | Self::LessOrEqual | Self::Greater | Self::GreaterOrEqual => 1,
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
            Self::Equal => left.loosely_equals(&right()?),
            Self::NotEqual => !left.loosely_equals(&right()?),
            Self::Less => left.compare(&right()?)?.is_lt(),
            Self::LessOrEqual => left.compare(&right()?)?.is_le(),
            Self::Greater => left.compare(&right()?)?.is_gt(),
            Self::GreaterOrEqual => left.compare(&right()?)?.is_ge(),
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
