//! LATENCY and MONITOR.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::prelude::*;
use crate::clients::Role;
use crate::monitoring::Series;

pub const COMMANDS: &[Command] = &[
    Command::container("latency", LATENCY).docs(
        "2.8.13",
        "",
        "Tells of what has held the server up.",
    ),
    Command::server("monitor", 1, monitor, ADMIN).docs(
        "1.0.0",
        "",
        "Shows every command as it runs, without secrets.",
    ),
];

const ADMIN: &str = "admin noscript loading stale";
const OF_EACH_NODE: &str =
    "nondeterministic_output request_policy:all_nodes response_policy:special";

const LATENCY: &[Command] = &[
    Command::server("latest", 2, latest, ADMIN)
        .tips(OF_EACH_NODE)
        .docs("2.8.13", "", "Gives each event's latest and worst delay."),
    Command::server("history", 3, history, ADMIN)
        .tips(OF_EACH_NODE)
        .docs("2.8.13", "event", "Lists an event's delays."),
    Command::server("graph", 3, graph, ADMIN)
        .tips(OF_EACH_NODE)
        .docs("2.8.13", "event", "Draws an event's delays."),
    Command::server("doctor", 2, doctor, ADMIN)
        .tips(OF_EACH_NODE)
        .docs(
            "2.8.13",
            "",
            "Sums up the delays, with what to do about them.",
        ),
    Command::server("histogram", -2, histogram, ADMIN)
        .tips(OF_EACH_NODE)
        .docs(
            "7.0.0",
            "[command [command ...]]",
            "Counts commands' calls by how long they took.",
        ),
    Command::server("reset", -2, reset, ADMIN)
        .tips("request_policy:all_nodes response_policy:agg_sum")
        .docs(
            "2.8.13",
            "[event [event ...]]",
            "Forgets some events' delays, or all.",
        ),
    Command::help("2.8.13", "loading stale"),
];

fn monitor(Context { client, engine, .. }: &mut Context) -> Outcome {
    if engine.in_transaction {
        return Err(Error::Other(
            "MONITOR isn't allowed for DENY BLOCKING client",
        ));
    }
    if client.role == Role::Normal {
        client.role = Role::Monitor;
        engine.monitors.add(client.handle);
        client.reply.ok();
    }
    Ok(())
}

fn latest(Context { client, engine, .. }: &mut Context) -> Outcome {
    let reply = &mut client.reply;
    reply.array(engine.latency.all().len());
    for (event, series) in engine.latency.all() {
        let last = series.samples[series.samples.len() - 1];
        reply.array(4);
        reply.bulk(event);
        reply.integer(last.unix_seconds);
        reply.integer(last.millis);
        reply.integer(series.worst_millis);
    }
    Ok(())
}

fn history(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    let samples: Vec<_> = engine
        .latency
        .of(args.next_bytes()?)
        .into_iter()
        .flat_map(|series| &series.samples)
        .collect();
    client.reply.array(samples.len());
    for sample in samples {
        client.reply.array(2);
        client.reply.integer(sample.unix_seconds);
        client.reply.integer(sample.millis);
    }
    Ok(())
}

fn graph(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    const BAR_WIDTH: u64 = 56;
    let event = args.next_bytes()?;
    let Series {
        samples,
        worst_millis,
    } = engine
        .latency
        .of(event)
        .ok_or_else(|| Error::quoting("ERR No samples available for event '{}'", &[event]))?;
    let delays = || samples.iter().map(|sample| sample.millis);
    let high = delays().max().unwrap_or(1);
    let low = delays().min().unwrap_or(1);
    let event = String::from_utf8_lossy(event);
    let mut text = format!(
        "{event} - high {high} ms, low {low} ms (all time high {worst_millis} ms)\n{:-<80}\n",
        ""
    );
    for sample in samples {
        let age = engine.clock.real_now() / 1000 - sample.unix_seconds;
        let bar = (sample.millis * BAR_WIDTH).div_ceil(high);
        _ = writeln!(
            text,
            "{age:>7} s ago {:>7} ms {}",
            sample.millis,
            "#".repeat(bar as usize)
        );
    }
    client.reply.verbatim(text.as_bytes());
    Ok(())
}

fn doctor(Context { client, engine, .. }: &mut Context) -> Outcome {
    let threshold = engine.config.insight.latency_monitor_threshold;
    let mut text = match (threshold, engine.latency.all().len()) {
        (0, 0) => "Delays are not being recorded. Start with CONFIG SET latency-monitor-threshold \
             <milliseconds>.\n"
            .into(),
        (threshold, 0) => format!("Nothing has held the server up for {threshold} ms.\n"),
        _ => String::new(),
    };
    for (event, series) in engine.latency.all() {
        let worst_millis = series.worst_millis;
        let count = series.samples.len() as u64;
        let sum = series
            .samples
            .iter()
            .map(|sample| sample.millis)
            .sum::<u64>();
        let advice = match event {
            "command" => "SLOWLOG GET names the commands. Prefer SCAN to KEYS, and UNLINK to DEL.",
            "fast-command" => {
                "These commands do little, so the process was waiting for the CPU or for \
                 swapped memory."
            }
            "fork" => {
                "A fork takes time in proportion to the memory. Save less often, or on a replica."
            }
            "aof-write" => {
                "The disk is slow or busy. Consider 'appendfsync everysec' and \
                 'no-appendfsync-on-rewrite yes'."
            }
            "expire-cycle" => "Big values are expiring. Set 'lazyfree-lazy-expire yes'.",
            "eviction-cycle" => {
                "Set 'lazyfree-lazy-eviction yes', or lower 'maxmemory-eviction-tenacity'."
            }
            _ => "Lower 'active-defrag-cycle-max'.",
        };
        _ = writeln!(
            text,
            "{event}: {count} delays, of {} ms on average and {worst_millis} ms at worst. {advice}",
            sum / count
        );
    }
    client.reply.verbatim(text.as_bytes());
    Ok(())
}

fn histogram(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    let names = args.rest();
    let reply = &mut client.reply;
    let micros_per_tick = engine.clock.micros_per_tick();
    let is_named = |name: &str| {
        names
            .iter()
            .any(|wanted| wanted.eq_ignore_ascii_case(name.as_bytes()))
    };
    let rows = engine
        .registry
        .rows()
        .iter()
        .zip(&engine.stats.commands)
        .filter(|(row, stats)| {
            stats.times.total() > 0
                && (names.is_empty()
                    || is_named(&row.full_name())
                    || row.container.is_some_and(|parent| is_named(parent.name)))
        });
    reply.map(rows.clone().count());
    for (row, stats) in rows {
        // The reply's bins end at powers of two. Of the finer bins that fall into one, the last has
        // the highest cumulative count, and that is the one which the map keeps.
        let bound = |ticks| ((ticks as f64 * micros_per_tick).ceil() as u64).next_power_of_two();
        let bins: BTreeMap<_, _> = stats
            .times
            .cumulative()
            .map(|(ticks, calls)| (bound(ticks), calls))
            .collect();
        reply.field(&row.full_name()).map(2);
        reply.field("calls").integer(stats.times.total());
        reply.field("histogram_usec").map(bins.len());
        for (micros, calls) in bins {
            reply.integer(micros);
            reply.integer(calls);
        }
    }
    Ok(())
}

fn reset(context: &mut Context) -> Outcome {
    let forgotten = context.engine.latency.forget(context.args.rest());
    context.client.reply.integer(forgotten);
    Ok(())
}
