//! FCALL and FUNCTION.

use super::introspection::help;
use super::prelude::*;
use super::scripts::{ON_ANY_SHARD, kill, running, running_read_only, split_keys};
use super::server::flush_mode;
use crate::engine::scripts::{self, Kind, Program};
use crate::lua::{Invocation, Policy, Setup};
use crate::rdb;
use crate::text::glob_match_nocase;

const CALL: &str = "function numkeys [key [key ...]] [arg [arg ...]]";
const ON_ALL_SHARDS: &str = "request_policy:all_shards response_policy:all_succeeded";

pub const COMMANDS: &[Command] = &[
    running("fcall", |context| fcall(context, false)).docs(
        "7.0.0",
        CALL,
        "Calls a function of a library.",
    ),
    running_read_only("fcall_ro", |context| fcall(context, true)).docs(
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
    Command::server("help", 2, help, "loading stale @scripting").docs(
        "7.0.0",
        "",
        "Lists these subcommands.",
    ),
];

fn fcall(context: &mut Context, is_called_read_only: bool) -> Outcome {
    let name = context.args.next_bytes()?;
    let function = context
        .engine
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
    scripts::run(
        context,
        &Program {
            kind: Kind::Function,
            flags: Some(function.flags),
            is_called_read_only,
            invocation,
        },
        None,
    )
}

fn install(
    context: &mut Context,
    sources: &[&[u8]],
    policy: Policy,
) -> Result<Vec<Vec<u8>>, Vec<u8>> {
    let engine = &mut *context.engine;
    let names = engine.libraries.load(
        sources,
        policy,
        Setup {
            config: &engine.config,
            log: &engine.log,
        },
    )?;
    engine.keyspace.changes().count(1);
    Ok(names)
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
    let names = install(context, source, policy).map_err(Error::Quoting)?;
    context.session.reply.bulk(&names[0]);
    Ok(())
}

fn changed(context: &mut Context) -> Outcome {
    context.engine.keyspace.changes().count(1);
    context.session.reply.ok();
    Ok(())
}

fn delete(context: &mut Context) -> Outcome {
    if !context.engine.libraries.remove(context.args.next_bytes()?) {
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
    let libraries = std::mem::take(&mut context.engine.libraries);
    let functions = libraries.function_count();
    let bytes = libraries.vm.used_bytes();
    context
        .engine
        .discard_lua(libraries, functions, bytes, freeing);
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
    let libraries = context.engine.libraries.iter();
    let reply = &mut context.session.reply;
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
            function.flags.names().for_each(|flag| reply.status(flag));
        }
        if with_code {
            reply.field("library_code").bulk(&library.source);
        }
    }
    Ok(())
}

fn dump(context: &mut Context) -> Outcome {
    let payload = rdb::dump_libraries(
        &context.engine.libraries.sources(),
        &context.engine.config.persistence,
    );
    context
        .session
        .reply
        .bulk(payload.map_err(|error| Error::Quoting(format!("ERR {error}").into()))?);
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
    install(
        context,
        &sources.iter().map(Vec::as_slice).collect::<Vec<_>>(),
        policy,
    )
    .map_err(|mut text| {
        // Here Redis names a library that is in the way without quotes.
        if text.starts_with(b"ERR Library '") {
            text.retain(|&byte| byte != b'\'');
        }
        Error::Quoting(text)
    })?;
    context.session.reply.ok();
    Ok(())
}

fn stats(context: &mut Context) -> Outcome {
    let engine = &*context.engine;
    let reply = &mut context.session.reply;
    reply.map(2);
    match engine.scripts.busy() {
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
        .integer(engine.libraries.iter().len());
    reply
        .field("functions_count")
        .integer(engine.libraries.function_count());
    Ok(())
}
