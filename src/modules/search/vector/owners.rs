//! Which document each vector belongs to, and which vectors each document has.

use crate::collections::vectors::{Paged, Slot};
use crate::modules::search::DocId;

const NONE: Slot = Slot::MAX;

/// A vector's place in the doubly linked list of its document's vectors.
#[derive(Clone, Copy)]
struct Link {
    doc: DocId,
    previous: Slot,
    next: Slot,
}

pub struct Owners {
    /// By slot.
    links: Paged<Link>,
    /// By document.
    first_slots: Paged<Slot>,
    docs: usize,
}

impl Owners {
    pub fn new() -> Self {
        Self {
            links: Paged::new(1),
            first_slots: Paged::new(1),
            docs: 0,
        }
    }

    /// How many documents have a vector.
    pub fn docs(&self) -> usize {
        self.docs
    }

    #[inline]
    pub fn doc(&self, slot: Slot) -> DocId {
        self.links[slot].doc
    }

    #[inline]
    pub fn first_slot(&self, doc: DocId) -> Option<Slot> {
        let is_known = (doc as usize) < self.first_slots.len();
        is_known
            .then(|| self.first_slots[doc])
            .filter(|&it| it != NONE)
    }

    /// A document's slots, from the last added to the first.
    #[inline]
    pub fn slots(&self, doc: DocId) -> impl Iterator<Item = Slot> + Clone {
        let next = |&slot: &Slot| Some(self.links[slot].next).filter(|&it| it != NONE);
        std::iter::successors(self.first_slot(doc), next)
    }

    /// Gives the next slot to `doc`.
    pub fn push(&mut self, doc: DocId) {
        while self.first_slots.len() <= doc as usize {
            self.first_slots.push(NONE);
        }
        let (slot, next) = (self.links.len() as Slot, self.first_slots[doc]);
        self.docs += usize::from(next == NONE);
        self.links.push(Link {
            doc,
            previous: NONE,
            next,
        });
        self.point_at(slot);
    }

    /// Takes a slot from `doc` and returns it, if it has any. The last slot's vector moves there.
    pub fn swap_remove_one(&mut self, doc: DocId) -> Option<Slot> {
        let slot = self.first_slot(doc)?;
        let next = self.links[slot].next;
        self.first_slots[doc] = next;
        match next {
            NONE => self.docs -= 1,
            _ => self.links[next].previous = NONE,
        }
        self.links.swap_remove(slot);
        if (slot as usize) < self.links.len() {
            self.point_at(slot);
        }
        Some(slot)
    }

    /// Makes the list that the link at `slot` is part of lead to it from both sides.
    fn point_at(&mut self, slot: Slot) {
        let Link {
            doc,
            previous,
            next,
        } = self.links[slot];
        match previous {
            NONE => self.first_slots[doc] = slot,
            _ => self.links[previous].next = slot,
        }
        if next != NONE {
            self.links[next].previous = slot;
        }
    }

    pub fn heap_bytes(&self) -> usize {
        self.links.heap_bytes() + self.first_slots.heap_bytes()
    }
}
