//! Clients whose command found nothing, in the order that they came.

use std::collections::{BTreeSet, HashMap, VecDeque};

use super::key_map::KeyMap;
use crate::engine::Slot;
use crate::engine::session::Stored;
use crate::keyspace::Millis;

/// What a command asks for when it finds nothing.
#[derive(Debug)]
pub struct Wait {
    pub keys: Vec<Vec<u8>>,
    /// `None` is never.
    pub timeout: Option<Millis>,
    /// What the request's last words become, if they would mean something else later.
    pub last_words: Vec<Vec<u8>>,
    /// Where it cannot wait, its answer is a null and not a null array.
    pub wants_one_item: bool,
}

pub struct Waiter {
    /// It is run again whenever one of the keys may have something.
    pub request: Stored,
    db: usize,
    wait: Wait,
    ticket: u64,
}

#[derive(Default)]
pub struct Waiters {
    by_slot: HashMap<Slot, Waiter>,
    by_key: KeyMap<(u64, Slot)>,
    timeouts: BTreeSet<(Millis, Slot)>,
    /// Keys with waiters that have changed, each with its database.
    ready: VecDeque<(usize, Vec<u8>)>,
    last_ticket: u64,
}

impl Waiters {
    pub fn key_count(&self) -> usize {
        self.by_key.key_count()
    }

    pub fn client_count(&self) -> usize {
        self.by_slot.len()
    }

    pub fn count_with_timeout(&self) -> usize {
        self.timeouts.len()
    }

    /// How many keys have a waiter whose request passes `test`.
    pub fn key_count_where(&self, test: impl Fn(&Stored) -> bool) -> usize {
        let waiters = self.by_slot.values().filter(|waiter| test(&waiter.request));
        waiters
            .flat_map(|waiter| waiter.wait.keys.iter().map(|key| (waiter.db, key)))
            .collect::<BTreeSet<_>>()
            .len()
    }

    pub fn slots(&self) -> BTreeSet<Slot> {
        self.by_slot.keys().copied().collect()
    }

    pub fn of(&self, slot: Slot) -> Option<&Waiter> {
        self.by_slot.get(&slot)
    }

    /// A client that was run again and still found nothing keeps its place and its timeout.
    pub fn add(&mut self, slot: Slot, db: usize, mut request: Stored, mut wait: Wait) {
        if self.by_slot.contains_key(&slot) {
            return;
        }
        self.last_ticket += 1;
        let kept = request.words.len() - wait.last_words.len();
        request.words.splice(kept.., wait.last_words.drain(..));
        wait.keys
            .iter()
            .for_each(|key| _ = self.by_key.insert(db, key, (self.last_ticket, slot)));
        self.timeouts.extend(wait.timeout.map(|at| (at, slot)));
        self.by_slot.insert(
            slot,
            Waiter {
                request,
                db,
                wait,
                ticket: self.last_ticket,
            },
        );
    }

    pub fn remove(&mut self, slot: Slot) -> Option<Waiter> {
        let waiter = self.by_slot.remove(&slot)?;
        waiter
            .wait
            .keys
            .iter()
            .for_each(|key| self.by_key.remove(waiter.db, key, &(waiter.ticket, slot)));
        waiter
            .wait
            .timeout
            .inspect(|&at| _ = self.timeouts.remove(&(at, slot)));
        Some(waiter)
    }

    pub fn signal(&mut self, db: usize, key: &[u8]) {
        let is_last = self
            .ready
            .back()
            .is_some_and(|(last_db, last)| (*last_db, &last[..]) == (db, key));
        if !is_last && self.by_key.get(db, key).is_some() {
            self.ready.push_back((db, key.to_vec()));
        }
    }

    pub fn signal_all(&mut self, db: usize) {
        self.ready
            .extend(self.by_key.in_db(db).map(|(key, _)| (db, key.clone())));
    }

    pub fn next_ready(&mut self) -> Option<(usize, Vec<u8>)> {
        self.ready.pop_front()
    }

    /// The first waiter for `key` whose ticket is above `after`, and that ticket.
    pub fn next_in_line(&self, db: usize, key: &[u8], after: u64) -> Option<(u64, Slot)> {
        self.by_key
            .get(db, key)?
            .range((after + 1, 0)..)
            .next()
            .copied()
    }

    pub fn first_timeout(&self) -> Option<(Millis, Slot)> {
        self.timeouts.first().copied()
    }
}
