//! Publishing and subscribing.

use super::prelude::*;

use crate::clients::ReplyMode;
use crate::command::Channels;
use crate::resp::{Word, write_header};
use crate::sites::rules::reaches_other_sites;
use crate::store::Topic::{self, Channel, Pattern, ShardChannel};
use crate::store::{Mailboxes, Push};
use crate::text::glob_match;

const SUBSCRIBING: &str = "denyoom pubsub noscript loading stale subscribed";
const LEAVING: &str = "pubsub noscript loading stale subscribed";
const PUBLISHING: &str = "pubsub loading stale fast may_replicate";
const INTROSPECTING: &str = "pubsub loading stale";

pub const COMMANDS: &[Command] = &[
    Command::server(
        "subscribe",
        -2,
        |context| subscribe(context, Channel),
        SUBSCRIBING,
    )
    .channels(Channels::All)
    .docs("2.0.0", "channel [channel ...]", "Listens to channels."),
    Command::server(
        "psubscribe",
        -2,
        |context| subscribe(context, Pattern),
        SUBSCRIBING,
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
        SUBSCRIBING,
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
        LEAVING,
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
        LEAVING,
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
        LEAVING,
    )
    .keys(Keys::range(1, -1, 1, "not_key"))
    .docs(
        "7.0.0",
        "[shardchannel [shardchannel ...]]",
        "Leaves some shard channels, or all.",
    ),
    Command::server(
        "publish",
        3,
        |context| publish(context, Channel),
        PUBLISHING,
    )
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
        PUBLISHING,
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
    Command::server(
        "channels",
        -2,
        |context| names(context, Channel),
        INTROSPECTING,
    )
    .docs("2.8.0", "[pattern]", "Lists the channels with listeners."),
    Command::server(
        "shardchannels",
        -2,
        |context| names(context, ShardChannel),
        INTROSPECTING,
    )
    .docs(
        "7.0.0",
        "[pattern]",
        "Lists the shard channels with listeners.",
    ),
    Command::server(
        "numsub",
        -2,
        |context| counts(context, Channel),
        INTROSPECTING,
    )
    .docs(
        "2.8.0",
        "[channel [channel ...]]",
        "Counts each channel's listeners.",
    ),
    Command::server(
        "shardnumsub",
        -2,
        |context| counts(context, ShardChannel),
        INTROSPECTING,
    )
    .docs(
        "7.0.0",
        "[shardchannel [shardchannel ...]]",
        "Counts each shard channel's listeners.",
    ),
    Command::server("numpat", 2, numpat, INTROSPECTING).docs(
        "2.8.0",
        "",
        "Counts the globs that are listened to.",
    ),
    Command::help("6.2.0", "loading stale"),
];

fn subscribe(context: &mut Context, topic: Topic) -> Outcome {
    let handle = context.client.handle;
    for name in context.args.rest() {
        context.engine.store.subscribe(handle, topic, name);
        confirm(context, topic, Some(name));
    }
    Ok(())
}

fn unsubscribe(context: &mut Context, topic: Topic) -> Outcome {
    let handle = context.client.handle;
    let names = match context.args.rest() {
        [] => context.engine.store.pubsub.names_of(handle, topic),
        names => names.iter().map(|name| name.to_vec()).collect(),
    };
    for name in &names {
        context.engine.store.pubsub.unsubscribe(handle, topic, name);
        confirm(context, topic, Some(name));
    }
    if names.is_empty() {
        confirm(context, topic, None);
    }
    Ok(())
}

/// Sends the message that confirms one SUBSCRIBE or UNSUBSCRIBE, with the number of subscriptions
/// that the client now has. That counts channels and patterns together, and shard channels apart.
fn confirm(context: &mut Context, topic: Topic, name: Option<&[u8]>) {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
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
            None if client.reply.is_resp3() => out.extend_from_slice(b"_\r\n"),
            None => out.extend_from_slice(b"$-1\r\n"),
        }
        write_header(out, b':', count);
    });
    client.is_subscribed = pubsub.is_subscribed(client.handle);
    // A confirmation is sent even under CLIENT REPLY OFF. It then goes as a message, since whatever
    // is in the reply is taken back.
    match client.reply_mode {
        ReplyMode::On => push.write(&mut client.reply),
        _ => engine.clients.push(client.handle, &push),
    }
}

fn publish(context: &mut Context, topic: Topic) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    let channel = args.next_bytes()?;
    let message = args.next_bytes()?;
    let pubsub = &engine.store.pubsub;
    let reached = pubsub.publish(topic, channel, message, &mut engine.clients);
    client.reply.integer(reached);
    // In a cluster the bus carries the message to other nodes, replicas included. A site's effect
    // carries it to the other sites and to the replicas.
    let is_in_effect = engine.is_site_master() && reaches_other_sites(channel);
    match &mut engine.cluster {
        Some(cluster) => cluster
            .state
            .publish(topic == ShardChannel, channel, message),
        None if is_in_effect => {}
        None => engine.store.journal.add_for_replicas(client.db, args.all()),
    }
    Ok(())
}

fn names(context: &mut Context, topic: Topic) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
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

fn counts(context: &mut Context, topic: Topic) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    client.reply.array(2 * args.remaining());
    for name in args.rest() {
        client.reply.bulk(name);
        let subscribers = engine.store.pubsub.subscribers(topic, name);
        client
            .reply
            .integer(subscribers.map_or(0, |subscribers| subscribers.len()));
    }
    Ok(())
}

fn numpat(context: &mut Context) -> Outcome {
    context
        .client
        .reply
        .integer(context.engine.store.pubsub.name_count(Pattern));
    Ok(())
}
