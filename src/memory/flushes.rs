//! A synchronous FLUSHALL or FLUSHDB that does not stall the server.
//!
//! The data is freed by the helper thread, as for an asynchronous flush. Only the client that asked
//! waits: its replies are held back until the memory is free.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use crate::clients::{Client, ClientId, Clients};
use crate::keyspace::Reclaimer;
use crate::store::Mailboxes;

struct Flush {
    client: ClientId,
    is_free: Arc<AtomicBool>,
}

/// The flushes that are being freed. They end in the order that they began.
#[derive(Default)]
pub struct Flushes(VecDeque<Flush>);

impl Flushes {
    #[inline]
    pub fn are_being_freed(&self) -> bool {
        !self.0.is_empty()
    }

    /// Holds back a client's replies until all that `reclaimer` has been given is free. The helper
    /// thread then calls `wake`, to bring on a turn of the loop.
    pub fn hold_replies(
        &mut self,
        client: &mut Client,
        reclaimer: &mut Reclaimer,
        wake: Box<dyn FnOnce() + Send>,
    ) {
        let is_free = Arc::new(AtomicBool::new(false));
        self.0.push_back(Flush {
            client: client.id,
            is_free: Arc::clone(&is_free),
        });
        client.unfinished_flushes += 1;
        reclaimer.when_free(move || {
            is_free.store(true, Release);
            wake();
        });
    }

    /// Lets out the replies of the flushes that have ended, or of all if the server `is_stopping`.
    pub fn release_replies(&mut self, clients: &mut Clients, is_stopping: bool) {
        let has_ended = |flush: &mut Flush| flush.is_free.load(Acquire) || is_stopping;
        while let Some(flush) = self.0.pop_front_if(has_ended) {
            let Some(address) = clients.address_of(flush.client) else {
                continue;
            };
            if let Some(client) = clients.get(address.handle) {
                client.unfinished_flushes -= 1;
            }
            clients.mark_pending(address.handle);
        }
    }
}
