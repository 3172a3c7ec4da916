//! How a module follows keys that are not its own, as a search index follows hashes.
//!
//! A write only *marks* its key, which costs a copy of the name. The module reads the marked keys
//! when it is *tended*: at the end of the turn, or before one of its own commands. A database that
//! nothing follows pays nothing, and a key outside the followed prefixes pays for one test.

use std::collections::BTreeMap;
use std::mem;

use super::database::Database;
use super::{Db, Event, Keyspace, Millis};
use crate::collections::name_map::PrefixMap;
use crate::config::{Config, KeyspaceEvents as Classes};

/// The events that can change a hash or a module's value, or put something else in its place.
pub(super) const FOLLOWED: Classes = Classes::GENERIC
    .union(Classes::HASH)
    .union(Classes::MODULE)
    .union(Classes::EXPIRED)
    .union(Classes::EVICTED)
    .union(Classes::TYPE_CHANGED);

/// How much a module is to do when it is tended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Chore {
    /// Read the marked keys.
    CatchUp,
    /// Do that, and also a slice of its background work.
    Background,
}

/// What a module says once it has been tended.
#[derive(Default)]
pub struct Tended {
    /// When it next has background work.
    pub due: Option<Millis>,
    /// Commands for the AOF and replicas, which repeat what it did of its own accord.
    pub journal: Vec<Vec<Vec<u8>>>,
}

pub type Tend = fn(&mut Db, &Config, Chore) -> Tended;

/// A database's link to the module that follows its keys.
pub(super) struct Following {
    prefixes: PrefixMap<()>,
    /// A bit for each byte that a followed key may start with, which rules most other keys out.
    first_bytes: [u64; 4],
    marks: Marks,
    tend: Tend,
}

/// The keys that have changed, in the order of their changes. A key may come several times.
#[derive(Default)]
pub struct Marks {
    names: Vec<u8>,
    /// Each key's length, and whether more than its deadline has changed.
    marks: Vec<(usize, bool)>,
}

impl Marks {
    fn add(&mut self, key: &[u8], is_written: bool) {
        let is_repeated = self.marks.last() == Some(&(key.len(), is_written));
        if !(is_repeated && self.names.ends_with(key)) {
            self.names.extend_from_slice(key);
            self.marks.push((key.len(), is_written));
        }
    }

    /// Each key, and whether more than its deadline has changed.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], bool)> {
        let mut names = &self.names[..];
        let marks = self.marks.iter();
        marks.map_while(move |&(len, is_written)| Some((names.split_off(..len)?, is_written)))
    }
}

/// The databases that are followed.
#[derive(Default)]
pub(super) struct Followed {
    /// How many there are, staged ones included.
    count: usize,
    /// When each is next to be tended. One that is no longer followed may linger until then.
    due: BTreeMap<usize, Millis>,
}

impl Following {
    /// Marks `key` if it is followed, and returns whether this is the first mark to be waiting.
    #[inline]
    fn mark(&mut self, key: &[u8], event: Event) -> bool {
        let may_start =
            |&byte: &u8| self.first_bytes[usize::from(byte / 64)] >> (byte % 64) & 1 == 1;
        if !key.first().is_none_or(may_start) || self.prefixes.matching(key).next().is_none() {
            return false;
        }
        let is_first = self.marks.marks.is_empty();
        let is_written = !matches!(event, Event::Expire | Event::Persist);
        self.marks.add(key, is_written);
        is_first
    }
}

impl Followed {
    /// Tells the follower of database `index`, if it has one, that `event` has happened to `key`.
    #[inline]
    pub fn mark(
        &mut self,
        index: usize,
        following: &mut Option<Box<Following>>,
        key: &[u8],
        event: Event,
    ) {
        if let Some(following) = following
            && FOLLOWED.intersects(event.class())
            && following.mark(key, event)
        {
            self.wake(index);
        }
    }

    pub fn wake(&mut self, index: usize) {
        self.due.insert(index, Millis::MIN);
    }
}

impl Db<'_> {
    /// Follows the keys that start with `prefix` too, and has `tend` called at the end of the turn.
    pub fn follow(&mut self, prefix: &[u8], tend: Tend) {
        let following = self.database.following.get_or_insert_with(|| {
            self.shared.followed.count += 1;
            self.shared.changes.follow(true);
            Box::new(Following {
                prefixes: PrefixMap::default(),
                first_bytes: [0; _],
                marks: Marks::default(),
                tend,
            })
        });
        following.prefixes.get_or_default(prefix);
        match prefix.first() {
            Some(&byte) => following.first_bytes[usize::from(byte / 64)] |= 1 << (byte % 64),
            None => following.first_bytes = [!0; _],
        }
        self.wake_follower();
    }

    pub fn unfollow(&mut self, prefix: &[u8]) {
        if let Some(following) = &mut self.database.following {
            following.prefixes.remove(prefix);
            if following.prefixes.len() == 0 {
                self.shared.unfollow(self.database);
            }
        }
    }

    /// Has the follower tended at the end of the turn.
    pub fn wake_follower(&mut self) {
        self.shared.followed.wake(self.index);
    }

    pub fn take_marks(&mut self) -> Marks {
        let following = self.database.following.as_mut();
        following.map_or_else(Marks::default, |it| mem::take(&mut it.marks))
    }

    /// Has the follower read the marked keys now, as a long load must from time to time.
    #[inline]
    pub fn catch_up(&mut self, config: &Config) {
        if let Some(following) = &self.database.following {
            self.call_follower(following.tend, config, Chore::CatchUp);
        }
    }

    fn call_follower(&mut self, tend: Tend, config: &Config, chore: Chore) -> Tended {
        let tended = tend(self, config, chore);
        // A cold value that the follower could not read is no fault of the next command.
        self.shared.take_unreadable();
        tended
    }
}

impl super::Shared {
    pub(super) fn unfollow(&mut self, database: &mut Database) {
        if database.following.take().is_some() {
            self.followed.count -= 1;
            self.changes.follow(self.followed.count > 0);
        }
    }
}

impl Keyspace {
    /// When a follower is next to be tended.
    #[inline]
    pub fn next_tending(&self) -> Option<Millis> {
        self.shared.followed.due.values().copied().min()
    }

    /// Tends the followers that are due, and gives `journal` their commands with their databases.
    pub fn tend(&mut self, config: &Config, mut journal: impl FnMut(usize, Vec<Vec<u8>>)) {
        for (index, due) in mem::take(&mut self.shared.followed.due) {
            let mut due = Some(due);
            if due <= Some(self.shared.now) {
                let tend = self.databases[index].following.as_ref().map(|it| it.tend);
                let tended = tend.map(|tend| {
                    self.db(index)
                        .call_follower(tend, config, Chore::Background)
                });
                let tended = tended.unwrap_or_default();
                for command in tended.journal {
                    journal(index, command);
                }
                due = tended.due;
            }
            if let Some(due) = due {
                self.shared.followed.due.entry(index).or_insert(due);
            }
        }
    }

    /// Has every follower read its marked keys. Returns whether there was any to be tended.
    #[inline]
    pub fn catch_up(&mut self, config: &Config) -> bool {
        let waiting = self.shared.followed.due.keys();
        let waiting: smallvec::SmallVec<[usize; 4]> = waiting.copied().collect();
        for &index in &waiting {
            self.db(index).catch_up(config);
        }
        !waiting.is_empty()
    }
}
