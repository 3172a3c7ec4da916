//! Turning a value into the body of a record, and back.
//!
//! A value must come back exactly as it was: in the same encoding and, if it is a table, with every
//! member in the same bucket, or an HSCAN that is under way would miss some. An RDB payload keeps
//! neither, so only the types for which that does not matter are stored as one.
//!
//! A body is one byte, which is a [`Form`] or one of the [`tag`]s, and then the value. Its record has a
//! checksum, so it is trusted.

use std::{iter, mem};

use bytes::Bytes;
use ref_cast::RefCast;

use super::ColdValues;
use crate::collections::block_list::BlockList;
use crate::collections::field_table::FieldTable;
use crate::collections::packed::Packed;
use crate::collections::record::Record;
use crate::collections::scored_set::{Direction, ScoredSet};
use crate::collections::table::{Layout, Table};
use crate::config::Config;
use crate::keyspace::Entry;
use crate::keyspace::values::{Form, Large, List, LongString, ModuleType, Stream, Typed};
use crate::tier::Locator;

/// Makes and reads the payloads of DUMP. The RDB code lies above the keyspace, so it is passed in.
#[derive(Clone, Copy)]
pub struct Payloads {
    pub dump: fn(&Entry, &Config) -> Option<Vec<u8>>,
    pub restore: Restore,
}

type Restore = fn(key: &[u8], payload: &[u8], &Config, &[ModuleType]) -> Option<Entry>;

/// The first byte of the body of a value that lies outside its entry.
mod tag {
    pub const STRING: u8 = 16;
    pub const LIST: u8 = 17;
    pub const HASH: u8 = 18;
    pub const SET: u8 = 19;
    pub const SORTED_SET: u8 = 20;
    /// The payload of the stream without its blocks, and then those.
    pub const STREAM: u8 = 21;
    pub const PAYLOAD: u8 = 22;
}

/// The forms whose payloads are stored as they are.
const INLINE_FORMS: [Form; 10] = [
    Form::String,
    Form::EditedString,
    Form::DecimalString,
    Form::PackedList,
    Form::PackedHash,
    Form::PackedTimedHash,
    Form::LongPackedHash,
    Form::IntSet,
    Form::PackedSet,
    Form::PackedSortedSet,
];

impl ColdValues {
    /// Appends a value to the tier, and returns its stub.
    pub(super) fn freeze(&mut self, entry: &mut Entry) -> Option<Entry> {
        let locator = match entry.typed() {
            Typed::Stream(_) => self.append_stream(entry),
            Typed::Array(_) | Typed::Module(_) => {
                let payload = (self.payloads.dump)(entry, &self.config)?;
                (self.tier).append(|body| write_tagged(body, tag::PAYLOAD, &payload))
            }
            _ => self.tier.append(|body| encode(entry, body)),
        };
        Some(entry.to_stub(locator?))
    }

    fn append_stream(&mut self, entry: &mut Entry) -> Option<Locator> {
        let stream = Stream::ref_cast_mut(entry);
        let counters = stream.entries.without_blocks();
        let entries = mem::replace(&mut stream.entries, counters);
        let payload = (self.payloads.dump)(entry, &self.config);
        let stream = Stream::ref_cast_mut(entry);
        stream.entries = entries;
        let payload = payload?;
        self.tier.append(|body| {
            body.push(tag::STREAM);
            write_part(body, &payload);
            for image in stream.entries.block_images() {
                write_part(body, &image);
            }
        })
    }

    /// Rebuilds the value at `key` from the body of its record.
    pub(super) fn decode(&self, key: &[u8], body: &[u8], types: &[ModuleType]) -> Option<Entry> {
        let (&tag, value) = body.split_first()?;
        let large = match tag {
            tag::PAYLOAD => return (self.payloads.restore)(key, value, &self.config, types),
            tag::STREAM => {
                let mut parts = parts(value);
                let mut entry = (self.payloads.restore)(key, parts.next()?, &self.config, types)?;
                Stream::ref_cast_mut(&mut entry)
                    .entries
                    .restore_blocks(parts);
                return Some(entry);
            }
            tag::STRING => Large::String(LongString::Frozen(Bytes::copy_from_slice(value))),
            tag::LIST => {
                let mut blocks = BlockList::new();
                for block in parts(value) {
                    blocks.push_block(Packed::new(block.to_vec()), List::limits(&self.config));
                }
                Large::List(blocks)
            }
            tag::HASH => Large::Hash(FieldTable::without_deadlines(read_table(value)?)),
            tag::SET => Large::Set(read_table(value)?),
            tag::SORTED_SET => {
                let (layout, members) = read_layout(value)?;
                let mut set = ScoredSet::with_layout(layout);
                for (member, score) in members {
                    set.push_last(member, f64::from_ne_bytes(score.try_into().ok()?));
                }
                Large::SortedSet(set)
            }
            _ => {
                let form = INLINE_FORMS.into_iter().find(|&form| form as u8 == tag)?;
                return Some(Entry::new(key, form, value, None));
            }
        };
        Some(Entry::new_large(key, large, None))
    }
}

fn encode(entry: &Entry, body: &mut Vec<u8>) {
    match (entry.large(), entry.typed()) {
        (None, Typed::Hash(hash)) if hash.template().is_some() => {
            let mut pairs = Packed::new(Vec::new());
            pairs.extend(hash.names_and_values());
            write_tagged(body, Form::PackedHash as u8, pairs.as_bytes());
        }
        (None, _) => write_tagged(body, entry.form() as u8, entry.payload()),
        (_, Typed::String(string)) => write_tagged(body, tag::STRING, string.bytes()),
        (_, Typed::List(list)) => {
            body.push(tag::LIST);
            list.for_each_block(|block| write_part(body, block.as_bytes()));
        }
        (Some(Large::Hash(fields)), _) => write_table(body, tag::HASH, fields.records()),
        (Some(Large::Set(members)), _) => write_table(body, tag::SET, members),
        (Some(Large::SortedSet(set)), _) => {
            write_tagged(body, tag::SORTED_SET, &set.table().layout().to_bytes());
            for (member, score) in set.range(0..set.len(), Direction::Ascending) {
                write_part(body, member);
                write_part(body, &score.to_ne_bytes());
            }
        }
        _ => unreachable!("the other types are stored as payloads"),
    }
}

fn write_tagged(body: &mut Vec<u8>, tag: u8, bytes: &[u8]) {
    body.push(tag);
    body.extend_from_slice(bytes);
}

fn write_table(body: &mut Vec<u8>, tag: u8, table: &Table<Record>) {
    write_tagged(body, tag, &table.layout().to_bytes());
    for record in table.iter() {
        write_part(body, record.key());
        write_part(body, record.value());
    }
}

fn read_table(bytes: &[u8]) -> Option<Table<Record>> {
    let (layout, members) = read_layout(bytes)?;
    let mut table = Table::with_layout(layout);
    for (member, value) in members {
        table.insert(table.hash(member), Record::new(member, [value]));
    }
    Some(table)
}

/// A member of a collection, and its value or score.
type Member<'a> = (&'a [u8], &'a [u8]);

fn read_layout(bytes: &[u8]) -> Option<(Layout, impl Iterator<Item = Member<'_>>)> {
    let (&layout, rest) = bytes.split_first_chunk()?;
    let mut parts = parts(rest);
    let members = iter::from_fn(move || parts.next().zip(parts.next()));
    Some((Layout::from_bytes(layout), members))
}

/// Writes bytes after their length.
fn write_part(body: &mut Vec<u8>, part: &[u8]) {
    body.extend_from_slice(&(part.len() as u32).to_ne_bytes());
    body.extend_from_slice(part);
}

fn parts(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    iter::from_fn(move || {
        let len;
        (len, bytes) = bytes.split_first_chunk()?;
        bytes.split_off(..u32::from_ne_bytes(*len) as usize)
    })
}
