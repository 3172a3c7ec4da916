//! Reading one field of an element's attributes.
//!
//! Attributes are not checked when they are set. As in Redis, they are read only as far as the field,
//! and what comes before it is only skipped, so some that are not valid JSON still match.

use std::borrow::Cow;

use super::tokens::closing_quote;
use super::value::Value;

/// How deeply the arrays of a field that is read may nest.
const MAX_DEPTH: usize = 32;

/// The first field of that name. `None` also if it is an object, or has one inside.
pub fn field<'a>(json: &'a [u8], name: &[u8]) -> Option<Value<'a>> {
    let mut reader = Reader { rest: json };
    reader.expect(b'{')?;
    loop {
        let key = reader.raw_string()?;
        reader.expect(b':')?;
        if key == name {
            return reader.value(0);
        }
        reader.skip_value()?;
        reader.expect(b',')?;
    }
}

struct Reader<'a> {
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    fn start_of_token(&mut self) -> Option<&u8> {
        self.rest = self.rest.trim_ascii_start();
        self.rest.first()
    }

    fn expect(&mut self, byte: u8) -> Option<()> {
        self.rest = self.rest.trim_ascii_start().strip_prefix(&[byte])?;
        Some(())
    }

    /// What is between a string's quotes.
    fn raw_string(&mut self) -> Option<&'a [u8]> {
        self.expect(b'"')?;
        let len = closing_quote(self.rest, b'"')?;
        Some(&self.rest.split_off(..=len)?[..len])
    }

    fn value(&mut self, depth: usize) -> Option<Value<'a>> {
        match self.start_of_token()? {
            b'"' => Some(Value::Text(unescape(self.raw_string()?))),
            b'[' if depth < MAX_DEPTH => self.array(depth),
            b'-' | b'+' | b'0'..=b'9' => {
                let digits = str::from_utf8(self.digits()?).ok()?;
                digits.parse().ok().map(Value::Number)
            }
            _ => self.literal(),
        }
    }

    fn array(&mut self, depth: usize) -> Option<Value<'a>> {
        self.expect(b'[')?;
        let mut items = Vec::new();
        while self.expect(b']').is_none() {
            if !items.is_empty() {
                self.expect(b',')?;
            }
            items.push(self.value(depth + 1)?);
        }
        Some(Value::List(items))
    }

    fn digits(&mut self) -> Option<&'a [u8]> {
        let belongs = |it: &&u8| matches!(it, b'0'..=b'9' | b'+' | b'-' | b'.' | b'e' | b'E');
        let len = self.rest.iter().take_while(belongs).count();
        self.rest.split_off(..len)
    }

    fn literal(&mut self) -> Option<Value<'a>> {
        let len = self
            .rest
            .iter()
            .take_while(|it| it.is_ascii_alphanumeric())
            .count();
        match self.rest.split_off(..len)? {
            b"true" => Some(true.into()),
            b"false" => Some(false.into()),
            b"null" => Some(Value::Null),
            _ => None,
        }
    }

    fn skip_value(&mut self) -> Option<()> {
        match self.start_of_token()? {
            b'"' => self.raw_string().map(drop),
            b'[' => self.skip_nested(b'[', b']'),
            b'{' => self.skip_nested(b'{', b'}'),
            b't' | b'f' | b'n' => self.literal().map(drop),
            _ => self.digits().map(drop),
        }
    }

    fn skip_nested(&mut self, open: u8, close: u8) -> Option<()> {
        self.expect(open)?;
        let mut depth = 1_usize;
        while depth > 0 {
            if self.rest.starts_with(b"\"") {
                self.raw_string()?;
                continue;
            }
            let byte = *self.rest.split_off_first()?;
            depth = depth + usize::from(byte == open) - usize::from(byte == close);
        }
        Some(())
    }
}

/// As in Redis, a backslash before any other letter is just dropped, even that of `\u`.
fn unescape(raw: &[u8]) -> Cow<'_, [u8]> {
    if !raw.contains(&b'\\') {
        return raw.into();
    }
    let mut text = Vec::with_capacity(raw.len());
    let mut bytes = raw.iter().copied();
    while let Some(byte) = bytes.next() {
        text.push(match (byte == b'\\').then(|| bytes.next()).flatten() {
            Some(b'b') => 0x08,
            Some(b'f') => 0x0c,
            Some(b'n') => b'\n',
            Some(b'r') => b'\r',
            Some(b't') => b'\t',
            escaped => escaped.unwrap_or(byte),
        });
    }
    text.into()
}
