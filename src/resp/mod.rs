//! The wire format: requests in, replies out.

mod encode;
mod reply;
mod request;

pub use encode::{Word, write_header};
pub use reply::{BufferPool, Mark, Protocol, Reply};
pub use request::{Limits, Parsed, Progress, ProtocolError, Words, parse};
