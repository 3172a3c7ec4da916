//! The commands of Sentinel mode: a few of a server's, some of them with another meaning, and SENTINEL.

use super::command;
use crate::config::Config;
use crate::engine::commands::prelude::*;
use crate::engine::commands::{self, FAMILIES};
use crate::engine::table::{Family, Registry};
use crate::sentinel::HELLO_CHANNEL;

const AS_IN_A_SERVER: &[&str] = &[
    "acl",
    "auth",
    "client",
    "command",
    "hello",
    "info",
    "ping",
    "psubscribe",
    "punsubscribe",
    "subscribe",
    "unsubscribe",
];

const OWN: &[Family] = &[
    ("sentinel", &[command::COMMANDS]),
    (
        "pubsub",
        &[&[
            Command::server("publish", 3, publish, "pubsub loading stale fast").docs(
                "2.0.0",
                "channel message",
                "Takes another Sentinel's hello message.",
            ),
        ]],
    ),
    (
        "server",
        &[&[
            Command::server(
                "role",
                1,
                role,
                "noscript loading stale fast @admin @dangerous",
            )
            .docs(
                "2.8.12",
                "",
                "Says that this is a Sentinel, and names its masters.",
            ),
            Command::server(
                "shutdown",
                -1,
                shutdown,
                "admin noscript loading stale no_multi allow_busy",
            )
            .docs(
                "1.0.0",
                "[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]",
                "Stops the Sentinel.",
            ),
        ]],
    ),
];

pub fn registry_for(config: &Config) -> Registry {
    if !config.is_sentinel() {
        return Registry::new(FAMILIES);
    }
    let shared = Registry::commands_of(FAMILIES)
        .filter(|(_, command)| AS_IN_A_SERVER.contains(&command.name));
    Registry::of(shared.chain(Registry::commands_of(OWN)), |subcommand| {
        subcommand.name != "no-touch"
    })
}

fn publish(
    Context {
        args,
        session,
        engine,
        ..
    }: &mut Context,
) -> Outcome {
    if args.next_bytes()? != HELLO_CHANNEL {
        return Err(Error::Other(
            "Only HELLO messages are accepted by Sentinel instances.",
        ));
    }
    engine.sentry().machine.hear_hello(args.next_bytes()?);
    session.reply.integer(1);
    Ok(())
}

fn role(
    Context {
        session, engine, ..
    }: &mut Context,
) -> Outcome {
    session.reply.array(2);
    session.reply.bulk("sentinel");
    session.reply.bulks(engine.sentry().machine.group_names());
    Ok(())
}

/// An empty snapshot could replace that of a server in the same folder, so SAVE is passed over.
fn shutdown(
    Context {
        args,
        session,
        engine,
        host,
    }: &mut Context,
) -> Outcome {
    let words: Vec<_> = args
        .all()
        .iter()
        .copied()
        .filter(|word| !word.eq_ignore_ascii_case(b"save"))
        .collect();
    commands::shutdown(&mut Context {
        args: Args::new(&words, None),
        session,
        engine,
        host: *host,
    })
}
