//! The commands of atomic slot migration: CLUSTER MIGRATION for operators, and CLUSTER SYNCSLOTS and
//! TRIMSLOTS for nodes.

use super::parse_slot;
use crate::clients::{Role, State};
use crate::cluster::migration::{Refusal, Task};
use crate::cluster::mode::DISABLED;
use crate::cluster::{AdminError, Flags, Id};
use crate::command::Origin;
use crate::engine::commands::prelude::*;
use crate::keyspace::{Freeing, SlotSet};
use crate::resp::Reply;
use crate::text::parse_i64;

/// Reads pairs of a first and a last slot, of which there must be some and none may overlap.
fn parse_ranges(words: &[&[u8]], command: &str) -> Outcome<SlotSet> {
    let (ranges @ [_, ..], []) = words.as_chunks() else {
        return Err(Error::Arity(command.into()));
    };
    let mut slots = SlotSet::EMPTY;
    for [first, last] in ranges {
        let (first, last) = (parse_slot(first)?, parse_slot(last)?);
        if first > last {
            return Err(Error::failed(AdminError::BackwardRange(first, last)));
        }
        for slot in first..=last {
            if slots.contains(slot) {
                return Err(Error::failed(AdminError::SlotRepeated(slot)));
            }
            slots.set(slot, true);
        }
    }
    Ok(slots)
}

pub fn migration(context: &mut Context) -> Outcome {
    const NAME: &str = "cluster|migration";
    const UNKNOWN: Error = Error::Other("unknown argument");
    let Context {
        args,
        client,
        engine,
        host,
        ..
    } = context;
    let (migrations, mut side) = engine.migration_side(*host).ok_or(DISABLED)?;
    let action = args.next_keyword();
    let mut chosen_task = || match (args.next_keyword().as_deref(), args.rest()) {
        (Some(b"ID"), &[id]) => Ok(Some(id)),
        (Some(b"ALL"), []) => Ok(None),
        (Some(b"ID" | b"ALL"), _) => Err(Error::Arity(NAME.into())),
        _ => Err(UNKNOWN),
    };
    match action.as_deref() {
        Some(b"STATUS") => {
            let id = chosen_task()?;
            let is_chosen = |task: &&Task| id.is_none_or(|id| id == task.id.as_str().as_bytes());
            let tasks: Vec<_> = migrations.tasks().filter(is_chosen).collect();
            client.reply.array(tasks.len());
            for task in tasks {
                describe(task, &mut client.reply);
            }
        }
        Some(b"CANCEL") => {
            let id = chosen_task()?;
            client.reply.integer(migrations.cancel(id, &mut side));
        }
        Some(b"IMPORT") => {
            let slots = parse_ranges(args.rest(), NAME)?;
            let id = migrations.start_import(slots, side.cluster);
            client.reply.bulk(id.map_err(Error::failed)?.as_str());
        }
        _ => return Err(UNKNOWN),
    }
    Ok(())
}

fn describe(task: &Task, reply: &mut Reply) {
    let texts = [
        ("id", task.id.as_str()),
        ("slots", &task.slots.describe(" ")),
        ("source", task.source.as_str()),
        ("dest", task.destination.as_str()),
        ("operation", task.operation.name()),
        ("state", task.state.name()),
        ("last_error", &task.last_error),
    ];
    let numbers = [
        ("retries", task.retries.into()),
        ("create_time", task.created_at),
        ("start_time", task.started_at.unwrap_or(-1)),
        ("end_time", task.ended_at.unwrap_or(-1)),
        ("write_pause_ms", task.write_pause),
    ];
    reply.map(texts.len() + numbers.len());
    for (name, text) in texts {
        reply.bulk(name);
        reply.bulk(text);
    }
    for (name, number) in numbers {
        reply.bulk(name);
        reply.integer(number);
    }
}

/// Only SYNC and CONF are answered at once. A reply to any other form would corrupt the stream.
pub fn syncslots(context: &mut Context) -> Outcome {
    let Context {
        args,
        origin,
        client,
        engine,
        host,
    } = context;
    let is_from_master = *origin == Origin::Master;
    if client.role != Role::Peer && !is_from_master {
        client.state = State::Draining;
        return Err(Error::Other(
            "CLUSTER SYNCSLOTS subcommands are only allowed for internal clients",
        ));
    }
    let (migrations, mut side) = engine.migration_side(*host).ok_or(DISABLED)?;
    let task_id = |word| Id::parse(word).ok_or(Error::Other("Invalid task id"));
    match (args.next_keyword().as_deref(), args.rest()) {
        (Some(b"CONF"), options) => {
            let (options, []) = options.as_chunks() else {
                return Err(Error::Arity("cluster|syncslots".into()));
            };
            // Other options are hints, such as the number of keys to come, and need no heed.
            for &[name, value] in options {
                if name.eq_ignore_ascii_case(b"NODE-ID") {
                    let member = side.cluster.named(value).map_err(Error::failed)?;
                    client.labels.name = side.cluster.nodes()[member].id.to_string();
                } else if name.eq_ignore_ascii_case(b"ASM-TASK") && is_from_master {
                    (migrations.note_masters_task(value, &mut side))
                        .ok_or(Error::Other("Failed to handle master task"))?;
                }
            }
            client.reply.ok();
        }
        _ if is_from_master => {}
        (Some(b"SYNC"), [id, ranges @ ..]) => {
            let slots = parse_ranges(ranges, "cluster|syncslots")?;
            let destination = client.labels.name.as_bytes();
            (migrations.start_export(task_id(id)?, slots, destination, client.id, &mut side))
                .map_err(Error::failed)?;
            client.reply.status("RDBCHANNELSYNCSLOTS");
        }
        (Some(b"RDBCHANNEL"), [id]) => {
            (migrations.attach_snapshot_channel(task_id(id)?, client.id)).map_err(Error::failed)?;
        }
        (Some(b"ACK"), [_state, offset]) => {
            if let Some(Ok(offset)) = parse_i64(offset).map(u64::try_from) {
                migrations.note_ack(offset, client.id, &side);
            }
        }
        (Some(b"FAIL"), [cause]) => migrations.note_giving_up(cause, client.id, &mut side),
        _ => return Err(Error::Syntax),
    }
    Ok(())
}

/// A Redis master sends this to its replicas and its AOF in place of a deletion for each key.
pub fn trimslots(context: &mut Context) -> Outcome {
    let Context {
        args,
        origin,
        client,
        engine,
        ..
    } = context;
    let cluster = engine.cluster.as_ref().ok_or(DISABLED)?;
    if args.next_keyword().as_deref() != Some(b"RANGES") {
        return Err(Error::Other("missing ranges argument"));
    }
    let count = args.next_i64()?;
    let words = args.rest();
    if count.checked_mul(2) != Some(words.len() as i64) {
        return Err(Error::Other("invalid number of ranges"));
    }
    let slots = parse_ranges(words, "trimslots")?;
    // A replay may come from a time when the slots had other owners.
    if !origin.is_replay() && cluster.state.me().is(Flags::MASTER) {
        let arriving = cluster.migrations.arriving_slots();
        for slot in slots.iter() {
            if cluster.state.shard_slots().contains(slot) {
                return Err(Error::failed(format_args!(
                    "the slot {slot} is served by this node"
                )));
            }
            if arriving.is_some_and(|arriving| arriving.contains(slot)) {
                return Err(Error::failed(Refusal::Migrating(slot)));
            }
        }
    }
    let mut db = engine.store.keyspace.db(0);
    for slot in slots.iter() {
        for key in db.copy_keys_in_slot(slot, usize::MAX) {
            db.delete_freeing(&key, Freeing::Background);
        }
    }
    client.reply.ok();
    Ok(())
}
