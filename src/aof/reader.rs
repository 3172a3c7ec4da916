//! Reading the commands of an AOF file, checking their syntax and their checksums.

use std::io::{self, Read};

use crc_fast::Digest;
use memchr::{memchr, memmem};

use super::{CHECKSUM, CHECKSUM_ALGORITHM, TIMESTAMP};
use crate::resp::{self, Limits, Parsed, Progress, Words};
use crate::text::parse_i64;

const READ_BYTES: usize = 256 * 1024;

/// An error by which the caller of [`read_commands`] stops the reading.
pub type Refusal = Box<dyn std::error::Error + Send + Sync>;

pub enum Item<'a> {
    /// MULTI and EXEC are left out. A transaction's commands are delivered only once its EXEC has
    /// been read, so a truncated transaction is never half applied.
    Command(&'a [&'a [u8]]),
    Timestamp(i64),
}

#[derive(Debug, thiserror::Error)]
pub enum Damage {
    /// The file stops within a command or a transaction, as a crash leaves it, or it ends in
    /// zero bytes, as a power cut can.
    #[error("Unexpected end of file")]
    Truncated,
    #[error("Bad file format")]
    Format,
    #[error("Wrong checksum of the batch that ends at offset {0}")]
    Checksum(u64),
    #[error("{0}")]
    Io(#[from] io::Error),
    /// The caller's callback returned this error.
    #[error("{0}")]
    Refused(Refusal),
}

/// Where and why reading stopped. The file is sound up to `offset`, which is the start of a
/// command, a transaction or a checksummed batch, so truncating it there leaves a valid AOF.
#[derive(Debug)]
pub struct Fault {
    pub offset: u64,
    pub damage: Damage,
}

/// Calls `take` with each item and its offset in the file. `offset` is the position of `input` in
/// the file, which is not 0 after an RDB preamble.
pub fn read_commands(
    mut input: impl Read,
    offset: u64,
    take: &mut dyn FnMut(Item, u64) -> Result<(), Refusal>,
) -> Result<(), Fault> {
    let mut scanner = Scanner {
        offset,
        batch_start: offset,
        digest: Digest::new(CHECKSUM_ALGORITHM),
        take,
    };
    let mut buffer = Vec::new();
    loop {
        // An incomplete command or transaction is parsed again from its start after each read.
        // Doubling the buffer keeps the total work linear.
        let wanted = READ_BYTES.max(buffer.len()) as u64;
        let count = input
            .by_ref()
            .take(wanted)
            .read_to_end(&mut buffer)
            .map_err(|error| scanner.fault(error.into()))?;
        if count == 0 && buffer.is_empty() {
            return Ok(());
        }
        if count == 0 {
            // A corrupted length can make the rest of the file look like one truncated command. A
            // checksum line in that rest shows that more was written, and truncating would lose it.
            let checksum_line = format!("\r\n{CHECKSUM}");
            let damage = match memmem::find(&buffer, checksum_line.as_bytes()) {
                Some(_) => Damage::Format,
                None => Damage::Truncated,
            };
            return Err(scanner.fault(damage));
        }
        // A file's new length can reach the disk without its new bytes, which then read as zeros.
        // No item ends in a zero, so zeros are held back until something else follows them.
        let last_written = buffer.iter().rposition(|&byte| byte != 0);
        let used = scanner.scan(&buffer[..last_written.map_or(0, |last| last + 1)])?;
        buffer.drain(..used);
    }
}

struct Scanner<'a> {
    offset: u64,
    /// The offset at which the last checksum line ended.
    batch_start: u64,
    /// The checksum of the bytes since `batch_start`.
    digest: Digest,
    take: &'a mut dyn FnMut(Item, u64) -> Result<(), Refusal>,
}

impl Scanner<'_> {
    fn fault(&self, damage: Damage) -> Fault {
        Fault {
            offset: if matches!(damage, Damage::Checksum(_)) {
                self.batch_start
            } else {
                self.offset
            },
            damage,
        }
    }

    /// Delivers the complete items at the start of `bytes`, and returns their total length.
    fn scan(&mut self, bytes: &[u8]) -> Result<usize, Fault> {
        let mut used = 0;
        let mut digested = 0;
        let mut words = Words::new();
        loop {
            let rest = &bytes[used..];
            let len = if rest.starts_with(b"#") {
                self.digest.update(&bytes[digested..used]);
                let line = memchr(b'\n', rest).map(|end| &rest[..=end]);
                digested = used + line.map_or(0, <[u8]>::len);
                line.map(|line| self.annotation(line).map(|()| line.len()))
                    .transpose()
            } else {
                self.unit(rest, &mut words)
            };
            let Some(len) = len.map_err(|damage| self.fault(damage))? else {
                break;
            };
            used += len;
            self.offset += len as u64;
        }
        self.digest.update(&bytes[digested..used]);
        Ok(used)
    }

    fn annotation(&mut self, line: &[u8]) -> Result<(), Damage> {
        if let Some(stated) = line.trim_ascii_end().strip_prefix(CHECKSUM.as_bytes()) {
            let sum = self.digest.finalize_reset();
            let found = format!("{}:{sum:016x}", self.offset - self.batch_start);
            if stated != found.as_bytes() && stated != b"0:0000000000000000" {
                return Err(Damage::Checksum(self.offset));
            }
            self.batch_start = self.offset + line.len() as u64;
            return Ok(());
        }
        self.digest.update(line);
        self.timestamp(line)
    }

    /// Delivers the time in `line`, if that is a timestamp annotation.
    fn timestamp(&mut self, line: &[u8]) -> Result<(), Damage> {
        match line
            .trim_ascii_end()
            .strip_prefix(TIMESTAMP.as_bytes())
            .and_then(parse_i64)
        {
            Some(seconds) => {
                (self.take)(Item::Timestamp(seconds), self.offset).map_err(Damage::Refused)
            }
            None => Ok(()),
        }
    }

    /// Delivers one command or one whole transaction, and returns its length. `None` if it is
    /// incomplete.
    fn unit<'b>(
        &mut self,
        bytes: &'b [u8],
        words: &mut Words<'b>,
    ) -> Result<Option<usize>, Damage> {
        let Some(first_len) = command(bytes, words)? else {
            return Ok(None);
        };
        if !words[0].eq_ignore_ascii_case(b"multi") {
            (self.take)(Item::Command(words), self.offset).map_err(Damage::Refused)?;
            return Ok(Some(first_len));
        }
        let mut starts = Vec::new();
        let mut end = first_len;
        loop {
            let rest = &bytes[end..];
            // Redis may write a timestamp inside a transaction. It applies to the whole
            // transaction.
            if rest.starts_with(TIMESTAMP.as_bytes()) {
                let Some(line_end) = memchr(b'\n', rest) else {
                    return Ok(None);
                };
                self.timestamp(&rest[..line_end])?;
                end += line_end + 1;
                continue;
            }
            let Some(len) = command(rest, words)? else {
                return Ok(None);
            };
            end += len;
            if words[0].eq_ignore_ascii_case(b"exec") {
                break;
            }
            starts.push(end - len);
        }
        for start in starts {
            command(&bytes[start..], words)?;
            (self.take)(Item::Command(words), self.offset).map_err(Damage::Refused)?;
        }
        Ok(Some(end))
    }
}

/// Parses one command into `words`, and returns its length. This is stricter than for a client's
/// request: inline commands are refused, and every argument must end with CRLF.
fn command<'a>(bytes: &'a [u8], words: &mut Words<'a>) -> Result<Option<usize>, Damage> {
    if bytes.first().is_some_and(|&first| first != b'*') {
        return Err(Damage::Format);
    }
    words.clear();
    let is_ended = |word: &&[u8]| {
        bytes[word.as_ptr_range().end.addr() - bytes.as_ptr().addr()..].starts_with(b"\r\n")
    };
    match resp::parse(bytes, Progress::default(), Limits::new(usize::MAX), words) {
        Parsed::Request(len) if !words.is_empty() && words.iter().all(is_ended) => Ok(Some(len)),
        _ => command_by_lines(bytes, words),
    }
}

/// Does as [`command`], more slowly. Like Redis, it takes a header that ends in an LF alone.
#[cold]
fn command_by_lines<'a>(bytes: &'a [u8], words: &mut Words<'a>) -> Result<Option<usize>, Damage> {
    words.clear();
    let mut rest = bytes;
    let Some(count) = header(b'*', &mut rest)? else {
        return Ok(None);
    };
    for _ in 0..count {
        let Some(word) = header(b'$', &mut rest)?.and_then(|len| rest.split_off(..len)) else {
            return Ok(None);
        };
        match rest {
            [b'\r', b'\n', after @ ..] => rest = after,
            [] | [b'\r'] => return Ok(None),
            // A file whose line ends were all converted is not cut short, and must not be truncated.
            _ => return Err(Damage::Format),
        }
        words.push(word);
    }
    match count {
        0 => Err(Damage::Format),
        _ => Ok(Some(bytes.len() - rest.len())),
    }
}

/// Reads a line such as `$5`, and returns its number. `None` if the line is incomplete.
fn header(marker: u8, rest: &mut &[u8]) -> Result<Option<usize>, Damage> {
    const MAX_BYTES: usize = 32;
    if rest.first().is_some_and(|&first| first != marker) {
        return Err(Damage::Format);
    }
    let Some(line) = memchr(b'\n', rest).and_then(|end| rest.split_off(..=end)) else {
        return if rest.len() < MAX_BYTES {
            Ok(None)
        } else {
            Err(Damage::Format)
        };
    };
    let number = parse_i64(line[1..].trim_ascii_end()).and_then(|it| it.try_into().ok());
    number.map(Some).ok_or(Damage::Format)
}
