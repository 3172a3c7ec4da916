//! Reads the RDB format's lengths and strings from untrusted bytes, and keeps their checksum.

use std::io::{self, Cursor, Read};

use crc_fast::Digest;

use super::format::{checksum, length};
use crate::collections::lzf;

const READ_BYTES: usize = 256 * 1024;

/// The length of a source that is still arriving.
pub const UNKNOWN_LEN: u64 = u64::MAX;

/// Why RDB data could not be read.
#[derive(Debug, thiserror::Error)]
pub enum Damage {
    #[error("Unexpected EOF reading RDB file")]
    Truncated,
    #[error("Wrong signature: this is not an RDB file")]
    Signature,
    #[error("Can't handle RDB format version {0}")]
    Version(u16),
    #[error("RDB CRC error: the checksum is {found:016x} where {stated:016x} is stated")]
    Checksum { stated: u64, found: u64 },
    #[error("Unknown RDB type or opcode {0}")]
    Kind(u8),
    #[error("Can't handle RDB format version {1}: it has the unknown type or opcode {0}")]
    NewKind(u8, u16),
    #[error("A key has metadata of the module class '{0}', which this reddle does not have")]
    KeyMetadata(String),
    #[error("It holds data of the module type '{0}', which this reddle does not have")]
    Module(String),
    #[error("It holds version {1} of the module type '{0}', which is too new")]
    ModuleVersion(&'static str, u16),
    #[error("Bad data format: {0}")]
    Format(&'static str),
    #[error("{0}")]
    Io(#[from] io::Error),
}

/// [`Damage`], with the offset in the file at which it was found.
#[derive(Debug, thiserror::Error)]
#[error("{damage}, at offset {offset}")]
pub struct Fault {
    pub offset: u64,
    pub damage: Damage,
}

pub type Checked<T> = Result<T, Damage>;

/// Fails with [`Damage::Format`] and the text `otherwise`, unless the condition holds.
pub fn require(holds: bool, otherwise: &'static str) -> Checked<()> {
    if holds {
        Ok(())
    } else {
        Err(Damage::Format(otherwise))
    }
}

/// Is called with the offset before each read from the source. An error ends the reading.
pub type Observer<'a> = &'a dyn Fn(u64) -> io::Result<()>;

/// A buffered reader that knows the length of its source, so that a forged length fails as
/// [`Damage::Truncated`] before anything is allocated for it.
pub struct Input<'a> {
    source: Box<dyn Read + 'a>,
    buffer: Vec<u8>,
    /// The offset in `buffer` of the first unread byte.
    at: usize,
    /// How many bytes came before the buffer, and their checksum.
    passed: u64,
    digest: Digest,
    total: u64,
    pub observer: Option<Observer<'a>>,
}

impl<'a> Input<'a> {
    /// `source` has `total` bytes, which bounds every length in it.
    pub fn new(source: impl Read + 'a, total: u64) -> Self {
        Self {
            source: Box::new(source),
            buffer: Vec::new(),
            at: 0,
            passed: 0,
            digest: checksum(),
            total,
            observer: None,
        }
    }

    pub fn offset(&self) -> u64 {
        self.passed + self.at as u64
    }

    pub fn remaining(&self) -> u64 {
        self.total.saturating_sub(self.offset())
    }

    /// How many unread bytes are known to exist, which bounds what a forged count can reserve. If the
    /// source's length is unknown, those are only the bytes in the buffer.
    pub fn vouched_for(&self) -> usize {
        match self.total {
            UNKNOWN_LEN => self.buffer.len() - self.at,
            _ => self.remaining() as usize,
        }
    }

    /// The checksum of all that was read.
    pub fn sum(&mut self) -> u64 {
        self.drop_read();
        self.digest.finalize()
    }

    /// The unread bytes: those in the buffer, and then the rest of the source.
    pub fn into_rest(mut self) -> impl Read + 'a {
        self.drop_read();
        Cursor::new(self.buffer).chain(self.source)
    }

    /// Adds the bytes that were read to the checksum, and drops them from the buffer.
    fn drop_read(&mut self) {
        self.digest.update(&self.buffer[..self.at]);
        self.buffer.drain(..self.at);
        self.passed += self.at as u64;
        self.at = 0;
    }

    #[inline]
    pub fn take(&mut self, len: usize) -> Checked<&[u8]> {
        if self.buffer.len() - self.at < len {
            self.refill(len)?;
        }
        self.at += len;
        Ok(&self.buffer[self.at - len..self.at])
    }

    #[cold]
    fn refill(&mut self, len: usize) -> Checked<()> {
        if len as u64 > self.remaining() {
            return Err(Damage::Truncated);
        }
        if let Some(observer) = self.observer {
            observer(self.offset())?;
        }
        self.drop_read();
        let wanted = (len.max(READ_BYTES) as u64).min(self.remaining()) - self.buffer.len() as u64;
        if self.total == UNKNOWN_LEN {
            self.read_what_has_arrived(len)?;
        } else {
            self.buffer.reserve(wanted as usize);
            (self.source.by_ref().take(wanted)).read_to_end(&mut self.buffer)?;
        }
        if self.buffer.len() < len {
            Err(Damage::Truncated)
        } else {
            Ok(())
        }
    }

    /// Fills the buffer to `len` bytes, or until the source ends, and waits for no more than that.
    fn read_what_has_arrived(&mut self, len: usize) -> io::Result<()> {
        let mut piece = [0; 16 * 1024];
        while self.buffer.len() < len {
            match self.source.read(&mut piece)? {
                0 => break,
                count => self.buffer.extend_from_slice(&piece[..count]),
            }
        }
        Ok(())
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Checked<[u8; N]> {
        Ok(self.take(N)?.try_into().expect("that many were taken"))
    }

    #[inline]
    pub fn byte(&mut self) -> Checked<u8> {
        Ok(self.take(1)?[0])
    }

    pub fn millis(&mut self) -> Checked<i64> {
        self.array().map(i64::from_le_bytes)
    }

    #[inline]
    pub fn length(&mut self) -> Checked<u64> {
        let first = self.byte()?;
        self.length_from(first)
    }

    #[inline]
    fn length_from(&mut self, first: u8) -> Checked<u64> {
        Ok(match first {
            ..length::BITS_14 => first.into(),
            length::BITS_14..length::BITS_32 => {
                u16::from_be_bytes([first - length::BITS_14, self.byte()?]).into()
            }
            length::BITS_32 => u32::from_be_bytes(self.array()?).into(),
            length::BITS_64 => u64::from_be_bytes(self.array()?),
            _ => return Err(Damage::Format("a length has an unknown encoding")),
        })
    }

    /// Reads the number of items that follow. Each takes at least a byte, so a count above the
    /// remaining length is refused.
    pub fn count(&mut self) -> Checked<usize> {
        let count = self.length()?;
        if count > self.remaining() {
            Err(Damage::Truncated)
        } else {
            Ok(count as usize)
        }
    }

    /// How many of `count` items to make room for. In a source of unknown length, a count is not
    /// checked against anything.
    pub fn expected(&self, count: usize) -> usize {
        count.min(self.vouched_for().max(READ_BYTES))
    }

    /// Reads a string in any of its encodings (plain, integer or LZF) into `out`, replacing its
    /// contents.
    #[inline]
    pub fn string<'o>(&mut self, out: &'o mut Vec<u8>) -> Checked<&'o [u8]> {
        out.clear();
        let mut digits =
            |number: i32| out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        match self.byte()? {
            length::INT_8 => digits(i8::from_le_bytes(self.array()?).into()),
            length::INT_16 => digits(i16::from_le_bytes(self.array()?).into()),
            length::INT_32 => digits(i32::from_le_bytes(self.array()?)),
            length::COMPRESSED => {
                let stored_len = self.count()?;
                let len = string_len(self.length()?)?;
                lzf::decompress(self.take(stored_len)?, len, out)
                    .map_err(|_| Damage::Format("invalid LZF string"))?;
            }
            first => {
                let len = string_len(self.length_from(first)?)?;
                out.extend_from_slice(self.take(len)?);
            }
        }
        Ok(out)
    }

    pub fn owned_string(&mut self) -> Checked<Vec<u8>> {
        let mut string = Vec::new();
        self.string(&mut string)?;
        Ok(string)
    }
}

/// Checks a string's length. Keys, members and packed elements store their lengths in 32 bits, so
/// the limit is a little under 4 GiB, which leaves room for their framing.
#[inline]
fn string_len(len: u64) -> Checked<usize> {
    require(
        len <= crate::resp::MAX_BULK_BYTES as u64,
        "a string is 4 GiB or longer",
    )?;
    Ok(len as usize)
}
