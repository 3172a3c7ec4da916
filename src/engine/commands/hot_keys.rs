//! HOTKEYS: finding the keys that take the most time or traffic.

use std::collections::BTreeSet;

use super::cluster::parse_slot;
use super::prelude::*;
use crate::cluster::ALL_SLOTS;
use crate::command::Keyword;
use crate::engine::Engine;
use crate::keyspace::SLOT_COUNT;
use crate::monitoring::{HotKeys, HotKeysOptions};

pub const COMMANDS: &[Command] = &[Command::container("hotkeys", HOTKEYS).docs(
    "8.6.0",
    "",
    "Finds the keys that take the most time or traffic.",
)];

const ADMIN: &str = "admin noscript";
const ON_ONE_NODE: &str = "request_policy:special";

const HOTKEYS: &[Command] = &[
    Command::server("start", -2, start, ADMIN).tips(ON_ONE_NODE).docs(
        "8.6.0",
        "METRICS count [CPU] [NET] [COUNT k] [DURATION seconds] [SAMPLE ratio] [SLOTS count slot [slot ...]]",
        "Starts tracking, and forgets the last results.",
    ),
    Command::server("stop", 2, stop, ADMIN).tips(ON_ONE_NODE).docs("8.6.0", "", "Stops tracking, and keeps the results."),
    Command::server("get", 2, get, ADMIN)
        .tips("nondeterministic_output request_policy:special response_policy:special")
        .docs("8.6.0", "", "Gives the results so far."),
    Command::server("reset", 2, reset, ADMIN).tips(ON_ONE_NODE).docs("8.6.0", "", "Forgets the results, once tracking has stopped."),
    Command::help("8.6.1", "loading stale"),
];

/// The session that is tracking now, if there is one.
fn active(engine: &mut Engine) -> Option<&mut HotKeys> {
    engine.set_measuring_thresholds();
    engine.hot_keys.as_deref_mut().filter(|it| it.is_active())
}

fn start(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    if active(engine).is_some() {
        return Err(Error::Other("hotkey tracking session already in progress"));
    }
    let mut options = parse_metrics(args)?;
    while let Some(option) = args.next_keyword() {
        match &*option {
            b"COUNT" => {
                let count = args.next_in(1..=64);
                options.count = count.or_error("COUNT must be between 1 and 64")? as usize;
            }
            b"DURATION" => {
                let seconds = args.next_in(1..=1_000_000);
                let seconds = seconds.or_error("DURATION must be between 1 and 1000000")?;
                options.duration = Some(seconds * 1000);
            }
            b"SAMPLE" => {
                let ratio = args.next_in(1..=i32::MAX.into());
                options.sample_ratio = ratio.or_error("SAMPLE ratio must be positive")? as u32;
            }
            b"SLOTS" if !args.is_done() => {
                if !options.slots.is_empty() {
                    return Err(Error::Other("SLOTS parameter already specified"));
                }
                options.slots = parse_slots(args, engine)?;
            }
            _ => return Err(Error::Syntax),
        }
    }
    engine.hot_keys = Some(HotKeys::start(options, engine.clock.real_now()).into());
    engine.set_measuring_thresholds();
    client.reply.ok();
    Ok(())
}

/// Parses `METRICS count name...`, and gives every other option its default. As in Redis, a name
/// that is not known is ignored.
fn parse_metrics(args: &mut Args) -> Outcome<HotKeysOptions> {
    if !args.eat("METRICS") || args.is_done() {
        return Err(Error::Other("METRICS parameter is required"));
    }
    let count = args
        .next_in(1..=2)
        .or_error("METRICS count must be > 0 and <= 2")?;
    let mismatch = Error::Other("METRICS count does not match number of metric types provided");
    let names = args.take(count as usize).or(Err(mismatch))?;
    let is_named = |metric: &str| {
        let is_metric = |name: &&&[u8]| *Keyword::new(name) == *metric.as_bytes();
        match names.iter().filter(is_metric).count() {
            2.. => Err(Error::failed(format_args!(
                "METRICS {metric} defined more than once!"
            ))),
            times => Ok(times == 1),
        }
    };
    let by_cpu = is_named("CPU")?;
    let by_network = is_named("NET")?;
    if !by_cpu && !by_network {
        return Err(Error::Other(
            "METRICS no valid metrics passed. Supported: CPU|NET",
        ));
    }
    Ok(HotKeysOptions {
        by_cpu,
        by_network,
        count: 10,
        duration: None,
        sample_ratio: 1,
        slots: BTreeSet::new(),
    })
}

fn parse_slots(args: &mut Args, engine: &Engine) -> Outcome<BTreeSet<u16>> {
    let Some(cluster) = &engine.cluster else {
        return Err(Error::Other(
            "SLOTS parameter cannot be used in non-cluster mode",
        ));
    };
    let count = args.next_in(1..=SLOT_COUNT as i64);
    let count = count.or_error("SLOTS count must be between 1 and 16384")?;
    let words = args
        .take(count as usize)
        .or(Err(Error::Other("not enough slot numbers provided")))?;
    let mut slots = BTreeSet::new();
    for word in words {
        let slot = parse_slot(word)?;
        if !cluster.state.shard_slots().contains(slot) {
            return Err(Error::failed(format_args!(
                "slot {slot} not handled by this node"
            )));
        }
        if !slots.insert(slot) {
            return Err(Error::Other("duplicate slot number"));
        }
    }
    Ok(slots)
}

fn stop(Context { client, engine, .. }: &mut Context) -> Outcome {
    let now = engine.clock.real_now();
    match active(engine) {
        Some(session) => {
            session.stop(now);
            engine.set_measuring_thresholds();
            client.reply.ok();
        }
        None => client.reply.null(),
    }
    Ok(())
}

fn reset(Context { client, engine, .. }: &mut Context) -> Outcome {
    if active(engine).is_some() {
        return Err(Error::Other(
            "hotkey tracking session in progress, stop tracking first",
        ));
    }
    engine.hot_keys = None;
    client.reply.ok();
    Ok(())
}

fn get(Context { client, engine, .. }: &mut Context) -> Outcome {
    engine.set_measuring_thresholds();
    let reply = &mut client.reply;
    let Some(session) = engine.hot_keys.as_deref() else {
        reply.null();
        return Ok(());
    };
    let options = &session.options;
    let micros_per_tick = engine.clock.micros_per_tick();
    let micros = |ticks: u64| (ticks as f64 * micros_per_tick).ceil() as u64;
    let (millis, user, system) = session.elapsed(engine.clock.real_now());
    let has_slots = !options.slots.is_empty();
    let has_sample = has_slots && options.sample_ratio > 1;
    let mut figures = vec![
        (
            has_sample,
            "sampled-commands-selected-slots-us",
            micros(session.sampled.ticks),
        ),
        (
            has_slots,
            "all-commands-selected-slots-us",
            micros(session.in_chosen_slots.ticks),
        ),
        (
            true,
            "all-commands-all-slots-us",
            micros(session.in_all_slots.ticks),
        ),
        (
            has_sample,
            "net-bytes-sampled-commands-selected-slots",
            session.sampled.bytes,
        ),
        (
            has_slots,
            "net-bytes-all-commands-selected-slots",
            session.in_chosen_slots.bytes,
        ),
        (
            true,
            "net-bytes-all-commands-all-slots",
            session.in_all_slots.bytes,
        ),
        (
            true,
            "collection-start-time-unix-ms",
            session.started_at as u64,
        ),
        (true, "collection-duration-ms", millis.max(0) as u64),
        (
            options.by_cpu,
            "total-cpu-time-user-ms",
            user.as_millis() as u64,
        ),
        (
            options.by_cpu,
            "total-cpu-time-sys-ms",
            system.as_millis() as u64,
        ),
        (options.by_network, "total-net-bytes", session.sampled.bytes),
    ];
    figures.retain(|&(is_given, ..)| is_given);

    reply.array(1);
    reply.map(3 + figures.len() + usize::from(options.by_cpu) + usize::from(options.by_network));
    reply.field("tracking-active").integer(session.is_active());
    reply.field("sample-ratio").integer(options.sample_ratio);
    reply.field("selected-slots");
    match &engine.cluster {
        Some(_) if has_slots => write_runs(reply, options.slots.iter().copied()),
        Some(cluster) => write_runs(reply, cluster.state.shard_slots().iter()),
        None => write_runs(reply, ALL_SLOTS),
    }
    for (_, name, figure) in figures {
        reply.field(name).integer(figure);
    }
    if options.by_cpu {
        write_keys(
            reply.field("by-cpu-time-us"),
            session.by_ticks.top(options.count),
            micros,
        );
    }
    if options.by_network {
        write_keys(
            reply.field("by-net-bytes"),
            session.by_bytes.top(options.count),
            |bytes| bytes,
        );
    }
    Ok(())
}

/// Writes ascending slots as runs: `[first, last]`, or `[slot]` for one that stands alone.
fn write_runs(reply: &mut Reply, slots: impl Iterator<Item = u16>) {
    let slots: Vec<_> = slots.collect();
    let runs = slots.chunk_by(|slot, next| slot + 1 == *next);
    reply.array(runs.clone().count());
    for run in runs {
        reply.array(run.len().min(2));
        reply.integer(run[0]);
        if let [_, .., last] = *run {
            reply.integer(last);
        }
    }
}

fn write_keys(reply: &mut Reply, keys: Vec<(&[u8], u64)>, to_figure: impl Fn(u64) -> u64) {
    reply.array(2 * keys.len());
    for (key, weight) in keys {
        reply.bulk(key);
        reply.integer(to_figure(weight));
    }
}
