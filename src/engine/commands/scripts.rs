//! EVAL and SCRIPT.

use super::databases::flush_mode;
use super::prelude::*;
use crate::clients::{DebugMode, Debugging, Role, State};
use crate::command::{Flags, FoundKey, KeyFlags, OwnedRequest, ScriptBy};
use crate::engine::context::ServerHandler;
use crate::engine::script::{self, Program};
use crate::keyspace::{Freeing, Reclaimer};
use crate::lua::{Debugger, Invocation, Setup, Sha};
use crate::scripting::{Kind, Rights};

type Words<'a> = &'a [&'a [u8]];

/// The row of a command that runs a script.
pub const fn running(name: &'static str, by: ScriptBy, handler: ServerHandler) -> Command {
    Command::server(
        name,
        -3,
        handler,
        "noscript stale skip_monitor no_mandatory_keys @scripting",
    )
    .runs_script(by)
    .keys(Keys::counted(2, 1, "RW access update"))
    .key_finder(|words| declared_keys(words, KeyFlags::RW | KeyFlags::ACCESS | KeyFlags::UPDATE))
}

pub const fn running_read_only(
    name: &'static str,
    by: ScriptBy,
    handler: ServerHandler,
) -> Command {
    Command::server(
        name,
        -3,
        handler,
        "readonly noscript stale skip_monitor no_mandatory_keys @scripting",
    )
    .runs_script(by)
    .keys(Keys::counted(2, 1, "RO access"))
    .key_finder(|words| declared_keys(words, KeyFlags::RO | KeyFlags::ACCESS))
}

const BY_SOURCE: &str = "script numkeys [key [key ...]] [arg [arg ...]]";
const BY_DIGEST: &str = "sha1 numkeys [key [key ...]] [arg [arg ...]]";
const ON_ALL_NODES: &str = "request_policy:all_nodes response_policy:all_succeeded";
pub const ON_ANY_SHARD: &str = "request_policy:all_shards response_policy:one_succeeded";
const NO_SCRIPT: Error = Error::Coded("NOSCRIPT No matching script. Please use EVAL.");

// EVAL, EVALSHA and SCRIPT LOAD may come from the AOF, since before Redis 7 that could hold a
// script itself instead of its effects.
pub const COMMANDS: &[Command] = &[
    running("eval", ScriptBy::Source, |context| eval(context, false))
        .flag(Flags::FROM_AOF)
        .docs("2.6.0", BY_SOURCE, "Runs a Lua script."),
    running("evalsha", ScriptBy::Digest, |context| {
        evalsha(context, false)
    })
    .flag(Flags::FROM_AOF)
    .docs("2.6.0", BY_DIGEST, "Runs a cached script."),
    running_read_only("eval_ro", ScriptBy::Source, |context| eval(context, true)).docs(
        "7.0.0",
        BY_SOURCE,
        "Runs a Lua script that may not write.",
    ),
    running_read_only("evalsha_ro", ScriptBy::Digest, |context| {
        evalsha(context, true)
    })
    .docs(
        "7.0.0",
        BY_DIGEST,
        "Runs a cached script that may not write.",
    ),
    Command::container("script", SCRIPT).docs("2.6.0", "", "Manages the cache of scripts."),
];

const SCRIPT: &[Command] = &[
    Command::server("load", 3, load, "noscript stale from_aof @scripting")
        .tips(ON_ALL_NODES)
        .docs(
            "2.6.0",
            "script",
            "Compiles a script, keeps it, and gives its digest.",
        ),
    Command::server("exists", -3, exists, "noscript @scripting")
        .tips("request_policy:all_shards response_policy:agg_logical_and")
        .docs(
            "2.6.0",
            "sha1 [sha1 ...]",
            "Tells which of the scripts are cached.",
        ),
    Command::server("show", 3, show, "noscript stale @scripting").docs(
        "8.0.0",
        "sha1",
        "Gives a cached script's source.",
    ),
    Command::server("flush", -2, flush, "noscript @scripting")
        .tips(ON_ALL_NODES)
        .docs("2.6.0", "[ASYNC|SYNC]", "Empties the cache."),
    Command::server(
        "kill",
        2,
        |context| kill(context, Kind::Script),
        "noscript allow_busy @scripting",
    )
    .tips(ON_ANY_SHARD)
    .docs("2.6.0", "", "Ends a slow script that has not written."),
    Command::server("debug", 3, debug, "noscript @scripting").docs(
        "3.2.0",
        "<YES|SYNC|NO>",
        "Has the next EVAL run in the debugger, on a copy of the data unless SYNC.",
    ),
    Command::help("5.0.0", "loading stale @scripting"),
];

/// The keys that follow `numkeys`. Unlike in other commands, there may be none.
fn declared_keys(words: &[&[u8]], flags: KeyFlags) -> Option<Vec<FoundKey>> {
    let count = integer(words[2])
        .ok()
        .and_then(|count| split_keys(count, &words[3..]).ok())
        .map_or(0, |(keys, _)| keys.len());
    Some((3..3 + count).map(|index| (index, flags)).collect())
}

/// Splits the words after `numkeys` into a script's KEYS and ARGV.
#[inline]
pub fn split_keys<'a>(count: i64, words: Words<'a>) -> Outcome<(Words<'a>, Words<'a>)> {
    match usize::try_from(count).map(|count| words.split_at_checked(count)) {
        Ok(Some(parts)) => Ok(parts),
        Ok(None) => Err(Error::Other(
            "Number of keys can't be greater than number of args",
        )),
        Err(_) => Err(Error::Other("Number of keys can't be negative")),
    }
}

/// Adds a script to the cache. One that came with EVAL `is_evictable`, but one from SCRIPT LOAD is
/// not.
fn compile(context: &mut Context, source: &[u8], is_evictable: bool) -> Outcome<Sha> {
    let engine = &mut *context.engine;
    let sha = Sha::of(source);
    let setup = Setup {
        config: &engine.config,
        log: &engine.log,
    };
    let has_evicted = engine
        .scripts
        .cache
        .add(sha, source, is_evictable, setup)
        .map_err(Error::Quoting)?;
    engine.stats.evicted_scripts += u64::from(has_evicted);
    Ok(sha)
}

/// Runs a script, unless SCRIPT DEBUG is on. The client is then only blocked, and the server hands
/// its connection to the debugger: see [`crate::engine::debugger`].
fn eval(context: &mut Context, is_read_only: bool) -> Outcome {
    let Some(debugging) = &mut context.client.debugging else {
        return run_source(context, is_read_only, None);
    };
    if context.engine.in_transaction {
        return Err(Error::Other(
            "A script cannot be debugged inside a transaction",
        ));
    }
    let id = context
        .client
        .activity
        .last_command
        .expect("the running command");
    debugging.request = Some(OwnedRequest::new(id, context.args.all()));
    context.client.state = State::Blocked;
    Ok(())
}

pub fn run_source(
    context: &mut Context,
    is_read_only: bool,
    debugger: Option<&mut Debugger>,
) -> Outcome {
    let source = context.args.next_bytes()?;
    let words = split_keys(context.args.next_i64()?, context.args.rest())?;
    let sha = compile(context, source, true)?;
    run_cached(context, &sha, words, is_read_only, debugger)
}

fn evalsha(context: &mut Context, is_read_only: bool) -> Outcome {
    let Some(sha) = Sha::parse(context.args.next_bytes()?) else {
        return Err(NO_SCRIPT);
    };
    if context.client.debugging.is_some() {
        return Err(Error::Other(
            "Please use EVAL instead of EVALSHA for debugging",
        ));
    }
    let words = split_keys(context.args.next_i64()?, context.args.rest())?;
    run_cached(context, &sha, words, is_read_only, None)
}

fn run_cached(
    context: &mut Context,
    sha: &Sha,
    (keys, arguments): (Words, Words),
    is_called_read_only: bool,
    debugger: Option<&mut Debugger>,
) -> Outcome {
    let Some(script) = context.engine.scripts.cache.get(sha) else {
        return Err(NO_SCRIPT);
    };
    let invocation = Invocation {
        handle: script.handle,
        name: &sha.0,
        keys,
        arguments,
    };
    let rights = Rights {
        flags: script.flags,
        is_called_read_only,
    };
    let program = Program {
        kind: Kind::Script,
        rights,
        invocation,
    };
    script::run(context, &program, debugger)
}

fn load(context: &mut Context) -> Outcome {
    let source = context.args.next_bytes()?;
    let sha = compile(context, source, false)?;
    context.client.reply.bulk(&sha.0[..]);
    Ok(())
}

fn exists(context: &mut Context) -> Outcome {
    let digests = context.args.rest();
    let cache = &context.engine.scripts.cache;
    context.client.reply.array(digests.len());
    for digest in digests {
        let is_cached = Sha::parse(digest).is_some_and(|sha| cache.peek(&sha).is_some());
        context.client.reply.integer(is_cached);
    }
    Ok(())
}

fn show(context: &mut Context) -> Outcome {
    let sha = Sha::parse(context.args.next_bytes()?);
    let source = sha.and_then(|sha| context.engine.scripts.cache.source_of(&sha));
    let source = source.ok_or(Error::Coded("NOSCRIPT No matching script."))?;
    context.client.reply.bulk(source);
    Ok(())
}

fn flush(context: &mut Context) -> Outcome {
    let freeing =
        flush_mode(context).ok_or(Error::Other("SCRIPT FLUSH only support SYNC|ASYNC option"))?;
    let cache = std::mem::take(&mut context.engine.scripts.cache);
    let scripts = cache.len();
    let bytes = cache.vm.used_bytes();
    discard_lua(
        context.engine.store.keyspace.reclaimer_mut(),
        cache,
        scripts,
        bytes,
        freeing,
    );
    context.client.reply.ok();
    Ok(())
}

/// Frees a Lua state that holds `programs` scripts or functions. With only a few, it is dropped
/// here whatever `freeing` says. For `lazyfreed_objects`, the state counts as one more object.
pub fn discard_lua(
    reclaimer: &mut Reclaimer,
    lua: impl Send + 'static,
    programs: usize,
    bytes: usize,
    freeing: Freeing,
) {
    if programs > Freeing::BACKGROUND_ALLOCATIONS {
        reclaimer.discard(lua, programs + 1, bytes, freeing);
    }
}

pub fn kill(context: &mut Context, kind: Kind) -> Outcome {
    context.engine.scripts.kill(kind)?;
    context.client.reply.ok();
    Ok(())
}

fn debug(context: &mut Context) -> Outcome {
    let mode = match context.args.next_keyword().as_deref() {
        Some(b"NO") => None,
        Some(b"YES") => Some(DebugMode::Forked),
        Some(b"SYNC") => Some(DebugMode::Sync),
        _ => return Err(Error::Other("Use SCRIPT DEBUG YES/SYNC/NO")),
    };
    let client = &mut *context.client;
    if mode.is_some() && (context.engine.in_transaction || client.role != Role::Normal) {
        return Err(Error::Other(
            "SCRIPT DEBUG must be called outside a pipeline",
        ));
    }
    client.debugging = mode.map(|mode| {
        Box::new(Debugging {
            mode,
            request: None,
        })
    });
    client.reply.ok();
    Ok(())
}
