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
pub use self::commands::{write_as_commands, write_entries};
pub use self::folder::{Folder, FolderError, manifest_path};
pub use self::manifest::{Manifest, Part};
pub use self::reader::{Damage, Fault, Item, read_commands};

const TIMESTAMP: &str = "#TS:";
const CHECKSUM: &str = "#CRC:";
const CHECKSUM_ALGORITHM: crc_fast::CrcAlgorithm = crc_fast::CrcAlgorithm::Crc64Xz;

/// Appends a checksum line that covers `bytes[start..]`.
fn append_checksum(bytes: &mut Vec<u8>, start: usize) {
    let len = bytes.len() - start;
    let sum = crc_fast::checksum(CHECKSUM_ALGORITHM, &bytes[start..]);
    _ = write!(bytes, "{CHECKSUM}{len}:{sum:016x}\r\n");
}

#[test]
fn the_checksum_is_crc_64_xz() {
    let mut bytes = b"123456789".to_vec();
    append_checksum(&mut bytes, 0);
    assert_eq!(bytes, b"123456789#CRC:9:995dc9bbdf1939fa\r\n");
}
