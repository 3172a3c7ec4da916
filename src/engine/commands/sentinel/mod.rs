//! The commands of Sentinel mode: a few of a server's, some of them with another meaning, and
//! SENTINEL.

mod subcommands;

use super::prelude::*;
use super::server;
use crate::command::{Family, Listing};
use crate::engine::Engine;
use crate::engine::context::ServerHandler;
use crate::sentinel::{HELLO_CHANNEL, Sentinel};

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

/// A Sentinel has no keys for these subcommands of CLIENT to be about.
const LEFT_OUT: [&str; 2] = ["no-touch", "import-source"];

const OWN: &[Family<ServerHandler>] = &[
    ("sentinel", &[subcommands::COMMANDS]),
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

/// Picks a Sentinel's commands out of a server's, and adds its own.
pub fn listings(mut listings: Vec<Listing<ServerHandler>>) -> Vec<Listing<ServerHandler>> {
    listings.retain(|listing| AS_IN_A_SERVER.contains(&listing.spec.name));
    for listing in &mut listings {
        listing
            .subcommands
            .retain(|it| !LEFT_OUT.contains(&it.spec.name));
    }
    listings.extend(Listing::all(OWN, |handler| handler));
    listings
}

fn sentinel_of(engine: &mut Engine) -> &mut Sentinel {
    let mode = engine.sentinel.as_mut();
    &mut mode.expect("only a Sentinel has these commands").state
}

fn publish(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    if args.next_bytes()? != HELLO_CHANNEL {
        return Err(Error::Other(
            "Only HELLO messages are accepted by Sentinel instances.",
        ));
    }
    sentinel_of(engine).hear_hello(args.next_bytes()?);
    client.reply.integer(1);
    Ok(())
}

fn role(Context { client, engine, .. }: &mut Context) -> Outcome {
    client.reply.array(2);
    client.reply.bulk("sentinel");
    client.reply.bulks(sentinel_of(engine).group_names());
    Ok(())
}

/// SHUTDOWN without its SAVE option. A Sentinel has no data, and its empty RDB file could replace
/// that of a server in the same folder.
fn shutdown(context: &mut Context) -> Outcome {
    let Context {
        origin,
        args,
        client,
        engine,
        host,
        ..
    } = context;
    let words: Vec<_> = args
        .all()
        .iter()
        .copied()
        .filter(|word| !word.eq_ignore_ascii_case(b"save"))
        .collect();
    server::shutdown(&mut Context {
        origin: *origin,
        args: Args::new(&words, None),
        client,
        engine,
        host: *host,
    })
}
