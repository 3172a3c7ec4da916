//! Bringing cold values back, and deciding which of them stay.
//!
//! A value that is written stays, since its record is out of date. One that is only read is a *loan*:
//! when the command ends, its stub takes its place again, at no cost to the disk. It stays only if it
//! was read not long before, so one pass over all the keys pushes no hot value out.

use std::borrow::Cow;
use std::hash::BuildHasher;
use std::{iter, mem};

use foldhash::fast::FixedState;

use super::{ColdValues, Unreadable};
use crate::collections::table::Position;
use crate::keyspace::values::{Kind, ModuleType};
use crate::keyspace::{Db, Entry, Keyspace, Shared};
use crate::tier::{Locator, ReadError};

/// A value that is in memory for the running command.
pub struct Loan {
    db: usize,
    stub: Entry,
    /// The keyspace's count of changes when the loan was made.
    changes: u64,
}

/// Remembers the records that were read lately, about one for each KB of `maxmemory`.
#[derive(Default)]
pub struct Doorkeeper {
    /// Each record has one place here, which holds the fingerprint of the last that was read.
    fingerprints: Vec<u16>,
}

impl Doorkeeper {
    pub fn resize_for(&mut self, maxmemory: usize) {
        let len = (maxmemory >> 10).clamp(1 << 10, 1 << 26);
        if len != self.fingerprints.len() {
            self.fingerprints = vec![0; len];
        }
    }

    /// Notes a read, and returns whether it remembers an earlier one.
    fn has_seen(&mut self, locator: Locator) -> bool {
        let hash = FixedState::default().hash_one(locator);
        let place = (hash >> 16) as usize % self.fingerprints.len();
        let fingerprint = (hash as u16).max(1);
        mem::replace(&mut self.fingerprints[place], fingerprint) == fingerprint
    }
}

impl ColdValues {
    /// The entry that a stub stands for.
    fn thaw(&self, stub: &Entry, types: &[ModuleType]) -> Result<Entry, Unreadable> {
        let locator = stub.stub().expect("the entry is cold").locator();
        let decoded = (self.tier).read(locator, |body| self.decode(stub.key(), body, types));
        let mut entry = decoded
            .and_then(|entry| entry.ok_or(ReadError::Undecodable))
            .map_err(|cause| Unreadable {
                key: stub.key().into(),
                cause,
            })?;
        entry.set_deadline(stub.deadline());
        entry.set_access_stamp(stub.access_stamp());
        Ok(entry)
    }

    fn note_unreadable(&self, unreadable: Unreadable) {
        let first = self.unreadable.take().unwrap_or(Box::new(unreadable));
        self.unreadable.set(Some(first));
    }
}

impl Shared {
    fn with_value<'e>(&self, entry: &'e Entry) -> Result<Cow<'e, Entry>, Unreadable> {
        match &self.cold {
            Some(cold) if entry.is_cold() => cold.thaw(entry, &self.module_types).map(Cow::Owned),
            _ => Ok(Cow::Borrowed(entry)),
        }
    }
}

impl Db<'_> {
    /// Starts reading the value at `key`, if it is cold. Returns its locator if the read has to wait.
    #[inline]
    pub fn fetch(&mut self, key: &[u8]) -> Option<Locator> {
        let locator = self.peek(key)?.stub()?.locator();
        (!self.shared.cold().tier.fetch(locator)).then_some(locator)
    }

    /// An entry with its value, which for a cold one is a copy that is read in place. If that fails,
    /// this gives `None`, and the running command [fails](Keyspace::take_unreadable).
    #[inline]
    pub fn with_value<'e>(&self, entry: &'e Entry) -> Option<Cow<'e, Entry>> {
        if !entry.is_cold() {
            return Some(Cow::Borrowed(entry));
        }
        let cold = self.shared.cold.as_ref()?;
        let outcome = self.shared.with_value(entry);
        outcome.map_err(|error| cold.note_unreadable(error)).ok()
    }

    /// As [`peek`](Self::peek), [with the value](Self::with_value).
    #[inline]
    pub fn peek_value(&self, key: &[u8]) -> Option<Cow<'_, Entry>> {
        self.with_value(self.peek(key)?)
    }

    /// Whether the running command has needed a value that could not be read. It must then change
    /// nothing.
    pub fn has_met_unreadable(&mut self) -> bool {
        (self.shared.cold.as_mut()).is_some_and(|cold| cold.unreadable.get_mut().is_some())
    }

    /// Makes sure that the entry at `position` has its value, for a command that only reads it.
    #[cold]
    pub(in crate::keyspace) fn warm_for_reading(&mut self, position: Position) {
        let Some((stub, locator)) = self.warm(position) else {
            return;
        };
        let changes = self.shared.changes.total();
        let cold = self.shared.cold();
        // Reading a stream can change its consumers without counting as a change.
        let must_stay = stub.kind() == Kind::Stream;
        let is_wanted = cold.doorkeeper.has_seen(locator) && !cold.spiller.is_behind;
        if !must_stay && !is_wanted {
            let db = self.index;
            cold.loans.push(Loan { db, stub, changes });
        }
    }

    /// Replaces the stub at `position` with its value, and returns the stub. If the value cannot be
    /// read, the entry stays cold, and so is of no type that a command can ask for.
    #[cold]
    pub(in crate::keyspace) fn warm(&mut self, position: Position) -> Option<(Entry, Locator)> {
        let place = self.database.table.at_mut(position);
        let locator = place.stub()?.locator();
        let cold = self.shared.cold.as_mut()?;
        let outcome = cold.thaw(place, &self.shared.module_types);
        cold.tier.drop_fetched(locator);
        let mut entry = outcome.map_err(|error| cold.note_unreadable(error)).ok()?;
        if let Some(hash) = entry.as_shareable_hash() {
            self.shared.templates.admit(hash);
        }
        cold.tier.release(locator, &mut self.database.holdings);
        Some((mem::replace(place, entry), locator))
    }
}

impl Keyspace {
    /// Puts back the stubs of the values that the last command only borrowed. If it `is_write`, or has
    /// changed anything, it may have changed those values too, and so they stay.
    #[inline]
    pub fn end_loans(&mut self, is_write: bool) {
        const KEPT_CAPACITY: usize = 256;
        let Some(cold) = &mut self.shared.cold else {
            return;
        };
        for Loan {
            db,
            mut stub,
            changes,
        } in cold.loans.drain(..)
        {
            let database = &mut self.databases[db];
            let table = &mut database.table;
            if !is_write
                && changes == self.shared.changes.total()
                && let Some(position) = table.find(table.hash(stub.key()), stub.key())
            {
                let locator = stub.stub().expect("a loan has a stub").locator();
                cold.tier.retain(locator, &mut database.holdings);
                let place = table.at_mut(position);
                stub.set_access_stamp(place.access_stamp());
                let reclaimer = &mut self.shared.reclaimer;
                reclaimer.discard_entry(mem::replace(place, stub), reclaimer.replaced);
            }
        }
        cold.loans.shrink_to(KEPT_CAPACITY);
    }

    /// The `entries` with their values, for saving them. The cold ones come last, in the order of the
    /// disk, and each is in memory only until the next is read.
    pub fn with_values<'a>(
        &'a self,
        mut entries: impl Iterator<Item = &'a Entry>,
    ) -> impl Iterator<Item = Result<Cow<'a, Entry>, Unreadable>> {
        let mut cold = Vec::new();
        let mut are_all_seen = false;
        iter::from_fn(move || {
            while !are_all_seen {
                let Some(entry) = entries.next() else {
                    cold.sort_unstable_by(|(left, _), (right, _)| Locator::cmp(right, left));
                    are_all_seen = true;
                    break;
                };
                match entry.stub() {
                    Some(stub) => cold.push((stub.locator(), entry)),
                    None => return Some(Ok(Cow::Borrowed(entry))),
                }
            }
            let (_, entry) = cold.pop()?;
            Some(self.shared.with_value(entry))
        })
    }
}
