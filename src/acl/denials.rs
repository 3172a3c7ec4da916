//! ACL LOG: the recent denials and failed logins. A repeat is counted in its earlier entry.

use std::collections::VecDeque;

/// A denial is a repeat if it matches one of this many latest entries, and that entry was updated
/// within `GROUPED_MILLIS`.
const GROUPED_ENTRIES: usize = 10;
const GROUPED_MILLIS: i64 = 60_000;
/// Names are truncated to this length, because a client that has not authenticated can choose them.
const NAME_BYTES: usize = 1024;

/// What was denied, in the order in which the checks are made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    Auth,
    /// A client's certificate names no user who may log in.
    Certificate,
    Database,
    Command,
    Key,
    Channel,
}

impl Reason {
    pub fn name(self) -> &'static str {
        ["auth", "tls-cert", "database", "command", "key", "channel"][self as usize]
    }
}

#[derive(PartialEq, Eq)]
pub struct Denied {
    pub reason: Reason,
    /// `toplevel`, `multi` or `lua`.
    pub context: &'static str,
    /// The command, key, channel or database.
    pub object: Vec<u8>,
    pub user: Vec<u8>,
}

pub struct Entry {
    pub denied: Denied,
    pub id: u64,
    pub count: u64,
    /// The CLIENT INFO line of the client that was denied most recently.
    pub client: String,
    pub created_at: i64,
    pub updated_at: i64,
}

#[derive(Default)]
pub struct Denials {
    /// The newest entry is first.
    entries: VecDeque<Entry>,
    next_id: u64,
}

impl Denials {
    pub fn record(&mut self, mut denied: Denied, client: String, now: i64, max_len: usize) {
        for name in [&mut denied.object, &mut denied.user] {
            name.truncate(NAME_BYTES);
            name.shrink_to_fit();
        }
        let is_same =
            |entry: &Entry| entry.denied == denied && now - entry.updated_at <= GROUPED_MILLIS;
        let earlier = self.entries.iter().take(GROUPED_ENTRIES).position(is_same);
        let entry = match earlier.and_then(|place| self.entries.remove(place)) {
            Some(entry) => Entry {
                count: entry.count + 1,
                client,
                updated_at: now,
                ..entry
            },
            None => {
                let id = self.next_id;
                self.next_id += 1;
                Entry {
                    denied,
                    id,
                    count: 1,
                    client,
                    created_at: now,
                    updated_at: now,
                }
            }
        };
        self.entries.push_front(entry);
        self.entries.truncate(max_len);
    }

    pub fn latest(&self, count: usize) -> impl ExactSizeIterator<Item = &Entry> {
        self.entries.iter().take(count)
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }
}
