//! Delivering Pub/Sub messages and keyspace notifications to subscribers.

use super::pubsub::{PubSub, Subscribers, Topic};
use super::{Mailboxes, Push};
use crate::config::KeyspaceEvents;
use crate::keyspace::KeyChange;

impl PubSub {
    /// Sends a message on a channel or a shard channel, and counts the subscriptions that it reached.
    pub fn publish(
        &self,
        topic: Topic,
        channel: &[u8],
        message: &[u8],
        clients: &mut impl Mailboxes,
    ) -> usize {
        let mut reached = 0;
        let mut send = |subscribers: &Subscribers, words: &[&[u8]]| {
            let push = Push::of_bulks(words);
            for &subscriber in subscribers {
                clients.push(subscriber, &push);
            }
            reached += subscribers.len();
        };
        let is_sharded = topic == Topic::ShardChannel;
        if let Some(subscribers) = self.subscribers(topic, channel) {
            let kind: &[u8] = if is_sharded { b"smessage" } else { b"message" };
            send(subscribers, &[kind, channel, message]);
        }
        if !is_sharded {
            for (pattern, subscribers) in self.patterns_matching(channel) {
                send(subscribers, &[b"pmessage", pattern, channel, message]);
            }
        }
        reached
    }

    /// Sends a change's keyspace and keyevent notifications, as far as `wanted` enables them.
    pub(super) fn notify(
        &self,
        change: &KeyChange,
        wanted: KeyspaceEvents,
        clients: &mut impl Mailboxes,
    ) {
        let event = change.event.name().as_bytes();
        let mut digits = itoa::Buffer::new();
        let db = digits.format(change.db).as_bytes();
        if wanted.contains(KeyspaceEvents::KEYSPACE_CHANNELS) {
            let channel = [b"__keyspace@", db, b"__:", change.key].concat();
            self.publish(Topic::Channel, &channel, event, clients);
        }
        if wanted.contains(KeyspaceEvents::KEYEVENT_CHANNELS) {
            let channel = [b"__keyevent@", db, b"__:", event].concat();
            self.publish(Topic::Channel, &channel, change.key, clients);
        }
    }

    /// Sends the subkey notifications of a change to some `fields` of a hash.
    pub(super) fn notify_of_fields(
        &self,
        change: &KeyChange,
        fields: &[Vec<u8>],
        wanted: KeyspaceEvents,
        clients: &mut impl Mailboxes,
    ) {
        // A name may hold any byte, so it goes after its length wherever something follows it.
        let counted = |name: &[u8]| [format!("{}:", name.len()).as_bytes(), name].concat();
        let names: Vec<_> = fields.iter().map(|field| counted(field)).collect();
        let listed = names.join(&b',');
        let (key, event) = (change.key, change.event.name().as_bytes());
        let mut send = |kind: &str, subject: &[&[u8]], message: &[&[u8]]| {
            let mut channel = format!("__{kind}@{}__:", change.db).into_bytes();
            channel.extend(subject.concat());
            self.publish(Topic::Channel, &channel, &message.concat(), clients);
        };
        if wanted.contains(KeyspaceEvents::SUBKEYSPACE_CHANNELS) {
            send("subkeyspace", &[key], &[event, b"|", &listed]);
        }
        if wanted.contains(KeyspaceEvents::SUBKEYEVENT_CHANNELS) {
            send("subkeyevent", &[event], &[&counted(key), b"|", &listed]);
        }
        // A newline ends the key in this channel's name, so a key that has one would be misread.
        if wanted.contains(KeyspaceEvents::SUBKEYSPACE_ITEM_CHANNELS) && !key.contains(&b'\n') {
            for field in fields {
                send("subkeyspaceitem", &[key, b"\n", field], &[event]);
            }
        }
        if wanted.contains(KeyspaceEvents::SUBKEYSPACE_EVENT_CHANNELS) {
            send("subkeyspaceevent", &[event, b"|", key], &[&listed]);
        }
    }
}
