//! Greeting, authenticating and ending a connection.

use super::client::{client_name, set_import_source};
use super::databases::{db_index, refuse_in_cluster};
use super::prelude::*;
use super::server::write_modules;
use crate::acl::{DEFAULT_USER, Denied, Login, Reason};

use crate::clients::{ReplyMode, Role, State};
use crate::cluster::migration::INTERNAL_USER;
use crate::command::Databases;
use crate::resp::{Protocol, REDIS_VERSION};

/// What a client may send before it has authenticated, and whatever state the server is in.
const ALWAYS_ALLOWED: &str = "noscript loading stale fast no_auth allow_busy @connection";
/// The traits of RESET and QUIT, which also run at once after MULTI, and in subscribed mode.
const A_WAY_OUT: &str =
    "noscript loading stale fast no_auth allow_busy unqueued subscribed @connection";

pub const COMMANDS: &[Command] = &[
    Command::server(
        "ping",
        -1,
        ping,
        "fast subscribed health_check from_master @connection",
    )
    .tips("request_policy:all_shards response_policy:all_succeeded")
    .docs("1.0.0", "[message]", "Answers PONG, or the message."),
    Command::data("echo", 2, echo, "loading stale fast @connection").docs(
        "1.0.0",
        "message",
        "Answers the message.",
    ),
    Command::server(
        "select",
        2,
        select,
        "loading stale fast from_aof @connection",
    )
    .databases(Databases::Selects)
    .docs("1.0.0", "index", "Chooses the connection's database."),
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

fn ping(Context { args, client, .. }: &mut Context) -> Outcome {
    let message = args.optional();
    let reply = &mut client.reply;
    match message {
        _ if !args.is_done() => return Err(args.wrong_arity()),
        // A subscribed RESP2 client reads every reply as a Pub/Sub message, so it needs an array.
        _ if client.is_subscribed && !reply.is_resp3() => {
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
        refuse_in_cluster(context.engine, "SELECT is not allowed in cluster mode")?;
    }
    context.client.db = db_index(index, &context.engine.store.keyspace)?;
    context.client.reply.ok();
    Ok(())
}

fn auth(context: &mut Context) -> Outcome {
    match context.args.rest() {
        [_] if context.engine.users.default_user().takes_any_password() => {
            return Err(Error::Other(
                "AUTH <password> called without any password configured for the default user. \
                 Are you sure your configuration is correct?",
            ));
        }
        [password] => log_in(context, DEFAULT_USER, password)?,
        [INTERNAL_USER, secret] => log_in_as_peer(context, secret)?,
        [user, password] => log_in(context, user, password)?,
        _ => return Err(Error::Syntax),
    }
    context.client.reply.ok();
    Ok(())
}

/// Lets in another node of the cluster, which proves itself with the secret that the bus spreads.
fn log_in_as_peer(Context { client, engine, .. }: &mut Context, secret: &[u8]) -> Outcome {
    let cluster = engine.cluster.as_ref().ok_or(Error::Other(
        "Cannot authenticate as an internal connection on non-cluster instances",
    ))?;
    // The rest of a transaction would run with no user's rules.
    if !cluster.state.is_secret(secret) || engine.in_transaction || client.role != Role::Normal {
        return Err(Error::Coded("WRONGPASS invalid internal password"));
    }
    client.login = Login::EXEMPT;
    client.role = Role::Peer;
    client.no_evict = true;
    Ok(())
}

/// Authenticates the client as `user`. A failure goes into ACL LOG, and leaves the client as it
/// was.
fn log_in(context: &mut Context, user: &[u8], password: &[u8]) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    let Some(login) = Login::authenticate(&engine.users, user, password) else {
        let denied = Denied {
            reason: Reason::Auth,
            context: if engine.in_transaction {
                "multi"
            } else {
                "toplevel"
            },
            object: args.all()[0].into(),
            user: user.into(),
        };
        engine.log_denial(client, denied);
        return Err(Error::WrongPassword);
    };
    client.login = login;
    Ok(())
}

fn hello(context: &mut Context) -> Outcome {
    let args = &mut context.args;
    let version = if args.is_done() {
        context.client.reply.protocol as i64
    } else {
        args.next_i64()
            .or_error("Protocol version is not an integer or out of range")?
    };
    let protocol = match version {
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
    let client = &mut *context.client;
    if client.login.must_authenticate(&context.engine.users) {
        return Err(Error::Coded(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
             HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client \
             and select the RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        client.labels.name = name;
    }
    let reply = &mut client.reply;
    reply.protocol = protocol;
    let has_role = !context.engine.config.is_sentinel();
    let zone = &context.engine.config.network.availability_zone;
    reply.map(6 + usize::from(has_role) + usize::from(!zone.is_empty()));
    reply.field("server").bulk("redis");
    reply.field("version").bulk(REDIS_VERSION);
    reply.field("proto").integer(protocol as u8);
    reply.field("id").integer(client.id);
    reply.field("mode").bulk(context.engine.config.mode_name());
    if has_role {
        reply
            .field("role")
            .bulk(context.engine.replication.role_name());
    }
    write_modules(reply.field("modules"), &context.engine.registry);
    if !zone.is_empty() {
        reply.field("availability_zone").bulk(zone);
    }
    Ok(())
}

fn reset(context: &mut Context) -> Outcome {
    let client = &mut *context.client;
    if client.role == Role::Replica {
        return Err(Error::Other("can only reset normal client connections"));
    }
    context.engine.leave_modes(client);
    client.db = 0;
    client.accepts_replica = false;
    client.labels.name.clear();
    client.debugging = None;
    client.fieldsets = None;
    client.login = Login::implicit(&context.engine.users);
    client.no_evict = false;
    client.no_touch = false;
    set_import_source(context.engine, client, false);
    context.engine.store.keyspace.set_no_touch(false);
    client.reply_mode = ReplyMode::On;
    client.reply.protocol = Protocol::Resp2;
    client.reply.status("RESET");
    Ok(())
}

fn quit(context: &mut Context) -> Outcome {
    context.client.reply.ok();
    context.client.state = State::Draining;
    Ok(())
}
