//! Following one write command: looking at its keys before it runs, and recording what it did.

use std::mem;

use smallvec::SmallVec;

use super::wholes::{record_document, replace};
use super::{Intent, IntentOf, Mode, Request, Scope, unread};
use crate::command::{FoundKey, KeyFlags, Spec};
use crate::keyspace::values::{Hash, SortedSet, Str, Typed};
use crate::keyspace::{Entry, Keyspace, NewDeadline};
use crate::sites::codec::Blob;
use crate::sites::crdt::{Part, score_of};
use crate::sites::ledger::{Data, Draft, Ledger};
use crate::sites::values::{Layout, View};
use crate::store::{Expiry, Rewrite};

/// How a command has ended.
pub struct Ran<'a> {
    pub has_succeeded: bool,
    pub has_changed: bool,
    /// What it gave the journal in its own place.
    pub rewrite: &'a Rewrite,
    pub micros: u64,
}

/// A part, as it was before the command.
pub struct Probe {
    part: Part,
    mode: Mode,
    /// Its value, if it existed. That is left empty unless the mode compares it.
    old: Option<Blob>,
}

impl Probe {
    pub(super) fn new(part: Part, mode: Mode, old: Option<Blob>) -> Self {
        Self { part, mode, old }
    }

    fn take(part: Part, mode: Mode, view: &View) -> Self {
        let old = match mode {
            Mode::IfDifferent | Mode::Counted => view.read_for_writing(&part),
            _ if part.is_deadline() => view.read_for_writing(&part),
            _ => view.shows(&part).then(Blob::new),
        };
        Self { part, mode, old }
    }

    /// Records what became of the part. Returns it with a sum that the keyspace must be given.
    fn record(self, entry: Option<&Entry>, ran: &Ran, draft: &mut Draft) -> Option<(Part, Blob)> {
        let Self { part, mode, old } = self;
        let view = View::new(entry, draft.layout());
        let new = match mode {
            Mode::Always if !ran.has_succeeded => return None,
            Mode::Always => view.read_for_writing(&part),
            _ if !ran.has_changed => return None,
            Mode::IfGone if view.read_for_writing(&part).is_some() => return None,
            _ => view.read_for_writing(&part),
        };
        match (mode, new) {
            (Mode::IfDifferent | Mode::Counted, new) if new == old => {}
            (Mode::Counted, Some(new)) => {
                return draft.count(part.clone(), old, new).map(|sum| (part, sum));
            }
            (_, new) => draft.set(part, old.is_some(), new),
        }
        None
    }
}

/// One key, as it was before the command.
struct Watched<'a> {
    db: usize,
    key: &'a [u8],
    existed: bool,
    had_deadline: bool,
    probes: SmallVec<[Probe; 2]>,
    scope: Scope,
}

/// The keys of a command that is running. It is filled and read in place, since it is too big to move for free.
#[derive(Default)]
pub struct Capture<'a> {
    keys: SmallVec<[Watched<'a>; 1]>,
    /// Some stream's groups hold their unread entries, which the ledger must get back.
    has_lent: bool,
}

/// A request, and the database that its client has selected.
#[derive(Clone, Copy)]
pub struct Invocation<'a> {
    pub command: &'a Spec,
    pub words: &'a [&'a [u8]],
    pub db: usize,
}

#[derive(Clone, Copy)]
struct NamedKey<'a> {
    db: usize,
    key: &'a [u8],
    flags: KeyFlags,
}

impl<'a> Invocation<'a> {
    fn keys(self, keyspace: &Keyspace) -> SmallVec<[NamedKey<'a>; 2]> {
        let Self { command, words, db } = self;
        let named_key = |(index, flags): FoundKey| {
            let key = words[index];
            NamedKey { db, key, flags }
        };
        let found = command.find_keys(words).unwrap_or_default();
        let mut keys: SmallVec<_> = found.into_iter().map(named_key).collect();
        // MOVE has its one key in both databases, and COPY has its second in the one that it names.
        let named = command.databases.named_in(words, keyspace.database_count());
        match (named.last(), &mut keys[..]) {
            (Some(&(_, db)), &mut [only]) => keys.push(NamedKey { db, ..only }),
            (Some(&(_, db)), [_, destination]) => destination.db = db,
            _ => {}
        }
        keys
    }
}

/// Removes what has expired among the keys that a command writes to, so that its handler does not
/// remove it after a [`Capture`] has seen it.
pub fn remove_expired(invocation: Invocation, keyspace: &mut Keyspace) {
    let now = keyspace.now();
    if keyspace.next_expiry().is_none_or(|first| first > now) {
        return;
    }
    for NamedKey { db, key, flags } in invocation.keys(keyspace) {
        if !flags.contains(KeyFlags::RO) {
            keyspace.db(db).expire_regardless(key);
        }
    }
}

/// Records that a key or a hash field has expired, as a removal of what this site had seen of it.
pub fn record_expiry(expiry: &Expiry, ledger: &mut Ledger, keyspace: &Keyspace, micros: u64) {
    let is_gone = keyspace.stored(expiry.db, &expiry.key).is_none();
    ledger.write(
        (expiry.db, &expiry.key),
        true,
        micros,
        |draft| match &expiry.field {
            Some(name) => {
                draft.set(Part::Field(name[..].into()), true, None);
                draft.set(Part::FieldDeadline(name[..].into()), true, None);
                // A hash that has lost its last field takes its own deadline with it.
                draft.set(Part::Deadline, is_gone, None);
            }
            None => {
                draft.clear();
                *draft.layout() = Layout::default();
            }
        },
    );
}

impl<'a> Capture<'a> {
    pub fn begin(
        &mut self,
        intent_of: IntentOf,
        invocation: Invocation<'a>,
        ledger: &mut Ledger,
        keyspace: &mut Keyspace,
        micros: u64,
    ) {
        let Self { keys, has_lent } = self;
        for (nth, NamedKey { db, key, flags }) in invocation.keys(keyspace).drain(..).enumerate() {
            let entry = keyspace.stored(db, key);
            let (layout, has_hidden) = ledger.look_up(db, key);
            let view = &View::new(entry, layout);
            let Intent { mut parts, scope } = intent_of(&Request {
                words: invocation.words,
                nth,
                flags,
                view,
            });
            // A key may be named twice, but its positions must follow the change only once.
            let is_repeated = || keys.iter().any(|it| it.db == db && it.key == key);
            match scope {
                Scope::Parts if parts.is_empty() => continue,
                Scope::List(_) | Scope::Document(_) if is_repeated() => continue,
                _ => *has_lent |= !layout.unread.is_empty(),
            }
            keys.push(Watched {
                db,
                key,
                existed: entry.is_some(),
                had_deadline: entry.is_some_and(|entry| entry.deadline().is_some()),
                probes: SmallVec::new(),
                scope,
            });
            let probes = &mut keys.last_mut().expect("it was just added").probes;
            for (part, mode) in parts.drain(..) {
                probes.push(Probe::take(part, mode, view));
            }
            if has_hidden {
                ledger.remove_hidden(db, key, entry, micros);
            }
        }
        for watched in keys.iter().filter(|_| *has_lent) {
            let db = &mut keyspace.db(watched.db);
            if db.peek(watched.key).is_some() {
                unread::lend(ledger.take_unread(watched.db, watched.key), db, watched.key);
            }
        }
    }

    /// Records what the command did.
    pub fn finish(&mut self, ran: &Ran, ledger: &mut Ledger, data: &mut Data) {
        for watched in &mut self.keys {
            let (db, key) = (watched.db, watched.key);
            let unread = (self.has_lent).then(|| unread::reclaim(&mut data.keyspace.db(db), key));
            let unread = unread.filter(|unread| !unread.is_empty());
            let entry = data.keyspace.stored(db, key);
            let sum = ledger.write((db, key), watched.existed, ran.micros, |draft| {
                if let Some(unread) = unread {
                    draft.layout().unread = unread;
                }
                watched.record(entry, ran, draft)
            });
            if let Some((part, sum)) = sum {
                store_sum(&part, &sum, db, key, data);
            }
        }
    }
}

impl Watched<'_> {
    fn record(
        &mut self,
        entry: Option<&Entry>,
        ran: &Ran,
        draft: &mut Draft,
    ) -> Option<(Part, Blob)> {
        let is_whole = match self.scope {
            Scope::Whole => true,
            Scope::Deadline => entry.is_none(),
            _ => false,
        };
        if is_whole && ran.has_changed {
            replace(self.existed, entry, draft);
            return None;
        }
        match mem::take(&mut self.scope) {
            _ if !ran.has_changed => {}
            Scope::Parts | Scope::Whole | Scope::Deadline => {}
            Scope::Drawn => {
                for arguments in ran.rewrite.arguments_of("SREM") {
                    for &member in &arguments[1..] {
                        draft.set(Part::Member(member.into()), true, None);
                    }
                }
            }
            Scope::List(edit) => match entry.map(Entry::typed) {
                Some(Typed::List(list)) => edit.record(Some(list), draft),
                _ => edit.record(None, draft),
            },
            Scope::Document(old) => record_document(old.as_deref(), entry, draft),
            Scope::Stream(edit) => {
                let view = View::new(entry, draft.layout());
                self.probes.extend(edit.probes(self.key, &view, ran));
            }
        }
        let mut sum = None;
        for probe in self.probes.drain(..) {
            sum = probe.record(entry, ran, draft).or(sum);
        }
        // A collection that was emptied takes its deadline with it. Members that it never saw stay.
        if entry.is_none() && self.had_deadline {
            draft.set(Part::Deadline, true, None);
        }
        sum
    }
}

/// Replaces the result of an increment with the sum as every site rounds it.
fn store_sum(part: &Part, sum: &[u8], db: usize, key: &[u8], data: &mut Data) {
    let limits = &data.config.encodings;
    let mut db = data.keyspace.db(db);
    match part {
        Part::Field(name) => {
            if let Ok(Some(mut hash)) = db.edit::<Hash>(key) {
                hash.insert(name, sum, NewDeadline::Keep, limits);
            }
        }
        Part::Score(name) => {
            if let Ok(Some(mut set)) = db.edit::<SortedSet>(key) {
                set.insert_with(name, limits, |old| {
                    score_of(sum).filter(|&new| Some(new) != old)
                });
            }
        }
        _ => {
            if let Ok(Some(mut string)) = db.edit::<Str>(key) {
                string.set_decimal(sum);
            }
        }
    }
}
