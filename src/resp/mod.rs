//! RESP, the wire protocol: parsing requests, writing replies, and parsing the replies of other
//! servers.

mod encode;
mod reply;
mod request;
mod value;

pub use encode::{Word, make_room, request_len, write_command, write_header, write_joined_bulk};
pub use reply::{BufferPool, Mark, Protocol, Reply};
pub use request::{Limits, MAX_BULK_BYTES, Parsed, Progress, ProtocolError, Words, parse};
pub use value::{Aggregate, Malformed, Value, ValueLimits};

/// The version of Redis whose behaviour this is. Clients choose their features by it.
pub const REDIS_VERSION: &str = "8.10.2";
