//! Replies, read from a server that may be broken.

use std::io::{self, BufRead, ErrorKind, Read};

use crate::text::{parse_i64, quote};

/// Everything that walks a reply recurses, so this bounds them all.
const MAX_DEPTH: usize = 128;
const MAX_LINE_BYTES: u64 = 16 << 20;

#[derive(Debug, PartialEq)]
pub enum Reply {
    Null,
    Status(Vec<u8>),
    Error(Vec<u8>),
    Integer(i64),
    Double(Vec<u8>),
    BigNumber(Vec<u8>),
    Boolean(bool),
    Bulk(Vec<u8>),
    Verbatim(Vec<u8>),
    Many(Kind, Vec<Reply>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Array,
    Set,
    /// Keys and values by turns.
    Map,
    Push,
}

impl Reply {
    pub fn read(input: &mut impl BufRead) -> io::Result<Self> {
        Self::read_at(input, 0)
    }

    fn read_at(input: &mut impl BufRead, depth: usize) -> io::Result<Self> {
        if depth > MAX_DEPTH {
            return Err(broken("the reply is nested too deeply"));
        }
        let marker = *input.fill_buf()?.first().ok_or(ErrorKind::UnexpectedEof)?;
        if !b"_+-:,(#$!=*~%>|".contains(&marker) {
            return Err(broken(&format!(
                "got {} as reply type byte",
                quote(&[marker])
            )));
        }
        input.consume(1);
        let line = read_line(input)?;
        let length = || {
            parse_i64(&line)
                .and_then(|length| u64::try_from(length).ok())
                .ok_or_else(|| broken("bad length"))
        };
        let mut items = |count: u64| -> io::Result<Vec<Self>> {
            (0..count)
                .map(|_| Self::read_at(input, depth + 1))
                .collect()
        };
        let is_number = line
            .iter()
            .all(|byte| b"0123456789+-.einfa".contains(&byte.to_ascii_lowercase()));
        Ok(match marker {
            b'_' => Self::Null,
            b'$' | b'*' if line == b"-1" => Self::Null,
            b'+' => Self::Status(line),
            b'-' => Self::Error(line),
            b':' => Self::Integer(parse_i64(&line).ok_or_else(|| broken("bad integer"))?),
            b',' if is_number => Self::Double(line),
            b'(' if is_number => Self::BigNumber(line),
            b'#' if line == b"t" || line == b"f" => Self::Boolean(line == b"t"),
            b'$' => Self::Bulk(read_bulk(input, length()?)?),
            b'!' => Self::Error(read_bulk(input, length()?)?),
            b'=' if length()? >= 4 => Self::Verbatim(read_bulk(input, length()?)?.split_off(4)),
            b'*' => Self::Many(Kind::Array, items(length()?)?),
            b'~' => Self::Many(Kind::Set, items(length()?)?),
            b'>' => Self::Many(Kind::Push, items(length()?)?),
            b'%' => Self::Many(Kind::Map, items(length()? * 2)?),
            // Attributes annotate the reply that follows them.
            b'|' => items(length()? * 2 + 1)?.pop().unwrap_or(Self::Null),
            _ => return Err(broken("bad value")),
        })
    }

    /// Empty unless it is some kind of string.
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Status(bytes)
            | Self::Error(bytes)
            | Self::Bulk(bytes)
            | Self::Verbatim(bytes) => bytes,
            _ => &[],
        }
    }

    /// Empty unless it is some kind of collection.
    pub fn items(&self) -> &[Self] {
        if let Self::Many(_, items) = self {
            items
        } else {
            &[]
        }
    }

    /// The entries of a map, or of the array that stands for one in RESP2.
    pub fn pairs(&self) -> impl Iterator<Item = (&Self, &Self)> {
        self.items()
            .as_chunks()
            .0
            .iter()
            .map(|[key, value]| (key, value))
    }

    pub fn field(&self, name: &str) -> &Self {
        self.pairs()
            .find(|(key, _)| key.bytes() == name.as_bytes())
            .map_or(&Self::Null, |(_, value)| value)
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Self::Error(_))
    }

    pub fn is_push(&self) -> bool {
        matches!(self, Self::Many(Kind::Push, _))
    }
}

fn broken(how: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("Protocol error, {how}"))
}

fn read_line(input: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let mut line = Vec::new();
    input.take(MAX_LINE_BYTES).read_until(b'\n', &mut line)?;
    if !line.ends_with(b"\r\n") {
        return Err(broken("a line does not end in CRLF"));
    }
    line.truncate(line.len() - 2);
    Ok(line)
}

/// The buffer grows as the bytes arrive, whatever length was promised.
fn read_bulk(input: &mut impl BufRead, length: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut end = [0; 2];
    input.take(length).read_to_end(&mut bytes)?;
    input.read_exact(&mut end)?;
    if &end == b"\r\n" {
        Ok(bytes)
    } else {
        Err(broken("a string does not end in CRLF"))
    }
}
