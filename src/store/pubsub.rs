//! Pub/Sub subscriptions, indexed both by name and by client.

use std::collections::{BTreeSet, HashMap};

use super::ClientHandle;
use crate::text::glob_match;

/// The three kinds of thing that a client can subscribe to. Each has its own space of names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
    ShardChannel,
}

impl Topic {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];
}

pub type Subscribers = BTreeSet<ClientHandle>;

/// One client's subscriptions.
#[derive(Default)]
struct Subscriptions {
    /// Indexed by [`Topic`].
    names: [BTreeSet<Vec<u8>>; 3],
    name_bytes: usize,
}

/// Neither index holds an empty entry.
#[derive(Default)]
pub struct PubSub {
    /// Indexed by [`Topic`].
    by_name: [HashMap<Vec<u8>, Subscribers>; 3],
    by_client: HashMap<ClientHandle, Subscriptions>,
}

impl PubSub {
    pub(super) fn subscribe(&mut self, client: ClientHandle, topic: Topic, name: &[u8]) {
        let own = self.by_client.entry(client).or_default();
        if own.names[topic as usize].insert(name.to_vec()) {
            own.name_bytes += name.len();
            let subscribers = self.by_name[topic as usize].entry(name.to_vec());
            subscribers.or_default().insert(client);
        }
    }

    pub fn unsubscribe(&mut self, client: ClientHandle, topic: Topic, name: &[u8]) {
        let Some(own) = self.by_client.get_mut(&client) else {
            return;
        };
        if !own.names[topic as usize].remove(name) {
            return;
        }
        own.name_bytes -= name.len();
        if own.names.iter().all(BTreeSet::is_empty) {
            self.by_client.remove(&client);
        }
        let by_name = &mut self.by_name[topic as usize];
        let subscribers = by_name.get_mut(name).expect("both indexes hold the name");
        subscribers.remove(&client);
        if subscribers.is_empty() {
            by_name.remove(name);
        }
    }

    pub(super) fn remove(&mut self, client: ClientHandle) {
        for topic in Topic::ALL {
            for name in self.names_of(client, topic) {
                self.unsubscribe(client, topic, &name);
            }
        }
    }

    pub fn names_of(&self, client: ClientHandle, topic: Topic) -> Vec<Vec<u8>> {
        let Some(own) = self.by_client.get(&client) else {
            return Vec::new();
        };
        own.names[topic as usize].iter().cloned().collect()
    }

    pub fn count_of(&self, client: ClientHandle, topic: Topic) -> usize {
        let own = self.by_client.get(&client);
        own.map_or(0, |own| own.names[topic as usize].len())
    }

    /// How many subscriptions a client has, and the total length of their names.
    pub(super) fn size_of(&self, client: ClientHandle) -> Option<(usize, usize)> {
        let own = self.by_client.get(&client)?;
        Some((own.names.iter().map(BTreeSet::len).sum(), own.name_bytes))
    }

    pub fn is_subscribed(&self, client: ClientHandle) -> bool {
        self.by_client.contains_key(&client)
    }

    pub fn subscriber_count(&self) -> usize {
        self.by_client.len()
    }

    /// The names that have at least one subscriber.
    pub fn names(&self, topic: Topic) -> impl ExactSizeIterator<Item = &[u8]> {
        self.by_name[topic as usize].keys().map(Vec::as_slice)
    }

    pub fn subscribers(&self, topic: Topic, name: &[u8]) -> Option<&Subscribers> {
        self.by_name[topic as usize].get(name)
    }

    pub(super) fn patterns_matching(
        &self,
        channel: &[u8],
    ) -> impl Iterator<Item = (&Vec<u8>, &Subscribers)> {
        self.by_name[Topic::Pattern as usize]
            .iter()
            .filter(move |(pattern, _)| glob_match(pattern, channel))
    }
}
