//! CONFIG: reading and changing settings while the server runs.

use super::acl::renew_logins;
use super::prelude::*;
use crate::config::{Scope, SetError};

use crate::engine::admission::allows;
use crate::monitoring::Stats;

pub const COMMANDS: &[Command] =
    &[Command::container("config", CONFIG).docs("2.0.0", "", "Manages settings.")];

const ADMIN: &str = "admin noscript loading stale";
const ON_ALL_NODES: &str = "request_policy:all_nodes response_policy:all_succeeded";

const CONFIG: &[Command] = &[
    Command::server("get", -3, get, ADMIN).docs(
        "2.0.0",
        "parameter [parameter ...]",
        "Reads the settings that match globs.",
    ),
    Command::server("set", -4, set, ADMIN)
        .tips(ON_ALL_NODES)
        .docs(
            "2.0.0",
            "parameter value [parameter value ...]",
            "Changes settings: all of them, or none.",
        ),
    Command::server(
        "rewrite",
        2,
        |context| rewrite(context, Scope::Changed),
        ADMIN,
    )
    .tips(ON_ALL_NODES)
    .docs(
        "2.8.0",
        "",
        "Writes the settings in force into the config file.",
    ),
    Command::server("resetstat", 2, resetstat, ADMIN)
        .tips(ON_ALL_NODES)
        .docs("2.0.0", "", "Sets INFO's counters to zero."),
    Command::help("5.0.0", "loading stale"),
];

fn get(context: &mut Context) -> Outcome {
    let settings = context.engine.config.matching(context.args.rest());
    let reply = &mut context.client.reply;
    reply.map(settings.len());
    for (name, value) in settings {
        reply.bulk(name);
        reply.bulk(value);
    }
    Ok(())
}

fn set(context: &mut Context) -> Outcome {
    let (pairs, []) = context.args.rest().as_chunks() else {
        return Err(Error::Syntax);
    };
    let pairs: Vec<_> = pairs.iter().map(|&[name, value]| (name, value)).collect();
    // The files that are being loaded are found through it.
    if context.engine.loading.is_running()
        && pairs
            .iter()
            .any(|(name, _)| name.eq_ignore_ascii_case(b"dir"))
    {
        return Err(Error::Loading);
    }
    let refused = |error: SetError| Error::Quoting(format!("ERR {error}").into());
    let old = context.engine.config.clone();
    let new = old
        .with_changes(
            &pairs,
            allows(old.security.enable_protected_configs, context.client),
        )
        .map_err(refused)?;
    if new.general.dir != old.general.dir && context.engine.persistence.aof.holds_folder() {
        return Err(refused(SetError::not_applied(
            "dir",
            "The append only file is in use. Switch it off first.",
        )));
    }
    context.host.apply(&old, &new).map_err(refused)?;
    // What was written so far reaches the AOF under the settings that it was acknowledged by.
    context.engine.write_journal();
    context.engine.reconfigure(new);
    if let Err(cause) = context
        .engine
        .switch_aof(context.engine.config.persistence.appendonly)
    {
        _ = context.host.apply(&context.engine.config, &old);
        context.engine.reconfigure(old);
        return Err(refused(SetError::not_applied(
            "appendonly",
            &format!("Unable to turn on AOF. {cause}"),
        )));
    }
    if pairs
        .iter()
        .any(|(name, _)| name.eq_ignore_ascii_case(b"requirepass"))
    {
        context
            .engine
            .users
            .require_of_default(&context.engine.config.security.requirepass);
        renew_logins(context.engine, context.client);
    }
    context
        .engine
        .with_persistence(|persistence, data| persistence.delete_aof_history(data));
    context.client.reply.ok();
    Ok(())
}

pub(super) fn rewrite(context: &mut Context, scope: Scope) -> Outcome {
    let engine = &context.engine;
    if let Err(error) = engine
        .config
        .rewrite(&[engine.users.config_lines(&engine.config)], scope)
    {
        engine
            .log
            .warning(format_args!("CONFIG REWRITE failed: {error}"));
        return Err(Error::Quoting(format!("ERR {error}").into()));
    }
    engine.log.notice("CONFIG REWRITE executed with success.");
    context.client.reply.ok();
    Ok(())
}

fn resetstat(context: &mut Context) -> Outcome {
    context.engine.stats = Stats::new(context.engine.registry.rows().len());
    context.engine.store.keyspace.reset_stats();
    context.client.reply.ok();
    Ok(())
}
