//! Which consumer groups still hold each entry that a trim comes to.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::{Group, Groups, StreamId};

/// A merge of all the groups' pending entries lists, in the order of IDs. A trim asks about its
/// entries in that order too, so an entry costs only as much as the groups that hold it.
pub(super) struct Holders<'a> {
    groups: Vec<&'a mut Group>,
    /// For each group that has pending entries ahead, the next one's ID and the group's index.
    ahead: BinaryHeap<Reverse<(StreamId, usize)>>,
    /// Every group has read the entries up to this ID.
    pub read_by_all: StreamId,
}

impl<'a> Holders<'a> {
    pub fn new(groups: &'a mut Groups) -> Self {
        let groups: Vec<_> = groups.values_mut().map(|group| &mut **group).collect();
        let firsts = groups.iter().map(|group| group.pending().first());
        let ahead = firsts
            .enumerate()
            .filter_map(|(index, first)| Some(Reverse((first?.id, index))));
        let slowest = groups.iter().map(|group| group.last_id).min();
        Self {
            ahead: ahead.collect(),
            read_by_all: slowest.unwrap_or(StreamId::MAX),
            groups,
        }
    }

    /// Takes one of the groups in which `id` is pending, or gives `None` once none is left. An `id`
    /// must not be below that of an earlier call.
    pub fn next_holder(&mut self, id: StreamId) -> Option<&mut Group> {
        while let Some(&Reverse((pending, index))) = self.ahead.peek()
            && pending <= id
        {
            self.ahead.pop();
            let from = if pending == id { id.next() } else { Some(id) };
            if let Some(next) = from.and_then(|from| self.groups[index].pending_from(from).next()) {
                self.ahead.push(Reverse((next.id, index)));
            }
            if pending == id {
                return Some(self.groups[index]);
            }
        }
        None
    }
}
