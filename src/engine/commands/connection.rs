//! Greeting, authenticating and ending a connection.

use super::client::client_name;
use super::keys::db_index;
use super::prelude::*;
use crate::acl::DEFAULT_USER;
use crate::engine::access::Login;
use crate::engine::session::{ReplyMode, Role, State};
use crate::resp::{Protocol, REDIS_VERSION};

/// What a client may send before it has authenticated, and whatever state the server is in.
const ALWAYS_ALLOWED: &str = "noscript loading stale fast no_auth allow_busy @connection";
/// The same, and also within a transaction or a subscription.
const A_WAY_OUT: &str =
    "noscript loading stale fast no_auth allow_busy unqueued subscribed @connection";

pub const COMMANDS: &[Command] = &[
    Command::server("ping", -1, ping, "fast subscribed @connection")
        .tips("request_policy:all_shards response_policy:all_succeeded")
        .docs("1.0.0", "[message]", "Answers PONG, or the message."),
    Command::data("echo", 2, echo, "loading stale fast @connection").docs(
        "1.0.0",
        "message",
        "Answers the message.",
    ),
    Command::server("select", 2, select, "loading stale fast @connection").docs(
        "1.0.0",
        "index",
        "Chooses the connection's database.",
    ),
    Command::server("auth", -2, auth, ALWAYS_ALLOWED).docs(
        "1.0.0",
        "[username] password",
        "Logs the connection in.",
    ),
    Command::server("hello", -1, hello, ALWAYS_ALLOWED).docs(
        "6.0.0",
        "[protover [AUTH username password] [SETNAME clientname]]",
        "Chooses the protocol, and describes the server.",
    ),
    Command::server("reset", 1, reset, A_WAY_OUT).docs(
        "6.2.0",
        "",
        "Makes the connection as it was when new.",
    ),
    Command::server("quit", -1, quit, A_WAY_OUT).docs(
        "1.0.0",
        "",
        "Closes the connection after its replies.",
    ),
];

fn ping(Context { args, session, .. }: &mut Context) -> Outcome {
    let message = args.optional();
    let reply = &mut session.reply;
    match message {
        _ if !args.is_done() => return Err(args.wrong_arity()),
        // A subscribed RESP2 client takes everything for a message.
        _ if session.is_subscribed && !reply.is_resp3() => {
            reply.bulks([b"pong", message.unwrap_or_default()])
        }
        Some(message) => reply.bulk(message),
        None => reply.status("PONG"),
    }
    Ok(())
}

fn echo(call: &mut Call) -> Outcome {
    call.reply.bulk(call.args.next_bytes()?);
    Ok(())
}

fn select(context: &mut Context) -> Outcome {
    let index = context.args.next_i32()?;
    if index != 0 {
        context
            .engine
            .refuse_in_cluster("SELECT is not allowed in cluster mode")?;
    }
    context.session.db = db_index(index, &context.engine.keyspace)?;
    context.session.reply.ok();
    Ok(())
}

fn auth(context: &mut Context) -> Outcome {
    match context.args.rest() {
        [_] if context.engine.users.default_user().takes_any_password() => {
            return Err(Error::Other(
                "AUTH <password> called without any password configured for the default user. Are you sure your \
                 configuration is correct?",
            ));
        }
        [password] => log_in(context, DEFAULT_USER, password)?,
        [user, password] => log_in(context, user, password)?,
        _ => return Err(Error::Syntax),
    }
    context.session.reply.ok();
    Ok(())
}

fn log_in(context: &mut Context, user: &[u8], password: &[u8]) -> Outcome {
    context
        .engine
        .log_in(context.session, context.args.all(), user, password)
}

fn hello(context: &mut Context) -> Outcome {
    let args = &mut context.args;
    let version = if args.is_done() {
        Ok(context.session.reply.protocol as i64)
    } else {
        args.next_i64()
    };
    let protocol = match version.or_error("Protocol version is not an integer or out of range")? {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => return Err(Error::Coded("NOPROTO unsupported protocol version")),
    };
    let mut credentials = None;
    let mut name = None;
    while let Some(option) = args.next_keyword() {
        match (&*option, args.remaining()) {
            (b"AUTH", 2..) => credentials = Some((args.next_bytes()?, args.next_bytes()?)),
            (b"SETNAME", 1..) => name = Some(client_name(args.next_bytes()?)?),
            _ => {
                return Err(Error::quoting(
                    "ERR Syntax error in HELLO option '{}'",
                    &[args.previous()],
                ));
            }
        }
    }
    if let Some((user, password)) = credentials {
        log_in(context, user, password)?;
    }
    let session = &mut *context.session;
    if context.engine.must_authenticate(session) {
        return Err(Error::Coded(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH \
             <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the \
             same time",
        ));
    }
    if let Some(name) = name {
        session.labels.name = name;
    }
    let reply = &mut session.reply;
    reply.protocol = protocol;
    let has_role = !context.engine.config.is_sentinel();
    reply.map(6 + usize::from(has_role));
    reply.field("server").bulk("redis");
    reply.field("version").bulk(REDIS_VERSION);
    reply.field("proto").integer(protocol as u8);
    reply.field("id").integer(session.id);
    reply.field("mode").bulk(context.engine.config.mode_name());
    if has_role {
        reply.field("role").bulk(context.engine.role_name());
    }
    reply.field("modules").array(0);
    Ok(())
}

fn reset(context: &mut Context) -> Outcome {
    let session = &mut *context.session;
    if session.role == Role::Replica {
        return Err(Error::Other("can only reset normal client connections"));
    }
    context.engine.reset_modes(session);
    session.db = 0;
    session.accepts_replica = false;
    session.labels.name.clear();
    session.debugging = None;
    session.login = Login::implicit(&context.engine.users);
    session.is_spared = false;
    session.leaves_no_trace = false;
    context.engine.keyspace.set_unnoticed(false);
    session.reply_mode = ReplyMode::On;
    session.reply.protocol = Protocol::Resp2;
    session.reply.status("RESET");
    Ok(())
}

fn quit(context: &mut Context) -> Outcome {
    context.session.reply.ok();
    context.session.state = State::Draining;
    Ok(())
}
