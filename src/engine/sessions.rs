//! All the open sessions, and which of them the server has to attend to.

use slab::Slab;

use super::session::{Session, Slot, State};
use crate::keyspace::Millis;
use crate::os::net::Endpoints;
use crate::resp::BufferPool;

struct Seat {
    /// Empty while the session is running a command, which is free to reach all the others.
    session: Option<Box<Session>>,
    queued: bool,
}

#[derive(Default)]
pub struct Sessions {
    seats: Slab<Seat>,
    last_id: u64,
    /// Sessions that have replies to send or are to be closed.
    queue: Vec<Slot>,
    pub buffers: BufferPool,
}

impl Sessions {
    pub(super) fn open(&mut self, descriptor: i32, endpoints: Endpoints, now: Millis) -> &mut Session {
        self.last_id += 1;
        let seat = self.seats.vacant_entry();
        let session = Box::new(Session::new(self.last_id, seat.key(), descriptor, endpoints, now));
        seat.insert(Seat { session: None, queued: false }).session.insert(session)
    }

    pub(super) fn close(&mut self, slot: Slot) {
        self.seats.remove(slot);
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

    /// Every session but the running one.
    pub fn iter(&self) -> impl Iterator<Item = &Session> {
        self.seats.iter().filter_map(|(_, seat)| seat.session.as_deref())
    }

    #[inline]
    pub(super) fn check_out(&mut self, slot: Slot) -> Option<Box<Session>> {
        let mut session = self.seats.get_mut(slot)?.session.take()?;
        self.buffers.lend(&mut session.reply);
        Some(session)
    }

    #[inline]
    pub(super) fn check_in(&mut self, session: Box<Session>) {
        let slot = session.slot;
        self.seats[slot].session = Some(session);
        self.enqueue(slot);
    }

    /// Stops a session from running commands, and has the server close it.
    pub fn end(&mut self, slot: Slot, state: State) {
        if let Some(session) = self.get(slot).filter(|session| session.state != State::Dropped) {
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

    /// Notes that `count` bytes of a session's replies have left.
    #[inline]
    pub(super) fn sent(&mut self, slot: Slot, count: usize, now: Millis) {
        let Some(session) = self.seats[slot].session.as_deref_mut() else { return };
        session.reply.advance(count);
        session.activity.bytes_out += count as u64;
        session.activity.active_at = now;
        self.buffers.reclaim(&mut session.reply);
    }
}
