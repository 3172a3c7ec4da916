//! Streams with their consumer groups.
//!
//! A group's progress is replicated entry by entry, and not as its last ID. An entry can arrive from
//! another site below that ID, and must still be delivered. The stream holds the last ID as usual, and
//! [`Unread`] lists the exceptions.

use std::collections::BTreeMap;

use super::Unread;
use crate::collections::stream::{
    BlockLimits, Group, Pending, Precision, References, StreamData, StreamEntry, StreamId,
    Threshold,
};
use crate::keyspace::Millis;
use crate::sites::codec::{Blob, Codec, Name, codec};
use crate::sites::crdt::Part;

/// The value of a [`Part::Pending`].
struct Delivery {
    consumer: Option<Name>,
    at: Millis,
    count: u64,
}
codec!(struct Delivery { consumer, at, count });

/// Greater IDs get greater bytes.
fn id_value(id: StreamId) -> Blob {
    Blob::from_buf((u128::from(id.ms) << 64 | u128::from(id.seq)).to_be_bytes())
}

fn id_of(value: &[u8]) -> StreamId {
    let number = value.try_into().map_or(0, u128::from_be_bytes);
    StreamId {
        ms: (number >> 64) as u64,
        seq: number as u64,
    }
}

fn entry_value(entry: StreamEntry) -> Blob {
    let words = entry.words().map(|word| Blob::from_slice(&word.text()));
    words.collect::<Vec<_>>().encode().into()
}

fn pending_value(group: &Group, pending: Pending) -> Blob {
    let delivery = Delivery {
        consumer: pending.owner.map(|_| group.owner_name(pending).into()),
        at: pending.delivered_at,
        count: pending.deliveries,
    };
    delivery.encode().into()
}

fn is_unread(unread: &Unread, group: &[u8], id: StreamId) -> bool {
    unread.get(group).is_some_and(|ids| ids.contains(&id))
}

pub fn read(stream: &StreamData, unread: &Unread, part: &Part) -> Option<Blob> {
    let StreamData {
        entries, groups, ..
    } = stream;
    match part {
        Part::LastId => Some(id_value(entries.last_id())),
        Part::Entry(id) => entries.get(*id).map(entry_value),
        Part::Group(name) => Some(id_value(groups.get(name)?.last_id)),
        Part::Consumer(group, name) => groups.get(group)?.find_consumer(name).map(|_| Blob::new()),
        Part::Read(group, id) => {
            let is_read = *id <= groups.get(group)?.last_id && !is_unread(unread, group, *id);
            (is_read && entries.get(*id).is_some()).then(Blob::new)
        }
        Part::Pending(group, id) => {
            let group = groups.get(group)?;
            Some(pending_value(group, group.find_pending(*id)?))
        }
        _ => None,
    }
}

pub fn for_each(stream: &StreamData, unread: &Unread, mut visit: impl FnMut(Part, Blob)) {
    let entries = &stream.entries;
    visit(Part::LastId, id_value(entries.last_id()));
    for entry in entries.range(StreamId::ZERO..=StreamId::MAX) {
        visit(Part::Entry(entry.id), entry_value(entry));
    }
    for (name, group) in &stream.groups {
        visit(Part::Group(name.clone()), id_value(group.last_id));
        for (_, consumer) in group.consumers() {
            let part = Part::Consumer(name.clone(), consumer.name().into());
            visit(part, Blob::new());
        }
        for entry in entries.range(StreamId::ZERO..=group.last_id) {
            if !is_unread(unread, name, entry.id) {
                visit(Part::Read(name.clone(), entry.id), Blob::new());
            }
        }
        for &pending in group.pending().iter() {
            let part = Part::Pending(name.clone(), pending.id);
            visit(part, pending_value(group, pending));
        }
    }
}

/// Sets or removes some parts of a stream. It cannot remove the stream, a group or a consumer, or
/// change a group that exists.
pub fn patch(
    stream: &mut StreamData,
    unread: &mut Unread,
    parts: &BTreeMap<Part, Option<Blob>>,
    limits: BlockLimits,
    now: Millis,
) {
    let mut last_id = stream.entries.last_id();
    let mut added = BTreeMap::new();
    for (part, value) in parts {
        match (part, value) {
            (Part::LastId, Some(value)) => last_id = last_id.max(id_of(value)),
            (Part::Entry(id), Some(value)) => _ = added.insert(*id, value.clone()),
            (Part::Entry(id), None) => remove_entry(stream, unread, *id),
            (Part::Group(name), Some(value)) => {
                let group = Group::new(id_of(value), None);
                stream.groups.insert(name.clone(), Box::new(group));
            }
            _ => {}
        }
    }
    insert_entries(stream, unread, added, limits);
    (stream.entries).set_last_id(last_id.max(stream.entries.last_id()));
    for (part, value) in parts {
        patch_group(stream, unread, part, value.as_deref(), now);
    }
    unread.retain(|_, ids| !ids.is_empty());
}

fn remove_entry(stream: &mut StreamData, unread: &mut Unread, id: StreamId) {
    // Unlike a deletion, a trim leaves the groups' lag known.
    match id.next().filter(|_| id == stream.entries.first_id()) {
        Some(next) => _ = stream.trim(Threshold::MinId(next), Precision::Exact, References::Keep),
        None => _ = stream.delete(id, References::Keep),
    }
    for ids in unread.values_mut() {
        ids.remove(&id);
    }
}

/// A stream only grows at its end, so the entries above the first new one are lifted off and put back.
/// Its block goes whole, since the marks of deleted entries in it would otherwise be out of order.
fn insert_entries(
    stream: &mut StreamData,
    unread: &mut Unread,
    mut added: BTreeMap<StreamId, Blob>,
    limits: BlockLimits,
) {
    added.remove(&StreamId::ZERO);
    let Some(&first) = added.keys().next() else {
        return;
    };
    let is_late = first <= stream.entries.last_id();
    let block_start = stream.entries.start_of_block_at(first).filter(|_| is_late);
    let below = block_start.unwrap_or(first).previous().unwrap_or_default();
    let mut count = stream.entries.added;
    for &id in added.keys().filter(|&&id| stream.entries.get(id).is_none()) {
        count = count.saturating_add(1);
        for (name, group) in &mut stream.groups {
            if id <= group.last_id {
                unread.entry(name.clone()).or_default().insert(id);
                group.entries_read = None;
            }
        }
    }

    let max_deleted_id = stream.entries.max_deleted_id;
    let lifted = (stream.entries.after(below)).map(|entry| (entry.id, entry_value(entry)));
    for (id, value) in lifted.collect::<Vec<_>>() {
        stream.delete(id, References::Keep);
        added.entry(id).or_insert(value);
    }
    stream.entries.set_last_id(below);
    for (id, value) in added {
        let words = Vec::<Blob>::decode(&value).unwrap_or_default();
        let words: Vec<&[u8]> = words.iter().map(|word| &word[..]).collect();
        if !words.is_empty() && words.len().is_multiple_of(2) {
            stream.entries.push(id, &words, limits);
        }
    }
    stream.entries.added = count;
    stream.entries.max_deleted_id = max_deleted_id;
}

fn patch_group(
    stream: &mut StreamData,
    unread: &mut Unread,
    part: &Part,
    value: Option<&[u8]>,
    now: Millis,
) {
    let (Part::Consumer(name, _) | Part::Read(name, _) | Part::Pending(name, _)) = part else {
        return;
    };
    let entries = &stream.entries;
    let Some(group) = stream.groups.get_mut(name) else {
        return;
    };
    match (part, value) {
        (Part::Consumer(_, consumer), Some(_)) => _ = group.enrol(consumer, now),
        (Part::Read(_, id), _) if entries.get(*id).is_none() => {}
        (Part::Read(_, id), Some(_)) => {
            let skipped = unread.entry(name.clone()).or_default();
            for entry in entries.after(group.last_id).take_while(|it| it.id <= *id) {
                group.advance(entry.id, entries);
                skipped.insert(entry.id);
            }
            skipped.remove(id);
        }
        (Part::Read(_, id), None) if *id <= group.last_id => {
            unread.entry(name.clone()).or_default().insert(*id);
        }
        (Part::Pending(_, id), Some(value)) => {
            let Ok(delivery) = Delivery::decode(value) else {
                return;
            };
            stream.has_had_releases |= delivery.consumer.is_none();
            let owner = delivery.consumer.map(|name| group.enrol(&name, now).0);
            group.assign(Pending {
                id: *id,
                owner,
                delivered_at: delivery.at,
                deliveries: delivery.count,
            });
        }
        (Part::Pending(_, id), None) => _ = group.acknowledge(*id),
        _ => {}
    }
}
