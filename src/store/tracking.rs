//! Client-side caching (CLIENT TRACKING): telling clients that keys they may have cached have changed.
//!
//! In the default mode the server remembers which clients have read each key, tells them once when
//! it changes, and forgets them. In broadcast mode it remembers nothing, and tells clients of every
//! change under the prefixes that they chose. As in Redis, a key is known by its name alone,
//! whichever database it is in.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::mem;

use super::readers::Readers;
use super::{ClientId, Mailboxes, Push};
use crate::collections::name_map::PrefixMap;
use crate::resp::{Protocol, Word, write_header};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum TrackingMode {
    /// Every key that the client reads is tracked.
    #[default]
    Reads,
    OptIn,
    OptOut,
    Broadcast,
}

/// The options of one client that has tracking on.
#[derive(Default)]
pub struct Tracker {
    pub mode: TrackingMode,
    /// The client that gets the invalidations in this one's place.
    pub redirect: Option<ClientId>,
    pub redirect_is_broken: bool,
    /// The client is not told of the changes that it makes itself.
    pub no_loop: bool,
    pub prefixes: BTreeSet<Vec<u8>>,
    pub prefix_bytes: usize,
    /// CLIENT CACHING has opted the next command or transaction in or out.
    pub has_opted: bool,
}

impl Tracker {
    /// As CLIENT GETREDIR gives it: -1 if tracking is off, and 0 if it is not redirected.
    pub fn redirect_code(tracker: Option<&Self>) -> i64 {
        tracker.map_or(-1, |tracker| tracker.redirect.unwrap_or(0) as i64)
    }
}

/// A prefix that clients in broadcast mode have chosen.
#[derive(Default)]
struct Prefix {
    clients: BTreeSet<ClientId>,
    /// The keys under the prefix that have changed in this turn of the loop. A key that only one
    /// client changed has that client beside it, for NOLOOP.
    changed: BTreeMap<Vec<u8>, Option<ClientId>>,
}

/// Clients are known here by ID, since a client that disconnects is not looked for among the
/// readers of every key.
#[derive(Default)]
pub struct Tracking {
    pub(super) trackers: HashMap<ClientId, Tracker>,
    readers: Readers,
    /// Tables of readers that are no longer needed. A big one takes too long to free on this thread.
    retired: Vec<Readers>,
    prefixes: PrefixMap<Prefix>,
    changed_prefixes: Vec<Vec<u8>>,
}

impl Tracking {
    pub fn client_count(&self) -> usize {
        self.trackers.len()
    }

    pub fn key_count(&self) -> usize {
        self.readers.key_count()
    }

    /// How many pairs of a key and a client that has read it are remembered.
    pub fn item_count(&self) -> usize {
        self.readers.pair_count()
    }

    pub fn prefix_count(&self) -> usize {
        self.prefixes.len()
    }

    pub fn of(&self, client: ClientId) -> Option<&Tracker> {
        self.trackers.get(&client)
    }

    pub fn of_mut(&mut self, client: ClientId) -> Option<&mut Tracker> {
        self.trackers.get_mut(&client)
    }

    /// A client that is tracking already keeps the prefixes that it has.
    pub(super) fn add(&mut self, client: ClientId, mut tracker: Tracker) {
        let added = mem::take(&mut tracker.prefixes);
        if let Some(old) = self.trackers.remove(&client) {
            tracker.prefixes = old.prefixes;
            tracker.prefix_bytes = old.prefix_bytes;
        }
        for name in added {
            if self.prefixes.get_or_default(&name).clients.insert(client) {
                tracker.prefix_bytes += name.len();
                tracker.prefixes.insert(name);
            }
        }
        self.trackers.insert(client, tracker);
    }

    pub fn remove(&mut self, client: ClientId) {
        let Some(tracker) = self.trackers.remove(&client) else {
            return;
        };
        for name in &tracker.prefixes {
            self.leave_prefix(client, name);
        }
        if self.trackers.is_empty() {
            self.retire_readers();
        }
    }

    /// Takes up to `limit` prefixes from a client, and returns whether none are left.
    pub(super) fn remove_some_prefixes(&mut self, client: ClientId, limit: usize) -> bool {
        for _ in 0..limit {
            let Some(tracker) = self.trackers.get_mut(&client) else {
                return true;
            };
            let Some(name) = tracker.prefixes.pop_last() else {
                return true;
            };
            tracker.prefix_bytes -= name.len();
            self.leave_prefix(client, &name);
        }
        false
    }

    fn retire_readers(&mut self) {
        if self.readers.key_count() > 0 {
            self.retired.push(mem::take(&mut self.readers));
        }
    }

    pub(super) fn take_retired(&mut self) -> Vec<Readers> {
        mem::take(&mut self.retired)
    }

    fn leave_prefix(&mut self, client: ClientId, name: &[u8]) {
        let Some(prefix) = self.prefixes.get_mut(name) else {
            return;
        };
        prefix.clients.remove(&client);
        if prefix.clients.is_empty() {
            self.prefixes.remove(name);
        }
    }

    /// Whether the keys that the client's present command reads are to be remembered.
    pub fn wants_reads_of(&self, client: ClientId) -> bool {
        self.of(client).is_some_and(|tracker| match tracker.mode {
            TrackingMode::Reads => true,
            TrackingMode::OptIn => tracker.has_opted,
            TrackingMode::OptOut => !tracker.has_opted,
            TrackingMode::Broadcast => false,
        })
    }

    pub fn remember(&mut self, client: ClientId, key: &[u8]) {
        let is_tracking = |reader: &ClientId| self.trackers.contains_key(reader);
        self.readers
            .add(key, client, 2 * self.trackers.len(), is_tracking);
    }

    /// Forgets a batch of the keys beyond `limit`, where 0 is no limit, and returns whether there are
    /// more. Their readers are told that they changed, since they could not be told later.
    #[inline]
    pub fn shrink_towards(&mut self, limit: usize, clients: &mut impl Mailboxes) -> bool {
        const BATCH: usize = 500;
        if limit == 0 {
            return false;
        }
        let excess = self.readers.key_count().saturating_sub(limit);
        for _ in 0..excess.min(BATCH) {
            let victim = self.readers.remove_any();
            let (key, readers) = victim.expect("there are more keys than the limit");
            self.tell_readers(&key, readers, None, clients);
        }
        excess > BATCH
    }

    pub(super) fn invalidate(
        &mut self,
        key: &[u8],
        author: Option<ClientId>,
        clients: &mut impl Mailboxes,
    ) {
        self.prefixes.edit_matching(key, |name, prefix| {
            if prefix.changed.is_empty() {
                self.changed_prefixes.push(name.to_vec());
            }
            let sole_author = prefix.changed.entry(key.to_vec()).or_insert(author);
            if *sole_author != author {
                *sole_author = None;
            }
        });
        if let Some(readers) = self.readers.remove(key) {
            self.tell_readers(key, readers, author, clients);
        }
    }

    fn tell_readers(
        &mut self,
        key: &[u8],
        readers: BTreeSet<ClientId>,
        author: Option<ClientId>,
        clients: &mut impl Mailboxes,
    ) {
        for reader in readers {
            let Some(tracker) = self.trackers.get_mut(&reader) else {
                continue;
            };
            let is_own_change = tracker.no_loop && author == Some(reader);
            if tracker.mode != TrackingMode::Broadcast && !is_own_change {
                send_invalidation(reader, tracker, Some(&[key]), clients);
            }
        }
    }

    /// Tells every tracking client to drop its whole cache.
    pub(super) fn invalidate_all(&mut self, clients: &mut impl Mailboxes) {
        self.retire_readers();
        for (&client, tracker) in &mut self.trackers {
            send_invalidation(client, tracker, None, clients);
        }
    }

    /// Sends one message for each prefix under which keys have changed in this turn of the loop.
    pub(super) fn broadcast(&mut self, clients: &mut impl Mailboxes) {
        for name in mem::take(&mut self.changed_prefixes) {
            let Some(prefix) = self.prefixes.get_mut(&name) else {
                continue;
            };
            let changed = mem::take(&mut prefix.changed);
            for &client in &prefix.clients {
                let Some(tracker) = self.trackers.get_mut(&client) else {
                    continue;
                };
                let keys: Vec<_> = changed
                    .iter()
                    .filter(|(_, author)| !tracker.no_loop || **author != Some(client))
                    .map(|(key, _)| &key[..])
                    .collect();
                if !keys.is_empty() {
                    send_invalidation(client, tracker, Some(&keys), clients);
                }
            }
        }
    }
}

/// Tells a client, or the one that it redirects to, that `keys` have changed. `None` is all keys.
fn send_invalidation(
    client: ClientId,
    tracker: &mut Tracker,
    keys: Option<&[&[u8]]>,
    clients: &mut impl Mailboxes,
) {
    let target_id = tracker.redirect.unwrap_or(client);
    let Some(target) = clients.address_of(target_id) else {
        tracker.redirect_is_broken = true;
        return report_broken_redirect(client, target_id, clients);
    };
    let (start, null): (&[&str], &[u8]) = match target.protocol {
        Protocol::Resp3 => (&["invalidate"], b"_\r\n"),
        Protocol::Resp2 if tracker.redirect.is_some() && target.is_subscribed => {
            (&["message", "__redis__:invalidate"], b"$-1\r\n")
        }
        // A RESP2 client that is not subscribed would take the message for a reply.
        Protocol::Resp2 => return,
    };
    let push = Push::new(start.len() + 1, |out| {
        for word in start {
            word.write_bulk(out);
        }
        let Some(keys) = keys else {
            return out.extend_from_slice(null);
        };
        write_header(out, b'*', keys.len());
        for key in keys {
            key.write_bulk(out);
        }
    });
    clients.push(target.handle, &push);
}

fn report_broken_redirect(client: ClientId, target: ClientId, clients: &mut impl Mailboxes) {
    if let Some(address) = clients.address_of(client)
        && address.protocol == Protocol::Resp3
    {
        let push = Push::new(2, |out| {
            "tracking-redir-broken".write_bulk(out);
            write_header(out, b':', target as usize);
        });
        clients.push(address.handle, &push);
    }
}
