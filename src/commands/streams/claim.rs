//! Taking over entries that other consumers have left pending.

use super::consumer::{ActiveConsumer, Names, with_consumer};
use super::ids::{self, Ids};
use super::{read_group, write_entry};
use crate::collections::stream::{MAX_COUNT, StreamEntry, StreamId};
use crate::command::prelude::*;
use crate::keyspace::Millis;

pub const COMMANDS: &[Command] = &[
    Command::data("xclaim", -6, xclaim, "write fast @stream")
        .key("RW update")
        .tips("nondeterministic_output")
        .docs(
            "5.0.0",
            "key group consumer min-idle-time id [id ...] [IDLE ms] [TIME unix-time-milliseconds] \
             [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID lastid]",
            "Gives pending entries to another consumer.",
        ),
    Command::data("xautoclaim", -6, xautoclaim, "write fast @stream")
        .key("RW delete")
        .tips("nondeterministic_output")
        .docs(
            "6.2.0",
            "key group consumer min-idle-time start [COUNT count] [JUSTID]",
            "Scans for entries that have long been pending, and gives them to a consumer.",
        ),
];

/// The options of XCLAIM and XAUTOCLAIM: which entries are claimed, and what is recorded for them.
struct ClaimOptions {
    min_idle: Millis,
    delivered_at: Millis,
    /// RETRYCOUNT, which replaces the entry's delivery count.
    deliveries: Option<u64>,
    /// Claims entries that are not pending, too.
    force: bool,
    /// Replies with IDs alone, which does not count as a delivery.
    just_id: bool,
}

impl ClaimOptions {
    fn new(min_idle: Millis, now: Millis) -> Self {
        Self {
            min_idle,
            delivered_at: now,
            deliveries: None,
            force: false,
            just_id: false,
        }
    }

    /// Claims `entry` and replies with it, if it has been idle long enough or FORCE applies.
    /// Returns whether it was claimed.
    fn claim(&self, active: &mut ActiveConsumer, reply: &mut Reply, entry: StreamEntry) -> bool {
        let so_far = match active.group.find_pending(entry.id) {
            Some(pending) if pending.is_idle_for(self.min_idle, active.now) => pending.deliveries,
            None if self.force => 1,
            _ => return false,
        };
        let counted = if self.just_id { so_far } else { so_far + 1 };
        let deliveries = self.deliveries.unwrap_or(counted.min(MAX_COUNT));
        active.assign(entry.id, self.delivered_at, deliveries);
        active.changes += 1;
        if self.just_id {
            reply.bulk(entry.id);
        } else {
            write_entry(reply, entry);
        }
        true
    }
}

fn next_names<'a>(args: &mut Args<'a>) -> Outcome<Names<'a>> {
    Ok(Names {
        key: args.next_bytes()?,
        group: args.next_bytes()?,
        consumer: args.next_bytes()?,
    })
}

fn xclaim(call: &mut Call) -> Outcome {
    let names = next_names(&mut call.args)?;
    let args = &mut call.args;
    let now = call.db.now();
    read_group(&mut call.db, names.key, names.group)?;
    let min_idle = args
        .next_i64()
        .or_error("Invalid min-idle-time argument for XCLAIM")?;
    let mut options = ClaimOptions::new(min_idle, now);
    let mut last_id = StreamId::ZERO;
    let wanted: Ids = args
        .clone()
        .rest()
        .iter()
        .map_while(|word| ids::exact(word).ok())
        .collect();
    args.take(wanted.len())?;
    while let Some(option) = args.next_keyword() {
        match (&*option, args.remaining()) {
            (b"FORCE", _) => options.force = true,
            (b"JUSTID", _) => options.just_id = true,
            (b"IDLE", 1..) => {
                options.delivered_at = now.saturating_sub(next_operand(args, &option)?)
            }
            (b"TIME", 1..) => options.delivered_at = next_operand(args, &option)?,
            (b"RETRYCOUNT", 1..) => {
                options.deliveries = next_operand(args, &option)?.try_into().ok()
            }
            (b"LASTID", 1..) => last_id = ids::exact(args.next_bytes()?)?,
            _ => {
                return Err(Error::quoting(
                    "ERR Unrecognized XCLAIM option '{}'",
                    &[args.previous()],
                ));
            }
        }
    }
    // The client's clock may disagree with ours, which is no reason to fail.
    if !(0..=now).contains(&options.delivered_at) {
        options.delivered_at = now;
    }
    with_consumer(call, names, |active, reply| {
        let advances = last_id > active.group.last_id;
        active.group.last_id = last_id.max(active.group.last_id);
        let start = reply.mark();
        let mut claimed = 0;
        for id in wanted {
            match active.entries.get(id) {
                Some(entry) => claimed += usize::from(options.claim(active, reply, entry)),
                None => active.forget(id),
            }
        }
        reply.insert(start, |reply| reply.array(claimed));
        active.wakes_claimers = claimed > 0 && (options.force || options.delivered_at < now);
        // Each journalled XCLAIM carries LASTID. If there was none, the new last ID needs its own
        // command.
        if advances && active.changes == 0 {
            active.record_progress();
        }
    })
}

fn next_operand(args: &mut Args, option: &[u8]) -> Outcome<i64> {
    args.next_i64()
        .map_err(|_| Error::quoting("ERR Invalid {} option argument for XCLAIM", &[option]))
}

fn xautoclaim(call: &mut Call) -> Outcome {
    const MAX_CLAIMS: i64 = i64::MAX / 16;
    /// Bounds the work of one call when few entries are idle enough.
    const LOOKS_PER_ENTRY: usize = 10;
    let names = next_names(&mut call.args)?;
    // The key is looked up at once, but a bad argument is the first thing to be reported.
    let has_group = read_group(&mut call.db, names.key, names.group).map(drop);
    let min_idle = call
        .args
        .next_i64()
        .or_error("Invalid min-idle-time argument for XAUTOCLAIM")?;
    let mut options = ClaimOptions::new(min_idle, call.db.now());
    let start = ids::range_start(call.args.next_bytes()?)?;
    let mut count = 100;
    while let Some(option) = call.args.next_keyword() {
        match &*option {
            b"COUNT" => {
                count = call
                    .args
                    .next_in(1..=MAX_CLAIMS)
                    .or_error("COUNT must be > 0")? as usize
            }
            b"JUSTID" => options.just_id = true,
            _ => return Err(Error::Syntax),
        }
    }
    has_group?;
    with_consumer(call, names, |active, reply| {
        let first_from = |active: &ActiveConsumer, id| {
            active
                .group
                .pending_from(id)
                .next()
                .map(|pending| pending.id)
        };
        let mark = reply.mark();
        let mut cursor = first_from(active, start);
        let mut looks_left = count * LOOKS_PER_ENTRY;
        let mut claimed = 0;
        let mut deleted = Vec::new();
        while let Some(id) = cursor.filter(|_| looks_left > 0 && claimed + deleted.len() < count) {
            if let Some(entry) = active.entries.get(id) {
                claimed += usize::from(options.claim(active, reply, entry));
            } else {
                active.forget(id);
                deleted.push(id);
            }
            cursor = id.next().and_then(|next| first_from(active, next));
            looks_left -= 1;
        }
        reply.insert(mark, |reply| {
            reply.array(3);
            reply.bulk(cursor.unwrap_or(StreamId::ZERO));
            reply.array(claimed);
        });
        reply.bulks(deleted);
    })
}
