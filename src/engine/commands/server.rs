//! TIME, INFO, SHUTDOWN and MODULE.

use super::prelude::*;
use crate::clients::State;
use crate::command::Registry;
use crate::config::ShutdownFlags;
use crate::engine::info;
use crate::engine::shutdown::SHUTDOWN_FAILED;

pub const COMMANDS: &[Command] = &[
    Command::server("time", 1, time, "loading stale fast")
        .tips("nondeterministic_output")
        .docs(
            "2.6.0",
            "",
            "Tells the Unix time, in seconds and microseconds.",
        ),
    Command::server("info", -1, info, "loading stale @dangerous")
        .tips("nondeterministic_output request_policy:all_shards response_policy:special")
        .docs(
            "1.0.0",
            "[section [section ...]]",
            "Reports the server's state and statistics.",
        ),
    Command::server(
        "shutdown",
        -1,
        shutdown,
        "admin noscript loading stale no_multi allow_busy",
    )
    .docs(
        "1.0.0",
        "[NOSAVE|SAVE] [NOW] [FORCE] [SAFE] [FAILOVER] [ABORT]",
        "Stops the server.",
    ),
    Command::container("module", MODULE).docs(
        "4.0.0",
        "",
        "Tells of the built-in modules. None can be loaded.",
    ),
];

const MODULE: &[Command] = &[
    Command::server("list", 2, module_list, "admin noscript")
        .tips("nondeterministic_output_order")
        .docs("4.0.0", "", "Lists the built-in modules."),
    Command::data("load", -3, module_load, MODULE_FLAGS).docs(
        "4.0.0",
        "path [arg [arg ...]]",
        "Is refused.",
    ),
    Command::data("loadex", -3, module_load, MODULE_FLAGS).docs(
        "7.0.0",
        "path [CONFIG name value [CONFIG name value ...]] [ARGS arg [arg ...]]",
        "Is refused.",
    ),
    Command::server("unload", 3, module_unload, MODULE_FLAGS).docs("4.0.0", "name", "Is refused."),
    Command::help("5.0.0", "loading stale"),
];

const MODULE_FLAGS: &str = "admin noscript no_async_loading";

fn time(context: &mut Context) -> Outcome {
    let micros = context.engine.clock.micros();
    context
        .client
        .reply
        .bulks([micros / 1_000_000, micros % 1_000_000]);
    Ok(())
}

fn info(context: &mut Context) -> Outcome {
    let report = info::report(context);
    context.client.reply.verbatim(report.as_bytes());
    Ok(())
}

/// A SHUTDOWN that succeeds has no reply. While it waits for lagging replicas, the client is
/// blocked, and is answered only if the shutdown then fails or is aborted.
pub fn shutdown(context: &mut Context) -> Outcome {
    // A snapshot would hold half of a busy script's writes, so only NOSAVE gets past one.
    let is_nosave = |word: &&[u8]| word.eq_ignore_ascii_case(b"nosave");
    if !context.args.all().iter().any(is_nosave) {
        context.engine.scripts.check_not_busy()?;
    }
    let mut flags = ShutdownFlags::empty();
    let mut abort = false;
    while let Some(option) = context.args.next_keyword() {
        match str::from_utf8(&option)
            .ok()
            .and_then(ShutdownFlags::from_name)
        {
            Some(flag) => flags |= flag,
            None if &*option == b"ABORT" => abort = true,
            None => return Err(Error::Syntax),
        }
    }
    if flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE) || abort && !flags.is_empty() {
        return Err(Error::Syntax);
    }
    let Context { client, engine, .. } = context;
    if abort {
        if !engine.call_off_shutdown() {
            return Err(Error::Other("No shutdown in progress."));
        }
        engine.log.notice("Shutdown manually aborted.");
        client.reply.ok();
    } else if engine.shut_down(flags, &|| false) {
        client.state = State::Draining;
    } else if let Some(pending) = &mut engine.shutdown.pending
        && !flags.contains(ShutdownFlags::NOW)
    {
        pending.clients.push(client.id);
        client.state = State::Blocked;
    } else {
        engine.call_off_shutdown();
        return Err(SHUTDOWN_FAILED);
    }
    Ok(())
}

fn module_load(_: &mut Call) -> Outcome {
    Err(Error::Other(
        "Error loading the extension: reddle cannot load Redis modules",
    ))
}

fn module_unload(context: &mut Context) -> Outcome {
    let name = context.args.next_bytes()?;
    let modules = context.engine.registry.modules();
    let is_built_in = modules.iter().any(|module| module.name.as_bytes() == name);
    let text = if is_built_in {
        "Error unloading module: the module is built in, and cannot be unloaded"
    } else {
        "Error unloading module: no such module with that name"
    };
    Err(Error::Other(text))
}

fn module_list(context: &mut Context) -> Outcome {
    write_modules(&mut context.client.reply, &context.engine.registry);
    Ok(())
}

/// The list that MODULE LIST and HELLO give. A built-in module has no path and no arguments.
pub fn write_modules(reply: &mut Reply, registry: &Registry) {
    let modules = registry.modules();
    reply.array(modules.len());
    for module in modules {
        reply.map(4);
        reply.field("name").bulk(module.name);
        reply.field("ver").integer(module.version);
        reply.field("path").bulk("");
        reply.field("args").array(0);
    }
}
