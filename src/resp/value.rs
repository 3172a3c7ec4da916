//! Parses the replies of other servers, for Sentinel, a cluster and the command-line tools.
//!
//! The other server may be broken or hostile. Each reader states its [`ValueLimits`], and memory
//! is allocated only for bytes that have arrived, whatever length a header announces.

use std::io::{self, BufRead, ErrorKind, Read};

use super::Reply;
use crate::text::{parse_i64, quote};

const RESP2_TYPES: &[u8] = b"+-:$*";
const RESP3_TYPES: &[u8] = b"+-:$*_,(#!=~%>|";
const MAX_LINE_BYTES: u64 = 16 << 20;

/// A reply in RESP2 or RESP3.
#[derive(Debug, PartialEq)]
pub enum Value {
    Null,
    Status(Vec<u8>),
    Error(Vec<u8>),
    Integer(i64),
    /// The digits as they were sent, so that printing them changes nothing.
    Double(Vec<u8>),
    BigNumber(Vec<u8>),
    Boolean(bool),
    Bulk(Vec<u8>),
    /// The text of a verbatim string, without its `txt:` prefix.
    Verbatim(Vec<u8>),
    Aggregate(Aggregate, Vec<Value>),
}

/// The kinds of reply that hold other replies.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Aggregate {
    Array,
    Set,
    /// The items alternate between keys and values.
    Map,
    Push,
}

impl Aggregate {
    /// A map's keys and values each count as an item.
    pub fn write_header(self, items: usize, reply: &mut Reply) {
        match self {
            Self::Array => reply.array(items),
            Self::Set => reply.set(items),
            Self::Map => reply.map(items / 2),
            Self::Push => reply.push(items),
        }
    }
}

/// What a reader accepts in one reply.
#[derive(Clone, Copy)]
pub struct ValueLimits {
    pub allows_resp3: bool,
    /// How many aggregates may nest. Code that walks a [`Value`] recurses, so this bounds its stack too.
    pub max_depth: usize,
    /// The most items in one aggregate.
    pub max_items: u64,
    /// A bulk string must be shorter than this, and [`Value::parse`] holds the whole reply to it.
    pub max_bytes: usize,
}

impl ValueLimits {
    /// The limits of a client whose user asked for the reply, and may ask for one of any size.
    pub const CLIENT: Self = Self {
        allows_resp3: true,
        max_depth: 128,
        max_items: u64::MAX,
        max_bytes: usize::MAX,
    };
}

/// Why some bytes are not an acceptable reply.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Malformed {
    #[error("got {} as reply type byte", quote(&[*.0]))]
    TypeByte(u8),
    #[error("the reply is nested too deeply")]
    TooDeep,
    #[error("the reply is too long")]
    TooLong,
    #[error("bad length")]
    Length,
    #[error("bad integer")]
    Integer,
    #[error("bad value")]
    Value,
    #[error("a line does not end in CRLF")]
    LineEnd,
    #[error("a string does not end in CRLF")]
    BulkEnd,
}

#[derive(Debug, thiserror::Error)]
enum ReadError {
    /// Input that ends in the middle of a reply is [`ErrorKind::UnexpectedEof`].
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("Protocol error, {0}")]
    Malformed(#[from] Malformed),
}

impl Value {
    /// Reads one reply of any size, waiting for as long as `input` does.
    pub fn read(input: &mut impl BufRead) -> io::Result<Self> {
        let mut reader = Reader {
            input,
            limits: ValueLimits::CLIENT,
        };
        reader.value(0).map_err(|error| match error {
            ReadError::Io(error) => error,
            malformed => io::Error::new(ErrorKind::InvalidData, malformed),
        })
    }

    /// Parses the reply at the start of `input`, and returns it with its length in bytes. Returns
    /// `None` if the rest of the reply has yet to arrive.
    pub fn parse(input: &[u8], limits: ValueLimits) -> Result<Option<(Self, usize)>, Malformed> {
        let window = &input[..input.len().min(limits.max_bytes)];
        let mut rest = window;
        let mut reader = Reader {
            input: &mut rest,
            limits,
        };
        match reader.value(0) {
            Ok(value) => Ok(Some((value, window.len() - rest.len()))),
            Err(ReadError::Malformed(cause)) => Err(cause),
            // Reading a slice fails only at its end.
            Err(ReadError::Io(_)) if window.len() == limits.max_bytes => Err(Malformed::TooLong),
            Err(ReadError::Io(_)) => Ok(None),
        }
    }

    /// Writes the value again, to a client of the protocol that it was read in.
    pub fn write(&self, reply: &mut Reply) {
        match self {
            Self::Null => reply.null(),
            Self::Status(text) => reply.single_line(b'+', text),
            Self::Error(text) => reply.error(text),
            Self::Integer(number) => reply.integer(*number),
            Self::Double(digits) => reply.single_line(b',', digits),
            Self::BigNumber(digits) => reply.single_line(b'(', digits),
            Self::Boolean(holds) => reply.boolean(*holds),
            Self::Bulk(bytes) => reply.bulk(bytes),
            Self::Verbatim(text) => reply.verbatim(text),
            Self::Aggregate(kind, items) => {
                kind.write_header(items.len(), reply);
                for item in items {
                    item.write(reply);
                }
            }
        }
    }

    /// The bytes of any kind of string. Other values have none.
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Status(bytes)
            | Self::Error(bytes)
            | Self::Bulk(bytes)
            | Self::Verbatim(bytes) => bytes,
            _ => &[],
        }
    }

    /// The value of an integer that is not negative.
    pub fn count(&self) -> Option<usize> {
        match self {
            Self::Integer(integer) => (*integer).try_into().ok(),
            _ => None,
        }
    }

    /// The items of any kind of aggregate. Other values have none.
    pub fn items(&self) -> &[Self] {
        match self {
            Self::Aggregate(_, items) => items,
            _ => &[],
        }
    }

    /// The entries of a map, or of the array that stands for one in RESP2.
    pub fn pairs(&self) -> impl Iterator<Item = (&Self, &Self)> {
        let (pairs, _) = self.items().as_chunks();
        pairs.iter().map(|[key, value]| (key, value))
    }

    /// The value of a map's entry, or [`Value::Null`] if there is no such entry.
    pub fn field(&self, name: &str) -> &Self {
        self.pairs()
            .find(|(key, _)| key.bytes() == name.as_bytes())
            .map_or(&Self::Null, |(_, value)| value)
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Self::Error(_))
    }

    pub fn is_push(&self) -> bool {
        matches!(self, Self::Aggregate(Aggregate::Push, _))
    }
}

struct Reader<'a> {
    input: &'a mut dyn BufRead,
    limits: ValueLimits,
}

impl Reader<'_> {
    /// Reads a value that lies inside `depth` aggregates.
    fn value(&mut self, depth: usize) -> Result<Value, ReadError> {
        let type_byte = self.type_byte()?;
        let line = self.line()?;
        let length = parse_i64(&line)
            .and_then(|length| u64::try_from(length).ok())
            .ok_or(Malformed::Length);
        Ok(match type_byte {
            b'_' => Value::Null,
            b'$' | b'*' if line == b"-1" => Value::Null,
            b'+' => Value::Status(line),
            b'-' => Value::Error(line),
            b':' => Value::Integer(parse_i64(&line).ok_or(Malformed::Integer)?),
            b',' if is_numeric(&line) => Value::Double(line),
            b'(' if is_numeric(&line) => Value::BigNumber(line),
            b'#' if line == b"t" || line == b"f" => Value::Boolean(line == b"t"),
            b'$' => Value::Bulk(self.bulk(length?)?),
            b'!' => Value::Error(self.bulk(length?)?),
            b'=' if length? >= 4 => Value::Verbatim(self.bulk(length?)?.split_off(4)),
            b'*' => Value::Aggregate(Aggregate::Array, self.items(length?, depth)?),
            b'~' => Value::Aggregate(Aggregate::Set, self.items(length?, depth)?),
            b'>' => Value::Aggregate(Aggregate::Push, self.items(length?, depth)?),
            b'%' => Value::Aggregate(Aggregate::Map, self.items(length? * 2, depth)?),
            b'|' => {
                // Attributes are dropped, and the reply that they annotate follows them.
                let mut items = self.items(length? * 2 + 1, depth)?;
                items.pop().expect("the count is at least one")
            }
            _ => return Err(Malformed::Value.into()),
        })
    }

    fn type_byte(&mut self) -> Result<u8, ReadError> {
        let mut byte = [0];
        self.input.read_exact(&mut byte)?;
        let known = if self.limits.allows_resp3 {
            RESP3_TYPES
        } else {
            RESP2_TYPES
        };
        if !known.contains(&byte[0]) {
            return Err(Malformed::TypeByte(byte[0]).into());
        }
        Ok(byte[0])
    }

    /// Reads the rest of a line, and returns it without its CRLF.
    fn line(&mut self) -> Result<Vec<u8>, ReadError> {
        let mut line = Vec::new();
        let mut input = Read::take(&mut self.input, MAX_LINE_BYTES);
        input.read_until(b'\n', &mut line)?;
        if !line.ends_with(b"\n") && input.limit() > 0 {
            return Err(io::Error::from(ErrorKind::UnexpectedEof).into());
        }
        if !line.ends_with(b"\r\n") {
            return Err(Malformed::LineEnd.into());
        }
        line.truncate(line.len() - 2);
        Ok(line)
    }

    fn bulk(&mut self, length: u64) -> Result<Vec<u8>, ReadError> {
        if length >= self.limits.max_bytes as u64 {
            return Err(Malformed::TooLong.into());
        }
        let mut bytes = Vec::new();
        Read::take(&mut self.input, length).read_to_end(&mut bytes)?;
        let mut end = [0; 2];
        self.input.read_exact(&mut end)?;
        if &end != b"\r\n" {
            return Err(Malformed::BulkEnd.into());
        }
        Ok(bytes)
    }

    /// Reads the items of an aggregate that itself lies inside `depth` others.
    fn items(&mut self, count: u64, depth: usize) -> Result<Vec<Value>, ReadError> {
        if depth >= self.limits.max_depth {
            return Err(Malformed::TooDeep.into());
        }
        if count > self.limits.max_items {
            return Err(Malformed::TooLong.into());
        }
        let mut items = Vec::new();
        for _ in 0..count {
            items.push(self.value(depth + 1)?);
        }
        Ok(items)
    }
}

/// Whether the text has only characters that occur in numbers, `inf` and `nan`, and so is safe to print.
fn is_numeric(text: &[u8]) -> bool {
    text.iter()
        .all(|byte| b"0123456789+-.einfa".contains(&byte.to_ascii_lowercase()))
}

#[cfg(test)]
mod tests {
    use super::*;

    const STRICT: ValueLimits = ValueLimits {
        allows_resp3: false,
        max_depth: 2,
        max_items: 3,
        max_bytes: 32,
    };

    #[test]
    fn a_reply_is_incomplete_until_its_last_byte() {
        let input = b"*3\r\n$2\r\nhi\r\n*1\r\n:-1\r\n$-1\r\n+next";
        let len = input.len() - "+next".len();
        for end in 0..len {
            assert_eq!(Value::parse(&input[..end], STRICT), Ok(None), "{end}");
        }
        let inner = Value::Aggregate(Aggregate::Array, vec![Value::Integer(-1)]);
        let items = vec![Value::Bulk(b"hi".into()), inner, Value::Null];
        let expected = Value::Aggregate(Aggregate::Array, items);
        assert_eq!(Value::parse(input, STRICT), Ok(Some((expected, len))));
    }

    #[test]
    fn each_limit_is_enforced() {
        for (input, cause) in [
            (&b"%0\r\n"[..], Malformed::TypeByte(b'%')),
            (b"*1\r\n*1\r\n*0\r\n", Malformed::TooDeep),
            (b"*4\r\n", Malformed::TooLong),
            (b"$32\r\n", Malformed::TooLong),
            (&[b'+'; 32], Malformed::TooLong),
            (b"$-2\r\n", Malformed::Length),
            (b":x\r\n", Malformed::Integer),
            (b"+OK\n", Malformed::LineEnd),
            (b"$1\r\nabc", Malformed::BulkEnd),
        ] {
            assert_eq!(
                Value::parse(input, STRICT),
                Err(cause),
                "{}",
                input.escape_ascii()
            );
        }
    }

    #[test]
    fn a_client_reads_resp3_and_skips_attributes() {
        let mut input = &b"|1\r\n+a\r\n+b\r\n%1\r\n+text\r\n=6\r\ntxt:hi\r\n?"[..];
        let map = Value::read(&mut input).unwrap();
        assert_eq!(map.field("text"), &Value::Verbatim(b"hi".into()));
        let error = Value::read(&mut input).unwrap_err();
        assert_eq!(
            error.to_string(),
            "Protocol error, got \"?\" as reply type byte"
        );
    }
}
