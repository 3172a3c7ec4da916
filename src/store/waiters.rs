//! Clients that are blocked on keys, as by BLPOP, in the order that they blocked.
//!
//! A change to such a key only marks it as ready. The engine serves the key's waiters later, once
//! the whole request that changed it has ended, by running their commands again.

use std::collections::{BTreeSet, HashMap, VecDeque};

use super::ClientHandle;
use super::key_map::KeyMap;
use crate::keyspace::Millis;
use crate::keyspace::values::Kind;

/// What a blocking command asks for when it has nothing to answer with.
#[derive(Debug)]
pub struct Wait {
    pub keys: Vec<Vec<u8>>,
    pub awaited: Awaited,
    /// When the client gives up, or `None` if it never does.
    pub timeout: Option<Millis>,
    /// Replacements for the last words of the request, where those would mean something else when
    /// it runs again. XREAD pins `$` to the stream's present last ID in this way.
    pub last_words: Vec<Vec<u8>>,
    /// Where blocking is impossible, as in a transaction, the reply is a null and not a null array.
    pub wants_one_item: bool,
}

impl Wait {
    pub fn new(keys: &[&[u8]], awaited: Awaited, timeout: Option<Millis>) -> Self {
        Self {
            keys: keys.iter().map(|key| key.to_vec()).collect(),
            awaited,
            timeout,
            last_words: Vec::new(),
            wants_one_item: false,
        }
    }
}

/// What must happen to a key for a blocked command to be worth running again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Awaited {
    /// The key changes and then holds a value of this type.
    Value(Kind),
    /// The key changes in any way. XREADGROUP must learn that its stream was deleted.
    AnyChange,
}

impl Awaited {
    /// `kind` is the type of the key's value, if it has one.
    pub fn is_met_by(self, kind: Option<Kind>) -> bool {
        match self {
            Self::Value(awaited) => kind == Some(awaited),
            Self::AnyChange => true,
        }
    }
}

/// A waiter's place in the order of arrival, counted from one.
pub type Ticket = u64;

pub struct Waiter {
    pub wait: Wait,
    db: usize,
    ticket: Ticket,
}

#[derive(Default)]
pub struct Waiters {
    by_client: HashMap<ClientHandle, Waiter>,
    by_key: KeyMap<Ticket, ClientHandle>,
    timeouts: BTreeSet<(Millis, ClientHandle)>,
    /// The keys that have waiters and have changed, each after the number of its database.
    ready: VecDeque<(usize, Vec<u8>)>,
    last_ticket: Ticket,
}

impl Waiters {
    pub fn key_count(&self) -> usize {
        self.by_key.key_count()
    }

    pub fn client_count(&self) -> usize {
        self.by_client.len()
    }

    pub fn count_with_timeout(&self) -> usize {
        self.timeouts.len()
    }

    /// How many keys have a waiter that their deletion would wake.
    pub fn count_keys_awaiting_any_change(&self) -> usize {
        let mut keys = BTreeSet::new();
        for waiter in self.by_client.values() {
            if waiter.wait.awaited == Awaited::AnyChange {
                keys.extend(waiter.wait.keys.iter().map(|key| (waiter.db, key)));
            }
        }
        keys.len()
    }

    pub fn clients(&self) -> BTreeSet<ClientHandle> {
        self.by_client.keys().copied().collect()
    }

    pub fn of(&self, client: ClientHandle) -> Option<&Waiter> {
        self.by_client.get(&client)
    }

    pub(super) fn add(&mut self, client: ClientHandle, db: usize, wait: Wait) {
        self.last_ticket += 1;
        let ticket = self.last_ticket;
        for key in &wait.keys {
            self.by_key.insert(db, key, ticket, client);
        }
        if let Some(timeout) = wait.timeout {
            self.timeouts.insert((timeout, client));
        }
        let earlier = self.by_client.insert(client, Waiter { wait, db, ticket });
        debug_assert!(
            earlier.is_none(),
            "a client blocks on one command at a time"
        );
    }

    pub fn remove(&mut self, client: ClientHandle) -> Option<Waiter> {
        let waiter = self.by_client.remove(&client)?;
        for key in &waiter.wait.keys {
            self.by_key.remove(waiter.db, key, &waiter.ticket);
        }
        if let Some(timeout) = waiter.wait.timeout {
            self.timeouts.remove(&(timeout, client));
        }
        Some(waiter)
    }

    /// Marks a key as ready, if any client is blocked on it.
    pub(super) fn signal(&mut self, db: usize, key: &[u8]) {
        let was_just_marked = self
            .ready
            .back()
            .is_some_and(|(last_db, last_key)| *last_db == db && last_key == key);
        if !was_just_marked && self.by_key.get(db, key).is_some() {
            self.ready.push_back((db, key.to_vec()));
        }
    }

    pub(super) fn signal_all(&mut self, db: usize) {
        let keys = self.by_key.in_db(db);
        self.ready.extend(keys.map(|(key, _)| (db, key.clone())));
    }

    #[inline]
    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub fn next_ready(&mut self) -> Option<(usize, Vec<u8>)> {
        self.ready.pop_front()
    }

    /// The client that is next in line for `key` behind the holder of the ticket `after`.
    pub fn next_in_line(
        &self,
        db: usize,
        key: &[u8],
        after: Ticket,
    ) -> Option<(Ticket, ClientHandle, Awaited)> {
        let (&ticket, &client) = self.by_key.get(db, key)?.range(after + 1..).next()?;
        Some((ticket, client, self.by_client[&client].wait.awaited))
    }

    pub fn first_timeout(&self) -> Option<(Millis, ClientHandle)> {
        self.timeouts.first().copied()
    }
}
