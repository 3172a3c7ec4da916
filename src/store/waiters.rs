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
    /// When the command may have an answer although no key has changed. XREADGROUP CLAIM waits in
    /// this way for a pending entry to have been idle for long enough.
    pub retry_at: Option<Millis>,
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
            retry_at: None,
            last_words: Vec::new(),
            wants_one_item: false,
        }
    }
}

/// What must happen to a key for a blocked command to be worth running again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Awaited {
    /// The key changes and then holds a value of this type.
    Value(Kind),
    /// The key changes in any way. XREADGROUP must learn that its stream was deleted.
    AnyChange,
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
    pub(super) by_client: HashMap<ClientHandle, Waiter>,
    /// A key has a line for each thing that is awaited, so that a change never looks at a waiter
    /// which it cannot wake.
    by_key: KeyMap<(Awaited, Ticket), ClientHandle>,
    /// The waiters for [`Awaited::AnyChange`] once more, so that their keys are counted.
    by_key_for_any_change: KeyMap<Ticket, ()>,
    timeouts: BTreeSet<(Millis, ClientHandle)>,
    retries: BTreeSet<(Millis, ClientHandle)>,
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
        self.by_key_for_any_change.key_count()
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
            self.by_key.insert(db, key, (wait.awaited, ticket), client);
            if wait.awaited == Awaited::AnyChange {
                self.by_key_for_any_change.insert(db, key, ticket, ());
            }
        }
        if let Some(timeout) = wait.timeout {
            self.timeouts.insert((timeout, client));
        }
        self.retries.extend(wait.retry_at.map(|at| (at, client)));
        let earlier = self.by_client.insert(client, Waiter { wait, db, ticket });
        debug_assert!(
            earlier.is_none(),
            "a client blocks on one command at a time"
        );
    }

    pub fn remove(&mut self, client: ClientHandle) -> Option<Waiter> {
        let waiter = self.by_client.remove(&client)?;
        for key in &waiter.wait.keys {
            let awaited = waiter.wait.awaited;
            self.by_key
                .remove(waiter.db, key, &(awaited, waiter.ticket));
            if awaited == Awaited::AnyChange {
                self.by_key_for_any_change
                    .remove(waiter.db, key, &waiter.ticket);
            }
        }
        if let Some(timeout) = waiter.wait.timeout {
            self.timeouts.remove(&(timeout, client));
        }
        if let Some(at) = waiter.wait.retry_at {
            self.retries.remove(&(at, client));
        }
        Some(waiter)
    }

    /// Replaces a waiter's [`Wait::retry_at`].
    pub fn set_retry(&mut self, client: ClientHandle, at: Option<Millis>) {
        let Some(waiter) = self.by_client.get_mut(&client) else {
            return;
        };
        if let Some(earlier) = std::mem::replace(&mut waiter.wait.retry_at, at) {
            self.retries.remove(&(earlier, client));
        }
        self.retries.extend(at.map(|at| (at, client)));
    }

    /// Marks a key of each waiter as ready whose time to try again has come.
    pub fn signal_retries(&mut self, now: Millis) {
        while let Some(&(at, client)) = self.retries.first()
            && at <= now
        {
            self.set_retry(client, None);
            let waiter = &self.by_client[&client];
            let key = waiter.wait.keys[0].clone();
            self.signal(waiter.db, &key);
        }
    }

    /// The first moment at which a waiter is to try again or to give up.
    pub fn next_wake(&self) -> Option<Millis> {
        let timeout = self.first_timeout().map(|(at, _)| at.saturating_add(1));
        let retry = self.retries.first().map(|&(at, _)| at);
        timeout.into_iter().chain(retry).min()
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
        self.ready.extend(keys.map(|(key, _)| (db, key.to_vec())));
    }

    #[inline]
    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub fn next_ready(&mut self) -> Option<(usize, Vec<u8>)> {
        const KEPT_CAPACITY: usize = 1024;
        let next = self.ready.pop_front();
        if self.ready.is_empty() {
            self.ready.shrink_to(KEPT_CAPACITY);
        }
        next
    }

    /// The first waiter behind the ticket `after` that is worth waking, now that `key` holds a value
    /// of type `kind`, or none.
    pub fn next_in_line(
        &self,
        db: usize,
        key: &[u8],
        kind: Option<Kind>,
        after: Ticket,
    ) -> Option<(Ticket, ClientHandle)> {
        let lines = self.by_key.get(db, key)?;
        let next_for = |awaited| {
            let mut line = lines.range((awaited, after + 1)..=(awaited, Ticket::MAX));
            line.next().map(|(&(_, ticket), &client)| (ticket, client))
        };
        let met = [kind.map(Awaited::Value), Some(Awaited::AnyChange)];
        met.into_iter().flatten().filter_map(next_for).min()
    }

    pub fn first_timeout(&self) -> Option<(Millis, ClientHandle)> {
        self.timeouts.first().copied()
    }
}

#[test]
fn only_those_whom_a_change_can_wake_are_in_line() {
    let mut waiters = Waiters::default();
    let list = Awaited::Value(Kind::List);
    let awaited = [
        Awaited::Value(Kind::SortedSet),
        list,
        Awaited::AnyChange,
        list,
    ];
    for (client, awaited) in awaited.into_iter().enumerate() {
        waiters.add(client, 0, Wait::new(&[b"key"], awaited, None));
    }
    let line = |kind| {
        let next = |after| waiters.next_in_line(0, b"key", kind, after);
        let line = std::iter::successors(next(0), |&(ticket, _)| next(ticket));
        line.map(|(_, client)| client).collect::<Vec<_>>()
    };
    assert_eq!(line(Some(Kind::List)), [1, 2, 3]);
    assert_eq!(line(None), [2]);
    assert_eq!(waiters.count_keys_awaiting_any_change(), 1);
}
