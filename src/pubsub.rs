//! Who listens to what. A subscriber is any number that the caller chooses.

use std::collections::{BTreeSet, HashMap};

use crate::text::glob_match;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
    ShardChannel,
}

impl Topic {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];
}

pub type Subscribers = BTreeSet<usize>;

#[derive(Default)]
struct Subscriptions {
    names: [BTreeSet<Vec<u8>>; 3],
    name_bytes: usize,
}

/// Both tables have a part for each kind of topic.
#[derive(Default)]
pub struct PubSub {
    by_name: [HashMap<Vec<u8>, Subscribers>; 3],
    by_subscriber: HashMap<usize, Subscriptions>,
}

impl PubSub {
    pub fn subscribe(&mut self, subscriber: usize, topic: Topic, name: &[u8]) {
        let own = self.by_subscriber.entry(subscriber).or_default();
        own.name_bytes += name.len() * usize::from(own.names[topic as usize].insert(name.to_vec()));
        self.by_name[topic as usize]
            .entry(name.to_vec())
            .or_default()
            .insert(subscriber);
    }

    pub fn unsubscribe(&mut self, subscriber: usize, topic: Topic, name: &[u8]) {
        let (Some(own), by_name) = (
            self.by_subscriber.get_mut(&subscriber),
            &mut self.by_name[topic as usize],
        ) else {
            return;
        };
        own.name_bytes -= name.len() * usize::from(own.names[topic as usize].remove(name));
        if own.names.iter().all(BTreeSet::is_empty) {
            self.by_subscriber.remove(&subscriber);
        }
        if by_name
            .get_mut(name)
            .is_some_and(|others| others.remove(&subscriber) && others.is_empty())
        {
            by_name.remove(name);
        }
    }

    pub fn remove(&mut self, subscriber: usize) {
        for topic in Topic::ALL {
            self.names_of(subscriber, topic)
                .iter()
                .for_each(|name| self.unsubscribe(subscriber, topic, name));
        }
    }

    pub fn names_of(&self, subscriber: usize, topic: Topic) -> Vec<Vec<u8>> {
        self.by_subscriber
            .get(&subscriber)
            .into_iter()
            .flat_map(|own| &own.names[topic as usize])
            .cloned()
            .collect()
    }

    pub fn count_of(&self, subscriber: usize, topic: Topic) -> usize {
        self.by_subscriber
            .get(&subscriber)
            .map_or(0, |own| own.names[topic as usize].len())
    }

    /// How many names a subscriber has, and their bytes.
    pub fn size_of(&self, subscriber: usize) -> Option<(usize, usize)> {
        self.by_subscriber
            .get(&subscriber)
            .map(|own| (own.names.iter().map(BTreeSet::len).sum(), own.name_bytes))
    }

    pub fn is_subscribed(&self, subscriber: usize) -> bool {
        self.by_subscriber.contains_key(&subscriber)
    }

    pub fn subscriber_count(&self) -> usize {
        self.by_subscriber.len()
    }

    /// The names that have a subscriber.
    pub fn names(&self, topic: Topic) -> impl ExactSizeIterator<Item = &[u8]> {
        self.by_name[topic as usize].keys().map(Vec::as_slice)
    }

    pub fn subscribers(&self, topic: Topic, name: &[u8]) -> Option<&Subscribers> {
        self.by_name[topic as usize].get(name)
    }

    pub fn patterns_matching(
        &self,
        channel: &[u8],
    ) -> impl Iterator<Item = (&Vec<u8>, &Subscribers)> {
        self.by_name[Topic::Pattern as usize]
            .iter()
            .filter(move |(pattern, _)| glob_match(pattern, channel))
    }
}
