//! What a command can fail with, in the exact words that clients match on.

use std::borrow::Cow;

use crate::keyspace::WrongType;
use crate::store::Wait;

/// The result of a handler, or of one of its steps. The reply itself goes to the client's buffer.
pub type Outcome<T = ()> = Result<T, Error>;

/// An error reply. Its text starts with a code, such as `ERR` or `WRONGTYPE`.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("ERR syntax error")]
    Syntax,
    #[error("WRONGTYPE Operation against a key holding the wrong kind of value")]
    WrongType,
    #[error("ERR value is not an integer or out of range")]
    NotInteger,
    #[error("ERR value is not a valid float")]
    NotFloat,
    #[error("ERR value is out of range, value must between {0} and {1}")]
    OutOfRange(i64, i64),
    #[error("ERR increment or decrement would overflow")]
    Overflow,
    #[error("ERR increment would produce NaN or Infinity")]
    NotFinite,
    #[error("ERR no such key")]
    NoSuchKey,
    #[error("ERR DB index is out of range")]
    NoSuchDb,
    #[error("ERR string exceeds maximum allowed size (proto-max-bulk-len)")]
    StringTooLong,
    #[error("ERR wrong number of arguments for '{0}' command")]
    Arity(String),
    #[error("ERR invalid expire time in '{0}' command")]
    InvalidExpireTime(String),
    #[error("LOADING Redis is loading the dataset in memory")]
    Loading,
    #[error("OOM command not allowed when used memory > 'maxmemory'.")]
    OutOfMemory,
    #[error("NOAUTH Authentication required.")]
    NoAuth,
    #[error("WRONGPASS invalid username-password pair or user is disabled.")]
    WrongPassword,
    /// Not a failure: the command found nothing, and is to be run again when its keys change.
    #[error("ERR the command would block")]
    WouldBlock(Box<Wait>),
    /// MOVED, ASK or another reason why this cluster node does not serve the request. The text
    /// includes its code.
    #[error("{0}")]
    Redirection(String),
    /// A text that only one command has, under the code `ERR`.
    #[error("ERR {0}")]
    Other(&'static str),
    /// A fixed text that starts with a code of its own, such as `BUSYKEY`.
    #[error("{0}")]
    Coded(&'static str),
    /// A whole text, code included, that quotes the client. Its bytes are sent back as they came.
    #[error("{}", String::from_utf8_lossy(.0))]
    Quoting(Vec<u8>),
}

impl Error {
    /// Fills each `{}` in `template` with the next of `words`.
    pub fn quoting(template: &str, words: &[&[u8]]) -> Self {
        let mut words = words.iter().copied();
        let parts = template
            .split("{}")
            .flat_map(|part| [part.as_bytes(), words.next().unwrap_or_default()]);
        Self::Quoting(parts.flatten().copied().collect())
    }

    /// Makes an `ERR` reply from a cause that is known only at run time, such as an I/O error.
    pub fn failed(cause: impl std::fmt::Display) -> Self {
        Self::Quoting(format!("ERR {cause}").into())
    }

    /// The text to send. Unlike `to_string`, this keeps quoted bytes that are not UTF-8.
    pub fn text(&self) -> Cow<'_, [u8]> {
        match self {
            Self::Quoting(text) => text.into(),
            _ => self.to_string().into_bytes().into(),
        }
    }
}

impl From<WrongType> for Error {
    fn from(_: WrongType) -> Self {
        Self::WrongType
    }
}

impl From<Wait> for Error {
    fn from(wait: Wait) -> Self {
        Self::WouldBlock(Box::new(wait))
    }
}

/// Replaces a generic parse error with the command's own text for it. A syntax error, which means
/// that the argument is missing, stays as it is.
pub trait OrError<T> {
    fn or_error(self, text: &'static str) -> Outcome<T>;
}

impl<T> OrError<T> for Outcome<T> {
    fn or_error(self, text: &'static str) -> Outcome<T> {
        self.map_err(|error| {
            if matches!(error, Error::Syntax) {
                error
            } else {
                Error::Other(text)
            }
        })
    }
}
