//! CLIENT: naming, listing and closing connections.

use super::client_filters::{self, Purpose};
use super::prelude::*;
use super::tracking;
use crate::clients::{Client, Filter, ReplyMode, Role, State};
use crate::command::{Flags, Keyword};
use crate::commands::blocking::timeout_in_millis;
use crate::engine::Engine;
use crate::store::Mailboxes;

pub const COMMANDS: &[Command] =
    &[Command::container("client", CLIENT).docs("2.4.0", "", "Manages connections.")];

/// The traits of the subcommands that concern only the caller's connection.
const OWN: &str = "noscript loading stale keeps_caching @connection";
/// The traits of the subcommands that only an administrator may use.
const OTHERS: &str = "admin noscript loading stale keeps_caching @connection";
const UNBLOCKED: Error = Error::Coded("UNBLOCKED client unblocked via CLIENT UNBLOCK");
const ON_ALL_NODES: &str = "request_policy:all_nodes response_policy:all_succeeded";

const CLIENT: &[Command] = &[
    Command::server("id", 2, id, OWN).docs("5.0.0", "", "Tells the connection's number."),
    Command::server("getname", 2, getname, OWN).docs("2.6.9", "", "Tells the connection's name."),
    Command::server("setname", 3, setname, OWN)
        .tips(ON_ALL_NODES)
        .docs("2.6.9", "connection-name", "Names the connection."),
    Command::server("setinfo", 4, setinfo, OWN)
        .tips(ON_ALL_NODES)
        .docs(
            "7.2.0",
            "<LIB-NAME libname|LIB-VER libver>",
            "Notes which library the client uses.",
        ),
    Command::server("reply", 3, reply, OWN).docs(
        "3.2.0",
        "<ON|OFF|SKIP>",
        "Turns replies off, or on, or skips the next.",
    ),
    Command::server("info", 2, info, OWN)
        .tips("nondeterministic_output")
        .docs("6.2.0", "", "Describes this connection."),
    Command::server("list", -2, list, OTHERS)
        .tips("nondeterministic_output")
        .docs(
            "2.4.0",
            client_filters::SYNTAX,
            "Describes the connections that pass every filter, one to a line.",
        ),
    Command::server("kill", -3, kill, OTHERS).docs(
        "2.4.0",
        client_filters::SYNTAX,
        "Closes the connections that pass every filter, or the one at a bare address.",
    ),
    Command::server("unblock", -3, unblock, OTHERS).docs(
        "5.0.0",
        "client-id [TIMEOUT|ERROR]",
        "Ends another connection's wait for keys.",
    ),
    Command::server("pause", -3, pause, OTHERS).docs(
        "3.0.0",
        "timeout [WRITE|ALL]",
        "Holds back writes, or all commands, for some milliseconds.",
    ),
    Command::server("unpause", 2, unpause, OTHERS).docs("6.2.0", "", "Ends a pause."),
    Command::server("no-evict", 3, no_evict, OTHERS).docs(
        "7.0.0",
        "<ON|OFF>",
        "Exempts the connection from maxmemory-clients.",
    ),
    Command::server("no-touch", 3, no_touch, OWN).docs(
        "7.2.0",
        "<ON|OFF>",
        "Keeps the connection's commands, but for TOUCH, from counting as uses of keys.",
    ),
    Command::server("capa", -3, capa, OWN)
        .flag(Flags::ALLOW_BUSY)
        .docs(
            "8.0.0",
            "capability [capability ...]",
            "Says what the client can handle. With `redirect`, a replica sends it to the master.",
        ),
    Command::server("import-source", 3, import_source, OWN).docs(
        "8.1.0",
        "<ON|OFF>",
        "Lets the connection see expired keys, under import-mode.",
    ),
    Command::server("tracking", -3, tracking::tracking, OWN).docs(
        "6.0.0",
        "<ON|OFF> [REDIRECT client-id] [PREFIX prefix [PREFIX prefix ...]] [BCAST] \
         [OPTIN] [OPTOUT] [NOLOOP]",
        "Has the server say when keys that the client may have cached change.",
    ),
    Command::server("caching", 3, tracking::caching, OWN).docs(
        "6.0.0",
        "<YES|NO>",
        "Opts the next command's keys in to tracking, or out.",
    ),
    Command::server("getredir", 2, tracking::getredir, OWN).docs(
        "6.0.0",
        "",
        "Tells which connection gets this one's invalidations.",
    ),
    Command::server("trackinginfo", 2, tracking::trackinginfo, OWN).docs(
        "6.2.0",
        "",
        "Describes this connection's tracking.",
    ),
    Command::help("5.0.0", "loading stale keeps_caching @connection"),
];

/// Checks a client's name or library. Readers split CLIENT LIST at spaces and line ends, so only
/// printable ASCII without spaces is allowed.
fn label(text: &[u8]) -> Option<String> {
    text.iter()
        .all(u8::is_ascii_graphic)
        .then(|| String::from_utf8_lossy(text).into_owned())
}

pub fn client_name(text: &[u8]) -> Outcome<String> {
    label(text).ok_or(Error::Other(
        "Client names cannot contain spaces, newlines or special characters.",
    ))
}

fn id(context: &mut Context) -> Outcome {
    context.client.reply.integer(context.client.id);
    Ok(())
}

fn getname(context: &mut Context) -> Outcome {
    let Client { reply, labels, .. } = context.client;
    reply.bulk_or_null(Some(&labels.name).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(context: &mut Context) -> Outcome {
    context.client.labels.name = client_name(context.args.next_bytes()?)?;
    context.client.reply.ok();
    Ok(())
}

fn setinfo(context: &mut Context) -> Outcome {
    let option = context.args.next_bytes()?;
    let value = context.args.next_bytes()?;
    let field = match &*Keyword::new(option) {
        b"LIB-NAME" => &mut context.client.labels.library_name,
        b"LIB-VER" => &mut context.client.labels.library_version,
        _ => return Err(Error::quoting("ERR Unrecognized option '{}'", &[option])),
    };
    *field = label(value).ok_or_else(|| {
        Error::quoting(
            "ERR {} cannot contain spaces, newlines or special characters.",
            &[option],
        )
    })?;
    context.client.reply.ok();
    Ok(())
}

fn reply(context: &mut Context) -> Outcome {
    let client = &mut *context.client;
    client.reply_mode = match (context.args.next_keyword().as_deref(), client.reply_mode) {
        (_, ReplyMode::Forbidden) => ReplyMode::Forbidden,
        (Some(b"ON"), _) => ReplyMode::On,
        (Some(b"OFF"), _) | (Some(b"SKIP"), ReplyMode::Off) => ReplyMode::Off,
        (Some(b"SKIP"), _) => ReplyMode::SkipNext,
        _ => return Err(Error::Syntax),
    };
    client.reply.ok();
    Ok(())
}

fn on_or_off(args: &mut Args) -> Outcome<bool> {
    if args.eat("ON") {
        Ok(true)
    } else if args.eat("OFF") {
        Ok(false)
    } else {
        Err(Error::Syntax)
    }
}

fn no_evict(Context { args, client, .. }: &mut Context) -> Outcome {
    client.no_evict = on_or_off(args)?;
    client.reply.ok();
    Ok(())
}

fn no_touch(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    client.no_touch = on_or_off(args)?;
    engine.store.keyspace.set_no_touch(client.no_touch);
    client.reply.ok();
    Ok(())
}

/// Capabilities that this server does not know are ignored, so that a client can offer them to any.
fn capa(context: &mut Context) -> Outcome {
    let is_redirect = |word: &&[u8]| word.eq_ignore_ascii_case(b"redirect");
    if context.args.rest().iter().any(is_redirect) {
        context.client.follows_redirects = true;
        context.engine.clients.any_follows_redirects = true;
    }
    context.client.reply.ok();
    Ok(())
}

fn import_source(context: &mut Context) -> Outcome {
    let is_on = on_or_off(&mut context.args);
    if !context.engine.config.replication.import_mode && !matches!(is_on, Ok(false)) {
        return Err(Error::Other("Server is not in import mode"));
    }
    set_import_source(context.engine, context.client, is_on?);
    context.client.reply.ok();
    Ok(())
}

/// Takes effect at once, for the rest of the running client's pipeline too.
pub fn set_import_source(engine: &mut Engine, client: &mut Client, is_on: bool) {
    client.is_import_source = is_on;
    engine
        .store
        .keyspace
        .set_replaying(engine.is_imported_by(client));
}

/// The clients that pass every filter, oldest first.
fn select<'a>(context: &'a Context, filters: &[Filter]) -> Vec<&'a Client> {
    let now = context.engine.clock.real_now();
    let store = &context.engine.store;
    let all = context
        .engine
        .clients
        .iter()
        .filter(|client| client.state != State::Dropped)
        .chain([&*context.client]);
    let mut selected: Vec<_> = all
        .filter(|client| {
            filters
                .iter()
                .all(|filter| filter.passes(client, store, now))
        })
        .collect();
    selected.sort_by_key(|client| client.id);
    selected
}

fn info(context: &mut Context) -> Outcome {
    let line = describe(context.engine, [&*context.client]);
    context.client.reply.verbatim(line.as_bytes());
    Ok(())
}

fn list(context: &mut Context) -> Outcome {
    let filters = client_filters::parse(context, Purpose::List)?;
    let lines = describe(context.engine, select(context, &filters));
    context.client.reply.verbatim(lines.as_bytes());
    Ok(())
}

/// A line for each client.
fn describe<'a>(engine: &Engine, clients: impl IntoIterator<Item = &'a Client>) -> String {
    let now = engine.clock.real_now();
    let line = |client: &Client| client.describe(&engine.store, &engine.registry, now) + "\n";
    clients.into_iter().map(line).collect()
}

fn kill(context: &mut Context) -> Outcome {
    if let [address] = context.args.all()[2..] {
        if close(context, &[Filter::Remote(address)]) == 0 {
            return Err(Error::Other("No such client"));
        }
        context.client.reply.ok();
        return Ok(());
    }
    let filters = client_filters::parse(context, Purpose::Kill)?;
    let closed = close(context, &filters);
    context.client.reply.integer(closed);
    Ok(())
}

/// Closes the clients that pass every filter, and returns their number. The caller itself, if it is
/// among them, is first sent its reply.
fn close(context: &mut Context, filters: &[Filter]) -> usize {
    let own = context.client.handle;
    let handles: Vec<_> = select(context, filters)
        .iter()
        .map(|client| client.handle)
        .collect();
    for &handle in &handles {
        let other = context.engine.clients.peek(handle);
        if handle == own {
            context.client.state = State::Draining;
        } else if other.is_some_and(|client| client.role == Role::Master) {
            context.engine.log.notice("Connection with master lost.");
            context.engine.close_master_link(context.host);
        } else {
            context.engine.clients.end(handle, State::Dropped);
        }
    }
    handles.len()
}

fn unblock(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    let outcome = match args.all()[3..] {
        [] => Ok(()),
        [reason] if reason.eq_ignore_ascii_case(b"timeout") => Ok(()),
        [reason] if reason.eq_ignore_ascii_case(b"error") => Err(UNBLOCKED),
        [_] => {
            return Err(Error::Other(
                "CLIENT UNBLOCK reason should be TIMEOUT or ERROR",
            ));
        }
        _ => return Err(Error::Syntax),
    };
    let target = engine.clients.address_of(args.next_i64()? as u64);
    let was_blocked = match target {
        Some(target) => engine.end_wait(target.handle, outcome),
        None => false,
    };
    client.reply.integer(was_blocked);
    Ok(())
}

fn pause(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    let timeout = args.next_bytes()?;
    let now = engine.clock.real_now();
    let holds_reads = match args.next_keyword().as_deref() {
        None | Some(b"ALL") => true,
        Some(b"WRITE") => false,
        _ => return Err(Error::Other("CLIENT PAUSE mode must be WRITE or ALL")),
    };
    args.finish()?;
    let until = timeout_in_millis(timeout, now)?.unwrap_or(now);
    engine.pause.extend(until, holds_reads);
    client.reply.ok();
    Ok(())
}

fn unpause(context: &mut Context) -> Outcome {
    context.engine.pause.lift();
    context.client.reply.ok();
    Ok(())
}
