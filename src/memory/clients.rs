//! `maxmemory-clients`: when the clients together hold too much memory, the biggest are closed.

use std::cmp::Reverse;

use super::Memory;
use crate::clients::{Client, ClientHandle, ClientId, Clients, Role, State};
use crate::config::{Config, MemoryShare};
use crate::log::Log;
use crate::monitoring::Stats;
use crate::resp::Reply;
use crate::store::Store;

/// A lower limit could leave no room for the connection that would raise it.
const MIN_LIMIT_BYTES: usize = 128 << 10;

/// What the limit on clients' memory is lent.
pub struct ClientLimit<'a> {
    pub memory: &'a mut Memory,
    pub clients: &'a mut Clients,
    pub stats: &'a mut Stats,
    pub store: &'a Store,
    pub config: &'a Config,
    pub log: &'a Log,
}

impl ClientLimit<'_> {
    #[inline]
    fn limit(&self) -> Option<usize> {
        let settings = &self.config.memory;
        let bytes = match settings.maxmemory_clients {
            MemoryShare::Bytes(bytes) => bytes as usize,
            MemoryShare::Percent(percent) => {
                (settings.maxmemory as f64 * f64::from(percent) / 100.0) as usize
            }
        };
        (bytes > 0).then(|| bytes.max(MIN_LIMIT_BYTES))
    }

    /// Drops a client whose request of `len` bytes is over the limit by itself, and so can never
    /// run. The request need not have arrived whole.
    #[inline]
    pub fn check_request(&mut self, client: &mut Client, len: usize) {
        if len > MIN_LIMIT_BYTES && self.limit().is_some_and(|it| len > it) && is_counted(client) {
            self.note_evicted(client.id, len);
            client.state = State::Dropped;
        }
    }

    /// Enforces the limit as soon as one client has run its requests, so that the next client's
    /// requests do not evict keys to make room for its replies.
    #[inline]
    pub fn enforce_after(&mut self, handle: ClientHandle) {
        if let Some(limit) = self.limit() {
            self.recount(handle);
            self.evict_down_to(limit);
        }
    }

    /// Enforces the limit at the end of a turn. Only the clients that did or were sent something in
    /// it can have grown, so only those are counted again.
    pub fn enforce(&mut self) {
        let Some(limit) = self.limit() else {
            return;
        };
        for index in 0..self.clients.pending().len() {
            self.recount(self.clients.pending()[index]);
        }
        self.evict_down_to(limit);
    }

    /// Closes the biggest clients until the rest are within the limit. The sum may be too high, since
    /// it does not follow what is sent or closed. So all are counted afresh before any is closed.
    fn evict_down_to(&mut self, limit: usize) {
        if self.memory.client_bytes <= limit {
            return;
        }
        self.recount_all();
        let mut biggest_first: Vec<_> = (self.clients.iter())
            .map(|client| (Reverse(client.counted_bytes), client.id, client.handle))
            .collect();
        biggest_first.sort_unstable();
        for (Reverse(bytes), id, handle) in biggest_first {
            if self.memory.client_bytes <= limit {
                break;
            }
            self.note_evicted(id, bytes);
            self.clients.end(handle, State::Dropped);
            // The output is freed now, or `maxmemory` would evict keys for it before the close.
            if let Some(client) = self.clients.get(handle) {
                client.reply = Reply::default();
            }
            self.recount(handle);
        }
    }

    pub fn recount_all(&mut self) {
        if self.limit().is_none() {
            return;
        }
        for handle in 0..self.clients.handle_limit() {
            self.recount(handle);
        }
        self.memory.client_bytes = self.clients.iter().map(|it| it.counted_bytes).sum();
    }

    fn recount(&mut self, handle: ClientHandle) {
        let Some(client) = self.clients.get(handle) else {
            return;
        };
        let before = client.counted_bytes;
        client.counted_bytes = match is_counted(client) {
            true => client.memory_bytes(self.store),
            false => 0,
        };
        let sum = self.memory.client_bytes + client.counted_bytes;
        self.memory.client_bytes = sum.saturating_sub(before);
    }

    fn note_evicted(&mut self, id: ClientId, bytes: usize) {
        self.stats.traffic.evicted_clients += 1;
        self.log.notice(format_args!(
            "Evicting client: id={id} tot-mem={bytes}, to stay within maxmemory-clients"
        ));
    }
}

fn is_counted(client: &Client) -> bool {
    matches!(client.role, Role::Normal | Role::Monitor)
        && !client.no_evict
        && client.state != State::Dropped
}
