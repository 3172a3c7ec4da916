//! What XREADGROUP gives a consumer: entries that others have left idle, new entries, or its own
//! pending ones once more.

use super::consumer::ActiveConsumer;
use super::read_request::{Budget, Request};
use super::{write_entry, write_id_and_fields};
use crate::collections::stream::{MAX_COUNT, Pending, StreamEntry, StreamId};
use crate::keyspace::Millis;
use crate::resp::Reply;

/// Delivers the idle entries that CLAIM asks for, and then those that the group has not yet read.
/// Returns whether the stream had any.
pub fn deliver(
    active: &mut ActiveConsumer,
    reply: &mut Reply,
    request: &Request,
    budget: &mut Budget,
) -> bool {
    let start = reply.mark();
    let claimed = request
        .min_idle
        .map_or(0, |min_idle| claim_idle(active, reply, min_idle, budget));
    let entries = active.entries;
    let passed = active.group.unread.clone().into_iter();
    let unread =
        (passed.filter_map(|id| entries.get(id))).chain(entries.after(active.group.last_id));
    let new = budget.write(reply, unread, |reply, entry| {
        if !active.group.unread.remove(&entry.id) {
            active.group.advance(entry.id, entries);
        }
        if !request.no_ack {
            active.assign(entry.id, active.now, 1);
        }
        match request.min_idle {
            None => write_entry(reply, entry),
            Some(_) => write_with_history(reply, entry, 0, 0),
        }
    });
    if new > 0 {
        active.record_progress();
    }
    reply.insert(start, |reply| reply.array(claimed + new));
    claimed + new > 0 || entries.after(active.group.last_id).next().is_some()
}

/// Gives the consumer the pending entries that have been idle for `min_idle`, and returns how many.
/// Those that were deleted from the stream stay as they are.
fn claim_idle(
    active: &mut ActiveConsumer,
    reply: &mut Reply,
    min_idle: Millis,
    budget: &mut Budget,
) -> usize {
    let now = active.now;
    let entries = active.entries;
    let idle = active
        .group
        .in_claim_order()
        .take_while(|pending| pending.idle(now) >= min_idle)
        .filter_map(|pending| Some((pending, entries.get(pending.id)?)));
    let mut claimed = Vec::new();
    budget.write(reply, idle, |reply, (pending, entry)| {
        write_with_history(reply, entry, pending.idle(now), pending.deliveries);
        claimed.push(pending);
    });
    for pending in &claimed {
        active.assign(pending.id, now, MAX_COUNT.min(pending.deliveries + 1));
    }
    active.changes += claimed.len();
    claimed.len()
}

/// The moment at which the first of the group's pending entries will have been idle for `min_idle`.
pub fn next_claim(active: &mut ActiveConsumer, min_idle: Millis) -> Option<Millis> {
    let entries = active.entries;
    let mut order = active.group.in_claim_order();
    let first = order.find(|pending| entries.get(pending.id).is_some())?;
    // A moment that has passed already would have the client run again without end.
    Some(
        first
            .delivered_at
            .checked_add(min_idle)?
            .max(active.now + 1),
    )
}

/// Writes an entry as CLAIM does: with its idle time, and the number of its earlier deliveries.
fn write_with_history(reply: &mut Reply, entry: StreamEntry, idle: Millis, deliveries: u64) {
    reply.array(4);
    write_id_and_fields(reply, entry);
    reply.integer(idle);
    reply.integer(deliveries);
}

/// Repeats the consumer's pending entries. As in Redis, their new times and counts are not
/// journalled.
pub fn deliver_again(
    active: &mut ActiveConsumer,
    reply: &mut Reply,
    after: StreamId,
    budget: &mut Budget,
) {
    let owned = active
        .group
        .owned_from(active.consumer, after)
        .skip_while(|pending| pending.id == after);
    let mut repeated = Vec::new();
    budget.write_array(reply, owned, |reply, pending| {
        if let Some(entry) = active.entries.get(pending.id) {
            write_entry(reply, entry);
            repeated.push(pending);
        } else {
            reply.array(2);
            reply.bulk(pending.id);
            reply.null_array();
        }
    });
    for pending in repeated {
        active.group.assign(Pending {
            delivered_at: active.now,
            deliveries: pending.deliveries + 1,
            ..pending
        });
    }
}
