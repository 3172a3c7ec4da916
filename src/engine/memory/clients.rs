//! `maxmemory-clients`: when connections together hold too much, the biggest are closed.

use std::cmp::Reverse;
use std::mem;

use crate::config::MemoryShare;
use crate::engine::Engine;
use crate::engine::session::{Role, Session, Slot, State};

/// A lower limit could leave no room for the connection that would raise it.
const MIN_LIMIT_BYTES: usize = 128 << 10;

impl Engine {
    #[inline]
    fn client_memory_limit(&self) -> Option<usize> {
        let bytes = match self.config.memory.maxmemory_clients {
            MemoryShare::Bytes(bytes) => bytes as usize,
            MemoryShare::Percent(percent) => {
                (self.config.memory.maxmemory as f64 * f64::from(percent) / 100.0) as usize
            }
        };
        (bytes > 0).then(|| bytes.max(MIN_LIMIT_BYTES))
    }

    /// Its buffers, and the names that it watches, tracks or listens to.
    pub(in crate::engine) fn memory_of(&self, session: &Session) -> usize {
        session.memory_bytes() + self.followers.bytes_of(session)
    }

    pub(in crate::engine) fn client_bytes(&self, running: &Session) -> usize {
        self.sessions
            .iter()
            .chain([running])
            .filter(|session| session.role != Role::Replica)
            .map(|session| self.memory_of(session))
            .sum()
    }

    fn counted_bytes(&self, session: &Session) -> usize {
        let is_counted = matches!(session.role, Role::Client | Role::Monitor)
            && !session.is_spared
            && session.state != State::Dropped;
        if is_counted {
            self.memory_of(session)
        } else {
            0
        }
    }

    fn recount(&mut self, slot: Slot) {
        let bytes = self
            .sessions
            .peek(slot)
            .map_or(0, |session| self.counted_bytes(session));
        if let Some(session) = self.sessions.get(slot) {
            self.memory.client_bytes = (self.memory.client_bytes + bytes)
                .saturating_sub(mem::replace(&mut session.counted_bytes, bytes));
        }
    }

    /// A request that alone is over the limit can never run, whether it has arrived whole or only told its length.
    #[inline]
    pub(in crate::engine) fn limit_request_memory(&mut self, session: &mut Session, len: usize) {
        if len > MIN_LIMIT_BYTES
            && self.client_memory_limit().is_some_and(|limit| len > limit)
            && self.counted_bytes(session) > 0
        {
            self.note_evicted_client(session.id, len);
            session.state = State::Dropped;
        }
    }

    /// Only sessions that did something in this turn can have grown. The sum may be too high, as it does not
    /// follow what is sent or closed, so all are counted afresh before any is closed.
    pub(in crate::engine) fn limit_client_memory(&mut self) {
        let Some(limit) = self.client_memory_limit() else {
            return;
        };
        self.sessions
            .queued()
            .to_vec()
            .into_iter()
            .for_each(|slot| self.recount(slot));
        if self.memory.client_bytes <= limit {
            return;
        }
        self.recount_clients();
        let mut sizes: Vec<_> = self
            .sessions
            .iter()
            .map(|session| (Reverse(session.counted_bytes), session.id, session.slot))
            .collect();
        sizes.sort_unstable();
        for (Reverse(bytes), id, slot) in sizes {
            if self.memory.client_bytes <= limit {
                break;
            }
            self.note_evicted_client(id, bytes);
            self.sessions.end(slot, State::Dropped);
            self.recount(slot);
        }
    }

    pub(in crate::engine) fn recount_clients(&mut self) {
        if self.client_memory_limit().is_some() {
            (0..self.sessions.slots()).for_each(|slot| self.recount(slot));
            self.memory.client_bytes = self
                .sessions
                .iter()
                .map(|session| session.counted_bytes)
                .sum();
        }
    }

    fn note_evicted_client(&mut self, id: u64, bytes: usize) {
        self.stats.traffic.evicted_clients += 1;
        self.log.notice(format_args!(
            "Evicting client: id={id} tot-mem={bytes}, to stay within maxmemory-clients"
        ));
    }
}
