//! A document as a value in the keyspace, and its RDB encodings.
//!
//! | Version | Written by | Fields |
//! |---|---|---|
//! | 0 | RedisJSON 1 | A tree of values, each after a tag for its type |
//! | 2 | Previews of RedisJSON 2 | The text, and a count. Unless that is 0, two strings about an index |
//! | 3 | RedisJSON 2 to 8.6, and reddle | The text |
//! | 4 | RedisJSON 8.8 | CBOR, as one string |

use super::node::Node;
use super::number::Number;
use super::parse::{Rules, parse};
use super::text::quote;
use super::value::close;
use super::{MAX_DEPTH, cbor, defrag};
use crate::collections::IsSparse;
use crate::collections::prefetch::prefetch_slice;
use crate::keyspace::Digest;
use crate::keyspace::values::{BadEncoding, Decoder, Emit, Encoder, ModuleValue, TypeName};

pub const MALFORMED: BadEncoding =
    BadEncoding("a JSON document is malformed, or nested too deeply");

impl ModuleValue for Node {
    const NAME: TypeName = TypeName::new("ReJSON-RL");
    const ENCODING_VERSION: u16 = 3;
    const NEWEST_VERSION: u16 = 4;

    fn save(&self, out: &mut dyn Encoder) {
        out.bytes(&self.value().text());
    }

    fn load(input: &mut dyn Decoder, version: u16) -> Result<Self, BadEncoding> {
        let mut text = Vec::new();
        match version {
            0 => read_tagged(input, 0, &mut text)?,
            2 | 3 => text = input.bytes()?,
            4 => text = cbor::to_json(&input.bytes()?)?,
            _ => return Err(BadEncoding("a JSON document has an unknown encoding")),
        }
        if version == 2 && input.unsigned()? > 0 {
            input.bytes()?;
            input.bytes()?;
        }
        let text = str::from_utf8(&text).or(Err(MALFORMED))?;
        let parsed = parse(text, Rules::DOCUMENT).or(Err(MALFORMED))?;
        Ok(Self::new(&parsed.text))
    }

    fn rewrite(&self, key: &[u8], emit: Emit) {
        emit(&[&"JSON.SET", &key, &"$", &&*self.value().text()]);
    }

    fn digest(&self, digest: &mut Digest) {
        digest.append(&self.value().text());
    }

    fn heap_bytes(&self, _samples: usize) -> usize {
        self.owned_bytes()
    }

    fn allocations(&self) -> usize {
        self.allocation_count()
    }

    fn relocate(&mut self, cursor: usize, is_sparse: IsSparse) -> usize {
        defrag::relocate(self, cursor, is_sparse)
    }

    fn prefetch(&self, _path: &[u8]) {
        const MAX_BYTES: usize = 1024;
        if let Self::Text(text) = self {
            prefetch_slice(&text[..text.len().min(MAX_BYTES)]);
        }
    }
}

/// The tags of version 0.
mod tag {
    pub const NULL: u64 = 0x01;
    pub const STRING: u64 = 0x02;
    pub const FLOAT: u64 = 0x04;
    pub const INTEGER: u64 = 0x08;
    pub const BOOLEAN: u64 = 0x10;
    pub const OBJECT: u64 = 0x20;
    pub const ARRAY: u64 = 0x40;
    pub const MEMBER: u64 = 0x80;
}

/// Reads a value of version 0, and appends it as JSON.
fn read_tagged(
    input: &mut dyn Decoder,
    depth: usize,
    out: &mut Vec<u8>,
) -> Result<(), BadEncoding> {
    match input.unsigned()? {
        tag::NULL => out.extend(b"null"),
        tag::STRING => quote(&input.bytes()?, out),
        tag::FLOAT => out.extend(&*Number::float(input.double()?).ok_or(MALFORMED)?.text()),
        tag::INTEGER => out.extend(&*Number::Integer(input.unsigned()?.cast_signed()).text()),
        tag::BOOLEAN => out.extend(input.bytes()?.starts_with(b"1").to_string().bytes()),
        tag::ARRAY if depth < MAX_DEPTH => {
            out.push(b'[');
            for _ in 0..input.unsigned()? {
                read_tagged(input, depth + 1, out)?;
                out.push(b',');
            }
            close(out, b']');
        }
        tag::OBJECT if depth < MAX_DEPTH => {
            out.push(b'{');
            for _ in 0..input.unsigned()? {
                if input.unsigned()? != tag::MEMBER {
                    return Err(MALFORMED);
                }
                quote(&input.bytes()?, out);
                out.push(b':');
                read_tagged(input, depth + 1, out)?;
                out.push(b',');
            }
            close(out, b'}');
        }
        _ => return Err(MALFORMED),
    }
    Ok(())
}
