//! The append-only file, in Redis 7's layout: a folder with a manifest, a base and increments.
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
pub use self::folder::Folder;
pub use self::manifest::{Manifest, Part};
pub use self::reader::{Damage, Fault, Item, read_commands};

const TIMESTAMP: &str = "#TS:";
const CHECKSUM: &str = "#CRC:";

/// Ends the batch that starts at `start` with its checksum.
fn seal(bytes: &mut Vec<u8>, start: usize) {
    let mut digest = crc64fast::Digest::new();
    digest.write(&bytes[start..]);
    let len = bytes.len() - start;
    let sum = digest.sum64();
    _ = write!(bytes, "{CHECKSUM}{len}:{sum:016x}\r\n");
}
