//! The recent effects of all sites, in the order in which they were applied here.
//!
//! That order is causal, so a peer can apply them as they come. A peer that lacks an effect which is
//! not here needs a merge.

use std::collections::VecDeque;

use bytes::Bytes;

use crate::sites::crdt::{Stamp, Vector};

/// About what an effect takes here besides its bytes.
const OVERHEAD_BYTES: usize = 96;

#[derive(Default)]
pub struct Backlog {
    effects: VecDeque<(Stamp, Bytes)>,
    /// The number of the first effect. They are numbered on from the start of the server.
    start: u64,
    bytes: usize,
    /// The bytes of all the effects that it has ever had.
    total_bytes: u64,
    absent: Vector,
}

impl Backlog {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn total_bytes(&self) -> u64 {
        self.total_bytes
    }

    /// The number that the next effect will get.
    pub fn end(&self) -> u64 {
        self.start + self.effects.len() as u64
    }

    /// Whether every effect that a peer with `applied` lacks is here.
    pub fn can_serve(&self, applied: &Vector) -> bool {
        applied.includes(&self.absent)
    }

    /// The effects from number `from` on, each after its number.
    pub fn since(&self, from: u64) -> impl Iterator<Item = (u64, &(Stamp, Bytes))> {
        let from = from.clamp(self.start, self.end());
        (from..).zip(self.effects.range((from - self.start) as usize..))
    }

    pub(super) fn push(&mut self, stamp: Stamp, effect: Bytes) {
        self.bytes += effect.len() + OVERHEAD_BYTES;
        self.total_bytes += effect.len() as u64;
        self.effects.push_back((stamp, effect));
    }

    /// Notes that the site has an effect, and its writer's earlier ones, without having them here.
    pub(super) fn leave_out(&mut self, stamp: Stamp) {
        self.absent.add(stamp);
    }

    /// The newest effect always stays, so that one big write does not call for a merge.
    pub(super) fn limit(&mut self, max_bytes: usize) {
        while self.bytes > max_bytes && self.effects.len() > 1 {
            self.drop_first();
        }
    }

    pub(super) fn drop_settled(&mut self, settled: &Vector) {
        while (self.effects.front()).is_some_and(|&(stamp, _)| settled.covers(stamp)) {
            self.drop_first();
        }
        self.effects.shrink_to(2 * self.effects.len());
    }

    fn drop_first(&mut self) {
        if let Some((stamp, effect)) = self.effects.pop_front() {
            self.start += 1;
            self.bytes -= effect.len() + OVERHEAD_BYTES;
            self.absent.add(stamp);
        }
    }
}
