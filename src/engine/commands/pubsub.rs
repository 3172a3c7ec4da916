//! Publishing and subscribing.

use super::prelude::*;

use crate::clients::ReplyMode;
use crate::command::Channels;
use crate::resp::{Word, write_header};
use crate::store::Topic::{self, Channel, Pattern, ShardChannel};
use crate::store::{Mailboxes, Push};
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
    .channels(Channels::All)
    .docs("2.0.0", "channel [channel ...]", "Listens to channels."),
    Command::server(
        "psubscribe",
        -2,
        |context| subscribe(context, Pattern),
        LISTENING,
    )
    .channels(Channels::Patterns)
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
    .channels(Channels::All)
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
    Command::server("publish", 3, |context| publish(context, Channel), SENDING)
        .channels(Channels::First)
        .docs(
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
    .channels(Channels::First)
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
    Command::help("6.2.0", "loading stale"),
];

fn subscribe(context: &mut Context, topic: Topic) -> Outcome {
    for name in context.args.rest() {
        context
            .engine
            .store
            .subscribe(context.client.handle, topic, name);
        confirm(context, topic, Some(name));
    }
    Ok(())
}

fn unsubscribe(context: &mut Context, topic: Topic) -> Outcome {
    let names = match context.args.rest() {
        [] => context
            .engine
            .store
            .pubsub
            .names_of(context.client.handle, topic),
        names => names.iter().map(|name| name.to_vec()).collect(),
    };
    for name in &names {
        context
            .engine
            .store
            .pubsub
            .unsubscribe(context.client.handle, topic, name);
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
        client,
        engine,
        ..
    }: &mut Context,
    topic: Topic,
    name: Option<&[u8]>,
) {
    let pubsub = &engine.store.pubsub;
    let counted = Topic::ALL
        .into_iter()
        .filter(|&other| (other == ShardChannel) == (topic == ShardChannel));
    let count = counted
        .map(|topic| pubsub.count_of(client.handle, topic))
        .sum();
    let push = Push::new(3, |out| {
        args.name().write_bulk(out);
        match name {
            Some(name) => name.write_bulk(out),
            None => out.extend_from_slice(if client.reply.is_resp3() {
                b"_\r\n"
            } else {
                b"$-1\r\n"
            }),
        }
        write_header(out, b':', count);
    });
    client.is_subscribed = pubsub.is_subscribed(client.handle);
    // It is sent even while replies are off.
    match client.reply_mode {
        ReplyMode::On => push.write(&mut client.reply),
        _ => engine.clients.push(client.handle, &push),
    }
}

fn publish(
    Context {
        args,
        client,
        engine,
        ..
    }: &mut Context,
    topic: Topic,
) -> Outcome {
    let channel = args.next_bytes()?;
    let message = args.next_bytes()?;
    client.reply.integer(
        engine
            .store
            .pubsub
            .publish(topic, channel, message, &mut engine.clients),
    );
    match &mut engine.cluster {
        Some(cluster) => cluster
            .state
            .publish(topic == ShardChannel, channel, message),
        None => engine.store.journal.add_for_replicas(client.db, args.all()),
    }
    Ok(())
}

fn names(
    Context {
        args,
        client,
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
        .store
        .pubsub
        .names(topic)
        .filter(|name| pattern.is_none_or(|pattern| glob_match(pattern, name)));
    client.reply.bulks(matching.collect::<Vec<_>>());
    Ok(())
}

fn counts(
    Context {
        args,
        client,
        engine,
        ..
    }: &mut Context,
    topic: Topic,
) -> Outcome {
    client.reply.array(2 * args.remaining());
    for name in args.rest() {
        client.reply.bulk(name);
        client.reply.integer(
            engine
                .store
                .pubsub
                .subscribers(topic, name)
                .map_or(0, |subscribers| subscribers.len()),
        );
    }
    Ok(())
}

fn numpat(context: &mut Context) -> Outcome {
    context
        .client
        .reply
        .integer(context.engine.store.pubsub.names(Pattern).len());
    Ok(())
}
