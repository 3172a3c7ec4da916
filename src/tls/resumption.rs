//! The cache of TLS sessions that clients may resume, bounded in size and in age.

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rustls::server::StoresServerSessions;

pub(super) struct SessionCache {
    capacity: usize,
    lifetime: Duration,
    /// Only the event loop's thread uses the store. The mutex is there because rustls requires
    /// `Sync`.
    store: Mutex<Store>,
}

#[derive(Default)]
struct Store {
    sessions: HashMap<Vec<u8>, Vec<u8>>,
    oldest_first: VecDeque<(Instant, Vec<u8>)>,
}

impl SessionCache {
    /// A capacity of 0 is no limit.
    pub(super) fn new(capacity: usize, lifetime: Duration) -> Self {
        Self {
            capacity: if capacity == 0 { usize::MAX } else { capacity },
            lifetime,
            store: Mutex::default(),
        }
    }

    /// Locks the store, after evicting expired sessions and making room for `spare` more.
    fn trimmed(&self, spare: usize) -> MutexGuard<'_, Store> {
        let mut store = self.store.lock().unwrap_or_else(PoisonError::into_inner);
        loop {
            let is_full = store.oldest_first.len() + spare > self.capacity;
            match store
                .oldest_first
                .pop_front_if(|(made, _)| is_full || made.elapsed() >= self.lifetime)
            {
                Some((_, id)) => store.sessions.remove(&id),
                None => return store,
            };
        }
    }
}

impl StoresServerSessions for SessionCache {
    fn put(&self, id: Vec<u8>, session: Vec<u8>) -> bool {
        let mut store = self.trimmed(1);
        store.oldest_first.push_back((Instant::now(), id.clone()));
        store.sessions.insert(id, session);
        true
    }

    fn get(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.trimmed(0).sessions.get(id).cloned()
    }

    fn take(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.trimmed(0).sessions.remove(id)
    }

    fn can_cache(&self) -> bool {
        true
    }
}

/// Written by hand so that the sessions, which hold secrets, are never printed.
impl fmt::Debug for SessionCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SessionCache").finish_non_exhaustive()
    }
}

#[test]
fn sessions_go_when_too_many_or_too_old() {
    let kept = |capacity, lifetime| {
        let cache = SessionCache::new(capacity, lifetime);
        for id in 0..3 {
            assert!(cache.put(vec![id], vec![id]));
        }
        (0..3)
            .flat_map(|id| cache.get(&[id]))
            .flatten()
            .collect::<Vec<_>>()
    };
    assert_eq!(kept(0, Duration::MAX), [0, 1, 2]);
    assert_eq!(kept(2, Duration::MAX), [1, 2]);
    assert_eq!(kept(2, Duration::ZERO), [0; 0]);
}
