//! The expressions of APPLY and FILTER, such as `floor(@price / 10) * 10`, and the values that they
//! work on.
//!
//! | File | Job |
//! |---|---|
//! | `value`, `bytes`, `number` | Values, with their conversions, order and replies |
//! | `lexer`, `parser` | Turn text into a tree |
//! | `operator`, `functions`, `strings`, `dates` | What each operator and function computes |

mod bytes;
mod dates;
mod error;
mod functions;
mod lexer;
mod number;
mod operator;
mod parser;
mod strings;
#[cfg(test)]
mod tests;
mod value;

use smallvec::SmallVec;

pub use self::error::ExpressionError;
use self::functions::Function;
pub use self::number::parse_number;
use self::operator::Operator;
pub use self::value::{Format, Value};

/// The property through which `matched_terms()` asks for the query's terms that a document has, as
/// an array. No `@name` can be spelt like this.
pub const MATCHED_TERMS: &[u8] = b"matched_terms()";

#[derive(Clone, Debug)]
pub struct Expression {
    root: Node,
    properties: Vec<Box<[u8]>>,
    text_len: usize,
}

#[derive(Clone, Debug)]
enum Node {
    Literal(Value),
    /// An index into the expression's properties.
    Property(usize),
    Not(Box<Node>),
    /// Operators that apply from left to right. They are kept flat, so that a long sum needs no
    /// deep recursion.
    Chain(Box<Node>, Vec<(Operator, Node)>),
    Call(&'static Function, Vec<Node>),
}

impl Expression {
    pub fn parse(text: &[u8]) -> Result<Self, ExpressionError> {
        parser::parse(text)
    }

    /// The distinct names that the expression uses, without their `@`, in the order of first use.
    pub fn properties(&self) -> &[Box<[u8]>] {
        &self.properties
    }

    /// The length of its text, which is a rough measure of the work of evaluating it.
    pub fn text_len(&self) -> usize {
        self.text_len
    }

    /// Computes the value. `lookup` is given an index into [`properties`](Self::properties), and
    /// returns `None` if that property is missing. Only `exists` accepts a missing property.
    pub fn evaluate(
        &self,
        mut lookup: impl FnMut(usize) -> Option<Value>,
    ) -> Result<Value, ExpressionError> {
        self.value_of(&self.root, &mut lookup)
    }

    fn value_of(
        &self,
        node: &Node,
        lookup: &mut impl FnMut(usize) -> Option<Value>,
    ) -> Result<Value, ExpressionError> {
        match node {
            Node::Literal(value) => Ok(value.clone()),
            Node::Property(index) => match (lookup(*index), &*self.properties[*index]) {
                (Some(value), _) => Ok(value),
                (None, MATCHED_TERMS) => Ok(Value::Null),
                (None, name) => Err(ExpressionError::Missing(error::lossy(name))),
            },
            Node::Not(operand) => Ok((!self.value_of(operand, lookup)?.is_true()).into()),
            Node::Chain(first, rest) => {
                let mut left = self.value_of(first, lookup)?;
                for (operator, right) in rest {
                    left = operator.apply(&left, || self.value_of(right, lookup))?;
                }
                Ok(left)
            }
            Node::Call(function, arguments) => self.call(function, arguments, lookup),
        }
    }

    fn call(
        &self,
        function: &Function,
        arguments: &[Node],
        lookup: &mut impl FnMut(usize) -> Option<Value>,
    ) -> Result<Value, ExpressionError> {
        // These two do not evaluate all their arguments.
        match (function.name, arguments) {
            ("exists", [Node::Property(index)]) => return Ok(lookup(*index).is_some().into()),
            ("case", [condition, then, otherwise]) => {
                let holds = self.value_of(condition, lookup)?.is_true();
                return self.value_of(if holds { then } else { otherwise }, lookup);
            }
            _ => {}
        }
        let mut values = SmallVec::<[Value; 4]>::new();
        for argument in arguments {
            values.push(self.value_of(argument, lookup)?);
        }
        function.call(&values)
    }
}
