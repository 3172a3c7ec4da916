//! A synchronous flush is freed by the helper thread too. Only the client that asked waits, for its reply.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use crate::engine::Engine;
use crate::engine::session::Session;

/// Whose each is, by session id, and whether it is free. They end in order.
#[derive(Default)]
pub struct Flushes(VecDeque<(u64, Arc<AtomicBool>)>);

impl Flushes {
    #[inline]
    pub fn are_being_freed(&self) -> bool {
        !self.0.is_empty()
    }
}

impl Engine {
    /// Holds a session's replies until all that has been discarded is free. `wake` then brings on a turn.
    pub(in crate::engine) fn hold_replies_until_free(
        &mut self,
        session: &mut Session,
        wake: Box<dyn FnOnce() + Send>,
    ) {
        let is_free = Arc::new(AtomicBool::new(false));
        self.memory
            .flushes
            .0
            .push_back((session.id, Arc::clone(&is_free)));
        session.unfinished_flushes += 1;
        self.keyspace.reclaimer_mut().when_free(move || {
            is_free.store(true, Release);
            wake();
        });
    }

    pub(in crate::engine) fn release_held_replies(&mut self) {
        while let Some((id, _)) = self
            .memory
            .flushes
            .0
            .pop_front_if(|(_, is_free)| is_free.load(Acquire) || self.stopping)
        {
            let Some(slot) = self.sessions.address_of(id).map(|address| address.slot) else {
                continue;
            };
            self.sessions
                .get(slot)
                .into_iter()
                .for_each(|session| session.unfinished_flushes -= 1);
            self.sessions.enqueue(slot);
        }
    }
}
