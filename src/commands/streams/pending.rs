//! Listing and acknowledging the entries that a group has pending.

use super::{edit_as_read, ids, next_clamped_count, read_group, write_each};
use crate::collections::stream::{Group, Pending};
use crate::command::prelude::*;

pub const COMMANDS: &[Command] = &[
    Command::data("xack", -4, xack, "write fast @stream")
        .key("RW update")
        .docs(
            "5.0.0",
            "key group id [id ...]",
            "Takes entries off a group's pending list.",
        ),
    Command::data("xpending", -3, xpending, "readonly @stream")
        .key("RO access")
        .tips("nondeterministic_output")
        .docs(
            "5.0.0",
            "key group [[IDLE min-idle-time] start end count [consumer]]",
            "Sums up or lists a group's pending entries.",
        ),
];

fn xack(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let name = call.args.next_bytes()?;
    let mut acknowledged = 0;
    if let Some(mut stream) = edit_as_read(&mut call.db, key)?
        && let Some(group) = stream.groups.get_mut(name)
    {
        acknowledged = ids::all_exact(call.args.rest())?
            .into_iter()
            .filter_map(|id| group.acknowledge(id))
            .count();
        stream.changed_quietly(acknowledged);
    }
    call.reply.integer(acknowledged);
    Ok(())
}

fn xpending(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let name = call.args.next_bytes()?;
    match call.args.remaining() {
        0 => write_summary(call.reply, read_group(&mut call.db, key, name)?),
        3..=6 => list(call, key, name)?,
        _ => return Err(Error::Syntax),
    }
    Ok(())
}

fn write_summary(reply: &mut Reply, group: &Group) {
    let pending = group.pending();
    reply.array(4);
    reply.integer(pending.len());
    reply.bulk_or_null(pending.first().map(|first| first.id));
    reply.bulk_or_null(pending.last().map(|last| last.id));
    if pending.is_empty() {
        return reply.null_array();
    }
    let owners = group
        .consumers()
        .filter(|(_, consumer)| consumer.pending_count() > 0);
    write_each(reply, owners, |reply, (_, consumer)| {
        reply.array(2);
        reply.bulk(consumer.name());
        reply.bulk(consumer.pending_count());
    });
}

fn list(call: &mut Call, key: &[u8], name: &[u8]) -> Outcome {
    let args = &mut call.args;
    let now = call.db.now();
    let min_idle = if args.eat("IDLE") {
        args.next_i64()?
    } else {
        0
    };
    let start = args.next_bytes()?;
    let end = args.next_bytes()?;
    let count = next_clamped_count(args)?;
    let start = ids::range_start(start)?;
    let end = ids::range_end(end)?;
    let group = read_group(&mut call.db, key, name)?;
    let candidates: &mut dyn Iterator<Item = Pending> =
        match args.optional().map(|name| group.find_consumer(name)) {
            None => &mut group.pending_from(start),
            Some(Some(owner)) => &mut group.owned_from(owner, start),
            Some(None) => &mut std::iter::empty(),
        };
    let listed = candidates
        .take_while(|pending| pending.id <= end)
        .filter(|pending| pending.is_idle_for(min_idle, now));
    write_each(call.reply, listed.take(count), |reply, pending| {
        reply.array(4);
        reply.bulk(pending.id);
        reply.bulk(group.owner_name(pending));
        reply.integer(pending.owner.map_or(-1, |_| pending.idle(now)));
        reply.integer(pending.deliveries);
    });
    Ok(())
}
