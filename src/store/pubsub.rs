//! Pub/Sub subscriptions, indexed both by name and by client.

use std::collections::{BTreeSet, HashMap};

use super::ClientHandle;
use crate::collections::name_map::{NameMap, PrefixMap};
use crate::text::{glob_match, glob_prefix};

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
pub(super) struct Subscriptions {
    /// Indexed by [`Topic`].
    names: [BTreeSet<Vec<u8>>; 3],
    name_bytes: usize,
}

/// No index holds an empty entry.
#[derive(Default)]
pub struct PubSub {
    /// Indexed by [`Topic`].
    by_name: [NameMap<Subscribers>; 3],
    /// The patterns under their literal beginnings, so that a message is tried against only those that
    /// its channel starts like.
    patterns: PrefixMap<BTreeSet<Vec<u8>>>,
    pub(super) by_client: HashMap<ClientHandle, Subscriptions>,
}

impl PubSub {
    pub(super) fn subscribe(&mut self, client: ClientHandle, topic: Topic, name: &[u8]) {
        let own = self.by_client.entry(client).or_default();
        if own.names[topic as usize].insert(name.to_vec()) {
            own.name_bytes += name.len();
            let subscribers = self.by_name[topic as usize].get_or_insert_with(name, BTreeSet::new);
            if subscribers.is_empty() && topic == Topic::Pattern {
                self.patterns
                    .get_or_default(glob_prefix(name))
                    .insert(name.to_vec());
            }
            subscribers.insert(client);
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
            if topic == Topic::Pattern {
                self.forget_pattern(name);
            }
        }
    }

    fn forget_pattern(&mut self, pattern: &[u8]) {
        let prefix = glob_prefix(pattern);
        let alike = self
            .patterns
            .get_mut(prefix)
            .expect("each pattern is indexed");
        alike.remove(pattern);
        if alike.is_empty() {
            self.patterns.remove(prefix);
        }
    }

    pub(super) fn remove(&mut self, client: ClientHandle) {
        self.remove_some(client, usize::MAX);
    }

    /// Ends up to `limit` of a client's subscriptions of each kind, and returns whether none are left.
    pub(super) fn remove_some(&mut self, client: ClientHandle, limit: usize) -> bool {
        for topic in Topic::ALL {
            let Some(own) = self.by_client.get(&client) else {
                break;
            };
            let names: Vec<_> = own.names[topic as usize]
                .iter()
                .take(limit)
                .cloned()
                .collect();
            for name in names {
                self.unsubscribe(client, topic, &name);
            }
        }
        !self.is_subscribed(client)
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
    pub fn names(&self, topic: Topic) -> impl Iterator<Item = &[u8]> {
        self.by_name[topic as usize].iter().map(|(name, _)| name)
    }

    pub fn name_count(&self, topic: Topic) -> usize {
        self.by_name[topic as usize].len()
    }

    pub fn subscribers(&self, topic: Topic, name: &[u8]) -> Option<&Subscribers> {
        self.by_name[topic as usize].get(name)
    }

    pub(super) fn patterns_matching(
        &self,
        channel: &[u8],
    ) -> impl Iterator<Item = (&Vec<u8>, &Subscribers)> {
        let candidates = self.patterns.matching(channel).flatten();
        candidates
            .filter(|pattern| glob_match(pattern, channel))
            .filter_map(|pattern| Some((pattern, self.subscribers(Topic::Pattern, pattern)?)))
    }
}

#[test]
fn the_index_of_patterns_misses_none_that_match() {
    let patterns = [
        "*", "a*", "ab", "a?", "a[bc]", r"a\b", r"a\", "?b", "b*", "", "abc*",
    ];
    let mut pubsub = PubSub::default();
    for pattern in patterns {
        pubsub.subscribe(0, Topic::Pattern, pattern.as_bytes());
    }
    for channel in ["", "a", "ab", "ac", "abc", r"a\", "b"].map(str::as_bytes) {
        let found = pubsub
            .patterns_matching(channel)
            .map(|(pattern, _)| &pattern[..]);
        let all = patterns.map(str::as_bytes).into_iter();
        let wanted: BTreeSet<_> = all.filter(|pattern| glob_match(pattern, channel)).collect();
        assert_eq!(found.collect::<BTreeSet<_>>(), wanted);
    }
    pubsub.remove(0);
    assert_eq!(pubsub.patterns.len(), 0);
}
