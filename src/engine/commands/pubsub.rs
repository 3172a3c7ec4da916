//! Publishing and subscribing.

use super::introspection::help;
use super::prelude::*;
use crate::engine::followers::messages;
use crate::engine::session::ReplyMode;
use crate::engine::sessions::Push;
use crate::pubsub::Topic::{self, Channel, Pattern, ShardChannel};
use crate::resp::{Word, write_header};
use crate::text::glob_match;

const LISTENING: &str = "pubsub noscript loading stale subscribed";
const SENDING: &str = "pubsub loading stale fast may_replicate";
const ASKING: &str = "pubsub loading stale";

pub const COMMANDS: &[Command] = &[
    Command::server(
        "subscribe",
        -2,
        |context| subscribe(context, Channel),
        LISTENING,
    )
    .docs("2.0.0", "channel [channel ...]", "Listens to channels."),
    Command::server(
        "psubscribe",
        -2,
        |context| subscribe(context, Pattern),
        LISTENING,
    )
    .docs(
        "2.0.0",
        "pattern [pattern ...]",
        "Listens to all the channels that match globs.",
    ),
    Command::server(
        "ssubscribe",
        -2,
        |context| subscribe(context, ShardChannel),
        LISTENING,
    )
    .keys(Keys::range(1, -1, 1, "not_key"))
    .docs(
        "7.0.0",
        "shardchannel [shardchannel ...]",
        "Listens to shard channels.",
    ),
    Command::server(
        "unsubscribe",
        -1,
        |context| unsubscribe(context, Channel),
        LISTENING,
    )
    .docs(
        "2.0.0",
        "[channel [channel ...]]",
        "Leaves some channels, or all.",
    ),
    Command::server(
        "punsubscribe",
        -1,
        |context| unsubscribe(context, Pattern),
        LISTENING,
    )
    .docs(
        "2.0.0",
        "[pattern [pattern ...]]",
        "Leaves some globs, or all.",
    ),
    Command::server(
        "sunsubscribe",
        -1,
        |context| unsubscribe(context, ShardChannel),
        LISTENING,
    )
    .keys(Keys::range(1, -1, 1, "not_key"))
    .docs(
        "7.0.0",
        "[shardchannel [shardchannel ...]]",
        "Leaves some shard channels, or all.",
    ),
    Command::server("publish", 3, |context| publish(context, Channel), SENDING).docs(
        "2.0.0",
        "channel message",
        "Sends a message, and counts who got it.",
    ),
    Command::server(
        "spublish",
        3,
        |context| publish(context, ShardChannel),
        SENDING,
    )
    .key("not_key")
    .docs(
        "7.0.0",
        "shardchannel message",
        "Sends a message on a shard channel.",
    ),
    Command::container("pubsub", PUBSUB).docs("2.8.0", "", "Describes who is listening."),
];

const PUBSUB: &[Command] = &[
    Command::server("channels", -2, |context| names(context, Channel), ASKING).docs(
        "2.8.0",
        "[pattern]",
        "Lists the channels with listeners.",
    ),
    Command::server(
        "shardchannels",
        -2,
        |context| names(context, ShardChannel),
        ASKING,
    )
    .docs(
        "7.0.0",
        "[pattern]",
        "Lists the shard channels with listeners.",
    ),
    Command::server("numsub", -2, |context| counts(context, Channel), ASKING).docs(
        "2.8.0",
        "[channel [channel ...]]",
        "Counts each channel's listeners.",
    ),
    Command::server(
        "shardnumsub",
        -2,
        |context| counts(context, ShardChannel),
        ASKING,
    )
    .docs(
        "7.0.0",
        "[shardchannel [shardchannel ...]]",
        "Counts each shard channel's listeners.",
    ),
    Command::server("numpat", 2, numpat, ASKING).docs(
        "2.8.0",
        "",
        "Counts the globs that are listened to.",
    ),
    Command::server("help", 2, help, "loading stale").docs("6.2.0", "", "Lists these subcommands."),
];

fn subscribe(context: &mut Context, topic: Topic) -> Outcome {
    for name in context.args.rest() {
        context
            .engine
            .followers
            .pubsub
            .subscribe(context.session.slot, topic, name);
        confirm(context, topic, Some(name));
    }
    Ok(())
}

fn unsubscribe(context: &mut Context, topic: Topic) -> Outcome {
    let names = match context.args.rest() {
        [] => context
            .engine
            .followers
            .pubsub
            .names_of(context.session.slot, topic),
        names => names.iter().map(|name| name.to_vec()).collect(),
    };
    for name in &names {
        context
            .engine
            .followers
            .pubsub
            .unsubscribe(context.session.slot, topic, name);
        confirm(context, topic, Some(name));
    }
    if names.is_empty() {
        confirm(context, topic, None);
    }
    Ok(())
}

/// Channels and patterns are counted together, and shard channels apart.
fn confirm(
    Context {
        args,
        session,
        engine,
        ..
    }: &mut Context,
    topic: Topic,
    name: Option<&[u8]>,
) {
    let pubsub = &engine.followers.pubsub;
    let counted = Topic::ALL
        .into_iter()
        .filter(|&other| (other == ShardChannel) == (topic == ShardChannel));
    let count = counted
        .map(|topic| pubsub.count_of(session.slot, topic))
        .sum();
    let push = Push::new(3, |out| {
        args.name().write_bulk(out);
        match name {
            Some(name) => name.write_bulk(out),
            None => out.extend_from_slice(if session.reply.is_resp3() {
                b"_\r\n"
            } else {
                b"$-1\r\n"
            }),
        }
        write_header(out, b':', count);
    });
    session.is_subscribed = pubsub.is_subscribed(session.slot);
    // It is sent even while replies are off.
    match session.reply_mode {
        ReplyMode::On => push.write(&mut session.reply),
        _ => engine.sessions.push(session.slot, &push),
    }
    engine.refresh_followers();
}

fn publish(
    Context {
        args,
        session,
        engine,
        ..
    }: &mut Context,
    topic: Topic,
) -> Outcome {
    let channel = args.next_bytes()?;
    let message = args.next_bytes()?;
    session.reply.integer(messages::publish(
        topic,
        channel,
        message,
        &engine.followers.pubsub,
        &mut engine.sessions,
    ));
    match &mut engine.cluster {
        Some(clustering) => clustering
            .state
            .publish(topic == ShardChannel, channel, message),
        None => engine.journal.tell_replicas(session.db, args.all()),
    }
    Ok(())
}

fn names(
    Context {
        args,
        session,
        engine,
        ..
    }: &mut Context,
    topic: Topic,
) -> Outcome {
    let subcommand = args.previous();
    let pattern = args.optional();
    if !args.is_done() {
        return Err(Error::quoting(
            "ERR unknown subcommand or wrong number of arguments for '{}'. Try PUBSUB HELP.",
            &[subcommand],
        ));
    }
    let matching = engine
        .followers
        .pubsub
        .names(topic)
        .filter(|name| pattern.is_none_or(|pattern| glob_match(pattern, name)));
    session.reply.bulks(matching.collect::<Vec<_>>());
    Ok(())
}

fn counts(
    Context {
        args,
        session,
        engine,
        ..
    }: &mut Context,
    topic: Topic,
) -> Outcome {
    session.reply.array(2 * args.remaining());
    for name in args.rest() {
        session.reply.bulk(name);
        session.reply.integer(
            engine
                .followers
                .pubsub
                .subscribers(topic, name)
                .map_or(0, |subscribers| subscribers.len()),
        );
    }
    Ok(())
}

fn numpat(context: &mut Context) -> Outcome {
    context
        .session
        .reply
        .integer(context.engine.followers.pubsub.names(Pattern).len());
    Ok(())
}
