//! Comparing a string with a value or a digest that the client has, for compare-and-set and
//! compare-and-delete.

use xxhash_rust::xxh3::xxh3_64;

use crate::command::prelude::*;
use crate::command::{FoundKey, KeyFlags, Keyword};
use crate::keyspace::values::{Str, Value};

pub const COMMANDS: &[Command] = &[
    Command::data("digest", 2, digest, "readonly fast @string")
        .key("RO access")
        .docs(
            "8.4.0",
            "key",
            "Gives a short hash of a string, for IFDEQ and IFDNE.",
        ),
    Command::data("delex", -2, delex, "write fast @string")
        .key("RW delete variable_flags")
        .key_finder(delex_keys)
        .docs(
            "8.4.0",
            "key [IFEQ ifeq-value|IFNE ifne-value|IFDEQ ifdeq-digest|IFDNE ifdne-digest]",
            "Deletes a key, or a string that passes a comparison.",
        ),
];

const DIGEST_DIGITS: usize = 16;

/// IFEQ, IFNE, IFDEQ or IFDNE.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Comparison {
    by_digest: bool,
    wants_equal: bool,
}

impl Comparison {
    pub const EQUAL: Self = Self {
        by_digest: false,
        wants_equal: true,
    };

    pub fn named(option: &[u8]) -> Option<Self> {
        let (by_digest, wants_equal) = match option {
            b"IFEQ" => (false, true),
            b"IFNE" => (false, false),
            b"IFDEQ" => (true, true),
            b"IFDNE" => (true, false),
            _ => return None,
        };
        Some(Self {
            by_digest,
            wants_equal,
        })
    }

    /// Whether `string` passes the comparison with `operand`. A missing string equals nothing.
    pub fn holds(self, string: Option<&Str>, operand: &[u8]) -> Outcome<bool> {
        let is_equal = match string {
            None => false,
            Some(string) if !self.by_digest => string.bytes() == operand,
            Some(_) if operand.len() != DIGEST_DIGITS => {
                return Err(Error::Other("must be exactly 16 hexadecimal characters"));
            }
            Some(string) => operand.eq_ignore_ascii_case(digest_of(string).as_bytes()),
        };
        Ok(is_equal == self.wants_equal)
    }
}

/// Whether any of `words` is the name of a comparison.
pub fn names_comparison(words: &[&[u8]]) -> bool {
    words
        .iter()
        .any(|word| Comparison::named(&Keyword::new(word)).is_some())
}

fn digest_of(string: &Str) -> String {
    format!("{:0DIGEST_DIGITS$x}", xxh3_64(string.bytes()))
}

fn digest(call: &mut Call) -> Outcome {
    let string = call.db.get::<Str>(call.args.next_bytes()?)?;
    let digest = string.map(digest_of);
    call.reply.bulk_or_null(digest.as_deref());
    Ok(())
}

fn delex(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let allowed = match *call.args.rest() {
        [] => true,
        [option, operand] => passes(call, key, option, operand)?,
        _ => return Err(call.args.wrong_arity()),
    };
    let deleted = allowed && call.db.delete(key);
    call.rewrite.command("DEL").arg(key);
    call.reply.integer(deleted);
    Ok(())
}

/// Whether `key` exists and passes the comparison that `option` names.
fn passes(call: &mut Call, key: &[u8], option: &[u8], operand: &[u8]) -> Outcome<bool> {
    let Some(entry) = call.db.get_entry(key) else {
        return Ok(false);
    };
    let string = Str::of(entry)
        .map_err(|_| Error::Other("Key should be of string type if conditions are specified"))?;
    let comparison = Comparison::named(&Keyword::new(option)).ok_or(Error::Other(
        "Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE",
    ))?;
    comparison.holds(Some(string), operand)
}

fn delex_keys(words: &[&[u8]]) -> Option<Vec<FoundKey>> {
    let access = if names_comparison(&words[2..]) {
        KeyFlags::RW
    } else {
        KeyFlags::RM
    };
    Some(vec![(1, access | KeyFlags::DELETE)])
}
