//! Applying an effect: from another site, or from the AOF or the master.
//!
//! An effect is a stamp, the vector of what its writer had seen, and [`Step`]s up to its end.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::record::Record;
use super::{DEFINITIONS, Data, Ledger, Rejection, Space};
use crate::keyspace::values::Typed;
use crate::sites::codec::{Codec, Malformed, Name, codec, put_bytes};
use crate::sites::crdt::{Author, Family, Op, Part, Stamp, Vector};
use crate::sites::values::View;
use crate::sites::values::show::{Target, can_patch};

/// What PUBLISH or SPUBLISH sent.
pub struct Message {
    pub is_sharded: bool,
    pub channel: Name,
    pub text: Name,
}
codec!(struct Message { is_sharded, channel, text });

/// What applying effects has left for the engine to do.
#[derive(Default)]
pub struct Aftermath {
    pub messages: Vec<Message>,
    pub has_new_definitions: bool,
}

pub enum Step {
    /// Names the key of the operations that follow.
    Key(Space, Name),
    Op(Op),
    Message(Message),
}
codec!(enum Step {
    0 => Key(space, key),
    1 => Op(op),
    2 => Message(message),
});

/// These write what [`Codec::put`] would, without the need to own the step.
impl Step {
    pub fn put_key(space: Space, key: &[u8], out: &mut Vec<u8>) {
        out.push(0);
        space.put(out);
        put_bytes(key, out);
    }

    pub fn put_op(op: &Op, out: &mut Vec<u8>) {
        out.push(1);
        op.put(out);
    }
}

/// An effect's steps, sorted out and checked.
#[derive(Default)]
struct Contents {
    changes: Vec<(Space, Name, Vec<Op>)>,
    messages: Vec<Message>,
}

impl Contents {
    fn read(mut input: &[u8], data: &Data) -> Result<Self, Rejection> {
        let mut contents = Self::default();
        while !input.is_empty() {
            match (Step::take(&mut input)?, contents.changes.last_mut()) {
                (Step::Key(space, key), _) => {
                    data.check(space)?;
                    contents.changes.push((space, key, Vec::new()));
                }
                (Step::Op(op), Some((_, _, ops))) => ops.push(op),
                (Step::Op(_), None) => return Err(Malformed("an operation has no key").into()),
                (Step::Message(message), _) => contents.messages.push(message),
            }
        }
        Ok(contents)
    }
}

impl Ledger {
    /// Applies an effect that a peer has sent, unless it is known already.
    pub fn receive(&mut self, effect: &[u8], data: &mut Data) -> Result<(), Rejection> {
        self.seal();
        let effect = Bytes::copy_from_slice(effect);
        if self.apply_effect(&effect, data)? {
            self.events.push(effect);
        }
        Ok(())
    }

    /// Applies all of an effect or nothing, and returns whether it was new.
    pub(super) fn apply_effect(
        &mut self,
        effect: &Bytes,
        data: &mut Data,
    ) -> Result<bool, Rejection> {
        let mut input = &effect[1..];
        let stamp = Stamp::take(&mut input)?;
        let knows = &self.status.knows;
        if knows.applied.covers(stamp) {
            return Ok(false);
        }
        let seen = Vector::take(&mut input)?;
        if !knows.applied.includes(&seen) {
            return Err(Rejection::OutOfOrder);
        }
        let contents = Contents::read(input, data)?;

        self.status.needs_repair |= !seen.includes(&knows.settled);
        let author = Author {
            stamp,
            seen: &seen,
            knows,
        };
        let was_replaying = data.keyspace.set_replaying(true);
        for (space, key, ops) in contents.changes {
            if space == DEFINITIONS {
                self.aftermath.has_new_definitions = true;
                self.records.edit(space, &key, false, |record| {
                    ops.into_iter().for_each(|op| record.apply(op, &author));
                });
                continue;
            }
            let target = &mut Target {
                db: data.keyspace.db(space),
                key: &key,
                config: data.config,
            };
            let exists = target.db.stored(&key).is_some();
            (self.records).edit(space, &key, exists, |it| change(it, ops, &author, target));
        }
        data.keyspace.set_replaying(was_replaying);
        self.aftermath.messages.extend(contents.messages);
        self.status.knows.applied.add(stamp);
        self.backlog.push(stamp, effect.clone());
        Ok(true)
    }
}

/// Applies operations to a key's record, and has the keyspace show the result.
fn change(record: &mut Record, ops: Vec<Op>, author: &Author, target: &mut Target) {
    let entry = target.db.stored(target.key);
    let is_in_place = |&family: &Family| {
        let fits = |op: &Op| {
            let exists = !matches!(op, Op::Remove(_));
            op.part()
                .is_some_and(|part| can_patch(family, part, exists))
        };
        !record.has_hidden && ops.iter().all(fits)
    };
    if let Some(family) = View::new(entry, &record.layout)
        .family()
        .filter(is_in_place)
    {
        return patch(record, family, ops, author, target);
    }
    // Clearing takes every settled part, so those need no cells.
    if !ops.contains(&Op::Clear) {
        record.unfold(entry);
    }
    for op in ops {
        record.apply(op, author);
    }
    record.rebuild(target);
}

/// Changes a collection in place, at a cost that does not grow with its size.
fn patch(record: &mut Record, family: Family, ops: Vec<Op>, author: &Author, target: &mut Target) {
    let view = View::new(target.db.stored(target.key), &record.layout);
    // A deadline is opened with what it belongs to, so that it outlasts a removal which has not seen it.
    let mut parts = BTreeSet::from([Part::Deadline]);
    let mut reads = Vec::new();
    for part in ops.iter().filter_map(Op::part) {
        match (part, view.typed()) {
            (Part::Field(name) | Part::FieldDeadline(name), _) => {
                parts.extend([Part::Field(name.clone()), Part::FieldDeadline(name.clone())]);
            }
            (Part::Entry(id), Some(Typed::Stream(stream))) => {
                reads.extend((stream.groups.keys()).map(|name| Part::Read(name.clone(), *id)));
                parts.insert(part.clone());
            }
            _ => _ = parts.insert(part.clone()),
        }
    }
    for part in &parts {
        record.cells.open(part, || view.read(part));
    }
    for op in ops {
        record.apply(op, author);
    }
    let values = (parts.iter()).map(|part| (part.clone(), record.cells.value(part)));
    target.patch(&mut record.layout, family, values.collect());
    record.fold(parts.into_iter().chain(reads), target.db.stored(target.key));
}
