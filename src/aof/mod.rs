//! The files of the append-only file (AOF), in Redis 7's multi-part layout.
//!
//! The AOF is a folder. Its base file holds the whole dataset as of the last rewrite, its increments
//! hold the commands since then, and its manifest lists them in order. When to append, fsync and
//! rewrite is decided in `persistence`.
//!
//! Besides commands, a file may have annotation lines, which Redis and Valkey skip:
//!
//! | Line | Meaning |
//! |---|---|
//! | `#TS:seconds` | What follows was written at this Unix time |
//! | `#CRC:length:hex` | The length and CRC-64/XZ of the bytes since the last such line. A length of 0 starts a run of them |

mod appender;
mod commands;
mod folder;
mod manifest;
mod reader;

use std::io::Write;

pub use self::appender::Appender;
pub use self::commands::write_as_commands;
pub use self::folder::{Folder, FolderError};
pub use self::manifest::{Manifest, Part};
pub use self::reader::{Damage, Fault, Item, read_commands};

const TIMESTAMP: &str = "#TS:";
const CHECKSUM: &str = "#CRC:";

/// Appends a checksum line that covers `bytes[start..]`.
fn append_checksum(bytes: &mut Vec<u8>, start: usize) {
    let mut digest = crc64fast::Digest::new();
    digest.write(&bytes[start..]);
    let len = bytes.len() - start;
    let sum = digest.sum64();
    _ = write!(bytes, "{CHECKSUM}{len}:{sum:016x}\r\n");
}
