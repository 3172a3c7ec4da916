//! CONFIG: reading and changing settings while the server runs.

use super::acl::renew_logins;
use super::prelude::*;
use crate::config::{Scope, SetError};

use crate::engine::Engine;
use crate::engine::admission::allows;
use crate::lua::Setup;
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

/// Changes all the settings or none. The new values are checked on a copy of the configuration, and
/// the two steps that can still fail, the server's and switching the AOF, are undone if they do.
fn set(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        host,
        ..
    } = context;
    let (pairs, []) = args.rest().as_chunks() else {
        return Err(Error::Syntax);
    };
    let pairs: Vec<_> = pairs.iter().map(|&[name, value]| (name, value)).collect();
    let is_named = |wanted: &[u8]| {
        pairs
            .iter()
            .any(|(name, _)| name.eq_ignore_ascii_case(wanted))
    };
    // A load that is under way still has to find its files in `dir`.
    if engine.loading.is_running() && is_named(b"dir") {
        return Err(Error::Loading);
    }

    let old = engine.config.clone();
    let allows_protected = allows(old.security.enable_protected_configs, client);
    let new = old
        .with_changes(&pairs, allows_protected)
        .map_err(Error::failed)?;
    if new.general.dir != old.general.dir && engine.persistence.aof.holds_folder() {
        let cause = "The append only file is in use. Switch it off first.";
        return Err(Error::failed(SetError::not_applied("dir", cause)));
    }

    host.apply(&old, &new).map_err(Error::failed)?;
    // Earlier writes must reach the AOF under the `appendfsync` that they were made under.
    engine.write_journal();
    engine.reconfigure(new);
    if let Err(cause) = engine.switch_aof(engine.config.persistence.appendonly) {
        _ = host.apply(&engine.config, &old);
        engine.reconfigure(old);
        let cause = format!("Unable to turn on AOF. {cause}");
        return Err(Error::failed(SetError::not_applied("appendonly", &cause)));
    }

    if engine.config.scripting.lua_enable_deprecated_api != old.scripting.lua_enable_deprecated_api
    {
        rebuild_sandboxes(engine);
    }
    if is_named(b"requirepass") {
        let password = &engine.config.security.requirepass;
        engine.users.require_of_default(password);
        renew_logins(engine, client);
    }
    engine.with_persistence(|persistence, data| persistence.delete_aof_history(data));
    client.reply.ok();
    Ok(())
}

/// Replaces both Lua states, whose globals are fixed when they are made. Functions are loaded again.
fn rebuild_sandboxes(engine: &mut Engine) {
    engine.scripts.cache = Default::default();
    let old = std::mem::take(&mut engine.store.libraries);
    let sources = old.sources().into_iter().map(Vec::from).collect();
    let setup = Setup {
        config: &engine.config,
        log: &engine.log,
    };
    engine.store.libraries.adopt(sources, setup);
}

pub(super) fn rewrite(context: &mut Context, scope: Scope) -> Outcome {
    let engine = &context.engine;
    let users = engine.users.config_lines(&engine.config);
    if let Err(error) = engine.config.rewrite(&[users], scope) {
        engine
            .log
            .warning(format_args!("CONFIG REWRITE failed: {error}"));
        return Err(Error::failed(error));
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
