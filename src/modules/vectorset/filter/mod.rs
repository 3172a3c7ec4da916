//! VSIM's FILTER: an expression over the top-level fields of an element's JSON attributes.

mod attributes;
mod parse;
mod tokens;
mod value;

use std::borrow::Cow;

use smallvec::SmallVec;

pub use self::parse::MAX_DEPTH;
pub use self::tokens::MAX_TOKENS;
use self::value::{Operator, Value};

/// An expression in postfix order, so that evaluating it needs no recursion.
pub struct Expression<'a> {
    steps: Vec<Step<'a>>,
    /// The names of the fields that it reads, each once.
    fields: Vec<&'a [u8]>,
}

enum Step<'a> {
    Constant(Value<'a>),
    /// An index into `fields`.
    Field(usize),
    Not,
    Binary(Operator),
}

#[derive(Debug, PartialEq)]
pub enum BadFilter {
    /// `offset` is where the text that the error reply quotes starts.
    Syntax {
        offset: usize,
    },
    TooLong,
    TooDeep,
}

impl Expression<'_> {
    /// It is false if any field that it names is missing or unreadable, even under `or` or `not`.
    pub fn matches(&self, attributes: &[u8]) -> bool {
        let mut fields = SmallVec::<[Value; 4]>::new();
        for name in &self.fields {
            let Some(value) = attributes::field(attributes, name) else {
                return false;
            };
            fields.push(value);
        }
        evaluate(&self.steps, &fields)
    }
}

fn evaluate<'a>(steps: &'a [Step<'a>], fields: &'a [Value<'a>]) -> bool {
    let mut stack = SmallVec::<[Cow<Value>; 8]>::new();
    for step in steps {
        let mut pop = || stack.pop().expect("the parser has checked the operands");
        let result = match step {
            Step::Constant(value) => Cow::Borrowed(value),
            Step::Field(index) => Cow::Borrowed(&fields[*index]),
            Step::Not => Cow::Owned(Value::from(!pop().is_true())),
            Step::Binary(operator) => {
                let (right, left) = (pop(), pop());
                Cow::Owned(operator.apply(&left, &right))
            }
        };
        stack.push(result);
    }
    stack[0].is_true()
}
