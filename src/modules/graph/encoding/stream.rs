//! FalkorDB gathers its fields into big strings, which are all that the RDB file sees of them.
//!
//! A field is a tag and then eight little-endian bytes: a number, a double, or the length of the bytes
//! that follow. No field spans two strings. One that is too long for any is a lone tag at the end of one
//! string, and is then the whole of the next.

use super::{Checked, require};
use crate::keyspace::AuxField;
use crate::keyspace::values::{BadEncoding, Decoder, Encoder};

const CHUNK_BYTES: usize = 256_000;
const FIELD_BYTES: usize = 9;

mod tag {
    pub const BYTES: u8 = 0;
    pub const DOUBLE: u8 = 2;
    pub const SIGNED: u8 = 3;
    pub const UNSIGNED: u8 = 4;
    pub const LONG_BYTES: u8 = 6;
}

pub struct Writer<'a> {
    out: &'a mut dyn Encoder,
    chunk: Vec<u8>,
}

impl<'a> Writer<'a> {
    pub fn new(out: &'a mut dyn Encoder) -> Self {
        Self {
            out,
            chunk: Vec::new(),
        }
    }

    fn field(&mut self, tag: u8, word: [u8; 8], bytes: &[u8]) {
        // One byte is always left, for the tag of a long field.
        if self.chunk.len() + FIELD_BYTES + bytes.len() >= CHUNK_BYTES {
            self.flush();
        }
        self.chunk.push(tag);
        self.chunk.extend(word);
        self.chunk.extend_from_slice(bytes);
    }

    pub fn signed(&mut self, number: i64) {
        self.field(tag::SIGNED, number.to_le_bytes(), &[]);
    }

    pub fn flush(&mut self) {
        if !self.chunk.is_empty() {
            self.out.bytes(&self.chunk);
            self.chunk.clear();
        }
    }
}

impl Encoder for Writer<'_> {
    fn unsigned(&mut self, number: u64) {
        self.field(tag::UNSIGNED, number.to_le_bytes(), &[]);
    }

    fn double(&mut self, number: f64) {
        self.field(tag::DOUBLE, number.to_le_bytes(), &[]);
    }

    fn bytes(&mut self, bytes: &[u8]) {
        if FIELD_BYTES + bytes.len() < CHUNK_BYTES {
            return self.field(tag::BYTES, (bytes.len() as u64).to_le_bytes(), bytes);
        }
        self.chunk.push(tag::LONG_BYTES);
        self.flush();
        self.out.bytes(bytes);
    }
}

const CUT_SHORT: BadEncoding = BadEncoding("a graph's field is cut short");

pub struct Reader<'a> {
    input: &'a mut dyn Decoder,
    chunk: Vec<u8>,
    at: usize,
    /// The strings that have been read, for as long as they may be needed again.
    pub kept: Option<Vec<AuxField>>,
}

impl<'a> Reader<'a> {
    pub fn new(input: &'a mut dyn Decoder) -> Self {
        Self {
            input,
            chunk: Vec::new(),
            at: 0,
            kept: Some(Vec::new()),
        }
    }

    fn next_string(&mut self) -> Checked<Vec<u8>> {
        let string = self.input.bytes()?;
        if let Some(kept) = &mut self.kept {
            kept.bytes(&string);
        }
        Ok(string)
    }

    fn tag(&mut self) -> Checked<u8> {
        if self.at == self.chunk.len() {
            (self.chunk, self.at) = (self.next_string()?, 0);
        }
        Ok(self.take(1)?[0])
    }

    fn take(&mut self, len: usize) -> Checked<&[u8]> {
        let bytes = self.chunk[self.at..].get(..len).ok_or(CUT_SHORT)?;
        self.at += len;
        Ok(bytes)
    }

    /// The eight bytes after a tag that was `found`.
    fn word(&mut self, found: u8, expected: u8) -> Checked<[u8; 8]> {
        require(found == expected, "a graph has an unexpected field")?;
        Ok(self.take(8)?.try_into().expect("it is eight bytes"))
    }

    fn field(&mut self, expected: u8) -> Checked<[u8; 8]> {
        let found = self.tag()?;
        self.word(found, expected)
    }

    pub fn signed(&mut self) -> Checked<i64> {
        self.field(tag::SIGNED).map(i64::from_le_bytes)
    }
}

impl Decoder for Reader<'_> {
    fn unsigned(&mut self) -> Checked<u64> {
        self.field(tag::UNSIGNED).map(u64::from_le_bytes)
    }

    fn double(&mut self) -> Checked<f64> {
        self.field(tag::DOUBLE).map(f64::from_le_bytes)
    }

    fn bytes(&mut self) -> Checked<Vec<u8>> {
        match self.tag()? {
            tag::LONG_BYTES => self.next_string(),
            found => {
                let len = u64::from_le_bytes(self.word(found, tag::BYTES)?);
                Ok(self.take(len as usize)?.into())
            }
        }
    }
}

/// A text is followed by a zero byte.
pub fn write_text(out: &mut impl Encoder, text: impl AsRef<[u8]>) {
    out.bytes(&[text.as_ref(), b"\0"].concat());
}

pub fn read_text(input: &mut impl Decoder) -> Checked<String> {
    let mut bytes = input.bytes()?;
    require(bytes.pop() == Some(0), "a graph's text has no end")?;
    String::from_utf8(bytes)
        .map_err(|_| BadEncoding("a graph has a name or a string that is not UTF-8"))
}
