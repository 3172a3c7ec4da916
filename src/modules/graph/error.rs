//! Why a query fails. As in FalkorDB, these texts have no code such as `ERR` before them.

use super::value::{Types, Value};
use crate::command;
use crate::keyspace::values::BadEncoding;

pub type Result<T = (), E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("Type mismatch: expected {expected} but was {found}")]
    Mismatch { expected: Types, found: Types },
    #[error("Integer overflow")]
    Overflow,
    #[error("Division by zero")]
    DivisionByZero,
    #[error("Property values can only be of primitive types or arrays of primitive types")]
    NotStorable,
    #[error("'{0}' not defined")]
    Undefined(Box<str>),
    /// A text that only one place has.
    #[error("{0}")]
    Other(Box<str>),
}

impl Error {
    #[cold]
    pub fn mismatch(expected: Types, found: &Value) -> Self {
        let found = found.types();
        Self::Mismatch { expected, found }
    }
}

/// Formats an [`Error`].
macro_rules! error {
    ($($text:tt)*) => { $crate::modules::graph::error::Error::Other(format!($($text)*).into()) };
}

/// Returns an [`Error`] from the function.
macro_rules! fail {
    ($($text:tt)*) => { return Err($crate::modules::graph::error::error!($($text)*).into()) };
}

pub(super) use {error, fail};

impl From<Error> for command::Error {
    fn from(error: Error) -> Self {
        Self::Quoting(error.to_string().into())
    }
}

impl From<BadEncoding> for Error {
    fn from(BadEncoding(cause): BadEncoding) -> Self {
        error!("ERR the graph's data is damaged: {cause}")
    }
}
