//! Parses requests into slices of the input. It keeps no state and allocates nothing for a
//! length that is only announced.

#[cfg(test)]
mod tests;

use memchr::memchr;
use smallvec::SmallVec;

use crate::text::{parse_i64, split_args};

/// The words of the requests parsed so far. They are stored inline unless there are very many.
pub type Words<'a> = SmallVec<[&'a [u8]; 256]>;

/// The longest argument, whatever `proto-max-bulk-len` says. Keys and members store 32-bit lengths,
/// and need a little room for headers.
pub const MAX_BULK_BYTES: usize = u32::MAX as usize - 64;
const MAX_LINE_BYTES: usize = 64 * 1024;
const MAX_WORDS: i64 = i32::MAX as i64;
const LINE_END: usize = 2;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    words: usize,
    bulk_bytes: usize,
    authenticated: bool,
}

impl Limits {
    /// The limits before AUTH: enough for HELLO with every option, and no more.
    pub const UNAUTHENTICATED: Self = Self {
        words: 10,
        bulk_bytes: 16 * 1024,
        authenticated: false,
    };

    pub fn new(bulk_bytes: usize) -> Self {
        Self {
            words: MAX_WORDS as usize,
            bulk_bytes: bulk_bytes.min(MAX_BULK_BYTES),
            authenticated: true,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("invalid multibulk length")]
    WordCount,
    #[error("invalid bulk length")]
    BulkLength,
    #[error("unauthenticated multibulk length")]
    UnauthenticatedWordCount,
    #[error("unauthenticated bulk length")]
    UnauthenticatedBulkLength,
    #[error("too big mbulk count string")]
    WordCountLine,
    #[error("too big bulk count string")]
    BulkLengthLine,
    #[error("too big inline request")]
    InlineLine,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
}

/// How much of an unfinished request was checked, so that each read does not go over it again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub checked_bytes: usize,
    words_left: usize,
    /// The request is at least this long.
    pub needed_bytes: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Parsed {
    /// A request of this many bytes, whose words were appended. An empty request has none.
    Request(usize),
    /// An inline request of this many bytes that uses quotes. Its words had to be unescaped, so
    /// they are copies and not slices of the input.
    Quoted(usize, Vec<Vec<u8>>),
    Incomplete(Progress),
    Invalid(ProtocolError),
}

/// Why parsing stopped short of a request.
enum Stop {
    Incomplete(Progress),
    Invalid(ProtocolError),
}

impl From<Stop> for Parsed {
    fn from(stop: Stop) -> Self {
        match stop {
            Stop::Incomplete(progress) => Self::Incomplete(progress),
            Stop::Invalid(error) => Self::Invalid(error),
        }
    }
}

/// Parses the request at the start of `input`. `progress` is what an earlier call returned for
/// the same request, or the default.
#[inline(always)]
pub fn parse<'a>(
    input: &'a [u8],
    progress: Progress,
    limits: Limits,
    words: &mut Words<'a>,
) -> Parsed {
    match input.first() {
        Some(b'*') => {}
        Some(_) => return inline(input, words),
        None => return Parsed::Incomplete(progress),
    }
    if progress.words_left > 0
        && let Err(stop) = check_rest(input, progress, limits)
    {
        return stop.into();
    }
    let kept = words.len();
    match array(input, limits, words) {
        Ok(len) => Parsed::Request(len),
        Err(stop) => {
            words.truncate(kept);
            stop.into()
        }
    }
}

#[inline(never)]
fn check_rest(input: &[u8], progress: Progress, limits: Limits) -> Result<usize, Stop> {
    bulks(
        input,
        progress.checked_bytes,
        progress.words_left,
        limits,
        |_| {},
    )
}

#[inline(always)]
fn array<'a>(input: &'a [u8], limits: Limits, words: &mut Words<'a>) -> Result<usize, Stop> {
    let (count, start) = match short_length(input, b'*') {
        Some(header) => header,
        None => word_count(input)?,
    };
    if count > limits.words {
        return Err(Stop::Invalid(ProtocolError::UnauthenticatedWordCount));
    }
    bulks(input, start, count, limits, |word| words.push(word))
}

#[inline(always)]
fn bulks<'a>(
    input: &'a [u8],
    at: usize,
    count: usize,
    limits: Limits,
    mut found: impl FnMut(&'a [u8]),
) -> Result<usize, Stop> {
    let mut rest = &input[at..];
    for words_left in (1..count + 1).rev() {
        let at = input.len() - rest.len();
        let incomplete = |needed_bytes| {
            Stop::Incomplete(Progress {
                checked_bytes: at,
                words_left,
                needed_bytes,
            })
        };
        let (len, start) = match short_length(rest, b'$') {
            Some(header) => header,
            None => bulk_length(rest, limits)
                .map_err(Stop::Invalid)?
                .ok_or(incomplete(0))?,
        };
        let end = start + len + LINE_END;
        if end > rest.len() {
            return Err(incomplete(at + end));
        }
        found(&rest[start..start + len]);
        rest = &rest[end..];
    }
    Ok(input.len() - rest.len())
}

/// The fast path for a header of one or two digits. Returns its number and the offset of its end.
#[inline(always)]
fn short_length(input: &[u8], marker: u8) -> Option<(usize, usize)> {
    match *input.first_chunk::<5>()? {
        [first, ..] if first != marker => None,
        [_, ones @ b'0'..=b'9', b'\r', _, _] => Some((usize::from(ones - b'0'), 4)),
        [_, tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', _] => {
            Some((usize::from((tens - b'0') * 10 + (ones - b'0')), 5))
        }
        _ => None,
    }
}

/// The header line that `input` starts with, without its CRLF, or `None` if it is incomplete.
fn header_line(input: &[u8], too_long: ProtocolError) -> Result<Option<&[u8]>, ProtocolError> {
    match memchr(b'\r', &input[..input.len().min(MAX_LINE_BYTES)]) {
        Some(end) => Ok((end + LINE_END <= input.len()).then(|| &input[..end])),
        None if input.len() > MAX_LINE_BYTES => Err(too_long),
        None => Ok(None),
    }
}

#[inline(never)]
fn word_count(input: &[u8]) -> Result<(usize, usize), Stop> {
    let line = header_line(input, ProtocolError::WordCountLine)
        .map_err(Stop::Invalid)?
        .ok_or(Stop::Incomplete(Progress::default()))?;
    match parse_i64(&line[1..]) {
        Some(count @ ..=MAX_WORDS) => Ok((count.max(0) as usize, line.len() + LINE_END)),
        _ => Err(Stop::Invalid(ProtocolError::WordCount)),
    }
}

#[inline(never)]
fn bulk_length(input: &[u8], limits: Limits) -> Result<Option<(usize, usize)>, ProtocolError> {
    let Some(line) = header_line(input, ProtocolError::BulkLengthLine)? else {
        return Ok(None);
    };
    let [b'$', digits @ ..] = line else {
        return Err(ProtocolError::ExpectedBulk(input[0]));
    };
    match parse_i64(digits).and_then(|len| usize::try_from(len).ok()) {
        Some(len) if len <= limits.bulk_bytes => Ok(Some((len, line.len() + LINE_END))),
        Some(_) if !limits.authenticated => Err(ProtocolError::UnauthenticatedBulkLength),
        _ => Err(ProtocolError::BulkLength),
    }
}

#[inline(never)]
fn inline<'a>(input: &'a [u8], words: &mut Words<'a>) -> Parsed {
    let Some(end) = memchr(b'\n', &input[..input.len().min(MAX_LINE_BYTES + 1)]) else {
        return match input.len() > MAX_LINE_BYTES {
            true => Parsed::Invalid(ProtocolError::InlineLine),
            false => Parsed::Incomplete(Progress::default()),
        };
    };
    let line = input[..end].strip_suffix(b"\r").unwrap_or(&input[..end]);
    if line
        .iter()
        .all(|&byte| byte >= b' ' && byte != b'"' && byte != b'\'')
    {
        words.extend(
            line.split(|&byte| byte == b' ')
                .filter(|word| !word.is_empty()),
        );
        return Parsed::Request(end + 1);
    }
    match split_args(line) {
        Ok(words) => Parsed::Quoted(end + 1, words),
        Err(_) => Parsed::Invalid(ProtocolError::UnbalancedQuotes),
    }
}
