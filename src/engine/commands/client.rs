//! CLIENT: naming, listing and closing connections.

use std::fmt::Write;

use super::blocking::timeout_in_millis;
use super::caching;
use super::introspection::help;
use super::prelude::*;
use crate::engine::Engine;
use crate::engine::args::Keyword;
use crate::engine::followers::Followers;
use crate::engine::followers::tracking::Mode;
use crate::engine::session::{ReplyMode, Role, Session, State};
use crate::engine::waiting::UNBLOCKED;
use crate::keyspace::Millis;
use crate::os::net::Endpoints;
use crate::pubsub::Topic;

pub const COMMANDS: &[Command] =
    &[Command::container("client", CLIENT).docs("2.4.0", "", "Manages connections.")];

const OWN: &str = "noscript loading stale @connection";
const OTHERS: &str = "admin noscript loading stale @connection";
const ON_ALL_NODES: &str = "request_policy:all_nodes response_policy:all_succeeded";

const CLIENT: &[Command] = &[
    Command::server("id", 2, id, OWN).docs("5.0.0", "", "Tells the connection's number."),
    Command::server("getname", 2, getname, OWN).docs("2.6.9", "", "Tells the connection's name."),
    Command::server("setname", 3, setname, OWN).tips(ON_ALL_NODES).docs(
        "2.6.9",
        "connection-name",
        "Names the connection.",
    ),
    Command::server("setinfo", 4, setinfo, OWN).tips(ON_ALL_NODES).docs(
        "7.2.0",
        "<LIB-NAME libname|LIB-VER libver>",
        "Notes which library the client uses.",
    ),
    Command::server("reply", 3, reply, OWN).docs(
        "3.2.0",
        "<ON|OFF|SKIP>",
        "Turns replies off, or on, or skips the next.",
    ),
    Command::server("info", 2, info, OWN).tips("nondeterministic_output").docs(
        "6.2.0",
        "",
        "Describes this connection.",
    ),
    Command::server("list", -2, list, OTHERS).tips("nondeterministic_output").docs(
        "2.4.0",
        "[TYPE <NORMAL|MASTER|REPLICA|PUBSUB>] [ID client-id [client-id ...]]",
        "Describes connections, one to a line.",
    ),
    Command::server("kill", -3, kill, OTHERS).docs(
        "2.4.0",
        "[ID client-id] [TYPE <NORMAL|MASTER|SLAVE|REPLICA|PUBSUB>] [USER username] [ADDR ip:port] \
         [LADDR ip:port] [SKIPME <YES|NO>] [MAXAGE maxage]",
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
    Command::server("tracking", -3, caching::tracking, OWN).docs(
        "6.0.0",
        "<ON|OFF> [REDIRECT client-id] [PREFIX prefix [PREFIX prefix ...]] [BCAST] [OPTIN] [OPTOUT] [NOLOOP]",
        "Has the server say when keys that the client may have cached change.",
    ),
    Command::server("caching", 3, caching::caching, OWN).docs(
        "6.0.0",
        "<YES|NO>",
        "Opts the next command's keys in to tracking, or out.",
    ),
    Command::server("getredir", 2, caching::getredir, OWN).docs(
        "6.0.0",
        "",
        "Tells which connection gets this one's invalidations.",
    ),
    Command::server("trackinginfo", 2, caching::trackinginfo, OWN).docs(
        "6.2.0",
        "",
        "Describes this connection's tracking.",
    ),
    Command::server("help", 2, help, "loading stale @connection").docs(
        "5.0.0",
        "",
        "Lists these subcommands.",
    ),
];

/// CLIENT LIST is split at spaces and line ends, so a label holds neither.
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
    context.session.reply.integer(context.session.id);
    Ok(())
}

fn getname(context: &mut Context) -> Outcome {
    let Session { reply, labels, .. } = context.session;
    reply.bulk_or_null(Some(&labels.name).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(context: &mut Context) -> Outcome {
    context.session.labels.name = client_name(context.args.next_bytes()?)?;
    context.session.reply.ok();
    Ok(())
}

fn setinfo(context: &mut Context) -> Outcome {
    let option = context.args.next_bytes()?;
    let value = context.args.next_bytes()?;
    let field = match &*Keyword::new(option) {
        b"LIB-NAME" => &mut context.session.labels.library_name,
        b"LIB-VER" => &mut context.session.labels.library_version,
        _ => return Err(Error::quoting("ERR Unrecognized option '{}'", &[option])),
    };
    *field = label(value).ok_or_else(|| {
        Error::quoting(
            "ERR {} cannot contain spaces, newlines or special characters.",
            &[option],
        )
    })?;
    context.session.reply.ok();
    Ok(())
}

fn reply(context: &mut Context) -> Outcome {
    let session = &mut *context.session;
    session.reply_mode = match (context.args.next_keyword().as_deref(), session.reply_mode) {
        (_, ReplyMode::Forbidden) => ReplyMode::Forbidden,
        (Some(b"ON"), _) => ReplyMode::On,
        (Some(b"OFF"), _) | (Some(b"SKIP"), ReplyMode::Off) => ReplyMode::Off,
        (Some(b"SKIP"), _) => ReplyMode::SkipNext,
        _ => return Err(Error::Syntax),
    };
    session.reply.ok();
    Ok(())
}

fn on_or_off(args: &mut Args) -> Outcome<bool> {
    if args.eat("ON") {
        Ok(true)
    } else {
        args.eat("OFF").then_some(false).ok_or(Error::Syntax)
    }
}

fn no_evict(Context { args, session, .. }: &mut Context) -> Outcome {
    session.is_spared = on_or_off(args)?;
    session.reply.ok();
    Ok(())
}

fn no_touch(
    Context {
        args,
        session,
        engine,
        ..
    }: &mut Context,
) -> Outcome {
    session.leaves_no_trace = on_or_off(args)?;
    engine.keyspace.set_unnoticed(session.leaves_no_trace);
    session.reply.ok();
    Ok(())
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Normal,
    Master,
    Replica,
    PubSub,
}

enum Filter<'a> {
    Ids(Vec<i64>),
    Class(Class),
    Remote(&'a [u8]),
    Local(&'a [u8]),
    User(&'a [u8]),
    OlderThan(i64),
}

impl Filter<'_> {
    fn class(name: &[u8]) -> Outcome<Self> {
        Ok(Self::Class(match &*Keyword::new(name) {
            b"NORMAL" => Class::Normal,
            b"MASTER" => Class::Master,
            b"REPLICA" | b"SLAVE" => Class::Replica,
            b"PUBSUB" => Class::PubSub,
            _ => return Err(Error::quoting("ERR Unknown client type '{}'", &[name])),
        }))
    }

    fn passes(&self, session: &Session, now: Millis) -> bool {
        match self {
            Self::Ids(ids) => ids.contains(&(session.id as i64)),
            Self::Class(class) => {
                *class
                    == match session.role {
                        Role::Master => Class::Master,
                        Role::Replica => Class::Replica,
                        _ if session.is_subscribed => Class::PubSub,
                        _ => Class::Normal,
                    }
            }
            Self::Remote(address) => session.endpoints.remote().as_bytes() == *address,
            Self::Local(address) => session.endpoints.local().as_bytes() == *address,
            Self::User(name) => session.login.user_name() == *name,
            Self::OlderThan(seconds) => (now - session.activity.opened_at) / 1000 >= *seconds,
        }
    }
}

/// The sessions that pass every filter, oldest first.
fn select<'a>(context: &'a Context, filters: &[Filter]) -> Vec<&'a Session> {
    let now = context.engine.clock.real_now();
    let all = context
        .engine
        .sessions
        .iter()
        .filter(|session| session.state != State::Dropped)
        .chain([&*context.session]);
    let mut selected: Vec<_> = all
        .filter(|session| filters.iter().all(|filter| filter.passes(session, now)))
        .collect();
    selected.sort_by_key(|session| session.id);
    selected
}

fn info(context: &mut Context) -> Outcome {
    let line = describe(context.engine, [&*context.session]);
    context.session.reply.verbatim(line.as_bytes());
    Ok(())
}

fn list(context: &mut Context) -> Outcome {
    let filter = match (context.args.next_keyword().as_deref(), context.args.rest()) {
        (None, _) => None,
        (Some(b"TYPE"), [class]) => Some(Filter::class(class)?),
        (Some(b"ID"), ids @ [_, ..]) => Some(Filter::Ids(
            ids.iter()
                .map(|id| integer(id))
                .collect::<Outcome<_>>()
                .or_error("Invalid client ID")?,
        )),
        _ => return Err(Error::Syntax),
    };
    let lines = describe(context.engine, select(context, filter.as_slice()));
    context.session.reply.verbatim(lines.as_bytes());
    Ok(())
}

pub fn describe<'a>(engine: &Engine, sessions: impl IntoIterator<Item = &'a Session>) -> String {
    let now = engine.clock.real_now();
    let mut lines = String::new();
    for session in sessions {
        let Session {
            id,
            descriptor,
            endpoints,
            labels,
            activity,
            db,
            ..
        } = session;
        let Followers {
            watches,
            tracking,
            pubsub,
            ..
        } = &engine.followers;
        let watcher = watches.of(session.slot);
        let tracker = tracking.of(*id);
        let transaction = session.transaction.as_ref();
        let flags = [
            ('O', session.role == Role::Monitor),
            ('S', session.role == Role::Replica),
            ('M', session.role == Role::Master),
            ('P', session.is_subscribed),
            ('x', transaction.is_some()),
            ('b', session.state == State::Waiting),
            ('t', tracker.is_some()),
            (
                'R',
                tracker.is_some_and(|tracker| tracker.redirect_is_broken),
            ),
            (
                'B',
                tracker.is_some_and(|tracker| tracker.mode == Mode::Broadcast),
            ),
            ('d', watcher.is_some_and(|watcher| watcher.saw_change)),
            ('c', !session.is_open()),
            ('U', matches!(endpoints, Endpoints::Unix(_))),
            ('e', session.is_spared),
            ('T', session.leaves_no_trace),
        ];
        let flags: String = flags
            .into_iter()
            .filter_map(|(letter, is_set)| is_set.then_some(letter))
            .collect();
        let flags = if flags.is_empty() { "N" } else { &flags };
        let [channels, patterns, shards] =
            Topic::ALL.map(|topic| pubsub.count_of(session.slot, topic));
        _ = writeln!(
            lines,
            "id={id} addr={remote} laddr={local} fd={descriptor} name={name} age={age} idle={idle} flags={flags} db={db} \
             sub={channels} psub={patterns} ssub={shards} multi={queued} watch={watched} qbuf={input} qbuf-free=0 \
             argv-mem=0 multi-mem={queued_bytes} rbs={capacity} rbp={peak} \
             obl={output} oll={shared} omem={output} tot-mem={memory} events={events} cmd={command} user={user} redir={redirect} \
             resp={protocol} lib-name={library} lib-ver={version} io-thread=0 tot-net-in={bytes_in} \
             tot-net-out={bytes_out} tot-cmds={commands}",
            remote = endpoints.remote(),
            local = endpoints.local(),
            name = labels.name,
            queued = transaction.map_or(-1, |transaction| transaction.requests.len() as i64),
            queued_bytes = transaction.map_or(0, |transaction| transaction.bytes),
            watched = watcher.map_or(0, |watcher| watcher.keys.len()),
            redirect = caching::redirection(tracker),
            age = (now - activity.opened_at) / 1000,
            idle = (now - activity.active_at) / 1000,
            input = activity.unparsed_bytes,
            capacity = session.reply.heap_bytes(),
            output = session.reply.len(),
            memory = engine.memory_of(session),
            peak = activity.peak_output_bytes,
            shared = session.reply.shared_count(),
            events = if session.awaits_room { "rw" } else { "r" },
            user = String::from_utf8_lossy(session.login.user_name()),
            command = activity
                .last_command
                .map_or("NULL".into(), |id| engine.registry[id].full_name()),
            protocol = session.reply.protocol as u8,
            library = labels.library_name,
            version = labels.library_version,
            bytes_in = activity.bytes_in,
            bytes_out = activity.bytes_out,
            commands = activity.commands,
        );
    }
    lines
}

fn kill(context: &mut Context) -> Outcome {
    if let [address] = context.args.all()[2..] {
        if close(context, &[Filter::Remote(address)], false) == 0 {
            return Err(Error::Other("No such client"));
        }
        context.session.reply.ok();
        return Ok(());
    }
    let args = &mut context.args;
    let mut filters = Vec::new();
    let mut skip_self = true;
    while let Some(option) = args.next_keyword() {
        match &*option {
            b"ID" => filters.push(Filter::Ids(vec![
                args.next_in(1..=i64::MAX)
                    .or_error("client-id should be greater than 0")?,
            ])),
            b"TYPE" => filters.push(Filter::class(args.next_bytes()?)?),
            b"ADDR" => filters.push(Filter::Remote(args.next_bytes()?)),
            b"LADDR" => filters.push(Filter::Local(args.next_bytes()?)),
            b"MAXAGE" => match args
                .next_i64()
                .or_error("maxage is not an integer or out of range")?
            {
                seconds @ 1.. => filters.push(Filter::OlderThan(seconds)),
                _ => return Err(Error::Other("maxage should be greater than 0")),
            },
            b"USER" => match args.next_bytes()? {
                user if context.engine.users.get(user).is_some() => {
                    filters.push(Filter::User(user))
                }
                user => return Err(Error::quoting("ERR No such user '{}'", &[user])),
            },
            b"SKIPME" if args.eat("YES") => skip_self = true,
            b"SKIPME" if args.eat("NO") => skip_self = false,
            _ => return Err(Error::Syntax),
        }
    }
    let closed = close(context, &filters, skip_self);
    context.session.reply.integer(closed);
    Ok(())
}

fn close(context: &mut Context, filters: &[Filter], skip_self: bool) -> usize {
    let own = context.session.slot;
    let slots: Vec<_> = select(context, filters)
        .iter()
        .map(|session| session.slot)
        .filter(|&slot| !skip_self || slot != own)
        .collect();
    for &slot in &slots {
        if slot == own {
            context.session.state = State::Draining;
        } else if context
            .engine
            .sessions
            .peek(slot)
            .is_some_and(|session| session.role == Role::Master)
        {
            context.engine.log.notice("Connection with master lost.");
            context.engine.close_link(context.host);
        } else {
            context.engine.sessions.end(slot, State::Dropped);
        }
    }
    slots.len()
}

fn unblock(
    Context {
        args,
        session,
        engine,
        ..
    }: &mut Context,
) -> Outcome {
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
    let target = engine.sessions.address_of(args.next_i64()? as u64);
    session
        .reply
        .integer(target.is_some_and(|target| engine.end_wait(target.slot, outcome)));
    Ok(())
}

fn pause(
    Context {
        args,
        session,
        engine,
        ..
    }: &mut Context,
) -> Outcome {
    let timeout = args.next_bytes()?;
    let now = engine.clock.real_now();
    let holds_reads = match args.next_keyword().as_deref() {
        None | Some(b"ALL") => true,
        Some(b"WRITE") => false,
        _ => return Err(Error::Other("CLIENT PAUSE mode must be WRITE or ALL")),
    };
    args.finish()?;
    engine
        .pause
        .extend(timeout_in_millis(timeout, now)?.unwrap_or(now), holds_reads);
    engine.refresh_gate();
    session.reply.ok();
    Ok(())
}

fn unpause(context: &mut Context) -> Outcome {
    context.engine.pause.lift();
    context.engine.refresh_gate();
    context.session.reply.ok();
    Ok(())
}
