//! The RDB format: Redis's versions 1 to 15, and Valkey's 80.
//!
//! A snapshot is a header, a sequence of items that each start with an opcode or a type byte, and a
//! CRC-64. [`Reader`] and [`Writer`] handle whole files, and [`Piecewise`] a file that is still
//! arriving. A DUMP payload is a single value in the same encoding.
//!
//! No input is trusted. Every value is checked in full as it is read, so commands can rely on it.

mod array;
mod format;
mod input;
mod legacy;
mod module;
mod output;
mod payload;
mod piecewise;
mod position;
mod read_stream;
mod read_value;
mod reader;
mod template;
mod write_stream;
mod write_value;
mod writer;

pub use self::format::Version;
pub use self::input::Fault;
pub use self::payload::{
    PAYLOADS, dump, dump_libraries, has_right_checksum, restore, restore_libraries,
};
pub use self::piecewise::Piecewise;
pub use self::position::{Position, ReplicationId};
pub use self::reader::{Item, Reader, is_snapshot};
pub use self::writer::{WriteError, Writer, write_keyspace};
