//! Reads a stream, in any of the five versions of its RDB encoding.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::format::kind;
use super::input::{Checked, Damage, Input, require};
use crate::collections::packed::{Element, Iter, Packed};
use crate::collections::stream::node::{DELETED, SHARES_FIELDS};
use crate::collections::stream::{
    BlockLimits, Entries, Group, MAX_COUNT, Pending, Producers, StreamData, StreamId, Window,
};
use crate::config::Config;
use crate::keyspace::values::{Stream, Value};

pub fn read(input: &mut Input, kind: u8, key: &[u8], config: &Config) -> Checked<Stream> {
    let mut stream = Stream::empty(key);
    stream.configure(config);
    let mut bytes = Vec::new();
    let StreamData {
        entries,
        groups,
        producers,
        has_had_releases,
    } = &mut *stream;
    for _ in 0..input.count()? {
        let base = input
            .string(&mut bytes)?
            .try_into()
            .map_err(|_| Damage::Format("a stream's node has a bad key"))?;
        let node = Packed::from_listpack(input.string(&mut bytes)?)
            .map_err(|_| Damage::Format("invalid listpack"))?;
        add_node(entries, from_bytes(base), node.view().iter()).ok_or(Damage::Format(
            "a stream's node is malformed or out of order",
        ))?;
    }
    let len = input.length()?;
    let last_id = id(input)?;
    require(
        len == entries.len() && last_id >= entries.last_id(),
        "a stream's length or last ID is not that of its entries",
    )?;
    entries.set_last_id(last_id);
    if kind != kind::STREAM_1 {
        let _first_id = id(input)?;
        entries.max_deleted_id = id(input)?;
        entries.added = input.length()?;
        require(
            (len..=MAX_COUNT).contains(&entries.added),
            "a stream's count of added entries is out of range",
        )?;
    }
    for _ in 0..input.count()? {
        let name = input.owned_string()?;
        let group = group(input, kind, entries)?;
        *has_had_releases |= group.released().len() > 0;
        let is_new = groups.insert(name.into(), group.into()).is_none();
        require(is_new, "a consumer group is there twice")?;
    }
    if kind >= kind::STREAM_4 {
        read_producers(input, producers)?;
    }
    Ok(stream)
}

fn read_producers(input: &mut Input, producers: &mut Producers) -> Checked<()> {
    let mut next_in = |range: RangeInclusive<u32>| match u32::try_from(input.length()?) {
        Ok(number) if range.contains(&number) => Ok(number),
        _ => Err(Damage::Format(
            "a stream's limit on idempotent IDs is out of range",
        )),
    };
    producers.set_window(Window {
        seconds: next_in(Window::SECONDS)?,
        max_ids: next_in(Window::MAX_IDS)?,
    });
    let mut bytes = Vec::new();
    for _ in 0..input.count()? {
        let name = input.owned_string()?;
        for _ in 0..input.count()? {
            let message_id = input.string(&mut bytes)?;
            require(
                !name.is_empty() && !message_id.is_empty(),
                "an idempotent ID or its producer has no name",
            )?;
            let count_before = producers.id_count();
            producers.record(&name, message_id, id(input)?);
            require(
                producers.id_count() > count_before,
                "an idempotent ID is there twice, or a producer has too many",
            )?;
        }
    }
    producers.added = input.length()?;
    producers.duplicates = input.length()?;
    require(
        producers.added.max(producers.duplicates) <= MAX_COUNT,
        "a stream's count of idempotent messages is out of range",
    )
}

fn id(input: &mut Input) -> Checked<StreamId> {
    Ok(StreamId {
        ms: input.length()?,
        seq: input.length()?,
    })
}

fn from_bytes(bytes: [u8; 16]) -> StreamId {
    let number = u128::from_be_bytes(bytes);
    StreamId {
        ms: (number >> 64) as u64,
        seq: number as u64,
    }
}

fn number(elements: &mut Iter) -> Option<i64> {
    if let Element::Int(number) = elements.next()? {
        Some(number)
    } else {
        None
    }
}

/// Adds the live entries of one listpack node as one block. Returns `None` if the node is malformed
/// or its IDs do not ascend. `collections::stream::node` describes the layout.
fn add_node(entries: &mut Entries, base: StreamId, mut elements: Iter) -> Option<()> {
    let live = number(&mut elements)?;
    let deleted = number(&mut elements)?;
    let field_count = number(&mut elements)?;
    let head: Vec<_> = (0..field_count)
        .map(|_| elements.next())
        .collect::<Option<_>>()?;
    // A zero ends the node's header.
    if number(&mut elements)? != 0 {
        return None;
    }
    let len_before = entries.len();
    let mut words = Vec::new();
    for _ in 0..live.checked_add(deleted)? {
        let flags = number(&mut elements)? as u8;
        let ms = number(&mut elements)?;
        let seq = number(&mut elements)?;
        let id = StreamId {
            ms: base.ms.wrapping_add_signed(ms),
            seq: base.seq.wrapping_add_signed(seq),
        };
        words.clear();
        if flags & SHARES_FIELDS == 0 {
            for _ in 0..number(&mut elements)?.checked_mul(2)? {
                words.push(elements.next()?.text());
            }
        } else {
            for field in &head {
                words.extend([field.text(), elements.next()?.text()]);
            }
        }
        // Skip the entry's count of elements, which serves only to walk the node backwards.
        number(&mut elements)?;
        if flags & DELETED == 0 {
            if id <= entries.last_id() || words.is_empty() {
                return None;
            }
            let words: Vec<_> = words.iter().map(|word| &**word).collect();
            if entries.len() == len_before {
                // The block keeps the node's shared field names. With any others, each entry would
                // need its own copy of these, and a small payload could take a lot of memory.
                entries.push_in_new_block(&head, id, &words);
            } else {
                entries.push(id, &words, BlockLimits::new(0, 0));
            }
        }
    }
    (elements.next().is_none() && entries.len() - len_before == live as u64).then_some(())
}

/// Reads a consumer group. Its pending entries come first, and then its consumers, each with the
/// IDs that it owns, and then the IDs that were released. Every pending entry must be in exactly one
/// of those lists.
fn group(input: &mut Input, kind: u8, entries: &Entries) -> Checked<Group> {
    let last_id = id(input)?;
    let entries_read = match kind {
        kind::STREAM_1 => entries.added_up_to(last_id),
        _ => Some(input.length()?).filter(|&read| read <= MAX_COUNT),
    };
    let mut group = Group::new(last_id, entries_read);
    let mut unowned = BTreeMap::new();
    for _ in 0..input.count()? {
        let id = from_bytes(input.array()?);
        let delivery = (input.millis()?, input.length()?);
        require(
            unowned.insert(id, delivery).is_none(),
            "a pending entry is there twice",
        )?;
    }
    for _ in 0..input.count()? {
        let name = input.owned_string()?;
        let seen_at = input.millis()?.max(0);
        let active_at = if kind >= kind::STREAM_3 {
            input.millis()?
        } else {
            seen_at
        };
        let (owner, is_new) = group.enrol(&name, seen_at);
        require(is_new, "a consumer is there twice")?;
        group.consumer_mut(owner).active_at = Some(active_at).filter(|&at| at >= 0);
        for _ in 0..input.count()? {
            let id = from_bytes(input.array()?);
            let (delivered_at, deliveries) = unowned
                .remove(&id)
                .ok_or(Damage::Format("a consumer's entry is not pending"))?;
            group.assign(Pending {
                id,
                owner: Some(owner),
                delivered_at,
                deliveries,
            });
        }
    }
    if kind >= kind::STREAM_5 {
        for _ in 0..input.count()? {
            let id = from_bytes(input.array()?);
            let (_, deliveries) = unowned.remove(&id).ok_or(Damage::Format(
                "a released entry is not pending, or has an owner",
            ))?;
            group.assign(Pending::released(id, deliveries));
        }
    }
    require(unowned.is_empty(), "a pending entry has no consumer")?;
    Ok(group)
}
