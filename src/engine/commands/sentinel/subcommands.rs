//! SENTINEL and its subcommands.

use super::sentinel_of;
use crate::engine::commands::prelude::*;
use crate::sentinel::lookups::look_up;
use crate::sentinel::mode::{Saving, is_executable};
use crate::sentinel::{Failures, Fields, Kind, Refusal, Sentinel};
use crate::text::glob_match_nocase;

pub const COMMANDS: &[Command] =
    &[
        admin("sentinel", -2, |context| Err(context.args.wrong_arity()))
            .subcommands(SENTINEL)
            .docs("2.8.4", "", "Asks and instructs a Sentinel."),
    ];

const fn admin(name: &'static str, arity: i32, handler: fn(&mut Context) -> Outcome) -> Command {
    Command::server(name, arity, handler, "admin")
}

const NAME: &str = "master-name";

const SENTINEL: &[Command] = &[
    admin("ckquorum", 3, ckquorum).docs(
        "2.8.4",
        NAME,
        "Says whether enough Sentinels answer for a failover.",
    ),
    admin("config", -4, config).docs(
        "6.2.0",
        "<GET parameter [parameter ...]|SET parameter value [parameter value ...]>",
        "Reads or changes the settings of the whole Sentinel.",
    ),
    admin("debug", -2, debug).docs(
        "7.0.0",
        "[parameter value [parameter value ...]]",
        "Reads or changes the internal periods, until the next start.",
    ),
    admin("failover", 3, failover).docs(
        "2.8.4",
        NAME,
        "Fails over now, without asking the other Sentinels.",
    ),
    admin("flushconfig", 2, save).docs("2.8.4", "", "Writes the config file."),
    admin("get-master-addr-by-name", 3, master_address).docs(
        "2.8.4",
        NAME,
        "Gives the master's host and port.",
    ),
    admin("info-cache", -3, info_cache).docs(
        "3.2.0",
        "master-name [master-name ...]",
        "Gives the last INFO of each master and its replicas.",
    ),
    admin("is-master-down-by-addr", 6, is_master_down).docs(
        "2.8.4",
        "ip port current-epoch runid",
        "Tells another Sentinel whether a master seems down, and may vote for it.",
    ),
    admin("master", 3, master).docs("2.8.4", NAME, "Describes a master."),
    admin("masters", 2, masters).docs("2.8.4", "", "Describes every master."),
    admin("monitor", 6, monitor).docs("2.8.4", "name ip port quorum", "Starts to watch a master."),
    admin("myid", 2, myid).docs("6.2.0", "", "Gives this Sentinel's id."),
    admin("pending-scripts", 2, pending_scripts).docs(
        "2.8.4",
        "",
        "Lists the scripts that run or wait to.",
    ),
    admin("get-primary-addr-by-name", 3, master_address).docs(
        "8.0.0",
        NAME,
        "Is Valkey's name for GET-MASTER-ADDR-BY-NAME.",
    ),
    admin("is-primary-down-by-addr", 6, is_master_down).docs(
        "8.0.0",
        "ip port current-epoch runid",
        "Is Valkey's name for IS-MASTER-DOWN-BY-ADDR.",
    ),
    admin("primaries", 2, masters).docs("8.0.0", "", "Is Valkey's name for MASTERS."),
    admin("primary", 3, master).docs("8.0.0", NAME, "Is Valkey's name for MASTER."),
    admin("remove", 3, remove).docs("2.8.4", NAME, "Stops watching a master."),
    admin("replicas", 3, |context| list(context, Kind::Replica)).docs(
        "5.0.0",
        NAME,
        "Describes a master's replicas.",
    ),
    admin("reset", 3, reset).docs(
        "2.8.4",
        "pattern",
        "Forgets the replicas and Sentinels of the masters that match a glob.",
    ),
    admin("sentinels", 3, |context| list(context, Kind::Sentinel)).docs(
        "2.8.4",
        NAME,
        "Describes a master's other Sentinels.",
    ),
    admin("set", -5, set).docs(
        "2.8.4",
        "master-name option value [option value ...]",
        "Changes a master's options: all of them, or none.",
    ),
    admin("simulate-failure", -3, simulate_failure).docs(
        "3.2.0",
        "[CRASH-AFTER-ELECTION] [CRASH-AFTER-PROMOTION] [HELP]",
        "Has this Sentinel exit in the middle of its next failover.",
    ),
    admin("slaves", 3, |context| list(context, Kind::Replica)).docs(
        "2.8.0",
        NAME,
        "The old name of REPLICAS.",
    ),
    Command::help("6.2.0", "loading stale"),
];

const FAILURES: [(&str, Failures); 2] = [
    ("crash-after-election", Failures::AFTER_ELECTION),
    ("crash-after-promotion", Failures::AFTER_PROMOTION),
];

impl From<Refusal> for Error {
    fn from(Refusal(text): Refusal) -> Self {
        Self::Quoting(text.into())
    }
}

/// The Sentinel's state, with its clock brought up to date, and the client's reply.
fn sentinel_and_reply<'a>(context: &'a mut Context) -> (&'a mut Sentinel, &'a mut Reply) {
    let sentinel = sentinel_of(context.engine);
    sentinel.set_time(context.host.wires().now());
    (sentinel, &mut context.client.reply)
}

fn write_pairs(reply: &mut Reply, Fields(fields): &Fields) {
    for (name, value) in fields {
        reply.field(name).bulk(value);
    }
}

fn write_map(reply: &mut Reply, fields: &Fields) {
    reply.map(fields.0.len());
    write_pairs(reply, fields);
}

/// Writes Sentinel's state into the config file, and returns whether that succeeded.
fn try_to_save(Context { engine, .. }: &mut Context) -> bool {
    let saving = Saving {
        config: &engine.config,
        users: &engine.users,
        log: &engine.log,
    };
    let mode = engine.sentinel.as_mut();
    mode.is_some_and(|mode| mode.save_or_warn(saving))
}

/// Saves the config file and replies OK. This is FLUSHCONFIG, and the last step of MONITOR, REMOVE,
/// SET and CONFIG SET.
fn save(context: &mut Context) -> Outcome {
    if !try_to_save(context) {
        return Err(Error::Other(
            "Failed to save config file. Check server logs.",
        ));
    }
    context.client.reply.ok();
    Ok(())
}

fn myid(context: &mut Context) -> Outcome {
    let (sentinel, reply) = sentinel_and_reply(context);
    reply.bulk(sentinel.id());
    Ok(())
}

fn master_address(context: &mut Context) -> Outcome {
    let name = context.args.next_bytes()?;
    let (sentinel, reply) = sentinel_and_reply(context);
    match sentinel.master_address(name) {
        Some((host, port)) => reply.bulks([host, port.to_string()]),
        None => reply.null_array(),
    }
    Ok(())
}

fn master(context: &mut Context) -> Outcome {
    let name = context.args.next_bytes()?;
    let (sentinel, reply) = sentinel_and_reply(context);
    write_map(reply, &sentinel.list(name, Kind::Master)?[0]);
    Ok(())
}

fn masters(context: &mut Context) -> Outcome {
    let (sentinel, reply) = sentinel_and_reply(context);
    reply.array(sentinel.group_names().len());
    for name in sentinel.group_names() {
        write_map(reply, &sentinel.list(name.as_bytes(), Kind::Master)?[0]);
    }
    Ok(())
}

fn list(context: &mut Context, kind: Kind) -> Outcome {
    let name = context.args.next_bytes()?;
    let (sentinel, reply) = sentinel_and_reply(context);
    let nodes = sentinel.list(name, kind)?;
    reply.array(nodes.len());
    for fields in &nodes {
        write_map(reply, fields);
    }
    Ok(())
}

fn info_cache(context: &mut Context) -> Outcome {
    let asked = context.args.rest();
    let (sentinel, reply) = sentinel_and_reply(context);
    let names: Vec<_> = sentinel
        .group_names()
        .filter(|name| asked.contains(&name.as_bytes()))
        .collect();
    reply.array(2 * names.len());
    for name in names {
        let servers = sentinel.cached_info(name);
        reply.field(name).array(servers.len());
        for (age, text) in servers {
            reply.array(2);
            reply.integer(age);
            reply.bulk_or_null(text);
        }
    }
    Ok(())
}

fn pending_scripts(context: &mut Context) -> Outcome {
    let (sentinel, reply) = sentinel_and_reply(context);
    let jobs = sentinel.pending_scripts();
    reply.array(jobs.len());
    for (job, fields) in jobs {
        reply.map(1 + fields.0.len());
        reply.field("argv").array(1 + job.arguments.len());
        reply.bulk(&job.program);
        for argument in &job.arguments {
            reply.bulk(argument);
        }
        write_pairs(reply, &fields);
    }
    Ok(())
}

fn ckquorum(context: &mut Context) -> Outcome {
    let name = context.args.next_bytes()?;
    let (sentinel, reply) = sentinel_and_reply(context);
    reply.status(&sentinel.check_quorum(name)?);
    Ok(())
}

/// IS-MASTER-DOWN-BY-ADDR. Unless the run ID is `*`, the request also asks for this Sentinel's
/// vote, which is saved before it is given so that a restart cannot vote twice in one epoch.
fn is_master_down(context: &mut Context) -> Outcome {
    let args = &mut context.args;
    let host = args.next_bytes()?;
    let port = args.next_bytes()?;
    let epoch = args.next_i64()?;
    let candidate = args.next_bytes()?;
    integer(port)?;
    let sentinel = sentinel_and_reply(context).0;
    let group = sentinel.group_at(host, port);
    let voting_in = group.as_deref().filter(|_| candidate != b"*");
    if let Some(group) = voting_in {
        sentinel.consider_candidate(group, candidate, epoch);
        if sentinel.has_unsaved_state() {
            try_to_save(context);
        }
    }
    let (sentinel, reply) = sentinel_and_reply(context);
    let (leader, epoch) = voting_in.map_or(("*", 0), |group| sentinel.vote_in(group));
    reply.array(3);
    let is_down = group.is_some_and(|group| sentinel.holds_down(&group));
    reply.integer(is_down);
    reply.bulk(leader);
    reply.integer(epoch);
    Ok(())
}

fn monitor(context: &mut Context) -> Outcome {
    let words = context.args.rest();
    let (sentinel, _) = sentinel_and_reply(context);
    let words: [&[u8]; 4] = words.try_into().map_err(|_| Error::Syntax)?;
    // Host names are otherwise resolved in the background. This reply must say whether the name
    // resolves, so the look-up blocks.
    if let Some(host) = sentinel.name_to_look_up(words[1]) {
        sentinel.learn_name(host, look_up(host));
    }
    sentinel.monitor(words)?;
    save(context)
}

fn remove(context: &mut Context) -> Outcome {
    let name = context.args.next_bytes()?;
    sentinel_and_reply(context).0.remove(name)?;
    save(context)
}

fn reset(context: &mut Context) -> Outcome {
    let pattern = context.args.next_bytes()?;
    let (sentinel, reply) = sentinel_and_reply(context);
    reply.integer(sentinel.reset(pattern));
    Ok(())
}

fn set(context: &mut Context) -> Outcome {
    let name = context.args.next_bytes()?;
    let words = context.args.rest();
    let config = context.engine.config.clone();
    sentinel_and_reply(context)
        .0
        .set(name, words, &|script| is_executable(&config, script))?;
    save(context)
}

fn failover(context: &mut Context) -> Outcome {
    let name = context.args.next_bytes()?;
    let (sentinel, reply) = sentinel_and_reply(context);
    sentinel.force_failover(name)?;
    reply.ok();
    Ok(())
}

fn debug(context: &mut Context) -> Outcome {
    let words = context.args.rest();
    let (sentinel, reply) = sentinel_and_reply(context);
    if words.is_empty() {
        write_map(reply, &sentinel.periods());
    } else {
        sentinel.set_periods(words)?;
        reply.ok();
    }
    Ok(())
}

fn simulate_failure(context: &mut Context) -> Outcome {
    let words = context.args.rest();
    let (sentinel, reply) = sentinel_and_reply(context);
    let mut failures = Failures::empty();
    sentinel.simulate(failures);
    for word in words {
        if word.eq_ignore_ascii_case(b"help") {
            reply.bulks(FAILURES.map(|(name, _)| name));
            return Ok(());
        }
        let named = FAILURES
            .iter()
            .find(|(name, _)| word.eq_ignore_ascii_case(name.as_bytes()));
        let (_, failure) = named.ok_or(Error::Other("Unknown failure simulation specified"))?;
        failures |= *failure;
    }
    sentinel.simulate(failures);
    reply.ok();
    Ok(())
}

fn config(context: &mut Context) -> Outcome {
    if context.args.eat("GET") {
        config_get(context)
    } else if context.args.eat("SET") && context.args.remaining() >= 2 {
        config_set(context)
    } else {
        Err(Error::Other(
            "Only SENTINEL CONFIG GET <param> [<param> <param> ...] / SET <param> <value> \
             [<param> <value> ...] are supported.",
        ))
    }
}

/// The settings that SENTINEL CONFIG covers: Sentinel's own, and `loglevel`.
fn settings(context: &mut Context) -> Vec<(Vec<u8>, Vec<u8>)> {
    let own = sentinel_and_reply(context)
        .0
        .settings()
        .values()
        .map(|(name, value)| (name.into(), value));
    own.into_iter()
        .chain(context.engine.config.matching(&[b"loglevel"]))
        .collect()
}

fn config_get(context: &mut Context) -> Outcome {
    let mut unasked = settings(context);
    let mut found = Vec::new();
    for pattern in context.args.rest() {
        found.extend(unasked.extract_if(.., |(name, _)| glob_match_nocase(pattern, name)));
    }
    context.client.reply.map(found.len());
    for (name, value) in &found {
        context.client.reply.bulk(name);
        context.client.reply.bulk(value);
    }
    Ok(())
}

fn config_set(context: &mut Context) -> Outcome {
    let known = settings(context);
    let mut seen = Vec::new();
    let mut own = sentinel_and_reply(context).0.settings().clone();
    let mut config = context.engine.config.clone();
    for pair in context.args.rest().chunks(2) {
        let name = pair[0].to_ascii_lowercase();
        if known.iter().all(|(known, _)| *known != name) {
            return Err(Error::quoting(
                "ERR Invalid argument '{}' to SENTINEL CONFIG SET",
                &pair[..1],
            ));
        }
        if seen.contains(&name) {
            return Err(Error::quoting(
                "ERR Duplicate argument '{}' to SENTINEL CONFIG SET",
                &pair[..1],
            ));
        }
        let &[given, value] = pair else {
            return Err(Error::quoting("ERR Missing argument '{}' value", pair));
        };
        let is_set = if name != b"loglevel" {
            own.set(&name, value).is_some()
        } else if let Ok(changed) = config.with_changes(&[(given, value)], false) {
            config = changed;
            true
        } else {
            false
        };
        if !is_set {
            return Err(Error::quoting(
                "ERR Invalid value '{}' to SENTINEL CONFIG SET '{}'",
                &[value, given],
            ));
        }
        seen.push(name);
    }
    sentinel_and_reply(context).0.configure(own);
    context.engine.reconfigure(config);
    save(context)
}
