//! CLUSTER SLOT-STATS: the keys, CPU time and traffic of each hash slot that this shard serves.

use std::cmp::Reverse;
use std::ops::RangeInclusive;

use super::{cluster_of, misused, parse_slot};
use crate::cluster::ALL_SLOTS;
use crate::config::SlotMetrics;
use crate::engine::commands::prelude::*;
use crate::keyspace::SLOT_COUNT;

/// Each figure's name, and what `cluster-slot-stats-enabled` must have for it to be given.
const METRICS: [(&str, SlotMetrics); 4] = [
    ("key-count", SlotMetrics::empty()),
    ("cpu-usec", SlotMetrics::CPU),
    ("network-bytes-in", SlotMetrics::NETWORK),
    ("network-bytes-out", SlotMetrics::NETWORK),
];

/// The arguments of ORDERBY. `metric` is an index into [`METRICS`].
struct Order {
    metric: usize,
    limit: usize,
    is_ascending: bool,
}

fn parse_range(args: &mut Args) -> Outcome<RangeInclusive<u16>> {
    let first = parse_slot(args.next_bytes()?)?;
    let last = parse_slot(args.next_bytes()?)?;
    if first > last {
        return Err(Error::failed(format_args!(
            "Start slot number {first} is greater than end slot number {last}"
        )));
    }
    Ok(first..=last)
}

fn parse_order(args: &mut Args, metrics: &[usize]) -> Outcome<Order> {
    let metric = metrics
        .iter()
        .copied()
        .find(|&metric| args.eat(METRICS[metric].0))
        .ok_or(Error::Other("Unrecognized sort metric for ORDERBY."))?;
    let mut limit = None;
    let mut is_ascending = None;
    while let Some(option) = args.next_keyword() {
        let is_repeated = match &*option {
            b"LIMIT" => {
                let count = args.next_in(1..=SLOT_COUNT as i64);
                let refusal = "Limit has to lie in between 1 and 16384 (maximum number of slots).";
                limit.replace(count.or_error(refusal)? as usize).is_some()
            }
            b"ASC" | b"DESC" => is_ascending.replace(&*option == b"ASC").is_some(),
            _ => return Err(Error::Syntax),
        };
        if is_repeated {
            return Err(Error::Other(
                "Multiple filters of the same type are disallowed.",
            ));
        }
    }
    Ok(Order {
        metric,
        limit: limit.unwrap_or(SLOT_COUNT),
        is_ascending: is_ascending.unwrap_or(false),
    })
}

pub fn slot_stats(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    let enabled = engine.config.cluster.cluster_slot_stats_enabled;
    let is_given = |metric: &usize| enabled.contains(METRICS[*metric].1);
    let metrics: Vec<_> = (0..METRICS.len()).filter(is_given).collect();
    let (range, order) = match args.next_keyword().as_deref() {
        Some(b"SLOTSRANGE") if args.remaining() == 2 => (parse_range(args)?, None),
        Some(b"ORDERBY") => (ALL_SLOTS, Some(parse_order(args, &metrics)?)),
        _ => return Err(misused(args)),
    };
    let own = cluster_of(engine)?.shard_slots().clone();
    let micros_per_tick = engine.clock.micros_per_tick();
    let figures = |slot: u16| {
        let used = engine
            .stats
            .slots
            .get(usize::from(slot))
            .copied()
            .unwrap_or_default();
        let keys = engine.store.keyspace.db(0).count_in_slot(slot);
        let micros = used.ticks as f64 * micros_per_tick;
        (
            slot,
            [keys as u64, micros as u64, used.bytes_in, used.bytes_out],
        )
    };
    let mut rows: Vec<_> = range
        .filter(|&slot| own.contains(slot))
        .map(figures)
        .collect();
    if let Some(Order {
        metric,
        limit,
        is_ascending,
    }) = order
    {
        match is_ascending {
            true => rows.sort_by_key(|(_, figures)| figures[metric]),
            false => rows.sort_by_key(|(_, figures)| Reverse(figures[metric])),
        }
        rows.truncate(limit);
    }
    let reply = &mut client.reply;
    reply.array(rows.len());
    for (slot, figures) in rows {
        reply.array(2);
        reply.integer(slot);
        reply.map(metrics.len());
        for &metric in &metrics {
            reply.field(METRICS[metric].0).integer(figures[metric]);
        }
    }
    Ok(())
}
