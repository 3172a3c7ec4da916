//! Sending Pub/Sub messages. Each is encoded once for all who get it.

use crate::config::KeyspaceEvents;
use crate::engine::sessions::{Push, Sessions};
use crate::keyspace::Change;
use crate::pubsub::{PubSub, Subscribers, Topic};

/// Returns how many subscriptions it reached. `topic` is a kind of channel.
pub fn publish(
    topic: Topic,
    channel: &[u8],
    message: &[u8],
    pubsub: &PubSub,
    sessions: &mut Sessions,
) -> usize {
    let mut send = |subscribers: &Subscribers, words: &[&[u8]]| {
        let push = Push::of_bulks(words);
        subscribers
            .iter()
            .for_each(|&slot| sessions.push(slot, &push));
        subscribers.len()
    };
    let kind: &[u8] = if topic == Topic::Channel {
        b"message"
    } else {
        b"smessage"
    };
    let direct = pubsub.subscribers(topic, channel).map_or(0, |subscribers| {
        send(subscribers, &[kind, channel, message])
    });
    let patterns = (topic == Topic::Channel)
        .then(|| pubsub.patterns_matching(channel))
        .into_iter()
        .flatten();
    direct
        + patterns
            .map(|(pattern, subscribers)| {
                send(subscribers, &[b"pmessage", pattern, channel, message])
            })
            .sum::<usize>()
}

/// Publishes a keyspace event on the kinds of channel that are `wanted`.
pub fn announce(change: &Change, wanted: KeyspaceEvents, pubsub: &PubSub, sessions: &mut Sessions) {
    let key = change.key;
    let event = change.event.name().as_bytes();
    let mut digits = itoa::Buffer::new();
    let db = digits.format(change.db).as_bytes();
    let channels: [(_, &[u8], _, _); 2] = [
        (
            KeyspaceEvents::KEYSPACE_CHANNELS,
            b"__keyspace@",
            key,
            event,
        ),
        (
            KeyspaceEvents::KEYEVENT_CHANNELS,
            b"__keyevent@",
            event,
            key,
        ),
    ];
    for (_, prefix, subject, message) in channels
        .into_iter()
        .filter(|(kind, ..)| wanted.contains(*kind))
    {
        publish(
            Topic::Channel,
            &[prefix, db, b"__:", subject].concat(),
            message,
            pubsub,
            sessions,
        );
    }
}
