//! How a command answers for a whole cluster.
//!
//! The node that a client sends a *scattered* command to is its coordinator. That sends the same
//! words to the master of every shard, where the handler writes that shard's *part*. Then the handler
//! runs once more on the coordinator, and makes the reply out of the parts. If a shard does not
//! answer, the client gets an error instead.

use super::{Error, Outcome};
use crate::resp::{Aggregate, Reply, Value};

/// What a run of a handler answers for.
#[derive(Clone, Copy)]
pub enum Scope<'a> {
    /// This server has all the data, or the command is a replay.
    Whole,
    /// One shard. The reply goes to the coordinator, in the protocol of its client.
    Shard,
    /// The cluster, whose shards have each written a part. A part may be an error.
    Gathered(&'a [Value]),
}

impl<'a> Scope<'a> {
    pub fn is_shard(self) -> bool {
        matches!(self, Self::Shard)
    }

    /// The parts, if they have been gathered. The error of any is the command's.
    pub fn parts(self) -> Outcome<Option<&'a [Value]>> {
        let Self::Gathered(parts) = self else {
            return Ok(None);
        };
        match parts.iter().find(|part| matches!(part, Value::Error(_))) {
            Some(error) => Err(Error::Quoting(error.bytes().into())),
            None => Ok(Some(parts)),
        }
    }
}

/// The error for a part that is not of the shape that this server's own handler writes.
pub const BAD_PART: Error = Error::Other("a shard's reply cannot be understood");

/// Replies with the entries of parts that are lists, sets or maps, each once and in the order of
/// their names. An entry is named by its key in a map, and else by itself or by its first item.
pub fn write_union(parts: &[Value], reply: &mut Reply) -> Outcome {
    let Some(&Value::Aggregate(kind, _)) = parts.first() else {
        return Err(BAD_PART);
    };
    fn name(entry: &[Value]) -> &[u8] {
        entry[0].items().first().unwrap_or(&entry[0]).bytes()
    }
    let width = if kind == Aggregate::Map { 2 } else { 1 };
    let mut entries = Vec::from_iter(parts.iter().flat_map(|it| it.items().chunks_exact(width)));
    entries.sort_by_key(|entry| name(entry));
    // A key that is being migrated may have been seen at both ends.
    entries.dedup_by_key(|entry| name(entry));
    kind.write_header(width * entries.len(), reply);
    for value in entries.into_iter().flatten() {
        value.write(reply);
    }
    Ok(())
}
