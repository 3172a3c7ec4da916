//! All the open sessions, and which of them the server has to attend to.

use std::collections::HashMap;

use bytes::Bytes;
use slab::Slab;

use super::session::{MIN_OUTPUT_LIMIT_BYTES, Role, Session, Slot, State};
use crate::config::OutputLimits;
use crate::keyspace::Millis;
use crate::os::net::Endpoints;
use crate::resp::{BufferPool, Protocol, Reply, Word};

/// Something sent that is not a reply. Only its header depends on the protocol.
#[derive(Clone)]
pub struct Push {
    /// `None` for a status line, which has no header.
    len: Option<usize>,
    items: Bytes,
}

impl Push {
    /// `encode` writes `len` items.
    pub fn new(len: usize, encode: impl FnOnce(&mut Vec<u8>)) -> Self {
        let mut items = Vec::with_capacity(128);
        encode(&mut items);
        Self {
            len: Some(len),
            items: items.into(),
        }
    }

    /// `text` has no line breaks.
    pub fn status(text: &str) -> Self {
        Self {
            len: None,
            items: format!("+{text}\r\n").into(),
        }
    }

    pub fn of_bulks(words: &[&[u8]]) -> Self {
        Self::new(words.len(), |out| {
            words.iter().for_each(|word| word.write_bulk(out))
        })
    }

    pub fn write(&self, reply: &mut Reply) {
        self.len.inspect(|&len| reply.push(len));
        reply.encoded(&self.items);
    }
}

/// What it takes to address a push to a session, even to one that is running.
#[derive(Clone, Copy)]
pub struct Address {
    pub slot: Slot,
    pub protocol: Protocol,
    pub is_subscribed: bool,
}

impl Address {
    fn of(session: &Session) -> Self {
        Self {
            slot: session.slot,
            protocol: session.reply.protocol,
            is_subscribed: session.is_subscribed,
        }
    }
}

struct Seat {
    /// Empty while the session is running a command, which is free to reach all the others.
    session: Option<Box<Session>>,
    id: u64,
    /// As it was when its running request began.
    address: Address,
    /// Pushes that wait for that request's reply to be whole.
    held: Vec<Push>,
    queued: bool,
}

#[derive(Default)]
pub struct Sessions {
    seats: Slab<Seat>,
    slots_by_id: HashMap<u64, Slot>,
    last_id: u64,
    pub limits: OutputLimits,
    /// The ids of sessions that a push took over their hard limit.
    pub overflowed: Vec<u64>,
    /// Sessions that have replies to send or are to be closed.
    queue: Vec<Slot>,
    pub buffers: BufferPool,
}

impl Sessions {
    pub(super) fn open(
        &mut self,
        descriptor: i32,
        endpoints: Endpoints,
        now: Millis,
    ) -> &mut Session {
        self.last_id += 1;
        let seat = self.seats.vacant_entry();
        let session = Box::new(Session::new(
            self.last_id,
            seat.key(),
            descriptor,
            endpoints,
            now,
        ));
        self.slots_by_id.insert(session.id, session.slot);
        let id = session.id;
        let address = Address::of(&session);
        seat.insert(Seat {
            session: None,
            id,
            address,
            held: Vec::new(),
            queued: false,
        })
        .session
        .insert(session)
    }

    /// Returns its id.
    pub(super) fn close(&mut self, slot: Slot) -> u64 {
        let id = self.seats.remove(slot).id;
        self.slots_by_id.remove(&id);
        id
    }

    pub fn address_of(&self, id: u64) -> Option<Address> {
        let seat = &self.seats[*self.slots_by_id.get(&id)?];
        Some(seat.session.as_deref().map_or(seat.address, Address::of))
    }

    #[inline]
    pub(super) fn note_address(&mut self, session: &Session) {
        self.seats[session.slot].address = Address::of(session);
    }

    pub fn push(&mut self, slot: Slot, push: &Push) {
        let seat = &mut self.seats[slot];
        let Some(session) = &mut seat.session else {
            return seat.held.push(push.clone());
        };
        if !session.is_open() {
            return;
        }
        self.buffers.lend(&mut session.reply);
        push.write(&mut session.reply);
        let limit = session.output_limit(&self.limits).hard_bytes;
        if limit != 0 && session.reply.len() >= limit.max(MIN_OUTPUT_LIMIT_BYTES) {
            session.state = State::Dropped;
            self.overflowed.push(session.id);
        }
        self.enqueue(slot);
    }

    /// Adds bytes that are not replies to what an open session is sent.
    pub(super) fn write(&mut self, slot: Slot, bytes: &[u8]) {
        let session = self
            .seats
            .get_mut(slot)
            .and_then(|seat| seat.session.as_deref_mut());
        if let Some(session) = session.filter(|session| session.is_open() && !bytes.is_empty()) {
            self.buffers.lend(&mut session.reply);
            session.reply.raw(bytes);
            self.enqueue(slot);
        }
    }

    /// Gives a running session the pushes that came for it.
    #[inline]
    pub(super) fn deliver_held(&mut self, session: &mut Session) {
        let held = &mut self.seats[session.slot].held;
        if !held.is_empty() {
            std::mem::take(held)
                .iter()
                .for_each(|push| push.write(&mut session.reply));
        }
    }

    pub(super) fn drop_held(&mut self, slot: Slot) {
        self.seats[slot].held.clear();
    }

    pub fn len(&self) -> usize {
        self.seats.len()
    }

    /// One more than the highest slot that may be in use.
    pub(super) fn slots(&self) -> usize {
        self.seats.capacity()
    }

    #[inline]
    pub fn get(&mut self, slot: Slot) -> Option<&mut Session> {
        self.seats.get_mut(slot)?.session.as_deref_mut()
    }

    pub(super) fn peek(&self, slot: Slot) -> Option<&Session> {
        self.seats.get(slot)?.session.as_deref()
    }

    /// Every session but the running one.
    pub fn iter(&self) -> impl Iterator<Item = &Session> {
        self.seats
            .iter()
            .filter_map(|(_, seat)| seat.session.as_deref())
    }

    #[inline]
    pub(super) fn check_out(&mut self, slot: Slot) -> Option<Box<Session>> {
        let mut session = self.seats.get_mut(slot)?.session.take()?;
        self.buffers.lend(&mut session.reply);
        self.note_address(&session);
        Some(session)
    }

    #[inline]
    pub(super) fn check_in(&mut self, mut session: Box<Session>) {
        self.deliver_held(&mut session);
        let slot = session.slot;
        self.seats[slot].session = Some(session);
        self.enqueue(slot);
    }

    /// Stops a session from running commands, and has the server close it.
    pub fn end(&mut self, slot: Slot, state: State) {
        if let Some(session) = self
            .get(slot)
            .filter(|session| session.state != State::Dropped)
        {
            session.state = state;
            self.enqueue(slot);
        }
    }

    #[inline]
    pub fn enqueue(&mut self, slot: Slot) {
        if let Some(seat) = self.seats.get_mut(slot)
            && !std::mem::replace(&mut seat.queued, true)
        {
            self.queue.push(slot);
        }
    }

    pub(super) fn queued(&self) -> &[Slot] {
        &self.queue
    }

    pub fn has_queue(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Moves the queue into `slots`, which is empty. Some of them may have closed since.
    pub fn take_queue(&mut self, slots: &mut Vec<Slot>) {
        std::mem::swap(&mut self.queue, slots);
        for &slot in slots.iter() {
            if let Some(seat) = self.seats.get_mut(slot) {
                seat.queued = false;
            }
        }
    }

    /// Notes that `count` bytes of a session's replies have left, and says whose they were.
    #[inline]
    pub(super) fn sent(&mut self, slot: Slot, count: usize, now: Millis) -> Option<Role> {
        let session = self.seats[slot].session.as_deref_mut()?;
        session.activity.peak_output_bytes =
            session.activity.peak_output_bytes.max(session.reply.len());
        session.awaits_room = count < session.reply.len();
        session.reply.advance(count);
        session.activity.bytes_out += count as u64;
        session.activity.active_at = now;
        self.buffers.reclaim(&mut session.reply);
        Some(session.role)
    }
}
