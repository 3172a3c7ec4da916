//! Adding a node, and choosing its links.

use super::{Filter, Graph, Insertion, MAX_LEVEL, Walk};
use crate::collections::vectors::store::Store;
use crate::collections::vectors::{Deadline, Neighbour, Slot};

/// An insertion runs to its end, so its search is never broader than this.
const MAX_BREADTH: usize = 4096;
/// A narrow search still needs this many steps to reach its goal in a big graph.
const LEAST_STEPS: usize = 64;

/// The nodes that a new one may link to in each of its layers, from layer 0 up, and nearest first.
pub type Candidates = Vec<Vec<Neighbour>>;

impl Graph {
    /// Searches for the neighbours of the vector that `store` has beyond the graph's nodes.
    pub(in crate::collections::vectors) fn candidates(
        &self,
        store: &Store,
        insertion: Insertion,
    ) -> Candidates {
        let mut candidates = vec![Vec::new(); self.level_for(insertion.entropy) + 1];
        let shared_layers = candidates.len().min(self.layers.len());
        if shared_layers == 0 {
            return candidates;
        }
        let walk = Walk {
            graph: self,
            store,
            query: store.rows.row(self.len() as Slot),
        };
        let breadth = insertion.breadth.min(MAX_BREADTH).max(self.m);
        // Only the links of the nearer half of the candidates are followed. Those of the rest would
        // take nearly as long again, and seldom lead to a node that gets a link.
        let limit = Filter {
            accepts: &|_| true,
            max_steps: (breadth / 2).max(LEAST_STEPS),
        };
        let deadline = &mut Deadline::default();
        let mut starts = match shared_layers - 1 {
            0 => walk.enter(deadline),
            level => vec![walk.descend_to(level)],
        };
        for level in (0..shared_layers).rev() {
            candidates[level] = walk.explore(&starts, level, breadth, Some(limit), deadline);
            starts.clone_from(&candidates[level]);
        }
        candidates
    }

    /// Adds the node that the candidates were found for.
    pub(in crate::collections::vectors) fn insert(&mut self, store: &Store, found: Candidates) {
        let node = self.push(found.len() - 1);
        for (level, candidates) in found.into_iter().enumerate() {
            self.link_diversely(store, node, candidates.clone(), level);
            self.top_up(node, &candidates, level);
        }
    }

    /// Links a new node to up to `m` candidates that lie in different directions. One that is nearer to
    /// a linked one than to the new node can be reached through that, and is passed over. So is a copy.
    fn link_diversely(
        &mut self,
        store: &Store,
        node: Slot,
        mut candidates: Vec<Neighbour>,
        level: usize,
    ) {
        let (mut slots, mut detours) = (Vec::new(), Vec::new());
        candidates.reverse();
        while self.links(node, level).len() < self.m
            && let Some(nearest) = candidates.pop()
        {
            self.attach(store, node, nearest, level);
            if !self.links(node, level).contains(&nearest.slot) {
                continue;
            }
            let row = store.rows.row(nearest.slot);
            slots.clear();
            slots.extend(candidates.iter().map(|it| it.slot));
            store.measure(row, &slots, &mut detours);
            let mut detours = detours.iter();
            candidates.retain(|it| {
                let is_covered = detours.next().is_some_and(|&detour| detour < it.distance);
                let is_copy = it.distance == nearest.distance && store.rows.row(it.slot) == row;
                !is_covered && !is_copy
            });
        }
    }

    /// In many dimensions, one node in the middle of a cluster can cover all the other candidates. A
    /// node with so few links would be hard to find, so it gets more, to the nearest that have room.
    fn top_up(&mut self, node: Slot, candidates: &[Neighbour], level: usize) {
        for candidate in candidates {
            let links = self.links(node, level);
            if links.len() >= self.m / 2 {
                break;
            }
            if self.room(candidate.slot, level) > self.m / 2 && !links.contains(&candidate.slot) {
                self.link(node, candidate.slot, level);
            }
        }
    }

    /// The count of the zeros that end `entropy` in base `m`.
    fn level_for(&self, entropy: u64) -> usize {
        let base = self.m as u64;
        let digits = std::iter::successors(Some(entropy), |rest| Some(rest / base));
        let zeros = digits.take_while(|rest| rest.is_multiple_of(base));
        zeros.take(MAX_LEVEL).count()
    }

    /// Links a new node to a neighbour, which may have to give up another link for it. That never
    /// cuts the layer in two.
    fn attach(&mut self, store: &Store, node: Slot, neighbour: Neighbour, level: usize) {
        let host = neighbour.slot;
        if self.links(node, level).contains(&host) {
            return;
        }
        if self.room(host, level) > 0 {
            self.link(node, host, level);
        } else if let Some(spare) = self.spare_link(store, neighbour, level) {
            self.unlink(host, spare, level);
            self.link(node, host, level);
        } else if self.links(node, level).len() < self.m / 2 {
            self.splice(store, node, host, level);
        }
    }

    /// The longest of a node's links that is longer than the one proposed, and whose ends stay joined
    /// through a neighbour that they share.
    fn spare_link(&self, store: &Store, proposed: Neighbour, level: usize) -> Option<Slot> {
        let links = self.links(proposed.slot, level);
        let mut longer = store.neighbours(store.rows.row(proposed.slot), links);
        longer.retain(|it| it.distance > proposed.distance);
        longer.sort_unstable_by(Neighbour::order);
        longer.iter().rev().map(|it| it.slot).find(|&other| {
            let others = self.links(other, level);
            others.len() > self.m / 2 && others.iter().any(|it| links.contains(it))
        })
    }

    /// Puts `node` in the middle of one of the links of `host`.
    fn splice(&mut self, store: &Store, node: Slot, host: Slot, level: usize) {
        let mut ends = store.neighbours(store.rows.row(node), self.links(host, level));
        ends.retain(|it| !self.links(node, level).contains(&it.slot));
        if let Some(end) = ends.into_iter().min_by(Neighbour::order) {
            self.unlink(host, end.slot, level);
            self.link(node, host, level);
            self.link(node, end.slot, level);
        }
    }
}
