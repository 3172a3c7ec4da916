//! DEBUG: hooks for test suites. It is off unless `enable-debug-command` allows it.

use std::fmt::Display;
use std::time::Duration;

use super::acl::renew_logins;
use super::cluster::cluster_of;
use super::config::rewrite;
use super::introspection::write_help;
use super::prelude::*;
use super::saving::save_now;
use crate::config::Scope;
use crate::engine::context::Handler;
use crate::engine::loader::Loader;
use crate::keyspace::{Digest, Freeing, NewDeadline};
use crate::os::signals::segfault;
use crate::persistence::{AofFiles, Duplicates, SnapshotFile};
use crate::rdb;
use crate::text::parse_memory;

pub const COMMANDS: &[Command] =
    &[
        Command::server("debug", -2, debug, "admin noscript loading stale protected").docs(
            "1.0.0",
            "subcommand [arg [arg ...]]",
            "Offers handles for test suites. DEBUG HELP lists them.",
        ),
    ];

/// These are not rows of the command table, since clients and ACLs know DEBUG as one command.
const SUBCOMMANDS: &[Command] = &[
    Command::server(
        "assert",
        1,
        |_| panic!("ASSERTION FAILED: DEBUG ASSERT was called"),
        "",
    )
    .docs("", "", "Crashes as a failed assertion does."),
    Command::server(
        "config-rewrite-force-all",
        1,
        |context| rewrite(context, Scope::All),
        "",
    )
    .docs("", "", "Writes every setting into the config file."),
    Command::server("oom", 1, oom, "").docs("", "", "Crashes as running out of memory does."),
    Command::server("panic", 1, |_| panic!("DEBUG PANIC was called"), "").docs(
        "",
        "",
        "Crashes with a panic.",
    ),
    Command::server("segfault", 1, |_| segfault(), "").docs(
        "",
        "",
        "Crashes with a bad memory access.",
    ),
    Command::server("digest", 1, digest, "").docs("", "", "Gives a fingerprint of all the data."),
    Command::server("digest-value", -1, digest_value, "").docs(
        "",
        "[key ...]",
        "Gives a fingerprint of each value.",
    ),
    Command::server("loadaof", 1, loadaof, "").docs(
        "",
        "",
        "Empties the server, and replays the AOF.",
    ),
    Command::server("reload", -1, reload, "").docs(
        "",
        "[NOSAVE] [NOFLUSH] [MERGE]",
        "Saves, empties the server, and loads.",
    ),
    Command::server("error", 2, error, "").docs("", "text", "Fails with the text."),
    Command::server("help", 1, help, "").docs("", "", "Lists these subcommands."),
    Command::server("log", 2, log, "").docs("", "message", "Writes a line to the log."),
    Command::server("object", 2, object, "").docs("", "key", "Describes how a value is stored."),
    Command::server("populate", -2, populate, "").docs(
        "",
        "count [prefix [size]]",
        "Makes strings named key:0 and up.",
    ),
    Command::server("protocol", 2, protocol, "").docs(
        "",
        "type",
        "Sends a sample reply of a RESP3 type.",
    ),
    Command::server("quicklist-packed-threshold", 2, shrink_list_blocks, "").docs(
        "",
        "bytes",
        "Bounds the blocks of long lists, so that an item of this size fills one. 0 undoes it.",
    ),
    Command::server("set-active-expire", 2, set_active_expire, "").docs(
        "",
        "<0|1>",
        "With 0, keys expire only when used.",
    ),
    Command::server("set-disable-deny-scripts", 2, allow_in_scripts, "").docs(
        "",
        "<0|1>",
        "With 1, scripts may call commands such as DEBUG.",
    ),
    Command::server("replicate", -2, replicate, "").docs(
        "",
        "command [arg ...]",
        "Sends replicas a command without running it.",
    ),
    Command::server("change-repl-id", 1, change_repl_id, "").docs(
        "",
        "",
        "Starts a new history, so that no replica can resume.",
    ),
    Command::server("clusterlink", 4, clusterlink, "").docs(
        "",
        "KILL <TO|FROM|ALL> node-id",
        "Closes links with a node.",
    ),
    Command::server("drop-cluster-packet-filter", 2, drop_packets, "").docs(
        "",
        "type",
        "Drops the bus's packets of a type, or with -1 none.",
    ),
    Command::server("pause-cron", 2, pause_cron, "").docs(
        "",
        "<0|1>",
        "With 1, no periodic work is done.",
    ),
    Command::server("sleep", 2, sleep, "").docs(
        "",
        "seconds",
        "Stops the whole server for a time.",
    ),
];

fn debug(context: &mut Context) -> Outcome {
    let words = context.args.remaining();
    let name = context.args.next_bytes()?;
    let is_meant = |command: &&Command| {
        name.eq_ignore_ascii_case(command.spec.name.as_bytes()) && command.spec.accepts(words)
    };
    let subcommand = SUBCOMMANDS.iter().find(is_meant);
    match subcommand.map(|command| command.handler) {
        Some(Handler::Server(handler)) => handler(context),
        _ => Err(Error::quoting(
            "ERR unknown subcommand or wrong number of arguments for '{}'. Try DEBUG HELP.",
            &[name],
        )),
    }
}

fn help(context: &mut Context) -> Outcome {
    let entries = SUBCOMMANDS
        .iter()
        .map(|command| (command.spec.name, command.spec.syntax, command.spec.summary));
    write_help(&mut context.client.reply, "debug", entries);
    Ok(())
}

fn clusterlink(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    let (outbound, inbound) = match (args.eat("KILL"), args.next_keyword().as_deref()) {
        (true, Some(b"TO")) => (true, false),
        (true, Some(b"FROM")) => (false, true),
        (true, Some(b"ALL")) => (true, true),
        _ => return Err(Error::Syntax),
    };
    let cluster = cluster_of(engine)?;
    let node = cluster.named(args.next_bytes()?).map_err(Error::failed)?;
    cluster.close_links_of(node, outbound, inbound);
    client.reply.ok();
    Ok(())
}

fn drop_packets(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    cluster_of(engine)?.drop_packets_of_kind(args.next_i64()?.try_into().ok());
    client.reply.ok();
    Ok(())
}

fn digest(context: &mut Context) -> Outcome {
    let digest = Digest::of_keyspace(&context.engine.store.keyspace).map_err(Error::failed)?;
    context.client.reply.status(&digest.to_hex());
    Ok(())
}

fn digest_value(context: &mut Context) -> Outcome {
    let db = context.engine.store.keyspace.db(context.client.db);
    let reply = &mut context.client.reply;
    reply.array(context.args.remaining());
    for key in context.args.rest() {
        let digest = match db.peek_value(key) {
            Some(entry) => Digest::default().with_value(&entry),
            None => Digest::default(),
        };
        reply.status(&digest.to_hex());
    }
    Ok(())
}

fn reload(context: &mut Context) -> Outcome {
    let mut saves = true;
    let mut flushes = true;
    let mut duplicates = Duplicates::Refuse;
    while let Some(option) = context.args.next_keyword() {
        match &*option {
            b"NOSAVE" => saves = false,
            b"NOFLUSH" => flushes = false,
            b"MERGE" => duplicates = Duplicates::Replace,
            _ => {
                return Err(Error::Other(
                    "DEBUG RELOAD only supports the MERGE, NOFLUSH and NOSAVE options.",
                ));
            }
        }
    }
    refuse_at_site(context, !saves || !flushes || context.engine.in_transaction)?;
    if saves && !context.engine.loading.is_running() {
        context
            .engine
            .with_persistence(|persistence, data| persistence.cancel_snapshot(data));
        save_now(context)?;
    }
    load_again(context, flushes, |Context { engine, host, .. }| {
        let failed = |cause| format!("Error trying to load the RDB dump. {cause}");
        let found = SnapshotFile::find(&**engine.persistence.disk(), &engine.config, &engine.log);
        if let Some(file) = found.map_err(failed)? {
            Loader::new(engine, *host)
                .load_snapshot(file, duplicates)
                .map_err(failed)?;
        }
        Ok::<_, String>(())
    })
}

fn loadaof(context: &mut Context) -> Outcome {
    refuse_at_site(context, context.engine.in_transaction)?;
    load_again(context, true, |Context { engine, host, .. }| {
        let files = engine.with_persistence(AofFiles::open);
        let outcome = files.and_then(|files| Loader::new(engine, *host).load_aof(files));
        engine.persistence.aof.release_folder_if_unused();
        outcome
    })
}

/// Refuses a subcommand that `bypasses_ledger`: one that would change a site's data without its effects.
fn refuse_at_site(context: &Context, bypasses_ledger: bool) -> Outcome {
    match bypasses_ledger && context.engine.sites.is_some() {
        true => Err(Error::Other(
            "This is refused at a site: other sites would not hear of the change",
        )),
        false => Ok(()),
    }
}

/// Runs `load` on a server that is already serving, after emptying that if `flushes` is set.
fn load_again<E: Display>(
    context: &mut Context,
    flushes: bool,
    load: impl FnOnce(&mut Context) -> Result<(), E>,
) -> Outcome {
    if context.engine.loading.is_running() {
        return Err(Error::Loading);
    }
    context.engine.with_persistence(|persistence, data| {
        persistence.abort_backup("the data was replaced", data)
    });
    if flushes {
        context.engine.store.clear(Freeing::Now);
    }
    let outcome = load(context);
    // Other clients were served during the load, and may have changed this one's user.
    renew_logins(context.engine, context.client);
    if let Err(cause) = outcome {
        context.engine.log.warning(&cause);
        return Err(Error::failed(cause));
    }
    context.client.reply.ok();
    Ok(())
}

fn error(context: &mut Context) -> Outcome {
    Err(Error::Quoting(context.args.next_bytes()?.to_vec()))
}

fn log(context: &mut Context) -> Outcome {
    context.engine.log.warning(format_args!(
        "DEBUG LOG: {}",
        String::from_utf8_lossy(context.args.next_bytes()?)
    ));
    context.client.reply.ok();
    Ok(())
}

fn object(context: &mut Context) -> Outcome {
    let db = context.engine.store.keyspace.db(context.client.db);
    let entry = db
        .stored(context.args.next_bytes()?)
        .ok_or(Error::NoSuchKey)?;
    let address = entry.key().as_ptr();
    let tier = if entry.is_cold() { " tier:cold" } else { "" };
    let entry = &*db.with_value(entry).ok_or(Error::WrongType)?;
    let encoding = entry.encoding();
    let idle = db.usage(entry).idle_seconds().unwrap_or(0);
    // A DUMP payload has a type byte ahead of the value, and a version and a checksum after it.
    const FRAMING_BYTES: usize = 1 + 2 + 8;
    let payload = rdb::dump(entry, &context.engine.config.persistence);
    let len = payload.map_or(0, |payload| payload.len() - FRAMING_BYTES);
    let text = format!(
        "Value at:{address:p} refcount:1 encoding:{encoding} serializedlength:{len} \
         lru:{} lru_seconds_idle:{idle}{tier}",
        entry.access_stamp()
    );
    context.client.reply.status(&text);
    Ok(())
}

fn oom(_: &mut Context) -> Outcome {
    std::alloc::handle_alloc_error(std::alloc::Layout::new::<[u8; 1 << 30]>())
}

fn populate(context: &mut Context) -> Outcome {
    refuse_at_site(context, true)?;
    let args = &mut context.args;
    let count = args.next_in(0..=i64::MAX)?;
    let prefix = args.optional().unwrap_or(b"key");
    let max_size = context.origin.max_string_bytes(&context.engine.config) as i64;
    let size = if args.is_done() {
        0
    } else {
        args.next_in(0..=max_size)? as usize
    };
    args.finish()?;
    let mut db = context.engine.store.keyspace.db(context.client.db);
    for number in 0..count {
        let key = [prefix, format!(":{number}").as_bytes()].concat();
        let mut value = format!("value:{number}").into_bytes();
        if size != 0 {
            value.resize(size, 0);
        }
        if db.find_entry(&key).is_none() {
            // Not counted as a change, so that the request is not journalled.
            db.put_string(&key, value[..].into(), NewDeadline::None)
                .announce(Event::Set);
        }
    }
    context.client.reply.ok();
    Ok(())
}

fn protocol(context: &mut Context) -> Outcome {
    let reply = &mut context.client.reply;
    match context.args.next_keyword().as_deref().unwrap_or_default() {
        b"STRING" => reply.bulk("Hello World"),
        b"INTEGER" => reply.integer(12345),
        b"DOUBLE" => reply.double(3141.0 / 1000.0),
        b"BIGNUM" => reply.big_number("1234567999999999999999999999999999999"),
        b"NULL" => reply.null(),
        b"TRUE" => reply.boolean(true),
        b"FALSE" => reply.boolean(false),
        b"VERBATIM" => reply.verbatim(b"This is a verbatim\nstring"),
        kind @ (b"ARRAY" | b"SET") => {
            if kind == b"SET" {
                reply.set(3)
            } else {
                reply.array(3)
            }
            for number in 0..3 {
                reply.integer(number);
            }
        }
        b"MAP" => {
            reply.map(3);
            for number in 0..3 {
                reply.integer(number);
                reply.boolean(number == 1);
            }
        }
        b"ATTRIB" => {
            if reply.is_resp3() {
                reply.attributes(1);
                reply.field("key-popularity").array(2);
                reply.field("key:123").integer(90);
            }
            reply.bulk("Some real reply following the attribute");
        }
        b"PUSH" if !reply.is_resp3() => {
            return Err(Error::Other("RESP2 is not supported by this command"));
        }
        b"PUSH" => {
            reply.bulk("Some real reply following the push reply");
            reply.push(2);
            reply.field("server-cpu-usage").integer(42);
        }
        _ => {
            return Err(Error::Other(
                "Wrong protocol type name. Please use one of the following: \
                 string|integer|double|bignum|null|array|set|map|attrib|push|verbatim|true|false",
            ));
        }
    }
    Ok(())
}

fn set_active_expire(context: &mut Context) -> Outcome {
    context.engine.chores.is_expiry_paused = context.args.next_i64()? == 0;
    context.client.reply.ok();
    Ok(())
}

fn shrink_list_blocks(context: &mut Context) -> Outcome {
    let bytes =
        parse_memory(context.args.next_bytes()?).and_then(|bytes| u32::try_from(bytes).ok());
    let bytes = bytes.ok_or(Error::Other(
        "argument must be a memory value bigger than 1 and smaller than 4gb",
    ))?;
    context.engine.config.encodings.list_block_bytes = (bytes != 0).then_some(bytes as usize);
    context.client.reply.ok();
    Ok(())
}

fn sleep(context: &mut Context) -> Outcome {
    let seconds = context.args.next_f64()?;
    std::thread::sleep(Duration::try_from_secs_f64(seconds).unwrap_or_default());
    context.engine.read_clock();
    context.client.reply.ok();
    Ok(())
}

fn allow_in_scripts(context: &mut Context) -> Outcome {
    context.engine.scripts.allows_noscript = context.args.next_i64()? != 0;
    context.client.reply.ok();
    Ok(())
}

fn replicate(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    engine
        .store
        .journal
        .add_for_replicas(client.db, args.rest());
    client.reply.ok();
    Ok(())
}

fn change_repl_id(context: &mut Context) -> Outcome {
    context.engine.replication.history.change_id();
    context.client.reply.ok();
    Ok(())
}

fn pause_cron(context: &mut Context) -> Outcome {
    context.engine.chores.is_cron_paused = context.args.next_i64()? != 0;
    context.client.reply.ok();
    Ok(())
}
