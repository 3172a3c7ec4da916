//! CLIENT PAUSE, and the requests that wait for a pause to end.

use std::collections::BTreeMap;
use std::mem;

use super::{Client, ClientId, State};
use crate::command::OwnedRequest;
use crate::keyspace::Millis;

#[derive(Default)]
pub struct Pause {
    /// When CLIENT PAUSE ends, in real time.
    until: Option<Millis>,
    holds_reads: bool,
    /// The requests that are held, whether by CLIENT PAUSE or because the server is stepping down.
    /// Each has a ticket, which gives the order that they came in.
    held: BTreeMap<ClientId, (u64, OwnedRequest)>,
    last_ticket: u64,
}

impl Pause {
    /// When CLIENT PAUSE ends, or `None` if it is not in force.
    #[inline]
    pub fn until(&self) -> Option<Millis> {
        self.until
    }

    /// Whether the mode is ALL rather than WRITE.
    pub fn holds_reads(&self) -> bool {
        self.holds_reads
    }

    /// A second pause can only lengthen and widen the first.
    pub fn extend(&mut self, until: Millis, holds_reads: bool) {
        self.until = self.until.max(Some(until));
        self.holds_reads |= holds_reads;
    }

    /// Ends CLIENT PAUSE. The held requests run at the end of the turn.
    pub fn lift(&mut self) {
        self.until = None;
        self.holds_reads = false;
    }

    pub fn hold(&mut self, client: &mut Client, request: OwnedRequest) {
        client.state = State::Blocked;
        self.last_ticket += 1;
        self.held.insert(client.id, (self.last_ticket, request));
    }

    pub fn held_count(&self) -> usize {
        self.held.len()
    }

    /// Hands over the held requests in the order that they came.
    pub fn take_held(&mut self) -> impl Iterator<Item = (ClientId, OwnedRequest)> + use<> {
        let mut held = Vec::from_iter(mem::take(&mut self.held));
        held.sort_unstable_by_key(|(_, (ticket, _))| *ticket);
        held.into_iter().map(|(id, (_, request))| (id, request))
    }

    pub fn forget_client(&mut self, id: ClientId) {
        self.held.remove(&id);
    }
}
