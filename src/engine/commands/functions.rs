//! FCALL and FUNCTION. Libraries are part of the data, so each command that changes them counts a
//! change, which has it journalled.

use super::databases::flush_mode;
use super::prelude::*;
use super::scripts::{ON_ANY_SHARD, discard_lua, kill, running, running_read_only, split_keys};
use crate::command::{Origin, ScriptBy};
use crate::engine::script::{self, Program};
use crate::lua::{Invocation, Libraries, Policy, Setup};
use crate::rdb;
use crate::scripting::{Kind, Rights};
use crate::text::glob_match_nocase;

const CALL: &str = "function numkeys [key [key ...]] [arg [arg ...]]";
const ON_ALL_SHARDS: &str = "request_policy:all_shards response_policy:all_succeeded";

pub const COMMANDS: &[Command] = &[
    running("fcall", ScriptBy::FunctionName, |context| {
        fcall(context, false)
    })
    .docs("7.0.0", CALL, "Calls a function of a library."),
    running_read_only("fcall_ro", ScriptBy::FunctionName, |context| {
        fcall(context, true)
    })
    .docs(
        "7.0.0",
        CALL,
        "Calls a function that has the flag no-writes.",
    ),
    Command::container("function", FUNCTION).docs("7.0.0", "", "Manages libraries of functions."),
];

const FUNCTION: &[Command] = &[
    Command::server("load", -3, load, "write denyoom noscript @scripting")
        .tips(ON_ALL_SHARDS)
        .docs("7.0.0", "[REPLACE] function-code", "Adds a library."),
    Command::server("delete", 3, delete, "write noscript @scripting")
        .tips(ON_ALL_SHARDS)
        .docs("7.0.0", "library-name", "Removes a library."),
    Command::server("flush", -2, flush, "write noscript @scripting")
        .tips(ON_ALL_SHARDS)
        .docs("7.0.0", "[ASYNC|SYNC]", "Removes every library."),
    Command::server("list", -2, list, "noscript @scripting")
        .tips("nondeterministic_output_order")
        .docs(
            "7.0.0",
            "[LIBRARYNAME library-name-pattern] [WITHCODE]",
            "Describes the libraries and their functions.",
        ),
    Command::server("dump", 2, dump, "noscript @scripting").docs(
        "7.0.0",
        "",
        "Serializes every library.",
    ),
    Command::server("restore", -3, restore, "write denyoom noscript @scripting")
        .tips(ON_ALL_SHARDS)
        .docs(
            "7.0.0",
            "serialized-value [FLUSH|APPEND|REPLACE]",
            "Adds all the libraries of a dump, or none.",
        ),
    Command::server("stats", 2, stats, "noscript allow_busy @scripting")
        .tips("nondeterministic_output request_policy:all_shards response_policy:special")
        .docs(
            "7.0.0",
            "",
            "Tells which function is running, and how many there are.",
        ),
    Command::server(
        "kill",
        2,
        |context| kill(context, Kind::Function),
        "noscript allow_busy @scripting",
    )
    .tips(ON_ANY_SHARD)
    .docs("7.0.0", "", "Ends a slow function that has not written."),
    Command::help("7.0.0", "loading stale @scripting"),
];

fn fcall(context: &mut Context, is_called_read_only: bool) -> Outcome {
    let name = context.args.next_bytes()?;
    let function = context
        .engine
        .store
        .libraries
        .function(name)
        .cloned()
        .ok_or(Error::Other("Function not found"))?;
    let count = context
        .args
        .next_i64()
        .or_error("Bad number of keys provided")?;
    let (keys, arguments) = split_keys(count, context.args.rest())?;
    let invocation = Invocation {
        handle: function.handle,
        name: &function.name,
        keys,
        arguments,
    };
    let rights = Rights {
        flags: Some(function.flags),
        is_called_read_only,
    };
    let program = Program {
        kind: Kind::Function,
        rights,
        invocation,
    };
    script::run(context, &program, None)
}

/// Compiles and adds all the libraries, or none, and returns their names. The error is the whole
/// text of the reply.
fn install(
    context: &mut Context,
    sources: &[&[u8]],
    policy: Policy,
) -> Result<Vec<Vec<u8>>, Vec<u8>> {
    let engine = &mut *context.engine;
    let setup = Setup {
        config: &engine.config,
        log: &engine.log,
    };
    let names = engine.store.libraries.load(sources, policy, setup)?;
    engine.store.keyspace.changes().count(1);
    Ok(names)
}

/// Adds libraries that the AOF holds. Unlike [`install`], this keeps one that does not compile
/// here, so that it is not lost from the data files.
fn adopt(context: &mut Context, sources: Vec<Vec<u8>>) -> Outcome {
    let engine = &mut *context.engine;
    let setup = Setup {
        config: &engine.config,
        log: &engine.log,
    };
    engine.store.libraries.adopt(sources, setup);
    changed(context)
}

fn load(context: &mut Context) -> Outcome {
    let mut policy = Policy::Append;
    while context.args.remaining() > 1 {
        if !context.args.eat("REPLACE") {
            return Err(Error::quoting(
                "ERR Unknown option given: {}",
                &[context.args.next_bytes()?],
            ));
        }
        policy = Policy::Replace;
    }
    let source = context.args.rest();
    if context.origin == Origin::Aof {
        return adopt(context, vec![source[0].into()]);
    }
    let names = install(context, source, policy).map_err(Error::Quoting)?;
    context.client.reply.bulk(&names[0]);
    Ok(())
}

/// Counts a change to the libraries, and replies OK.
fn changed(context: &mut Context) -> Outcome {
    context.engine.store.keyspace.changes().count(1);
    context.client.reply.ok();
    Ok(())
}

fn delete(context: &mut Context) -> Outcome {
    let existed = context
        .engine
        .store
        .libraries
        .remove(context.args.next_bytes()?);
    if !existed && context.origin != Origin::Aof {
        return Err(Error::Other("Library not found"));
    }
    changed(context)
}

fn at_most(args: &Args, count: usize) -> Outcome {
    let template =
        "ERR unknown subcommand or wrong number of arguments for '{}'. Try FUNCTION HELP.";
    if args.remaining() > count {
        Err(Error::quoting(template, &[args.previous()]))
    } else {
        Ok(())
    }
}

fn flush(context: &mut Context) -> Outcome {
    at_most(&context.args, 1)?;
    let freeing = flush_mode(context).ok_or(Error::Other(
        "FUNCTION FLUSH only supports SYNC|ASYNC option",
    ))?;
    let libraries = std::mem::take(&mut context.engine.store.libraries);
    let functions = libraries.function_count();
    let bytes = libraries.vm.used_bytes();
    discard_lua(
        context.engine.store.keyspace.reclaimer_mut(),
        libraries,
        functions,
        bytes,
        freeing,
    );
    changed(context)
}

fn list(context: &mut Context) -> Outcome {
    let args = &mut context.args;
    let mut pattern = None;
    let mut with_code = false;
    while let Some(option) = args.next_keyword() {
        match &*option {
            b"WITHCODE" if !with_code => with_code = true,
            b"LIBRARYNAME" if pattern.is_none() => {
                pattern = Some(
                    args.optional()
                        .ok_or(Error::Other("library name argument was not given"))?,
                )
            }
            _ => {
                return Err(Error::quoting(
                    "ERR Unknown argument {}",
                    &[args.previous()],
                ));
            }
        }
    }
    let libraries = context.engine.store.libraries.iter();
    let reply = &mut context.client.reply;
    let wanted: Vec<_> = libraries
        .filter(|(name, _)| pattern.is_none_or(|pattern| glob_match_nocase(pattern, name)))
        .collect();
    reply.array(wanted.len());
    for (name, library) in wanted {
        reply.map(3 + usize::from(with_code));
        reply.field("library_name").bulk(name);
        reply.field("engine").bulk("LUA");
        reply.field("functions").array(library.functions.len());
        for function in &library.functions {
            reply.map(3);
            reply.field("name").bulk(&function.name);
            reply
                .field("description")
                .bulk_or_null(function.description.as_ref());
            reply.field("flags").set(function.flags.names().count());
            for flag in function.flags.names() {
                reply.status(flag);
            }
        }
        if with_code {
            reply.field("library_code").bulk(&library.source);
        }
    }
    Ok(())
}

fn dump(context: &mut Context) -> Outcome {
    let payload = rdb::dump_libraries(
        &context.engine.store.libraries.sources(),
        &context.engine.config.persistence,
    );
    context.client.reply.bulk(payload.map_err(Error::failed)?);
    Ok(())
}

fn restore(context: &mut Context) -> Outcome {
    at_most(&context.args, 2)?;
    let payload = context.args.next_bytes()?;
    let policy = match context.args.next_keyword().as_deref() {
        None | Some(b"APPEND") => Policy::Append,
        Some(b"REPLACE") => Policy::Replace,
        Some(b"FLUSH") => Policy::Flush,
        _ => {
            return Err(Error::Other(
                "Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
            ));
        }
    };
    let sources = rdb::restore_libraries(payload)
        .ok_or(Error::Other("DUMP payload version or checksum are wrong"))?;
    if context.origin == Origin::Aof {
        if let Policy::Flush = policy {
            context.engine.store.libraries = Libraries::default();
        }
        return adopt(context, sources);
    }
    let sources: Vec<_> = sources.iter().map(Vec::as_slice).collect();
    if let Err(mut text) = install(context, &sources, policy) {
        // Unlike FUNCTION LOAD, Redis's RESTORE puts no quotes around a library that exists
        // already.
        if text.starts_with(b"ERR Library '") {
            text.retain(|&byte| byte != b'\'');
        }
        return Err(Error::Quoting(text));
    }
    context.client.reply.ok();
    Ok(())
}

fn stats(context: &mut Context) -> Outcome {
    let engine = &*context.engine;
    let reply = &mut context.client.reply;
    reply.map(2);
    match engine.scripts.busy.as_ref() {
        Some(busy) if busy.kind == Kind::Script => return Err(busy.kind.busy_error()),
        Some(busy) => {
            reply.field("running_script").map(3);
            reply.field("name").bulk(&busy.name);
            reply.field("command").bulks(&busy.request);
            reply.field("duration_ms").integer(busy.elapsed.as_millis());
        }
        None => reply.field("running_script").null(),
    }
    reply.field("engines").map(1);
    reply.field("LUA").map(2);
    reply
        .field("libraries_count")
        .integer(engine.store.libraries.iter().len());
    reply
        .field("functions_count")
        .integer(engine.store.libraries.function_count());
    Ok(())
}
