//! Client-side caching: telling clients that keys which they have read, or whose prefix they asked
//! about, have changed. As in Redis, a key is its name in whichever database.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::engine::sessions::{Push, Sessions};
use crate::resp::{Protocol, Word, write_header};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Reads,
    OptIn,
    OptOut,
    Broadcast,
}

#[derive(Default)]
pub struct Tracker {
    pub mode: Mode,
    /// The id of the client that is told instead.
    pub redirect: Option<u64>,
    pub redirect_is_broken: bool,
    /// Its own changes are left out.
    pub no_loop: bool,
    pub prefixes: BTreeSet<Vec<u8>>,
    pub prefix_bytes: usize,
    /// CLIENT CACHING has turned the mode around for the next command or transaction.
    pub has_opted: bool,
}

#[derive(Default)]
struct Prefix {
    clients: BTreeSet<u64>,
    /// The keys that changed in this turn, each with its author if it had only one.
    changed: BTreeMap<Vec<u8>, Option<u64>>,
}

/// Clients are known by id, since a key may outlive its readers' sessions.
#[derive(Default)]
pub struct Tracking {
    clients: HashMap<u64, Tracker>,
    readers: BTreeMap<Vec<u8>, BTreeSet<u64>>,
    prefixes: HashMap<Vec<u8>, Prefix>,
    /// How many prefixes have each length, so that a key's are found without trying all.
    prefix_lens: BTreeMap<usize, usize>,
    changed_prefixes: Vec<Vec<u8>>,
}

impl Tracking {
    pub fn client_count(&self) -> usize {
        self.clients.len()
    }

    /// The keys that are remembered, their readers in all, and the prefixes.
    pub fn sizes(&self) -> [usize; 3] {
        [
            self.readers.len(),
            self.readers.values().map(BTreeSet::len).sum(),
            self.prefixes.len(),
        ]
    }

    pub fn of(&self, id: u64) -> Option<&Tracker> {
        self.clients.get(&id)
    }

    pub fn of_mut(&mut self, id: u64) -> Option<&mut Tracker> {
        self.clients.get_mut(&id)
    }

    /// A client that is tracking already keeps the prefixes that it has.
    pub fn add(&mut self, id: u64, mut tracker: Tracker) {
        tracker.prefixes.extend(
            self.clients
                .remove(&id)
                .into_iter()
                .flat_map(|old| old.prefixes),
        );
        tracker.prefix_bytes = tracker.prefixes.iter().map(Vec::len).sum();
        for prefix in &tracker.prefixes {
            let clients = &mut self.prefixes.entry(prefix.clone()).or_default().clients;
            *self.prefix_lens.entry(prefix.len()).or_default() += usize::from(clients.is_empty());
            clients.insert(id);
        }
        self.clients.insert(id, tracker);
    }

    pub fn remove(&mut self, id: u64) {
        for name in self
            .clients
            .remove(&id)
            .into_iter()
            .flat_map(|tracker| tracker.prefixes)
        {
            if self
                .prefixes
                .get_mut(&name)
                .is_some_and(|prefix| prefix.clients.remove(&id) && prefix.clients.is_empty())
            {
                self.prefixes.remove(&name);
                self.prefix_lens
                    .entry(name.len())
                    .and_modify(|count| *count -= 1);
                self.prefix_lens.retain(|_, count| *count > 0);
            }
        }
        if self.clients.is_empty() {
            self.readers.clear();
        }
    }

    pub fn wants_reads_of(&self, id: u64) -> bool {
        self.of(id).is_some_and(|tracker| match tracker.mode {
            Mode::Reads => true,
            Mode::OptIn => tracker.has_opted,
            Mode::OptOut => !tracker.has_opted,
            Mode::Broadcast => false,
        })
    }

    pub fn remember(&mut self, id: u64, key: &[u8]) {
        let readers = self.readers.entry(key.to_vec()).or_default();
        // A key that never changes would otherwise collect every client that ever read it.
        if readers.insert(id) && readers.len() > 2 * self.clients.len() {
            readers.retain(|reader| self.clients.contains_key(reader));
        }
    }

    /// Forgets keys until at most `limit` are left (0 is no limit), telling their readers that they changed.
    pub fn shrink_to(&mut self, limit: usize, sessions: &mut Sessions) {
        while limit != 0
            && self.readers.len() > limit
            && let Some((key, readers)) = if rand::random() {
                self.readers.pop_first()
            } else {
                self.readers.pop_last()
            }
        {
            self.tell_readers(&key, readers, None, sessions);
        }
    }

    pub fn invalidate(&mut self, key: &[u8], author: Option<u64>, sessions: &mut Sessions) {
        for name in self
            .prefix_lens
            .range(..=key.len())
            .map(|(&len, _)| &key[..len])
        {
            let Some(prefix) = self.prefixes.get_mut(name) else {
                continue;
            };
            if prefix.changed.is_empty() {
                self.changed_prefixes.push(name.to_vec());
            }
            prefix
                .changed
                .entry(key.to_vec())
                .and_modify(|earlier| *earlier = earlier.filter(|_| *earlier == author))
                .or_insert(author);
        }
        if let Some(readers) = self.readers.remove(key) {
            self.tell_readers(key, readers, author, sessions);
        }
    }

    fn tell_readers(
        &mut self,
        key: &[u8],
        readers: BTreeSet<u64>,
        author: Option<u64>,
        sessions: &mut Sessions,
    ) {
        for id in readers {
            let is_told = |tracker: &&mut Tracker| {
                tracker.mode != Mode::Broadcast && !(tracker.no_loop && author == Some(id))
            };
            if let Some(tracker) = self.clients.get_mut(&id).filter(is_told) {
                tell(id, tracker, Some(&[key]), sessions);
            }
        }
    }

    /// Tells every client that everything has changed.
    pub fn invalidate_all(&mut self, sessions: &mut Sessions) {
        self.readers.clear();
        self.clients
            .iter_mut()
            .for_each(|(&id, tracker)| tell(id, tracker, None, sessions));
    }

    /// Sends one message for each prefix under which keys changed in this turn.
    pub fn broadcast(&mut self, sessions: &mut Sessions) {
        for name in self.changed_prefixes.drain(..) {
            let Some(prefix) = self.prefixes.get_mut(&name) else {
                continue;
            };
            let changed = std::mem::take(&mut prefix.changed);
            for &id in &prefix.clients {
                let Some(tracker) = self.clients.get_mut(&id) else {
                    continue;
                };
                let others = changed
                    .iter()
                    .filter(|(_, author)| !tracker.no_loop || **author != Some(id));
                let keys: Vec<_> = others.map(|(key, _)| &key[..]).collect();
                if !keys.is_empty() {
                    tell(id, tracker, Some(&keys), sessions);
                }
            }
        }
    }
}

/// No `keys` means all of them.
fn tell(id: u64, tracker: &mut Tracker, keys: Option<&[&[u8]]>, sessions: &mut Sessions) {
    let Some(target) = sessions.address_of(tracker.redirect.unwrap_or(id)) else {
        tracker.redirect_is_broken = true;
        if let Some(owner) = sessions
            .address_of(id)
            .filter(|owner| owner.protocol == Protocol::Resp3)
        {
            let push = Push::new(2, |out| {
                "tracking-redir-broken".write_bulk(out);
                write_header(out, b':', tracker.redirect.unwrap_or(0) as usize);
            });
            sessions.push(owner.slot, &push);
        }
        return;
    };
    let (start, null): (&[&str], &[u8]) = match target.protocol {
        Protocol::Resp3 => (&["invalidate"], b"_\r\n"),
        Protocol::Resp2 if tracker.redirect.is_some() && target.is_subscribed => {
            (&["message", "__redis__:invalidate"], b"$-1\r\n")
        }
        // It could not tell a message from a reply.
        Protocol::Resp2 => return,
    };
    let push = Push::new(start.len() + 1, |out| {
        start.iter().for_each(|word| word.write_bulk(out));
        let Some(keys) = keys else {
            return out.extend_from_slice(null);
        };
        write_header(out, b'*', keys.len());
        keys.iter().for_each(|key| key.write_bulk(out));
    });
    sessions.push(target.slot, &push);
}
