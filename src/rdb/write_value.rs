//! Writes one value, in the most compact encoding that the chosen RDB version has.

use super::format::{
    ARRAYS, FIELD_DEADLINES, LATEST_REDIS, LISTPACKS, SET_LISTPACKS, TEMPLATES, VALKEY, kind, node,
};
use super::output::Output;
use super::{array, module, template, write_stream};
use crate::collections::block_list::End;
use crate::collections::scored_set::Direction;
use crate::keyspace::values::{Hash, List, Set, SortedSet, Typed, set, sorted_set};
use crate::keyspace::{Entry, Template};

/// The lowest RDB version from 12 up that holds the value. The lower it is, the older the Redis that
/// can still read it.
#[inline]
pub fn lowest_version(entry: &Entry) -> u16 {
    match entry.typed() {
        Typed::Stream(stream) => write_stream::lowest_version(stream),
        Typed::Array(_) => ARRAYS,
        _ => FIELD_DEADLINES,
    }
}

/// The value's type byte, or why `version` cannot hold it.
#[inline]
pub fn kind_of(entry: &Entry, version: u16) -> Result<u8, &'static str> {
    let has_listpacks = version >= LISTPACKS;
    Ok(match entry.typed() {
        Typed::String(_) => kind::STRING,
        Typed::List(_) if has_listpacks => kind::LIST_OF_LISTPACKS,
        Typed::List(_) => kind::LIST,
        Typed::Set(set) => match set.storage() {
            set::Storage::Ints(_) => kind::SET_INTSET,
            set::Storage::Packed(_) if version >= SET_LISTPACKS => kind::SET_LISTPACK,
            _ => kind::SET,
        },
        Typed::SortedSet(set)
            if has_listpacks && matches!(set.storage(), sorted_set::Storage::Packed(_)) =>
        {
            kind::ZSET_LISTPACK
        }
        Typed::SortedSet(_) => kind::ZSET,
        Typed::Hash(hash) => kind_of_hash(hash, version)?,
        Typed::Stream(stream) => write_stream::kind_of(stream, version)?,
        Typed::Array(_) if (ARRAYS..=LATEST_REDIS).contains(&version) => kind::ARRAY,
        Typed::Array(_) => return Err("is an array, which needs rdb-version 14 or 15"),
        Typed::Module(_) => kind::MODULE,
        Typed::Cold(_) => return Err("has a value that cannot be read from the tier"),
    })
}

fn kind_of_hash(hash: &Hash, version: u16) -> Result<u8, &'static str> {
    let is_declared = hash.template().is_some_and(Template::is_declared);
    if is_declared && (TEMPLATES..VALKEY).contains(&version) {
        return Ok(match hash.has_long_values() {
            true => kind::HASH_TEMPLATE_ARRAY,
            false => kind::HASH_TEMPLATE_LISTPACK,
        });
    }
    let is_packed = !hash.packed().is_empty() && !hash.has_long_values();
    let is_pairs = hash.packed_pairs().is_some() || hash.template().is_some();
    Ok(match (hash.first_deadline(), is_packed, version) {
        (None, true, LISTPACKS..) if is_pairs => kind::HASH_LISTPACK,
        (None, ..) => kind::HASH,
        (Some(_), _, VALKEY) => kind::HASH_TIMED_22,
        (Some(_), true, FIELD_DEADLINES..) => kind::HASH_TIMED_LISTPACK,
        (Some(_), false, FIELD_DEADLINES..) => kind::HASH_TIMED,
        (Some(_), ..) => {
            return Err("has fields with deadlines, which need rdb-version 12 or later");
        }
    })
}

/// Writes the value of `entry`, in the encoding `kind` that [`kind_of`] chose for it.
#[inline]
pub fn write(out: &mut Output, entry: &Entry, kind: u8) {
    match entry.typed() {
        Typed::String(string) => out.string(string.bytes()),
        Typed::List(list) => write_list(out, list, kind),
        Typed::Set(set) => write_set(out, set, kind),
        Typed::SortedSet(set) => write_sorted_set(out, set, kind),
        Typed::Hash(hash) => write_hash(out, hash, kind),
        Typed::Stream(stream) => write_stream::write(out, stream, kind),
        Typed::Array(array) => array::write(out, array),
        Typed::Module(value) => module::write(out, value),
        Typed::Cold(_) => unreachable!("a cold value has no kind"),
    }
}

fn write_list(out: &mut Output, list: &List, kind: u8) {
    if kind == kind::LIST {
        out.length(list.len());
        return list.for_each(0..list.len(), End::Front, |item| out.element(item));
    }
    out.length(list.block_count());
    list.for_each_block(|block| {
        out.length(node::PACKED);
        out.listpack(block);
    });
}

fn write_set(out: &mut Output, set: &Set, kind: u8) {
    match set.storage() {
        set::Storage::Ints(numbers) => out.blob(|blob| numbers.write_intset(blob)),
        set::Storage::Packed(packed) if kind == kind::SET_LISTPACK => out.listpack(packed),
        _ => {
            out.length(set.len());
            set.iter().for_each(|member| out.element(member));
        }
    }
}

fn write_sorted_set(out: &mut Output, set: &SortedSet, kind: u8) {
    if let (sorted_set::Storage::Packed(packed), kind::ZSET_LISTPACK) = (set.storage(), kind) {
        return out.listpack(packed);
    }
    out.length(set.len());
    // Redis loads a sorted set fastest when the highest score comes first.
    set.range(0..set.len(), Direction::Descending)
        .for_each(|(member, score)| {
            out.element(member);
            out.bytes(&score.to_le_bytes());
        });
}

fn write_hash(out: &mut Output, hash: &Hash, kind: u8) {
    match (hash.template(), kind) {
        (Some(template), kind::HASH_TEMPLATE_LISTPACK | kind::HASH_TEMPLATE_ARRAY) => {
            return template::write_hash(out, hash, template, None);
        }
        (Some(_), kind::HASH_LISTPACK) => return out.listpack_of(hash.names_and_values()),
        _ => {}
    }
    let first = hash.first_deadline().unwrap_or(0);
    if matches!(kind, kind::HASH_TIMED | kind::HASH_TIMED_LISTPACK) {
        out.millis(first);
    }
    if matches!(kind, kind::HASH_LISTPACK | kind::HASH_TIMED_LISTPACK) {
        return out.listpack(hash.packed());
    }
    out.length(hash.len());
    hash.fields().for_each(|field| {
        if kind == kind::HASH_TIMED {
            out.length(field.deadline.map_or(0, |deadline| deadline - first + 1));
        }
        out.element(field.name);
        out.element(field.value);
        if kind == kind::HASH_TIMED_22 {
            out.millis(field.deadline.unwrap_or(-1));
        }
    });
}
