//! The shapes in which values are sent.

use super::request::required;
use crate::command::Keyword;
use crate::command::prelude::*;
use crate::modules::json::number::Number;
use crate::modules::json::text::unescape;
use crate::modules::json::value::{Kind, Value};
use crate::resp::Reply;

pub const NEEDS_RESP3: Error = Error::Other("FORMAT argument is not supported on RESP2");
pub const BAD_FORMAT: Error = Error::Other("wrong reply format");

/// The choices of the FORMAT option.
#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    /// All the values as one JSON text.
    String,
    /// Each value as a JSON text.
    Strings,
    /// Numbers, booleans and nulls as RESP3's types, and the rest as JSON texts.
    Expand1,
    /// Everything as RESP3's types.
    Expand,
}

impl Format {
    pub fn next(args: &mut Args) -> Outcome<Self> {
        match &*Keyword::new(required(args)?) {
            b"STRING" => Ok(Self::String),
            b"STRINGS" => Ok(Self::Strings),
            b"EXPAND1" => Ok(Self::Expand1),
            b"EXPAND" => Ok(Self::Expand),
            _ => Err(BAD_FORMAT),
        }
    }

    pub fn write(self, reply: &mut Reply, value: Value) {
        match (self, value.kind()) {
            (Self::String | Self::Strings, _)
            | (Self::Expand1, Kind::String | Kind::Array | Kind::Object) => {
                reply.bulk(&*value.text());
            }
            (_, Kind::Array) => list(reply, value, |reply, it| self.write(reply, it)),
            (_, Kind::Object) => {
                reply.map(value.len());
                members(reply, value, |reply, it| self.write(reply, it));
            }
            (_, Kind::Boolean) => reply.boolean(value.is_true()),
            _ => scalar(reply, value),
        }
    }
}

/// Writes a value as JSON.RESP does: a container is an array that starts with its opening bracket.
pub fn bracketed(reply: &mut Reply, value: Value) {
    match value.kind() {
        Kind::Array => {
            reply.array(1 + value.len());
            reply.status("[");
            for element in value.elements_from(0) {
                bracketed(reply, element);
            }
        }
        Kind::Object => {
            reply.array(1 + 2 * value.len());
            reply.status("{");
            members(reply, value, bracketed);
        }
        Kind::Boolean => reply.status(if value.is_true() { "true" } else { "false" }),
        _ => scalar(reply, value),
    }
}

fn list(reply: &mut Reply, array: Value, write: impl Fn(&mut Reply, Value)) {
    reply.array(array.len());
    for element in array.elements_from(0) {
        write(reply, element);
    }
}

fn members(reply: &mut Reply, object: Value, write: impl Fn(&mut Reply, Value)) {
    for (name, member) in object.members() {
        reply.bulk(&*unescape(name));
        write(reply, member);
    }
}

/// Writes a number, a string or a null.
fn scalar(reply: &mut Reply, value: Value) {
    match value.number() {
        Some(found) => number(reply, found),
        None => reply.bulk_or_null(value.string().as_deref()),
    }
}

pub fn number(reply: &mut Reply, number: Number) {
    match number {
        Number::Integer(integer) => reply.integer(integer),
        _ => reply.double(number.as_f64()),
    }
}
