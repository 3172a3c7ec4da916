//! Why an expression cannot be parsed or evaluated, in RediSearch's words.

use crate::command::Error;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum ExpressionError {
    #[error("Syntax error at offset {offset} near '{near}'")]
    Syntax { offset: usize, near: String },
    #[error("{0}: Unknown symbol '{1}'")]
    AfterUnknownSymbol(Box<Self>, String),
    #[error("Unknown symbol '{0}'")]
    UnknownSymbol(String),
    #[error("Unknown function name '{0}'")]
    UnknownFunction(String),
    #[error("Expression is nested more than {} deep", super::parser::MAX_DEPTH)]
    TooDeep,
    #[error("Expression is longer than {} bytes", super::parser::MAX_TEXT_BYTES)]
    TooLong,
    #[error("{0}: has no value, consider using EXISTS if applicable")]
    Missing(String),
    #[error("Could not convert value to a number")]
    NotNumeric,
    #[error("Error converting string '{0}' to number")]
    NotComparable(String),
    #[error("to_number: cannot convert string '{0}'")]
    NotConvertible(String),
    #[error("Invalid arguments for function '{0}'")]
    Arity(&'static str),
    #[error("Invalid number of arguments for {0}")]
    ArgumentCount(&'static str),
    #[error(
        "Invalid type ({found}) for argument {index} in function '{function}'. {test} was false."
    )]
    WrongType {
        found: u8,
        index: usize,
        function: &'static str,
        test: &'static str,
    },
    #[error(
        "The result of format is longer than {} bytes",
        super::strings::MAX_FORMATTED_BYTES
    )]
    ResultTooLong,
    /// A text that only one function has.
    #[error("{0}")]
    Other(&'static str),
}

impl From<ExpressionError> for Error {
    fn from(error: ExpressionError) -> Self {
        Self::Quoting(error.to_string().into())
    }
}

pub fn lossy(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
